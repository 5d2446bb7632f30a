"""Symmetric matrices in which each visit's errors meet only the shared unknowns. Serial.

A vector holds the shared entries, then those of each visit. The cost grows only in proportion to
the number of visits.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from tumor_fem.errors import SolveError
from tumor_fem.inverse.auto.evidence.diagonal import Diagonal


@dataclass(frozen=True)
class Arrow:
    """`corner` is shared by shared. A visit's edge is own by shared, and its block own by own."""

    corner: np.ndarray
    edges: Sequence[np.ndarray] = ()
    blocks: Sequence[np.ndarray] = ()

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        shared, own = _split(vector, len(self.corner), len(self.blocks))
        visits = list(zip(self.edges, self.blocks, own, strict=True))
        top = self.corner @ shared + sum(edge.T @ part for edge, _, part in visits)
        return np.concatenate([top, *(edge @ shared + block @ v for edge, block, v in visits)])

    def __mul__(self, factor: float) -> "Arrow":
        edges, blocks = ([factor * m for m in group] for group in (self.edges, self.blocks))
        return Arrow(factor * self.corner, edges, blocks)

    def stiffened(self, diagonal: np.ndarray) -> "Arrow":
        return replace(self, corner=_plus(self.corner, diagonal)) if diagonal.any() else self

    def rescaled(self, gains: np.ndarray) -> "Arrow":
        """In variables that move the shared entries by `gains`."""
        if (gains == 1).all():
            return self
        corner = gains[:, None] * self.corner
        corner *= gains
        return Arrow(corner, [edge * gains for edge in self.edges], self.blocks)


@dataclass(frozen=True)
class Condensed:
    """An arrow whose blocks have had I added, and have been eliminated.

    A visit's rows of the Cholesky factor are its triangle and its edge. `rest` holds those edges,
    and the Schur complement as its corner.
    """

    triangles: list[np.ndarray]
    rest: Arrow

    @classmethod
    def of(
        cls, corner: np.ndarray, edges: Sequence[np.ndarray], blocks: Sequence[np.ndarray]
    ) -> "Condensed":
        triangles = [_triangle(block, np.diag(block)) for block in blocks]
        edges = [_solve(r, edge, "T") for r, edge in zip(triangles, edges, strict=True)]
        return cls(triangles, Arrow(corner - sum(edge.T @ edge for edge in edges), edges))


class Cholesky:
    """R with RᵀR = I + A, for a positive semidefinite arrow H.

    A is H in the variables that `basis` maps to the shared ones.
    """

    def __init__(self, matrix: Condensed, basis: Diagonal) -> None:
        self._own, self._edges, self._basis = matrix.triangles, matrix.rest.edges, basis
        self._corner = matrix.rest.corner
        whitened = basis.around(self._corner)
        taken = sum((np.sum(edge**2, axis=0) for edge in self._edges), np.zeros(basis.shape[0]))
        self._shared = _triangle(whitened, np.abs(np.diag(whitened)) + basis.squared().pull(taken))

    def unexplained(self, part: slice) -> np.ndarray:
        """A shared block of H − H P H, where P is (I + A)⁻¹ in the variables of H."""
        half = _solve(self._shared, self._basis.pull(self._corner[:, part]), "T")
        return self._corner[part, part] - half.T @ half

    def explained(self, shared: np.ndarray, visit: int, own: np.ndarray) -> np.ndarray:
        """bᵀ P b, for columns b that are zero in all visits but one."""
        own = _solve(self._own[visit], own, "T")
        half = _solve(self._shared, self._basis.pull(shared - self._edges[visit].T @ own), "T")
        return own.T @ own + half.T @ half

    def forward(self, vector: np.ndarray) -> np.ndarray:
        """R⁻ᵀ b."""
        shared, own = _split(vector, len(self._shared), len(self._own))
        own = [_solve(r, part, "T") for r, part in zip(self._own, own, strict=True)]
        if own:
            pairs = zip(self._edges, own, strict=True)
            shared = shared - self._basis.pull(np.sum([e.T @ part for e, part in pairs], axis=0))
        return np.concatenate([_solve(self._shared, shared, "T"), *own])

    def backward(self, vector: np.ndarray) -> np.ndarray:
        """R⁻¹ x."""
        shared, own = _split(vector, len(self._shared), len(self._own))
        shared = _solve(self._shared, shared)
        moved, visits = self._basis.apply(shared), zip(self._own, self._edges, own, strict=True)
        return np.concatenate([shared, *(_solve(r, v - edge @ moved) for r, edge, v in visits)])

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
        root = self._basis.apply(root)
        for inverse, edge in zip(map(_inverse, self._own), self._edges, strict=True):
            found += len(edge) - np.sum(inverse**2) - np.sum((inverse @ edge @ root) ** 2)
        return float(found)


def _split(vector: np.ndarray, shared: int, visits: int) -> tuple[np.ndarray, list[np.ndarray]]:
    return vector[:shared], np.split(vector[shared:], visits) if visits else []


def _plus(matrix: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    found = matrix.copy()
    found[np.diag_indices_from(found)] += diagonal
    return found


def _triangle(matrix: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The factor of I + matrix, with a ridge just above the rounding of terms of these sizes."""
    for ridge in (1e-13, 1e-10, 1e-7):
        shifted = _plus(matrix, 1 + ridge * np.abs(sizes))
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
