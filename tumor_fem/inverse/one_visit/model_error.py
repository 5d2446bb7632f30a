"""Mend the grown tumour where the scan shows it to be wrong. Collective.

The error is added to the logit of the density, in which a front is nearly a straight slope. It is
known at the scan's outlines and values, and is carried through the tissue from there.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from tumor_fem.inverse.auto.scans.layout import Layout
from tumor_fem.model.scan_errors import ScanErrors
from tumor_fem.observations.gaps import fill_gaps
from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import largest, total
from tumor_fem.solvers.level_sets import distance_from, gradient

# The logit's scale ends this far above the highest density.
_HEADROOM = 1.05
# Below this share of that, a solution is rounding and ripple. There it is taken to fall by a factor
# of e within this share of the tumour's width, so that nearer tissue still ranks higher.
_FLOOR, _FAR_TAIL = 1e-5, 0.05
# Errors are cut off here, or a speck that the model never reached would raise the whole tail.
_MOST_ERROR = 6.0
_MOST_DOUBT = 3.0
# An error below the scan's own doubt cannot be seen, so the uncertainty allows for this share.
_LEAST_SHARE = 0.25
# A value counts if it is this many times its noise. No mesh holds its logit closer than this.
_CLEAR, _LEAST_DOUBT = 3.0, 0.1
# A vertex's share of an outline's inside goes from 0 to 1 in about this many spacings.
_RAMP = 1.3
# The mean root of the size of a standard normal variable.
_NORMAL_ROOT = 0.822


@dataclass(frozen=True)
class Estimate:
    """The density and its standard deviation, and the `share` of the misfit that it takes up."""

    density: np.ndarray
    std: np.ndarray
    share: float


class _Pins(NamedTuple):
    """The logit that a scan calls for at each local vertex, with its doubt and its weight.

    An outline also says on which `side` of that the logit lies, where it has no weight.
    """

    target: np.ndarray
    doubt: np.ndarray | float
    weight: np.ndarray
    side: np.ndarray | float = 0.0


def mended(layout: Layout, grown: np.ndarray, std: np.ndarray, given: ScanErrors) -> Estimate:
    """`std` is that of the grown density, as the unknowns' posterior gives it."""
    space, scans = layout.space, layout.observations
    levels = [o.threshold or largest(space.comm, o.values) for o in scans]
    top = _HEADROOM * max(largest(space.comm, grown), *levels)
    shares = np.maximum(grown / top, _FLOOR)
    model = logit(shares) - distance_from(space, shares > _FLOOR) / (_FAR_TAIL * layout.width)
    pins = [
        _at_edge(o, top, model, given.warp) if o.threshold else _at_values(layout, o, top)
        for o in scans
    ]
    weight = np.sum([pin.weight for pin in pins], axis=0)
    if not total(space.comm, weight):
        return Estimate(np.maximum(grown, 0), std, 0.0)

    target = sum(pin.weight * pin.target for pin in pins) / np.where(weight > 0, weight, np.nan)
    # Where outlines run together, their mean would satisfy neither.
    errors = np.clip(_on_their_sides(target, pins) - model, -_MOST_ERROR, _MOST_ERROR)
    of_scan = sum(space.mean(pin.weight * pin.doubt**2) for pin in pins) / space.mean(weight)
    # The variance from the mean root, which a few specks cannot sway.
    roots = space.mean(weight * np.sqrt(np.nan_to_num(np.abs(errors)))) / space.mean(weight)
    misfit = (roots / _NORMAL_ROOT) ** 4
    # What the scan's own doubt does not explain is the model's error.
    share = max(1 - of_scan / misfit, 0.0) if given.restart is None else given.restart
    agreeing = _on_their_sides(model + fill_gaps(layout.problem.sweeper.pattern, errors), pins)
    logits = model + share * (agreeing - model)

    # The error is forgotten over about the tumour's radius.
    unknown = 1 - np.exp(-2 * distance_from(space, weight > 0) / (layout.width / 2))
    variance = max(share, _LEAST_SHARE) * (of_scan + unknown * misfit)
    variance += (std / (top * shares * (1 - shares))) ** 2
    doubt = np.minimum(np.sqrt(variance), _MOST_DOUBT)
    spread = top * (expit(logits + doubt) - expit(logits - doubt)) / 2
    return Estimate(top * expit(logits), spread, share)


def _on_their_sides(logits: np.ndarray, pins: list[_Pins]) -> np.ndarray:
    for pin in pins:
        logits = np.where(pin.side * (logits - pin.target) < 0, pin.target, logits)
    return logits


def _at_edge(scan: Observation, top: float, model: np.ndarray, warp: float | None) -> _Pins:
    """Unless its `warp` is given, an outline is taken to be right to within a voxel."""
    rows, space = scan.sampler, scan.sampler.space
    depth = np.nan_to_num(rows.to_vertices(scan.values) - 0.5)
    weight = (0.25 - depth**2) * (np.abs(depth) < 0.45) * (rows.reach > 0)
    level = logit((scan.threshold or 0) / top)
    if not (edge := space.mean(weight)):
        # An empty outline says only that the density stays below it.
        target = np.full(space.size, level - _LEAST_DOUBT)
        return _Pins(target, _LEAST_DOUBT, (depth < 0) * (model > level) / 4)
    slopes = np.linalg.norm(gradient(space, model), axis=1)
    mass = space.spread(space.mass)
    voxel = (edge / space.mean(weight * rows.reach / mass)) ** (1 / space.dim)
    spacing = np.maximum(mass ** (1 / space.dim), voxel)
    slope = np.exp(space.mean(weight * np.log(slopes + 0.1 / spacing)) / edge)
    target = level + slope * _RAMP * spacing * depth
    return _Pins(target, slope * (voxel if warp is None else warp), weight, np.sign(depth))


def _at_values(layout: Layout, scan: Observation, top: float) -> _Pins:
    """Where a scan of density stands clear of its noise."""
    values = np.nan_to_num(scan.sampler.to_vertices(scan.values))
    noise = layout.noise[scan] / np.sqrt(np.maximum(scan.sampler.reach, 1))
    clear = layout.tumour & (layout.space.smooth(values) > _CLEAR * noise) & (values > noise)
    shares = np.where(clear, values / top, 0.5)
    doubt = np.hypot(noise / (top * shares * (1 - shares)), _LEAST_DOUBT)
    return _Pins(logit(shares), doubt, clear / 4)
