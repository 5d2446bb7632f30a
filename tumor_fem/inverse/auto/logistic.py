"""The preset for the law  ± ρ (μ − ξ ρ): its parameters' links and priors. Collective."""

from dataclasses import replace

import numpy as np

from tumor_fem.inverse.auto.defaults import Defaults
from tumor_fem.inverse.auto.parameters import Parameter
from tumor_fem.inverse.auto.representation import bounded, coefficient
from tumor_fem.inverse.links import Link
from tumor_fem.inverse.paper.first_guess import rates_from_counts
from tumor_fem.inverse.unknowns import NO_BOUNDS, Unknown

# The prior standard deviation of a rate's level, in units of its size.
_RATE_STD = 3.0
# That of the capacity's logarithm, if densities are measured and if they are not.
_CAPACITY_STDS = 1.5, 0.1
# The capacity shows only behind the front, so it has this share of a rate's splines.
_CAPACITY_SPLINES = 0.5


def rates(defaults: Defaults, share: float = 1.0) -> list[Parameter]:
    """The unknown ones of μ and ξ, with this share of the usual splines.

    Their priors come from the scans alone, so that a guess is no more than a place to start.
    """
    problem, unknowns, found = defaults.problem, defaults.problem.unknowns, list[Parameter]()
    counted = rates_from_counts(problem, problem.density_at(problem.first_time).clip(0))
    if cohort := problem.model.cohort:
        # One visit has no change in the number of cells.
        counted = counted or {"mu": np.full(problem.space.size, cohort.mean_of("mu"))}
    rate = defaults.tumour_mean((counted if "mu" in problem.sought else problem.given)["mu"])
    # Even a tumour that stands still may grow here and shrink there.
    size = float(np.hypot(rate, 1 / problem.duration))
    if "mu" in problem.sought:
        reason = "the rate that explains the change in the number of cells"
        found.append(_plain(defaults, "mu", rate, size, unknowns["mu"].bounds, reason, share))
    if "xi" in problem.sought and _follows_mu(defaults):
        found.append(_over_capacity(defaults, size, share))
    elif "xi" in problem.sought:
        # A negative ξ would let a growing tumour blow up.
        positive = unknowns["xi"].bounds is NO_BOUNDS and problem.model.reaction == "growth"
        bounds = (0, np.inf) if positive else unknowns["xi"].bounds
        level, reason = (
            abs(rate) if positive else rate,
            "the prior mean of mu, divided by the capacity",
        )
        level, size = level / defaults.capacity, size / defaults.capacity
        found.append(_plain(defaults, "xi", level, size, bounds, reason, share))
    return found


def _plain(
    defaults: Defaults,
    name: str,
    level: float,
    size: float,
    bounds: tuple[float, float],
    reason: str,
    share: float,
) -> Parameter:
    link, unknown = bounded(*bounds, 0.03 * size), defaults.problem.unknowns[name]
    mean = link.inverse(defaults.assume(f"prior.{name}.mean", unknown.mean, level, reason), 1)
    found = coefficient(defaults, name, link, (float(mean), _RATE_STD * size), size, share)
    if std := found.prior.hypers.get("std"):
        reason = f"a first value only: the fit estimates it from the data, up to {std.most:.3g}"
        defaults.assume(f"prior.{name}.std", std.given, std.median, reason)
    return found


def _follows_mu(defaults: Defaults) -> bool:
    """Whether ξ can be written as μ over a capacity. A case's settings for ξ are for ξ itself."""
    mu, xi = (defaults.problem.unknowns[name] for name in ("mu", "xi"))
    unsaid = replace(xi, value=None, splines=None) == Unknown(xi.kind) and xi.bounds is NO_BOUNDS
    # A smooth capacity would hand any roughness that a case expects in μ on to ξ.
    unsaid = unsaid and mu.prior == "smooth"
    return defaults.problem.model.reaction == "growth" and unsaid and xi.kind in ("field", mu.kind)


def _over_capacity(defaults: Defaults, size: float, share: float) -> Parameter:
    """ξ = μ₊ / K by the logarithm of 1 / K. With the softplus μ₊, a negative μ is plain decay."""
    # A tumour that ends in a step is packed as densely as it can be.
    std = _CAPACITY_STDS[not defaults.has_density] * defaults.gradual**2
    # Where ξ is uniform the capacity varies by as large a share as μ does, so it has that scale.
    level, scale = (-np.log(defaults.capacity), std), min(std, 1)
    found = coefficient(defaults, "xi", Link("log"), level, scale, share * _CAPACITY_SPLINES)
    return replace(found, scale=1.0, times=("mu", Link(low=0, softness=0.1 * size)))
