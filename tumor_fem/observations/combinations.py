"""Scans of each species and of their sum, from the scans of one time that add up to them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from tumor_fem.errors import blamed_on, listed
from tumor_fem.model.species import with_sum
from tumor_fem.model.views import SUM, View, Views
from tumor_fem.observations.observation import Observation
from tumor_fem.observations.volumes import by_formula
from tumor_fem.parallel import total


def spelt_alike(observations: Iterable[Observation], views: Views) -> list[Observation]:
    """With one spelling of each formula that they show. Collective."""
    found = []
    for seen in observations:
        with blamed_on(seen.name):
            name = views[seen.shows].name
        found.append(seen if seen.shows == name else replace(seen, shows=name))
    return found


def combinations(scans: Sequence[Observation], views: Views) -> list[Observation]:
    """Those that `scans` lack, and that densities measured at the same places give. Collective."""
    found, shown = [], {(scan.time, scan.shows) for scan in scans}
    for time in sorted({scan.time for scan in scans}):
        own = [o for o in scans if o.time == time and not o.threshold and views[o.shows].linear]
        for name in with_sum(views.species):
            if own and (time, name) not in shown and (scan := _combined(own, views[name], views)):
                found.append(scan)
    return found


def series_of(observations: Iterable[Observation], views: Views) -> dict[str, list[Observation]]:
    """The snapshots and their `combinations` by what they show, with the sum first. Collective."""
    scans = spelt_alike((o for o in observations if not o.window), views)
    return by_formula(sorted([*scans, *combinations(scans, views)], key=lambda o: o.shows != SUM))


def _combined(scans: Sequence[Observation], wanted: View, views: Views) -> Observation | None:
    weights = np.array([views[scan.shows].weights for scan in scans])
    factors = np.linalg.lstsq(weights.T, wanted.weights)[0].round(12)
    parts = [(factor, scan) for factor, scan in zip(factors, scans, strict=True) if factor]
    if not np.allclose(factors @ weights, wanted.weights):
        return None
    first = parts[0][1]
    apart = any(not np.array_equal(o.sampler.points, first.sampler.points) for _, o in parts)
    if total(first.sampler.space.comm, apart):
        return None
    values = np.sum([factor * scan.values for factor, scan in parts], axis=0)
    source = listed(dict.fromkeys(scan.name for _, scan in parts))
    return replace(first, values=values, source=source, shows=wanted.name, nonzero=None)
