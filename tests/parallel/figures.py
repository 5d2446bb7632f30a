"""Compute figures along every parallel path: figures.py FOLDER GROUP ... writes JSON for each."""

import gc
import json
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import support
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from support import (
    CORED,
    FRONT,
    PIXELS,
    RIM_AND_CORE,
    TRUTH,
    cohort_prior,
    disc_scans,
    front_model,
    front_scans,
    graded_square,
    grown_pixels,
    outlined,
    scans_of,
    slit_square,
    small_misfit,
    tagged_sides,
    two_tissues,
    unit_mesh,
)

import tumor_fem as tf
from tumor_fem.function_space import space_of
from tumor_fem.inverse.auto.scans.detail import lattice_for
from tumor_fem.inverse.banks import banks_of
from tumor_fem.inverse.gradient_check import check_directions
from tumor_fem.inverse.misfit import Misfit
from tumor_fem.inverse.paper.first_guess import window_rates
from tumor_fem.inverse.problem import Problem
from tumor_fem.io.dolfinx_mesh import distribute
from tumor_fem.model.fields import with_borders
from tumor_fem.predict.simulation import model_fields
from tumor_fem.solvers.sweeps import Sweeper

figures = {}
# The ranks must agree on any data, so these need not be exact.
observe = partial(support.observe, steps=10)


def record(name, mesh, values):
    whole = space_of(mesh).gather(values)
    figures[name] = None if whole is None else whole.tolist()


def sweeps():
    def drift(rho, v, x, t):
        return rho.dx(0) * v * ufl.dx + rho * v * ufl.ds

    cases = {
        "linear": (tf.Model(unit_mesh(1, 30), diffusion=0.1), {}),
        "held ends": (tf.Model(unit_mesh(1, 30), diffusion=0.1, boundary=0.1), {}),
        "nonlinear": (tf.Model(unit_mesh(2, 8), "decay", "0.1 + rho^2", "0.2 + t * x"), {}),
        "assembled": (tf.Model(unit_mesh(2, 8), extra_terms=drift), {"tuned": False}),
        "krylov": (tf.Model(unit_mesh(3, 13), diffusion=0.1, boundary=0.1), {}),
        "graded": (tf.Model(distribute(graded_square(10), MPI.COMM_WORLD)[0]), {}),
        "resected": (tf.Model(unit_mesh(2, 8), treatments=[tf.Surgery(0.1, "0.7 * x")]), {}),
        "recomputed": (tf.Model(unit_mesh(2, 8), diffusion=0.1), {"memory_mb": 1e-3}),
    }
    for name, (model, settings) in cases.items():
        misfit, fields, directions = small_misfit(model, **settings)
        figures[name], gradient = misfit.gradient(fields, list(fields))
        for field, values in gradient.items():
            record(f"{name} {field}", model.mesh, values)
        checks = check_directions(misfit, fields, {"xi": directions["xi"]})
        assert checks["xi"].mismatch < 1e-9


def data():
    model = tf.Model(unit_mesh(2, 10), diffusion=0.01)
    scans = observe(model, noise=0.05)
    record("noisy", model.mesh, scans[1].values)
    points = np.mgrid[0.2:0.8:49j, 0.2:0.8:49j].reshape(2, -1).T

    def patch(time, **options):
        values = 0.2 + time * np.sin(points.sum(axis=1)) / 3
        return tf.Observation.at_points(model.mesh, time, points, values, **options)

    problem = Problem(model, [*scans, patch(0.3), *(patch(t, window=True) for t in (0.5, 1, 2))])
    record("filled", model.mesh, problem.density_at(0.3))
    x = problem.space.points[:, 0]
    parts = with_borders(problem.space, np.column_stack([x < 0.2, (x >= 0.2) * x, x > 0.95]))[0]
    record("borders", model.mesh, parts @ np.arange(parts.shape[1]))
    record("window", model.mesh, window_rates(problem)["mu"])

    space = space_of(slit_square(24))
    peak = np.exp(-200 * np.sum((space.points - 0.3) ** 2, axis=1))
    lattice = lattice_for(space, peak, peak >= 0, 100, 140)
    banks = banks_of(lattice, space)
    assert not lattice.even and len(banks.splines) > lattice.active.sum()
    record("banks", space.mesh, banks.basis @ np.sin(np.arange(banks.basis.shape[1])))
    figures["detours"] = np.linalg.norm(banks.detours, axis=1).tolist()


def fits():
    model = tf.Model(unit_mesh(2, 8), diffusion=0.02)
    scans = observe(model, TRUTH | {"xi": 1.5}, noise=0.02)
    penalised = tf.Unknown(weight=1e-3, prior="h1")
    settings = {
        "paper": {"mu": penalised, "rho0": penalised, "xi": "constant"},
        "auto": {"xi": tf.Unknown(prior="tv")},
    }
    for method, unknowns in settings.items():
        solver = tf.Solver(time_step=0.7)
        result = tf.reconstruct(model, scans, unknowns, method=method, solver=solver)
        figures[f"{method} residual"] = result.summary["rms_residual"]
        for name, values in result.arrays.items():
            record(f"{method} {name}", model.mesh, values)


def ahead():
    mesh = unit_mesh(2, 8)
    tensor = fem.Function(fem.functionspace(mesh, ("DG", 0, (2, 2))))
    tensor.interpolate(lambda x: np.array([1 + x[0], 0.2 * x[1], 0.2 * x[1], 1 + 0 * x[0]]))
    plan = [tf.Radiotherapy([0.3], 2, 0.1, dose_map="x"), tf.Chemotherapy([1.5], 1, 0.3, 1)]
    model = tf.Model(mesh, diffusion=0.02, tensor=tensor, treatments=plan)
    scans, solver = observe(model, noise=0.02), tf.Solver(time_step=0.7)
    result = tf.reconstruct(model, scans[:-1], solver=solver)
    found = tf.hold_out(model, scans, result=result, threshold=0.8, samples=4, solver=solver)
    for name in ("density_0", "density_std_0"):
        record(name, mesh, found.arrays[name])
    figures["volume"] = found.summary["volume"]["high"]
    figures["scores"] = [s["l2_error"] for s in found.summary["holdout"]["scores"].values()]
    best = tf.design(model, scans[:-1], scans=2, latest=2, result=result, solver=solver).windows[0]
    figures["design"] = [*best.times, best.score]


def real_scans():
    model, scans = disc_scans(14)
    drawn = [replace(o, values=o.shown, threshold=0.3, nonzero=None) for o in scans]
    for name, data in (("sheer", scans[:3]), ("segmented", drawn[:2])):
        solver = tf.Solver(time_step=0.5)
        result = tf.reconstruct(model, data, {"diffusion": "constant"}, solver=solver)
        found = tf.forecast(model, result, [3], threshold=0.3, samples=4, solver=solver)
        figures[f"{name} errors"] = [size or 0 for size in result.summary["errors"].values()]
        figures[f"{name} band"] = found.summary["volume"]["high"]
        record(f"{name} mu", model.mesh, result.arrays["mu"])
        record(f"{name} forecast", model.mesh, found.arrays["density_0"])


def front():
    mesh = tf.box_mesh([[0, 60]], [90])
    owned = np.arange(len(space_of(mesh).cells), dtype=np.int32)
    tags = 1 + (space_of(mesh).points[space_of(mesh).cells, 0].mean(axis=1) > 16)
    tissues = meshtags(mesh, 1, owned, tags.astype(np.int32))
    model = tf.Model(mesh, diffusion={1: 1.0, 2: 0.4}, tissues=tissues)
    truth = {"mu": 1, "xi": 1, "rho0": "1 / (1 + exp(x - 10))"}
    scans = observe(model, truth, [0, 3, 6], noise=0.03)
    unknowns = {"diffusion": "per-tissue", "xi": "constant"}
    result = tf.reconstruct(model, scans, unknowns, solver=tf.Solver(time_step=0.5))
    figures["intervals"] = result.summary["intervals"]["diffusion[2]"]
    record("front mu", mesh, result.arrays["mu"])


def one_visit():
    x, y = np.moveaxis(PIXELS, -1, 0)
    (density,) = grown_pixels((26, 24), (53, 37))
    result = tf.infiltration(*outlined(density * np.exp(np.sin(x / 3) * np.cos(y / 4)), (28, 21)))
    assert len(result.summary["origins"]) == 2 and result.summary["model_error"] > 0.2
    figures["origins"] = np.ravel(result.summary["origins"]).tolist()
    record("density", result.mesh, result.arrays["density"])


def operated():
    model = tf.Model(unit_mesh(1, 60), diffusion=0.005, treatments=[tf.Surgery(0.7, "0.8 - x")])
    scans, solver = observe(model, noise=0.02), tf.Solver(time_step=0.7)
    result = tf.reconstruct(model, scans, {"xi": "constant"}, solver=solver)
    found = tf.forecast(model, result, [3], samples=4, solver=solver)
    record("mu", model.mesh, result.arrays["mu"])
    record("forecast", model.mesh, found.arrays["density_0"])


def fine_noise():
    model = tf.Model(unit_mesh(1, 1200), diffusion=0.01)
    scans = []
    for scan in observe(model, noise=0.002):
        ripple = 0.02 * np.sin(500 * scan.sampler.points[:, 0] + 7 * scan.time)
        scans.append(replace(scan, values=scan.values + ripple))
    result = tf.reconstruct(model, scans, solver=tf.Solver(time_step=0.7))
    figures["inflation"] = result.summary["noise_inflation"]
    record("mu", model.mesh, result.arrays["mu"])


def odd_visits():
    for name, changes in {"gain": {"gains": [1, 1, 1, 1.3]}, "lesion": {"lesion": 3}}.items():
        summary = tf.reconstruct(*front_scans(**changes), {"diffusion": "constant"}).summary
        assert summary["odd_visit"]["kind"] == name
        figures[f"{name} size"] = summary["odd_visit"]["size"]
        figures[f"{name} pace"] = list(summary["pace"].values())
        figures[f"{name} speed"] = summary["intervals"]["front_speed"]


def own_law():
    mesh, tissues = two_tissues(2, 6)
    model = tf.Model(
        mesh,
        growth="r * rho * log((K + 0.01) / (rho + 0.01))",
        diffusion="D",
        exponent="k",
        tissues=tissues,
        treatments=[tf.Radiotherapy([0.7], 1, "a"), tf.Chemotherapy([0.2], 1, "f", "h")],
        extra_terms=lambda rho, v, x, t, c: c * rho * v * ufl.ds,
        boundary={1: 0.1},
        facets=tagged_sides(mesh),
    )
    truth = {"r": 0.5, "K": 0.9, "D": 0.05, "k": 0.5, "a": 0.03, "f": 0.2, "h": 1, "c": 0.02}
    scans = observe(model, truth | {"rho0": TRUTH["rho0"]}, [0, 1], noise=0.02, steps=2)
    data = [*scans, tf.Observation.of_burden(mesh, 0.7, 0.35)]
    kinds = {"r": "field", "D": "per-tissue"}
    unknowns = {n: tf.Unknown(kinds.get(n, "constant"), v, std=v / 5) for n, v in truth.items()}
    objective = tf.Objective(model, data, unknowns, solver=tf.Solver(time_step=1))
    figures["constants"] = list(objective.constants(objective.estimate).values())
    record("r", mesh, objective.fields(objective.estimate)["r"].x.array)
    z = 0.1 * np.sin(np.arange(objective.size))
    figures["value"], figures["gradient"] = objective.value(z), objective.gradient(z).tolist()
    figures["action"] = objective.hessian_action(z, z).tolist()


def compared():
    model, solver = front_model(30), tf.Solver(time_step=1)
    scans = observe(model, {"mu": 1, "xi": 1, "rho0": FRONT}, [0, 1, 2], noise=0.05)
    models = {
        law: (replace(model, growth=law), scans, {"r": tf.Unknown("constant", 1)}, solver)
        for law in ("r * rho", "r * rho * (1 - rho)")
    }
    found = tf.compare(models, backtests=False)
    tf.save_comparison(found, Path(sys.argv[1], f"ranking{MPI.COMM_WORLD.size}"))
    figures["evidence"] = [model["log_evidence"] for model in found.summary["models"]]
    figures["intervals"] = found.summary["models"][0]["intervals"]["r"]


def cohort():
    model, solver = front_model(30, cohort=cohort_prior()), tf.Solver(time_step=1)
    scans = observe(model, {"mu": 1, "xi": 1, "rho0": FRONT}, [0, 1], noise=0.05)
    fit = tf.reconstruct(model, scans, {"xi": tf.Unknown("known", 1)}, solver=solver)
    record("mu_ahead", model.mesh, fit.arrays["mu_ahead"])
    figures["band"] = tf.forecast(model, fit, [2], samples=2, solver=solver).summary["volume"][
        "high"
    ]


def species():
    """On a radius, a fit and a forecast; in a square, gradients through every kind of block."""
    solver, rates = tf.Solver(time_step=1), {n: tf.Unknown("constant", 1) for n in "rk"}
    mesh = tf.box_mesh([[0, 1]], [24], symmetry="spherical")
    model = tf.Model(mesh, species=RIM_AND_CORE, errors=support.WHITE_NOISE)
    states = tf.simulate(model, **CORED, times=[0, 1, 2], refine=1, solver=solver)
    found = tf.hold_out(model, scans_of(states, "p", "n"), rates, samples=2, solver=solver)
    record("core", mesh, found.arrays["n_density_0"])
    figures["band"] = found.summary["by_species"]["n"]["burden"]["high"]
    figures["error"] = found.summary["holdout"]["scores"]["forecast"]["l2_error"]

    crowded = replace(RIM_AND_CORE["p"], diffusion="0.05 * (1 - n)", boundary=0.2)
    model = tf.Model(unit_mesh(2, 5), species=RIM_AND_CORE | {"p": crowded})
    sweeper = Sweeper(model, tf.Solver(tolerance=1e-13))
    fields = model_fields(model, r="1 + y", k=0.5, p_rho0="0.5 - x * y / 3", n_rho0="x / 5")
    seen = tf.Observation.from_function(1, sweeper.space.function(0.1), shows="p * n")
    misfit = Misfit(sweeper, [(seen, seen.sampler.volumes)], np.array([0, 0.5, 1]))
    for name, gradient in misfit.gradient(fields, list(fields))[1].items():
        record(name, model.mesh, gradient)


if __name__ == "__main__":
    gc.freeze()
    for group in sys.argv[2:]:
        figures.clear()
        globals()[group]()
        if MPI.COMM_WORLD.rank == 0:
            Path(sys.argv[1], f"{group}.{MPI.COMM_WORLD.size}").write_text(json.dumps(figures))
