"""Block-diagonal matrices. Serial."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from tumor_fem.inverse.auto.fields.blocks import slices


class Diagonal:
    def __init__(self, blocks: list[np.ndarray]) -> None:
        self._blocks = blocks
        self._rows, self._columns = (slices(b.shape[axis] for b in blocks) for axis in (0, 1))
        self.shape = tuple(sum(b.shape[axis] for b in blocks) for axis in (0, 1))

    def apply(self, z: np.ndarray) -> np.ndarray:
        pairs = zip(self._blocks, self._columns, strict=True)
        return np.concatenate([z[:0], *(block @ z[part] for block, part in pairs)])

    def pull(self, vector: np.ndarray) -> np.ndarray:
        """The transpose's product."""
        pairs = zip(self._blocks, self._rows, strict=True)
        return np.concatenate([vector[:0], *(block.T @ vector[part] for block, part in pairs)])

    def around(self, symmetric: np.ndarray) -> np.ndarray:
        """Bᵀ S B, where B is this matrix."""
        found = np.empty((self.shape[1],) * 2)
        parts = zip(self._blocks, self._rows, self._columns, strict=True)
        for (left, rows, down), (right, columns, across) in combinations_with_replacement(parts, 2):
            found[down, across] = left.T @ symmetric[rows, columns] @ right
            if down != across:
                found[across, down] = found[down, across].T
        return found

    def solve(self, vector: np.ndarray) -> np.ndarray:
        """The shortest z whose product is nearest to the vector."""
        pairs = zip(self._blocks, self._rows, strict=True)
        found = (linalg.lstsq(b, vector[part], lapack_driver="gelsy")[0] for b, part in pairs)
        return np.concatenate([vector[:0], *found])

    def squared(self) -> "Diagonal":
        """Entry by entry."""
        return Diagonal([block**2 for block in self._blocks])

    def dense(self) -> np.ndarray:
        return linalg.block_diag(*self._blocks)
