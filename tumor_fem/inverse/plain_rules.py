"""The rules that a forecast has to beat, which need no model: no change, and the uniform margin.

They work on the scans' own rows, so that the mesh blurs no outline. Everything is collective.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.spatial import KDTree

from tumor_fem.inverse.observations import Observation
from tumor_fem.parallel import total

_UNIT_BALL = {1: 2.0, 2: np.pi, 3: 4 * np.pi / 3}


def visits(observations: Iterable[Observation], threshold: float) -> list[Observation]:
    """One snapshot for each time, in order: a density, or else the outline nearest `threshold`."""
    snapshots = sorted(
        (o for o in observations if not o.window),
        key=lambda o: -1 if o.threshold is None else abs(o.threshold - threshold),
        reverse=True,
    )
    return sorted({o.time: o for o in snapshots}.values(), key=lambda o: o.time)


def as_density(scan: Observation, threshold: float) -> np.ndarray:
    """A scan's rows, scaled if it is a segmentation so that its outline lies at `threshold`."""
    return scan.values if scan.threshold is None else 2 * threshold * scan.values


def measured_volume(scan: Observation, threshold: float) -> float:
    inside = as_density(scan, threshold) > threshold
    return total(scan.sampler.space.comm, scan.sampler.volumes @ inside)


def no_change(last: Observation, points: np.ndarray, threshold: float) -> np.ndarray:
    """The density at this rank's points, from the nearest row of the last scan."""
    rows, values = _all_rows(last, threshold)
    return values[_nearest(rows, points)[1]]


def edge_speed(seen: Sequence[Observation], threshold: float) -> float:
    """The least-squares slope of the radius of a ball as large as the tumour."""
    dim = seen[0].sampler.space.dim
    radii = [(measured_volume(scan, threshold) / _UNIT_BALL[dim]) ** (1 / dim) for scan in seen]
    return float(np.polyfit([scan.time - seen[-1].time for scan in seen], radii, 1)[0])


def uniform_margin(
    seen: Sequence[Observation], time: float, points: np.ndarray, threshold: float
) -> np.ndarray:
    """The density at this rank's points, if the last outline widens at its past rate until `time`.

    The gain takes the median density within the outline. An outline that has shrunk stays as it is.
    """
    last = seen[-1]
    margin = edge_speed(seen, threshold) * (time - last.time)
    rows, values = _all_rows(last, threshold)
    before, inside = values[_nearest(rows, points)[1]], values > threshold
    if margin <= 0 or inside.all() or not inside.any():
        return before
    distance, edge = _nearest(rows[inside], points)
    # The outline runs halfway between a row inside and the next one outside.
    rim = _nearest(rows[~inside], rows[inside][edge])[0] / 2
    gained = (distance - rim <= margin) & (before <= threshold)
    return np.where(
        gained, _median(values[inside], _whole(last, last.sampler.volumes)[inside]), before
    )


def _whole(scan: Observation, local: np.ndarray) -> np.ndarray:
    """All ranks' rows on every rank, in an order that no partition changes."""
    ids, parts = zip(*scan.sampler.space.comm.allgather((scan.sampler.ids, local)), strict=True)
    return np.concatenate(parts)[np.argsort(np.concatenate(ids))]


def _all_rows(scan: Observation, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    return _whole(scan, scan.sampler.points), _whole(scan, as_density(scan, threshold))


def _nearest(rows: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distance to the nearest row, and its index."""
    # Grids are full of ties, which rounding would settle differently on each partition.
    nudge = 1e-9 * np.abs(rows).max() * np.sqrt([2, 3, 5])[: rows.shape[1]]
    return KDTree(rows).query(points + nudge)


def _median(values: np.ndarray, volumes: np.ndarray) -> float:
    """By volume, since rows are crowded where the mesh is fine."""
    order = np.argsort(values, kind="stable")
    below = np.cumsum(volumes[order]) - volumes[order] / 2
    return float(np.interp(volumes.sum() / 2, below, values[order]))
