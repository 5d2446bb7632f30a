"""Any law's unknown coefficients as parameters, with their priors and first values. Collective."""

import numpy as np

from tumor_fem.inverse.auto import logistic
from tumor_fem.inverse.auto.defaults import Defaults
from tumor_fem.inverse.auto.levels import with_cohort
from tumor_fem.inverse.auto.parameters import Parameter
from tumor_fem.inverse.auto.representation import (
    bounded,
    coefficient,
    diffusivity,
    logarithmic,
    nearest,
)
from tumor_fem.model.equation import DIFFUSION
from tumor_fem.solvers.sweeps import Fields

# The prior standard deviation of log diffusivity.
_DIFFUSION_STD = 2.5
# Over a study, cells are expected to diffuse across this share of the tumour's radius.
_SPREAD = 0.2
# A guess gives a parameter's order of magnitude: this factor is one standard deviation.
_ORDER = 10.0
# One trial start has this share of the built-in rates. Its tumour keeps an edge near the scans',
# without which an outline's residuals would have no gradient.
_STILL = 0.1


def coefficients(defaults: Defaults, share: float = 1.0) -> list[Parameter]:
    """The unknown ones, with this share of the usual splines."""
    problem = defaults.problem
    found = logistic.rates(defaults, share) if problem.model.logistic else []
    if DIFFUSION in problem.sought:
        found.append(_diffusivity(defaults, share))
    named = problem.model.named
    found += [_named(defaults, name, share) for name in problem.sought if name in named]
    return with_cohort(defaults, found)


def _named(defaults: Defaults, name: str, share: float) -> Parameter:
    """Log-normal if it is positive and has no `std`; otherwise normal, within its bounds."""
    unknown, guess = defaults.problem.unknowns[name], defaults.problem.given[name]
    reason = "the guess, which is taken to give the order of magnitude"
    level = defaults.assume(f"prior.{name}.mean", unknown.mean, defaults.tumour_mean(guess), reason)
    low, high = unknown.bounds
    if low >= 0 and unknown.std is None:
        link, std, scale = logarithmic(low, high), float(np.log(_ORDER)), 1.0
    else:
        size = max(np.sqrt(defaults.tumour_mean(guess**2)), abs(level)) or unknown.std or 0.0
        std = (high - low) / 2 if high - low < np.inf else _ORDER * size
        scale = max(size, std / _ORDER)
        link = bounded(low, high, 0.03 * (size or scale))
    return coefficient(defaults, name, link, (float(link.inverse(level, 1)), std), scale, share)


def _diffusivity(defaults: Defaults, share: float) -> Parameter:
    problem, unknown = defaults.problem, defaults.problem.unknowns[DIFFUSION]
    speed, bounds = defaults.radius / problem.duration / _law_of_diffusion(defaults), unknown.bounds
    reason = "cells diffuse across a fifth of the tumour's radius during the study"
    # A front's diffusivity is about its thickness times its speed. Where no scan shows the
    # thickness, a fit could otherwise flatten the front until it took on any outline.
    if not defaults.shows_front and bounds == (0, np.inf) and unknown.mean is None:
        bounds = (0, defaults.thickness * speed)
        reason += "; no scan shows how thick the front is, so the diffusivity is capped at "
        reason += f"{bounds[1]:.4g}, unless [bounds] diffusion is given"
    usual = _SPREAD**2 * defaults.radius * speed
    level = defaults.assume("prior.diffusion.mean", unknown.mean, usual, reason)
    return diffusivity(defaults, level, _DIFFUSION_STD, problem.given[DIFFUSION], share, bounds)


def _law_of_diffusion(defaults: Defaults) -> float:
    """γ over the diffusivity, in the tumour, at the capacity and at the last time."""
    problem, ones = defaults.problem, np.ones(defaults.space.size)
    sweeper = problem.sweeper
    sweeper.set_coefficients(problem.given | dict.fromkeys(problem.model.built_in, ones))
    sweeper.equation.set_time(problem.first_time + problem.duration)
    gamma = sweeper.equation.gamma_at(defaults.capacity)
    return 1.0 if gamma is None else defaults.tumour_mean(gamma)


def starts(defaults: Defaults, parameters: list[Parameter]) -> list[dict[str, np.ndarray]]:
    """Coefficients to try first: the priors' means, a tumour that hardly changes, and the guess."""
    rates = (p for p in parameters if p.name in defaults.problem.model.built_in and not p.times)
    still = {p.name: _STILL * p.field(p.prior.mean)[0] for p in rates}
    return [guessed(defaults, parameters, fields) for fields in ({}, still, defaults.problem.given)]


def guessed(
    defaults: Defaults, parameters: list[Parameter], given: Fields
) -> dict[str, np.ndarray]:
    """The coefficients of those parameters for which fields are given."""
    found, fields = {}, dict(given)
    for parameter in parameters:
        factor = parameter.times[1](fields[parameter.times[0]])[0] if parameter.times else 1
        if parameter.name in given:
            found[parameter.name] = nearest(defaults, parameter, given[parameter.name] / factor)
        else:
            fields[parameter.name] = factor * parameter.field(parameter.prior.mean)[0]
    return found
