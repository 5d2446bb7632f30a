"""Draw a vertex field of any mesh on flat axes: as a curve, a map or a slice. Serial."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.tri import Triangulation

from tumor_fem.io.mesh_files import MeshArrays


class Section:
    """Fields on a 1D or 2D mesh, or on the cut through a 3D mesh across `axis` at `focus`."""

    def __init__(
        self, mesh: MeshArrays, arrays: Mapping[str, np.ndarray], focus: np.ndarray, axis: int = 2
    ) -> None:
        self.dim = mesh.points.shape[1]
        self.points, self.cells, self.arrays = mesh.points, mesh.cells, dict(arrays)
        self.caption = ""
        if self.dim == 3:
            cut = as_pyvista(mesh, arrays).slice("xyz"[axis], origin=focus, generate_triangles=True)
            self.points, self.cells = np.delete(cut.points, axis, axis=1), cut.regular_faces
            self.arrays = {name: np.asarray(cut[name]) for name in arrays}
            self.caption = f"slice at {'xyz'[axis]} = {focus[axis]:.3g}"

    def draw(
        self, axes: Axes, name: str, limits: tuple[float, float] | None = None, **style: Any
    ) -> None:
        values = self.arrays[name]
        seen = np.isfinite(values)
        low, high = limits or value_range(values)
        if self.dim == 1:
            order = np.argsort(self.points[:, 0])
            order = order[seen[order]]
            axes.plot(self.points[order, 0], values[order], "-" if seen.all() else ".")
            axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
            return
        style |= {"vmin": low, "vmax": high}
        whole = seen[self.cells].all(axis=1)
        if whole.mean() > 0.1:
            triangles = Triangulation(*self.points.T, self.cells[whole])
            shown = axes.tripcolor(triangles, np.nan_to_num(values), shading="gouraud", **style)
        else:
            shown = axes.scatter(*self.points[seen].T, c=values[seen], s=6, **style)
        axes.update_datalim(self.points)
        axes.margins(0)
        axes.set_aspect("equal")
        axes.figure.colorbar(shown, ax=axes, shrink=0.8)


def value_range(*arrays: np.ndarray) -> tuple[float, float]:
    """The range of the finite values, widened if they are all but equal."""
    values = np.concatenate([array[np.isfinite(array)] for array in arrays])
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    margin = 0.0 if high - low > 1e-6 * abs(high) else 0.05 * abs(high) or 1.0
    return low - margin, high + margin


def focus_of(mesh: MeshArrays, density: np.ndarray) -> np.ndarray:
    """The centre of the cell nearest to the middle of the densest part."""
    level = np.nan_to_num(density)
    middle = mesh.points[level >= 0.5 * (level.max() + level.min())].mean(axis=0)
    centres = mesh.points[mesh.cells].mean(axis=1)
    return centres[np.argmin(np.linalg.norm(centres - middle, axis=1))]


def as_pyvista(mesh: MeshArrays, arrays: Mapping[str, np.ndarray]) -> Any:
    """A tetrahedral mesh with its fields."""
    import pyvista  # Slow to load, and only 3D runs need it.

    grid = pyvista.UnstructuredGrid({pyvista.CellType.TETRA: mesh.cells}, mesh.points)
    for name, values in arrays.items():
        grid.point_data[name] = values
    return grid
