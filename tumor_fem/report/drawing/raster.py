"""Vertex fields on the points of a picture or a viewer. Serial."""

import numpy as np
from scipy import sparse

from tumor_fem.observations.regular_points import RegularPoints

# In barycentric terms: a point on a facet is in both cells, and owes nothing to the far corner.
_EDGE = 1e-7


class Raster:
    """Call it with a vertex field for its values at the points, which are NaN outside the cells."""

    def __init__(self, vertices: np.ndarray, cells: np.ndarray, points: RegularPoints) -> None:
        found = points.in_cells(vertices, cells, _EDGE, _EDGE * np.abs(points.axes).max())
        self._index, holders, weights = map(np.concatenate, zip(*found, strict=True))
        starts = np.arange(len(weights) + 1) * cells.shape[1]
        entries = np.where(weights > _EDGE, weights, 0).ravel(), cells[holders].ravel(), starts
        self._matrix = sparse.csr_array(entries, (len(weights), len(vertices)))
        # A corner with no weight must not pass on its NaN.
        self._matrix.eliminate_zeros()
        self._count = len(points)

    def __call__(self, values: np.ndarray, dtype: type = float) -> np.ndarray:
        sampled: np.ndarray = np.full(self._count, np.nan, dtype)
        sampled[self._index] = self._matrix @ values
        return sampled
