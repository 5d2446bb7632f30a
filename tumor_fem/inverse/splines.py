"""B-splines on a lattice laid over the part of a mesh where the tumour is.

They give every mesh, and every partition of it, the same few hundred smooth functions.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

from mpi4py import MPI

import numpy as np
from scipy import linalg, sparse

from tumor_fem.function_space import Layout, Space
from tumor_fem.parallel import summed, total

#: For each axis, the knots: the coordinates of the lines between the lattice's cells.
Lines = Sequence[np.ndarray]


@dataclass(frozen=True, eq=False)
class Lattice:
    """Splines of degree 1 or 2 on cells that span the mesh's box.

    Attributes:
        active: which splines are used; `degree` more on each axis than there are cells.
        partial: True if they leave part of the mesh out. The basis then has one more function,
            the remainder, so that it always sums to 1.
    """

    lines: Lines
    degree: int
    active: np.ndarray
    partial: bool

    def stored(self) -> dict[str, np.ndarray]:
        arrays = vars(self) | {"lines": np.concatenate(self.lines)}
        return {key: np.asarray(item) for key, item in arrays.items()}

    @classmethod
    def restored(cls, stored: Mapping[str, np.ndarray]) -> "Lattice":
        """From `stored`, or from the corner and spacing that formats 1 and 2 hold."""
        degree, active = int(stored["degree"]), stored["active"]
        counts = np.array(active.shape) - degree + 1
        if "lines" in stored:
            lines = np.split(stored["lines"], np.cumsum(counts)[:-1])
        else:
            axes = zip(stored["low"], stored["spacing"], counts, strict=True)
            lines = [low + spacing * np.arange(count) for low, spacing, count in axes]
        return cls(lines, degree, active, bool(stored["partial"]))

    @property
    def spacing(self) -> np.ndarray:
        """The width of the narrowest cell on each axis."""
        return np.array([np.diff(line).min() for line in self.lines])

    @property
    def even(self) -> bool:
        """Whether the lines are evenly spaced."""
        return all(np.allclose(np.diff(line), line[1] - line[0], atol=0) for line in self.lines)

    @property
    def nodes(self) -> np.ndarray:
        """The centres of the active splines."""
        axes = self.lines
        if self.degree == 2:
            wider = (np.pad(line, 1, "reflect", reflect_type="odd") for line in axes)
            axes = [(line[1:] + line[:-1]) / 2 for line in wider]
        return np.column_stack([a[k] for a, k in zip(axes, np.nonzero(self.active), strict=True)])

    def basis(self, points: np.ndarray) -> sparse.csr_array:
        """The matrix of each basis function's value (columns) at each point (rows)."""
        cells, s = locate(points, self.lines)
        pieces = [1 - s, s]
        if self.degree == 2:
            widths = [np.pad(np.diff(line), 1, "edge") for line in self.lines]
            before, own, after = (
                np.column_stack([w[cells[:, axis] + k] for axis, w in enumerate(widths)])
                for k in range(3)
            )
            first, last = (1 - s) ** 2 * own / (before + own), s**2 * own / (own + after)
            pieces = [first, 1 - first - last, last]
        count = int(self.active.sum())
        numbers = np.full(self.active.shape, count, dtype=np.int32)
        numbers[self.active] = np.arange(count)
        offsets = list(product(range(self.degree + 1), repeat=points.shape[1]))
        columns = np.column_stack([numbers[tuple((cells + offset).T)] for offset in offsets])
        weights = np.column_stack(
            [np.prod([pieces[k][:, a] for a, k in enumerate(offset)], axis=0) for offset in offsets]
        )
        starts = np.arange(len(points) + 1, dtype=np.int32) * len(offsets)
        matrix = sparse.csr_array(
            (weights.ravel(), columns.ravel(), starts), (len(points), count + 1)
        )
        matrix.sum_duplicates()
        return matrix if self.partial else matrix[:, :count]

    def differences(self) -> list[sparse.csr_array]:
        """For each axis, the forward difference quotient at each node; zero without a neighbour."""
        count, nodes = int(self.active.sum()), self.nodes
        numbers = np.full(np.array(self.active.shape) + 1, -1)
        index = np.argwhere(self.active)
        numbers[tuple(index.T)] = np.arange(count)
        operators = []
        for axis, step in enumerate(np.eye(len(self.lines), dtype=int)):
            ahead = numbers[tuple((index + step).T)]
            rows = np.flatnonzero(ahead >= 0)
            gaps = nodes[ahead[rows], axis] - nodes[rows, axis]
            spots = (np.tile(rows, 2), np.concatenate([ahead[rows], rows]))
            operators.append(
                sparse.csr_array((np.append(1 / gaps, -1 / gaps), spots), (count,) * 2)
            )
        return operators


def lattice_over(
    space: Space, region: np.ndarray, most: int, degree: int = 2, crowding: np.ndarray | None = None
) -> Lattice:
    """The finest lattice of at most `most` splines on the marked vertices. Collective.

    It is never finer than the mesh. `crowding` has a row for each axis, with the relative density
    of knots in each of some equal slabs of the mesh's box.
    """
    crowding = np.ones((space.dim, 1)) if crowding is None else crowding
    slabs = np.linspace(space.low, space.high, crowding.shape[1] + 1).T
    # In these stretched coordinates the knots are uniform. Lengths are true where knots are
    # densest.
    even = np.pad(np.cumsum(crowding / crowding.max() * np.diff(slabs), axis=1), ((0, 0), (1, 0)))
    mine = region[: space.owned]
    volume, vertices = total(space.comm, space.mass[mine]), total(space.comm, mine)
    width = (volume / min(most * crowding.max() ** space.dim, vertices)) ** (1 / space.dim)
    while True:
        counts = np.maximum(np.round(even[:, -1] / width + 1e-6), 1).astype(int)
        axes = zip(even, slabs, counts, strict=True)
        lines = [np.interp(np.linspace(0, u[-1], count + 1), u, x) for u, x, count in axes]
        active = _touched(space.comm, space.points[region], lines, degree)
        if active.sum() <= most or counts.max() == 1:
            every = _touched(space.comm, space.points, lines, degree)
            return Lattice(lines, degree, active, bool((active != every).any()))
        width *= max(1.02, (active.sum() / most) ** (0.7 / space.dim))


def locate(points: np.ndarray, lines: Lines) -> tuple[np.ndarray, np.ndarray]:
    """Each point's lattice cell, and its place within that cell from 0 to 1."""
    axes = zip(points.T, lines, strict=True)
    position = np.column_stack([np.interp(x, line, np.arange(len(line))) for x, line in axes])
    # The offset keeps a point on a knot in one cell, whatever the rounding.
    cells = np.minimum(position + 1e-7, [len(line) - 2 for line in lines]).astype(int)
    return cells, np.clip(position - cells, 0, 1)


def _touched(comm: MPI.Comm, points: np.ndarray, lines: Lines, degree: int) -> np.ndarray:
    """The splines whose support holds one of the points, on any rank."""
    counts = np.array([len(line) - 1 for line in lines])
    occupied = np.zeros(counts, dtype=bool)
    occupied[tuple(locate(points, lines)[0].T)] = True
    occupied = summed(comm, occupied, MPI.LOR)
    touched = np.zeros(counts + degree, dtype=bool)
    for offset in product(range(degree + 1), repeat=len(lines)):
        touched[tuple(slice(k, k + n) for k, n in zip(offset, counts, strict=True))] |= occupied
    return touched


def gram(left: sparse.csr_array, weights: np.ndarray, right: sparse.csr_array) -> sparse.csr_array:
    """leftᵀ diag(weights) right."""
    return left.T.tocsr() @ (sparse.diags_array(weights) @ right)


def nearest_coefficients(space: Layout, basis: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """The L² projection of local values. Collective."""
    matrix = summed(space.comm, gram(basis, space.mass_share, basis).toarray())
    moments = summed(space.comm, (space.mass_share * values) @ basis)
    # Splines that barely touch the mesh stay near the local mean of the values.
    shares = matrix.sum(axis=1) + 1e-12 * matrix.max()
    means, ridge = moments / shares, 1e-6 * matrix.max()
    shifted = matrix + ridge * np.eye(len(matrix))
    return means + linalg.solve(shifted, moments - matrix @ means, assume_a="pos")
