"""What each visit says of the density, as the bounds that a restart moves the solution into."""

import numpy as np

from tumor_fem.inverse.auto.scans.layout import Layout
from tumor_fem.observations.sampling import Sampler
from tumor_fem.parallel import bounding_box, largest
from tumor_fem.solvers.level_sets import distance_from

# A hidden tail falls by a factor of e within this share of the tumour's width.
_LONGEST_TAIL = 0.1


def restart_bounds(layout: Layout, time: float) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest local density; unbounded where nothing was seen. Collective."""
    space, scans = layout.space, [o for o in layout.problem.snapshots if o.time == time]
    low, high = np.zeros(space.size), np.full(space.size, np.inf)
    if scans[0].threshold is None:
        # Noise beyond the tumour would grow into tumours of its own.
        shown = layout.shown[time]
        low = np.maximum(layout.denoised(time), 0) * shown
        if level := layout.errors.hidden_below:
            shown = scans[0].sampler.to_vertices(scans[0].shown) > 0.5
        else:
            level = max(largest(space.comm, low[shown & (space.smooth(shown * 1.0) < 1 - 1e-9)]), 0)
        high = np.where(shown, low, level * _tail(layout, shown))
    else:
        for scan in scans:
            inside = scan.sampler.to_vertices(scan.values) > 0.5
            low = np.maximum(low, (scan.threshold or 0) * inside)
            ceiling = (scan.threshold or 0) * (_tail(layout, inside) if scan is scans[0] else 1)
            high = np.minimum(high, np.where(inside, np.inf, ceiling))
    seen = np.any([_covered(scan.sampler) for scan in scans], axis=0)
    return np.where(seen, low, -np.inf), np.where(seen, np.maximum(high, low), np.inf)


def _tail(layout: Layout, inside: np.ndarray) -> np.ndarray:
    """The most that the density can be beyond an outline, as a share of that on it."""
    if layout.step.sheer:
        return np.zeros(len(inside))
    return np.exp(-distance_from(layout.space, inside) / (_LONGEST_TAIL * layout.width))


def _covered(sampler: Sampler) -> np.ndarray:
    space = sampler.space
    if not sampler.scattered:
        return space.smooth(sampler.reach) > 0
    low, high = bounding_box(space.comm, sampler.points)
    slack = 1e-9 * (space.high - space.low)
    return np.all((space.points >= low - slack) & (space.points <= high + slack), axis=1)
