"""Where a piecewise-linear function crosses a level, and the volume above it. Collective."""

from itertools import combinations

import numpy as np
from scipy import sparse

from tumor_fem.function_space import Space
from tumor_fem.parallel import total


class Contour:
    """A level set, as one flat piece in each of this rank's cells that it cuts. NaN omits a vertex.

    Attributes:
        pieces: the matrix that interpolates local values to the pieces' midpoints.
        slopes: the norm of the function's gradient in each piece's cell.
        areas, volumes: of the pieces, and of their cells.
        girths: the factors on both under a symmetry.
    """

    def __init__(self, space: Space, values: np.ndarray, level: float) -> None:
        heights = values[space.cells] - level
        cut = (heights.max(axis=1) > 0) & (heights.min(axis=1) <= 0)
        heights, sides = heights[cut], space.inverse_edges[cut]
        hats = np.concatenate([-sides.sum(axis=2, keepdims=True), sides], axis=2)
        self.pieces = _by_corners(space, cut, _middles(heights))
        self.slopes = np.linalg.norm(np.einsum("cak,ck->ca", hats, heights), axis=1)
        self.volumes, self.girths = space.cell_volumes[cut], space.cell_girths[cut]
        # By the coarea formula, the area is the slope times the rate at which the volume changes.
        self.areas = self.volumes * self.slopes * _share_rate(heights)


def shares_above(space: Space, values: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The share of each owned cell that exceeds the level, and which cells the level cuts."""
    shares, cut = _whole_and_cut(space, values, level, level)
    shares[cut] = _positive_share(np.sort(values[space.cells[cut]] - level))
    return shares, cut


def mean_shares_above(
    space: Space, values: np.ndarray, low: float, high: float
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """The same, averaged over a range of levels, and the cut cells' derivative in the local values.

    One level's shares have a kink wherever it passes a vertex; the mean is differentiable.
    """
    shares, cut = _whole_and_cut(space, values, low, high)
    lower, upper = (values[space.cells[cut]] - level for level in (low, high))
    rises = [_excess_slopes(heights) / (high - low) for heights in (lower, upper)]
    # A cell's mean of max(height, 0) is homogeneous of degree 1 in the heights, so by Euler's
    # theorem it is their dot product with its gradient.
    shares[cut] = np.sum(lower * rises[0] - upper * rises[1], axis=1)
    return shares, cut, _by_corners(space, cut, rises[0] - rises[1])


def _whole_and_cut(
    space: Space, values: np.ndarray, low: float, high: float
) -> tuple[np.ndarray, np.ndarray]:
    """1 for the owned cells that lie above `high`, and the indices of the others above `low`."""
    grades = (values > low).view(np.int8) + (values > high).view(np.int8)
    counts = sum(grades.take(corners) for corners in space.cells.T)
    whole = np.equal(counts, 2 * (space.dim + 1))
    return 1.0 * whole, np.flatnonzero(np.greater(counts, 0) & ~whole)


def _by_corners(space: Space, chosen: np.ndarray, entries: np.ndarray) -> sparse.csr_array:
    """A row for each chosen cell, with these entries at its corners."""
    starts = np.arange(len(entries) + 1) * (space.dim + 1)
    return sparse.csr_array(
        (entries.ravel(), space.cells[chosen].ravel(), starts), (len(entries), space.size)
    )


def _excess_slopes(heights: np.ndarray) -> np.ndarray:
    """The derivative in each corner's height of a cell's mean of max(height, 0).

    That mean is a divided difference over the corners' heights, and differentiating one in a node
    repeats that node.
    """
    repeated = (np.sort(np.column_stack([heights, corner])) for corner in heights.T)
    return np.column_stack([_positive_share(nodes) for nodes in repeated]) / heights.shape[1]


def _share_rate(heights: np.ndarray) -> np.ndarray:
    """The derivative of `_positive_share` when all of a cell's heights rise together."""
    nodes, dim = np.sort(heights), heights.shape[1] - 1
    rise = _positive_share(nodes[:, 1:]) - _positive_share(nodes[:, :-1])
    return dim * rise / np.ptp(heights, axis=1)


def _middles(heights: np.ndarray) -> np.ndarray:
    """Barycentric weights of the middle of the points where each cell's sides cross zero."""
    weights = np.zeros_like(heights)
    for a, b in combinations(range(heights.shape[1]), 2):
        crosses = (heights[:, a] > 0) != (heights[:, b] > 0)
        gap = np.where(crosses, heights[:, b] - heights[:, a], np.inf)
        weights[:, a] += heights[:, b] / gap
        weights[:, b] -= heights[:, a] / gap
    return weights / weights.sum(axis=1, keepdims=True)


def volume_above(
    space: Space, state: np.ndarray, threshold: float, tissue: np.ndarray | None = None
) -> float:
    """The volume in which a local state exceeds the threshold, within `tissue`. Collective."""
    shares, cut = shares_above(space, state, threshold)
    if tissue is not None:
        # A cell on a cavity's wall is shared out among its corners.
        wall = cut[~tissue[space.cells[cut]].all(axis=1)]
        shares[wall] = np.mean(state[space.cells[wall]] > threshold, axis=1)
    return total(space.comm, shares @ (space.cell_volumes * space.cell_girths))


def passage(
    space: Space, earlier: np.ndarray, later: np.ndarray, level: float, tissue: np.ndarray
) -> tuple[float, float]:
    """The volume above a level that a state gains within `tissue`, and its edge's mean area."""
    before, after = (volume_above(space, state, level, tissue) for state in (earlier, later))
    edges = (Contour(space, np.where(tissue, state, np.nan), level) for state in (earlier, later))
    return after - before, sum(total(space.comm, edge.areas * edge.girths) for edge in edges) / 2


def _positive_share(heights: np.ndarray) -> np.ndarray:
    """The fraction of each simplex in which a linear function is positive, by de Boor's recursion.

    `heights` holds the function's values at the corners, in ascending order.
    """
    if heights.shape[1] == 1:
        return 1.0 * (heights[:, 0] > 0)
    above, below = np.maximum(heights[:, -1], 0), np.maximum(-heights[:, 0], 0)
    both = above * _positive_share(heights[:, 1:]) + below * _positive_share(heights[:, :-1])
    return both / np.maximum(above + below, np.finfo(float).tiny)
