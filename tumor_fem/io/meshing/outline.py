"""A smooth boundary around voxels: the level of the blurred mask that keeps their volume."""

import math
import warnings

import numpy as np
from scipy import ndimage
from scipy.optimize import brentq

from tumor_fem.errors import InputError
from tumor_fem.io.meshing.boundary import SPECK, Boundary
from tumor_fem.io.meshing.labels import Voxels
from tumor_fem.io.meshing.polygons import from_loops
from tumor_fem.io.meshing.sizing import SizeField
from tumor_fem.limits import check_memory

# The blur's standard deviation, in edge lengths: finer detail would force tiny boundary edges.
BLUR = 0.25
# Its least value, in voxels, which removes the staircase.
MIN_BLUR = 0.8


def smooth_outline(voxels: Voxels, sizes: SizeField, name: str, notes: list[str]) -> Boundary:
    """The boundary of the non-zero voxels, without detail finer than the cells."""
    voxels = _without_islands(voxels, sizes, notes)
    field, grid = _blurred(voxels, sizes, name)

    def excess(level: float) -> float:
        return _contour(field, level, grid).volume / voxels.volume - 1

    low, high = 0.05 * field.max(), 0.95 * field.max()
    if excess(low) < 0 or excess(high) > 0:
        raise InputError(f"{name}: the mask is too thin or scattered to mesh; lower size")
    level = brentq(excess, low, high, xtol=1e-3)
    return _contour(field, level, grid).without_specks(sizes, notes)


def _without_islands(voxels: Voxels, sizes: SizeField, notes: list[str]) -> Voxels:
    """Blurring would lose these unreported, and swell the rest to make up their volume."""
    dim = voxels.labels.ndim
    piece, _ = ndimage.label(voxels.labels, np.ones((3,) * dim))
    counts = np.bincount(piece.ravel())[1:]
    corners = np.array([[side.start for side in box] for box in ndimage.find_objects(piece)])
    small = counts * voxels.voxel_volume < SPECK * sizes(voxels.to_world(corners)) ** dim
    small[counts.argmax()] = False
    if not small.any():
        return voxels
    notes.append(
        f"dropped {small.sum()} island(s) of voxels smaller than the cells, "
        f"{100 * counts[small].sum() / counts.sum():.2g}% of the mask"
    )
    return Voxels.cropped(voxels.labels * np.append(False, ~small)[piece], voxels.affine, "")


def _blurred(voxels: Voxels, sizes: SizeField, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The blurred mask on a grid that suits the cells, and the affine of that grid."""
    mask, spacing, dim = voxels.labels != 0, voxels.spacing, voxels.labels.ndim
    # Volume over area is half the thickness of a sheet, which must survive however large the cells.
    faces = [np.count_nonzero(np.diff(np.pad(mask, 1), axis=axis)) for axis in range(dim)]
    depth = np.count_nonzero(mask) / (faces / spacing).sum()
    coarse, fine = (
        np.maximum(min(BLUR * size, depth / 2) / spacing, MIN_BLUR)
        for size in (sizes.coarse, sizes.fine)
    )
    step = min(sizes.coarse / 2.5, 1.5 * sizes.fine, depth) if dim == 3 else sizes.fine / 4
    steps = np.clip(min(step, depth) / spacing, 1 / 3, None)
    pad = np.ceil(4 * coarse + 2 * steps).astype(int)
    padded = np.pad(mask, np.column_stack([pad, pad])).astype(np.float32)
    shape = tuple(((np.array(padded.shape) - 1) / steps).astype(int).tolist())
    check_memory(100 * math.prod(shape), f"{name}: smoothing the mask", "raise size and fine_size")
    to_voxels = np.diag([*steps, 1.0])
    to_voxels[:dim, dim] = -pad
    grid = voxels.affine @ to_voxels

    def sampled(blur: np.ndarray) -> np.ndarray:
        smooth = ndimage.gaussian_filter(padded, blur, mode="constant")
        order = 3 if steps.min() < 1 else 1
        return ndimage.affine_transform(smooth, steps, output_shape=shape, order=order)

    field = sampled(coarse)
    if (fine < coarse).any():
        # Small cells can follow folds that large ones cannot, so blur less near the tumour.
        sharp = sampled(fine)
        differs = np.abs(sharp - field) > 1e-3
        local = sizes(np.argwhere(differs) @ grid[:dim, :dim].T + grid[:dim, dim])
        weight = (sizes.coarse - local) / (sizes.coarse - sizes.fine)
        field[differs] += weight * (sharp - field)[differs]
    return field, grid


def _contour(field: np.ndarray, level: float, grid: np.ndarray) -> Boundary:
    from skimage import measure

    if field.ndim == 3:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            points, facets, _, _ = measure.marching_cubes(field, level)
    else:
        curves = from_loops([loop[:-1] for loop in measure.find_contours(field, level)])
        points, facets = curves.points, curves.facets
    boundary = Boundary(points @ grid[:-1, :-1].T + grid[:-1, -1], facets)
    return boundary if boundary.volume > 0 else Boundary(boundary.points, facets[:, ::-1])
