"""One stage's misfit as a function of its latent, with its gradient and Hessian. Collective."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tumor_fem.inverse.auto.curvature.rows import Patterns, Rows
from tumor_fem.inverse.auto.evidence.arrowhead import Arrow
from tumor_fem.inverse.auto.fields.blocks import Blocks
from tumor_fem.inverse.auto.misfit.likelihood import Likelihood, Seen
from tumor_fem.inverse.auto.scans.layout import Layout
from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import summed, total
from tumor_fem.solvers.sweeps import Fields


@dataclass(frozen=True)
class Evaluation:
    """The misfit, what the sweep saw, and if asked for the gradient in the coefficients."""

    value: float
    seen: Seen
    gradient: np.ndarray


@dataclass(frozen=True)
class Objective:
    """The misfit on one time grid, with the weights and the errors' patterns held.

    Attributes:
        fixed: the fields that no block gives.
        visits: the times of the visits, in the order of their errors in the latent.
        patterns: for each scan, its rows by the errors of its visit.
        dispersion: the factor on the noise's variance that `variances` hold.
    """

    layout: Layout
    blocks: Blocks
    fixed: Fields
    visits: list[float]
    times: np.ndarray = field(default_factory=lambda: np.empty(0))
    variances: Mapping[Observation, np.ndarray] = field(default_factory=dict)
    patterns: Mapping[Observation, Patterns] = field(default_factory=dict)
    dispersion: float = 1.0

    @cached_property
    def _visit_of(self) -> dict[Observation, int]:
        return {scan: self.visits.index(scan.time) for scan in self.patterns}

    def fields(self, latent: np.ndarray) -> dict[str, np.ndarray]:
        return {**self.fixed, **self.blocks.fields(latent)}

    def _errors(self, latent: np.ndarray) -> np.ndarray:
        return latent[self.blocks.size :].reshape(max(len(self.visits), 1), -1)

    def likelihood(self, latent: np.ndarray, seen: Seen) -> Likelihood:
        errors = self._errors(latent)
        offsets = {o: self.patterns[o] @ errors[k] for o, k in self._visit_of.items()}
        return Likelihood(self.variances, offsets, self.times, seen)

    def value(self, latent: np.ndarray) -> Evaluation:
        cost = self.likelihood(latent, Seen())
        states = self.layout.problem.sweeper.forward(self.fields(latent), list(self.times))
        value = sum(cost.value(node, state) for node, state in enumerate(states))
        return Evaluation(total(self.layout.space.comm, value), cost.seen, np.empty(0))

    def gradient(self, latent: np.ndarray) -> Evaluation:
        space, cost = self.layout.space, self.likelihood(latent, Seen())
        tangents = self.blocks.tangents(latent)
        value, slopes = self.layout.problem.sweeper.gradient(
            self.fields(latent), list(self.times), cost, list(tangents)
        )
        ghosts = (0, space.size - space.owned)
        shared = sum(np.pad(slopes[name], ghosts) @ tangents[name] for name in tangents)
        own = np.zeros_like(self._errors(latent))
        for scan, k in self._visit_of.items():
            own[k] += self.patterns[scan].pull(cost.loss(scan).slopes)
        return Evaluation(value, cost.seen, summed(space.comm, np.append(shared, own)))

    def hessian(self, latent: np.ndarray, seen: Seen) -> Arrow:
        """The Gauss-Newton Hessian in the coefficients, on rank 0."""
        cost = self.likelihood(latent, seen)
        rows = {
            node: [Rows(o.sampler, cost.loss(o).weights, self.patterns.get(o)) for o in found]
            for node, found in cost.nodes.items()
        }
        scans = {node for node, found in cost.nodes.items() if any(not o.window for o in found)}
        return self.layout.linearised(self.blocks).hessian(
            self.blocks.tangents(latent), self.fields(latent), self.times, rows, scans
        )
