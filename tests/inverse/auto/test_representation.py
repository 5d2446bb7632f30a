"""The first guesses that a fit starts from."""

import numpy as np
import pytest
from scipy import ndimage

import tumor_fem as tf
from tumor_fem.inverse.auto import representation
from tumor_fem.inverse.auto.scans.layout import Layout
from tumor_fem.inverse.problem import Problem


@pytest.mark.parametrize("draw", range(8))
def test_a_faint_tumours_seed_is_closer_to_its_blotchy_scan_than_a_gaussian_is(draw):
    model = tf.Model(tf.box_mesh([[0, 120]] * 2, [60, 60]), diffusion=0.1)
    points = np.mgrid[0:121:2, 0:121:2].reshape(2, -1).T
    radius, random = np.hypot(*(points - 60).T), np.random.default_rng(draw)
    scans = []
    for day, peak, width in ((0, 0.4, 6), (50, 0.8, 14), (100, 0.95, 24)):
        noise = ndimage.gaussian_filter(random.standard_normal((61, 61)), 3).ravel()
        values = peak * np.exp(-((radius / width) ** 2)) + 0.05 * noise / noise.std()
        scans.append(tf.Observation.at_points(model.mesh, day, points, values))
    layout = Layout(Problem(model, scans, {"mu": "constant", "xi": "constant"}, tf.Solver()))
    scan = layout.denoised(0)
    block, latent = representation.seed(layout, scan)
    seed, gaussian = block.field(latent), block.field(block.prior.mean)
    assert np.linalg.norm(seed - scan) < np.linalg.norm(gaussian - scan)
