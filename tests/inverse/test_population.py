"""The hierarchical model, on subjects whose likelihoods are given."""

import numpy as np
import pytest
from scipy import stats

from tumor_fem.inverse.measurements import Measurement
from tumor_fem.inverse.population.findings import findings
from tumor_fem.inverse.population.population import Member, Population
from tumor_fem.inverse.population.sampler import sample


def member(values, slopes, random, group="", pace=None, names="ab", **level):
    """A subject with these true levels. Its fit's prior is 0 ± 2."""
    slopes = np.array(slopes, float)
    usual = {"logarithmic": True, "knee": 0, "clock": 0, "mesh_error": 0, "variation": None}
    levels = {
        name: usual | {"parameter": name, "value": v, "prior": [0, 2], "slopes": column} | level
        for name, v, column in zip(names, values, slopes.T, strict=False)
    }
    targets = slopes @ values + random.standard_normal(len(slopes))
    pooled = {"levels": levels, "targets": targets, "estimates": {}, "gaps": 4, "span": 8}
    law = {"reaction": "growth", "exponent": 0, "laws": {}, "species": [], "peak": 1}
    units = dict.fromkeys(("unit", "assumed_unit", "time_unit"))
    return Member(group, {"pooled": pooled, "pace": pace, **law, **units})


def holds(found, truth):
    return found["interval"][0] < truth < found["interval"][1]


def test_a_measurement_turns_the_prior_into_the_posterior():
    random = np.random.default_rng(0)
    root, slopes, mean = random.normal(size=(3, 3)), random.normal(size=(2, 3)), np.arange(3.0)
    prior, targets = root @ root.T, np.array([1.0, -2.0])
    posterior = np.linalg.inv(np.linalg.inv(prior) + slopes.T @ slopes)
    shift = posterior @ slopes.T @ (targets - slopes @ mean)
    found = Measurement.between(mean, prior, shift, posterior)
    assert found.slopes.T @ found.slopes == pytest.approx(slopes.T @ slopes)
    assert found.slopes.T @ found.targets == pytest.approx(slopes.T @ targets)
    wider, noise = found.widened(prior), np.eye(2) + slopes @ prior @ slopes.T
    assert wider.slopes.T @ wider.slopes == pytest.approx(slopes.T @ np.linalg.solve(noise, slopes))


@pytest.mark.parametrize("noise", [0.02, 0.5])
def test_the_draws_agree_with_quadrature(noise):
    values = np.array([0.3, 0.5, 0.1, 0.45])
    told = [Measurement(np.array([[1 / noise]]), np.array([value / noise])) for value in values]
    means, covariances, _ = sample(told, [0] * 4)
    mean, spread = np.meshgrid(np.linspace(-3, 3, 1201), np.arange(0.5, 1000) / 400)
    weights = stats.norm.pdf(mean) * stats.t.pdf(spread / 0.25, 5)
    weights *= stats.norm.pdf(values[:, None, None], mean, np.hypot(spread, noise)).prod(axis=0)
    for draws, grid in ((means, mean), (np.sqrt(covariances), spread)):
        exact = np.quantile(grid, [0.05, 0.5, 0.95], weights=weights, method="inverted_cdf")
        assert np.quantile(draws, [0.05, 0.5, 0.95]) == pytest.approx(exact, abs=0.02)


def test_a_subjects_own_uncertainty_is_no_spread_and_groups_are_compared():
    random = np.random.default_rng(1)
    members = [
        member(
            random.normal([1, -0.5 * (k % 2)], [0.3, 0.1]), np.diag([20, 3]), random, "xy"[k % 2]
        )
        for k in range(60)
    ]
    population = Population(members)
    a, b = findings(population)["population"].values()
    assert holds(a["mean"], np.e) and holds(a["spread"], 0.3) and a["spread"]["interval"][0] > 0.2
    assert holds(b["spread"], 0.1) and b["spread"]["interval"][1] < 0.3
    (difference,) = b["differences"]
    assert (difference["of"], difference["from"]) == ("y", "x")
    assert holds(difference, np.exp(-0.5)) and difference["interval"][1] < 0.8
    one, either = population.prior("y"), population.prior()
    assert one.mean[1] == pytest.approx(-0.5, abs=0.15) and one.subjects == 30
    assert either.covariance[1, 1] - one.covariance[1, 1] == pytest.approx(0.25**2, abs=0.03)


def test_what_is_decided_only_together_stays_open_apart():
    random = np.random.default_rng(2)
    ridge = [[100, 100], [0, 0]]
    population = Population([member(random.normal(1, 0.2, 2), ridge, random) for _ in range(30)])
    found, prior = findings(population), population.prior()
    assert "decide a and b only together" in found["warnings"][0]
    assert np.ptp(np.log(found["population"]["a"]["mean"]["interval"])) > 5
    assert prior.mean.sum() == pytest.approx(2, abs=0.15)
    assert np.sqrt(prior.covariance.sum()) == pytest.approx(0.2 * np.sqrt(2), rel=0.3)


def test_many_vague_subjects_do_not_make_a_sure_mean():
    random = np.random.default_rng(7)
    law = findings(Population([member([0.0], [[1.5]], random) for _ in range(200)]))["population"]
    variance = 1 / (1.5**2 + 1 / 2**2)
    reach = np.ptp(np.log(law["a"]["mean"]["interval"])) / 2
    assert reach == pytest.approx(1.96 * variance / np.sqrt(1 + variance), rel=0.1)


def test_tangents_to_a_curved_ridge_do_not_separate_mu_from_diffusion():
    random, members = np.random.default_rng(3), []
    for _ in range(30):
        # Only the product is measured, and each fit has ended somewhere along its ridge.
        mu = np.exp(random.normal(0, 0.5))
        values = [mu, random.normal(0, 0.2) - np.log(mu)]
        members.append(member(values, [[50 / mu, 50], [0, 0]], random))
        members[-1].fit["pooled"]["levels"]["a"] |= {
            "logarithmic": False,
            "knee": 0.01,
            "prior": [mu, 3 * mu],
        }
    prior = Population(members).prior()
    assert prior.covariance[1, 1] > 1 and np.log(prior.mean[0]) + prior.mean[1] == pytest.approx(
        0, abs=0.15
    )


def test_the_moments_of_mu_are_on_its_own_scale():
    random = np.random.default_rng(4)
    rates = np.sinh(random.normal(0.5, 0.8, 200)) / 10
    settings = {"logarithmic": False, "knee": 0.1, "prior": [0.1, 0.4]}
    law = findings(Population([member([mu], [[1e4]], random, **settings) for mu in rates]))
    found = [law["population"]["a"][key]["value"] for key in ("mean", "spread")]
    assert found == pytest.approx([rates.mean(), rates.std()], rel=0.12) and rates.min() < 0


def test_a_group_near_zero_does_not_bias_the_mean_of_another():
    random, settings = (
        np.random.default_rng(8),
        {"logarithmic": False, "knee": 0.1, "prior": [1, 3]},
    )
    rates = {"fast": random.normal(1, 0.15, 50), "slow": random.normal(0.2, 0.15, 50)}
    members = [member([mu], [[1e4]], random, g, **settings) for g in rates for mu in rates[g]]
    law = findings(Population(members))["population"]["a"]
    assert law["groups"]["fast"]["value"] == pytest.approx(rates["fast"].mean(), rel=0.03)


@pytest.mark.parametrize("noise, spread", [(0.0, 0.1), (1.2, np.hypot(0.1, 0.3))])
def test_wander_is_taken_out_of_the_spread_only_beyond_the_noise(noise, spread):
    random, pace = (
        np.random.default_rng(5),
        {"gaps": 4, "advance": 2, "scatter": 1.2, "noise": noise},
    )
    seen = random.normal(0, np.hypot(0.1, 0.6 / 2), 100)
    found = findings(Population([member([a], [[100]], random, pace=pace, clock=1) for a in seen]))
    assert found["pace"]["scatter"] == pytest.approx(0.6, rel=0.01)
    assert found["population"]["a"]["spread"]["value"] == pytest.approx(spread, abs=0.07)


def test_wander_neither_favours_slow_subjects_nor_mixes_groups():
    random, pace = np.random.default_rng(9), {"gaps": 4, "advance": 2, "scatter": 1.6, "noise": 0}
    sizes, settings = random.lognormal(0, 0.4, 40), {"logarithmic": False, "pace": pace}
    members = [
        member([sign * size], [[100]], random, group, clock=sign * size, **settings)
        for group, sign in (("up", 1), ("down", -1))
        for size in sizes
    ]
    priors = [Population(members).prior(group) for group in ("up", "down")]
    for prior, sign in zip(priors, (1, -1), strict=True):
        assert [*prior.mean, *prior.clock] == pytest.approx([sign * sizes.mean()] * 2, rel=0.02)


def test_a_level_that_only_one_group_has_and_an_error_that_all_share():
    random = np.random.default_rng(6)
    members = [member([0.0], [[100]], random, "control", mesh_error=0.2) for _ in range(5)]
    members += [
        member([0, 1], 100 * np.eye(2), random, "treated", mesh_error=0.2) for _ in range(5)
    ]
    population = Population(members)
    a, b = findings(population)["population"].values()
    assert list(b["groups"]) == ["treated"] and b["mean"]["value"] == pytest.approx(np.e, rel=0.05)
    assert np.log(a["mean"]["interval"]) == pytest.approx([-0.39, 0.39], abs=0.03)
    assert a["differences"][0]["interval"] == pytest.approx([1, 1], abs=0.05)
    assert [len(population.prior(group).levels) for group in ("control", "treated")] == [1, 2]
