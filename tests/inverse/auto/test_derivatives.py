"""Taylor tests of the default method's own derivatives, and its Hessian against the true one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg
from support import TRUTH, disc_scans, observe, small_misfit, unit_mesh

import tumor_fem as tf
from tumor_fem.inverse.auto import representation
from tumor_fem.inverse.auto.descent import marquardt
from tumor_fem.inverse.auto.descent.fit import Fit
from tumor_fem.inverse.auto.descent.whitened import Whitened
from tumor_fem.inverse.auto.evidence.arrowhead import Arrow, Cholesky, Condensed
from tumor_fem.inverse.auto.evidence.diagonal import Diagonal
from tumor_fem.inverse.auto.evidence.gaussian import Gaussian, Search
from tumor_fem.inverse.auto.evidence.hyperparameters import choose_settings, slopes
from tumor_fem.inverse.auto.fields.bounds import Link
from tumor_fem.inverse.auto.misfit.objective import Objective
from tumor_fem.inverse.auto.scans.layout import Layout
from tumor_fem.inverse.auto.scans.visit_restarts import restart_bounds
from tumor_fem.inverse.gradient_check import check_directions
from tumor_fem.inverse.optimiser import Stage, Stopping, minimise
from tumor_fem.inverse.problem import Problem
from tumor_fem.predict.simulation import model_fields


def fit_at(problem, fields, density=True, restart=False):
    layout = Layout(problem)
    parts = representation.coefficients(layout, fields)
    parts += [representation.density(layout, fields["rho0"])] if density else []
    if restart:
        problem.sweeper.restarts = {time: restart_bounds(layout, time) for time in layout.shown}
        parts.append((representation.restart_share(layout)[0], np.array([0.6])))
    fit = Fit("test", layout, parts, fields, 0.0, layout.observations, layout.errors)
    fit.prepare()
    return fit


def prepared(unknowns, density=True, dim=1, cells=40):
    model = tf.Model(unit_mesh(dim, cells), diffusion="0.01 + 0.01 * rho")
    solver = tf.Solver(tolerance=1e-13, time_step=0.1)
    problem = Problem(model, observe(model, noise=0.02), unknowns, solver)
    return fit_at(problem, model_fields(model, **TRUTH, diffusion=1.0), density)


def invading():
    """With outlines, logarithms, ξ as ξ/μ and restarts."""
    model, scans = disc_scans(12)
    solver = tf.Solver(tolerance=1e-13, time_step=0.5)
    problem = Problem(model, scans[:3], {"diffusion": "constant"}, solver)
    start = "0.6 * exp(-((x - 5)^2 + (y - 5)^2) / 4)"
    return fit_at(
        problem, model_fields(model, mu=1, xi=1.6, rho0=start, diffusion=0.05), restart=True
    )


def quadratic(fit):
    misfit = fit.misfit
    return fit.model(misfit.gradient(fit.state.latent))


def order(function, h):
    """The rate at which the remainder falls; `function(t)` gives a value and its derivative."""
    value, slope = function(0.0)
    far, near = (np.linalg.norm(function(t)[0] - value - t * slope) for t in (h, h / 2))
    return np.log2(far / near)


@pytest.mark.parametrize("link", [Link(0, np.inf, 0.3), Link(-1, 2, 0.2), Link(-np.inf, 1, 0.1)])
@pytest.mark.parametrize("row", [0, 1])
def test_links(link, row):
    latent = np.linspace(-1.5, 2.5, 17)
    assert order(lambda t: link.derivatives(latent + t)[row : row + 2], 1e-3) == pytest.approx(
        2, 0.02
    )
    assert link.inverse(link(np.array([0.4]))) == pytest.approx(0.4, abs=1e-3)


def bounded():
    return prepared({"mu": tf.Unknown(bounds=(0, 2.1)), "xi": "constant", "diffusion": "field"})


def filmed():
    """With frames that lie between the nodes of the time grid."""
    model = tf.Model(unit_mesh(1, 40), diffusion=0.01)
    times, x = np.linspace(0.01, 1, 100), np.linspace(0.3, 0.7, 17)[:, None]
    frames = [tf.Observation.at_points(model.mesh, t, x, t * x[:, 0], window=True) for t in times]
    seen = [*observe(model, noise=0.02), *(f.with_noise(0.3, k) for k, f in enumerate(frames))]
    problem = Problem(model, seen, {}, tf.Solver(tolerance=1e-13))
    fit = fit_at(problem, model_fields(model, **TRUTH))
    assert len(fit.misfit.times) < 60
    return fit


@pytest.mark.parametrize("make", [bounded, invading, filmed])
def test_objective_in_whitened_variables(make):
    fit = make()
    misfit, state, model = fit.misfit, fit.state, quadratic(fit)
    # The first guess is rough, and so far out in the prior that rounding would hide the remainder.
    latent = Search(fit.priors, state.theta, model, state.latent).optimum(1e4)
    whitened = Whitened(fit.priors, state.theta, model, latent[0].latent_of(latent[1]), fit.comm)
    step = 0.1 * np.random.default_rng(0).normal(size=whitened.size)

    def along(t):
        x = (t + 0.3) * step
        value, gradient = whitened.objective(x, misfit.gradient(whitened.latent(x)))
        return value, gradient @ step

    assert order(along, 1e-3) == pytest.approx(2, abs=0.03)


def test_restarts_in_the_sweeps():
    misfit, fields, directions = small_misfit(tf.Model(unit_mesh(2, 8), diffusion=0.1))
    x = misfit.sweeper.space.points[:, 0]
    plain = misfit(fields)
    misfit.sweeper.restarts = {0.0: (0.2 + x / 7,) * 2, 0.1: (0.3 + 0 * x, 0.33 + 0 * x)}
    fields["restart"], directions["restart"] = 0.6 + 0 * x, 1 + 0 * x
    assert abs(misfit(fields) / plain - 1) > 0.1
    assert all(check.passed for check in check_directions(misfit, fields, directions).values())


@pytest.mark.parametrize("prior", ["smooth", "h1"])
def test_marginal_likelihood_and_estimate_in_the_settings(prior):
    unknowns = {"mu": tf.Unknown(prior=prior), "xi": tf.Unknown(bounds=(-np.inf, np.inf))}
    fit = prepared(unknowns, density=False)
    model, priors, latent = quadratic(fit), fit.priors, fit.state.latent
    assert {"smooth", "warp", "shift"} < priors.terms.keys()

    def along(t):
        theta = fit.state.theta + t
        posterior = Gaussian(priors, priors.factor(theta, latent), model, latent)
        found, best = slopes(posterior, theta), posterior.latent_of(posterior.newton())
        return (posterior.surprise(), found.gradient.sum()), (best, found.moves.sum(axis=1))

    for k in (0, 1):
        assert order(lambda t, k=k: along(t)[k], 0.01) == pytest.approx(2, abs=0.1)


def test_far_from_the_optimum_the_errors_grow_by_one_step_at_most():
    fit = invading()
    state, model = fit.state, quadratic(fit)
    far = replace(model, gradient=100 * model.gradient)
    change = (
        choose_settings(fit.priors, state.theta, far, state.latent, False, True)[0] - state.theta
    )
    assert 0 < change.max() < 1.001 and not change[~fit.priors.error_sizes].any()


def test_arrow_algebra_agrees_with_dense():
    random = np.random.default_rng(1)
    roots = random.normal(size=(2, 9, 7))
    products = [root.T @ root for root in roots]
    arrow = Arrow(
        sum(p[:4, :4] for p in products),
        [p[4:, :4] for p in products],
        [p[4:, 4:] for p in products],
    )
    parts, vector = list(random.normal(size=(2, 2, 2))), random.normal(size=10)
    factor = Cholesky(Condensed.of(arrow.corner, arrow.edges, arrow.blocks), Diagonal(parts))
    basis, matrix = linalg.block_diag(*parts, np.eye(6)), arrow @ np.eye(10)
    dense = np.eye(10) + basis.T @ matrix @ basis
    inverse = linalg.inv(dense)
    assert dense == pytest.approx(dense.T) and not dense[4:7, 7:].any()
    left = matrix - matrix @ basis @ inverse @ basis.T @ matrix
    assert factor.unexplained(slice(1, 3)) == pytest.approx(left[1:3, 1:3])
    explained = factor.explained(matrix[:4, 7:], 1, matrix[7:, 7:])
    assert matrix[7:, 7:] - explained == pytest.approx(left[7:, 7:])
    assert factor.solve(vector) == pytest.approx(inverse @ vector)
    assert factor.shared_root() @ factor.shared_root().T == pytest.approx(inverse[:4, :4])
    assert factor.freedom() == pytest.approx(10 - np.trace(inverse))
    assert 2 * factor.half_log_determinant() == pytest.approx(np.linalg.slogdet(dense)[1])


def curvatures(fit, change):
    """Along a change of the coefficients: by the Hessian, and by the full model's tangent."""
    misfit, latent = fit.linear.objective, fit.state.latent
    shared = change[: fit.blocks.size]
    direction = {name: basis @ shared for name, basis in fit.blocks.tangents(latent).items()}
    tangent = fit.layout.problem.sweeper.tangent(fit.fields(), misfit.times, direction)
    cost, errors = (
        misfit.likelihood(latent, fit.seen),
        change[len(shared) :].reshape(len(misfit.visits), -1),
    )
    exact = sum(
        cost.loss(o).weights
        @ (o.sampler.of(moved) + misfit.patterns[o] @ errors[misfit.visits.index(o.time)]) ** 2
        for node, (_, moved) in enumerate(tangent)
        for o in cost.nodes.get(node, [])
    )
    return change @ (fit.linear.hessian(misfit) @ change), exact


@pytest.mark.parametrize("dim, cells", [(1, 300), (2, 12)])
def test_reduced_hessian_is_close_to_the_gauss_newton_one(dim, cells):
    fit = prepared({"diffusion": "field"}, dim=dim, cells=cells)
    for block, part in fit.blocks:
        change = np.zeros(len(fit.state.latent))
        change[part] = np.cos(6 * block.nodes[:, 0])
        reduced, exact = curvatures(fit, change)
        assert reduced == pytest.approx(exact, rel=0.1)


def test_the_hessian_of_a_front_is_exact():
    fit = invading()
    reduced, exact = curvatures(fit, np.random.default_rng(0).normal(size=len(fit.state.latent)))
    assert reduced == pytest.approx(exact, rel=1e-4)


def test_a_marquardt_step_that_fails_or_misleads_is_shortened(monkeypatch):
    fit = prepared({})
    misfit, state = fit.misfit, fit.state
    state.latent[fit.blocks.parts["mu"]] *= 1.3
    here = misfit.gradient(state.latent)
    arguments = (misfit, here, fit.priors, state.theta, fit.model(here), state.latent, 0.0)
    whole, value, trials = marquardt.marquardt_step(*arguments)[0], Objective.value, []

    def treacherous(self, latent):
        trials.append(latent)
        if len(trials) == 1:
            raise tf.SolveError("blown up")
        found = value(self, latent)
        return replace(found, value=found.value + 1e9 * (len(trials) == 2))

    monkeypatch.setattr(Objective, "value", treacherous)
    step = marquardt.marquardt_step(*arguments)[0]
    moved = [
        np.linalg.norm((s.latent - state.latent)[fit.blocks.parts["mu"]]) for s in (step, whole)
    ]
    assert len(trials) == 3 and step.refused and moved[0] < 0.8 * moved[1]
    assert value(misfit, step.latent).value < here.value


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
