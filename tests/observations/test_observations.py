import numpy as np
import pytest
from support import unit_mesh

import tumor_fem as tf
from tumor_fem.function_space import space_of
from tumor_fem.observations.gaps import fill_gaps
from tumor_fem.observations.regular_points import RegularPoints
from tumor_fem.observations.sampling import PlacedPoints
from tumor_fem.observations.volumes import visits
from tumor_fem.solvers.pattern import Pattern


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_points_see_a_linear_field_exactly_and_nothing_outside(dim):
    space, slope = space_of(unit_mesh(dim, 3)), np.array([1.0, -2.0, 5.0])[:dim]
    points = np.random.default_rng(0).uniform(-0.2, 1.2, (200, dim))
    expected = np.where((np.abs(points - 0.5) < 0.5).all(axis=1), points @ slope, np.nan)
    found = PlacedPoints(space, points).evaluate(space.points @ slope)
    assert found == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("skew", [0, 0.03], ids=["on facets", "oblique"])
def test_a_grid_is_placed_as_its_points_are(dim, skew):
    space, random = space_of(unit_mesh(dim, 4)), np.random.default_rng(0)
    axes = np.diag([1 / 12, -1 / 8, 1 / 16][:dim]) + skew * random.normal(size=(dim, dim))
    grid = RegularPoints((20, 9, 11)[:dim], np.array([-0.25, 1.25, 0.25][:dim]), axes)
    points = grid.origin + np.indices(grid.shape).reshape(dim, -1).T @ axes.T
    quick, searched = PlacedPoints(space, grid), PlacedPoints(space, points)
    assert np.array_equal(quick.inside, searched.inside) and 0.1 < quick.inside.mean() < 0.9
    values = np.where(random.random(len(points)) < 0.2, np.nan, random.random(len(points)))
    (rows, means), (expected_rows, expected) = quick.sample(values), searched.sample(values)
    assert np.array_equal(rows.ids, expected_rows.ids) and means == pytest.approx(expected)
    assert abs(rows.matrix - expected_rows.matrix).max() < 1e-12


def test_a_gap_in_1d_is_filled_with_a_straight_line():
    space = space_of(unit_mesh(1, 10))
    x = space.points[:, 0]
    gap = np.abs(x - 0.5) < 0.25
    filled = fill_gaps(Pattern(space), np.where(gap, np.nan, x**2))
    assert filled == pytest.approx(np.where(gap, x - 0.16, x**2))


def test_a_visit_is_its_density_or_else_its_nearest_outline():
    ones = space_of(unit_mesh(1, 10)).function(1.0)
    low, density, high = (
        [tf.Observation.from_function(time, ones, threshold=level) for time in (0, 1)]
        for level in (0.2, None, 0.6)
    )
    assert visits([*low, density[0], *high], 0.5) == [density[0], high[1]]


def test_slices_thicker_than_the_mesh_leave_no_holes_in_volumes_or_pictures():
    space = space_of(tf.box_mesh([[0, 30]] * 2, [15, 15]))
    points = np.mgrid[0.5:30, 0.9:30:5.7].reshape(2, -1).T
    placed = PlacedPoints(space, points)
    rows, values = placed.sample(points[:, 1])
    assert np.isnan(rows.to_vertices(values)).mean() > 0.2
    assert rows.volumes.sum() == pytest.approx(900)
    assert rows.volumes @ values == pytest.approx(900 * 15, rel=0.02)
    assert rows.to_picture(values) == pytest.approx(space.points[:, 1], abs=5.7 / 2)
    half = placed.sample(np.where(points[:, 0] < 10, 1, np.nan))[0]
    assert half.volumes.sum() == pytest.approx(330, rel=0.05)
