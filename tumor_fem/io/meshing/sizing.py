"""The edge length wanted at each place, and the refusal of sizes that cannot be meshed."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import Delaunay, KDTree

from tumor_fem.errors import InputError
from tumor_fem.limits import MAX_CELLS, check_memory

# Edge length gained per unit of distance beyond the margin.
GROWTH = 0.4
# By dimension. The last three are measured, with volumes in units of edge length ** dimension.
DEFAULT_VERTICES = {2: 4_000, 3: 8_000}
VERTEX_VOLUME = {2: 0.8, 3: 0.4}
CELL_VOLUME = {2: 0.42, 3: 0.12}
BYTES_PER_CELL = {2: 1_000, 3: 3_000}


@dataclass(frozen=True)
class Sizing:
    """Edge lengths, in the units of the mesh.

    Attributes:
        size: far from the tumour. The default gives about 8,000 vertices in 3D and 4,000 in 2D.
        fine_points: (n, d) points of the tumour.
        fine_size: at those points and within a margin around them; `size / 3` by default.
    """

    size: float | None = None
    fine_points: np.ndarray | None = None
    fine_size: float | None = None


@dataclass(frozen=True)
class SizeField:
    """`fine` within `margin` of the tumour, growing linearly to `coarse`."""

    coarse: float
    fine: float
    margin: float = 0.0
    tumour: KDTree | None = None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if self.tumour is None:
            return np.full(len(points), self.coarse)
        reach = self.margin + (self.coarse - self.fine) / GROWTH
        distance, _ = self.tumour.query(points, distance_upper_bound=reach)
        return np.clip(self.fine + GROWTH * (distance - self.margin), self.fine, self.coarse)


def background(
    sizes: Callable[[np.ndarray], np.ndarray], bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points and simplices that cover `bounds`, dense enough to interpolate `sizes`."""
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=bounds.shape[1])))
    width = 1.2 * np.ptp(bounds, axis=0).max()
    centres = bounds.mean(axis=0)[None]
    points = [centres + width * corners]
    # Points on a lattice would give flat Delaunay cells.
    jitter = np.random.default_rng(0)
    while len(centres):
        split = width > 1.5 * sizes(centres)
        leaves = centres[~split]
        points.append(leaves + 0.1 * width * jitter.uniform(-1, 1, leaves.shape))
        centres = (centres[split, None] + width / 4 * corners).reshape(-1, bounds.shape[1])
        width /= 2
        near = (centres > bounds[0] - 2 * width) & (centres < bounds[1] + 2 * width)
        centres = centres[near.all(axis=1)]
    triangulation = Delaunay(np.concatenate(points))
    return triangulation.points, triangulation.simplices


def size_field(
    sizing: Sizing, volume: float, bounds: np.ndarray, name: str, notes: list[str]
) -> SizeField:
    """Fill in the defaults for a domain with this volume and (2, d) bounding box."""
    dim = bounds.shape[1]
    for key, value in (("size", sizing.size), ("fine_size", sizing.fine_size)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{name}: {key} must be a positive length, not {value:g}")
    if sizing.size and sizing.fine_size and sizing.fine_size > sizing.size:
        raise InputError(f"{name}: fine_size {sizing.fine_size:g} exceeds size {sizing.size:g}")
    default = (volume / DEFAULT_VERTICES[dim] / VERTEX_VOLUME[dim]) ** (1 / dim)
    coarse = float(sizing.size or default)
    if coarse > (largest := volume ** (1 / dim) / 3):
        notes.append(f"size {coarse:g} is too large for this domain, so {largest:.3g} is used")
        coarse = largest
    _check_count(volume, coarse, dim, name, "size")

    fine = min(float(sizing.fine_size or coarse / 3), coarse)
    if sizing.fine_points is None or np.size(sizing.fine_points) == 0 or fine == coarse:
        return SizeField(coarse, coarse)
    points = _points_near(np.asarray(sizing.fine_points, dtype=float), bounds, coarse, name)
    points = _thinned(points, fine / 2)
    tumour = KDTree(points)
    # The margin bridges the gaps between points, as when they are the centres of large voxels.
    gap = float(np.median(tumour.query(points, k=2)[0][:, 1])) if len(points) > 2**dim else 0.0
    margin = max(2 * fine, min(gap, coarse))
    fine_volume = len(_thinned(points, 2 * margin)) * (2 * margin) ** dim
    _check_count(min(fine_volume, volume), fine, dim, name, "fine_size")
    return SizeField(coarse, fine, margin, tumour)


def thin_enough(sizes: SizeField, volume: float, area: float, name: str) -> SizeField:
    """The sizes for tetrahedra, which cannot be much longer than the solid is thick."""
    thickness = 2 * volume / area
    if sizes.coarse <= 2 * thickness:
        return sizes
    remedy = f"the domain is only about {thickness:.2g} thick, so mesh a 2D slice of it"
    _check_count(volume, thickness, 3, name, "size", remedy)
    return replace(sizes, coarse=2 * thickness, fine=min(sizes.fine, 2 * thickness))


def _points_near(points: np.ndarray, bounds: np.ndarray, reach: float, name: str) -> np.ndarray:
    dim = bounds.shape[1]
    if points.ndim != 2 or points.shape[1] != dim or not np.isfinite(points).all():
        raise InputError(f"{name}: the points to refine around must be finite and {dim}D")
    near = ((points > bounds[0] - reach) & (points < bounds[1] + reach)).all(axis=1)
    if not near.any():
        raise InputError(
            f"{name}: the tumour, in {_box(points)}, lies outside the domain, in {_box(bounds)}; "
            "check their units and coordinates"
        )
    return points[near]


def _box(points: np.ndarray) -> str:
    return " x ".join(f"[{axis.min():.4g}, {axis.max():.4g}]" for axis in points.T)


def _thinned(points: np.ndarray, width: float) -> np.ndarray:
    """One point from each occupied box of this width."""
    return points[np.unique(np.floor(points / width), axis=0, return_index=True)[1]]


def _check_count(
    volume: float, size: float, dim: int, name: str, key: str, remedy: str = ""
) -> None:
    with np.errstate(over="ignore", divide="ignore"):
        cells = float(volume / CELL_VOLUME[dim] / np.float64(size) ** dim)
    remedy = remedy or f"raise {key}, which is in the units of the mesh"
    if cells > MAX_CELLS:
        raise InputError(
            f"{name}: {key} {size:g} would give about {cells:.2g} cells, "
            f"over the limit of {MAX_CELLS:,}; {remedy}"
        )
    task = f"{name}: meshing about {cells:.2g} cells at {key} {size:g}"
    check_memory(BYTES_PER_CELL[dim] * cells, task, remedy)
