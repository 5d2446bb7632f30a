"""Check a simplex mesh given as arrays, and repair what can be repaired safely."""

import math
from dataclasses import dataclass

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.limits import MAX_CELLS

# A cell is flat when its determinant is this small beside its own size, so units do not matter.
FLAT_CELL = 1e-13
# A coordinate is constant when its range is this small beside the size of the mesh.
FLAT_AXIS = 1e-9
# Smoothing often folds a few slivers, which does no harm below this share of the volume.
MAX_FOLDED_SHARE = 1e-3


class SurfaceOnly(InputError):
    """The file holds a surface in 3D, with no cells inside it."""


@dataclass(frozen=True)
class MeshArrays:
    """A mesh of intervals, triangles or tetrahedra in as many dimensions as its cells have."""

    points: np.ndarray  # (n, d) float64
    cells: np.ndarray  # (m, d + 1) int64
    tags: np.ndarray | None = None  # (m,) int32, the tissue of each cell
    notes: tuple[str, ...] = ()

    @property
    def volume(self) -> float:
        """Total length, area or volume."""
        determinants, _ = cell_determinants(self.points, self.cells)
        return float(np.abs(determinants).sum() / math.factorial(self.points.shape[1]))


def check_mesh(
    points: np.ndarray, cells: np.ndarray, tags: np.ndarray | None, name: str
) -> MeshArrays:
    """Return a repaired copy of a mesh, or raise `InputError`. Messages start with `name`.

    Points and cells that are kept stay in their order.
    """
    points, cells, tags = _validated(points, cells, tags, name)
    notes: list[str] = []

    used = np.bincount(cells.ravel(), minlength=len(points)) > 0
    if bad := np.count_nonzero(~np.isfinite(points[used]).all(axis=1)):
        raise InputError(f"{name}: {bad} point(s) have NaN or infinite coordinates")
    points = _drop_constant_axes(points, used, cells.shape[1] - 1, name, notes)

    determinants, flat = cell_determinants(points, cells)
    if flat.all():
        raise InputError(f"{name}: every cell has zero volume")
    if flat.any():
        notes.append(f"removed {flat.sum()} zero-volume cell(s)")
    keep = np.flatnonzero(~flat)
    keep = keep[_distinct_cells(cells[keep], None if tags is None else tags[keep], notes)]
    cells, determinants = cells[keep], determinants[keep]

    if (inverted := determinants < 0).any():
        cells[inverted, :2] = cells[inverted, 1::-1]
        notes.append(f"reordered the corners of {inverted.sum()} inverted cell(s)")
    _check_overlap(cells, np.abs(determinants), name, notes)

    used = np.bincount(cells.ravel(), minlength=len(points)) > 0
    if not used.all():
        notes.append(f"removed {np.count_nonzero(~used)} unused point(s)")
        points, cells = points[used], (np.cumsum(used) - 1)[cells]
    _note_coincident_points(points, notes)
    return MeshArrays(
        np.ascontiguousarray(points),
        cells,
        None if tags is None else tags[keep],
        tuple(f"{name}: {note}" for note in notes),
    )


def surface_only(name: str) -> SurfaceOnly:
    """The refusal for a surface given where a volume mesh is needed."""
    return SurfaceOnly(
        f"{name}: this is a surface in 3D with no tetrahedra inside; fill it with `tumor-fem mesh`"
    )


def cell_determinants(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return d! times the signed volume of each cell, and whether that is zero to round-off."""
    edges = points[cells[:, 1:]]
    edges -= points[cells[:, :1]]
    determinants = np.linalg.det(edges)
    size = np.abs(edges).max(axis=(1, 2))
    return determinants, np.abs(determinants) <= FLAT_CELL * size ** points.shape[1]


def row_keys(rows: np.ndarray) -> np.ndarray:
    """One integer per row of indices, equal for equal rows: far quicker to sort than rows."""
    base = int(rows.max()) + 1
    keys = rows[:, 0].astype(np.int64)
    for column in rows.T[1:]:
        if (int(keys.max()) + 1) * base >= 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def facet_keys(cells: np.ndarray) -> np.ndarray:
    """Keys, shaped like `cells`, of the facets opposite each cell's corners in ascending order."""
    ordered = np.sort(cells, axis=1)
    facets = np.concatenate([np.delete(ordered, i, axis=1) for i in range(cells.shape[1])])
    return row_keys(facets).reshape(cells.shape[1], -1).T


def is_whole(values: np.ndarray) -> bool:
    """Whether every value is an integer, whatever type stores it."""
    if values.dtype.kind == "f":
        return bool(np.isfinite(values).all() and (values == np.round(values)).all())
    return values.dtype.kind in "iub"


def _validated(
    points: np.ndarray, cells: np.ndarray, tags: np.ndarray | None, name: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    points, cells = np.array(points, dtype=np.float64), np.asarray(cells)
    if cells.size == 0:
        raise InputError(f"{name}: the mesh has no cells")
    if cells.ndim != 2 or not 2 <= cells.shape[1] <= 4 or not is_whole(cells):
        raise InputError(f"{name}: cells must be rows of 2, 3 or 4 whole point numbers")
    if len(cells) > MAX_CELLS:
        raise InputError(f"{name}: {len(cells):,} cells is over the limit of {MAX_CELLS:,}")
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or not cells.shape[1] - 1 <= points.shape[1] <= 3:
        raise InputError(
            f"{name}: points of shape {points.shape} do not suit cells of {cells.shape[1]} corners"
        )
    if bad := np.count_nonzero(((cells < 0) | (cells >= len(points))).any(axis=1)):
        raise InputError(
            f"{name}: {bad} cell(s) refer to points that do not exist "
            f"(the mesh has {len(points)} points)"
        )
    if tags is not None:
        tags = np.asarray(tags).ravel()
        if len(tags) != len(cells):
            raise InputError(f"{name}: {len(tags)} tissue tags for {len(cells)} cells")
        if not is_whole(tags) or int(tags.min()) < -(2**31) or int(tags.max()) >= 2**31:
            raise InputError(f"{name}: tissue tags must be whole numbers that fit 32 bits")
        tags = tags.astype(np.int32)
    return points, cells.astype(np.int64), tags


def _drop_constant_axes(
    points: np.ndarray, used: np.ndarray, dim: int, name: str, notes: list[str]
) -> np.ndarray:
    if points.shape[1] == dim:
        return points
    extent = np.ptp(points[used], axis=0)
    constant = extent <= FLAT_AXIS * extent.max()
    if not constant[dim:].all():
        if dim == 1:
            raise InputError(f"{name}: the mesh has only line cells, and not along the x axis")
        if constant.any():
            raise SurfaceOnly(
                f"{name}: these triangles lie in a plane of constant {'xy'[constant.argmax()]}; "
                "a 2D mesh needs constant z, and `tumor-fem mesh` needs a closed surface"
            )
        raise surface_only(name)
    first = points[used.argmax()]
    dropped = ", ".join(f"{'xyz'[i]} = {first[i]:g}" for i in range(dim, len(first)))
    notes.append(f"read as a {dim}D mesh, since every point has {dropped}")
    return points[:, :dim]


def _distinct_cells(cells: np.ndarray, tags: np.ndarray | None, notes: list[str]) -> np.ndarray:
    """Indices of the cells to keep, one for each set of corners."""
    keys = row_keys(np.sort(cells, axis=1))
    order = np.arange(len(cells))
    if tags is not None:
        # gmsh 2.2 repeats a cell for each group it is in; the smaller group is the more specific.
        _, group, sizes = np.unique(tags, return_inverse=True, return_counts=True)
        order = np.argsort(sizes[group], kind="stable")
    _, first, copy_of = np.unique(keys[order], return_index=True, return_inverse=True)
    if len(first) < len(cells):
        note = f"removed {len(cells) - len(first)} duplicate cell(s)"
        if tags is not None and (tags[order] != tags[order[first]][copy_of]).any():
            note += "; where copies had different tags, the tag with fewer cells was kept"
        notes.append(note)
    return np.sort(order[first])


def _check_overlap(cells: np.ndarray, sizes: np.ndarray, name: str, notes: list[str]) -> None:
    """Find cells on the same side of a shared facet, which reordering corners would hide.

    Cells must be positively oriented: neighbours then give their facet opposite orientations.
    """
    corners = cells.shape[1]
    swaps = sum(cells[:, i] > cells[:, j] for j in range(corners) for i in range(j))
    side = (np.asarray(swaps)[:, None] + np.arange(corners)) % 2
    keys = (2 * facet_keys(cells) + side).ravel()
    order = np.argsort(keys)
    clash = np.flatnonzero(np.diff(keys[order]) == 0)
    if clash.size == 0:
        return
    left, right = order[clash] // corners, order[clash + 1] // corners
    folded = np.unique(np.where(sizes[left] < sizes[right], left, right))
    share = sizes[folded].sum() / sizes.sum()
    fault = f"{len(folded)} cell(s), {100 * share:.2g}% of the volume, overlap their neighbours"
    if share > MAX_FOLDED_SHARE:
        raise InputError(f"{name}: the mesh is tangled: {fault}")
    notes.append(f"{fault} and were kept")


def _note_coincident_points(points: np.ndarray, notes: list[str]) -> None:
    # They are not merged, because a slit may be a barrier that the author meant.
    ordered = points[np.lexsort(points.T)]
    if count := np.count_nonzero((ordered[1:] == ordered[:-1]).all(axis=1)):
        notes.append(f"{count} point(s) coincide with others; nothing diffuses across such a seam")
