"""Values at points in space, from any kind of file. Serial."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.io.arrays import read_array
from tumor_fem.io.mesh_files import read_point_field


@dataclass(frozen=True, eq=False)
class Grid:
    """A regular grid: entry i of an array lies at `origin + axes @ i`."""

    shape: tuple[int, ...]
    origin: np.ndarray
    axes: np.ndarray

    @classmethod
    def of_box(cls, box: list[list[float]], shape: tuple[int, ...]) -> "Grid":
        """The grid whose outermost points lie on the box."""
        low, high = np.array(box, dtype=float).T
        return cls(shape, low, np.diag((high - low) / (np.array(shape) - 1)))

    def points(self) -> np.ndarray:
        indices = np.indices(self.shape, dtype=np.int32).reshape(len(self.shape), -1)
        return self.origin + indices.T @ self.axes.T

    def key(self) -> Any:
        return self.shape, self.origin.tobytes(), self.axes.tobytes()

    def write(self, stem: Path, values: np.ndarray) -> None:
        np.save(stem.with_name(stem.name + ".npy"), values.reshape(self.shape))


@dataclass(frozen=True, eq=False)
class Cloud:
    """Points in no particular order."""

    coordinates: np.ndarray

    def points(self) -> np.ndarray:
        return self.coordinates

    def key(self) -> Any:
        return self.coordinates.tobytes()


@dataclass(frozen=True)
class Samples:
    """One value for each of the layout's points; NaN where nothing was measured."""

    layout: Grid | Cloud
    values: np.ndarray


def read_samples(path: Path, options: dict[str, Any], box: Grid | None, dim: int) -> Samples:
    """Read a field. `box` is the grid of the domain's vertices, if the domain is a box."""
    suffix = path.suffix.casefold()
    if suffix in (".xdmf", ".vtu", ".vtk"):
        points, values = read_point_field(path, options.get("field"))
        if np.ptp(points[:, dim:], axis=0).max(initial=0) > 1e-9 * np.ptp(points, axis=0).max():
            raise InputError(f"{path} has more dimensions than the {dim}D mesh")
        return Samples(Cloud(points[:, :dim]), values)
    if suffix != ".npy":
        raise InputError(f"{path}: a field must be a .npy, XDMF, VTU or VTK file")
    values = read_array(path)
    if box is None:
        raise InputError(
            f"{path}: a .npy field holds values at a box's vertices; the domain is not a box"
        )
    if values.shape != box.shape:
        raise InputError(
            f"{path} has shape {values.shape}, but the box's vertices need {box.shape}: "
            "one more than its cells on each axis, indexed [x, y, z]"
        )
    return Samples(box, values.ravel())


def read_movie(path: Path, box: list[list[float]], frames: int) -> list[Samples]:
    """The window's frames, from an array indexed [time, x, y, z] whose grid spans `box`."""
    movie = read_array(path)
    if movie.ndim != len(box) + 1 or len(movie) != frames or min(movie.shape[1:]) < 2:
        raise InputError(
            f"{path} has shape {movie.shape}, but the window needs {frames} frames (one for each "
            f"time) of {len(box)}D grids with at least 2 points an axis, indexed [time, x, y, z]"
        )
    grid = Grid.of_box(box, movie.shape[1:])
    return [Samples(grid, frame.ravel()) for frame in movie]
