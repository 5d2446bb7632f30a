"""The objective in plain vectors."""

import numpy as np
import pytest
from scipy.optimize import minimize
from support import FRONT, observe, unit_mesh

import tumor_fem as tf

QUICK = tf.Solver(time_step=0.5, tolerance=1e-13)


@pytest.fixture(scope="module")
def study():
    """A field, a constant, ρ₀, every kind of scan error, and a burden."""
    model = tf.Model(unit_mesh(1, 24), growth="r * rho * (1 - rho / K)", diffusion=0.02)
    scans = observe(model, {"r": "1 + x", "K": 0.9, "rho0": FRONT}, [0.5, 1, 2], 0.02, steps=10)
    unknowns = {"r": tf.Unknown("field", 1), "K": tf.Unknown("constant", 1)}
    return model, [*scans, tf.Observation.of_burden(model.mesh, 1.5, 0.5)], unknowns


@pytest.fixture(scope="module")
def objective(study):
    return tf.Objective(*study, solver=QUICK)


def test_its_estimate_is_the_reconstructions(study, objective):
    result, fields = tf.reconstruct(*study, solver=QUICK), objective.fields(objective.estimate)
    assert objective.constants(objective.estimate) == pytest.approx(result.constants)
    assert objective.start_time == 0
    for name in ("r", "K", "rho0"):
        assert tf.relative_error(fields[name], result[name]) < 1e-8


def test_the_gradient_passes_taylors_test(objective):
    z, step = 0.1 * np.random.default_rng(0).standard_normal((2, objective.size))
    slope = objective.gradient(z) @ step
    far, near = (
        objective.value(z + h * step) - objective.value(z) - h * slope for h in (2e-3, 1e-3)
    )
    assert far / near == pytest.approx(4, rel=0.02)


def test_the_hessian_is_the_posteriors_precision_and_the_gradients_slope(objective):
    z, random = objective.estimate, np.random.default_rng(0)
    # A posterior draw, in which no direction outweighs the others.
    one, other = random.multivariate_normal(0 * z, objective.covariance, 2)
    action = objective.hessian_action(z, one)
    assert other @ action == pytest.approx(one @ objective.hessian_action(z, other), rel=1e-7)
    change = (objective.gradient(z + 1e-4 * one) - objective.gradient(z - 1e-4 * one)) / 2e-4
    # Gauss-Newton leaves out the residuals' own curvature, and the fit's Hessian is a nearby one.
    assert one @ action == pytest.approx(one @ change, rel=0.15)
    assert one @ action == pytest.approx(one @ np.linalg.solve(objective.covariance, one), rel=0.1)


def test_scipy_finds_the_fits_minimum_from_a_draw(objective):
    root = np.linalg.cholesky(objective.covariance)
    found = minimize(
        lambda w: objective.value(objective.estimate + root @ w),
        np.random.default_rng(0).standard_normal(objective.size),
        jac=lambda w: objective.gradient(objective.estimate + root @ w) @ root,
        method="L-BFGS-B",
        options={"ftol": 1e-5},
    )
    assert found.fun == pytest.approx(objective.value(objective.estimate), abs=0.05)


def test_a_point_that_cannot_be_solved_has_no_probability(objective):
    far = np.full(objective.size, 30.0)
    assert objective.value(far) == np.inf
    with pytest.raises(tf.SolveError):
        objective.gradient(far)
    with pytest.raises(tf.InputError, match="must have shape"):
        objective.value(far[1:])
