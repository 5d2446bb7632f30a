"""Taylor tests of the default method's own derivatives, and its Hessian against the true one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, stats
from support import TRUTH, disc_scans, observe, small_misfit, unit_mesh

import tumor_fem as tf
from tumor_fem.function_space import space_of
from tumor_fem.inverse.auto import coefficients
from tumor_fem.inverse.auto.defaults import Defaults
from tumor_fem.inverse.auto.first_state import at_first_visit
from tumor_fem.inverse.auto.hessian import assembly
from tumor_fem.inverse.auto.laplace import Laplace, Linear
from tumor_fem.inverse.auto.objective import Covariances
from tumor_fem.inverse.auto.stages import Study
from tumor_fem.inverse.auto.whitening import Whitening, projected
from tumor_fem.inverse.gradient_check import check_directions
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.links import Link
from tumor_fem.inverse.optimiser import Stage, Stopping, minimise
from tumor_fem.inverse.problem import Problem
from tumor_fem.predict.simulation import model_fields
from tumor_fem.solvers.contours import Contour, mean_shares_above, volume_above
from tumor_fem.solvers.timegrid import choose_times


def approximation(model, scans, unknowns, time_step=None, **guess):
    """The Laplace approximation of stage 1 about a guess, and its time grid."""
    problem = Problem(model, scans, unknowns, tf.Solver(tolerance=1e-13, time_step=time_step))
    study, begin = Study(problem, Journal()), problem.first_time
    problem.sweeper.implicit.loosen(1)
    parameters = coefficients.coefficients(study.defaults)
    pieces = coefficients.guessed(study.defaults, parameters, model_fields(model, **guess))
    parameters += at_first_visit(study.defaults)
    objective = study.fit("test", parameters, problem.given, begin, study.between(begin)).objective
    point = objective.parameters.joined(pieces)
    stops, frames = ([o.time for o in scans if o.window == w] for w in (False, True))
    fields = objective.parameters.fields(point)
    times = choose_times(problem.sweeper, fields, begin, stops, 1e-3, frames)
    given = Covariances(objective, {key: h.start for key, h in objective.hypers.items()}, point)
    here, hessian = (
        objective.evaluate(point, times, given),
        assembly.Curvature(objective).at(point, times)[0],
    )
    return Laplace(Linear(here, objective.by_factor(here, times), hessian), given), times


def smooth(unknowns, dim=1, cells=40):
    model = tf.Model(unit_mesh(dim, cells), diffusion="0.01 + 0.01 * rho")
    return approximation(
        model,
        observe(model, noise=0.02),
        unknowns,
        0.1,
        mu=TRUTH["mu"],
        xi=TRUTH["xi"],
        diffusion=1.0,
    )


def bounded():
    return smooth({"mu": tf.Unknown(bounds=(0, 2.1)), "xi": "constant", "diffusion": "field"})


def outlined():
    """With outlines beside values, ξ as μ over a capacity, and nudging."""
    model, scans = disc_scans(12)
    model = replace(model, errors=tf.ScanErrors(restart=0.6))
    return approximation(
        model, scans[:3], {"diffusion": "constant"}, 0.5, mu=1, xi=1.6, diffusion=0.05
    )


def filmed():
    """With frames that lie between the nodes of the time grid."""
    model = tf.Model(unit_mesh(1, 40), diffusion=0.01)
    times, x = np.linspace(0.11, 1, 100), np.linspace(0.3, 0.7, 17)[:, None]
    frames = [tf.Observation.at_points(model.mesh, t, x, t * x[:, 0], window=True) for t in times]
    seen = [*observe(model, noise=0.02), *(f.with_noise(0.3, k) for k, f in enumerate(frames))]
    laplace, grid = approximation(model, seen, {}, mu=TRUTH["mu"], xi=TRUTH["xi"])
    assert len(grid) < 60
    return laplace, grid


def order(function, h):
    """The rate at which the remainder falls; `function(t)` gives a value and its derivative."""
    value, slope = function(0.0)
    far, near = (np.linalg.norm(function(t)[0] - value - t * slope) for t in (h, h / 2))
    return np.log2(far / near)


@pytest.mark.parametrize(
    "link",
    [
        Link(low=0, softness=0.3),
        Link(low=-1, high=2, softness=0.2),
        Link("log", high=1, softness=0.1),
        Link("logit", top=3),
    ],
)
def test_links(link):
    latent = np.linspace(-1.5, 2.5, 17)
    assert order(lambda t: link(latent + t), 1e-3) == pytest.approx(2, 0.02)
    assert order(lambda t: (link(latent + t)[1], link.bend(latent)), 1e-2) == pytest.approx(2, 0.02)
    assert link.inverse(link(latent[:12])[0]) == pytest.approx(latent[:12], abs=1e-6)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_volume_above_a_level_and_its_area(dim):
    space = space_of(unit_mesh(dim, 9))
    values = np.linalg.norm(space.points, axis=1)
    change = np.cos(5 * space.points.sum(axis=1) + 1)

    def volume(t):
        shares, cut, slopes = mean_shares_above(space, values + t * change, 0.69, 0.73)
        return shares @ space.cell_volumes, space.cell_volumes[cut] @ slopes @ change

    assert order(volume, 1e-4) == pytest.approx(2, abs=0.05)
    each = [volume_above(space, values, level) for level in np.linspace(0.6901, 0.7299, 200)]
    assert volume(0)[0] == pytest.approx(np.mean(each), rel=1e-6)
    sphere = {1: 1, 2: np.pi / 2 * 0.71, 3: np.pi / 2 * 0.71**2}[dim]
    assert Contour(space, values, 0.71).areas.sum() == pytest.approx(sphere, rel=0.02)


def test_the_mean_share_has_no_kink_where_a_level_passes_a_vertex():
    space = space_of(unit_mesh(1, 4))
    values = np.interp(space.points[:, 0], [0, 0.5, 1], [3.0, 0.0, -0.1])
    for level in (-0.2, 0.0, 0.2):
        sides = [mean_shares_above(space, values + level + t, -0.2, 0.2)[2] for t in (-1e-7, 1e-7)]
        assert sides[0].sum() == pytest.approx(sides[1].sum(), abs=1e-4) and sides[0].sum() > 0


@pytest.mark.parametrize("make", [bounded, outlined, filmed])
def test_objective_in_whitened_variables(make):
    laplace, times = make()
    given, origin = laplace.covariances, projected(laplace)[0]
    whitening = Whitening(laplace, origin)
    step = 0.1 * np.random.default_rng(0).normal(size=len(origin))

    def along(t):
        z, coefficients = whitening.at((t + 0.3) * step)
        here = given.objective.evaluate(coefficients, times, given)
        return here.value + z @ z / 2, whitening.gradient(here, z) @ step

    assert order(along, 1e-3) == pytest.approx(2, abs=0.03)


def test_restarts_in_the_sweeps():
    misfit, fields, directions = small_misfit(tf.Model(unit_mesh(2, 8), diffusion=0.1))
    x = misfit.sweeper.space.points[:, 0]
    plain = misfit(fields)
    misfit.sweeper.restarts = {0.0: (0.2 + x / 7,) * 2, 0.1: (0.3 + 0 * x, 0.33 + 0 * x)}
    misfit.sweeper.share = 0.6
    assert abs(misfit(fields) / plain - 1) > 0.1
    assert all(check.passed for check in check_directions(misfit, fields, directions).values())


@pytest.mark.parametrize(
    "make", [lambda: smooth({"mu": tf.Unknown(prior="h1")})[0], lambda: outlined()[0]]
)
def test_the_evidence_and_the_estimate_in_each_hyperparameter(make, monkeypatch):
    # Dropping a direction of the errors would be a jump of its own.
    monkeypatch.setattr("tumor_fem.inverse.auto.objective._INVISIBLE", 0)
    first = make()
    given = first.covariances
    assert {"noise", "smooth.std", "warp.length", "shift.std"} < given.theta.keys()
    for key, value in given.theta.items():

        def along(t, key=key, value=value):
            theta = given.theta | {key: value * np.exp(t)}
            laplace = Laplace(first.model, Covariances(given.objective, theta, given.pilot))
            gradient, _, moves = laplace.slopes([key])
            estimate = laplace.covariances.coefficients(laplace.mode[0])
            return (-laplace.log_evidence, gradient[0]), (
                estimate,
                laplace.covariances.unknowns.apply(moves[:, 0]),
            )

        for k in (0, 1):
            assert order(lambda t, k=k: along(t)[k], 0.005) == pytest.approx(2, abs=0.15), key


def dense_jacobians(laplace, times):
    """Each observation's residuals, and their derivative by the full tangent."""
    objective, here = laplace.covariances.objective, laplace.here
    fields, tangents = objective.parameters.linearised(here.coefficients)
    nodes = [np.abs(times - term.scan.time).argmin() for term in objective.likelihoods]
    pairs = [
        t.linearised(state) for t, state in zip(objective.likelihoods, here.states, strict=True)
    ]

    def times_them(change):
        direction = {name: tangent @ change for name, tangent in tangents.items()}
        states = [moved for _, moved in objective.sweeper.tangent(fields, list(times), direction)]
        return [jacobian @ states[node] for (_, jacobian), node in zip(pairs, nodes, strict=True)]

    return [residuals for residuals, _ in pairs], times_them


def test_the_evidence_is_the_gaussian_density_of_the_linear_models_data(monkeypatch):
    monkeypatch.setattr(Defaults, "redundancy", lambda *_: 1.0)
    laplace, times = smooth({"mu": "constant", "xi": "constant"}, cells=12)
    given, objective = laplace.covariances, laplace.covariances.objective
    residuals, times_them = dense_jacobians(laplace, times)
    factor, errors = (linalg.block_diag(*f.blocks) for f in (given.unknowns, given.errors))
    of_unknowns = np.transpose([np.concatenate(times_them(column)) for column in factor.T])
    of_errors = linalg.block_diag(*(t.sampler @ (t.modes @ errors) for t in objective.likelihoods))
    white = np.concatenate(
        [given.theta["noise"] ** 2 / term.weights for term in objective.likelihoods]
    )
    covariance = of_unknowns @ of_unknowns.T + of_errors @ of_errors.T + np.diag(white)
    at_mean = np.concatenate(residuals) + np.concatenate(
        times_them(objective.parameters.mean - laplace.here.coefficients)
    )
    assert objective.counts.sum() == len(white)
    assert laplace.log_marginal == pytest.approx(
        stats.multivariate_normal.logpdf(at_mean, cov=covariance), abs=0.02
    )


def curvatures(laplace, times, change):
    """Along a change of the coefficients: by the Hessian, and by the full model's tangent."""
    terms, moved = (
        laplace.covariances.objective.likelihoods,
        dense_jacobians(laplace, times)[1](change),
    )
    exact = sum(term.weights @ rows**2 for term, rows in zip(terms, moved, strict=True))
    return change @ laplace.hessian.own.sum(axis=0) @ change, exact


@pytest.mark.parametrize("dim, cells", [(1, 300), (2, 12)])
def test_the_projected_hessian_is_close_to_the_gauss_newton_one(dim, cells, monkeypatch):
    monkeypatch.setattr(assembly, "_WORTHWHILE", 0)
    monkeypatch.setattr(assembly, "Exact", None)
    laplace, times = smooth({"diffusion": "field"}, dim, cells)
    parameters = laplace.covariances.objective.parameters
    for parameter, part in parameters:
        change = np.zeros(parameters.size)
        change[part] = np.cos(6 * parameter.nodes[:, 0])
        reduced, exact = curvatures(laplace, times, change)
        assert reduced == pytest.approx(exact, rel=0.1)


def test_the_hessian_of_a_front_is_exact():
    laplace, times = outlined()
    change = np.random.default_rng(0).normal(size=len(laplace.here.coefficients))
    reduced, exact = curvatures(laplace, times, change)
    assert reduced == pytest.approx(exact, rel=1e-4)


def test_the_first_whitened_step_is_newtons():
    trials = []

    def function(x):
        trials.append(x)
        return 1e6 + (x - 3) @ (x - 3) / 2, x - 3

    stage = Stage("test")
    minimise(
        unit_mesh(1, 2).comm, function, np.zeros(4), stage, Stopping(9, 1e-8), newton_scaled=True
    )
    assert len(trials) == 2 and stage.history == pytest.approx([1e6 + 18, 1e6], abs=1e-6)


@pytest.mark.parametrize("newton_scaled", [False, True])
def test_a_trial_that_blows_up_shortens_the_step(newton_scaled):
    failures = []

    def function(x):
        if x[0] > 1.1:
            failures.append(x[0])
            raise tf.SolveError("blown up")
        return 100 + 5 * (x[0] - 1) ** 2, 10 * (x - 1)

    stage, comm = Stage("test"), unit_mesh(1, 2).comm
    found = minimise(
        comm, function, np.zeros(1), stage, Stopping(30, 1e-8), newton_scaled=newton_scaled
    )
    assert failures and stage.converged and found == pytest.approx(1)
