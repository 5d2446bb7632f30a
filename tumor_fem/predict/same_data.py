"""Refuse to compare evidences unless they are probabilities of the same data. Collective."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.inverse.auto.stages import Study
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.problem import Problem
from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import summed

# Values that are the same differ by the rounding of their sums. A position is known only as well as
# it is located in a cell.
_SAME_VALUES, _SAME_PLACES = 1e-10, 1e-5


class _Scan(NamedTuple):
    """An observation, by sums that depend on neither the partition nor the order of its rows."""

    name: str
    kind: str
    time: float
    values: np.ndarray
    places: np.ndarray


class Data(NamedTuple):
    """What was observed, and how many measurements each likelihood counts."""

    scans: list[_Scan]
    counts: np.ndarray


def data_of(problem: Problem, observations: list[Observation]) -> Data:
    # Two models may call their species otherwise, so the scans of one time go by their values.
    scans = sorted(map(_scan, observations), key=lambda o: (o.time, o.kind, *o.values[::-1]))
    terms = Study(problem, Journal()).between(problem.first_time)
    return Data(scans, np.sort([term.count for term in terms]))


def _scan(seen: Observation) -> _Scan:
    if seen.burden:
        return _Scan(seen.name, "burden", seen.time, seen.values, np.zeros(1))
    comm, points = seen.sampler.space.comm, seen.sampler.points
    powers = np.array([np.ones(len(points)), np.abs(seen.values), np.maximum(seen.values, 0) ** 2])
    places = summed(comm, powers @ np.hstack([np.abs(points), np.maximum(points, 0) ** 2]))
    kind = "frame" if seen.window else "outline" if seen.threshold else "scan"
    return _Scan(seen.name, kind, seen.time, summed(comm, powers.sum(axis=1)), places)


def check_same(data: Mapping[str, Data]) -> None:
    (first, ours), *others = data.items()
    for name, theirs in others:
        if difference := _difference(ours, theirs):
            raise InputError(
                f"{first} and {name} cannot be compared, since their data differ: {difference}"
            )


def _difference(ours: Data, theirs: Data) -> str | None:
    if len(ours.scans) != len(theirs.scans):
        return f"one has {len(ours.scans)} observations, and the other {len(theirs.scans)}"
    for one, other in zip(ours.scans, theirs.scans, strict=True):
        if one.kind != other.kind or not _alike(one.time, other.time, _SAME_VALUES):
            whens = (f"{scan.name} ({scan.kind} at time {scan.time:g})" for scan in (one, other))
            return "one has {} where the other has {}".format(*whens)
        same = _alike(one.values, other.values, _SAME_VALUES)
        if not (same and _alike(one.places, other.places, _SAME_PLACES)):
            names = " and ".join(dict.fromkeys([one.name, other.name]))
            return (
                f"the values at time {one.time:g}, from {names}, are not the same on their meshes. "
                "Give both cases the same files, read alike, and the same [domain]"
            )
    if not _alike(ours.counts, theirs.counts, _SAME_PLACES):
        return (
            "their fits count different measurements. Give both the same [domain], surgery, "
            "[errors] hidden_below and smooth, and fix the density on the same part of the boundary"
        )
    return None


def _alike(one: np.ndarray | float, other: np.ndarray | float, tolerance: float) -> bool:
    return np.shape(one) == np.shape(other) and np.allclose(one, other, rtol=tolerance, atol=0)
