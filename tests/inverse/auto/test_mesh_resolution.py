"""A front that is thinner than the mesh's cells is reported, and widens the diffusivity's doubt."""

import pytest
from support import observe

import tumor_fem as tf


@pytest.mark.parametrize("cells, coarse", [(32, True), (160, False)])
def test_the_interval_allows_for_the_mesh(cells, coarse):
    model = tf.Model(tf.box_mesh([[0, 80]], [cells]), diffusion=1.0)
    truth = {"mu": 1, "xi": 1, "rho0": "1 / (1 + exp(x - 10))"}
    scans = observe(model, truth, [0, 4, 8], noise=0.01, refine=3)
    unknowns = dict.fromkeys(["mu", "xi", "diffusion"], "constant")
    result = tf.reconstruct(model, scans, unknowns)
    low, high = result.summary["intervals"]["diffusion"]
    assert low < 1 < high and (high / low > 2) == coarse
    assert any("mesh is too coarse" in warning for warning in result.warnings) == coarse
