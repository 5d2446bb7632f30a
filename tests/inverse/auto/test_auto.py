import runpy

import numpy as np
import pytest
from dolfinx.mesh import create_submesh
from support import ROOT, TIMES, TRUTH, observe, unit_mesh

import tumor_fem as tf
from tumor_fem.inverse.auto.defaults import Defaults
from tumor_fem.inverse.auto.scans.noise import estimate_noise
from tumor_fem.inverse.problem import Problem

FIELDS = ("mu", "xi", "rho0")


@pytest.fixture(scope="module")
def model():
    return tf.Model(unit_mesh(1, 100), diffusion=0.01)


@pytest.fixture(scope="module")
def result(model):
    return tf.reconstruct(model, observe(model, noise=0.01))


def errors(result, truth=TRUTH):
    return np.array([tf.relative_error(result[name], truth[name]) for name in FIELDS])


def warned(result, text):
    return any(text in warning for warning in result.warnings)


def test_good_data_give_accurate_fields_and_no_warning(result):
    assert errors(result).max() < 0.02
    assert result.warnings == []
    assert all(stage["converged"] for stage in result.summary["stages"])
    assert set(result.summary["priors"]) == set(FIELDS)
    assert result.arrays["mu_informed"].min() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{}, {"diffusion": "0.005 + 0.02 * rho^2"}, {"reaction": "decay", "boundary": "0.1"}],
)
def test_auto_beats_the_paper(settings):
    model = tf.Model(unit_mesh(1, 60), **{"diffusion": 0.01, **settings})
    draws = [observe(model, noise=0.02, seed=seed) for seed in range(3)]
    solver = tf.Solver(time_step=0.5)
    auto, paper = (
        sum(errors(tf.reconstruct(model, data, method=method, solver=solver)) for data in draws)
        for method in ("auto", "paper")
    )
    assert (auto < paper).all()


def test_units_change_nothing(model, result):
    length, time, density = 2000.0, 48.0, 1e-3
    mesh = tf.box_mesh([[0, length]], [100])
    scaled = tf.Model(mesh, diffusion=0.01 * length**2 / time)
    x = np.linspace(0, length, 101)
    data = [
        tf.Observation.at_points(mesh, o.time * time, x, o.values * density)
        for o in observe(model, noise=0.01)
    ]
    other = tf.reconstruct(scaled, data)
    for name, unit in {"mu": 1 / time, "xi": 1 / (time * density), "rho0": density}.items():
        for key in (name, f"{name}_std"):
            assert other.arrays[key] / unit == pytest.approx(result.arrays[key], rel=1e-4)


@pytest.mark.slow
def test_truth_lies_within_two_standard_deviations():
    coverage = runpy.run_path(ROOT / "benchmarks/calibration.py")["coverage"]
    for name, share in coverage(trials=24, dim=1, cells=60, noise=0.02).items():
        assert 0.88 <= share <= 0.99, name


def test_samples_have_the_reported_spread(result):
    draws = [{n: sample[n].x.array.copy() for n in FIELDS} for sample in result.samples(200)]
    for name in FIELDS:
        values = np.array([draw[name] for draw in draws])
        assert values.std(axis=0) == pytest.approx(result.arrays[f"{name}_std"], rel=0.3)
        assert values.mean(axis=0) == pytest.approx(result.arrays[name], rel=0.01)


def test_initial_density_inherits_the_coefficients_uncertainty(model):
    data = observe(model, times=[0.6, 0.9, 1.2], noise=0.01)
    known = {name: tf.Unknown("known", TRUTH[name]) for name in ("mu", "xi")}
    free, held = (tf.reconstruct(model, data, u).arrays["rho0_std"].mean() for u in ({}, known))
    assert free > 1.5 * held


def test_intervals_of_constants_hold_the_truth(model):
    truth = TRUTH | {"mu": 1.5, "xi": 2.0}
    unknowns = dict.fromkeys(("mu", "xi", "diffusion"), "constant")
    result = tf.reconstruct(model, observe(model, truth, noise=0.02), unknowns)
    for name, value in {"mu": 1.5, "xi": 2.0, "diffusion": 0.01}.items():
        low, high = result.summary["intervals"][name]
        assert low < value < high < 1.2 * low


@pytest.mark.parametrize("dim, cells", [(1, 2000), (2, 40), (3, 14)])
def test_noise_is_estimated_unless_given(dim, cells):
    model = tf.Model(unit_mesh(dim, cells))
    field = tf.simulate(model, 0, 0, "1 + sin(4 * x)", [0])[0]
    exact = tf.Observation.from_function(1, field)
    noisy, given = exact.with_noise(0.02), tf.Observation.from_function(2, field, noise=0.3)
    found = estimate_noise([noisy, exact])
    assert found[0] == pytest.approx(np.std(noisy.values - exact.values), rel=0.08)
    assert found[1] < 0.05 * found[0]
    assert Defaults(Problem(model, [noisy, given])).noise == {noisy: found[0], given: 0.3}


def test_a_window_and_a_partial_snapshot_sharpen_the_estimate(model):
    data = observe(model, times=[0.1, 0.3], noise=0.02)
    times, x = np.linspace(0.4, 2.5, 12), np.linspace(0.3, 0.7, 41)
    states = tf.simulate(model, **TRUTH, times=times, refine=1).arrays
    frames = [
        tf.Observation.at_points(model.mesh, t, x, s[30:71], window=k > 0).with_noise(0.02, k + 9)
        for k, (t, s) in enumerate(zip(times, states, strict=True))
    ]
    alone, helped = (tf.reconstruct(model, d).arrays["xi_std"] for d in (data, data + frames))
    assert helped[50] < 0.1 * alone[50] and helped[50] < 0.5 * helped[95]


def test_total_variation_keeps_an_edge_sharper(model):
    truth = TRUTH | {"mu": "1.5 + 0.5 * tanh(300 * (x - 0.555))"}
    sharp = tf.Model(model.mesh, diffusion=0.002)
    data, found, steepest = observe(sharp, truth, noise=0.01), {}, {}
    for prior in ("tv", "h1", "smooth"):
        result = tf.reconstruct(sharp, data, {"mu": tf.Unknown(prior=prior)})
        assert result.summary["priors"]["mu"]["kind"] == prior
        found[prior], steepest[prior] = errors(result, truth)[0], np.diff(result.arrays["mu"]).max()
    assert found["tv"] < found["h1"] < 0.06 and found["tv"] < found["smooth"]
    assert steepest["tv"] > 1.5 * max(steepest["h1"], steepest["smooth"])


def test_prior_settings_can_be_fixed(model):
    unknowns = {"mu": tf.Unknown(length=0.33, std=0.2), "xi": tf.Unknown(prior="h1", weight=1e9)}
    result = tf.reconstruct(model, observe(model, noise=0.01), unknowns)
    priors = result.summary["priors"]
    assert (priors["mu"]["length"], priors["mu"]["std"]) == pytest.approx((0.33, 0.2))
    assert priors["xi"]["weight"] == pytest.approx(1e9) and np.ptp(result.arrays["xi"]) < 1e-3


def test_close_scans_are_flagged_and_design_does_better(model):
    close = [0.1, 0.15, 0.2]
    data = observe(model, times=close, noise=0.01)
    before = tf.reconstruct(model, data)
    assert warned(before, "cannot separate mu from xi")
    plan = tf.design(model, data, scans=3, latest=3.0, result=before)
    assert plan.current.times == close and plan.scans[0].score < 0.5 * plan.current.score
    assert plan.windows[0].score < plan.scans[0].score <= plan.scans[-1].score
    after = tf.reconstruct(model, observe(model, times=plan.scans[0].times, noise=0.01))
    assert errors(after)[:2].sum() < 0.5 * errors(before)[:2].sum()
    assert not warned(after, "cannot separate")


def test_far_from_saturation_xi_is_flagged(model):
    data = observe(model, TRUTH | {"mu": 0.5, "xi": 0.005}, noise=0.05)
    result = tf.reconstruct(model, data, {"mu": "constant", "xi": "constant"})
    assert warned(result, "xi is poorly determined") and not warned(result, "mu is poorly")


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrong, text",
    [
        ({"reaction": "decay"}, "sign convention may be wrong"),
        ({"boundary": 0.0}, "times the noise"),
        ({"diffusion": 0.3}, "times the noise"),
    ],
)
def test_a_wrong_model_is_flagged(model, wrong, text):
    data = observe(model, times=[0, *TIMES], noise=0.003)
    result = tf.reconstruct(tf.Model(model.mesh, **{"diffusion": 0.01, **wrong}), data)
    assert warned(result, text)
    assert text != "times the noise" or warned(result, "check the registration")


def test_a_wrong_time_origin_spoils_rho0_alone(model):
    data = observe(model, noise=0.005)
    late = [tf.Observation(o.time + 2, o.sampler, o.values) for o in data]
    result = tf.reconstruct(model, late, solver=tf.Solver(time_step=0.3))
    assert warned(result, "Check the time origin")
    assert errors(result)[:2].max() < 0.02


def test_a_finer_or_graded_mesh_changes_little(model, result):
    mesh = unit_mesh(1, 400)
    mesh.geometry.x[:, 0] = 0.3 * mesh.geometry.x[:, 0] + 0.7 * mesh.geometry.x[:, 0] ** 2
    x = np.linspace(0, 1, 101)
    data = [tf.Observation.at_points(mesh, o.time, x, o.values) for o in observe(model, noise=0.01)]
    graded = tf.reconstruct(tf.Model(mesh, diffusion=0.01), data)
    coarse = lambda p: np.interp(p[0], x, result.arrays["mu"])  # noqa: E731
    assert tf.relative_error(graded.mu, coarse) < 0.01
    work = [sum(stage["evaluations"] for stage in r.summary["stages"]) for r in (result, graded)]
    assert work[1] <= 1.3 * work[0]


@pytest.mark.parametrize("known", [False, True])
def test_a_small_tumour_that_invades(known):
    model = tf.Model(tf.box_mesh([[0, 300]], [400]), diffusion=0.15)
    truth = {"mu": "0.03 + 0.01 * sin(x / 15)", "xi": 0.03, "rho0": "0.3 * exp(-(x - 120)^2 / 40)"}
    data = observe(model, truth, [40, 90, 140, 200], noise=0.03)
    unknowns = {"rho0": tf.Unknown("known", truth["rho0"])} if known else {}
    result = tf.reconstruct(model, data, unknowns)
    x = np.linspace(0, 300, 401)
    reached = np.abs(x - 120) < 15
    assert result.arrays["mu"][reached] == pytest.approx(0.03 + 0.01 * np.sin(x[reached] / 15), 0.1)
    assert result.arrays["mu_informed"][reached].min() > 0.8 > result.arrays["mu_informed"][-1]
    assert not result.arrays["mu_informed"][x > 175].any()
    assert errors(result, truth)[2] < 0.1
    assert not warned(result, "The prior, not the data, decides mu")


def test_a_tumour_that_the_data_say_little_of_is_flagged(model):
    first, *later = observe(model, TRUTH | {"mu": "1.5 + sin(25 * x)"}, [0, 0.5, 1.5], noise=0.01)
    seen = first.sampler.points[:, 0] < 0.3
    later = [tf.Observation(o.time, o.sampler.select(seen), o.values[seen]) for o in later]
    assert warned(tf.reconstruct(model, [first, *later]), "The prior, not the data, decides mu")


def test_a_known_rho0_cannot_stand_beside_a_snapshot_at_time_zero(model):
    with pytest.raises(tf.InputError, match="is rho0 already"):
        tf.reconstruct(model, observe(model, times=[0, 1]), {"rho0": tf.Unknown("known", 0.4)})


def test_a_submesh_will_do(model):
    part = create_submesh(model.mesh, 1, np.arange(60, dtype=np.int32))[0]
    inner = tf.Model(part, diffusion=0.01)
    assert errors(tf.reconstruct(inner, observe(inner, noise=0.01, refine=0)))[0] < 0.02
