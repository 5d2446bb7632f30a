"""The state that a stage starts from, as parameters: at the first visit or at 0. Collective."""

import numpy as np
from scipy import sparse

from tumor_fem.inverse.auto.defaults import Defaults
from tumor_fem.inverse.auto.parameters import Parameter
from tumor_fem.inverse.auto.priors import rough
from tumor_fem.inverse.auto.representation import bounded, coefficient, usual_length
from tumor_fem.inverse.auto.scans.visits import SOFTNESS
from tumor_fem.inverse.links import Link
from tumor_fem.inverse.problem import Problem
from tumor_fem.inverse.splines import nearest_coefficients
from tumor_fem.parallel import largest
from tumor_fem.solvers.sweeps import Fields
from tumor_fem.solvers.timegrid import choose_times

# An unseen tail is followed down to this density, which is of no consequence.
_NO_CELLS = 1e-12
# Its slope is uncertain only down to this density. Beyond the splines one coefficient scales the
# whole tail, and could raise it into a ring.
_FEW_CELLS = 1e-3
# A species that is found as a difference of scans is taken to be at least this share of all the
# cells, since no scan is exact enough to show less, and a density of 0 could not be corrected.
_LEAST_SHARE = 0.01
# A relative error of the time steps that is good enough for a first guess.
_ROUGHLY = 0.02


def profiles(defaults: Defaults) -> dict[str, tuple[Link, np.ndarray]]:
    """For each species, a positive density that agrees with the first visit, as link(u).

    One that a scan shows by itself has that scan's profile. The others follow from the formulas.
    """
    problem, found, shown = defaults.problem, {}, {}
    for visit in defaults.at(problem.first_time):
        link, latent = visit.profile(defaults.capacity, defaults.thickness)
        shown[visit.scan.shows] = link(latent)[0]
        if (alone := problem.views[visit.scan.shows].alone) is not None:
            found[problem.model.starts[alone]] = link, latent
    if len(found) == problem.states.count:
        return found
    densities = problem.starts_from(shown, _guessed(problem, shown))
    least = _LEAST_SHARE * problem.states.cells(problem.states.start(densities))
    for name in (name for name in densities if name not in found):
        density, link = np.maximum(densities[name], least), Link("log")
        if name not in problem.unseen:
            link = Link(low=0, softness=SOFTNESS * largest(problem.comm, density))
        found[name] = link, link.inverse(density)
    return found


def _guessed(problem: Problem, shown: dict[str, np.ndarray]) -> Fields:
    """The unseen species that are known only at time 0, as the guessed model then makes them."""
    names = [name for name in problem.unseen if name not in problem.open_starts]
    if not (names and problem.first_time):
        return {}
    fields = {**problem.given, **problem.starts_from(shown)} | {n: problem.given[n] for n in names}
    grown = _grown(problem, fields, _times_to_first(problem, fields))
    return {name: problem.states.as_start(grown)[name] for name in names}


def at_first_visit(
    defaults: Defaults, about: Fields | None = None, share: float = 1.0
) -> list[Parameter]:
    """Each species that is not known then: a loose correction to its profile, or to `about`."""
    problem, found, own = defaults.problem, [], profiles(defaults)
    for name in problem.model.starts if problem.first_time else problem.open_starts:
        (link, offset), unknown = own[name], problem.unknowns[name]
        offset = offset if about is None else link.inverse(about[name])
        lattice = defaults.start_lattice(name, share)
        # The latent changes by this much where the tail changes by a factor of e.
        fold, basis = link.softness, lattice.basis(defaults.space.points)
        std = fold
        if name in problem.unseen and unknown.mean and unknown.std:
            std = float(np.log1p(unknown.std / unknown.mean))
        prior = rough(lattice, std, usual_length(lattice))
        tilt = defaults.visits[0].tail_std * fold * _folds(defaults, basis, _FEW_CELLS)
        prior.trend = np.column_stack([prior.trend, tilt])
        found.append(Parameter(name, basis, prior, 3 * fold, link, lattice, offset=offset))
    return found


def _folds(defaults: Defaults, basis: sparse.csr_array, least: float) -> np.ndarray:
    """The coefficients of how many factors of e the first visit's tail falls by, to `least`."""
    folds = np.minimum(defaults.visits[0].distance / defaults.thickness, -np.log(least))
    return nearest_coefficients(defaults.space, basis, folds)


def at_time_zero(defaults: Defaults, guesses: Fields) -> list[Parameter]:
    """Each unknown ρ₀. Its prior falls away outside the first visit's tumour, as the tail does."""
    problem, shown, mean, found = defaults.problem, defaults.shown_at_first, defaults.space.mean, []
    species = dict(zip(problem.model.starts, problem.model.species, strict=False))
    for name in problem.open_starts:
        unknown, peak = problem.unknowns[name], largest(problem.comm, guesses[name])
        link = bounded(*unknown.bounds, SOFTNESS * peak)
        reason = "the first visit's mean density, less its growth since time 0"
        level = mean(guesses[name] * shown) / mean(shown)
        level = defaults.assume(
            f"prior.{species.get(name, name)}.mean", unknown.mean, level, reason
        )
        density = coefficient(defaults, name, link, (float(link.inverse(level, 1)), peak), peak)
        if density.lattice:
            fall = link.softness * _folds(defaults, density.basis, _NO_CELLS)
            density.prior.mean -= fall
            density.prior.trend = np.column_stack([density.prior.trend, fall])
        found.append(density)
    return found


def shrunk(problem: Problem, fields: Fields) -> Fields:
    """The cells at the first visit, scaled down by as much as they would grow over their age."""
    states, mean, scale = problem.states, problem.space.mean, 1.0
    before, times = mean(states.cells(states.start(fields))), _times_to_first(problem, fields)
    pairs = zip(problem.model.names, problem.model.starts, strict=True)
    cells = [start for name, start in pairs if name in problem.model.cells]
    for _ in range(6):
        grown = _grown(problem, {**fields, **{n: scale * fields[n] for n in cells}}, times)
        scale *= np.clip(before / max(mean(states.cells(grown)), 1e-300), 0.05, 1)
    return {name: scale * fields[name] for name in cells}


def _times_to_first(problem: Problem, fields: Fields) -> np.ndarray:
    return choose_times(problem.sweeper, fields, 0.0, [problem.first_time], _ROUGHLY)


def _grown(problem: Problem, fields: Fields, times: np.ndarray) -> np.ndarray:
    *_, grown = problem.sweeper.forward(fields, list(times))
    return grown
