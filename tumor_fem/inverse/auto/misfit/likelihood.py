"""Minus the log likelihood of the scans, given the solution and each visit's errors."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tumor_fem.observations.observation import Observation
from tumor_fem.observations.sampling import Sampler
from tumor_fem.solvers.timegrid import node_of, weights_at

#: Beyond this many standard deviations a residual is an artefact, and its pull fades.
OUTLIER = 3.5


@dataclass(frozen=True)
class Loss:
    """This rank's share of a sum over rows, and each row's slope and Gauss-Newton curvature."""

    value: float
    slopes: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Seen:
    """What one sweep saw: the solution at each snapshot's time, and at each frame's rows."""

    states: dict[float, np.ndarray] = field(default_factory=dict)
    frames: dict[Observation, np.ndarray] = field(default_factory=dict)

    def density(self, rows: Observation) -> np.ndarray:
        return self.frames[rows] if rows.window else rows.sampler.of(self.states[rows.time])


class Likelihood:
    """The cost of one sweep, which fills in `seen`. Collective.

    `variances` has those of each observation's independent errors, and `offsets` what its visit's
    errors add to it. `nodes` has the observations that are nearest to each node of the grid.
    """

    def __init__(
        self,
        variances: Mapping[Observation, np.ndarray],
        offsets: Mapping[Observation, np.ndarray],
        times: np.ndarray,
        seen: Seen,
    ) -> None:
        self.variances, self._offsets, self.seen = variances, offsets, seen
        self._times = times
        self.nodes: dict[int, list[Observation]] = defaultdict(list)
        for observation in variances:
            self.nodes[node_of(times, observation.time)].append(observation)

    @cached_property
    def _shares(self) -> dict[int, list[tuple[Observation, dict[int, float]]]]:
        """The observations that each node's state enters, with the weights of all their nodes."""
        shares = defaultdict(list)
        for rows in self.variances:
            weights = weights_at(self._times, rows.time)
            for node in weights:
                shares[node].append((rows, weights))
        return shares

    def residuals(self, rows: Observation) -> np.ndarray:
        return rows.response(self.seen.density(rows)) + self._offsets.get(rows, 0) - rows.values

    def loss(self, rows: Observation) -> Loss:
        """Gaussian, with tails that fall off as a power."""
        residuals, variances = self.residuals(rows), self.variances[rows]
        squares = residuals**2 / variances
        excess = np.maximum(squares / OUTLIER**2, 1)
        value = 0.5 * np.sum(squares / excess + OUTLIER**2 * np.log(excess))
        weights = 1 / (variances * excess * rows.sampler.copies)
        slopes = weights * residuals
        if rows.threshold:
            gain = rows.gain(residuals + rows.values)
            slopes, weights = gain * slopes, gain**2 * weights
        return Loss(float(value) / rows.sampler.copies, slopes, weights)

    def value(self, node: int, state: np.ndarray) -> float:
        """The loss of the observations that this node completes. Nodes come in order."""
        shares, frames = self._shares.get(node, []), self.seen.frames
        sampled = {s: s.matrix @ state for s in {rows.sampler for rows, _ in shares if rows.window}}
        for rows, weights in shares:
            if rows.window:
                frames[rows] = frames.get(rows, 0) + weights[node] * sampled[rows.sampler]
            else:
                self.seen.states[rows.time] = state
        return sum(self.loss(rows).value for rows, weights in shares if node == max(weights))

    def slope(self, node: int, state: np.ndarray) -> np.ndarray | None:
        slopes: dict[Sampler, np.ndarray] = {}
        for rows, weights in self._shares.get(node, ()):
            slope = weights[node] * self.loss(rows).slopes
            slopes[rows.sampler] = slopes.get(rows.sampler, 0) + slope
        pulls = [rows.transpose @ slope * rows.copies for rows, slope in slopes.items()]
        return np.sum(pulls, axis=0) if pulls else None
