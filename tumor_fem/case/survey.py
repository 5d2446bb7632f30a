"""Where each scan puts the tumour and how much of it, and what looks wrong. Collective."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tumor_fem.case.burden import NOTABLE_LOSS, share_outside
from tumor_fem.case.domain import Domain
from tumor_fem.case.field_files import Samples
from tumor_fem.io.images.grids import Grid
from tumor_fem.observations.observation import Observation
from tumor_fem.observations.volumes import visits
from tumor_fem.parallel import largest, summed, total

# If a tumour grows or shrinks in place, the smaller of two visits' lies within the larger. If under
# this share of it does, it has moved.
_LEAST_OVERLAP = 1 / 3
# Shares and per cent, or 1 and 255, differ by more than this, and two visits hardly ever do.
_MOST_CHANGE = 50


@dataclass(frozen=True)
class Reading:
    """What a snapshot holds within the mesh.

    Attributes:
        burden: the integral of its density, which for a segmentation is 1 inside.
        centre: that density's, if it has any.
        volume: where the density exceeds `level`.
    """

    burden: float
    centre: list[float] | None
    level: float
    volume: float


def measure(domain: Domain, samples: Samples, seen: Observation, level: float | None) -> Reading:
    """An image is summed by its voxels, and other data by their share of the mesh.

    The level is by default half the snapshot's peak.
    """
    comm, layout, rows = domain.comm, samples.layout, seen.sampler
    if isinstance(layout, Grid) and not (domain.box and layout.key() == domain.box.key()):
        mine = np.flatnonzero(domain.within(layout, seen.name) & np.isfinite(samples.values))
        mine = mine[comm.rank :: comm.size]
        values, points = samples.values[mine], layout.points(mine)
        weights = layout.measure * domain.space.girth(points)
    else:
        values, points, weights = seen.values, rows.points, rows.volumes
    level = 0.5 if seen.threshold else level or max(largest(comm, seen.values), 0) / 2
    burden, moments = total(comm, weights * values), summed(comm, (weights * values) @ points)
    # Under a symmetry the centre is the origin, and not the mean radius.
    moments *= domain.space.symmetry is None
    centre = (moments / burden).tolist() if burden > 0 else None
    return Reading(burden, centre, level, total(comm, weights[values > level]))


def loss_notes(domain: Domain, samples: Samples, name: str) -> list[str]:
    """Name a scan of whose tumour the mesh misses a notable share."""
    if (lost := share_outside(samples, domain.within(samples.layout, name))) <= NOTABLE_LOSS:
        return []
    return [
        f"{lost:.0%} of the tumour in {name} lies outside the mesh or its mask, and is left out. "
        "Check that they line up, with `tumor-fem check --out`."
    ]


def nesting_notes(readings: Mapping[Observation, Reading]) -> list[str]:
    """Name an outline that is hardly smaller than one of the same time at a lower density."""
    outlines = sorted((o for o in readings if o.threshold), key=lambda o: (o.time, o.threshold))
    return [
        f"The outline at {inner.threshold:g} in {inner.name} has {volume / whole:.0%} of the "
        f"volume of that at {outer.threshold:g}, which should be larger. Check their labels."
        for outer, inner in pairwise(outlines)
        if outer.time == inner.time
        and (volume := readings[inner].volume) > 0.95 * (whole := readings[outer].volume) > 0
    ]


def change_notes(observations: Sequence[Observation], operations: Sequence[float]) -> list[str]:
    """Name successive visits whose tumours lie apart, or whose densities are of other scales.

    Either is to be expected across the time of an operation.
    """
    notes = []
    for pair in pairwise(visits(observations, 0)):
        if any(pair[0].time <= time < pair[1].time for time in operations):
            continue
        space = pair[0].sampler.space
        fields = np.array([o.sampler.to_vertices(o.values)[: space.owned] for o in pair])
        fields = np.where(np.isfinite(fields).all(axis=0), fields, 0)
        peaks = np.array([max(largest(space.comm, field), 0) for field in fields])
        if not any(o.threshold for o in pair) and peaks.max() > _MOST_CHANGE * peaks.min() > 0:
            notes.append(
                f"The density peaks near {peaks[0]:.3g} in {pair[0].name} and {peaks[1]:.3g} in "
                f"{pair[1].name}. If their units differ, give one a `scale`."
            )
        dense = fields > peaks[:, None] / 2
        *sizes, both = (total(space.comm, space.mass[part]) for part in (*dense, dense.all(axis=0)))
        if both < _LEAST_OVERLAP * min(sizes):
            notes.append(
                f"The tumours in {pair[0].name} and {pair[1].name} overlap by only "
                f"{both / min(sizes):.0%}. The visits may not be registered, or one may be "
                "mirrored: check their headers, and that each has an `anatomy` for registration."
            )
    return notes
