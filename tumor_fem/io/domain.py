"""A case's mesh, and the placing of files' values on it. All methods are collective."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.inverse.extension import fill_gaps
from tumor_fem.inverse.sampling import PlacedPoints, Sampler
from tumor_fem.io.case_file import Settings
from tumor_fem.io.mesh_files import read_mesh_arrays
from tumor_fem.io.meshes import box_mesh, distribute
from tumor_fem.io.samples import Cloud, Grid, Samples, read_samples
from tumor_fem.model.fields import FieldLike
from tumor_fem.parallel import from_root, only_root, total
from tumor_fem.solvers.pattern import Pattern
from tumor_fem.space import space_of

# Data that span less than this share of the mesh, or the reverse, are in other units.
_LEAST_SIZE_RATIO = 1 / 150


class Domain:
    """The mesh of a [domain] section. `notes` gathers what the user should hear of its inputs."""

    def __init__(self, settings: Settings, comm: MPI.Comm) -> None:
        self.comm = comm
        self.notes: list[str] = []
        self.box: Grid | None = None
        if "box" in settings:
            self.mesh, self.tissues = box_mesh(settings["box"], settings["cells"], comm), None
            self.box = Grid.of_box(settings["box"], tuple(n + 1 for n in settings["cells"]))
        else:
            arrays = only_root(comm, lambda: read_mesh_arrays(settings["mesh"]))
            self.notes += comm.bcast(arrays and arrays.notes)
            self.mesh, self.tissues = distribute(arrays, comm)
        self.space = space_of(self.mesh)
        self._placed: dict[Any, PlacedPoints] = {}

    def read(self, path: Path, options: Settings) -> Samples:
        return from_root(self.comm, lambda: read_samples(path, options, self.box, self.space.dim))

    def place(self, layout: Grid | Cloud, name: str) -> PlacedPoints:
        """Locate a file's points, refusing those that plainly belong elsewhere."""
        key, space = layout.key(), self.space
        if key in self._placed:
            return self._placed[key]
        points = layout.points()
        if points.shape[1] != space.dim:
            raise InputError(f"{name} is {points.shape[1]}D, but the mesh is {space.dim}D")
        low, high = points.min(axis=0), points.max(axis=0)
        ratio = np.max(high - low) / np.max(space.high - space.low)
        plausible = ratio == 0 or _LEAST_SIZE_RATIO < ratio < 1 / _LEAST_SIZE_RATIO
        if not (plausible and (placed := PlacedPoints(space, points)).inside.any()):
            raise InputError(
                f"{name} does not fit the mesh: it spans {span_text(low, high)} and the mesh spans "
                f"{span_text(space.low, space.high)}. Check that their units and origins agree"
            )
        self._placed[key] = placed
        return placed

    def rows(self, samples: Samples, name: str, average: bool = True) -> tuple[Sampler, np.ndarray]:
        return self.place(samples.layout, name).sample(samples.values, average)

    def field(self, setting: Any) -> FieldLike:
        """A field as the model takes it: a file is read, and its gaps are filled in."""
        if not isinstance(setting, Path):
            return setting
        sampler, values = self.rows(self.read(setting, {}), str(setting))
        if not total(self.comm, len(values)):
            raise InputError(f"{setting} has no finite value inside the mesh")
        return self.space.function(fill_gaps(Pattern(self.space), sampler.to_vertices(values)))


def span_text(low: np.ndarray, high: np.ndarray) -> str:
    return " × ".join(f"[{a:.4g}, {b:.4g}]" for a, b in zip(low, high, strict=True))
