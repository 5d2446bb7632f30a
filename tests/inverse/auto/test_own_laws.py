"""Fits of laws, treatments and burdens that the user describes. The data come from a finer mesh."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from support import FRONT, WHITE_NOISE, front_model, observe, two_tissues, unit_mesh

import tumor_fem as tf
from tumor_fem.function_space import space_of
from tumor_fem.inverse.auto.defaults import Defaults
from tumor_fem.inverse.problem import Problem
from tumor_fem.predict.holdout import split_last

LOGISTIC = "r * rho * (1 - rho / K)"
TIMES = [0, 1, 2, 3]
QUICK = tf.Solver(time_step=0.25)


def constants(**guesses):
    return {name: tf.Unknown("constant", guess) for name, guess in guesses.items()}


def scans_of(model, times=TIMES, noise=0.01, **truth):
    return observe(model, {"rho0": FRONT} | truth, times, noise, steps=30)


def holds(result, **truth):
    intervals = result.summary["intervals"]
    return all(intervals[name][0] < value < intervals[name][1] for name, value in truth.items())


def test_a_field_and_a_constant_are_recovered_with_their_uncertainty():
    model, rate = front_model(growth="r * rho * log((K + 0.01) / (rho + 0.01))"), "0.5 + 0.3 * x"
    scans = scans_of(model, r=rate, K=0.9)
    result = tf.reconstruct(model, scans, {"r": tf.Unknown("field", 0.1)} | constants(K=3))
    assert result.constants == {"K": pytest.approx(0.9, rel=0.01)} and "mu" not in result.arrays
    x = space_of(model.mesh).points[:, 0]
    error, swept = np.abs(result.arrays["r"] - 0.5 - 0.3 * x), (x > 0.2) & (x < 0.6)
    assert error[swept].max() < 0.03 and np.mean((error < 2 * result.arrays["r_std"])[swept]) > 0.8
    assert set(next(result.samples(1))) == {"r", "K", "diffusion", "rho0"}
    with pytest.raises(tf.InputError, match=r'made with growth = "r \* rho \* log'):
        tf.forecast(replace(model, growth=LOGISTIC), result, [4])


def test_a_law_whose_rate_has_no_bound_at_zero_is_fitted_with_a_warning():
    model = front_model(growth=lambda rho, r, K: r * rho * ufl.ln(K / rho))
    result = tf.reconstruct(model, scans_of(model, r=0.3, K=0.9), constants(r=0.1, K=1))
    assert result.constants == pytest.approx({"r": 0.3, "K": 0.9}, rel=0.05)
    assert any("ever faster" in warning for warning in result.warnings)
    assert "ln(K / rho)" in result.summary["laws"]["growth"]
    for law, changed in ((model.growth, False), (lambda rho, r, K: r * rho * (K - rho), True)):
        ahead = tf.forecast(replace(model, growth=law), result, [3], samples=0)
        assert ("not written as the fit's" in ahead.warnings[0]) == changed


def test_a_signed_drift_is_recovered_from_a_guess_of_zero():
    model = front_model(extra_terms=lambda rho, v, x, t, c: c * rho.dx(0) * v * ufl.dx)
    unknowns = {"mu": "constant", "xi": "constant", "c": tf.Unknown("constant", 0, (-1, 1))}
    result = tf.reconstruct(model, scans_of(model, mu=1.5, xi=1.5, c=-0.03), unknowns, solver=QUICK)
    assert result.constants["c"] == pytest.approx(-0.03, rel=0.1) and holds(result, c=-0.03)


def test_the_exponent_and_a_parameter_by_tissue_are_recovered():
    mesh, tissues = two_tissues(1, 100)
    model = tf.Model(
        mesh, tissues=tissues, growth=LOGISTIC, diffusion="D", exponent="k", errors=WHITE_NOISE
    )
    scans = scans_of(model, noise=0.005, r={1: 1.5, 2: 1}, K=1, D=0.03, k=0.6)
    unknowns = constants(D=0.01, k=1) | {
        "r": tf.Unknown("per-tissue", 1),
        "K": tf.Unknown("known", 1),
    }
    result = tf.reconstruct(model, scans, unknowns, solver=QUICK)
    assert result.constants == pytest.approx({"r[1]": 1.5, "r[2]": 1, "D": 0.03, "k": 0.6}, rel=0.1)
    assert result.summary["exponent"] == "k"


def test_a_forecast_under_another_schedule_carries_the_treatments_uncertainty():
    base = front_model()

    def treated(alpha):
        return replace(base, treatments=[tf.Radiotherapy([1.5], 2, alpha)])

    scans = scans_of(treated(0.3), noise=0.05, mu=1.5, xi=1.5)
    known = {name: tf.Unknown("known", 1.5) for name in ("mu", "xi")}
    model = replace(treated("a"), errors=replace(WHITE_NOISE, pace=0))
    result = tf.reconstruct(model, scans, known | constants(a=0.03), solver=QUICK)
    assert holds(result, a=0.3), result.summary["intervals"]
    low, high = result.summary["intervals"]["a"]

    def spread(alpha):
        plan = [tf.Radiotherapy([3], 4, alpha)]
        ahead = tf.forecast(model, result, [3.01], treatments=plan, samples=12, solver=QUICK)
        return ahead.arrays["density_std_0"][0] / ahead.arrays["density_0"][0]

    # A dose d leaves exp(−α d (1 + d / 10)) of the cells.
    assert spread("a") == pytest.approx(5.6 * (high - low) / 3.92, rel=0.5)
    assert spread(result.constants["a"]) < spread("a") / 3
    with pytest.raises(tf.InputError, match="without the parameter 'b'"):
        spread("b")


def test_a_mean_and_a_std_are_the_prior_of_a_constant_and_of_a_field():
    """The law ignores both until long after the last scan, so the posterior is the prior."""
    model = front_model(growth=LOGISTIC + " + (a + b) * rho * max(t - 9, 0)")
    scans = scans_of(model, r=1.5, K=1, a=0, b=0)
    priors = {n: tf.Unknown(k, 1, mean=2, std=0.3) for n, k in (("a", "constant"), ("b", "field"))}
    result = tf.reconstruct(model, scans, constants(r=1, K=1) | priors, solver=QUICK)
    assert result.summary["intervals"]["a"] == pytest.approx([2 - 0.588, 2 + 0.588], rel=1e-3)
    assert result.arrays["b"] == pytest.approx(2, rel=1e-3)
    assert result.arrays["b_std"][:30] == pytest.approx(0.3, rel=0.05)


def burdens_of(model, times, noise, **truth):
    states = tf.simulate(model, rho0=FRONT, times=times, refine=1, solver=tf.Solver(0.1), **truth)
    errors = 0.002 * np.random.default_rng(0).standard_normal(len(times))
    values = [space_of(model.mesh).mean(state) for state in states.arrays] + errors
    return [
        tf.Observation.of_burden(model.mesh, *pair, noise)
        for pair in zip(times, values, strict=True)
    ]


@pytest.mark.parametrize("first, noise", [(0, 0.002), (0.25, None)])
def test_one_scan_and_later_burdens_give_the_rates(first, noise):
    model, truth = front_model(), {"mu": 1.5, "xi": 2}
    data = scans_of(model, [first or 1e-9], **truth) + burdens_of(
        model, np.arange(1, 13) / 2, noise, **truth
    )
    data[0] = replace(data[0], time=first)
    result = tf.reconstruct(model, data, {"mu": "constant", "xi": "constant"}, solver=QUICK)
    assert result.constants == pytest.approx(truth, rel=0.05) and not result.warnings
    volume = tf.forecast(model, result, [2], samples=2, solver=QUICK).summary["volume"]
    assert volume["low"][-1] < volume["best"][-1] < volume["high"][-1] < 1
    assert [b["fitted"] - b["measured"] for b in result.summary["burdens"]] == pytest.approx(
        [0] * 12, abs=0.006
    )


def test_burdens_in_another_unit_are_reported():
    model, truth = front_model(), {"mu": 1.5, "xi": 2}
    wrong = [replace(o, values=2 * o.values) for o in burdens_of(model, [1, 2.5], None, **truth)]
    data = scans_of(model, **truth) + wrong
    result = tf.reconstruct(model, data, {"mu": "constant", "xi": "constant"}, solver=QUICK)
    assert any("The burdens miss the fit" in warning for warning in result.warnings)
    assert result.constants == pytest.approx(truth, rel=0.05)
    assert [o.time for o in split_last(data)[0] if o.burden] == [1]


def test_an_estimate_on_its_bound_is_reported():
    model = front_model(30, growth=LOGISTIC)
    unknowns = constants(K=1) | {"r": tf.Unknown("constant", 0.5, (0, 1))}
    result = tf.reconstruct(model, scans_of(model, [0, 1], r=1.5, K=1), unknowns, solver=QUICK)
    assert any(text.startswith("The estimate of r, ") for text in result.warnings)


def test_outlines_take_their_capacity_from_the_law():
    model = front_model(30, growth=LOGISTIC)
    scans = [
        replace(o, values=1.0 * (o.values > 0.3), threshold=30) for o in scans_of(model, r=1, K=1)
    ]
    assert Defaults(Problem(model, scans, constants(r=1, K=90))).capacity == pytest.approx(90)


def test_the_objectives_gradient_in_each_kind_of_unknown_and_with_a_burden():
    mesh, tissues = two_tissues(1, 20)
    model = tf.Model(
        mesh, tissues=tissues, growth="r * rho * (1 - rho / K) * (rho - A) + c * x", diffusion=0.02
    )
    data = scans_of(model, [0.2, 1], r=2, K=1, A=0.1, c=0)
    data.append(tf.Observation.of_burden(mesh, 0.7, 0.3))
    unknowns = {
        "r": tf.Unknown("field", "1 + x"),
        "K": tf.Unknown("per-tissue", 1, (0.5, 1.02)),
        "A": tf.Unknown("constant", mean=0.1, std=0.1),
        "c": tf.Unknown("field", 0.01, (-np.inf, np.inf)),
    }
    checks = tf.check_gradient(model, data, unknowns)
    assert list(checks) == [*unknowns, "rho0"] and all(check.passed for check in checks.values())


def test_declarations_at_fault_are_named():
    model = tf.Model(unit_mesh(1, 10), growth=LOGISTIC)
    scans = scans_of(model, [0, 1], r=1, K=1)
    for unknowns, message in [
        (
            constants(r=1, k=1),
            r"growth holds the name 'K', which is not declared \(did you mean 'k'",
        ),
        (constants(r=1, K=1, mu=1), "unknown 'mu': no law uses it"),
        (constants(r=1) | {"K": "constant"}, "'K' needs a guess"),
        (constants(r=1) | {"K": 0.9}, "give a kind or an Unknown"),
    ]:
        with pytest.raises(tf.InputError, match=message):
            tf.reconstruct(model, scans, unknowns)
