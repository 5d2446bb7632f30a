"""Orders of accuracy, on a manufactured solution with nonlinear γ and moving boundary values."""

import numpy as np
import pytest
import ufl
from support import unit_mesh

import tumor_fem as tf
from tumor_fem.function_space import space_of


def solve(dim, cells, steps, reaction="growth"):
    """The computed and the exact density at t = 1."""
    mesh = unit_mesh(dim, cells)
    sign = 1 if reaction == "growth" else -1

    def exact(x, t, maths=ufl):
        return 1 + 0.5 * maths.sin(2 * x[0] + x[dim - 1] + 3 * t)

    def gamma(rho, x):
        return 0.1 * (1 + x[0] + rho**2)

    def forcing(_, v, x, t):
        t = ufl.variable(t)
        u = exact(x, t)
        source = ufl.diff(u, t) - ufl.div(gamma(u, x) * ufl.grad(u))
        source -= sign * u * (1 + x[0] - 0.5 * u)
        return -source * v * ufl.dx(degree=2)

    model = tf.Model(mesh, reaction, gamma, exact, extra_terms=forcing)
    solver = tf.Solver(time_step=1 / steps)
    states = tf.simulate(model, "1 + x", 0.5, lambda x: exact(x, 0, np), [1.0], solver=solver)
    return states[0], lambda x: exact(x, 1, np)


@pytest.mark.parametrize(
    "dim, cells, reaction",
    [(1, 16, "growth"), (1, 16, "decay"), (2, 12, "growth"), (3, 6, "growth")],
)
def test_second_order_in_space(dim, cells, reaction):
    coarse, fine = (tf.relative_error(*solve(dim, n, 60, reaction)) for n in (cells, 2 * cells))
    assert 1.8 < np.log2(coarse / fine) < 2.3
    assert fine < 0.01


def test_second_order_in_time():
    coarse, fine = (tf.relative_error(*solve(1, 2000, steps)) for steps in (20, 40))
    assert 1.85 < np.log2(coarse / fine) < 2.15


def test_one_long_step_damps_the_roughest_mode():
    model = tf.Model(unit_mesh(1, 100))
    solver = tf.Solver(time_step=1.0)
    state = tf.simulate(model, 0, 0, "1 + cos(100 * pi * x)", [1.0], solver=solver)[0]
    assert np.abs(state.x.array - 1).max() < 1e-3


def test_no_flux_conserves_cells():
    model = tf.Model(unit_mesh(2, 8), diffusion="0.1 + rho^2")
    before, after = tf.simulate(model, 0, 0, "x * y", [0, 0.3]).arrays
    space = space_of(model.mesh)
    assert space.mean(after) == pytest.approx(space.mean(before), rel=1e-8)
    assert np.ptp(after) < 0.7 * np.ptp(before)


@pytest.mark.parametrize("reaction, sign", [("growth", 1), ("decay", -1)])
def test_default_steps_follow_the_logistic_curve(reaction, sign):
    times = np.array([0.37, 1.0, 4.1])
    states = tf.simulate(tf.Model(unit_mesh(1, 4), reaction), 2, 4, 0.1, times)
    gain = np.exp(sign * 2 * times)
    expected = 0.1 * gain / (1 + 0.2 * (gain - 1))
    assert [state[0] for state in states.arrays] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("dim, cells", [(1, 8), (2, 6), (3, 4)])
def test_refining_lowers_the_error_fourfold(dim, cells):
    model = tf.Model(unit_mesh(dim, cells), diffusion=0.1, boundary=0.0)
    mode = " * ".join(f"sin(pi * {axis})" for axis in "xyz"[:dim])
    exact = f"exp(-0.1 * {dim} * pi^2) * {mode}"
    errors = [
        tf.relative_error(tf.simulate(model, 0, 0, mode, [1.0], refine=refine)[0], exact)
        for refine in (0, 1)
    ]
    assert errors[0] / errors[1] > 3.5


@pytest.mark.parametrize("cells", [4, 14])
def test_microscopic_cells_in_metres(cells):
    def solve(side):
        model = tf.Model(tf.box_mesh([[0, side]] * 3, [cells] * 3), diffusion=0.1 * side**2)
        return tf.simulate(model, 1, 1, f"x / {side}", [0.5], solver=tf.Solver(0.25)).arrays[0]

    assert solve(2e-5) == pytest.approx(solve(1.0), abs=1e-7)
