"""The rules that a forecast has to beat, which need no model: no change, and the uniform margin.

They work on the scans' own measurements, so that the mesh blurs no outline. All is collective.
"""

from collections.abc import Sequence

import numpy as np

from tumor_fem.observations.observation import Observation
from tumor_fem.observations.volumes import as_density, edge_speed
from tumor_fem.parallel import joined
from tumor_fem.solvers.level_sets import nearest_of

#: Two visits give the rules a rate, and a third tests them.
FEWEST_VISITS = 3


def plain_predictions(
    seen: Sequence[Observation], time: float, points: np.ndarray, threshold: float
) -> dict[str, np.ndarray]:
    """By each rule's name, its density at this rank's points from one scan of each past visit."""
    return {
        "no change": no_change(seen[-1], points, threshold),
        "uniform margin": uniform_margin(seen, time, points, threshold),
    }


def no_change(last: Observation, points: np.ndarray, threshold: float) -> np.ndarray:
    """The density at this rank's points, from the last scan's nearest measurement."""
    rows, values = _all_rows(last, threshold)
    return values[nearest_of(rows, points)[1]]


def uniform_margin(
    seen: Sequence[Observation], time: float, points: np.ndarray, threshold: float
) -> np.ndarray:
    """The density at this rank's points, if the last outline widens at its past rate until `time`.

    The gain takes the median density within the outline. An outline that has shrunk stays as it is.
    """
    last = seen[-1]
    margin = edge_speed(seen, threshold) * (time - last.time)
    rows, values = _all_rows(last, threshold)
    before, inside = values[nearest_of(rows, points)[1]], values > threshold
    if margin <= 0 or inside.all() or not inside.any():
        return before
    distance, edge = nearest_of(rows[inside], points)
    # The outline runs halfway between a measurement inside and the next one outside.
    rim = nearest_of(rows[~inside], rows[inside][edge])[0] / 2
    gained = (distance - rim <= margin) & (before <= threshold)
    return np.where(
        gained, _median(values[inside], _whole(last, last.sampler.volumes)[inside]), before
    )


def _whole(scan: Observation, local: np.ndarray) -> np.ndarray:
    """All ranks' measurements on every rank, in an order that no partition changes."""
    comm = scan.sampler.space.comm
    return joined(comm, local)[np.argsort(joined(comm, scan.sampler.ids))]


def _all_rows(scan: Observation, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    return _whole(scan, scan.sampler.points), _whole(scan, as_density(scan, threshold))


def _median(values: np.ndarray, volumes: np.ndarray) -> float:
    """Weighted by volume, since measurements are denser where the mesh is fine."""
    order = np.argsort(values, kind="stable")
    below = np.cumsum(volumes[order]) - volumes[order] / 2
    return float(np.interp(volumes.sum() / 2, below, values[order]))
