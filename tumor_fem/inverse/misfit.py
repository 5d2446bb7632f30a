"""The weighted least-squares misfit between a solution and the observations."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import total
from tumor_fem.solvers.sweeps import Fields, Sweeper
from tumor_fem.solvers.timegrid import node_of

Weighted = tuple[Observation, np.ndarray]


class Misfit:
    """½ Σ weight · (predicted − measured)², for a solution that starts at `times[0]`."""

    def __init__(self, sweeper: Sweeper, terms: Sequence[Weighted], times: np.ndarray) -> None:
        self.sweeper, self.times, self.weights = sweeper, times, dict(terms)
        self._views = sweeper.equation.views
        self.terms: dict[int, list[Weighted]] = defaultdict(list)
        for observation, weights in terms:
            self.terms[node_of(times, observation.time)].append((observation, weights))

    def value(self, node: int, state: np.ndarray) -> float:
        pairs = self.terms.get(node, ())
        return sum(0.5 * float(w @ (self._seen(o, state) - o.values) ** 2) for o, w in pairs)

    def _seen(self, observation: Observation, state: np.ndarray) -> np.ndarray:
        return observation.predict(self._views[observation.shows].of(state))

    def slope(self, node: int, state: np.ndarray) -> np.ndarray | None:
        additive = None
        for observation, weights in self.terms.get(node, ()):
            predicted = self._seen(observation, state)
            residual = weights * observation.gain(predicted) * (predicted - observation.values)
            view = self._views[observation.shows]
            pulled = view.pulled(state, observation.sampler.transpose @ residual)
            additive = pulled if additive is None else additive + pulled
        return additive

    def __call__(self, fields: Fields) -> float:
        """The misfit. Collective."""
        states = enumerate(self.sweeper.forward(fields, list(self.times)))
        return total(self.sweeper.space.comm, sum(self.value(*item) for item in states))

    def gradient(self, fields: Fields, names: Sequence[str]) -> tuple[float, dict[str, np.ndarray]]:
        """The misfit, and its derivative in each named field's owned values. Collective."""
        return self.sweeper.gradient(fields, list(self.times), self, names)

    def states(self, fields: Fields) -> Iterator[tuple[Observation, np.ndarray]]:
        """Each observation with the solution at its time. Collective."""
        for node, state in enumerate(self.sweeper.forward(fields, list(self.times))):
            for observation, _ in self.terms.get(node, ()):
                yield observation, state
