"""Symmetric matrices in which each visit's errors meet only the shared unknowns. Serial.

A vector holds the shared entries, then those of each visit. The cost grows only in proportion to
the number of visits.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from tumor_fem.errors import SolveError


@dataclass(frozen=True)
class Arrow:
    """`corner` is shared by shared. A visit's edge is own by shared, and its block own by own."""

    corner: np.ndarray
    edges: Sequence[np.ndarray] = ()
    blocks: Sequence[np.ndarray] = ()

    def split(self, vector: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        shared, rest = vector[: len(self.corner)], vector[len(self.corner) :]
        return shared, np.split(rest, len(self.blocks)) if self.blocks else []

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        shared, own = self.split(vector)
        visits = list(zip(self.edges, self.blocks, own, strict=True))
        top = self.corner @ shared + sum(edge.T @ part for edge, _, part in visits)
        return np.concatenate([top, *(edge @ shared + block @ v for edge, block, v in visits)])

    def __mul__(self, factor: float) -> "Arrow":
        edges, blocks = ([factor * m for m in group] for group in (self.edges, self.blocks))
        return Arrow(factor * self.corner, edges, blocks)

    def stiffened(self, diagonal: np.ndarray) -> "Arrow":
        return replace(self, corner=self.corner + np.diag(diagonal))

    def rescaled(self, gains: np.ndarray) -> "Arrow":
        """In variables that move the shared entries by `gains`."""
        corner = gains[:, None] * self.corner * gains
        return Arrow(corner, [edge * gains for edge in self.edges], self.blocks)


class Cholesky:
    """R with RᵀR = I + A, for a positive semidefinite arrow A. The visits are eliminated first."""

    def __init__(self, matrix: Arrow) -> None:
        self._split = matrix.split
        self._own = [_triangle(block, block) for block in matrix.blocks]
        self._edges = [_solve(r, e, "T") for r, e in zip(self._own, matrix.edges, strict=True)]
        rest = matrix.corner - sum(edge.T @ edge for edge in self._edges)
        self._shared = _triangle(rest, matrix.corner)

    def forward_parts(self, shared: np.ndarray, own: Mapping[int, np.ndarray]) -> list[np.ndarray]:
        """The parts of R⁻ᵀ b, for a b that is zero in the visits that `own` leaves out."""
        solved = {k: _solve(self._own[k], part, "T") for k, part in own.items()}
        shared = shared - sum(self._edges[k].T @ part for k, part in solved.items())
        return [_solve(self._shared, shared, "T"), *solved.values()]

    def forward(self, vector: np.ndarray) -> np.ndarray:
        """R⁻ᵀ b."""
        shared, own = self._split(vector)
        return np.concatenate(self.forward_parts(shared, dict(enumerate(own))))

    def backward(self, vector: np.ndarray) -> np.ndarray:
        """R⁻¹ x."""
        shared, own = self._split(vector)
        shared = _solve(self._shared, shared)
        visits = zip(self._own, self._edges, own, strict=True)
        return np.concatenate([shared, *(_solve(r, v - edge @ shared) for r, edge, v in visits)])

    def solve(self, vector: np.ndarray) -> np.ndarray:
        return self.backward(self.forward(vector))

    def shared_root(self) -> np.ndarray:
        """A factor of the shared corner of (I + A)⁻¹."""
        return _inverse(self._shared)

    def half_log_determinant(self) -> float:
        return float(sum(np.log(np.diag(r)).sum() for r in (self._shared, *self._own)))

    def freedom(self) -> float:
        """The trace of I − (I + A)⁻¹."""
        root = self.shared_root()
        found = len(root) - np.sum(root**2)
        for inverse, edge in zip(map(_inverse, self._own), self._edges, strict=True):
            found += len(edge) - np.sum(inverse**2) - np.sum((inverse @ edge @ root) ** 2)
        return float(found)


def _triangle(matrix: np.ndarray, source: np.ndarray) -> np.ndarray:
    """The factor of I + matrix, with a ridge just above the rounding that `source` left in it."""
    for ridge in (1e-13, 1e-10, 1e-7):
        shifted = matrix + np.diag(1 + ridge * np.abs(np.diag(source)))
        try:
            return linalg.cholesky(shifted, overwrite_a=True)
        except (linalg.LinAlgError, ValueError):
            continue
    raise SolveError("the fit's curvature is not finite; check the units and the starting guesses")


def _solve(triangle: np.ndarray, rhs: np.ndarray, trans: str = "N") -> np.ndarray:
    if rhs.ndim == 1 or not rhs.size:
        return linalg.solve_triangular(triangle, rhs, trans=trans, check_finite=False)
    # From the right, BLAS takes NumPy's order of entries as it is, and is half as fast again.
    return linalg.blas.dtrsm(1.0, triangle, rhs.T, side=1, trans_a=trans == "N").T


def _inverse(triangle: np.ndarray) -> np.ndarray:
    return linalg.lapack.dtrtri(triangle)[0] if len(triangle) else triangle
