"""A case's mesh, and the placing of files' values on it. All methods are collective."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from tumor_fem.case.field_files import Frame, Samples, image_samples, read_samples
from tumor_fem.case.schema import Settings
from tumor_fem.case.tensors import read_tensor
from tumor_fem.errors import InputError
from tumor_fem.function_space import space_of
from tumor_fem.io.dolfinx_mesh import box_mesh, distribute
from tumor_fem.io.images.grids import Cloud, Grid
from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.model.fields import FieldLike, set_cell_values
from tumor_fem.observations.gaps import fill_gaps
from tumor_fem.observations.sampling import PlacedPoints, Sampler
from tumor_fem.parallel import from_root, only_root, total
from tumor_fem.solvers.pattern import Pattern

# Data that span less than this share of the mesh, or the reverse, are in other units.
_LEAST_SIZE_RATIO = 1 / 150
#: A smaller unobserved share is only the mesh's rim poking out of an image.
NOTABLE_SHARE = 0.005


class Domain:
    """The mesh of a [domain] section. `notes` gathers what the user should hear of its inputs."""

    def __init__(
        self, settings: Settings, comm: MPI.Comm, mask: Any, arrays: Callable[[], MeshArrays]
    ) -> None:
        """Rank 0 holds the `mask` image, if any, and calls `arrays` for a mesh that is no box."""
        self.comm = comm
        self.notes: list[str] = []
        self.box: Grid | None = None
        if "box" in settings:
            self.mesh, self.tissues = box_mesh(settings["box"], settings["cells"], comm), None
            self.box = Grid.of_box(settings["box"], tuple(n + 1 for n in settings["cells"]))
        else:
            whole = only_root(comm, arrays)
            self.note(*comm.bcast(whole and whole.notes))
            self.mesh, self.tissues = distribute(whole, comm)
        self.space = space_of(self.mesh)
        if "slice" in settings and self.space.dim != 2:
            raise InputError(f"[domain] slice needs a 2D mesh, and this one is {self.space.dim}D")
        self.frame = Frame(self.space.dim, self.box, settings.get("slice"))
        self._placed: dict[Any, PlacedPoints] = {}
        self._mask = None
        if "mask" in settings:
            found = from_root(comm, lambda: image_samples(mask, self.frame, str(settings["mask"])))
            level = settings.get("threshold")
            inside = np.abs(found.values) > 0.5 if level is None else found.values > level
            self._mask = (found.layout, inside.astype(np.float32))

    def note(self, *notes: str) -> None:
        self.notes += [note for note in notes if note not in self.notes]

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
        self.note(*samples.notes)
        placed, values = self.place(samples.layout, name), samples.values
        if self._mask is not None and isinstance(samples.layout, Grid):
            # A smooth mesh bridges narrow gaps in its mask. Voxels there are fluid, not tissue.
            grid, inside = self._mask
            assert isinstance(grid, Grid)
            values = np.where(grid.nearest(inside, samples.layout.points()) == 1, values, np.nan)
        return placed.sample(values, average)

    def unobserved_share(self, samples: Samples, sampler: Sampler) -> float:
        """The share of the mesh's volume that a file has no value for."""
        if isinstance(samples.layout, Grid):
            missing = np.isnan(samples.layout.nearest(samples.values, self.space.points))
        else:
            missing = self.space.smooth(sampler.reach, 2) == 0
        return self.space.mean(missing)

    def _on_vertices(self, samples: Samples, name: str) -> np.ndarray:
        sampler, values = self.rows(samples, name)
        if not total(self.comm, len(values)):
            raise InputError(f"{name} has no finite value inside the mesh")
        if (share := self.unobserved_share(samples, sampler)) > NOTABLE_SHARE:
            self.note(f"{name} has no value for {share:.0%} of the mesh, which is filled in.")
        return fill_gaps(Pattern(self.space), sampler.to_vertices(values))

    def field(self, setting: Any) -> FieldLike:
        """A field as the model takes it: a file is read, and its gaps are filled in."""
        if not isinstance(setting, Path):
            return setting
        samples = from_root(self.comm, lambda: read_samples(setting, {}, self.frame))
        return self.space.function(self._on_vertices(samples, str(setting)))

    def tensor(self, path: Path, layout: str) -> fem.Function:
        """A DTI image as one matrix for each cell."""
        entries = from_root(self.comm, lambda: read_tensor(path, layout, self.frame))
        means = [self._on_vertices(e, str(path))[self.space.cells].mean(axis=1) for e in entries]
        tensor = fem.Function(fem.functionspace(self.mesh, ("DG", 0, (self.space.dim,) * 2)))
        set_cell_values(tensor, np.column_stack(means))
        return tensor


def span_text(low: np.ndarray, high: np.ndarray) -> str:
    return " × ".join(f"[{a:.4g}, {b:.4g}]" for a, b in zip(low, high, strict=True))
