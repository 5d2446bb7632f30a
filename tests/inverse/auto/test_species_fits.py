"""Fits, forecasts, backtests and comparisons of several species, on data from a finer mesh."""

from dataclasses import replace

import numpy as np
import pytest
from support import CORED, RIM_AND_CORE, WHITE_NOISE, scans_of, unit_mesh

import tumor_fem as tf

RATES = {"r": tf.Unknown("constant", 1), "k": tf.Unknown("constant", 0.2)}
TRUE_RATES = {name: CORED[name] for name in RATES}
SOLVER = tf.Solver(time_step=0.25)


@pytest.fixture(scope="module")
def model():
    return tf.Model(unit_mesh(1, 50), species=RIM_AND_CORE, errors=WHITE_NOISE)


@pytest.fixture(scope="module")
def truth(model):
    return tf.simulate(model, **CORED, times=[0, 0.7, 1.4, 2.1], refine=1)


@pytest.fixture(scope="module")
def fit(model, truth):
    return tf.reconstruct(model, scans_of(truth, "n", "n + p")[:6], RATES, solver=SOLVER)


def with_start(model, start):
    return replace(model, species=RIM_AND_CORE | {"n": replace(RIM_AND_CORE["n"], start=start)})


def gap(values, expected):
    return np.linalg.norm(values - expected) / np.linalg.norm(expected)


def test_rates_and_the_species_that_is_only_a_difference_are_recovered(fit, truth):
    assert fit.constants == pytest.approx(TRUE_RATES, rel=0.02) and not fit.warnings
    assert gap(fit.arrays["p_rho0"], truth.of("p").arrays[0]) < 0.02
    assert gap(fit.arrays["p_density_2"], truth.of("p").arrays[2]) < 0.02
    assert fit.arrays["rho0"] == pytest.approx(fit.arrays["p_rho0"] + fit.arrays["n_rho0"])
    assert [visit["shows"] for visit in fit.summary["agreement"]] == ["rho", "n"] * 3
    draws = np.array([[draw[f"{s}_rho0"].x.array for s in "pn"] for draw in fit.samples(200)])
    assert gap(draws.sum(axis=1).std(axis=0), fit.arrays["rho0_std"]) < 0.2


def test_a_forecast_gives_each_species_and_their_sum_with_bands(model, fit, truth):
    ahead = tf.forecast(model, fit, [2.1], threshold={"rho": 0.5}, samples=20, solver=SOLVER)
    arrays, records = ahead.arrays, ahead.summary["by_species"]
    assert arrays["density_0"] == pytest.approx(arrays["p_density_0"] + arrays["n_density_0"])
    assert records["n"]["threshold"] == arrays["n_last_scan"].max() / 2
    for name, record in (records | {"rho": ahead.summary}).items():
        prefix, later = f"{name}_" * (name != "rho"), truth.of(name).arrays[3]
        assert gap(arrays[f"{prefix}density_0"], later) < 0.03
        assert record["burden"]["low"][-1] < ahead.space.mean(later) < record["burden"]["high"][-1]
        assert record["observed_volume"]["times"] == [0, 0.7, 1.4]
        assert 0 < arrays[f"{prefix}probability_0"].mean() < 1
    with pytest.raises(tf.InputError, match="threshold is for rho, p and n, not for 'q'"):
        tf.forecast(model, fit, [2.1], threshold={"q": 0.5})
    with pytest.raises(tf.InputError, match="one threshold for all species"):
        tf.hold_out(model, scans_of(truth, "p", "n"), RATES, threshold={"p": 0.5})
    with pytest.raises(tf.InputError, match="made with p and n"):
        tf.forecast(tf.Model(model.mesh), fit, [2.1])


def test_the_order_of_the_species_does_not_matter_to_a_forecast(model, fit):
    swapped = replace(model, species=dict(reversed(RIM_AND_CORE.items())))
    one, other = (tf.forecast(m, fit, [2], samples=2, solver=SOLVER) for m in (model, swapped))
    for name, values in one.arrays.items():
        assert other.arrays[name] == pytest.approx(values, abs=1e-6)


@pytest.mark.parametrize(
    "shows, said", [("rho", "the sum, and so cannot tell p and n apart"), ("p", "nothing of n")]
)
def test_a_species_that_nothing_shows_needs_a_start_or_a_prior(model, truth, shows, said):
    with pytest.raises(tf.InputError, match=rf"{said}.*\[species.n\] start.*\[prior.n\] mean"):
        tf.reconstruct(model, scans_of(truth, shows), RATES)


@pytest.mark.parametrize("first", [0, 1])
def test_a_start_serves_whether_or_not_a_scan_is_at_time_zero(model, truth, first):
    scans = scans_of(truth, "p")[first:]
    found = tf.reconstruct(with_start(model, CORED["n"]), scans, RATES, solver=SOLVER)
    assert found.constants == pytest.approx(TRUE_RATES, rel=0.05)
    assert np.array_equal(found.arrays["n_rho0"], truth.of("n").arrays[0])
    assert gap(found.arrays["p_rho0"], truth.of("p").arrays[0]) < 0.05


def test_a_prior_serves_and_leaves_the_rates_less_certain_than_a_scan_does(model, truth, fit):
    unknowns = RATES | {"n": tf.Unknown(mean=0.15, std=0.1)}
    found = tf.reconstruct(model, scans_of(truth, "rho")[:3], unknowns, solver=SOLVER)
    low, high = found.summary["intervals"]["k"]
    assert low < CORED["k"] < high and high - low > 3 * np.ptp(fit.summary["intervals"]["k"])
    assert not any("not used" in warning for warning in found.warnings)


def test_each_species_is_traced_back_to_time_zero(model, truth):
    found = tf.reconstruct(model, scans_of(truth, "p", "n")[2:], RATES, solver=SOLVER)
    assert [stage["converged"] for stage in found.summary["stages"]] == [True] * 3
    assert found.constants == pytest.approx(TRUE_RATES, rel=0.03)
    for name in "pn":
        assert gap(found.arrays[f"{name}_rho0"], truth.of(name).arrays[0]) < 0.1


def test_a_core_that_has_yet_to_appear_may_be_scanned_or_outlined(model):
    truth = tf.simulate(model, **CORED | {"n": 0}, times=[0, 1.5, 3], refine=1)
    dense = scans_of(truth, "rho", "n", noise=0)
    drawn = [
        replace(o, values=1.0 * (o.values > level), threshold=level)
        for o in dense
        for level in {"rho": (0.15, 0.5), "n": (0.3,)}[o.shows]
    ]
    for scans, tolerance in ((dense, 0.02), (drawn, 0.25)):
        found = tf.reconstruct(model, scans, RATES, solver=SOLVER)
        assert found.constants == pytest.approx(TRUE_RATES, rel=tolerance)
        assert found.summary["verdict"]["trusted"]


def test_one_outline_of_each_formula_leaves_the_fitted_mix_of_species(model, truth):
    scans = scans_of(truth, "rho", "n")[:6]
    for k, level in ((4, 0.16), (5, 0.1)):
        scans[k] = replace(scans[k], values=1.0 * (scans[k].values > level), threshold=level)
    found = tf.reconstruct(model, scans, RATES, solver=SOLVER)
    for name in "pn":
        assert gap(found.arrays[f"{name}_last"], truth.of(name).arrays[2]) < 0.15


@pytest.mark.parametrize("first", [0, 1])
def test_a_nutrient_is_no_part_of_the_sum_or_the_tumour(first):
    species = {
        "c": tf.Species(0.2, "-k * c * rho", start=1, boundary=1, cells=False),
        "p": tf.Species(0.002, "r * c * p * (1 - rho)"),
    }
    mesh = tf.box_mesh([[0, 1]], [50], symmetry="spherical")
    model = tf.Model(mesh, species=species, errors=WHITE_NOISE)
    truth = tf.simulate(model, p=CORED["p"], r=2, k=5, times=[0, 0.7, 1.4, 2.1, 2.8], refine=1)
    scans = scans_of(truth, "c", "rho")[2 * first : 8]
    found = tf.reconstruct(model, scans, RATES, solver=SOLVER)
    assert found.constants == pytest.approx({"r": 2, "k": 5}, rel=0.05)
    assert 0.05 < found.summary["front_speed"] < 2 * np.sqrt(2 * 0.002) * 1.5
    ahead = tf.forecast(model, found, [2.8], samples=4, solver=SOLVER).arrays
    assert ahead["density_0"] == pytest.approx(ahead["p_density_0"])
    assert gap(ahead["density_0"], truth.arrays[4]) < 0.05
    assert gap(ahead["c_density_0"], truth.of("c").arrays[4]) < 0.02


def test_each_formulas_noise_is_weighed_by_itself(model, truth):
    """Errors that are too smooth to show in one column's scatter must not spoil the other's."""
    scans = scans_of(truth, "p", "n")
    ripple = 0.1 * np.sin(40 * scans[0].sampler.points[:, 0])
    spoilt = [replace(o, values=o.values + ripple * (o.shows == "n") * (o.time > 0)) for o in scans]
    found = tf.reconstruct(model, spoilt, RATES, solver=SOLVER)
    assert found.summary["noise_inflation"] < 1.2 and "The residual is up to" in found.warnings[0]
    assert found.constants == pytest.approx(TRUE_RATES, rel=0.02)


def test_the_gradients_of_both_stages_pass_with_outlines_and_a_curved_formula(model, truth):
    scans = scans_of(truth, "p * (1 + n)", "n")[2:6]
    scans[-1] = replace(scans[-1], values=1.0 * (scans[-1].values > 0.15), threshold=0.15)
    scans.append(tf.Observation.of_burden(model.mesh, 1, 0.1, shows="n"))
    checks = tf.check_gradient(model, scans, RATES | {"r": tf.Unknown("field", 1)}, SOLVER)
    assert {name for name, check in checks.items() if check.passed} == {*RATES, *model.starts}


def test_backtests_score_the_sum_and_each_species_and_the_right_model_ranks_first(model, truth):
    scans = scans_of(truth, "p", "n")[:6]
    wrong = {"p": RIM_AND_CORE["p"], "n": tf.Species(0, "k * p")}
    models = {
        "wrong": (replace(model, species=wrong), scans[::-1], RATES, SOLVER),
        "right": (model, scans, RATES, SOLVER),
    }
    best, other = tf.compare(models, samples=0).summary["models"]
    assert best["case"] == "right" and other["behind"] > 20
    tested = best["backtest"]
    assert (tested["shows"], list(tested["by_species"])) == ("rho", ["p", "n"])
    for record in (tested, *tested["by_species"].values()):
        errors = {name: score["l2_error"] for name, score in record["scores"].items()}
        assert errors["forecast"] < 0.04 < errors["no change"]


def test_methods_for_one_density_say_so(model, truth):
    scans = scans_of(truth, "p", "n")
    with pytest.raises(tf.InputError, match="paper fits one species"):
        tf.reconstruct(model, scans, RATES, method="paper")
    with pytest.raises(tf.InputError, match="design plans scans of the density of one species"):
        tf.design(model, scans, RATES, scans=3)
    with pytest.raises(tf.InputError, match="infiltration fits one density"):
        tf.infiltration(model, scans[:2], RATES)
