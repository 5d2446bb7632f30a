"""Weigh one stage's observations by their white noise and the discretisation's error."""

from collections.abc import Mapping, Sequence

from mpi4py import MPI

import numpy as np

from tumor_fem.inverse.auto.misfit.likelihood import OUTLIER, Likelihood
from tumor_fem.inverse.auto.scans.layout import Layout
from tumor_fem.inverse.auto.scans.noise import discretisation_errors
from tumor_fem.model.scan_errors import ScanErrors
from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import largest, summed, total
from tumor_fem.solvers.sweeps import Fields
from tumor_fem.solvers.timegrid import choose_times

_TIME_TOLERANCES = (2e-5, 4e-3)
# The mesh's error may lie in just a few patterns, which nearly exact data would take for signal.
# It is allowed for as if it did, up to a noise-to-signal ratio that real noise would swamp.
_FEW, _MOST_RATIO = 3, 0.002
# The share of smooth noise's variance that is taken to be too fine for its splines. Without it, a
# blurred scan would seem exact at just the scale where the mesh is not.
_TOO_FINE = 0.1
# A patch lies at the front if its mean squared slope is above this share of the steepest one's.
_AT_FRONT = 0.01

Variances = Mapping[Observation, np.ndarray]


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
        self._measured = np.array([o.threshold is None for o in observations])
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
        # How far each row lies beyond the splines that carry smooth noise, from 0 to 1.
        beyond = 1 - layout.error_basis.sum(axis=1)
        samplers = dict.fromkeys(o.sampler for o in observations if o.threshold is None)
        self._beyond = {rows: rows.matrix @ beyond for rows in samplers}
        self._patches = {rows: layout.error_lattice.patches(rows.points) for rows in samplers}
        self._spline_rows = max(layout.rows_per_error_spline, 1)

    def time_tolerance(self, errors: ScanErrors) -> float:
        """A relative error that hides in the noise, or in the model's own error."""
        visible = self.noise * np.sqrt(self._patterns / np.maximum(self._energy, 1e-300))
        drift = (errors.restart or 0) * (errors.warp or 0) / self._layout.width
        return float(np.clip(np.min(visible) / 5, *_TIME_TOLERANCES) + drift / 10)

    def slack(self) -> float:
        """How many times less exact than for exact data the time steps and their solves may be."""
        return self.time_tolerance(ScanErrors()) / _TIME_TOLERANCES[0]

    def discretise(self, fields: Fields, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """A time grid, and the discretisation errors on it."""
        scans, frames = ([o.time for o in self.observations if o.window == w] for w in (0, 1))
        times = choose_times(self._sweeper, fields, self.start, scans, tolerance, frames)
        error = discretisation_errors(self._sweeper, fields, times, self.observations)
        return times, error + _TIME_TOLERANCES[0] ** 2 * self._energy

    def _error_variance(self, error: np.ndarray) -> np.ndarray:
        """The variance of white noise that is as strong in each pattern as these errors."""
        energy = error * self._repeats
        return np.maximum(energy / self._patterns, np.minimum(energy / _FEW, self._most_variance))

    def _white(self, error: np.ndarray) -> dict[Observation, np.ndarray]:
        variances = self.noise**2 + self._error_variance(error)
        pairs = zip(self.observations, variances, strict=True)
        return {o: variance / o.sampler.counts for o, variance in pairs if o.threshold is None}

    def variances(
        self, error: np.ndarray, rest: Variances, dispersion: float, smooth: float
    ) -> Variances:
        """Smooth noise that its splines do not carry counts as white noise."""
        found = dict(rest)
        for o, white in self._white(error).items():
            shares = _TOO_FINE + self._spline_rows * self._beyond[o.sampler] ** 2
            found[o] = dispersion * white + (not o.window) * shares * smooth**2 + rest.get(o, 0)
        return found

    def dispersion(
        self, fitted: Likelihood, error: np.ndarray, rest: Variances, freedom: float
    ) -> float:
        """The factor on the white noise's variance that the residuals near the tumour call for.

        Smooth noise that is too fine for its splines does not average out over neighbouring rows.
        It counts as the white noise that would scatter as much from one patch of rows to the next.
        """
        if not self._measured.any():
            return 1.0
        rows = self._scaled(fitted, error, rest)
        found = _variance(self._comm, np.vstack(list(rows.values())), freedom)
        if self._layout.errors.smooth != 0:
            found = max(found, _variance(self._comm, self._by_patch(rows), 0))
        # Small residuals may lower an estimated noise, but not a given one or a mesh's error.
        if any(o.noise for o in self.observations):
            return max(found, 1.0)
        floor = self._error_variance(error)
        return max(found, float(np.max((floor / (floor + self.noise**2))[self._measured])))

    def with_straying(
        self,
        fitted: Likelihood,
        error: np.ndarray,
        rest: Variances,
        slopes: Variances,
        freedom: float,
    ) -> Variances:
        """`rest`, and the variance of a front that strays from patch to patch.

        No spline follows that, and it takes all of a patch's rows with it. Its size is what the
        patches at the front scatter by, beyond the white noise and `rest`.
        """
        if not slopes:
            return rest
        squares = {o: slope**2 for o, slope in slopes.items()}
        known, steep = (self._by_patch(self._scaled(fitted, error, v)) for v in (rest, squares))
        units = steep[:, 1] / np.maximum(steep[:, 2], 1)
        front = units > _AT_FRONT * largest(self._comm, units)
        (sums, others, sizes), units, found = known[front].T, units[front], dict(rest)
        for _ in range(3):
            white = self.dispersion(fitted, error, found, freedom) * sizes
            groups = np.column_stack([sums / np.sqrt(units), (others + white) / units, sizes])
            stray = _variance(self._comm, groups, freedom)
            found |= {o: rest[o] + stray * square for o, square in squares.items()}
        return found

    def _scaled(self, fitted: Likelihood, error: np.ndarray, known: Variances) -> Variances:
        """For the rows near the tumour, `_variance`'s columns in units of their white noise."""
        rows = {}
        for o, white in self._white(error).items():
            near = self._beyond[o.sampler] < 0.1
            scaled = [fitted.residuals(o) / np.sqrt(white), known.get(o, 0) / white, near]
            rows[o] = np.column_stack(scaled) * near[:, None]
        return rows

    def _by_patch(self, rows: Variances) -> np.ndarray:
        """This rank's share of the patches, with the sums of their rows."""
        sums = np.vstack([self._patches[o.sampler] @ table for o, table in rows.items()])
        return summed(self._comm, sums)[self._comm.rank :: self._comm.size]


def _variance(comm: MPI.Intracomm, groups: np.ndarray, freedom: float) -> float:
    """The variance in a row that would explain the groups' sums, but for outliers.

    The columns are each group's sum of residuals, sum of their known variances, and size.
    """
    sums, known, sizes = groups[groups[:, 2] > 0].T
    squares, others = sums**2 / sizes, known / sizes
    count = total(comm, len(squares))
    explained = min(freedom / max(count, 1), 0.75)
    found = total(comm, squares) / max(count, 1) + 1e-12
    for _ in range(20):
        shares = found / (found + others)
        capped = np.minimum(squares / (found + others), OUTLIER**2)
        ratio = total(comm, shares @ capped) / max(total(comm, shares), 1)
        found, before = found * ratio / (1 - explained) + 1e-12, found
        if abs(found - before) < 1e-6 * found:
            break
    return found
