"""Local means agree with SciPy's general filter, across slabs and at the image's edges."""

import numpy as np
import pytest
from scipy import ndimage

from tumor_fem.io.images import neighbours


def finite_mean(block):
    return np.nanmean(block) if np.isfinite(block).any() else np.nan


@pytest.mark.parametrize("shape", [(30,), (9, 7), (9, 1, 6), (9, 5, 4)])
def test_means_and_rims(monkeypatch, shape):
    monkeypatch.setattr(neighbours, "_SLAB", 14)
    random = np.random.default_rng(0)
    image = random.normal(size=shape)
    image[-5:][random.random(image[-5:].shape) < 0.5] = image[-3:] = np.nan
    expected = ndimage.generic_filter(image, finite_mean, 3, mode="nearest")
    assert np.isnan(expected).any() and (np.isnan(image) & np.isfinite(expected)).any()
    np.testing.assert_allclose(neighbours.local_mean(image), expected)
    filled = np.where(np.isnan(image), expected, image)
    np.testing.assert_allclose(neighbours.with_rim(image), filled, atol=1e-6)
