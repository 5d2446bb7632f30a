"""The evidence against quadrature, and the ranking of models by it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm
from support import FRONT, WHITE_NOISE, front_model, observe, unit_mesh

import tumor_fem as tf
from tumor_fem.predict.ranking import ranked, ranking_verdict

LAWS = {
    "logistic": ("r * rho * (1 - rho / K)", {"r": 1.5, "K": 0.9}),
    "gompertz": ("r * rho * log((K + 0.01) / (rho + 0.01))", {"r": 0.5, "K": 0.9}),
    "allee": ("r * rho * (1 - rho / K) * (rho - A)", {"r": 6, "K": 0.9, "A": 0.1}),
}
GUESSES = {"r": 1, "K": 1, "A": 0.05}
QUICK = tf.Solver(time_step=0.25)
BASE = front_model(cells=50)


def scans_of(law, noise=0.02):
    growth, truth = LAWS[law]
    return observe(
        replace(BASE, growth=growth), truth | {"rho0": FRONT}, [0, 1, 2, 3], noise, steps=24
    )


def candidate(law, scans, **changes):
    growth, truth = LAWS[law]
    unknowns = {name: tf.Unknown("constant", GUESSES[name]) for name in truth}
    return replace(BASE, growth=growth, **changes), scans, unknowns, QUICK


@pytest.mark.parametrize("names", ["rK", "rKp"])
def test_the_evidence_agrees_with_quadrature(names):
    """Richards' law from a uniform start has a closed form, so no solver enters the reference."""

    def curve(time, r, K, p=1.0):
        return K * (1 + ((K / 0.1) ** p - 1) * np.exp(-r * p * time)) ** (-1 / p)

    mesh, x, times = unit_mesh(1, 10), np.linspace(0, 1, 11)[:, None], np.arange(1.0, 7)
    values = curve(times, 1.0, 0.9)[:, None] + 0.02 * np.random.default_rng(0).normal(size=(6, 11))
    rows = zip([0, *times], [np.full(11, 0.1), *values], strict=True)
    # A table at time 0 is the start. The noise is given too low, so that its factor is estimated.
    scans = [tf.Observation.at_points(mesh, time, x, row, noise=0.01) for time, row in rows]
    model = tf.Model(mesh, growth="r * rho * (1 - (rho / K)^p)", errors=WHITE_NOISE)
    unknowns = {"p": tf.Unknown("known", 1)} | {n: tf.Unknown("constant", 0.5) for n in names}
    result = tf.reconstruct(model, scans, unknowns, solver=tf.Solver(time_step=0.125))

    axes = {"r": (-0.6, 0.8, 141), "K": (-0.16, -0.04, 41), "p": (-1.2, 1.2, 81)}
    logs = np.meshgrid(*(np.linspace(*axes[name]) for name in names))
    squares = sum(
        np.sum(row**2) - 2 * row.sum() * (f := curve(time, *np.exp(logs))) + len(row) * f**2
        for time, row in zip(times, values, strict=True)
    )
    prior = sum(norm.logpdf(axis, np.log(0.5), np.log(10)) for axis in logs)
    factors = np.linspace(0, 1.5, 31)
    terms = [
        logsumexp(prior - squares / (2 * noise**2)) - values.size * np.log(2 * np.pi * noise**2) / 2
        for noise in 0.01 * np.exp(factors)
    ]
    cell = np.prod([(high - low) / (count - 1) for low, high, count in map(axes.get, names)])
    exact = logsumexp(terms + norm.logpdf(factors, 0, 1.5)) + np.log(cell * factors[1])
    assert result.summary["log_evidence"] == pytest.approx(exact, abs=0.5)


@pytest.mark.parametrize("true", LAWS)
def test_the_law_that_made_the_data_comes_first(true):
    scans = scans_of(true)
    found = tf.compare({law: candidate(law, scans) for law in LAWS}, backtests=False)
    best = found.summary["models"][0]
    assert best["case"] == true and found.summary["verdict"]["decided"]
    assert best["constants"] == pytest.approx(LAWS[true][1], rel=0.15)
    assert f"The data prefer {true}" in repr(found) and set(found.results) == set(LAWS)


def test_a_wrong_radiosensitivity_ranks_below_the_true_one_whatever_is_unknown():
    def treated(alpha):
        return replace(BASE, treatments=[tf.Radiotherapy([1.5], 2, alpha)])

    scans = observe(
        treated(0.2), {"mu": 1.5, "xi": 1.6, "rho0": FRONT}, [0.25, 1, 2, 3], 0.02, steps=24
    )
    sought = {"mu": "constant", "xi": "constant"}
    known = {"mu": tf.Unknown("known", 1.5), "xi": tf.Unknown("known", 1.6)}
    models = {
        "wrong": (treated(0.1), scans, sought, QUICK),
        "true": (treated(0.2), scans, sought, QUICK),
        "all known": (treated(0.2), scans, known, QUICK),
    }
    ranking = tf.compare(models, backtests=False).summary["models"]
    assert [model["case"] for model in ranking] == ["all known", "true", "wrong"]
    # Two constants that are known to a hundredth of their priors' width cost about this much.
    assert 6 < ranking[1]["behind"] < 14


def test_one_law_in_other_words_cannot_be_told_from_itself():
    scans = scans_of("logistic")
    built_in = BASE, scans, {"mu": "constant", "xi": "constant"}, QUICK
    found = tf.compare({"own": candidate("logistic", scans), "built in": built_in}, backtests=False)
    verdict = found.summary["verdict"]
    assert not verdict["decided"] and "cannot choose between" in verdict["headline"]


def test_a_failed_fit_is_listed_last_and_is_no_result():
    scans = scans_of("logistic")
    wild = replace(BASE, growth="r * rho^2"), scans, {"r": tf.Unknown("constant", 1e3)}, QUICK
    found = tf.compare({"wild": wild, "tame": candidate("logistic", scans)}, backtests=False)
    assert [(m["case"], m["log_evidence"] is None) for m in found.summary["models"]] == [
        ("tame", False),
        ("wild", True),
    ]
    assert list(found.results) == ["tame"] and not found.summary["verdict"]["decided"]
    with pytest.raises(tf.SolveError, match="no model could be fitted"):
        tf.compare({"wild": wild, "again": wild})


def test_models_of_other_data_are_refused_before_any_fit():
    scans = scans_of("logistic")
    *earlier, last = scans
    burden = tf.Observation.of_burden(BASE.mesh, 1, 0.3)
    nudged = last.values + 1e-4 * (np.arange(len(last.values)) == 7)
    for other, message in [
        (candidate("allee", earlier), "one has 4 observations, and the other 3"),
        (candidate("allee", [*earlier, replace(last, time=3.5)]), "scan at time 3.5"),
        (candidate("allee", [*earlier, burden]), "burden at time 1"),
        (candidate("allee", [*earlier, replace(last, values=nudged)]), "values at time 3"),
        (
            candidate("allee", [*earlier, replace(last, values=last.values[::-1])]),
            "values at time 3",
        ),
        (candidate("allee", scans, boundary=0.5), "count different measurements"),
    ]:
        with pytest.raises(tf.InputError, match=f"a and b cannot be compared.*{message}"):
            tf.compare({"a": candidate("logistic", scans), "b": other}, progress=pytest.fail)
    with pytest.raises(tf.InputError, match="at least two"):
        tf.compare({"a": candidate("logistic", scans)})


def test_the_verdict_allows_for_persistence_and_reports_doubts():
    def verdict(repeats=1.0, trusted=True, converged=True, dice=(0.9, 0.9)):
        shared = {
            "failure": None,
            "repeats": repeats,
            "converged": converged,
            "poorly_determined": [],
        }
        models = [
            shared
            | {"case": name, "log_evidence": evidence, "verdict": {"trusted": trusted}}
            | {"backtest": {"scores": {"forecast": {"dice": score}}}}
            for name, evidence, score in zip("ab", (8.0, 0.0), dice, strict=True)
        ]
        return ranking_verdict(ranked(models))

    assert verdict()["trusted"] and "equally well" in verdict()["details"][0]
    assert verdict(repeats=2)["tied"] == ["a", "b"]
    assert (
        not verdict(trusted=False)["trusted"]
        and "may rank too low" in verdict(converged=False)["headline"]
    )
    assert "disagree: b forecasts better" in verdict(dice=(0.8, 0.9))["details"][0]
