"""Whether a scan's zeros are measured, or censored below a detection limit. Collective."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import joined

# The density at an outline is extrapolated from the measurements within this many spacings of it.
_RIM = 2
# A step counts not at all below the first of these multiples of the noise, since clipping the noise
# at zero could cause it, and fully above the second.
_CLEAR_OF_NOISE = (1.5, 2.5)
# The ratio of the upper quartile to the density at the outline. Below the first value, which
# texture alone can reach, zeros are measured; above the second they are censored.
_RISES = (1.5, 2.0)


@dataclass(frozen=True)
class Zeros:
    """What the zeros of some scans stand for.

    Attributes:
        step: the density from which the scans fall to zero; 0 if they do not.
        hidden: 1 if zeros are censored (ρ < step), 0 if they are measured (ρ = 0), or in between.
    """

    step: float = 0.0
    hidden: float = 0.0

    @property
    def limit(self) -> float:
        return self.hidden * self.step

    @property
    def drop(self) -> float:
        """The part of the step that is a true jump in density, not the detection limit."""
        return self.step - self.limit

    @property
    def level(self) -> float:
        """The outline's density: the detection limit, or half the height of a true jump."""
        return (self.step + self.limit) / 2


def zeros_of(scans: Sequence[Observation], noise: float, free: np.ndarray) -> Zeros:
    """Classify the zeros: they are censored if the density goes on rising inside the outline.

    A detection limit is common to all the visits. So one scan that steps straight from its full
    density to zero shows that the tumour itself ends there. A step within the noise is only
    clipping. `free` marks the local vertices whose density the boundary does not prescribe.
    """
    rims = [rows for scan in scans if len((rows := _by_depth(scan, free))[0])]
    if not rims:
        return Zeros()
    depths, values = np.hstack(rims)
    near = depths < max(_RIM, depths.min() + 1)
    step = np.polynomial.polynomial.polyfit(depths[near], values[near], 1, full=True)[0][0]
    highest = max(np.mean(own[1, own[0] < own[0].min() + 1]) for own in rims)
    step *= np.interp(step / noise, _CLEAR_OF_NOISE, (0, 1))
    rise = np.percentile(values, 75) / max(highest, noise)
    return Zeros(float(step), float(np.interp(rise, _RISES, (0, 1)))) if step > 0 else Zeros()


def _by_depth(scan: Observation, free: np.ndarray) -> np.ndarray:
    """Two rows, for all ranks' non-zero measurements: their depths and their values.

    Depth is the distance from the edge of the zeros, in units of the measurements' spacing.
    """
    rows = scan.sampler
    points, shown, values, free = (
        joined(rows.space.comm, part)
        for part in (rows.points, scan.shown, scan.values, rows.matrix @ free)
    )
    seen, hidden = shown > 0, (shown == 0) & (free > 0.5)
    # Noise that reaches below 0 also passes through it, which gives a few zeros by chance.
    if rows.scattered or hidden.sum() <= np.sum(values[seen] < 0) or not seen.any():
        return np.empty((2, 0))
    distances = KDTree(points[hidden]).query(points[seen])[0]
    # A slice between two layers of voxels measures each place twice.
    spacing = np.median(KDTree(np.unique(points, axis=0)).query(points[seen], 2)[0][:, 1])
    depths = np.where(shown[seen] < 1 - 1e-9, 0, distances / spacing - 0.5)
    # Rounded, so that the measurements chosen by depth do not depend on the partition.
    return np.array([depths.round(6), values[seen] / shown[seen]])
