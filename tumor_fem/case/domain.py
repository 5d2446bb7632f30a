"""A case's mesh, and the placing of files' values on it. All methods are collective."""

from collections.abc import Callable, Collection
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from tumor_fem.case.field_files import Samples, image_samples, read_samples
from tumor_fem.case.frame import Frame
from tumor_fem.case.notices import Notices
from tumor_fem.case.schema import Settings
from tumor_fem.case.tensors import read_tensor
from tumor_fem.errors import InputError
from tumor_fem.function_space import space_of
from tumor_fem.io.dolfinx_mesh import box_mesh, distribute
from tumor_fem.io.images.grids import Cloud, Grid
from tumor_fem.io.images.image import Image
from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.io.mesh_files.blocks import LOWER_CELLS
from tumor_fem.model.fields import FieldLike, set_cell_values
from tumor_fem.observations.gaps import fill_gaps
from tumor_fem.observations.sampling import PlacedPoints, Sampler
from tumor_fem.parallel import from_root, only_root, total
from tumor_fem.solvers.pattern import Pattern

# Data that span less than this share of the mesh, or the reverse, are in other units.
_LEAST_SIZE_RATIO = 1 / 150
#: A smaller unobserved share is only where the mesh's boundary lies just outside an image.
NOTABLE_SHARE = 0.005


class Domain:
    """The mesh of a case's [domain] section, and the messages about the files placed on it."""

    def __init__(
        self,
        case: Settings,
        comm: MPI.Comm,
        frame: Frame,
        mask: Image | None,
        arrays: Callable[[], MeshArrays],
    ) -> None:
        """Rank 0 holds the `mask`, if any, and calls `arrays` for a mesh that is no box."""
        self.comm, self.box, settings = comm, frame.box, case["domain"]
        self._warnings, self._remarks = Notices(case), Notices(case)
        if "box" in settings:
            box, cells, symmetry = settings["box"], settings["cells"], settings.get("symmetry")
            self.mesh, self.tissues = box_mesh(box, cells, comm, symmetry=symmetry), None
        else:
            whole = only_root(comm, arrays)
            by_parts = isinstance(case.get("model", {}).get("boundary"), dict)
            notes = comm.bcast(whole and whole.notes)
            self.note(*(note for note in notes if not (by_parts and LOWER_CELLS in note)))
            self.mesh, self.tissues = distribute(whole, comm)
        self.space = space = space_of(self.mesh)
        if "slice" in settings and space.dim != 2:
            raise InputError(f"[domain] slice needs a 2D mesh, and this one is {space.dim}D")
        corners = np.array(list(product(*zip(space.low, space.high, strict=True))))
        self.frame = replace(frame, dim=space.dim, corners=corners)
        self._placed: dict[Any, PlacedPoints] = {}
        self._within: dict[Any, np.ndarray] = {}
        self._mask: Samples | None = None

        def inside() -> Samples:
            assert mask is not None
            name = settings.get("mask") or settings["anatomy"]
            return image_samples(replace(mask, data=mask.data > 0), self.frame, name)

        if comm.bcast(mask is not None):
            self._mask = from_root(comm, inside)
            self.note(*self._mask.notes)

    @property
    def notes(self) -> list[str]:
        """The warnings so far, one of each kind. Each says what to do."""
        return self._warnings.merged()

    @property
    def remarks(self) -> list[str]:
        """What is to be reported of the inputs so far, and calls for no action."""
        return self._remarks.merged()

    def note(self, *notes: str) -> None:
        self._warnings.add(*notes)

    def remark(self, *remarks: str) -> None:
        self._remarks.add(*remarks)

    def notes_on(self, names: Collection[str]) -> list[str]:
        """The single warnings that name any of these files."""
        return [note for note in self._warnings.given if any(name in note for name in names)]

    def place(self, layout: Grid | Cloud, name: str) -> PlacedPoints:
        """Locate a file's points, refusing those that plainly belong elsewhere."""
        key, space = layout.key(), self.space
        if key in self._placed:
            return self._placed[key]
        points = layout.outermost()
        if points.shape[1] != space.dim:
            raise InputError(f"{name} is {points.shape[1]}D, but the mesh is {space.dim}D")
        low, high = points.min(axis=0), points.max(axis=0)
        ratio = np.max(high - low) / np.max(space.high - space.low)
        plausible = ratio == 0 or _LEAST_SIZE_RATIO < ratio < 1 / _LEAST_SIZE_RATIO
        if not (plausible and (placed := PlacedPoints(space, layout.placeable())).inside.any()):
            raise InputError(
                f"{name} does not fit the mesh: it spans {span_text(low, high)} and the mesh spans "
                f"{span_text(space.low, space.high)}. Check that their units and origins agree, "
                "or give the mesh's as [domain] unit"
            )
        self._placed[key] = placed
        return placed

    def within(self, layout: Grid | Cloud, name: str) -> np.ndarray:
        """Which of a file's points lie in the mesh, and for an image in the mask too."""
        if (key := layout.key()) not in self._within:
            inside = self.place(layout, name).inside.copy()
            if self._mask and isinstance(layout, Grid):
                # A smooth mesh bridges narrow gaps in its mask. Voxels there are not tissue.
                inside = self._mask.marks(layout, inside)
            self._within[key] = inside
        return self._within[key]

    def masked(self, grid: Grid, name: str) -> np.ndarray:
        """Which points of a placed grid lie in the mask, or without one in the mesh. Serial."""
        return self._mask.marks(grid) if self._mask else self.place(grid, name).inside

    def rows(self, samples: Samples, name: str, average: bool = True) -> tuple[Sampler, np.ndarray]:
        self.note(*samples.notes)
        try:
            values = np.where(self.within(samples.layout, name), samples.values, np.nan)
        except InputError as error:
            # A lost or stale header is the likeliest cause.
            raise InputError(" ".join([f"{error}.", *samples.notes])) from None
        return self.place(samples.layout, name).sample(values, average)

    def unobserved(self, samples: Samples, sampler: Sampler) -> np.ndarray:
        """The local vertices that a file has no value for."""
        if isinstance(samples.layout, Grid):
            return np.isnan(samples.layout.nearest(samples.values, self.space.points))
        return self.space.smooth(sampler.reach, 2) == 0

    def _on_vertices(self, samples: Samples, name: str) -> np.ndarray:
        sampler, values = self.rows(samples, name)
        if not total(self.comm, len(values)):
            raise InputError(f"{name} has no finite value inside the mesh")
        if (share := self.space.mean(self.unobserved(samples, sampler))) > NOTABLE_SHARE:
            self.note(
                f"{name} has no value for {share:.0%} of the mesh, which is filled in. If the "
                "tumour reaches that part, give a file that covers it."
            )
        return fill_gaps(Pattern(self.space), sampler.to_vertices(values))

    def field(self, setting: Any) -> FieldLike:
        """A field as the model takes it: a file is read, and its gaps are filled in."""
        if not isinstance(setting, Path):
            return setting
        samples = from_root(self.comm, lambda: read_samples(setting, {}, self.frame))
        return self.function(samples, str(setting))

    def function(self, samples: Samples, name: str) -> fem.Function:
        return self.space.function(self._on_vertices(samples, name))

    def tensor(self, path: Path, layout: str | None, axes: str | None) -> fem.Function:
        """A DTI image as one matrix for each cell."""
        entries = from_root(self.comm, lambda: read_tensor(path, layout, axes, self.frame))
        means = [self._on_vertices(e, str(path))[self.space.cells].mean(axis=1) for e in entries]
        tensor = fem.Function(fem.functionspace(self.mesh, ("DG", 0, (self.space.dim,) * 2)))
        set_cell_values(tensor, np.column_stack(means))
        return tensor


def span_text(low: np.ndarray, high: np.ndarray) -> str:
    return " × ".join(f"[{a:.4g}, {b:.4g}]" for a, b in zip(low, high, strict=True))
