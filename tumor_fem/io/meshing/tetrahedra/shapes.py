"""How far tetrahedra are from regular, and which way their corners should move."""

import numpy as np

from tumor_fem.io.mesh_files.checks import row_keys

# The energy of a cell is its distortion to this power, so the worst cells count most.
POWER = 3
FACES = np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]])


def outer_faces(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The faces that belong to one cell only, facing out, and those cells."""
    faces = cells[:, FACES].reshape(-1, 3)
    keys = row_keys(np.sort(faces))
    order = np.argsort(keys)
    differs = np.diff(keys[order], prepend=-1, append=-1) != 0
    alone = np.sort(order[differs[1:] & differs[:-1]])
    return faces[alone], alone // 4


def distortions(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """1 for a regular cell, growing as it flattens, and infinite once it is flat or inverted."""
    return Shapes(points, cells).distortion


class Shapes:
    """Distortion is the sum of squared edges over volume ** (2/3), scaled to be 1 at best.

    Arrays run over axes, then corners, then cells, which is quickest.
    """

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        self._count, self._corners = len(points), np.ascontiguousarray(cells.T)
        self._spokes = np.take(np.ascontiguousarray(points.T), self._corners, axis=1)
        self._spokes -= self._spokes.mean(axis=1, keepdims=True)
        self._spread = np.einsum("ijc,ijc->c", self._spokes, self._spokes)
        _, a, b, c = self._spokes.swapaxes(0, 1)
        self._determinant = 4 * np.einsum("ic,ic->c", a, _cross(b, c))
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = self._spread / 1.5 / np.cbrt(2 * self._determinant**2)
        self.distortion = np.where((self._determinant > 0) & (ratio < 1e6), ratio, np.inf)

    def forces(self) -> tuple[np.ndarray, np.ndarray]:
        """For each vertex: minus the energy's gradient, and about its greatest curvature."""
        a, b, c = (self._spokes[:, 1:] - self._spokes[:, :1]).swapaxes(0, 1)
        normals = [_cross(b, c), _cross(c, a), _cross(a, b)]
        slopes = np.stack([-sum(normals), *normals], axis=1) * (2 / 3 / self._determinant)
        slopes -= self._spokes * (2 / self._spread)
        curvature = (POWER + 1.5) * np.einsum("ijc,ijc->jc", slopes, slopes) + 2 / self._spread
        energy = POWER * self.distortion**POWER
        sums = [
            np.bincount(self._corners.ravel(), (energy * part).ravel(), self._count)
            for part in (*slopes, curvature)
        ]
        return np.column_stack(sums[:3]), sums[3]


def _cross(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return np.array([u[i] * v[j] - u[j] * v[i] for i, j in ((1, 2), (2, 0), (0, 1))])
