"""Origins and unseen spread from one visit, on tumours from an independent solver."""

from dataclasses import replace

import numpy as np
import pytest
from support import PIXELS, grown_pixels, on_pixels, outlined

import tumor_fem as tf
from tumor_fem.inverse.auto.objective import Covariances
from tumor_fem.inverse.auto.stages import Study
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.one_visit.foci import guesses, outlines_of
from tumor_fem.inverse.one_visit.growth import Growth
from tumor_fem.inverse.one_visit.setting import one_visit_problem

ORIGIN, THICKNESS = (33, 27), np.sqrt(0.12 / 0.035)
(TRUTH,) = grown_pixels(ORIGIN)
UNSEEN = (TRUTH > 0.005) & (TRUTH < 0.2)


def pixels(result, name="density"):
    return tf.values_at([result[name]], PIXELS).reshape(TRUTH.shape)


def error(result, truth=TRUTH, where=...):
    return np.linalg.norm((pixels(result) - truth)[where]) / np.linalg.norm(truth[where])


def test_two_outlines_give_the_origin_the_thickness_and_the_unseen_tail():
    result = tf.infiltration(*outlined(TRUTH))
    (origin,) = result.summary["origins"]
    assert origin == pytest.approx(ORIGIN, abs=0.5)
    assert error(result) < 0.05 and error(result, where=UNSEEN) < 0.15
    assert result.constants.keys() == {"thickness", "run"}
    assert result.constants["thickness"] == pytest.approx(THICKNESS, rel=0.25)
    low, high = result.summary["intervals"]["thickness"]
    assert low < THICKNESS < high < 4 * low
    std = pixels(result, "density_std")
    assert np.all((np.abs(pixels(result) - TRUTH) < 2 * std)[UNSEEN])
    assert np.median(std[UNSEEN] / TRUTH[UNSEEN]) < 1
    assert result.summary["model_error"] == 0 and not result.warnings
    assert "no rate" in result.summary["notes"][0]


def test_neither_the_date_nor_the_level_of_the_diffusivity_matters():
    model, scans = outlined(TRUTH, (24, 18))
    later = [replace(scan, time=700) for scan in scans]
    plain, other = (
        tf.infiltration(model, scans),
        tf.infiltration(replace(model, diffusion=9), later),
    )
    assert other.arrays["density"] == pytest.approx(plain.arrays["density"], abs=1e-5)
    assert other.constants == pytest.approx(plain.constants, rel=1e-4)


@pytest.mark.parametrize("hidden_below", [0, 0.2])
def test_a_noisy_density_in_any_unit_serves_too(hidden_below):
    model = outlined(TRUTH)[0]
    noisy = TRUTH + np.random.default_rng(0).normal(0, 0.03, TRUTH.shape)
    result = tf.infiltration(model, [on_pixels(model.mesh, 5e4 * noisy * (hidden_below <= TRUTH))])
    (origin,), (doubt,) = result.summary["origins"], result.summary["origin_errors"]
    assert np.linalg.norm(np.subtract(origin, ORIGIN)) < 2 * doubt < 4
    assert error(result, 5e4 * TRUTH) < 0.05 and error(result, 5e4 * TRUTH, UNSEEN) < 0.25


@pytest.mark.parametrize("days", [140, 220], ids=["apart", "merged"])
def test_two_origins_30_apart_are_both_found(days):
    origins = [(26, 24), (53, 37)]
    result = tf.infiltration(*outlined(*grown_pixels(*origins, days=[days])))
    assert np.array(sorted(result.summary["origins"])) == pytest.approx(np.array(origins), abs=2)


def test_the_main_origin_comes_first_and_a_speck_is_none():
    density = grown_pixels((54, 30))[0] + grown_pixels((14, 20), days=[130])[0]
    density[5:7, 53:55] = 0.3
    summary = tf.infiltration(*outlined(density)).summary
    assert np.array(summary["origins"]) == pytest.approx(np.array([(54, 30), (14, 20)]), abs=2)
    assert summary["origin_shares"][0] > 0.7 and summary["model_error"] < 0.3


def test_an_empty_core_keeps_the_estimate_below_its_threshold():
    result = tf.infiltration(*outlined(np.minimum(TRUTH, 0.5), (24, 18)))
    assert result.arrays["density"].max() < 0.62 and "One outline" in result.warnings[0]


def test_tissue_beyond_a_sheer_edge_is_ranked_by_its_distance():
    radii = np.linalg.norm(PIXELS - (40, 30), axis=-1)
    density = pixels(tf.infiltration(*outlined(np.clip((9 - radii) / 2, 0, 1), (80, 60))))
    assert density[abs(radii - 18) < 1].min() > density[radii > 25].max()


def test_an_outline_that_no_growth_explains_mends_the_estimate_and_its_tail():
    x, y = np.moveaxis(PIXELS - (40, 30), -1, 0)
    lobes = 4 * np.cos(5 * np.arctan2(y, x))
    density = 1 / (1 + np.exp((np.hypot(x, y) - 14 - lobes) / 2.5))
    model, scans = outlined(density)
    result = tf.infiltration(model, scans, {"mu": "constant"})
    for scan in result.summary["observations"]:
        assert scan["grown"]["dice"] < 0.9 and scan["density"]["dice"] > 0.93
    tail = (density > 0.03) & (density < 0.15)
    errors = [np.std(np.log(pixels(result, n) / density)[tail]) for n in ("density", "grown")]
    assert errors[0] < 0.7 * errors[1]
    believed = replace(model, errors=tf.ScanErrors(restart=0))
    plain = tf.infiltration(believed, scans, {"mu": "constant"})
    assert plain.arrays["density"] == pytest.approx(plain.arrays["grown"], abs=1e-4)
    assert plain.summary["origin_errors"][0] < result.summary["origin_errors"][0] / 2


def test_the_gradient_in_seeds_and_rates_passes_taylors_test():
    model, scans = outlined(*grown_pixels((26, 24), (53, 37)), cells=(20, 15))
    problem = one_visit_problem(model, scans, None, tf.Solver(tolerance=1e-14))
    study, outlines = Study(problem, Journal()), outlines_of(problem)
    growth = Growth(study.defaults, outlines, guesses(problem.space, outlines)[1])
    objective = study.fit(
        "test", growth.parameters(uniform=False), {}, 0.0, study.between(0)
    ).objective
    mean, times = objective.parameters.mean, np.linspace(0, 1, 13)
    given = Covariances(
        objective, {key: hyper.start for key, hyper in objective.hypers.items()}, mean
    )
    here, random = objective.evaluate(mean, times, given), np.random.default_rng(0)
    for name, part in objective.parameters.parts.items():
        step = np.zeros_like(here.gradient)
        step[part] = random.normal(size=len(step[part]))
        left = [
            objective.evaluate(mean + h * step, times, given).value
            - here.value
            - h * here.gradient @ step
            for h in (1e-4, 5e-5)
        ]
        assert np.log2(left[0] / left[1]) == pytest.approx(2, abs=0.05), name


def test_what_one_visit_cannot_use_is_named():
    model, scans = outlined(TRUTH, (24, 18))
    treated = replace(model, treatments=[tf.Radiotherapy([1], 2, 0.1)])
    result = tf.infiltration(treated, [replace(scans[0], time=5)], {"mu": tf.Unknown("known", 0.1)})
    for words in ("One outline", "untreated", "given for mu"):
        assert any(words in warning for warning in result.warnings)
    with pytest.raises(tf.InputError, match="one visit gives no rates"):
        tf.forecast(model, result, [9])


def test_visits_that_cannot_be_fitted_are_refused():
    model, scans = outlined(TRUTH, (8, 6))
    everywhere = on_pixels(model.mesh, TRUTH >= 0, threshold=0.2)
    for words, study in {
        "times given are: 0, 3": (model, [scans[0], replace(scans[1], time=3)]),
        "times given are: none": (model, []),
        "growth": (replace(model, reaction="decay"), scans),
        "before the surgery": (
            replace(model, treatments=[tf.Surgery(1, "x - 70")]),
            [replace(scan, time=2) for scan in scans],
        ),
        "cannot have spread": (replace(model, diffusion=0), scans),
        "fills the mesh": (model, [everywhere]),
        "holds no vertex": (model, [on_pixels(model.mesh, TRUTH.max() == TRUTH, threshold=0.2)]),
    }.items():
        with pytest.raises(tf.InputError, match=words):
            tf.infiltration(*study)
