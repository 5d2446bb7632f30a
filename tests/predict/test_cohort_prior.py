"""A cohort as one tumour's prior, and what one fit hands to a cohort."""

from dataclasses import replace

import numpy as np
import pytest
from support import FRONT, cohort_prior, front_model, observe, two_tissues

import tumor_fem as tf
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.problem import Problem
from tumor_fem.inverse.reconstruction import run_method
from tumor_fem.model.cohort_prior import Level

TRUTH, CONSTANTS = {"mu": 1.5, "xi": 1.5, "rho0": FRONT}, {"mu": "constant", "xi": "constant"}
PLAIN = front_model(40)


@pytest.fixture(scope="module")
def scans():
    return observe(PLAIN, TRUTH, [0, 1, 2], noise=0.03)


def with_prior(model=PLAIN, **changes):
    return replace(model, cohort=cohort_prior(**changes))


def pooled(model, scans, unknowns):
    problem = Problem(model, scans, unknowns, pooled=True)
    return run_method(problem, "auto", Journal()).summary["pooled"]


def test_one_visit_has_the_cohorts_law_and_a_band_that_holds(scans):
    model = with_prior()
    fit = tf.reconstruct(model, scans[:1], {"diffusion": "constant"})
    assert fit.summary["uniform"]["mu"] == pytest.approx([1.2, 1.2 - 0.588, 1.2 + 0.588], abs=1e-3)
    draws = [(d["mu"].x.array.mean(), d["diffusion"].x.array[0]) for d in fit.samples(200)]
    mu, diffusion = np.transpose(draws)
    assert np.log(diffusion).std() == pytest.approx(0.4, rel=0.2)
    assert np.corrcoef(mu, np.log(diffusion))[0, 1] == pytest.approx(-0.8, abs=0.15)
    assert fit.summary["priors"]["mu"]["std"] == pytest.approx(0.05, rel=0.1)
    volume = tf.forecast(model, fit, [2], threshold=0.3).summary["volume"]
    assert 0.1 < volume["low"][-1] < np.mean(scans[2].values > 0.3) < volume["high"][-1] < 0.6


def test_the_objective_under_that_prior_passes_taylors_test(scans):
    objective = tf.Objective(with_prior(), scans[:2], {"diffusion": "constant"})
    z, step = np.random.default_rng(0).normal(0, 0.3, (2, objective.size))
    value, slope = objective.value(z), objective.gradient(z) @ step
    rests = [abs(objective.value(z + h * step) - value - h * slope) for h in (2e-3, 1e-3)]
    assert np.log2(rests[0] / rests[1]) == pytest.approx(2, abs=0.1)


def test_a_forecast_is_drawn_to_the_cohort_by_the_share_that_wander_explains(scans):
    volumes = []
    for wander, share in ((0, 0), (0.25, 0.5)):
        model = with_prior(wander=wander, clock=np.array([1.2, 0, 0]))
        fit = tf.reconstruct(model, scans[:2], CONSTANTS)
        found = fit.constants["mu"]
        assert found == pytest.approx(1.5, abs=0.1)
        assert fit.arrays["mu_ahead"] == pytest.approx(found + share * (1.2 - found))
        assert fit.summary["cohort"]["own_pace"] == pytest.approx(1 - share)
        volumes.append(tf.forecast(model, fit, [3], samples=0).summary["volume"]["best"][-1])
    assert volumes[1] < 0.98 * volumes[0]


def test_the_cohorts_scatter_sets_the_band(scans):
    widths = []
    for scatter in (0.05, 0.6):
        model = with_prior(scatter=scatter)
        fit = tf.reconstruct(model, scans[:2], CONSTANTS)
        volume = tf.forecast(model, fit, [2], samples=10).summary["volume"]
        widths.append(volume["high"][-1] - volume["low"][-1])
    assert widths[1] > 3 * widths[0]


def test_what_is_pooled_owes_nothing_to_the_fits_own_prior(scans):
    model = replace(PLAIN, growth="a * b * rho * (1 - rho / K)")
    model = replace(model, treatments=[tf.Chemotherapy([0.5], 0, "kill", 1)])
    products = []
    for guess in (0.3, 3):
        unknowns = {name: tf.Unknown("constant", guess if name == "a" else 1) for name in "abK"}
        record = pooled(model, scans, unknowns | {"kill": tf.Unknown("constant", 1)})
        assert list(record["levels"]) == [*record["estimates"]][:-1] == ["a", "b", "K"]
        slopes = np.array([record["levels"][name]["slopes"] for name in "abK"]).T
        assert np.abs(slopes @ [1, -1, 0]).max() < 1e-2 < 10 < np.abs(slopes @ [1, 1, 0]).max()
        products.append(np.exp(np.linalg.lstsq(slopes, record["targets"], 1e-3)[0][:2].sum()))
        clocks = [record["levels"][name]["clock"] for name in "abK"]
        assert clocks == pytest.approx([0.5, 0.5, 0], abs=1e-3)
    assert products == pytest.approx([1.5, 1.5], rel=0.04) and np.ptp(products) < 0.005


def test_a_prior_by_tissue_with_a_visit_after_time_zero():
    mesh, tissues = two_tissues(1, 40)
    levels = (
        Level("mu[1]", "mu", False),
        Level("capacity[1]", "xi", True),
        Level("mu[2]", "mu", False),
    )
    prior = cohort_prior(levels=levels, mean=np.array([1.5, 0, 0.5]), covariance=0.01 * np.eye(3))
    model = tf.Model(mesh, diffusion=0.005, tissues=tissues, cohort=prior)
    scans = observe(model, TRUTH, [0.5], noise=0.03)
    fit = tf.reconstruct(model, scans, dict.fromkeys(("mu", "xi"), "per-tissue"))
    assert [fit.constants[f"mu[{tag}]"] for tag in (1, 2)] == pytest.approx([1.5, 0.5])
    assert tf.relative_error(fit.rho0, FRONT) < 0.15


def test_warnings_on_a_tumour_or_settings_that_do_not_suit_the_cohort(scans):
    unknowns = {"mu": tf.Unknown("constant", mean=1), "xi": tf.Unknown("constant", bounds=(0, 9))}
    model = with_prior(mean=np.array([0.2, 0, -5]))
    warnings = " ".join(tf.reconstruct(model, scans, unknowns).warnings)
    assert "unlike those of the cohort" in warnings and "usual prior was kept for xi" in warnings
    assert "[prior.mu] mean ([prior] cohort takes its place)" in warnings
    assert "holds diffusion fixed, which the cohort fitted" in warnings
    with pytest.raises(tf.InputError, match="paper cannot"):
        tf.reconstruct(model, scans, method="paper")


@pytest.mark.parametrize(
    "changes, scale, words",
    [
        ({"growth": "rho * (1 - rho)"}, 1, "built-in law of growth, and not growth = rho"),
        ({"exponent": 1}, 1, "exponent = 1"),
        ({"reaction": "decay"}, 1, "law of decay"),
        ({}, 100, "as if in another unit"),
    ],
)
def test_another_law_or_unit_of_density_is_refused(scans, changes, scale, words):
    scaled = [replace(scan, values=scale * scan.values) for scan in scans]
    with pytest.raises(tf.InputError, match=words):
        tf.reconstruct(replace(with_prior(), **changes), scaled, {"diffusion": "constant"})
