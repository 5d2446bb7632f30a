"""Weigh one stage's observations by their noise, and measure what a fit leaves unexplained."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tumor_fem.inverse.auto.layout import Layout
from tumor_fem.inverse.auto.noise import discretisation_errors
from tumor_fem.inverse.objective import Misfit
from tumor_fem.inverse.observations import Observation
from tumor_fem.parallel import summed
from tumor_fem.solvers.sweeps import Fields
from tumor_fem.solvers.timegrid import choose_times

_TIME_TOLERANCES = (2e-5, 1e-3)
# The mesh's error may lie in just a few patterns, which nearly exact data would take for signal.
# It is allowed for as if it did, up to a noise-to-signal ratio that real noise would swamp.
_FEW, _MOST_RATIO = 3, 0.002


@dataclass(frozen=True)
class Residuals:
    """Sums for each observation, over its rows within the tumour.

    Attributes:
        squares: of the residuals, each counted once for every measurement that it averages.
        weighted: of the squared residuals under the misfit's weights.
        summary: moments of the solution at a few times, to tell how far it has moved.
    """

    rows: np.ndarray
    squares: np.ndarray
    weighted: np.ndarray
    summary: np.ndarray

    def mean_square(self, freedom: float) -> float:
        """The reduced χ², for a fit that has this many degrees of freedom."""
        rows = self.rows.sum()
        return float(self.weighted.sum() / max(rows - freedom, 0.25 * rows, 1))

    def moved_from(self, summary: np.ndarray) -> float:
        changes = np.linalg.norm(self.summary - summary, axis=1)
        return float(np.max(changes / np.maximum(np.linalg.norm(summary, axis=1), 1e-300)))


class Weighting:
    """The observations of a stage that starts at time `start`. All is collective."""

    def __init__(self, layout: Layout, observations: Sequence[Observation], start: float) -> None:
        self.observations, self.start = list(observations), start
        self._layout, self._sweeper, self._comm = layout, layout.problem.sweeper, layout.space.comm
        self.noise = np.array([layout.noise[o] for o in observations])
        sums = [
            (len(o.values), o.sampler.counts.sum(), o.sampler.counts @ o.values**2)
            for o in observations
        ]
        rows, measurements, self._energy = summed(self._comm, np.array(sums)).T
        # A smooth error spreads over about this many patterns, where noise spreads over all rows.
        self._patterns = np.minimum(rows, layout.state_basis.shape[1])
        self._most_variance = _MOST_RATIO**2 * self._energy / measurements
        #: A residual below this is no sign of a wrong model, however exact the data.
        self.floor_variance = self._most_variance / 4
        # Frames of a movie that are close in time repeat one error instead of averaging it out.
        elapsed = np.array([o.time - start for o in observations])
        frames = np.sort(elapsed[[o.window for o in observations]])
        close = np.searchsorted(frames, 2.001 * elapsed) - np.searchsorted(frames, 0.499 * elapsed)
        self._repeats = np.where([o.window for o in observations], np.maximum(close, 1), 1)

    def discretise(self, fields: Fields) -> tuple[np.ndarray, np.ndarray]:
        """A time grid whose error hides in the noise, and the discretisation errors on it."""
        visible = self.noise * np.sqrt(self._patterns / np.maximum(self._energy, 1e-300))
        tolerance = float(np.clip(np.min(visible) / 5, *_TIME_TOLERANCES))
        stops = [o.time for o in self.observations]
        times = choose_times(self._sweeper, fields, self.start, stops, tolerance)
        error = discretisation_errors(self._sweeper, fields, times, self.observations)
        return times, error + _TIME_TOLERANCES[0] ** 2 * self._energy

    def error_variance(self, error: np.ndarray) -> np.ndarray:
        """The variance of white noise that is as strong in each pattern as these errors."""
        energy = error * self._repeats
        return np.maximum(energy / self._patterns, np.minimum(energy / _FEW, self._most_variance))

    def least_dispersion(self, error: np.ndarray) -> float:
        """Small residuals may lower an estimated noise, but not a given one or a mesh's error."""
        if any(o.noise or o.threshold for o in self.observations):
            return 1.0
        floor = self.error_variance(error)
        return float(np.max(floor / (floor + self.noise**2)))

    def misfit(self, times: np.ndarray, error: np.ndarray) -> Misfit:
        variances = self.noise**2 + self.error_variance(error)
        pairs = zip(self.observations, variances, strict=True)
        return Misfit(self._sweeper, [(o, o.sampler.counts / v) for o, v in pairs], times)

    def residuals(self, misfit: Misfit, fields: Fields) -> Residuals:
        layout, count = self._layout, len(self.observations)
        sums, moments = np.zeros((3, count)), []
        for index, (observation, state) in enumerate(misfit.states(fields)):
            within = observation.sampler.matrix @ layout.tumour > 0.4
            squares = within * (observation.predict(state) - observation.values) ** 2
            sums[:, index] = (
                within.sum(),
                observation.sampler.counts @ squares,
                misfit.weights[observation] @ squares,
            )
            if index % -(-count // 6) == 0 or index == count - 1:
                moments.append((layout.space.mass_share * state) @ layout.state_basis)
        rows, squares, weighted = summed(self._comm, sums)
        return Residuals(rows, squares, weighted, summed(self._comm, np.array(moments)))
