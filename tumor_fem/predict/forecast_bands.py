"""A forecast's uncertainty: the model's own error, and the spread of the draws. Collective."""

from collections.abc import Callable, Sequence

import numpy as np

from tumor_fem.errors import SolveError
from tumor_fem.function_space import Space
from tumor_fem.inverse.auto.assimilation import Logits
from tumor_fem.inverse.draws import moved
from tumor_fem.inverse.result import Result
from tumor_fem.model.cavities import Cavities
from tumor_fem.model.scan_errors import ScanErrors
from tumor_fem.parallel import largest
from tumor_fem.predict.channels import Channels
from tumor_fem.progress_lines import Advance
from tumor_fem.solvers.level_sets import NODES, WEIGHTS, Fronts

_STEP = "forecast"
_WAVES = 64
# A few visits seldom show whether a misplaced edge is the scan's error or the model's, so the draws
# take at least this share of it for the model's.
_LEAST_SHARE = 0.5


class Drift:
    """The model's local error: a random walk, in which the nudged share of each step persists."""

    def __init__(self, space: Space, result: Result, cavities: Cavities) -> None:
        self._tissue_at, summary = cavities.tissue_at, result.summary
        errors = ScanErrors(**summary.get("errors", {}))
        # A forecast that starts from the last scan takes all of the edge's error for the model's.
        self._share = 1.0 if "last" in result.arrays else errors.restart or 0.0
        visits = sorted(set(summary["snapshot_times"]))
        self._space, self._errors, self._fronts = space, errors, Fronts(space)
        warp = max(errors.warp or 0, summary.get("edge_error", 0))
        # A rigid shift that stays moves one side out and the other in, much as a warp does.
        self._reach = np.hypot(warp, (errors.restart or 0) * (errors.shift or 0))
        self._last, self._gap = visits[-1], np.mean(np.diff(visits)) if visits[1:] else np.inf

    def _scale(self, time: float, least: float = 0.0) -> float:
        """The error at a time over one visit's: √(r (1 − r) + r² h), h gaps after nudging by r."""
        share = max(self._share, least)
        return float(np.sqrt(share * (1 - share) + share**2 * (time - self._last) / self._gap))

    def expected(self, state: np.ndarray, time: float) -> np.ndarray:
        """The mean of a state over the places where its edge may lie."""
        reach, tissue = self._scale(time) * self._reach, self._tissue_at(time)
        return WEIGHTS @ [self._fronts.widen(state, reach * node, tissue) for node in NODES]

    def drawn(
        self, states: np.ndarray, times: Sequence[float], index: int, moves: np.ndarray
    ) -> np.ndarray:
        """The states with one draw of the error, and their whole edges displaced by `moves`.

        Draws 2k and 2k + 1 are opposite.
        """
        errors, random, side = self._errors, np.random.default_rng(index // 2), (-1) ** index
        warp = side * self._reach * self._field(random, errors.warp_length)
        smooth = side * (errors.smooth or 0) * self._field(random, errors.smooth_length)
        found = []
        for state, time, move in zip(states, times, moves, strict=True):
            scale = self._scale(time, _LEAST_SHARE)
            state = self._fronts.widen(state, scale * warp + move, self._tissue_at(time))
            # Where there are no cells, their number cannot be in error.
            present = np.abs(state) / (np.abs(state) + (errors.smooth or 1))
            found.append(moved(state, self._scale(time) * smooth * present))
        return np.array(found)

    def _field(self, random: np.random.Generator, length: float | None) -> np.ndarray:
        """A smooth field of unit variance, as a sum of waves that no partition changes."""
        numbers = random.standard_normal((self._space.dim, _WAVES)) / (length or np.inf)
        phases = random.uniform(0, 2 * np.pi, _WAVES)
        return np.cos(self._space.points @ numbers + phases).sum(axis=1) * np.sqrt(2 / _WAVES)


def amplified(space: Space, best: np.ndarray, other: np.ndarray, factor: float) -> np.ndarray:
    """`other` with its departure from `best` scaled up in the logit, where a front moves evenly."""
    if factor == 1:
        return other
    scale = Logits(largest(space.comm, np.maximum(best, other)))
    # Far out, a diffusing tail's logit changes by a factor instead.
    before, after = (np.arcsinh(scale.of(state) / 2) for state in (best, other))
    return scale.shifted(best, 2 * (np.sinh(before + factor * (after - before)) - np.sinh(before)))


def add_spread(
    found: Result, channels: Channels, carry: Callable, samples: int, say: Callable[[str], None]
) -> None:
    """Add standard deviations, probabilities and bands, keeping only running sums."""
    summary = found.summary
    curves: list[np.ndarray] = []
    levels, indices = np.array(channels.levels)[:, None], range(len(summary["times"]))
    best = np.array(
        [[found.arrays[f"{p}density_{j}"] for p in channels.prefixes.values()] for j in indices]
    )
    sums = np.zeros((3, *best.shape))
    for index in range(samples):
        text = f"{_STEP}: iteration {index + 1} of {samples} over the posterior"
        say(Advance(_STEP, index / samples, text))
        try:
            states, curve = carry(index)
        except SolveError as error:
            if index + 1 - len(curves) > samples / 4:
                raise SolveError(f"over a quarter of the posterior draws fail; {error}") from None
            continue
        sums += states - best, (states - best) ** 2, states > levels
        curves.append(curve)
    say(Advance(_STEP, 1))
    summary["samples"] = count = len(curves)
    if count < samples:
        summary["warnings"].append(
            f"{samples - count} of {samples} posterior draws blew up, and are left out, so the "
            "upper end of the forecast is too low. Bound the parameters that allow it, as xi by 0."
        )
    mean, square, chance = sums / count
    std = np.sqrt(np.maximum(square - mean**2, 0))
    for j in indices:
        found.arrays |= channels.named(std[j], f"density_std_{j}")
        found.arrays |= channels.named(chance[j], f"probability_{j}")
    summary["notes"] += notes_on_draws(count)
    # By this rule one more draw falls inside 9 times in 10, unless even their range holds less.
    bands = np.moveaxis(np.percentile(curves, [5, 95], 0, method="weibull"), 0, 2).tolist()
    for record, own in zip([summary, *summary["by_species"].values()], bands, strict=True):
        for key, (low, high) in zip(("volume", "burden"), own, strict=True):
            record[key] |= {"low": low, "high": high}


def notes_on_draws(count: int) -> list[str]:
    """A note if even the range of `count` draws holds a further one less than 9 times in 10."""
    held = (count - 1) / (count + 1)
    if count == 0 or held >= 0.9:
        return []
    return [f"With {count} draws the band holds only {held:.0%}, not 90%. Use 19 samples or more."]
