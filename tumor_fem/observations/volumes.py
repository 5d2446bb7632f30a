"""The tumour's volume at each visit, and how fast it grows, from the scans alone. Collective."""

from collections.abc import Iterable, Sequence

import numpy as np

from tumor_fem.function_space import UNIT_BALL
from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import largest, summed, total

_LEVELS = 1000


def visits(observations: Iterable[Observation], threshold: float) -> list[Observation]:
    """One snapshot for each time, in order: a density, or else the outline nearest `threshold`.

    The observations should all show the same.
    """
    snapshots = sorted(
        (o for o in observations if not o.window),
        key=lambda o: -1 if o.threshold is None else abs(o.threshold - threshold),
        reverse=True,
    )
    return sorted({o.time: o for o in snapshots}.values(), key=lambda o: o.time)


def by_formula(observations: Iterable[Observation]) -> dict[str, list[Observation]]:
    """The snapshots, grouped by what they show."""
    found: dict[str, list[Observation]] = {}
    for scan in (o for o in observations if not o.window):
        found.setdefault(scan.shows, []).append(scan)
    return found


def as_density(scan: Observation, threshold: float) -> np.ndarray:
    """A scan's values, scaled if it is a segmentation so that its outline lies at `threshold`."""
    return scan.values if scan.threshold is None else 2 * threshold * scan.values


def measured_volume(scan: Observation, threshold: float) -> float:
    inside = as_density(scan, threshold) > threshold
    return total(scan.sampler.space.comm, scan.sampler.volumes @ inside)


def volume_table(scan: Observation) -> np.ndarray:
    """Two rows: levels from 0 to the scan's peak, and the volume in which it exceeds each."""
    comm = scan.sampler.space.comm
    levels = np.linspace(0, max(largest(comm, scan.values), 0), _LEVELS + 1)
    passed = np.searchsorted(levels, scan.values)
    volumes = summed(comm, np.bincount(passed, scan.sampler.volumes, _LEVELS + 2))
    return np.array([levels, np.cumsum(volumes[::-1])[::-1][1:]])


def ball_radius(volumes: np.ndarray, dim: int) -> np.ndarray:
    return (volumes / UNIT_BALL[dim]) ** (1 / dim)


def edge_speed(seen: Sequence[Observation], threshold: float) -> float:
    """The least-squares slope of the radius of a ball as large as the tumour; 0 for one scan."""
    if len(seen) < 2:
        return 0.0
    volumes = np.array([measured_volume(scan, threshold) for scan in seen])
    radii = ball_radius(volumes, seen[0].sampler.space.body_dim)
    return float(np.polyfit([scan.time - seen[-1].time for scan in seen], radii, 1)[0])
