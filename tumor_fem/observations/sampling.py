"""Observation operators: linear maps from vertex values to measured values."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from scipy import sparse

from tumor_fem.errors import InputError
from tumor_fem.function_space import Space
from tumor_fem.observations.regular_points import RegularPoints
from tumor_fem.parallel import bulk, summed, total

# A point this far outside a cell, in barycentric terms, is on its edge but for rounding.
_EDGE = 1e-6
# A vertex with no measurement lies between slices if more than this fraction of its neighbourhood
# has some, and otherwise beyond the image's edge.
_SURROUNDED = 0.3
_CHUNK = 50_000
_NO_CELL = np.iinfo(np.int64).max


@dataclass(frozen=True, eq=False)
class Sampler:
    """This rank's rows of an observation operator. No row is on two ranks.

    A row is one datum: a voxel, a point of a table, or the mean of the voxels in a cell.

    Attributes:
        matrix: interpolates from the local vertices to the rows.
        counts: how many raw measurements each row averages.
        ids: numbers for the rows that no partition changes.
        scattered: True for the rows of a table, which need not cover the mesh as an image does.
    """

    space: Space
    matrix: sparse.csr_array
    counts: np.ndarray
    ids: np.ndarray
    scattered: bool = False

    @classmethod
    def at_vertices(cls, space: Space) -> "Sampler":
        matrix = sparse.eye_array(space.owned, space.size, format="csr")
        return cls(space, matrix, np.ones(space.owned), space.ids[: space.owned])

    def select(self, rows: np.ndarray) -> "Sampler":
        """The rows marked True. Collective, so that all ranks agree on which samplers are one."""
        if not total(self.space.comm, ~rows):
            return self
        return replace(self, matrix=self.matrix[rows], counts=self.counts[rows], ids=self.ids[rows])

    @cached_property
    def transpose(self) -> sparse.csc_array:
        return self.matrix.T

    @cached_property
    def points(self) -> np.ndarray:
        return self.matrix @ self.space.points

    @cached_property
    def reach(self) -> np.ndarray:
        """Each local vertex's sum of the measurements' weights on it. Collective at first use."""
        return self.space.spread(self.space.collect(self.transpose @ self.counts))

    @cached_property
    def volumes(self) -> np.ndarray:
        """The volume that each row stands for in an integral. Collective at first use."""
        return self.extents * self.space.girth(self.points)

    @cached_property
    def extents(self) -> np.ndarray:
        """The same on the mesh itself, which under a symmetry is a radius."""
        if self.scattered:
            return self.counts * self.space.volume / total(self.space.comm, self.counts)
        mass = self.space.spread(self.space.mass)
        shares = 1 / np.where(self.reach > 0, self.reach, 1) + self.space.smooth(self._bridges)
        return self.counts * (self.matrix @ (mass * shares))

    @cached_property
    def _bridges(self) -> np.ndarray:
        """1 / smoothed `reach` at unmeasured vertices between slices or large voxels; else 0."""
        space, reached = self.space, self.reach > 0
        between = ~reached & (space.smooth(1.0 * reached) > _SURROUNDED) & (not self.scattered)
        return between / np.where(between, space.smooth(self.reach), 1)

    def to_vertices(self, values: np.ndarray) -> np.ndarray:
        """The mean of the rows around each local vertex; NaN where there is none. Collective."""
        sums = self.space.spread(self.space.collect(self.transpose @ (self.counts * values)))
        return sums / np.where(self.reach > 0, self.reach, np.nan)

    def to_picture(self, values: np.ndarray) -> np.ndarray:
        """As `to_vertices`, with gaps between slices filled from neighbours. Collective."""
        means = self.to_vertices(values)
        around = self.space.smooth(np.nan_to_num(means) * self.reach)
        return np.where(self._bridges > 0, around * self._bridges, means)


class PlacedPoints:
    """Points, known to every rank, located in the mesh. Construction is collective.

    A point on a shared facet goes to the cell that came first in the mesh's source.
    """

    def __init__(self, space: Space, points: np.ndarray | RegularPoints) -> None:
        if space.moved():
            raise InputError(
                "the mesh has been moved since the case was loaded, so its files no longer fit it; "
                "move the mesh in its own file"
            )
        self.space, self._total = space, len(points)
        index, cells, weights = _candidates(space, points)
        numbers, winner = space.cell_ids[cells], np.full(len(points), _NO_CELL)
        np.minimum.at(winner, index, numbers)
        winner = summed(space.comm, winner, MPI.MIN)
        mine = np.flatnonzero(winner[index] == numbers)
        self._index, self._cells = index[mine], cells[mine]
        starts = np.arange(len(mine) + 1) * (space.dim + 1)
        corners = space.cells.take(self._cells, axis=0)
        entries = weights.take(mine, axis=0).ravel(), corners.ravel(), starts
        self._weights = sparse.csr_array(entries, (len(mine), space.size))
        # A corner with no weight must not pass on its NaN.
        self._weights.eliminate_zeros()
        #: Which of all the points lie in the mesh.
        self.inside = winner != _NO_CELL
        self._last: tuple[np.ndarray, bool, Sampler, sparse.csr_array] | None = None

    def evaluate(self, local: np.ndarray, rank: int | None = None) -> np.ndarray:
        """A field at all the points; NaN outside the mesh. For output only. Collective.

        If a `rank` is named, the others get an empty array.
        """
        comm, mine = bulk(self.space.comm), (self._index, self._weights @ local)
        parts = comm.allgather(mine) if rank is None else comm.gather(mine, rank)
        values = np.full(self._total if parts else 0, np.nan)
        for index, part in parts or ():
            values[index] = part
        return values

    def sample(self, values: np.ndarray, average: bool = True) -> tuple[Sampler, np.ndarray]:
        """The observation operator for the finite values, and the value of each of its rows.

        With `average`, a cell that holds more points than it has corners gives one row: their mean.
        """
        seen = np.isfinite(values)
        if self._last is None or average != self._last[1] or (seen != self._last[0]).any():
            self._last = (seen, average, *self._rows(seen, average))
        return self._last[2], self._last[3] @ values

    def _rows(self, seen: np.ndarray, average: bool) -> tuple[Sampler, sparse.csr_array]:
        space, kept = self.space, np.flatnonzero(seen[self._index])
        index, cells = self._index[kept], self._cells[kept]
        crowded = average & (np.bincount(cells, minlength=1)[cells] > space.dim + 1)
        keys = np.where(crowded, self._total + space.cell_ids[cells], index)
        ids, row, counts = np.unique(keys, return_inverse=True, return_counts=True)
        share = 1 / counts[row]
        matrix = (
            sparse.csr_array((share, (row, kept)), (len(ids), len(self._index))) @ self._weights
        )
        matrix.sort_indices()
        mean = sparse.csr_array((share, (row, index)), (len(ids), self._total))
        return Sampler(space, matrix, counts.astype(float), ids, not average), mean


def _candidates(space: Space, points: np.ndarray | RegularPoints) -> list[np.ndarray]:
    """Each pair of a point and an owned cell that holds it, with the barycentric weights."""
    slack, padding = 100 * _EDGE, _EDGE * float(np.max(space.high - space.low))
    if isinstance(points, RegularPoints):
        batches = points.in_cells(space.points, space.cells, slack, padding)
    else:
        batches = _searched(space, points, slack, padding)
    found = []
    for index, cells, weights in batches:
        weights = np.where(weights < _EDGE, 0, weights)
        found.append((index, cells, np.ascontiguousarray(weights / weights.sum(axis=1)[:, None])))
    return [np.concatenate(part) for part in zip(*found, strict=True)]


def _searched(
    space: Space, points: np.ndarray, slack: float, padding: float
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """As `RegularPoints.in_cells`, for points that lie anywhere."""
    corners = space.points[space.cells]
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    owned = np.arange(len(space.cells), dtype=np.int32)
    tree = geometry.bb_tree(space.mesh, space.dim, padding=padding, entities=owned)
    low, high = space.points.min(axis=0) - padding, space.points.max(axis=0) + padding
    near = np.flatnonzero(np.all((points >= low) & (points <= high), axis=1))
    for chunk in np.array_split(near, len(near) // _CHUNK + 1):
        padded = np.zeros((len(chunk), 3))
        padded[:, : space.dim] = points[chunk]
        boxes = geometry.compute_collisions_points(tree, padded)
        index, cells = np.repeat(chunk, np.diff(boxes.offsets)), boxes.array
        rest = np.einsum("pi,pij->pj", points[index] - corners[cells, 0], inverses[cells])
        weights = np.column_stack([1 - rest.sum(axis=1), rest])
        holds = weights.min(axis=1) > -slack
        yield index[holds], cells[holds], weights[holds]
