"""Assimilate a visit: correct a solution so that it agrees with the scans. Collective.

The correction is known where the visit shows the density or an outline. It is extended harmonically
from there in logit(ρ), where a uniform correction translates a logistic front, including its tail
below the detection limit.
"""

import numpy as np
from scipy.special import expit, logit

from tumor_fem.inverse.auto.defaults import Defaults
from tumor_fem.inverse.auto.fit import Fit
from tumor_fem.inverse.auto.likelihoods import Values
from tumor_fem.inverse.auto.scans.visits import (
    Measured,
    Outlined,
    Visit,
    front_thickness,
    wiener_gain,
)
from tumor_fem.observations.gaps import fill_gaps
from tumor_fem.parallel import largest, total

# The logit is that of ρ / top, with top = _TOP × the highest density. The ratio is clipped at
# FLOOR, below which a solution is only rounding error and numerical oscillation.
_TOP, FLOOR = 1.05, 1e-5


class Logits:
    """The transform logit(ρ / top), for densities up to a `peak`."""

    def __init__(self, peak: float) -> None:
        self.top = _TOP * max(peak, np.finfo(float).tiny)

    @classmethod
    def covering(cls, state: np.ndarray, visit: Visit) -> "Logits":
        seen = visit.density if isinstance(visit, Measured) else visit.peak
        return cls(largest(visit.space.comm, np.maximum(state, seen)))

    def of(self, density: np.ndarray) -> np.ndarray:
        return logit(np.clip(density / self.top, FLOOR, 1 - FLOOR))

    def density(self, logits: np.ndarray) -> np.ndarray:
        return self.top * expit(logits)

    def shifted(self, density: np.ndarray, change: np.ndarray | float) -> np.ndarray:
        """The density with `change` added to its logit, tapered linearly to 0 below the floor."""
        return self.density(self.of(density) + change) * np.clip(density / (FLOOR * self.top), 0, 1)


def last_seen(defaults: Defaults, fit: Fit) -> np.ndarray:
    """The solution moved onto the last visit, but for each scan's rigid shift."""
    problem, terms, shown = defaults.problem, fit.objective.likelihoods, {}
    for visit in defaults.at(problem.snapshots[-1].time):
        k = next(k for k, term in enumerate(terms) if term.scan is visit.scan)
        shown[visit.scan.shows] = _moved_onto(defaults, fit, visit, k)
    whole = fit.here.wholes[k].clip(0)
    return problem.views.matching(shown, whole) * problem.states.each(visit.tissue)


def _moved_onto(defaults: Defaults, fit: Fit, visit: Visit, k: int) -> np.ndarray:
    """What a visit shows, from the solution for its likelihood k."""
    objective, state, shift = fit.objective, fit.here.states[k], 0.0
    term, part = objective.likelihoods[k], objective.error_parts.get("shift")
    lone = isinstance(visit, Outlined) and visit.outlines[0].area and not defaults.shows_front
    # The assumed front rises to the capacity, which one species of several need not reach.
    if lone and defaults.problem.views.share(visit.scan.shows) == 1:
        # One outline does not show the front's shape, and the rates were fitted to the assumed one.
        link, latent = visit.profile(defaults.capacity, defaults.thickness)
        return np.where(visit.seen, link(latent)[0], state.clip(0)) * visit.tissue
    if part and isinstance(term, Values) and term.modes is not None:
        shift = -term.modes[:, part] @ fit.here.errors[objective.scans.index(k), part]
    return assimilated(defaults, visit, state, shift)


def assimilated(
    defaults: Defaults, visit: Visit, state: np.ndarray, artefact: np.ndarray | float = 0.0
) -> np.ndarray:
    """The corrected local state. `artefact` is the scan's estimated error, which is removed."""
    space, scale = defaults.space, Logits.covering(state, visit)
    thickness = min(front_thickness(space, state) or defaults.thickness, defaults.radius)
    least, most = visit.bounds(scale.top, thickness)
    if isinstance(visit, Outlined):
        known = np.any([outline.rim for outline in visit.outlines], axis=0)
        wanted = scale.density(visit.logits(scale.top, thickness))
    else:
        assert isinstance(visit, Measured)
        misfit = visit.density - artefact - state
        known, least = visit.shown & visit.seen, 0 * least
        wanted = np.maximum(state + wiener_gain(space, misfit * known, visit.floor) * misfit, 0)
        most = np.where(known, np.inf, most + np.abs(artefact))
    change = np.where(known, scale.of(wanted) - scale.of(state), np.nan)
    pattern = defaults.problem.sweeper.pattern
    change = fill_gaps(pattern, change) if total(space.comm, known) else np.zeros_like(state)
    moved = np.where(known, wanted, scale.shifted(state, change))
    return np.clip(moved, least, most) * visit.tissue
