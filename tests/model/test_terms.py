"""Each term against a known solution, and its derivatives."""

import numpy as np
import pytest
from dolfinx import fem
from support import TRUTH, observe, small_misfit, two_tissues, unit_mesh

import tumor_fem as tf
from tumor_fem.function_space import space_of
from tumor_fem.inverse.gradient_check import check_directions
from tumor_fem.inverse.misfit import Misfit


def constant_tensor(mesh, matrix):
    tensor = fem.Function(fem.functionspace(mesh, ("DG", 0, np.shape(matrix))))
    tensor.x.array.reshape(-1, np.size(matrix))[:] = np.ravel(matrix)
    return tensor


TERMS = {
    "tissues": lambda mesh: {"diffusion": {1: 0.1, 2: 0.5}},
    "tensor": lambda mesh: {"tensor": constant_tensor(mesh, [[1.5, 0.4], [0.4, 0.5]])},
    "degenerate": lambda mesh: {"exponent": 1.5, "tensor": constant_tensor(mesh, np.diag([1, 2]))},
    "radiotherapy": lambda mesh: {"treatments": [tf.Radiotherapy([0.1], 2, 0.1, dose_map="x")]},
    "chemotherapy": lambda mesh: {"treatments": [tf.Chemotherapy([0.05], 2, 1.5, 0.1, "1 + y")]},
    "surgery": lambda mesh: {
        "treatments": [tf.Surgery(0.05, "0.6 * x"), tf.Surgery(0.1, "y - 0.2")]
    },
}


@pytest.mark.parametrize("name", TERMS)
def test_derivatives_and_tuned_path(name):
    mesh, tissues = two_tissues(2, 6)
    model = tf.Model(mesh, tissues=tissues, **TERMS[name](mesh))
    times = [0, 0.05, 0.1, 0.1001, 0.2]
    misfit, fields, directions = small_misfit(model, times)
    for check in check_directions(misfit, fields, directions).values():
        assert check.order == pytest.approx(2, abs=0.05) and check.mismatch < 1e-9
    assert misfit(fields) == pytest.approx(
        small_misfit(model, times, tuned=False)[0](fields), 1e-11
    )
    plain, plain_fields, _ = small_misfit(tf.Model(mesh), times)
    assert abs(misfit(fields) / plain(plain_fields) - 1) > 1e-3


@pytest.mark.parametrize("threshold", [None, 0.35])
@pytest.mark.parametrize("per_axis", [4, 40])
def test_derivatives_of_each_kind_of_observation(per_axis, threshold):
    model = tf.Model(unit_mesh(2, 6), diffusion=0.1)
    misfit, fields, directions = small_misfit(model)
    points = np.random.default_rng(0).random((per_axis**2, 2))
    seen = tf.Observation.at_points(
        model.mesh, 0.25, points, points[:, 0] < 0.5, threshold=threshold
    )
    misfit = Misfit(misfit.sweeper, [(seen, seen.sampler.volumes)], misfit.times)
    for check in check_directions(misfit, fields, directions).values():
        assert check.order == pytest.approx(2, abs=0.1) and check.mismatch < 1e-9


@pytest.mark.parametrize("dim, cells", [(1, 100), (2, 40)])
def test_degenerate_diffusion_follows_barenblatt(dim, cells):
    def barenblatt(t):
        """The source solution of ∂ₜρ = ∇·(2ρ ∇ρ)."""
        a = dim / (dim + 2)
        return lambda x: (
            t**-a * np.maximum(0.3 - a / (4 * dim) * (x**2).sum(0) * t ** (-2 * a / dim), 0)
        )

    errors = []
    for count in (cells, 2 * cells):
        model = tf.Model(tf.box_mesh([[-4, 4]] * dim, [count] * dim), diffusion=2.0, exponent=1)
        solver = tf.Solver(time_step=4 / count)
        state = tf.simulate(model, 0, 0, barenblatt(1), [2.0], solver=solver)[0]
        errors.append(tf.relative_error(state, barenblatt(3)))
        assert state.x.array.min() > -1e-6
    assert errors[1] < 0.004 and errors[1] < 0.5 * errors[0]


@pytest.mark.parametrize("exponent", [0, 0.5, 2])
def test_a_step_neither_rings_nor_goes_negative(exponent):
    model = tf.Model(unit_mesh(1, 200), diffusion=0.05, exponent=exponent)
    for state in tf.simulate(model, 0, 0, lambda x: 1.0 * (x[0] < 0.3), [1e-3, 0.05, 1]).arrays:
        assert state.min() > -1e-4 and state.max() < 1 + 1e-4 and np.diff(state).max() < 1e-4


def test_fisher_front_tends_to_its_speed():
    gamma, mu, times = 0.5, 2.0, [5, 10, 40, 45]
    model = tf.Model(tf.box_mesh([[0, 110]], [2200]), diffusion=gamma)
    solver = tf.Solver(time_step=0.05, tolerance=1e-13)
    states = tf.simulate(model, mu, mu, lambda x: 1.0 * (x[0] < 2), times, solver=solver)
    early, _, late = np.diff([0.05 * state.sum() for state in states.arrays]) / np.diff(times)
    speed = 2 * np.sqrt(gamma * mu)
    # Bramson's correction: the front lags by (3/2) √(γ/μ) ln t.
    assert late == pytest.approx(speed - 1.5 * np.sqrt(gamma / mu) / 42.5, rel=0.003)
    assert early < late < speed


def test_tensor_spreads_cells_by_its_covariance():
    mesh, matrix = tf.box_mesh([[-6, 6]] * 2, [36, 36]), np.array([[1.4, 0.5], [0.5, 0.6]])
    model = tf.Model(mesh, diffusion=0.5, tensor=constant_tensor(mesh, matrix))
    states = tf.simulate(model, 0, 0, "exp(-x^2 - y^2)", [0, 0.5], refine=1)
    space = space_of(mesh)
    before, after = (
        np.cov(space.points.T, aweights=abs(s) * space.mass, ddof=0) for s in states.arrays
    )
    assert after - before == pytest.approx(2 * 0.5 * 0.5 * matrix, abs=0.005)


def test_radiotherapy_is_linear_quadratic():
    plan = tf.Radiotherapy([1, 2], [2, 12], alpha=0.1, alpha_beta=8, dose_map="x")
    model = tf.Model(unit_mesh(1, 2), diffusion=0.0, treatments=[plan])
    for solver in (None, tf.Solver(time_step=5)):
        at_dose, after = tf.simulate(model, 0, 0, 1, [1, 3], solver=solver).arrays
        doses = np.outer([2, 12], [0, 0.5, 1])
        assert at_dose == pytest.approx(1)
        assert after == pytest.approx(np.exp(-0.1 * (doses + doses**2 / 8).sum(axis=0)), rel=3e-3)


@pytest.mark.parametrize("half_life", [0.01, 3])
def test_chemotherapy_kills_by_the_area_under_its_curve(half_life):
    plan = tf.Chemotherapy([1, 4], [1, 2], efficacy=0.2 / half_life, half_life=half_life)
    state = tf.simulate(tf.Model(unit_mesh(1, 2), treatments=[plan]), 0.1, 0, 1, [9]).arrays[0]
    area = np.dot([1, 2], 1 - 0.5 ** (np.array([8, 5]) / half_life)) / np.log(2)
    assert state == pytest.approx(np.exp(0.9 - 0.2 * area), rel=2e-4)


def test_a_dose_after_a_quiet_spell_is_resolved():
    model = tf.Model(unit_mesh(1, 2), treatments=[tf.Chemotherapy([10], 1, 2, half_life=2)])
    state = tf.simulate(model, 0.001, 0, 0.5, [14]).arrays[0]
    assert state == pytest.approx(0.5 * np.exp(0.014 - 3 / np.log(2)), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "paper"])
def test_coefficients_are_recovered_per_tissue_under_treatment(method):
    mesh, tissues = two_tissues(1, 100)
    common = {"tissues": tissues, "treatments": [tf.Radiotherapy([0.7, 0.9], 2, 0.1)]}
    truth = TRUTH | {"mu": {1: 1.0, 2: 2.0}, "xi": 2.0}
    data = observe(tf.Model(mesh, diffusion={1: 0.005, 2: 0.02}, **common), truth)
    unknowns = {"mu": "per-tissue", "xi": "constant", "diffusion": "per-tissue"}
    result = tf.reconstruct(tf.Model(mesh, diffusion=0.01, **common), data, unknowns, method=method)
    expected = {"mu[1]": 1, "mu[2]": 2, "xi": 2, "diffusion[1]": 0.005, "diffusion[2]": 0.02}
    assert result.constants == pytest.approx(expected, rel=0.04)


def test_the_flux_through_two_tissues_is_that_of_resistances_in_series():
    mesh, tissues = two_tissues(1, 6)
    model = tf.Model(mesh, diffusion={1: 1.0, 2: 9.0}, boundary="x", tissues=tissues)
    (steady,) = tf.simulate(model, 0, 0, "x", [5.0])
    x = space_of(mesh).points[:, 0]
    assert steady.x.array == pytest.approx(np.interp(x, [0, 0.5, 1], [0, 0.9, 1]), abs=1e-3)


def test_a_barrier_between_tissues_is_not_charged_to_them():
    mesh, tissues = two_tissues(1, 40)
    border = "1 - 0.9 * exp(-((x - 0.5) / 0.008)^2)"
    gamma = f"(0.0125 + 0.0075 * tanh(1000 * (x - 0.5))) * ({border})"
    truth = {"mu": 0.5, "xi": 0.5, "rho0": "0.5 + 0.4 * tanh(8 * (x - 0.5))"}
    data = observe(tf.Model(mesh, diffusion=gamma), truth, [0, 0.5, 1.5], 0.002, refine=2)
    unknowns = {"mu": "constant", "xi": "constant", "diffusion": "per-tissue"}
    errors = tf.ScanErrors(smooth=0, shift=0, warp=0)
    model = tf.Model(mesh, diffusion=0.01, tissues=tissues, errors=errors)
    result = tf.reconstruct(model, data, unknowns)
    assert result.constants["diffusion[1]"] == pytest.approx(0.005, rel=0.15)
    assert result.constants["diffusion[2]"] == pytest.approx(0.02, rel=0.15)
    draws = np.array([draw["diffusion"].x.array.copy() for draw in result.samples(100)])
    assert draws.std(axis=0) == pytest.approx(result.arrays["diffusion_std"], rel=0.4)


def test_diffusivity_is_recovered_as_a_field():
    mesh, gamma = unit_mesh(1, 100), "0.004 + 0.008 * x"
    truth = {"mu": 0.5, "xi": 0.5, "rho0": "0.5 + 0.4 * cos(15 * x)"}
    data = observe(tf.Model(mesh, diffusion=gamma), truth, [0, 0.3, 0.8], noise=0.003)
    unknowns = {"mu": "constant", "xi": "constant", "diffusion": "field"}
    result = tf.reconstruct(tf.Model(mesh, diffusion=0.02), data, unknowns)
    assert tf.relative_error(result["diffusion"], gamma) < 0.05


@pytest.mark.slow
def test_two_outlines_give_growth_and_diffusivity_with_a_warning():
    model, x = tf.Model(tf.box_mesh([[0, 100]], [200]), diffusion=0.3), np.linspace(0, 100, 1601)
    times = [0, 60, 120, 200]
    states = tf.simulate(model, 0.05, 0.05, "exp(-(x - 50)^2 / 60)", times, refine=1)
    outlines = [
        tf.Observation.at_points(model.mesh, time, x, values > level, threshold=level)
        for time, values in zip(times, tf.values_at(states, x), strict=True)
        for level in (0.16, 0.7)
    ]
    unknowns = {"mu": "constant", "xi": tf.Unknown("known", 0.05), "diffusion": "constant"}
    result = tf.reconstruct(tf.Model(model.mesh, diffusion=0.15), outlines, unknowns)
    assert result.constants == pytest.approx({"mu": 0.05, "diffusion": 0.3}, rel=0.15)
    assert any("Segmentations alone" in warning for warning in result.warnings)


def test_a_tissue_that_no_cell_reaches_keeps_its_given_ratio():
    mesh, tissues = two_tissues(1, 100)
    model = tf.Model(mesh, diffusion={1: 1e-3, 2: 1e-5}, tissues=tissues)
    data = observe(model, {"mu": 1, "xi": 1, "rho0": "exp(-400 * x^2)"}, [0, 1, 2], 0.01)
    unknowns = {"mu": "constant", "xi": "constant", "diffusion": "per-tissue"}
    found = tf.reconstruct(model, data, unknowns).constants
    assert found["diffusion[2]"] / found["diffusion[1]"] == pytest.approx(0.01, rel=0.5)


@pytest.mark.parametrize("value", [0, np.float32(-1), np.int64(-1)])
def test_a_ratio_or_half_life_of_any_number_type_must_be_positive(value):
    with pytest.raises(tf.InputError, match="alpha_beta must be positive"):
        tf.Radiotherapy([1], 2, alpha=0.1, alpha_beta=value)
    with pytest.raises(tf.InputError, match="half_life must be positive"):
        tf.Chemotherapy([1], 2, efficacy=0.1, half_life=value)


@pytest.mark.parametrize("value", [np.float32(-0.1), np.float32("nan"), np.array(-0.1)])
def test_a_kill_of_any_number_type_must_be_finite_and_not_negative(value):
    with pytest.raises(tf.InputError, match="must be finite and not negative"):
        tf.Radiotherapy([1], 2, alpha=value)
    with pytest.raises(tf.InputError, match="must be finite and not negative"):
        tf.Chemotherapy([1], 2, efficacy=value, half_life=1)
