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
from tumor_fem.parallel import summed

# The step of a finite difference, in a level's prior standard deviations.
_STEP = 1e-6
# An effect counts as none below this share: of the noise, or of another level's on the law.
_INERT = 1e-3
# So few of a cohort's own tumours would be called unlike it.
_FALSE_ALARMS = 0.01


def pooled_record(
    result: Result, defaults: Defaults, posterior: Posterior, mesh_errors: dict[str, float]
) -> dict[str, Any]:
    """The levels' likelihood, and each estimate's interval.

    A level that has no effect on this subject, as a drug's on a control, is left out.
    """
    problem, summary = defaults.problem, result.summary
    levels = levels_of(defaults, posterior.parameters.named.values())
    told, means, stds = _likelihood(posterior, levels.weights)
    effects = np.linalg.norm(told.slopes, axis=0) * stds
    kept = np.flatnonzero(effects >= min(_INERT, effects.max()))
    told, clocks = told.of_only(kept), _clock(defaults, posterior, levels, stds)
    estimates, found = {}, {}
    for k, slopes in zip(kept, told.slopes.T, strict=True):
        name, of, logarithmic = levels.named[k]
        parameter, value = (
            posterior.parameters.named[of],
            levels.weights[k] @ posterior.coefficients,
        )
        found[name] = {
            "parameter": of,
            "logarithmic": logarithmic,
            "value": value,
            "knee": (of == RATE and problem.model.logistic) / problem.duration,
            "prior": [means[k], stds[k]],
            "slopes": slopes.tolist(),
            "clock": clocks[k],
            "variation": summary["priors"].get(of, {}).get("std"),
            "mesh_error": mesh_errors.get(name, 0.0),
        }
        latents = np.array([value, *posterior.interval(value, levels.weights[k])])
        estimates[name] = parameter.link(latents)[0].tolist()
        # A constant has the fit's own interval, and ξ = μ / K is listed beside K.
        if (label := of + name[len(name.partition("[")[0]) :]) in parameter.labels:
            estimates[label] = [summary["constants"][label], *summary["intervals"][label]]
        elif parameter.times:
            estimates[of] = list(posterior.mean_over(of, defaults.tumour))
    if "front_speed" in summary:
        estimates["front_speed"] = [summary["front_speed"], *summary["intervals"]["front_speed"]]
    return {
        "estimates": estimates,
        "levels": found,
        "targets": told.targets.tolist(),
        "gaps": problem.gaps,
        "span": problem.duration,
    }


def _likelihood(
    posterior: Posterior, weights: np.ndarray
) -> tuple[Measurement, np.ndarray, np.ndarray]:
    """Of the levels `weights` @ c; and the means and standard deviations of their prior."""
    mean, widest = weights @ posterior.parameters.mean, posterior.covariance(weights)

    def divided(laplace: Laplace) -> tuple[Measurement, np.ndarray, np.ndarray]:
        factor = laplace.covariances.unknowns.pull(weights.T)
        narrowed = linalg.solve_triangular(laplace.root, factor, trans="T")
        prior, exact = factor.T @ factor, narrowed.T @ narrowed
        told = Measurement.between(mean, prior, laplace.mode[0] @ factor, exact)
        return told.widened(widest - exact), mean, np.sqrt(np.diag(prior))

    return posterior.fit.ask(divided)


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
    every = levels_of(defaults, posterior.parameters.named.values())
    levels = every.among(cohort.levels)
    mean, covariance, drift = observed_law(cohort, levels.named, problem.gaps)
    away = levels.weights @ posterior.coefficients - mean
    gain = np.linalg.solve(covariance, drift)
    move = -levels.raising @ drift * (gain @ away)
    lasting = posterior.parameters.fields(posterior.coefficients + move)
    result.arrays |= {name + AHEAD: lasting[name] for name in problem.sought}
    names = [one.name for one in levels.named]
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
        f"The prior of {listed([*names, 'the pace'])} is from {cohort.source}, which has "
        f"{cohort.subjects} subjects."
        + " One visit shows no change, so the estimates are the prior's."
        * (not problem.gaps)
    )
    if others := [one.name for one in every.named if one not in levels.named]:
        summary["warnings"].append(
            f"The usual prior was kept for {listed(others)}, which {cohort.source} lacks or "
            "fitted with other tissues, bounds or priors."
        )
    held = {one.parameter: 0 for one in cohort.levels if one.parameter not in problem.sought}
    if fixed := [name for name in held if name in problem.unknowns]:
        summary["warnings"].append(
            f"This case holds {listed(fixed)} fixed, which {cohort.source} fitted. Unless you know "
            "better, put the same under [unknowns] here."
        )
    if special.chdtrc(len(away), away @ np.linalg.solve(covariance, away)) < _FALSE_ALARMS:
        summary["warnings"].append(
            f"This tumour is unlike those of {cohort.source}, so that prior may bias it. Check "
            "that the units and the treatment are alike, and compare a fit without the cohort."
        )
