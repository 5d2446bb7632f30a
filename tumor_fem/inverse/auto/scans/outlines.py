"""Scans that are zero outside an outline. Such a zero means "too faint to see". Collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from tumor_fem.inverse.auto.scans.noise import estimate_noise
from tumor_fem.inverse.problem import Problem
from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import joined, total

# An outline hides at least this share of a scan, and its step is at least this share of the
# tumour's density and this many times the noise. Zeros are otherwise taken as measured.
_LEAST_SHARE, _LEAST_STEP, _TIMES_NOISE = 0.05, 0.08, 3


@dataclass(frozen=True)
class Step:
    """The density just inside the scans' outlines, and deep inside; 0 if they have none."""

    height: float = 0.0
    dense: float = 0.0

    @property
    def sheer(self) -> bool:
        """Whether the density itself falls at the outline, so that little can lie hidden."""
        return self.height > 0.7 * self.dense

    @property
    def level(self) -> float:
        """The density at the outline. An edge too sharp for the scan lies at half its height."""
        return self.dense / 2 if self.sheer else self.height


def step_at_outlines(problem: Problem) -> Step:
    scans = [o for o in problem.snapshots if o.threshold is None]
    if not scans or not all(_has_outline(problem, scan) for scan in scans):
        return Step()
    insides = [_inside(scan) for scan in scans]
    if not all(total(problem.comm, len(inside.values)) for inside in insides):
        return Step()
    depths, values = (np.concatenate(rows) for rows in zip(*map(_by_depth, scans), strict=True))
    rim = depths < 2
    design = np.column_stack([np.ones(rim.sum()), depths[rim]])
    step = np.linalg.lstsq(design, values[rim])[0][0]
    dense = np.percentile(values, 75)
    if step < max(_LEAST_STEP * dense, _TIMES_NOISE * np.median(estimate_noise(insides))):
        return Step()
    return Step(float(step), float(dense))


def split_at_outlines(
    observations: Sequence[Observation], level: float, sheer: bool
) -> list[Observation]:
    """Each outlined scan as a segmentation at `level`, and the values that it measures.

    Those are the ones inside, unless the edge is `sheer` and hides nothing.
    """
    parts = []
    for scan in observations:
        if not level or scan.window or scan.threshold is not None:
            parts.append(scan)
            continue
        parts.append(replace(scan, values=scan.shown, threshold=level, noise=None, nonzero=None))
        inside = scan if sheer else _inside(scan)
        if total(scan.sampler.space.comm, len(inside.values)):
            parts.append(inside)
    return parts


def _inside(scan: Observation) -> Observation:
    return replace(scan.select(scan.shown > 1 - 1e-9), nonzero=None)


def _has_outline(problem: Problem, scan: Observation) -> bool:
    # A zero that the boundary prescribes hides nothing.
    hidden = (scan.shown == 0) & (scan.sampler.matrix @ problem.sweeper.implicit.free > 0.5)
    counts = scan.sampler.counts
    share = total(problem.comm, counts @ hidden) / total(problem.comm, counts)
    return not scan.sampler.scattered and share > _LEAST_SHARE


def _by_depth(scan: Observation) -> tuple[np.ndarray, np.ndarray]:
    """Of all ranks' rows that show something: how many rows deep each lies, and its value."""
    space = scan.sampler.space
    points, shown, values = (
        joined(space.comm, rows) for rows in (scan.sampler.points, scan.shown, scan.values)
    )
    seen = shown > 0
    distances = KDTree(points[~seen]).query(points[seen])[0]
    spacing = np.median(KDTree(points).query(points[seen], 2)[0][:, 1])
    depths = np.where(shown[seen] < 1 - 1e-9, 0, distances / spacing - 0.5)
    # Rounded, so that no row is at the rim on one partition and not on another.
    return depths.round(6), values[seen] / shown[seen]
