"""The first guesses that a fit starts from."""

import numpy as np
import pytest
from scipy import ndimage

import tumor_fem as tf
from tumor_fem.inverse.auto.defaults import Defaults
from tumor_fem.inverse.problem import Problem


@pytest.mark.parametrize("draw", range(8))
def test_a_faint_tumours_profile_follows_its_blotchy_scan_and_has_no_blotch_far_away(draw):
    model = tf.Model(tf.box_mesh([[0, 120]] * 2, [60, 60]), diffusion=0.1)
    points = np.mgrid[0:121:2, 0:121:2].reshape(2, -1).T
    radius, random = np.hypot(*(points - 60).T), np.random.default_rng(draw)
    scans = []
    for day, peak, width in ((0, 0.4, 6), (50, 0.8, 14), (100, 0.95, 24)):
        noise = ndimage.gaussian_filter(random.standard_normal((61, 61)), 3).ravel()
        values = peak * np.exp(-((radius / width) ** 2)) + 0.05 * noise / noise.std()
        scans.append(tf.Observation.at_points(model.mesh, day, points, values))
    defaults = Defaults(Problem(model, scans, {"mu": "constant", "xi": "constant"}, tf.Solver()))
    link, latent = defaults.visits[0].profile(defaults.capacity, defaults.thickness)
    profile, radii = link(latent)[0], np.hypot(*(defaults.space.points - 60).T)
    assert profile.min() > 0 and np.mean(profile[radii > 30] > 0.01) < 0.05
    truth = 0.4 * np.exp(-((radii / 6) ** 2))
    assert np.linalg.norm((profile - truth)[radii < 12]) < 0.5 * np.linalg.norm(truth)


def test_a_profile_keeps_a_sharp_front_but_little_of_its_scans_noise():
    model = tf.Model(tf.box_mesh([[0, 60]] * 2, [60, 60]), diffusion=0.1)
    points = np.mgrid[0:61, 0:61].reshape(2, -1).T * 1.0

    def truth(places):
        return 0.3 + 0.5 / (1 + np.exp(2 * (places[:, 0] - 45)))

    values = truth(points) + np.random.default_rng(0).normal(0, 0.01, len(points))
    scans = [tf.Observation.at_points(model.mesh, day, points, values) for day in (0, 1)]
    defaults = Defaults(Problem(model, scans, {"mu": "constant", "xi": "constant"}, tf.Solver()))
    errors = defaults.visits[0].density - truth(defaults.space.points)
    assert np.abs(errors).max() < 0.05 and errors[defaults.space.points[:, 0] < 30].std() < 0.0015
