"""What a fit hands to its cohort, and what it makes of a cohort's prior. Collective."""

from typing import Any

import numpy as np
from scipy import linalg, special

from tumor_fem.errors import listed
from tumor_fem.inverse.auto.defaults import Defaults
from tumor_fem.inverse.auto.laplace import Laplace
from tumor_fem.inverse.auto.levels import Levels, levels_of, observed_law
from tumor_fem.inverse.auto.uncertainty.posterior import Posterior
from tumor_fem.inverse.measurements import Measurement
from tumor_fem.inverse.result import AHEAD, Result
from tumor_fem.model.equation import RATE
from tumor_fem.parallel import from_root, summed

# The step of a finite difference, in a level's prior standard deviations.
_STEP = 1e-6
# A combination of levels is taken not to change the law if it does so by under this share of what
# another does.
_INERT = 1e-3
# So few of a cohort's own tumours would be called unlike it.
_FALSE_ALARMS = 0.01


def pooled_record(
    result: Result, defaults: Defaults, posterior: Posterior, mesh_errors: dict[str, float]
) -> dict[str, Any]:
    """The levels' likelihood, with this fit's prior divided out, and each estimate's interval."""
    levels = levels_of(defaults, posterior.parameters.named.values())
    weights, summary = levels.weights, result.summary

    def moments(laplace: Laplace) -> tuple[np.ndarray, ...]:
        factor = laplace.covariances.unknowns.pull(weights.T)
        narrowed = linalg.solve_triangular(laplace.root, factor, trans="T")
        return factor.T @ factor, laplace.mode[0] @ factor, narrowed.T @ narrowed

    mean, (prior, shift, exact) = weights @ posterior.parameters.mean, posterior.fit.ask(moments)
    extra, stds = posterior.covariance(weights) - exact, np.sqrt(np.diag(prior))
    told = from_root(
        posterior.fit.comm, lambda: Measurement.between(mean, prior, shift, exact).widened(extra)
    )
    estimates, found = {}, {}
    for k, (level, clock) in enumerate(
        zip(levels.named, _clock(defaults, posterior, levels, stds), strict=True)
    ):
        centre, parameter = (
            weights[k] @ posterior.coefficients,
            posterior.parameters.named[level.parameter],
        )
        latents = np.array([centre, *posterior.interval(centre, weights[k])])
        estimates[level.name] = parameter.link(latents)[0].tolist()
        found[level.name] = {
            "parameter": level.parameter,
            "logarithmic": level.logarithmic,
            "value": centre,
            "knee": 1 / defaults.problem.duration
            if parameter.name == RATE and defaults.problem.model.logistic
            else 0.0,
            "prior": [mean[k], stds[k]],
            "slopes": told.slopes[:, k].tolist(),
            "clock": clock,
            "variation": summary["priors"].get(parameter.name, {}).get("std"),
            "mesh_error": mesh_errors.get(level.name, 0.0),
        }
        if parameter.times and parameter.lattice:
            estimates[parameter.name] = list(posterior.mean_over(parameter.name, defaults.tumour))
    values = summary["constants"] | {"front_speed": summary.get("front_speed")}
    for name, ends in summary["intervals"].items():
        if name.partition("[")[0] not in defaults.problem.model.starts:
            estimates[name] = [values[name], *ends]
    return {
        "estimates": estimates,
        "levels": found,
        "targets": told.targets.tolist(),
        "gaps": defaults.problem.gaps,
        "span": defaults.problem.duration,
    }


def _clock(defaults: Defaults, posterior: Posterior, levels: Levels, stds: np.ndarray) -> list:
    """The change of the levels that comes nearest to multiplying every growth and γ by e.

    For μ it is μ itself, for a rate's logarithm 1, and for a capacity 0.
    """
    sweeper, space = defaults.problem.sweeper, defaults.space
    equation, roots = sweeper.equation, np.sqrt(space.mass_share * defaults.tumour)

    def terms(move: np.ndarray | float) -> np.ndarray:
        """[term, vertex], at the last visit."""
        sweeper.set_coefficients(posterior.parameters.fields(posterior.coefficients + move))
        equation.set_time(posterior.fit.point.times[-1])
        equation.set_state(posterior.fit.here.wholes[-1].clip(0))
        found = map(equation.values_of, [*equation.growths.values(), *equation.gammas.values()])
        return np.array([roots * (0 if values is None else values) for values in found])

    moved, here = [terms(move) for move in (_STEP * stds * levels.raising).T], terms(0.0)
    sizes = np.sqrt(summed(space.comm, np.sum(here**2, axis=1)))[:, None].clip(1e-300)
    slopes = np.array([((other - here) / sizes / _STEP).ravel() for other in moved])
    gram, pull = (summed(space.comm, slopes @ m) for m in (slopes.T, (here / sizes).ravel()))
    return (stds * np.linalg.lstsq(gram, pull, _INERT**2)[0]).tolist()


def add_cohort(result: Result, defaults: Defaults, posterior: Posterior) -> None:
    """Say what the cohort's prior did, and add the coefficients that a forecast should use.

    The fitted levels hold the pace's mean wander during the visits, which will not last. So its
    expected value, given their distance from the cohort's mean, is taken out of them.
    """
    problem, summary = defaults.problem, result.summary
    if not (cohort := problem.model.cohort):
        return
    levels = levels_of(defaults, posterior.parameters.named.values()).among(cohort.levels)
    mean, covariance, drift = observed_law(cohort, levels.named, problem.gaps)
    away = levels.weights @ posterior.coefficients - mean
    gain = np.linalg.solve(covariance, drift)
    move = -levels.raising @ drift * (gain @ away)
    lasting = posterior.parameters.fields(posterior.coefficients + move)
    result.arrays |= {name + AHEAD: lasting[name] for name in problem.sought}
    names, tied = [one.name for one in levels.named], {one.parameter for one in levels.named}
    summary["cohort"] = {
        "source": cohort.source,
        "subjects": cohort.subjects,
        "levels": names,
        "scatter": cohort.scatter,
        "scatter_gaps": cohort.scatter_gaps,
        "gap": cohort.gap,
        "own_pace": float(1 - gain @ drift) if problem.gaps else 0.0,
    }
    summary["notes"].append(
        f"The prior of {listed(names)}, and that of the pace, is from {cohort.source}, which has "
        f"{cohort.subjects} subjects."
        + " One visit shows no change, so these estimates are the cohort's."
        * (not problem.gaps)
    )
    if others := [name for name in problem.sought if name not in tied]:
        summary["warnings"].append(
            f"The usual prior was kept for {listed(others)}, which {cohort.source} lacks or "
            "fitted with other tissues, bounds or priors."
        )
    if special.chdtrc(len(away), away @ np.linalg.solve(covariance, away)) < _FALSE_ALARMS:
        summary["warnings"].append(
            f"This tumour is unlike those of {cohort.source}, so that prior may bias it. Check "
            "that the units and the treatment are alike, and compare a fit without the cohort."
        )
