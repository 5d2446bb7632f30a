"""Flat views of a mesh: its line, its plane, or a slice through it with a scan behind. Serial."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from tumor_fem.io.images.grids import values_at
from tumor_fem.io.images.image import Image
from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.observations.regular_points import RegularPoints
from tumor_fem.report.drawing.map_sheets import MapSheet
from tumor_fem.report.drawing.raster import Raster
from tumor_fem.report.drawing.scales import greys

# Along the longer side of a map; about as many as it is given on the page.
_PIXELS = 280


class Section:
    """A 1D or 2D mesh, or the cut through a 3D mesh across `axis` at `focus`.

    Maps are sampled on pixels, since translucent triangles show their seams over a scan.
    """

    def __init__(
        self, mesh: MeshArrays, focus: np.ndarray, axis: int = 2, scan: Image | None = None
    ) -> None:
        self.dim, self.points, self.cells = mesh.points.shape[1], mesh.points, mesh.cells
        self.focus, self.scan = focus, scan if self.dim == 3 else None
        self.plane = [k for k in range(self.dim) if self.dim < 3 or k != axis]
        self.caption = ""
        if self.dim == 3:
            height = mesh.points[mesh.cells, axis] - focus[axis]
            self.cells = mesh.cells[(height.min(axis=1) <= 0) & (height.max(axis=1) >= 0)]
            self.caption = f"{'xyz'[axis]} = {focus[axis]:.3g}"
        flat = mesh.points[:, self.plane]
        margin = 0.0 if self.scan is None else 0.06 * np.ptp(flat, axis=0).max()
        self.low, self.high = flat.min(axis=0) - margin, flat.max(axis=0) + margin
        size = self.high - self.low
        self.shape = np.maximum(np.ceil(_PIXELS * size / size.max()).astype(int), 2)
        self._step = size / self.shape

    def raster(self, values: np.ndarray | Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """A vertex field, or a function of points, on the pixels; NaN where it has no value."""
        found = values(self._centres) if callable(values) else self._raster(values)
        return found.reshape(self.shape)

    def isolated(self, values: np.ndarray) -> np.ndarray:
        """The vertices that have a value but no cell full of values, which a raster would lose."""
        seen, lone = np.isfinite(values), np.zeros(len(values), dtype=bool)
        lone[self.cells] = True
        lone[self.cells[seen[self.cells].all(axis=1)]] = False
        return np.flatnonzero(lone & seen)

    def visible(self, values: np.ndarray) -> np.ndarray:
        """The values at the vertices of the cells in view."""
        return values[self.cells].ravel()

    @property
    def extent(self) -> tuple[float, ...]:
        """Of a map: left, right, bottom and top."""
        return self.low[0], self.high[0], self.low[1], self.high[1]

    @cached_property
    def sheet(self) -> MapSheet:
        return MapSheet(self.extent, tuple(self.plane))

    @cached_property
    def backdrop(self) -> np.ndarray | None:
        """The scan on the pixels, from 0 for black to 1 for white."""
        if self.scan is None:
            return None
        return greys(values_at(self.scan, self._centres)).reshape(self.shape)

    @cached_property
    def _centres(self) -> np.ndarray:
        """Of all the pixels, in the mesh's coordinates."""
        pixels = np.indices(tuple(self.shape)).reshape(2, -1).T
        world = np.tile(self.focus.astype(float), (len(pixels), 1))
        world[:, self.plane] = self.low + (pixels + 0.5) * self._step
        return world

    @cached_property
    def _raster(self) -> Raster:
        shape, steps = np.ones(self.dim, dtype=int), np.full(self.dim, self._step.min())
        shape[self.plane], steps[self.plane] = self.shape, self._step
        pixels = RegularPoints(tuple(shape.tolist()), self._centres[0], np.diag(steps))
        return Raster(self.points, self.cells, pixels)


def sections_through(
    mesh: MeshArrays, density: np.ndarray, scan: Image | None = None
) -> list[Section]:
    """The one view of a 1D or 2D mesh, or three slices through the tumour, across z, y and x."""
    focus = focus_of(mesh, density)
    return [Section(mesh, focus, axis, scan) for axis in ((2, 1, 0) if len(focus) == 3 else (2,))]


def focus_of(mesh: MeshArrays, density: np.ndarray) -> np.ndarray:
    """The centre of a cell in the densest part, as near to that part's middle as there is one."""
    level = np.nan_to_num(density)
    dense = level >= 0.5 * (level.max() + level.min())
    # The middle of two separate masses lies in neither.
    centres = mesh.points[mesh.cells[dense[mesh.cells].any(axis=1)]].mean(axis=1)
    return centres[np.argmin(np.linalg.norm(centres - mesh.points[dense].mean(axis=0), axis=1))]
