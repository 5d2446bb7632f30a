"""Where a law that depends on the time bends, so that no step passes over a pulse. Collective."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from tumor_fem.parallel import largest, summed
from tumor_fem.solvers.sweeps import Sweeper

# The law is looked at about this often. A shorter pulse may be missed.
_SAMPLES = 1000
# A stretch is halved while it departs from a straight line by this share of the law's whole change.
_BEND = 0.02


def bends(sweeper: Sweeper, start: np.ndarray, landings: np.ndarray) -> list[float]:
    """Times between the `landings` that split the law's course into nearly straight stretches.

    Comparing a step with its halves cannot find those, since both may miss a pulse altogether.
    """
    terms = zip(sweeper.equation.terms, sweeper.operator.parts, strict=True)
    timed = [(own.species, part) for own, part in terms if own.title in sweeper.equation.timed]
    if not timed or len(landings) < 2:
        return []
    # The law is seen at a fixed state, which has cells wherever the tumour may come to be.
    peak, span = largest(sweeper.space.comm, start) or 1.0, landings[-1] - landings[0]
    state = (start + peak) / (1 + sweeper.states.count)
    densities = dict(zip(sweeper.equation.model.names, sweeper.states.split(state), strict=True))
    counts = np.ceil(_SAMPLES * np.diff(landings) / span).astype(int)
    edges = [np.linspace(*ends, n + 1) for ends, n in zip(pairwise(landings), counts, strict=True)]

    def moments(time: float) -> list[float]:
        sweeper.implicit.move_to(state, time, 0.0)
        found = []
        for name, density in densities.items():
            own = [part.residual() for species, part in timed if species == name]
            residual = np.nan_to_num(np.sum(own or [0 * density], axis=0), posinf=0, neginf=0)
            found += [residual.sum(), residual @ density / peak]
        return found

    times = np.concatenate([(part[1:] + part[:-1]) / 2 for part in edges])
    course = summed(sweeper.space.comm, np.array([moments(time) for time in times]))
    # A change that is only rounding error is none.
    change = np.abs(course - np.median(course, axis=0)).sum(axis=0) + 1e-6 * np.abs(course).sum()
    parts = zip(edges, np.split(course, np.cumsum(counts)[:-1]), strict=True)
    return [time for part, values in parts for time in _halved(part, values, _BEND * change)]


def _halved(edges: np.ndarray, values: np.ndarray, allowed: np.ndarray) -> Iterator[float]:
    line = np.linspace(values[0], values[-1], len(values))
    if (np.abs(values - line).sum(axis=0) > allowed).any():
        middle = len(values) // 2
        yield from _halved(edges[: middle + 1], values[:middle], allowed)
        yield float(edges[middle])
        yield from _halved(edges[middle:], values[middle:], allowed)
