"""Each error of real scans, fitted with its remedy and with that remedy ruled out."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from scipy import ndimage
from support import disc_scans, observe, unit_mesh

import tumor_fem as tf
from tumor_fem.function_space import space_of
from tumor_fem.inverse.auto import evidence, logistic
from tumor_fem.inverse.auto.defaults import SPLINES, Defaults
from tumor_fem.inverse.auto.representation import Data
from tumor_fem.inverse.auto.scans.censoring import zeros_of
from tumor_fem.inverse.problem import Problem

X = np.linspace(0, 120, 241)
DAYS, LATER = [0, 40, 80, 120], 170
RATES = {"mu": 0.03, "xi": 0.03, "diffusion": 0.15}
CONSTANTS = dict.fromkeys(RATES, "constant")
WHITE_ONLY = {"smooth": 0, "shift": 0, "warp": 0, "restart": 0}


@pytest.fixture(scope="module")
def model():
    return tf.Model(tf.box_mesh([[0, 120]], [160]), diffusion=0.1)


def grown(model, days=DAYS, **changes):
    """The truth at these days and at LATER, from a finer mesh."""
    true = replace(model, diffusion=RATES["diffusion"], **changes)
    start = "0.7 * exp(-(x - 60)^2 / 50)"
    states = tf.simulate(true, RATES["mu"], RATES["xi"], start, [*days, LATER], refine=1)
    return tf.values_at(states, X)


@pytest.fixture(scope="module")
def truth(model):
    return grown(model)


def noisy(rows, size=0.01, blur=0.0):
    noise = np.random.default_rng(1).standard_normal(rows.shape)
    noise = ndimage.gaussian_filter1d(noise, blur) if blur else noise
    return rows + size * noise / noise.std()


def scans_of(model, rows, days=DAYS):
    return [tf.Observation.at_points(model.mesh, t, X, r) for t, r in zip(days, rows, strict=False)]


def fit(model, rows, unknowns=CONSTANTS, days=DAYS, **errors):
    scans = scans_of(model, rows, days)
    return tf.reconstruct(replace(model, errors=tf.ScanErrors(**errors)), scans, unknowns)


def forecast_error(model, result, truth):
    ahead = tf.forecast(model, result, [LATER], samples=0)
    return np.linalg.norm(tf.values_at([ahead["density_0"]], X) - truth[-1]) / np.linalg.norm(
        truth[-1]
    )


def noted(result, text):
    return any(text in note for note in result.summary["notes"])


def test_on_clean_data_every_error_vanishes():
    model = tf.Model(unit_mesh(1, 100), diffusion=0.01)
    result = tf.reconstruct(model, observe(model, noise=0.02))
    assert not any(result.summary["errors"].values()) and result.summary["notes"] == []


def fits_of_blurred_noise(cells, blur):
    """By default, and with white noise alone."""
    model = tf.Model(unit_mesh(1, cells), diffusion=0.01)
    clean = observe(model)
    rows = noisy(np.array([scan.values for scan in clean]), 0.02, blur=blur)
    scans = [replace(scan, values=row) for scan, row in zip(clean, rows, strict=True)]
    return [
        tf.reconstruct(replace(model, errors=tf.ScanErrors(**errors)), scans)
        for errors in ({}, WHITE_ONLY)
    ]


@pytest.mark.slow
def test_smooth_noise():
    found, plain = fits_of_blurred_noise(100, blur=4)
    assert found.summary["errors"]["smooth"] == pytest.approx(0.02, rel=0.4)
    assert noted(found, "smooth errors of about 0.0")
    mu = 1.5 + 0.5 * np.sin(3 * np.linspace(0, 1, 101))
    misses = [np.abs((r.arrays["mu"] - mu) / r.arrays["mu_std"]).max() for r in (found, plain)]
    assert misses[0] < 3 < misses[1]


def test_a_smooth_error_does_not_free_the_rates_to_chase_detail(monkeypatch):
    """The later scans have a fifth more of a ripple, which is too fine for any spline."""
    model, scans = tf.Model(unit_mesh(1, 1500), diffusion=1e-7), []
    for k, ripple in enumerate((0.02, 0.024, 0.024)):
        start = f"0.2 + 0.1 * cos(3 * x) + {ripple} * sin(500 * x)"
        state = tf.simulate(model, 1.0, 1.0, start, [0, 0.5, 1])[k]
        scans.append(tf.Observation.from_function(k / 2, state).with_noise(0.01, k))
    unknowns = {"mu": "constant", "xi": "constant"}
    found = tf.reconstruct(model, scans, unknowns).summary
    assert found["constants"]["mu"] == pytest.approx(1, rel=0.05) and not found["errors"]["smooth"]
    monkeypatch.setattr(evidence, "_MOST_HIDDEN", np.inf)
    assert tf.reconstruct(model, scans, unknowns).summary["constants"]["mu"] > 1.2


@pytest.mark.parametrize("cells", [20, 40, 80])
def test_the_noise_allows_for_the_error_of_a_mesh_of_any_size(cells):
    model, truth = tf.Model(unit_mesh(1, cells), diffusion=1e-3), {"mu": 2.0, "xi": 2.0}
    truth["rho0"] = "0.5 * exp(-((x - 0.5) / 0.08)^2)"
    fine, coarse = (observe(model, truth, [1, 2], refine=k) for k in (3, 0))
    fine = [replace(scan, noise=1e-9) for scan in fine]
    defaults = Defaults(Problem(model, fine, None, tf.Solver()))
    for exact, ours in zip(defaults.problem.snapshots, coarse, strict=True):
        in_each_pattern = np.linalg.norm(exact.values - ours.values) / np.sqrt(SPLINES[1])
        assert 1 < defaults.white(exact) / in_each_pattern < 6


def test_a_shift_between_visits(model, truth):
    shifts = [0.8, -1.2, 1.3, -0.9]
    rows = noisy(np.array([np.interp(X + s, X, r) for s, r in zip(shifts, truth, strict=False)]))
    found, plain = fit(model, rows), fit(model, rows, **WHITE_ONLY)
    assert found.summary["errors"]["shift"] == pytest.approx(1, rel=0.4)
    assert noted(found, "Visits disagree in position by about")
    assert forecast_error(model, found, truth) < 0.5 * forecast_error(model, plain, truth)


def test_zero_outside_an_outline_is_no_wall(model, truth):
    rows = noisy(truth) * (truth > 0.2)
    unknowns = {"diffusion": "constant"}
    found, plain = (
        fit(model, rows, unknowns),
        fit(model, rows, unknowns, hidden_below=0, **WHITE_ONLY),
    )
    assert found.summary["errors"]["hidden_below"] == pytest.approx(0.2, abs=0.02)
    assert not any("cannot separate" in warning for warning in found.warnings)
    assert found.arrays["mu"] == pytest.approx(0.03, rel=0.25) and found.arrays["xi"].min() > 0
    assert forecast_error(model, found, truth) < 0.3 * forecast_error(model, plain, truth)


def test_noise_clipped_at_zero_is_no_outline(model, truth):
    found = fit(model, np.maximum(noisy(truth, 0.02), 0), **WHITE_ONLY)
    assert found.summary["errors"]["hidden_below"] == 0


@pytest.mark.parametrize("negatives, censored", [(0, True), (5, False)])
def test_a_zero_among_noise_of_both_signs_is_no_outline(negatives, censored):
    space = space_of(unit_mesh(1, 60))
    values = 0.1 + np.abs(space.points[:, 0] - 0.5)
    values[np.argsort(values)[0]], values[np.argsort(values)[::-1][:negatives]] = 0, -0.01
    scan = tf.Observation.from_function(0, space.function(values))
    assert (zeros_of([scan], 0.01, np.ones(space.size, bool)).step > 0) == censored


def test_segmentations_drawn_out_of_place(model, truth):
    widths = [1.5, -2.0, -1.5, 2.5]
    drawn = [np.interp(X - w * np.sign(X - 60), X, r) for w, r in zip(widths, truth, strict=False)]
    scans = [
        tf.Observation.at_points(model.mesh, time, X, 1.0 * (row > level), threshold=level)
        for time, row in zip(DAYS, drawn, strict=True)
        for level in (0.2, 0.6)
    ]
    unknowns = {"diffusion": "constant"}
    found, plain = (
        tf.reconstruct(replace(model, errors=tf.ScanErrors(**errors)), scans, unknowns)
        for errors in ({}, WHITE_ONLY)
    )
    assert found.summary["errors"]["warp"] == pytest.approx(1.9, rel=0.4)
    assert forecast_error(model, found, truth) < 0.7 * forecast_error(model, plain, truth)


@pytest.mark.slow
def test_a_forecast_starts_from_the_last_scan_when_the_model_errs(model):
    def push(rho, v, x, t):
        return 0.08 * rho.dx(0) * v * ufl.dx

    days = range(0, 121, 15)
    truth = grown(model, days, extra_terms=push)
    found, plain = (fit(model, noisy(truth), days=days, **e) for e in ({}, {"restart": 0}))
    assert noted(found, "edge lies about")
    starts = [tf.forecast(model, r, [120], samples=0)["density_0"] for r in (found, plain)]
    misses = np.linalg.norm(tf.values_at(starts, X) - truth[-2], axis=1)
    assert misses[0] < 0.7 * misses[1]
    assert forecast_error(model, found, truth) < forecast_error(model, plain, truth)
    spread = tf.forecast(model, found, [125, LATER], samples=10).arrays
    exact = replace(found, summary=found.summary | {"errors": {}})
    alone = tf.forecast(model, exact, [125, LATER], samples=10).arrays
    assert spread["density_std_1"].max() > 1.3 * alone["density_std_1"].max()


def test_a_uniform_mu_is_reported_as_one_number(model, truth):
    found = fit(model, noisy(truth, 0.03), {"diffusion": "constant"})
    _, low, high = found.summary["uniform"]["mu"]
    assert low < 0.03 < high < 1.3 * low and noted(found, "no variation in mu")
    assert not any("The prior, not the data" in warning for warning in found.warnings)
    for draw in found.samples(20):
        assert draw["mu"].x.array.min() > 0 and draw["xi"].x.array.min() > 0


@pytest.mark.slow
def test_zeros_beside_a_sharp_edge_are_measured_and_the_fit_is_saved(tmp_path):
    model, scans = disc_scans()
    result = tf.reconstruct(model, scans[:-1], {"diffusion": "constant"})
    assumed = result.summary["assumptions"]
    assert assumed["errors.hidden_below"]["value"] == assumed["model.exponent"]["value"] == 0
    assert result.summary["front_speed"] == pytest.approx(0.5, rel=0.15)
    tf.save_result(result, tmp_path)
    saved = tf.load_result(tmp_path)
    held = tf.hold_out(
        model, scans, {"diffusion": "constant"}, result=saved, threshold=0.3, samples=10
    )
    scores = held.summary["holdout"]["scores"]
    assert scores["forecast"]["dice"] > 0.9 > scores["no change"]["dice"]
    assert held.arrays["density_0"].max() < 0.7


def test_a_coefficient_may_vary_less_the_more_of_the_density_ends_in_a_step():
    model, scans = disc_scans()
    radii, ratios = np.hypot(*(scans[0].sampler.points - 5).T), []
    for dome in (0, 0.2, 1):
        domed = [
            replace(o, values=o.values * (1 + dome * (1 - (radii / 3.5) ** 2).clip(0)))
            for o in scans
        ]
        defaults = Defaults(Problem(model, domed, {"diffusion": "constant"}, tf.Solver()))
        mu = logistic.rates(defaults)[0]
        ratios.append(defaults.record["prior.mu.std"]["value"] / mu.scale)
    assert 0 < ratios[0] < ratios[1] < ratios[2] < 0.3 and ratios[0] < 0.06


def test_many_visits_limit_the_errors_gradually_but_not_those_that_are_given():
    def smooth(count, **errors):
        scans = [replace(scan, time=k / count) for k in range(count)]
        given = replace(model, errors=tf.ScanErrors(**errors))
        priors = Defaults(Problem(given, scans, CONSTANTS, tf.Solver())).error_model()[1]
        return priors["smooth"].hypers["std"]

    model = tf.Model(unit_mesh(1, 60), diffusion=0.01)
    scan = observe(model, noise=0.01)[0]
    limits = [smooth(count).most / scan.values.max() for count in (4, 30, 60, 120)]
    assert limits == sorted(limits, reverse=True) and limits[1] > 1 and limits[3] < 0.04
    assert smooth(120, smooth=0.3).start == 0.3


def test_a_stated_law_of_diffusion_is_kept():
    model, scans = disc_scans()
    summary = tf.reconstruct(replace(model, exponent=1), scans[:2], CONSTANTS).summary
    assert summary["exponent"] == 1 and summary["assumptions"]["model.exponent"]["given"]


def test_xi_stays_positive_unless_its_bounds_say_otherwise():
    model = tf.Model(unit_mesh(1, 30), diffusion=0.01)
    scans = observe(model, {"mu": 0.2, "xi": -0.3, "rho0": "0.3 + x / 5"}, [0, 0.5, 1], 0.002)
    for bounds, sign in (({}, 1), ({"bounds": (-np.inf, np.inf)}, -1)):
        unknowns = {"mu": "constant", "xi": tf.Unknown("constant", **bounds)}
        assert sign * tf.reconstruct(model, scans, unknowns).constants["xi"] > 0


def test_errors_can_be_given_in_the_case_file(command, case, tmp_path):
    case.write_text(case.read_text() + "\n[errors]\nshift = 0.01\nsmooth = 0\nrestart = 0.25\n")
    assert "by about 0.01 on each axis" in command("reconstruct", case, "--out", tmp_path / "out")
    assert tf.load_result(tmp_path / "out").summary["errors"]["restart"] == 0.25
    case.write_text(case.read_text().replace("0.25", "1.5"))
    assert f"{case}: restart is a share" in command("check", case, status=2)


def test_a_far_guess_of_the_diffusivity_does_not_pull_a_weak_estimate(model):
    wound = "0.4 + 0.1 * tanh((abs(x - 60) - 20) / 4)"
    states = tf.simulate(replace(model, diffusion=0.5), 0.01, 0.01, wound, DAYS, refine=1)
    rows = noisy(tf.values_at(states, X), 0.06)
    near, far = (fit(replace(model, diffusion=d), rows, **WHITE_ONLY) for d in (0.5, 0.002))
    assert far.constants["diffusion"] == pytest.approx(near.constants["diffusion"], rel=0.04)


@pytest.mark.slow
def test_noise_too_fine_for_the_splines_does_not_average_out():
    found, plain = fits_of_blurred_noise(2000, blur=3)
    assert found.summary["noise_inflation"] > 1.5 * plain.summary["noise_inflation"]
    mu = 1.5 + 0.5 * np.sin(3 * np.linspace(0, 1, 2001))
    assert np.std(found.arrays["mu"] - mu) < 0.65 * np.std(plain.arrays["mu"] - mu)


@pytest.mark.slow
def test_finer_scans_of_an_outline_say_little_more_of_its_shape():
    def information(cells):
        model = tf.Model(tf.box_mesh([[0, 10]] * 2, [cells] * 2), diffusion=0.05)
        points = space_of(model.mesh).points
        states = {t: 1 / (1 + np.exp(4 * (np.hypot(*(points - 5).T) - 1 - t))) for t in (0, 1)}
        scans = [
            tf.Observation.at_points(model.mesh, t, points, 1.0 * (rho > 0.5), threshold=0.5)
            for t, rho in states.items()
        ]
        return Data(Defaults(Problem(model, scans, CONSTANTS))).likelihoods[-1].count

    assert information(240) == pytest.approx(information(120), rel=0.25)


def defaults_of(model, rows):
    return Defaults(Problem(model, scans_of(model, rows), CONSTANTS))


def test_a_fit_starts_from_as_much_noise_as_the_negative_values_show(model, truth):
    """Smooth noise hardly scatters about local polynomials."""
    defaults = defaults_of(model, noisy(truth, 0.1, blur=6))
    white = np.median([defaults.white(scan) for scan in defaults.noise])
    assert white < 0.02 and 0.04 < white * defaults.noise_factors()["noise"].start < 0.1


def test_the_wall_of_a_cavity_is_not_taken_for_a_front_that_may_be_misplaced(model):
    operation = [tf.Surgery(20, "6 - abs(x - 60)")]
    rows = noisy(grown(model, treatments=operation), 0.002)
    density = defaults_of(replace(model, treatments=operation), rows).visits[-1].density
    x = space_of(model.mesh).points[:, 0]
    assert np.ptp(density[np.abs(x - 60) < 7]) < 0.1 < density[np.abs(x - 60) < 5].min()
