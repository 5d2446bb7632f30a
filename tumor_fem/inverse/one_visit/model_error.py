"""Mend the grown tumour where the scan shows it to be wrong. Collective.

The error is added to the logit of the density, in which a front is nearly a straight slope. It is
known at the scan's outlines and values, and is carried through the tissue from there.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from tumor_fem.inverse.auto.scans.layout import Layout
from tumor_fem.model.scan_errors import ScanErrors
from tumor_fem.observations.gaps import fill_gaps
from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import largest, total
from tumor_fem.solvers.level_sets import distance_from, gradient

# The logit's scale ends this far above the highest density, and starts at this share of it.
_HEADROOM, _FLOOR = 1.05, 1e-9
# Errors are cut off here, or a speck that the model never reached would raise the whole tail.
_MOST_ERROR = 6.0
_MOST_DOUBT = 3.0
# An error below the scan's own doubt cannot be seen, so the uncertainty allows for this share.
_LEAST_SHARE = 0.25
# A value counts if it is this many times its noise.
_CLEAR = 3.0


@dataclass(frozen=True)
class Estimate:
    """The density and its standard deviation, and the `share` of the misfit that it takes up."""

    density: np.ndarray
    std: np.ndarray
    share: float


def mended(layout: Layout, grown: np.ndarray, std: np.ndarray, given: ScanErrors) -> Estimate:
    """`std` is that of the grown density, as the unknowns' posterior gives it."""
    space = layout.space
    levels = [o.threshold or largest(space.comm, o.values) for o in layout.observations]
    top = _HEADROOM * max(largest(space.comm, grown), *levels)
    shares = np.maximum(grown / top, _FLOOR)
    model = logit(shares)
    slopes = np.linalg.norm(gradient(space, model), axis=1)
    pins = [
        _at_edge(o, top, slopes, given.warp) if o.threshold else _at_values(layout, o, top)
        for o in layout.observations
    ]
    targets, doubts, weights = np.moveaxis(pins, 1, 0)
    if not total(space.comm, weight := weights.sum(axis=0)):
        return Estimate(np.maximum(grown, 0), std, 0.0)

    def mean(values: np.ndarray) -> float:
        return space.mean(np.sum(weights * values, axis=0)) / space.mean(weight)

    errors = np.clip(targets - model, -_MOST_ERROR, _MOST_ERROR)
    # What the scan's own doubt does not explain is the model's error.
    share = max(1 - mean(doubts**2) / mean(errors**2), 0.0)
    share = share if given.restart is None else given.restart
    known = np.sum(weights * errors, axis=0) / np.where(weight > 0, weight, np.nan)
    logits = model + share * space.smooth(fill_gaps(layout.problem.sweeper.pattern, known))

    # The error is forgotten over about the tumour's radius.
    unknown = 1 - np.exp(-2 * distance_from(space, weight > 0) / (layout.width / 2))
    variance = max(share, _LEAST_SHARE) * (mean(doubts**2) + unknown * mean(errors**2))
    variance += (std / (top * shares * (1 - shares))) ** 2
    doubt = np.minimum(np.sqrt(variance), _MOST_DOUBT)
    spread = top * (expit(logits + doubt) - expit(logits - doubt)) / 2
    return Estimate(top * expit(logits), spread, share)


def _at_edge(scan: Observation, top: float, slopes: np.ndarray, warp: float | None) -> np.ndarray:
    """Rows of the logit that the scan calls for at each local vertex, its doubt, and its weight."""
    rows, space = scan.sampler, scan.sampler.space
    inside = np.nan_to_num(rows.to_vertices(scan.values))
    weights = inside * (1 - inside) * (np.abs(inside - 0.5) < 0.45)
    if not total(space.comm, weights):
        return np.zeros((3, space.size))
    voxel = (space.mean(weights) / space.mean(weights * rows.reach / space.spread(space.mass))) ** (
        1 / space.dim
    )
    spacing = np.maximum(space.spread(space.mass) ** (1 / space.dim), voxel)
    slope = np.exp(space.mean(weights * np.log(slopes + 0.1 / spacing)) / space.mean(weights))
    # A vertex's share of the inside goes from 0 to 1 in about this distance.
    targets = logit((scan.threshold or 0) / top) + slope * 1.3 * spacing * (inside - 0.5)
    doubt = slope * (voxel if warp is None else warp)
    return np.array([targets, np.full(space.size, doubt), weights])


def _at_values(layout: Layout, scan: Observation, top: float) -> np.ndarray:
    """The same for a scan of density, where that stands clear of its noise."""
    values = np.nan_to_num(scan.sampler.to_vertices(scan.values))
    noise = layout.noise[scan] / np.sqrt(np.maximum(scan.sampler.reach, 1))
    clear = layout.tumour & (layout.space.smooth(values) > _CLEAR * noise) & (values > noise)
    shares = np.where(clear, values / top, 0.5)
    return np.array([logit(shares), noise / (top * shares * (1 - shares)), clear / 4])
