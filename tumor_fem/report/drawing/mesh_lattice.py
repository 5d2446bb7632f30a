"""Vertex fields of a 3D mesh on a viewer's lattice, with a scan or the mesh behind them. Serial."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from tumor_fem.io.images.grids import values_at
from tumor_fem.io.images.image import Image
from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.report.drawing.viewer import POINTS, Lattice

# More points than this would show no more of a small mesh.
_PER_VERTEX = 100
# In barycentric terms: a point on a facet is in both cells, and owes nothing to the far corner.
_EDGE = 1e-7
_CHUNK = 10_000


def lattice_around(mesh: MeshArrays, scan: Image | None) -> Lattice:
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    margin = 0.0 if scan is None else 0.03 * (high - low)
    count = _PER_VERTEX * len(mesh.points) + (0 if scan is None else scan.data.size)
    return Lattice(low - margin, high + margin, min(count, POINTS))


class MeshOnLattice:
    """Call it with a vertex field for its values on the lattice, which are NaN outside the mesh."""

    def __init__(self, mesh: MeshArrays, lattice: Lattice, scan: Image | None = None) -> None:
        self.mesh, self.lattice, self.scan = mesh, lattice, scan
        found = zip(*_points_in_cells(mesh, lattice), strict=True)
        self._index, corners, weights = (np.concatenate(part) for part in found)
        rows = np.arange(0, weights.size + 1, 4)
        shape = (len(weights), len(mesh.points))
        self._matrix = sparse.csr_array((weights.ravel(), corners.ravel(), rows), shape)
        # A corner with no weight must not pass on its NaN.
        self._matrix.eliminate_zeros()

    def __call__(self, values: np.ndarray) -> np.ndarray:
        sampled = np.full(np.prod(self.lattice.shape), np.nan, dtype=np.float32)
        sampled[self._index] = self._matrix @ values
        seen = np.isfinite(values)
        if not seen.all():
            # A table's values fill no cell, so each goes to its nearest point.
            seen[self.mesh.cells[seen[self.mesh.cells].all(axis=1)]] = False
            nearest = tuple(self.lattice.nearest(self.mesh.points[seen]).T)
            sampled.reshape(self.lattice.shape)[nearest] = values[seen]
        return sampled

    @cached_property
    def backdrop(self) -> np.ndarray:
        """The scan, or without one the mesh's shape."""
        if self.scan is None:
            return self(np.zeros(len(self.mesh.points)))
        return values_at(self.scan, self.lattice.points)


def _points_in_cells(mesh: MeshArrays, lattice: Lattice) -> Iterator[tuple[np.ndarray, ...]]:
    """The lattice's points in each cell: their numbers, and the cell's corners with their weights.

    Each line of the lattice along z meets a cell in one run of points, so nothing is searched for.
    """
    scaled, last = (mesh.points - lattice.first) / lattice.step, np.array(lattice.shape) - 1
    for cells in np.array_split(mesh.cells, len(mesh.cells) // _CHUNK + 1):
        corners = scaled[cells]
        low = np.maximum(np.ceil(corners.min(axis=1) - _EDGE), 0).astype(int)
        high = np.minimum(np.floor(corners.max(axis=1) + _EDGE), last).astype(int)
        size = np.maximum(high - low + 1, 0)
        cell, line = _runs(size[:, 0] * size[:, 1] * (size[:, 2] > 0))
        i, j = np.divmod(line, size[cell, 1])
        # The weights at the low corner of a cell's box, and their slopes along the three axes.
        offsets = np.pad(corners - low[:, None], ((0, 0), (0, 0), (1, 0)), constant_values=1)
        base, along_x, along_y, slope = np.linalg.inv(offsets).transpose(1, 2, 0).take(cell, axis=2)
        base += i * along_x + j * along_y
        # A facet parallel to the line then bounds it far away, on the side that says in or out.
        slope[slope == 0] = 1e-30
        zero, count = -(base + _EDGE) / slope, size[cell, 2]
        start = np.ceil(np.where(slope > 0, zero, 0).max(axis=0).clip(0, count))
        stop = np.floor(np.where(slope < 0, zero + 1, count).min(axis=0).clip(0, count))
        line, k = _runs(np.maximum(stop - start, 0).astype(int))
        k += start[line].astype(int)
        weights = (base[:, line] + k * slope[:, line]).T
        index = low[cell[line]].T + (i[line], j[line], k)
        numbers = np.ravel_multi_index(tuple(index), lattice.shape)
        yield numbers, cells[cell[line]], np.where(weights > _EDGE, weights, 0)


def _runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths laid end to end, each entry's run and its place in it."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - (np.cumsum(lengths) - lengths)[run]
