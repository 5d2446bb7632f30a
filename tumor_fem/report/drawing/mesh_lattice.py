"""Vertex fields of a 3D mesh on a viewer's lattice, with a scan or the mesh behind them. Serial."""

from functools import cached_property

import numpy as np

from tumor_fem.io.images.grids import values_at
from tumor_fem.io.images.image import Image
from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.observations.regular_points import RegularPoints
from tumor_fem.report.drawing.raster import Raster
from tumor_fem.report.drawing.viewer import POINTS, Lattice

# More points than this would show no more of a small mesh.
_PER_VERTEX = 100


def lattice_around(mesh: MeshArrays, scan: Image | None) -> Lattice:
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    margin = 0.0 if scan is None else 0.03 * (high - low)
    count = _PER_VERTEX * len(mesh.points) + (0 if scan is None else scan.data.size)
    return Lattice(low - margin, high + margin, min(count, POINTS))


class MeshOnLattice:
    """Call it with a vertex field for its values on the lattice, which are NaN outside the mesh."""

    def __init__(self, mesh: MeshArrays, lattice: Lattice, scan: Image | None = None) -> None:
        self.mesh, self.lattice, self.scan = mesh, lattice, scan
        points = RegularPoints(lattice.shape, lattice.first, np.diag(lattice.step))
        self._raster = Raster(mesh.points, mesh.cells, points)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        sampled = self._raster(values, np.float32)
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
