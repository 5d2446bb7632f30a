"""Means over the 3 × 3 × 3 block around each voxel, in which an image's edge is repeated."""

import itertools

import numpy as np

# An image is summed in slabs of about this many voxels, which stay in the processor's cache.
_SLAB = 200_000


def local_mean(array: np.ndarray) -> np.ndarray:
    """The mean of the finite values in the block around each entry; NaN if there is none."""
    means, rows = np.empty(array.shape), max(_SLAB // array[0].size, 1)
    for start in range(0, len(array), rows):
        stop = min(start + rows, len(array))
        slab = array.take(np.arange(start - 1, stop + 1), axis=0, mode="clip")
        slab = np.pad(slab, [(0, 0)] + [(1, 1)] * (array.ndim - 1), mode="edge")
        if (finite := np.isfinite(slab)).all():
            means[start:stop] = _block_sums(1.0 * slab) / 3**array.ndim
        else:
            counts = _block_sums(finite.view(np.uint8))
            sums = _block_sums(np.where(finite, slab, 0.0))
            means[start:stop] = sums / np.where(counts > 0, counts, np.nan)
    return means


def with_rim(array: np.ndarray) -> np.ndarray:
    """A copy in which each NaN beside a value has become the `local_mean`.

    It is in single precision with the first index varying fastest, as image files hold it.
    """
    copy, finite = np.full(array.shape, np.nan, np.float32, order="F"), np.isfinite(array)
    if finite.any():
        axes = range(array.ndim)
        used = [np.flatnonzero(finite.any(tuple(k for k in axes if k != axis))) for axis in axes]
        box = tuple(slice(max(rows[0] - 1, 0), rows[-1] + 2) for rows in used)
        copy[box] = _rimmed(array[box].astype(np.float32))
    return copy


def _rimmed(array: np.ndarray) -> np.ndarray:
    padded = np.pad(array, 1, mode="edge")
    finite = np.isfinite(padded)
    counts = _block_sums(finite.view(np.uint8))
    filled = padded[(slice(1, -1),) * array.ndim]
    rim = np.unravel_index(np.flatnonzero(np.isnan(filled) & (counts > 0)), array.shape)
    corner, sums = np.ravel_multi_index(rim, padded.shape), np.zeros(len(rim[0]))
    for step in itertools.product(range(3), repeat=array.ndim):
        around = padded.take(corner + np.ravel_multi_index(step, padded.shape))
        np.add(sums, around, out=sums, where=np.isfinite(around))
    filled[rim] = sums / counts[rim]
    return filled


def _block_sums(padded: np.ndarray) -> np.ndarray:
    for axis in range(padded.ndim):
        rows = padded.swapaxes(0, axis)
        sums = rows[:-2] + rows[1:-1]
        sums += rows[2:]
        padded = sums.swapaxes(0, axis)
    return padded
