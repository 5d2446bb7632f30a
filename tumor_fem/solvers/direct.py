"""A sparse system with hundreds of right-hand sides. Serial.

Ordered by Cuthill and McKee's rule, the matrix is block tridiagonal, so elimination is a chain of
dense products. That is about twice as fast as MUMPS in 2D, and about as fast in 3D.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from tumor_fem.errors import SolveError

# Smaller blocks than this cost more in calls than they save in arithmetic.
_LEAST_BLOCK = 48


class Factored:
    """Solves with a matrix that needs no pivoting between blocks, such as mass plus diffusion."""

    def __init__(self, matrix: sparse.sparray) -> None:
        coupled = sparse.csr_array(abs(matrix) + abs(matrix.T) + sparse.eye_array(matrix.shape[0]))
        order = reverse_cuthill_mckee(coupled, symmetric_mode=True)[::-1]
        ordered = sparse.csr_array(matrix)[order][:, order]
        # For each block: its rows, its inverse, its coupling to the last, and the last's to it.
        self._links: list[tuple[np.ndarray, np.ndarray, sparse.csr_array, sparse.csr_array]] = []
        last, inverse = slice(0, 0), np.empty((0, 0))
        for part in _blocks(coupled[order][:, order]):
            left, above = ordered[part, last], ordered[last, part]
            pivot = ordered[part, part] - left @ inverse @ above
            last, inverse = part, linalg.inv(pivot, check_finite=False)
            self._links.append((order[part], inverse, left, above))

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        found, last = np.empty(rhs.shape), np.empty((0, rhs.shape[1]))
        for rows, inverse, left, _ in self._links:
            found[rows] = rest = rhs[rows] - left @ last
            last = inverse @ rest
        pull = np.zeros_like(last)
        for rows, inverse, _, above in reversed(self._links):
            last = inverse @ (found[rows] - pull)
            if not np.isfinite(last).all():
                raise SolveError("the linearised model is singular; set a shorter time_step")
            # Products of smaller entries would be denormal, which is slow.
            last[np.abs(last) < 1e-100] = 0
            found[rows], pull = last, above @ last
        return found


def _blocks(coupled: sparse.csr_array) -> list[slice]:
    """Runs of rows, each of which is coupled to none beyond the next."""
    reach = np.maximum.accumulate(np.maximum.reduceat(coupled.indices, coupled.indptr[:-1])) + 1
    parts, end = [], 0
    while end < len(reach):
        begin, end = end, min(max(reach[end - 1] if end else 0, end + _LEAST_BLOCK), len(reach))
        parts.append(slice(int(begin), int(end)))
    return parts
