"""A segmentation as a measurement of where the tumour's edge is. Collective.

Each voxel on the wrong side is charged to the nearest stretch of the model's own edge, which gives
the distance that the edge must move there. That is linear in any displacement, however sharp the
front, whereas a voxel only flips from 0 to 1.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from tumor_fem.inverse.auto.scans.noise import outline_doubt
from tumor_fem.observations.observation import EDGE_WIDTH, Observation
from tumor_fem.observations.sampling import Sampler
from tumor_fem.parallel import joined, summed, total
from tumor_fem.solvers.level_sets import cell_gradients, gradient


@dataclass(frozen=True, eq=False)
class Edge:
    """Rows that stand for a segmentation near one state.

    Attributes:
        rows: their density would be their values if the edge lay on the outline.
        variances: of the independent errors in those values.
        slopes, gradients: of the state there, which turn a displacement into a density.
    """

    rows: Observation
    variances: np.ndarray
    slopes: np.ndarray
    gradients: np.ndarray


def edge_of(
    scan: Observation,
    state: np.ndarray,
    splines: sparse.csr_array,
    patch: float,
    warp: float,
    tissue: np.ndarray | bool = True,
) -> Edge:
    """One row for the stretch of the state's edge under each spline, and one for any other.

    From one `patch` to the next, which no spline follows, an outline is taken to stray by as much
    as its `warp` as a whole. Where `tissue` ends at a cavity, the state has no edge.
    """
    assert scan.threshold is not None
    space, level, comm = scan.sampler.space, scan.threshold, scan.sampler.space.comm
    heights = state[space.cells] - level
    cut = (heights.max(axis=1) > 0) & (heights.min(axis=1) <= 0)
    cut &= (tissue & (space.smooth(scan.sampler.reach) > 0))[space.cells].all(axis=1)
    if not total(comm, cut):
        return _without_edge(scan, state)

    heights, gradients = heights[cut], cell_gradients(space, state)[cut]
    slopes, volumes = np.linalg.norm(gradients, axis=1), space.cell_volumes[cut]
    # A cell's piece of the edge is on average its volume over its depth along the normal.
    areas = volumes * slopes / np.ptp(heights, axis=1)
    spots = (np.repeat(np.arange(len(areas)), space.dim + 1), space.cells[cut].ravel())
    pieces = sparse.csr_array((_crossings(heights).ravel(), spots), (len(areas), space.size))
    shares = pieces @ splines
    shares = sparse.vstack([shares.T, [1 - shares.sum(axis=1)]], format="csr")
    stretches = summed(comm, shares @ areas)
    used = stretches > 1e-6 * stretches.max()
    shares = sparse.diags_array(1 / stretches[used]) @ shares[used]
    missing = _missing_volumes(scan, state, pieces @ space.points, space.cell_ids[cut])

    distances, slope, size = summed(
        comm, shares @ np.transpose([missing, areas * slopes, areas * volumes])
    ).T
    voxel = total(comm, scan.sampler.volumes) / total(comm, scan.sampler.counts)
    # An outline is drawn no finer than a voxel and fitted no finer than a cell.
    grain = np.maximum(voxel, size) ** (1 / space.dim)
    counts = stretches[used] / grain ** (space.dim - 1)
    means = shares @ sparse.diags_array(areas)
    sampler = Sampler(space, means @ pieces, counts, np.flatnonzero(used), pooled=True)
    rows = Observation(scan.time, sampler, level + slope * distances, source=scan.name)
    together = np.maximum(patch / grain, 1) ** (space.dim - 1)
    variances = _variances(scan, slope**2 * (grain**2 / 4 + together * warp**2)) / counts
    return Edge(rows, variances, slope, summed(comm, means @ gradients))


def _without_edge(scan: Observation, state: np.ndarray) -> Edge:
    """With no edge to move, a row on the wrong side should be just past the threshold."""
    assert scan.threshold is not None
    level, inside = scan.threshold, scan.values >= 0.5
    wrong = (scan.sampler.matrix @ state > level) != inside
    values = level * (1 + EDGE_WIDTH * np.where(inside[wrong], 1, -1))
    rows = Observation(scan.time, scan.sampler.select(wrong), values, source=scan.name)
    still = np.zeros((len(values), scan.sampler.space.dim))
    return Edge(rows, _variances(scan, level**2) / rows.sampler.counts, still[:, 0], still)


def _variances(scan: Observation, of_position: np.ndarray | float) -> np.ndarray | float:
    """With that of the threshold itself, and scaled by any noise that the user gave."""
    return outline_doubt(scan) * (of_position + (EDGE_WIDTH * (scan.threshold or 0) / 2) ** 2)


def _crossings(heights: np.ndarray) -> np.ndarray:
    """Barycentric weights of the middle of the points where each cell's sides cross zero."""
    weights = np.zeros_like(heights)
    for a, b in combinations(range(heights.shape[1]), 2):
        crosses = (heights[:, a] > 0) != (heights[:, b] > 0)
        gap = np.where(crosses, heights[:, b] - heights[:, a], np.inf)
        weights[:, a] += heights[:, b] / gap
        weights[:, b] -= heights[:, a] / gap
    return weights / weights.sum(axis=1, keepdims=True)


def _missing_volumes(
    scan: Observation, state: np.ndarray, points: np.ndarray, ids: np.ndarray
) -> np.ndarray:
    """For this rank's points of the edge, the scan's tumour less the state's that is nearest."""
    assert scan.threshold is not None
    rows, space = scan.sampler, scan.sampler.space
    slopes = np.linalg.norm(rows.matrix @ gradient(space, state), axis=1)
    rise = slopes * rows.volumes ** (1 / space.dim) + 1e-9 * scan.threshold
    missing = scan.values - np.clip(0.5 + (rows.matrix @ state - scan.threshold) / rise, 0, 1)
    every, points = (joined(space.comm, part) for part in (ids, points))
    order, wrong = np.argsort(every), missing != 0
    nearest = KDTree(points[order]).query(rows.points[wrong])[1]
    volumes = summed(space.comm, np.bincount(nearest, (missing * rows.volumes)[wrong], len(every)))
    return volumes[np.searchsorted(every[order], ids)]
