"""A 1D box as the radius of a disc or a ball."""

import numpy as np
import pytest
from scipy.special import j0, jn_zeros
from support import RIM_AND_CORE, WHITE_NOISE, observe, tagged_sides

import tumor_fem as tf
from tumor_fem.function_space import space_of

MODES = {"radial": (j0, jn_zeros(0, 1)[0]), "spherical": (lambda r: np.sinc(r / np.pi), np.pi)}


def radius(cells, symmetry="radial", length=1):
    return tf.box_mesh([[0, length]], [cells], symmetry=symmetry)


@pytest.mark.parametrize("symmetry", MODES)
def test_the_slowest_mode_decays_at_second_order_up_to_the_centre(symmetry):
    (mode, root), errors = MODES[symmetry], []
    for cells in (16, 32):
        model = tf.Model(radius(cells, symmetry), diffusion=0.1, boundary=0)
        solver = tf.Solver(time_step=1 / cells)
        found = tf.simulate(model, 0.5, 0, lambda x: mode(root * x[0]), [1], solver=solver)
        exact = np.exp(0.5 - 0.1 * root**2) * mode(root * space_of(model.mesh).points[:, 0])
        errors.append(np.abs(found.arrays[0] - exact).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1) and errors[1] < 1e-3


def test_two_species_on_a_radius_agree_with_a_disc():
    def solved(mesh, square):
        start = f"0.6 * exp(-({square}) / 0.05)"
        model, solver = tf.Model(mesh, species=RIM_AND_CORE), tf.Solver(time_step=0.1)
        return tf.simulate(model, times=[2], p=start, n=0, r=2, k=0.5, solver=solver)

    line, disc = (
        solved(radius(100), "x^2"),
        solved(tf.box_mesh([[0, 1]] * 2, [50] * 2), "x^2 + y^2"),
    )
    straight = solved(radius(100, None), "x^2")
    radii = np.linspace(0, 0.8, 17)
    for name in RIM_AND_CORE:
        expected = tf.values_at(disc.of(name), np.outer(radii, [0.8, 0.6]))
        assert tf.values_at(line.of(name), radii) == pytest.approx(expected, abs=2e-3)
        assert np.abs(tf.values_at(straight.of(name), radii) - expected).max() > 0.02


@pytest.mark.parametrize("symmetry, dim", [("radial", 2), ("spherical", 3)])
def test_a_fit_measures_the_body_and_a_stored_one_keeps_its_symmetry(symmetry, dim, tmp_path):
    model = tf.Model(radius(50, symmetry), diffusion=0.005, errors=WHITE_NOISE)
    truth = {"mu": 2, "xi": 2, "rho0": "0.8 / (1 + exp(25 * (x - 0.3)))"}
    scans, ball = observe(model, truth, [0, 1, 2], noise=0.01), (np.pi, 4 * np.pi / 3)[dim - 2]
    r = np.linspace(0, 1, 2001)
    ends = tf.values_at(tf.simulate(model, **truth, times=[2, 3], refine=1), r)
    burdens = np.trapezoid(ends * dim * ball * r ** (dim - 1), r)
    data = [*scans, tf.Observation.of_burden(model.mesh, 2, burdens[0], burdens[0] / 100)]
    fit = tf.reconstruct(model, data, {"mu": "constant", "xi": "constant"})
    assert fit.constants == pytest.approx({"mu": 2, "xi": 2}, rel=0.02) and not fit.warnings
    tf.save_result(fit, tmp_path / "fit")
    stored = tf.load_result(tmp_path / "fit")
    assert stored.space.symmetry == symmetry
    assert f"mesh units{'²³'[dim - 2]}" in (tmp_path / "fit/report.html").read_text()
    ahead = tf.forecast(model, stored, [3], threshold=0.5, samples=0).summary
    volumes = ball * np.array([r[end > 0.5].max() for end in ends]) ** dim
    assert ahead["volume"]["best"][-1] == pytest.approx(volumes[1], rel=0.02)
    assert ahead["burden"]["best"][-1] == pytest.approx(burdens[1], rel=0.02)
    assert ahead["observed_volume"]["values"][-1] == pytest.approx(volumes[0], rel=0.06)
    with pytest.raises(tf.InputError, match=f"made with {symmetry} symmetry"):
        tf.forecast(tf.Model(radius(50, None), diffusion=0.005), stored, [3])


def test_a_form_of_ones_own_is_weighted_too_and_plain_assembly_agrees():
    def decay(rho, v, x, t):
        return rho * v * space_of(mesh).dx_vertex

    mesh = radius(8, "spherical")
    own = tf.simulate(tf.Model(mesh, diffusion="rho", extra_terms=decay), 1, 1, "1 - x / 2", [1])
    plain = tf.simulate(
        tf.Model(mesh, diffusion="rho"), 0, 1, "1 - x / 2", [1], solver=tf.Solver(tuned=False)
    )
    assert own.arrays[0] == pytest.approx(plain.arrays[0], abs=1e-7)


@pytest.mark.parametrize(
    "box, symmetry", [([[-1, 1]], "radial"), ([[0, 1]] * 2, "radial"), ([[0, 1]], "round")]
)
def test_only_a_radius_has_a_symmetry(box, symmetry):
    with pytest.raises(tf.InputError, match="symmetry"):
        tf.box_mesh(box, [4] * len(box), symmetry=symmetry)


def test_the_centre_takes_no_boundary_value():
    mesh = radius(4)
    model = tf.Model(mesh, boundary={1: 1}, facets=tagged_sides(mesh))
    with pytest.raises(tf.InputError, match="the centre is no boundary"):
        tf.simulate(model, 1, 1, 0.5, [1])
