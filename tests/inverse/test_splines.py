"""Lattices that crowd where a scan has detail, and splines that are cut at gaps."""

import numpy as np
import pytest
from support import observe, slit_square, unit_mesh

import tumor_fem as tf
from tumor_fem.function_space import space_of
from tumor_fem.inverse.auto.scans.detail import lattice_for
from tumor_fem.inverse.banks import banks_of
from tumor_fem.inverse.splines import Lattice, lattice_over, nearest_coefficients


def everywhere(space):
    return np.ones(space.size, dtype=bool)


def miss(lattice, space, values):
    basis = lattice.basis(space.points)
    nearest = basis @ nearest_coefficients(space, basis, values)
    return space.norm(nearest - values) / space.norm(values)


def test_an_uneven_lattice_holds_quadratics_and_is_stored_whole():
    space = space_of(unit_mesh(2, 24))
    lattice = lattice_over(space, everywhere(space), 80, crowding=np.array([[1, 3, 1], [2, 1, 1]]))
    basis, (x, y) = lattice.basis(space.points), space.points.T
    assert not lattice.even and basis.min() >= -1e-15
    assert basis @ lattice.nodes == pytest.approx(space.points)
    assert miss(lattice, space, 1 + x**2 - x * y) < 1e-4
    assert (Lattice.restored(lattice.stored()).basis(space.points) != basis).nnz == 0


@pytest.mark.parametrize("dim, cells, splines", [(2, 60, 150), (3, 24, 600)])
def test_lines_crowd_at_a_peak_and_not_for_noise(dim, cells, splines):
    space = space_of(unit_mesh(dim, cells))
    peak = np.exp(-0.5 * np.sum((space.points - 0.37) ** 2, axis=1) / 0.06**2)
    noise = np.random.default_rng(0).normal(0, 0.002, space.size)
    even, crowded = (
        lattice_for(space, scan + noise, everywhere(space), splines, splines)
        for scan in (space.points[:, 0], peak)
    )
    assert even.even and crowded.active.sum() <= splines
    assert miss(crowded, space, peak) < 0.5 * miss(even, space, peak)


@pytest.mark.parametrize("dim, cells", [(1, 50), (2, 20), (3, 8)])
def test_a_mesh_without_gaps_keeps_its_splines(dim, cells):
    space = space_of(unit_mesh(dim, cells))
    lattice = lattice_over(space, everywhere(space), 130)
    banks = banks_of(lattice, space)
    assert abs(banks.basis - lattice.basis(space.points)).max() < 1e-15
    assert banks.detours.size == 0


def test_mu_on_one_bank_of_a_sulcus_says_little_of_the_other():
    model = tf.Model(slit_square(30), diffusion=0.002)
    truth = {"mu": "1.5 + 0.6 * y^2 * tanh(200 * (x - 0.52))", "xi": 1.5, "rho0": 0.2}
    scans = observe(model, truth, [0, 1, 2], noise=0.02)
    result = tf.reconstruct(model, scans, {"xi": "constant", "mu": tf.Unknown(splines=100)})
    x, y = result.space.points.T
    left, right = (np.argmin(np.hypot(x - bank, y - 0.9)) for bank in (0.5, 0.534))
    jump = np.diff(result.arrays["mu"][[left, right]])
    assert jump == pytest.approx(1.2 * 0.9**2, rel=0.1)
    draws = np.array([draw["mu"].x.array.copy() for draw in result.samples(200)])
    assert draws.std(axis=0) == pytest.approx(result.arrays["mu_std"], rel=0.4)
    assert abs(np.corrcoef(draws[:, left], draws[:, right])[0, 1]) < 0.4
