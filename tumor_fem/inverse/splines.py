"""B-splines on a regular lattice laid over the part of a mesh where the tumour is.

They give every mesh, and every partition of it, the same few hundred smooth functions.
"""

from dataclasses import dataclass
from itertools import product

from mpi4py import MPI

import numpy as np
from scipy import sparse

from tumor_fem.function_space import Space
from tumor_fem.parallel import summed, total

#: A lattice's cell is cut into this many patches on each axis.
PATCHES_ACROSS = 2


@dataclass(frozen=True, eq=False)
class Lattice:
    """Splines of degree 1 or 2 on `active.shape - degree` cells that span the mesh's box.

    Attributes:
        active: which splines are used.
        partial: True if they leave part of the mesh out. The basis then has one more function,
            the remainder, so that it always sums to 1.
    """

    low: np.ndarray
    spacing: np.ndarray
    degree: int
    active: np.ndarray
    partial: bool

    @property
    def nodes(self) -> np.ndarray:
        """The centres of the active splines."""
        return self.low + (np.argwhere(self.active) - (self.degree - 1) / 2) * self.spacing

    def basis(self, points: np.ndarray) -> sparse.csr_array:
        """Points by functions."""
        cells, s = _locate(
            points, self.low, self.spacing, np.array(self.active.shape) - self.degree
        )
        pieces = [1 - s, s] if self.degree == 1 else [(1 - s) ** 2 / 2, 0.5 + s * (1 - s), s**2 / 2]
        count = int(self.active.sum())
        numbers = np.full(self.active.shape, count, dtype=np.int32)
        numbers[self.active] = np.arange(count)
        offsets = list(product(range(self.degree + 1), repeat=points.shape[1]))
        columns = np.column_stack([numbers[tuple((cells + offset).T)] for offset in offsets])
        weights = np.column_stack(
            [np.prod([pieces[k][:, a] for a, k in enumerate(offset)], axis=0) for offset in offsets]
        )
        starts = np.arange(len(points) + 1) * len(offsets)
        matrix = sparse.csr_array(
            (weights.ravel(), columns.ravel(), starts), (len(points), count + 1)
        )
        matrix.sum_duplicates()
        return matrix if self.partial else matrix[:, :count]

    def patches(self, points: np.ndarray) -> sparse.csr_array:
        """The patches by the points that lie in them."""
        counts = PATCHES_ACROSS * (np.array(self.active.shape) - self.degree)
        cells, _ = _locate(points, self.low, self.spacing / PATCHES_ACROSS, counts)
        spots = (np.ravel_multi_index(tuple(cells.T), counts), np.arange(len(points)))
        return sparse.csr_array((np.ones(len(points)), spots), (counts.prod(), len(points)))

    def differences(self) -> list[sparse.csr_array]:
        """For each axis, the forward difference quotient at each node; zero without a neighbour."""
        count = int(self.active.sum())
        numbers = np.full(np.array(self.active.shape) + 1, -1)
        index = np.argwhere(self.active)
        numbers[tuple(index.T)] = np.arange(count)
        operators = []
        for step, h in zip(np.eye(len(self.low), dtype=int), self.spacing, strict=True):
            ahead = numbers[tuple((index + step).T)]
            rows = np.flatnonzero(ahead >= 0)
            entries = np.repeat([1 / h, -1 / h], len(rows))
            spots = (np.tile(rows, 2), np.concatenate([ahead[rows], rows]))
            operators.append(sparse.csr_array((entries, spots), (count, count)))
        return operators


def lattice_over(space: Space, region: np.ndarray, most: int, degree: int = 2) -> Lattice:
    """The finest lattice of at most `most` splines on the marked vertices. Collective.

    It is never finer than the mesh.
    """
    mine = region[: space.owned]
    volume, vertices = total(space.comm, space.mass[mine]), total(space.comm, mine)
    width = (volume / min(most, vertices)) ** (1 / space.dim)
    extent = space.high - space.low
    while True:
        counts = np.maximum(np.round(extent / width + 1e-6), 1).astype(int)
        active, every = (
            _touched(space, points, counts, degree)
            for points in (space.points[region], space.points)
        )
        if active.sum() <= most or counts.max() == 1:
            return Lattice(
                space.low, extent / counts, degree, active, bool((active != every).any())
            )
        width *= max(1.02, (active.sum() / most) ** (0.7 / space.dim))


def _locate(
    points: np.ndarray, low: np.ndarray, spacing: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's lattice cell, and its place within that cell from 0 to 1."""
    position = (points - low) / spacing
    # The nudge keeps a point on a lattice line in one cell, whatever the rounding.
    cells = np.clip(np.floor(position + 1e-7).astype(int), 0, counts - 1)
    return cells, np.clip(position - cells, 0, 1)


def _touched(space: Space, points: np.ndarray, counts: np.ndarray, degree: int) -> np.ndarray:
    """The splines whose support holds one of the points, on any rank."""
    cells, _ = _locate(points, space.low, (space.high - space.low) / counts, counts)
    occupied = np.zeros(counts, dtype=bool)
    occupied[tuple(cells.T)] = True
    occupied = summed(space.comm, occupied, MPI.LOR)
    touched = np.zeros(counts + degree, dtype=bool)
    for offset in product(range(degree + 1), repeat=space.dim):
        touched[tuple(slice(k, k + n) for k, n in zip(offset, counts, strict=True))] |= occupied
    return touched
