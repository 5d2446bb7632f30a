import numpy as np
import pytest
from scipy import ndimage
from support import unit_mesh

import tumor_fem as tf
from tumor_fem.predict.plain_rules import uniform_margin


def balls(dim, pixels, radii, **options):
    """Images of a ball at times 0, 1, ..., and the pixels' distances from its centre."""
    mesh = unit_mesh(dim, pixels)
    points = (np.indices([pixels] * dim).reshape(dim, -1).T + 0.5) / pixels
    away = np.linalg.norm(points - 0.49, axis=1)
    height = 1.0 if options else 0.9 - away
    scans = [
        tf.Observation.at_points(mesh, time, points, height * (away < radius), **options)
        for time, radius in enumerate(radii)
    ]
    return scans, points, away


@pytest.mark.parametrize("options", [{}, {"threshold": 0.3}])
@pytest.mark.parametrize("dim, pixels", [(1, 100), (2, 50), (3, 20)])
def test_a_ball_goes_on_growing_at_its_rate(dim, pixels, options):
    scans, points, away = balls(dim, pixels, [0.15, 0.2, 0.25], **options)
    inside = uniform_margin(scans, 5, points, 0.3) > 0.3
    assert inside[away < 0.4 - 1 / pixels].all() and not inside[away > 0.4 + 1 / pixels].any()


def test_on_an_image_it_is_the_distance_transform_filled_with_the_median():
    scans, points, away = balls(2, 40, [0.12, 0.2])
    last = ((0.9 - away) * (away < 0.2)).reshape(40, 40)
    rate = np.sqrt(np.sum(away < 0.2) / np.pi) - np.sqrt(np.sum(away < 0.12) / np.pi)
    gained = (ndimage.distance_transform_edt(last == 0) <= 2 * rate + 0.5) & (last == 0)
    expected = np.where(gained, np.median(last[last > 0]), last).ravel()
    assert uniform_margin(scans, 3, points, 0.3) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("radii", [[0.3, 0.2], [0.3, 0], [0.3, 1]])
def test_an_outline_that_shrinks_vanishes_or_fills_the_mesh_stays(radii):
    scans, points, away = balls(1, 30, radii)
    expected = (0.9 - away) * (away < radii[-1])
    assert uniform_margin(scans, 4, points, 0.3) == pytest.approx(expected)
