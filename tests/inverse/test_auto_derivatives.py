"""Taylor tests of the default method's own derivatives, and its Hessian against the true one."""

import numpy as np
import pytest
from support import TRUTH, observe, unit_mesh

import tumor_fem as tf
from tumor_fem.inverse.auto.evidence import Gaussian, Quadratic, factors_for
from tumor_fem.inverse.auto.fit import Fit
from tumor_fem.inverse.auto.layout import Layout
from tumor_fem.inverse.auto.links import Link
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.optimiser import Stage, Stopping, minimise
from tumor_fem.inverse.problem import Problem
from tumor_fem.inverse.simulation import model_fields


def prepared(unknowns, names, dim=1, cells=40):
    model = tf.Model(unit_mesh(dim, cells), diffusion="0.01 + 0.01 * rho")
    solver = tf.Solver(tolerance=1e-13, time_step=0.1)
    problem = Problem(model, observe(model, noise=0.02), unknowns, solver)
    layout, fields = Layout(problem), model_fields(model, **TRUTH, diffusion=1.0)
    parts = [layout.block(name, fields[name]) for name in names]
    fit = Fit("test", layout, parts, fields, 0.0, problem.observations)
    fit.stand_still(1.0)
    return fit


def order(function, h):
    """The rate at which the remainder falls; `function(t)` gives a value and its derivative."""
    value, slope = function(0.0)
    far, near = (np.linalg.norm(function(t)[0] - value - t * slope) for t in (h, h / 2))
    return np.log2(far / near)


@pytest.mark.parametrize("link", [Link(0, np.inf, 0.3), Link(-1, 2, 0.2), Link(-1, 1, 0.1, True)])
@pytest.mark.parametrize("row", [0, 1])
def test_links(link, row):
    latent = np.linspace(-1.5, 2.5, 17)
    assert order(lambda t: link.derivatives(latent + t)[row : row + 2], 1e-3) == pytest.approx(
        2, 0.02
    )
    assert link.inverse(link(np.array([0.4]))) == pytest.approx(0.4, abs=1e-3)


def test_objective_in_whitened_variables():
    unknowns = {"mu": tf.Unknown(bounds=(0, 2.1)), "xi": "constant", "diffusion": "field"}
    fit = prepared(unknowns, ["mu", "xi", "diffusion", "rho0"])
    fit._choose(Journal())
    step = np.random.default_rng(0).normal(size=len(fit.state.z))

    def along(t):
        value, gradient = fit.objective((t + 0.3) * step)
        return value, gradient @ step

    assert order(along, 1e-3) == pytest.approx(2, abs=0.03)


@pytest.mark.parametrize("prior", ["smooth", "h1"])
def test_marginal_likelihood_and_estimate_in_the_settings(prior):
    fit = prepared({"mu": tf.Unknown(prior=prior)}, ["mu", "xi"])
    model, blocks = fit.quadratic(), fit.blocks

    def along(t):
        thetas = [theta + t for theta in fit.thetas().values()]
        posterior = Gaussian(blocks, factors_for(blocks, thetas), model, fit.state.latent)
        z = posterior.newton(posterior.nearest())
        value = posterior.objective(z)[0] + np.log(np.diag(posterior.triangle)).sum()
        gradient, _, moves = posterior.settings_slopes(thetas)
        return (value, gradient.sum()), (posterior.shift(z), moves.sum(axis=0))

    for k in (0, 1):
        assert order(lambda t, k=k: along(t)[k], 0.01) == pytest.approx(2, abs=0.1)


def test_integrating_out_a_block_keeps_the_minimum():
    random = np.random.default_rng(1)
    root, factor = random.normal(size=(9, 7)), random.normal(size=(3, 3))
    model = Quadratic(*random.normal(size=(2, 7)), root.T @ root)
    prior = np.zeros((7, 7))
    prior[4:, 4:] = np.linalg.inv(factor @ factor.T)
    best = np.linalg.solve(model.hessian + prior, model.hessian @ model.centre - model.gradient)
    assert model.without_last(factor).at(best[:4])[1] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("dim, cells", [(1, 300), (2, 12)])
def test_reduced_hessian_is_close_to_the_gauss_newton_one(dim, cells):
    fit = prepared({"diffusion": "field"}, ["mu", "xi", "diffusion", "rho0"], dim, cells)
    misfit = fit.misfit
    for block, part in fit.blocks:
        change = np.cos(6 * block.lattice.nodes[:, 0])
        tangent = misfit.sweeper.tangent(
            fit.fields(), misfit.times, {block.name: block.basis @ change}
        )
        exact = sum(
            weights @ (o.sampler.matrix @ moved) ** 2
            for node, (_, moved) in enumerate(tangent)
            for o, weights in misfit.terms.get(node, [])
        )
        assert change @ fit.state.hessian[part, part] @ change == pytest.approx(exact, rel=0.1)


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
