"""What one visit shows of the density, before any fit. Collective."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import expit, logit

from tumor_fem.function_space import Space
from tumor_fem.inverse.auto.scans.outlines import Outline
from tumor_fem.inverse.links import Link
from tumor_fem.inverse.problem import Problem
from tumor_fem.model.laws import FAINT
from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import bounding_box, largest
from tumor_fem.solvers.level_sets import Fronts, gradient

# A smoothed density counts as tumour above this many standard deviations of the raw white noise,
# and above this many times the size of its own most negative value, which measures any other noise.
_ABOVE_WHITE, _ABOVE_TROUGH = 2.0, 1.3
# That threshold is clipped to between these fractions of the scan's peak.
_FAINT, _CLEAR = 0.005, 0.6
#: The width of the softplus that keeps a density positive, as a fraction of its peak. The density
#: is about linear in the Gaussian variable above it, and exponential below.
SOFTNESS = 0.1
# The decay length of the unobserved tail may differ from the assumed one by this factor.
_TAIL_RANGE = 2.0
# A scan is denoised in two bands of scale, split off by this many passes of smoothing in turn.
_BANDS = (2, 8)


class Visit(ABC):
    """What the scans of one day show of one formula of the species.

    Attributes:
        shown: the local vertices at which the visit shows tumour.
        seen: the local vertices that its scans cover.
        peak: the greatest density that it is known to hold.
        tail_std: the prior's relative standard deviation of the decay rate of the profile's
            exponential tail, which lies below the detection limit.
    """

    shown: np.ndarray
    peak: float
    tail_std = 0.3

    def __init__(self, problem: Problem, fronts: Fronts, scan: Observation) -> None:
        self.scan, self.time, self.space, self._fronts = scan, scan.time, problem.space, fronts
        self.tissue = problem.cavities.tissue_at(scan.time)
        rows = scan.sampler
        self.seen = self.space.smooth(rows.reach) > 0
        if rows.scattered:
            low, high = bounding_box(self.space.comm, rows.points)
            slack, points = 1e-9 * (self.space.high - self.space.low), self.space.points
            self.seen = np.all((points >= low - slack) & (points <= high + slack), axis=1)

    @cached_property
    def distance(self) -> np.ndarray:
        """Each local vertex's distance, through the tissue, from those that show tumour."""
        return self._fronts.distance_through(self.shown)

    @abstractmethod
    def thickness(self, capacity: float) -> float | None:
        """The front's thickness ℓ, as in ρ ∝ exp(−distance / ℓ); None if the visit shows none."""

    @abstractmethod
    def profile(self, capacity: float, thickness: float) -> tuple[Link, np.ndarray]:
        """A positive density that agrees with the visit, as link(u): the link and the local u."""

    @abstractmethod
    def _bounds(self, capacity: float, thickness: float) -> list[np.ndarray]: ...

    def bounds(self, capacity: float, thickness: float) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest local density that the visit allows."""
        least, most = self._bounds(capacity, thickness)
        return np.where(self.seen, least * self.tissue, 0), np.where(self.seen, most, np.inf)


class Measured(Visit):
    """A visit with a scan of density.

    Attributes:
        density: the scan, with its zeros at the detection limit, smoothed where it is noise, and
            continued across any cavity.
        floor: the density above which the scan is distinguishable from its noise.
    """

    def __init__(
        self, problem: Problem, fronts: Fronts, scan: Observation, noise: float, limit: float
    ) -> None:
        super().__init__(problem, fronts, scan)
        # The scan is continued across cavities, or a wall would count as a displaceable front.
        space, rows, raw = self.space, scan.sampler, problem.continued_at(scan.time, scan.shows)
        self._raw = raw
        noise_here = noise / np.sqrt(np.where(rows.reach > 0, np.maximum(rows.reach, 0.5), 1))
        smooth = space.smooth(raw, 3)
        self.peak, trough = (largest(space.comm, side * smooth) for side in (1, -1))
        # A species may be absent, and its profile still needs a scale.
        self.peak = max(self.peak, FAINT * problem.peak)
        self.floor = np.maximum(_ABOVE_WHITE * noise_here, _ABOVE_TROUGH * trough)
        self.floor = np.clip(self.floor, _FAINT * self.peak, _CLEAR * self.peak)
        self.nonzero = np.nan_to_num(rows.to_picture(scan.shown), nan=1.0)
        self.shown = (smooth > self.floor) & (self.nonzero > 0) & self.tissue
        # The greatest density that goes undetected: the noise floor, or the detection limit.
        self._rim = np.maximum(self.floor * self.nonzero, limit)

        self.density = _denoised(problem, raw + (1 - self.nonzero) * limit, noise_here)

    def thickness(self, capacity: float) -> float | None:
        whole = self.shown & (self.space.smooth(self.nonzero) > 1 - 1e-9)
        return front_thickness(self.space, self.density, whole)

    def _tail(self, thickness: float) -> np.ndarray:
        return self._rim * np.exp(-self.distance / thickness)

    def profile(self, capacity: float, thickness: float) -> tuple[Link, np.ndarray]:
        link = Link(low=0, softness=SOFTNESS * self.peak)
        density = np.where(
            self.shown, np.maximum(self.density, self.floor / 2), self._tail(thickness)
        )
        return link, link.inverse(density)

    def _thickest_tail(self, thickness: float) -> np.ndarray:
        return _TAIL_RANGE * self._tail(_TAIL_RANGE * thickness)

    def _bounds(self, capacity: float, thickness: float) -> list[np.ndarray]:
        density = np.maximum(self.density, 0) * self.shown
        return [density, np.where(self.shown, density, self._thickest_tail(thickness))]

    def capped(self, thickness: float) -> np.ndarray:
        """The scan itself, but for its noise in healthy tissue, which would grow into a tumour.

        There it is held under the thickest tail, less the noise that its negative values prove.
        """
        noise = max(largest(self.space.comm, -self._raw), 0)
        tail = np.maximum(self._thickest_tail(thickness) - noise, self._tail(thickness))
        return self._raw.clip(0, np.where(self.shown, np.inf, tail)) * self.tissue


class Outlined(Visit):
    """A visit with segmentations alone, from the lowest threshold to the highest."""

    # Outlines cannot tell a thicker tail from faster growth. A forecast starts from the assumed
    # tail, so the rates must be fitted with one that is close to it.
    tail_std = 0.15

    def __init__(self, problem: Problem, fronts: Fronts, outlines: Sequence[Outline]) -> None:
        super().__init__(problem, fronts, outlines[0].scan)
        self.outlines, self.peak = outlines, outlines[-1].level
        self.shown = np.any([outline.inside for outline in outlines], axis=0)

    def thickness(self, capacity: float) -> float | None:
        for outer, inner in pairwise(self.outlines):
            if outer.area and inner.area and (gap := inner.mean(outer.depth)) > 0:
                return gap / float(logit(inner.level / capacity) - logit(outer.level / capacity))
        return None

    def logits(self, capacity: float, thickness: float) -> np.ndarray:
        """logit(ρ / capacity) of a logistic front through the outlines, stretched between them."""
        levels = logit([outline.level / capacity for outline in self.outlines])
        found = levels[0] + self.outlines[0].depth / thickness
        for k, (outer, inner) in enumerate(pairwise(self.outlines)):
            rise = levels[k + 1] - levels[k]
            behind = np.maximum(outer.depth, 0)
            ahead = np.clip(-inner.depth, 1e-300, rise * thickness)
            found = np.where(outer.inside, levels[k] + rise * behind / (behind + ahead), found)
            found = np.where(inner.inside, levels[k + 1] + inner.depth / thickness, found)
        return found

    def profile(self, capacity: float, thickness: float) -> tuple[Link, np.ndarray]:
        return Link("logit", top=capacity), self.logits(capacity, thickness)

    def _bounds(self, capacity: float, thickness: float) -> list[np.ndarray]:
        if not largest(self.space.comm, self.shown):
            return [np.zeros(self.space.size), np.full(self.space.size, self.outlines[0].level)]
        fronts = [self.logits(capacity, thickness * _TAIL_RANGE**side) for side in (-1, 1)]
        least, most = np.min(fronts, axis=0), np.max(fronts, axis=0)
        for outer, inner in pairwise(self.outlines):
            between = outer.inside & ~(inner.inside | outer.rim | inner.rim)
            least[between], most[between] = logit([[o.level / capacity] for o in (outer, inner)])
        return [capacity * expit(least), capacity * expit(most)]


def _denoised(problem: Problem, scan: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The scan after a local Wiener filter in each band of scales.

    An initial state that kept the scan's noise would fit that noise, and be biased upwards.
    """
    space, smooth, kept = problem.space, scan, 0 * scan
    for passes in _BANDS:
        finer = smooth
        for _ in range(passes):
            # Dirichlet vertices keep their values, or smoothing would bend the slope towards them.
            smooth = np.where(problem.sweeper.free, space.smooth(smooth), scan)
        level = _ABOVE_WHITE * noise * np.sqrt(_BANDS[0] / passes)
        kept += wiener_gain(space, finer - smooth, level) * (finer - smooth)
    return smooth + kept


def wiener_gain(space: Space, detail: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    """max(1 − noise² / power, 0), where power is the local mean of detail²."""
    power = space.smooth(detail**2, 3)
    return np.maximum(power - noise**2, 0) / np.maximum(power, np.finfo(float).tiny)


def front_thickness(
    space: Space, density: np.ndarray, where: np.ndarray | bool = True
) -> float | None:
    """ℓ of the logistic front peak / (1 + exp(x / ℓ)) that is as steep as the density.

    Such a front has |∇ρ| = ρ (1 − ρ/peak) / ℓ. The two sides are averaged with weights that favour
    low densities.
    """
    peak = max(largest(space.comm, density), 1e-300)
    slopes = np.linalg.norm(gradient(space, density), axis=1)
    weights = where * (1 - density / peak) ** 4 * (density > 0)
    steepness = space.mean(weights * slopes)
    return space.mean(weights * density * (1 - density / peak)) / steepness if steepness else None
