"""Measurements of the density at one time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import sparse
from scipy.special import expit, ndtri

from tumor_fem.errors import InputError
from tumor_fem.function_space import Space, space_of
from tumor_fem.model.fields import function_values
from tumor_fem.model.views import SUM
from tumor_fem.observations.sampling import PlacedPoints, Sampler
from tumor_fem.parallel import largest, summed, total

#: A segmentation's step is smoothed over this share of its threshold, to have a derivative.
EDGE_WIDTH = 0.1
# A value below this fraction of a scan's largest counts as 0. A 16-bit image resolves none so
# small.
_ZERO = 1e-5


@dataclass(frozen=True, eq=False)
class Observation:
    """Values measured at one time. Make one with `from_function`, `at_points` or `of_burden`.

    Attributes:
        noise: the standard deviation of one measurement; estimated from the data if None.
        window: True for what cannot serve as a snapshot: a frame of the paper's d_ω, or a burden.
        source: a name for messages.
        threshold: for a segmentation, the density above which the value is 1 and below which 0.
        nonzero: where values are averages of voxels, the fraction of those that are not 0.
        burden: True for the one value ∫ ρ dx. Every rank holds it, with its own share of the row.
        shows: what was measured, as a formula of the model's species; by default their sum.
    """

    time: float
    sampler: Sampler
    values: np.ndarray
    noise: float | None = None
    window: bool = False
    source: str = ""
    threshold: float | None = None
    nonzero: np.ndarray | None = None
    burden: bool = False
    shows: str = SUM

    def __post_init__(self) -> None:
        if not 0 <= self.time < np.inf:
            raise InputError(f"{self.name}: the time must be 0 or later, not {self.time}")
        for setting in ("noise", "threshold"):
            if (value := getattr(self, setting)) is not None and not 0 < value < np.inf:
                raise InputError(f"{self.name}: the {setting} must be a positive number")
        if not isinstance(self.shows, str):
            raise InputError(f"{self.name}: shows must be a formula of the species, in quotes")

    @classmethod
    def from_function(cls, time: float, function: fem.Function, **options: Any) -> "Observation":
        """A function's values at the vertices; NaN marks the unobserved. Collective."""
        space = space_of(function.function_space.mesh)
        values = function_values(function, space, "a snapshot")[: space.owned]
        seen = np.isfinite(values)
        return cls(time, Sampler.at_vertices(space).select(seen), values[seen], **options)

    @classmethod
    def at_points(
        cls, mesh: Mesh, time: float, points: np.ndarray, values: np.ndarray, **options: Any
    ) -> "Observation":
        """Values at points, given alike on all ranks; those outside the mesh are left out.

        Points that are denser than the vertices are averaged by cell. Collective.
        """
        space, values = space_of(mesh), np.asarray(values, dtype=float)
        if values.ndim != 1 or np.size(points) != len(values) * space.dim:
            raise InputError(f"points must have shape (n, {space.dim}), and values shape (n,)")
        placed = PlacedPoints(space, np.reshape(points, (-1, space.dim)))
        sampler, means = placed.sample(values, average=len(values) > space.vertex_count)
        shown = shown_mask(values)
        nonzero = placed.sample(shown, average=not sampler.scattered)[1] if 0 in shown else None
        return cls(time, sampler, means, nonzero=nonzero, **options)

    @classmethod
    def of_burden(
        cls,
        mesh: Mesh,
        time: float,
        value: float,
        noise: float | None = None,
        source: str = "",
        shows: str = SUM,
    ) -> "Observation":
        """The total number of cells, ∫ ρ dx over the mesh. Collective."""
        space, source = space_of(mesh), source or f"the burden at time {time:g}"
        if not np.isfinite(value) or (noise is None and value <= 0):
            raise InputError(f"{source} must be finite, and positive unless its noise is given")
        shares = sparse.csr_array([space.mass_share * space.weights])
        row = Sampler(space, shares, np.ones(1), np.zeros(1, int))
        return cls(
            time, row, np.array([float(value)]), noise, True, source, burden=True, shows=shows
        )

    @cached_property
    def shown(self) -> np.ndarray:
        """For each value, the fraction of its voxels that are not 0. Collective at first use."""
        if self.nonzero is not None:
            return self.nonzero
        return shown_mask(self.values, largest(self.sampler.space.comm, np.abs(self.values)))

    @property
    def name(self) -> str:
        of = f" of {self.shows}" * (self.shows != SUM)
        kind = f"the window{of}" if self.window else f"the snapshot{of} at time {self.time:g}"
        return self.source or kind

    def check_on(self, space: Space) -> None:
        """Raise `InputError` unless the values were placed in this space."""
        if self.sampler.space.mesh is not space.mesh:
            raise InputError(f"{self.name} lives on another mesh than the model's")
        if self.sampler.space is not space:
            raise InputError(
                f"the mesh has been moved since {self.name} was placed on it; "
                "move the mesh first, and then make the observations"
            )

    def select(self, rows: np.ndarray) -> "Observation":
        """The observation with only the measurements marked True. Collective."""
        sampler, nonzero = self.sampler.select(rows), self.nonzero
        nonzero = None if nonzero is None else nonzero[rows]
        return replace(self, sampler=sampler, values=self.values[rows], nonzero=nonzero)

    def with_noise(self, ratio: float, seed: int = 0) -> "Observation":
        """A copy with Gaussian noise whose norm is `ratio` times the values'. Collective.

        The draw depends on the seed and on each measurement's id, so not on the partition.
        """
        comm = self.sampler.space.comm
        draw = ndtri(scrambled(self.sampler.ids, seed))
        size = ratio * np.sqrt(total(comm, self.values**2) / total(comm, draw**2))
        return replace(
            self, values=self.values + size * draw, nonzero=None if ratio else self.nonzero
        )

    def predict(self, state: np.ndarray) -> np.ndarray:
        """The observation operator applied to what it `shows`. For a burden it is collective."""
        values = self.sampler.matrix @ state
        return summed(self.sampler.space.comm, values) if self.burden else self.response(values)

    def response(self, density: np.ndarray) -> np.ndarray:
        """The densities themselves, or for a segmentation their smoothed step at the threshold."""
        if self.threshold is None:
            return density
        return expit((density / self.threshold - 1) / EDGE_WIDTH)

    def gain(self, predicted: np.ndarray) -> np.ndarray | float:
        """The derivative of `response` in the density, from its `predicted` values."""
        if self.threshold is None:
            return 1.0
        return predicted * (1 - predicted) / (EDGE_WIDTH * self.threshold)


def shown_mask(values: np.ndarray, peak: float | None = None) -> np.ndarray:
    """1 where |value| > _ZERO × `peak` (by default their largest), else 0; NaN where missing."""
    sizes, seen = np.abs(values), np.isfinite(values)
    return np.where(seen, sizes > _ZERO * (peak or sizes.max(where=seen, initial=0)), np.nan)


def scrambled(ids: np.ndarray, seed: int) -> np.ndarray:
    """A uniform number in (0, 1) for each id, from the SplitMix64 hash."""
    offset = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    bits = ids.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + offset
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return ((bits >> np.uint64(12)) + 0.5) / 2.0**52
