"""Where a scan shows more detail than an even lattice can hold. Collective."""

import numpy as np
from scipy import ndimage

from tumor_fem.function_space import Space
from tumor_fem.inverse.auto.fields.blocks import nearest_coefficients
from tumor_fem.inverse.splines import Lattice
from tumor_fem.parallel import largest, summed

_SLABS = 200
# Lines crowd by at most this factor, so that the rest of the tumour keeps some.
_MOST = 3.0
# Detail counts beyond this many times the noise, which is at least this share of the peak.
_CLEAR, _LEAST_NOISE = 3.0, 1e-3
# The root mean square of a normal variable over its geometric mean.
_FROM_GEOMETRIC = 1.89


def crowding(space: Space, density: np.ndarray, region: np.ndarray, even: Lattice) -> np.ndarray:
    """For `lattice_over`: 1 where the `even` lattice misses only noise, and more as it misses more."""
    basis, floor = even.basis(space.points), _LEAST_NOISE * largest(space.comm, density)
    missed = region * space.smooth(density - basis @ nearest_coefficients(space, basis, density))
    logs = space.mean(region * np.log(np.abs(missed) + floor / _FROM_GEOMETRIC))
    noise = _FROM_GEOMETRIC * np.exp(logs / space.mean(region))
    excess = np.maximum((missed / noise) ** 2 - _CLEAR**2, 0)
    widths, rows = (space.high - space.low) / _SLABS, []
    slabs = np.minimum((space.points - space.low) / widths + 1e-7, _SLABS - 1).astype(int)
    for slab, blur in zip(slabs.T, even.spacing / widths / 2, strict=True):
        sums = [np.bincount(slab, space.mass_share * part, _SLABS) for part in (excess, region)]
        detail, volume = ndimage.gaussian_filter1d(summed(space.comm, np.array(sums)), blur)
        rows.append((1 + detail / volume.max()) ** 0.5)
    return np.maximum(np.array(rows) / max(np.max(rows) / _MOST, 1), 1)
