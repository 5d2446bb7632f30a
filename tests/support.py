"""Small problems and process launchers that the tests share."""

import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import locate_entities, meshtags

import tumor_fem as tf
from tumor_fem.function_space import space_of
from tumor_fem.inverse.misfit import Misfit
from tumor_fem.io.dolfinx_mesh import distribute, gather_mesh
from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.model.cohort_prior import CohortPrior, Level
from tumor_fem.predict.simulation import model_fields
from tumor_fem.solvers.sweeps import Sweeper

ROOT = Path(__file__).parent.parent
TRUTH = {
    "mu": "1.5 + 0.5 * sin(3 * x)",
    "xi": "1.2 + 0.4 * x",
    "rho0": "0.1 + 0.6 * exp(-20 * (x - 0.4)^2)",
}
TIMES = [0.1, 0.5, 1.2, 2.5]
FRONT = "0.6 / (1 + exp(25 * (x - 0.2)))"
WHITE_NOISE = tf.ScanErrors(smooth=0, shift=0, warp=0)
RIM_AND_CORE = {
    "p": tf.Species(0.005, "r * p * (1 - p - n) - k * p * (p + n)"),
    "n": tf.Species(0, "k * p * (p + n)"),
}
#: Rates and starts for those two species.
CORED = {"r": 2, "k": 0.5, "p": FRONT, "n": "0.2 * exp(-40 * x^2)"}
#: Finds the lines of the progress display, without their times.
PROGRESS = re.compile(r"^\[ *[\d.]+ s\] (.*)", re.M)


def unit_mesh(dim, cells):
    return tf.box_mesh([[0, 1]] * dim, [cells] * dim)


def two_tissues(dim, cells):
    """A unit mesh and its tags: 1 up to x = ½, and 2 beyond."""
    whole = gather_mesh(space_of(unit_mesh(dim, cells)))
    if whole is not None:
        whole = replace(whole, tags=1 + (whole.points[whole.cells, 0].mean(axis=1) > 0.5))
    return distribute(whole, MPI.COMM_WORLD)


def tagged_sides(mesh):
    """Tags on a unit mesh's facets: 1 at x = 0, and 2 at x = 1."""
    dim = mesh.topology.dim - 1
    sides = [locate_entities(mesh, dim, lambda x, end=end: np.isclose(x[0], end)) for end in (0, 1)]
    facets, tags = np.concatenate(sides), np.repeat(np.int32([1, 2]), list(map(len, sides)))
    mesh.topology.create_connectivity(dim, dim + 1)
    return meshtags(mesh, dim, np.sort(facets), tags[np.argsort(facets)])


def front_model(cells=80, **settings):
    """One in which the start `FRONT` crosses about half the interval by time 3."""
    return tf.Model(unit_mesh(1, cells), diffusion=0.005, errors=WHITE_NOISE, **settings)


def cohort_prior(**changes):
    """One for `front_model`, in which mu and the logarithm of diffusion correlate by −0.8."""
    levels = Level("mu", "mu", False), Level("capacity", "xi", True)
    levels += (Level("diffusion", "diffusion", True),)
    covariance = np.array([[0.09, 0, -0.096], [0, 0.01, 0], [-0.096, 0, 0.16]])
    mean, clock = np.array([1.2, 0, np.log(0.005)]), np.array([1.2, 0, 1])
    kind = {"reaction": "growth", "exponent": 0, "laws": {}, "species": [], "peaks": [0.8, 1]}
    usual = CohortPrior(levels, mean, covariance, clock, {"mu": 0.05}, 0.1, 0.2, 4, 1, 2, 9, kind)
    return replace(usual, **changes)


def slit_square(cells):
    """The unit square, cut from the top almost to the bottom by a gap one cell wide."""
    whole = gather_mesh(space_of(unit_mesh(2, cells)))
    if whole is not None:
        x, y = whole.points[whole.cells].mean(axis=1).T
        kept = whole.cells[(np.floor(x * cells) != cells // 2) | (y < 0.1)]
        whole = MeshArrays(whole.points, kept, None, ())
    return distribute(whole, MPI.COMM_WORLD)[0]


def graded_square(cells):
    """The arrays of a square whose cells are finest about a point off its centre; on rank 0."""
    whole = gather_mesh(space_of(unit_mesh(2, cells)))
    return whole and MeshArrays(np.sinh(7 * (whole.points - 0.4)) / 40, whole.cells, None, ())


def observe(model, truth=TRUTH, times=TIMES, noise=0.0, refine=1, seed=0, steps=100):
    solver = tf.Solver(time_step=times[-1] / steps)
    states = tf.simulate(model, **truth, times=times, refine=refine, solver=solver)
    return [
        tf.Observation.from_function(time, state).with_noise(noise, 100 * seed + k)
        for k, (time, state) in enumerate(zip(times, states, strict=True))
    ]


def scans_of(states, *formulas, noise=0.01):
    """Those that show each formula at each of a simulation's times, by time."""
    shown = {formula: states.of(formula) for formula in formulas}
    scans = [
        tf.Observation.from_function(time, own[k], shows=formula)
        for k, time in enumerate(states.times)
        for formula, own in shown.items()
    ]
    return [scan.with_noise(noise, seed) if noise else scan for seed, scan in enumerate(scans)]


def small_misfit(model, times=(0.0, 0.05, 0.1, 0.2, 0.25), **settings):
    """A misfit with data at three times, a point to test it at, and a direction for each field."""
    sweeper = Sweeper(model, tf.Solver(**{"tolerance": 1e-14, **settings}))
    fields = model_fields(model, **TRUTH, diffusion="1 + 0.2 * x")
    fields["diffusion"] *= sweeper.equation.known_diffusion
    points = sweeper.space.points
    data = sweeper.space.function(0.3 + 0.1 * points[:, -1])
    seen = [tf.Observation.from_function(times[k], data) for k in (0, 2, -1)]
    misfit = Misfit(sweeper, [(o, o.sampler.volumes) for o in seen], np.array(times))
    wave = 1 + 0.5 * np.cos(4 * points.sum(axis=1))
    return misfit, fields, {name: wave * values for name, values in fields.items()}


def launch(*arguments, ranks=1, **options):
    """Start Python with these arguments, under mpirun if there are several ranks."""
    folder = str(Path(sys.executable).parent)
    mpirun = shutil.which("mpirun", path=os.pathsep.join([folder, os.environ["PATH"]]))
    command = [mpirun, "-n", str(ranks)] if ranks > 1 else []
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(ROOT / "tests")}
    return subprocess.Popen(
        [*command, sys.executable, *map(str, arguments)],
        stdout=options.pop("stdout", subprocess.PIPE),
        stderr=subprocess.PIPE,
        stdin=subprocess.DEVNULL,
        text=True,
        env=environment | options.pop("env", {}),
        **options,
    )


def run(*arguments, status=0, **options):
    """Run to the end, check the exit status and return all output. A hang fails the test."""
    with launch(*arguments, **options) as process:
        try:
            output = "".join(process.communicate(timeout=800))
        except subprocess.TimeoutExpired:
            process.terminate()
            raise
    assert process.returncode == status, output
    assert "Traceback" not in output, output
    return output


PLAN = f"""
[domain]
box = [[0, 1]]
cells = [40]

[model]
diffusion = 0.01

[simulate]
mu = "{TRUTH["mu"]}"
xi = "{TRUTH["xi"]}"
rho0 = "{TRUTH["rho0"]}"
times = {TIMES}
noise = 0.002
refine = 1
"""


def disc_scans(cells=20):
    """A model, and four scans of a ragged disc that is full to its edge, as in measured tumours."""
    model = tf.Model(tf.box_mesh([[0, 10]] * 2, [cells] * 2), diffusion=0.05)
    points = np.mgrid[0.13:10:0.37, 0.11:10:0.37].reshape(2, -1).T
    radius, angle = np.hypot(*(points - 5).T), np.arctan2(*(points - 5).T)
    random, scans = np.random.default_rng(0), []
    for time in range(4):
        edge = 1.6 + 0.5 * time + 0.3 * np.sin(3 * angle + 0.8 * time)
        values = (radius < edge) * random.normal(0.6, 0.02, len(points))
        scans.append(tf.Observation.at_points(model.mesh, time, points, values))
    return model, scans


def one_line(*arguments, **options):
    """The only line that a run prints as it ends with status 2."""
    (line,) = run(*arguments, status=2, **options).splitlines()
    assert line.startswith("tumor-fem: error: ")
    return line


def write_case(folder, name="density_{}.npy"):
    """A case that fits in a moment, whose scans are named like a forecast's output."""
    folder.mkdir(exist_ok=True)
    text = "domain = {box = [[0, 1]], cells = [16]}\nmodel = {diffusion = 0.001}\n"
    text += 'unknowns = {mu = "constant", xi = "constant"}\n'
    start = 0.2 + 0.1 * np.cos(np.pi * np.linspace(0, 1, 17))
    for time in range(3):
        np.save(folder / name.format(time), start / (start + (1 - start) * np.exp(-time)))
        text += f'[[snapshots]]\ntime = {time}\nfile = "{name.format(time)}"\n'
    (folder / "case.toml").write_text(text)
    return folder / "case.toml"


#: The centres of 80 × 60 pixels of size 1.
PIXELS = np.moveaxis(np.mgrid[0.5:80, 0.5:60], 0, -1)


def grown_pixels(*origins, cavity=None, days=(200,)):
    """Tumours on those pixels, by finite volumes, with γ = 0.12 and μ = ξ = 0.035.

    On day 130 an operation empties the pixels of any `cavity`, and closes them.
    """
    rho = sum(0.3 * np.exp(-np.sum((PIXELS - origin) ** 2, axis=-1) / 12) for origin in origins)
    left, found = np.ones(rho.shape), []
    for day in range(max(days)):
        if day == 130 and cavity is not None:
            left = 1.0 * ~cavity
        rho = rho * left
        for values, open_ in ((rho, left), (rho.T, left.T)):
            flux = 0.12 * open_[1:] * open_[:-1] * np.diff(values, axis=0)
            values[:-1] += flux
            values[1:] -= flux
        rho = rho / (rho + (1 - rho) * np.exp(-0.035))
        found.append(rho)
    return [found[day - 1] for day in days]


def on_pixels(mesh, values, time=0, **options):
    return tf.Observation.at_points(mesh, time, PIXELS.reshape(-1, 2), values.ravel(), **options)


def outlined(density, cells=(40, 30)):
    """A model that knows nothing of the rates, and two outlines of the density."""
    model = tf.Model(tf.box_mesh([[0, 80], [0, 60]], cells))
    return model, [on_pixels(model.mesh, density > t, threshold=t) for t in (0.2, 0.6)]


def front_scans(
    paces=(1, 1, 1), gains=1, offsets=0, shifts=0, lesion=None, outlines=False, noise=0.01
):
    """A model, and visits 15 days apart of a tumour with γ = 0.15 and μ = ξ = 0.08, in 1D.

    Each gap's pace multiplies its rates; a negative one is decay at that share of μ. A second
    lesion appears ten days before the visit `lesion`. The other arguments spoil each visit's scan.
    """
    x = np.linspace(0, 60, 241)
    states = [0.8 * np.exp(-((x - 22) ** 2) / 18)]
    for visit, pace in enumerate(paces, 1):
        rho, steps = states[-1], 150 * max(int(np.ceil(pace)), 1)
        for step in range(steps):
            spread = 0.15 * np.diff(np.pad(rho, 1, "reflect"), 2) / x[1] ** 2
            rate = spread + 0.08 * rho * (1 - rho) if pace > 0 else 0.08 * rho
            rho = rho + 15 / steps * pace * rate
            rho += (visit == lesion and step == 50) * 0.5 * np.exp(-((x - 50) ** 2) / 8)
        states.append(rho)
    model, scans = tf.Model(tf.box_mesh([[0, 60]], [120]), diffusion=0.1), []
    space, random = space_of(model.mesh), np.random.default_rng(0)
    faults = np.broadcast_arrays(gains, offsets, shifts, range(len(states)))
    for rho, gain, offset, shift, visit in zip(states, *faults, strict=True):
        rho = gain * np.interp(x - shift, x, rho) + offset
        noisy = rho + noise * random.standard_normal(len(x))
        for level in (0.15, 0.5) if outlines else (None,):
            values = np.interp(space.points[:, 0], x, 1.0 * (rho > level) if level else noisy)
            scan = tf.Observation.from_function(
                15.0 * visit, space.function(values), threshold=level
            )
            scans.append(replace(scan, source=f"visit{visit}"))
    return model, scans
