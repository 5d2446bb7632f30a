import numpy as np
import pytest
from support import TRUTH, observe, unit_mesh

import tumor_fem as tf
from tumor_fem.inverse.paper.first_guess import window_rates
from tumor_fem.inverse.paper.nodal_controls import NodalControls
from tumor_fem.inverse.problem import Problem

CONSTANTS = {"mu": 1.5, "xi": 2.0, "rho0": TRUTH["rho0"]}


@pytest.fixture(scope="module")
def model():
    return tf.Model(unit_mesh(1, 60), diffusion=0.01)


def test_both_stages_recover_fields(model):
    result = tf.reconstruct(model, observe(model), method="paper")
    assert [stage["name"] for stage in result.summary["stages"]] == [
        "coefficients",
        "initial density",
    ]
    for name, field in TRUTH.items():
        assert tf.relative_error(result[name], field) < 0.01


@pytest.mark.parametrize("method", ["paper", "auto"])
def test_constants_and_diffusivity_are_recovered(model, method):
    wrong = tf.Model(model.mesh, diffusion=0.03)
    unknowns = dict.fromkeys(("mu", "xi", "diffusion"), "constant")
    result = tf.reconstruct(wrong, observe(model, CONSTANTS), unknowns, method=method)
    assert result.constants == pytest.approx({"mu": 1.5, "xi": 2, "diffusion": 0.01}, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["paper", "auto"])
def test_bounds_hold(model, method):
    unknowns = {"mu": tf.Unknown(bounds=(0.0, 1.8))}
    data, solver = observe(model, noise=0.02), tf.Solver(time_step=0.3)
    result = tf.reconstruct(model, data, unknowns, method=method, solver=solver)
    assert 1.7 < result.mu.x.array.max() <= 1.8 + 1e-12
    assert result.rho0.x.array.min() >= 0


@pytest.mark.parametrize("method", ["paper", "auto"])
def test_first_snapshot_at_time_zero_leaves_stage_two_nothing(model, method):
    result = tf.reconstruct(model, observe(model, times=[0, 1, 2]), method=method)
    second = result.summary["stages"][1]
    assert second["iterations"] == 0 and "time 0" in second["reason"]
    assert tf.relative_error(result.rho0, TRUTH["rho0"]) < 0.002


@pytest.mark.parametrize("method", ["paper", "auto"])
def test_known_coefficients_need_one_snapshot(model, method):
    known = {name: tf.Unknown("known", TRUTH[name]) for name in ("mu", "xi")}
    result = tf.reconstruct(model, observe(model, times=[0.2]), known, method=method)
    assert tf.relative_error(result.rho0, TRUTH["rho0"]) < 0.01


@pytest.mark.parametrize("noise, tolerance", [(0, 0.02), (0.01, 0.2)])
@pytest.mark.parametrize("reaction", ["growth", "decay"])
def test_window_gives_the_rates_in_closed_form(reaction, noise, tolerance):
    model = tf.Model(unit_mesh(1, 200), reaction, "0.01 + 0.01 * rho")
    x = np.linspace(0.2, 0.8, 121)
    times = np.linspace(0.1, 1.5, 30)
    states = tf.simulate(model, **TRUTH, times=times)
    window = [
        tf.Observation.at_points(model.mesh, t, x, state[40:161], window=True).with_noise(noise, k)
        for k, (t, state) in enumerate(zip(times, states.arrays, strict=True))
    ]
    guess = window_rates(Problem(model, observe(model) + window))
    middle = np.linspace(0, 1, 201)[60:141]
    assert guess["mu"][60:141] == pytest.approx(1.5 + 0.5 * np.sin(3 * middle), rel=tolerance)
    assert guess["xi"][60:141] == pytest.approx(1.2 + 0.4 * middle, rel=3 * tolerance)


def test_penalty_and_controls_have_the_right_derivative(model):
    unknowns = {"mu": tf.Unknown(weight=0.1), "xi": "constant"}
    problem = Problem(model, observe(model), unknowns)
    controls = NodalControls(problem, ["mu", "xi"])

    def function(x):
        fields = controls.fields(x)
        gradient = {name: values.copy() for name, values in fields.items()}
        value = sum(0.5 * values @ values for values in fields.values())
        return value + controls.add_penalty(fields, gradient), controls.pull_back(gradient)

    x, step = np.random.default_rng(0).normal(size=(2, 62))
    value, gradient = function(x)
    far, near = (function(x + h * step)[0] - value - h * gradient @ step for h in (1e-3, 5e-4))
    assert far / near == pytest.approx(4, rel=1e-3)
