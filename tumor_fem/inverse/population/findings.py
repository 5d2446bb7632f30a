"""A population's posterior as estimates with intervals, and what it leaves open."""

from itertools import combinations
from typing import Any

import numpy as np

from tumor_fem.errors import listed
from tumor_fem.inverse.auto.uncertainty.diagnostics import is_poor
from tumor_fem.inverse.auto.uncertainty.logistic_findings import CONFOUNDED
from tumor_fem.inverse.population.pooled import Pooled
from tumor_fem.inverse.population.population import Population


def findings(population: Population | None) -> dict[str, Any]:
    """The keys `population`, `correlations`, `pace` and `warnings` of a cohort's summary."""
    if population is None:
        return {"population": {}, "correlations": [], "pace": None, "warnings": []}
    joint, laws = population.joint, dict[str, dict]()
    for pooled in (joint, *population.derived()):
        laws |= {level.name: _law(pooled, k) for k, level in enumerate(pooled.levels)}
    names = [level.name for level in joint.levels]
    stds = np.sqrt(np.diagonal(joint.covariances, 0, 1, 2))
    correlations = [
        {"between": [names[j], names[k]]}
        | _estimate(joint.covariances[:, j, k] / (stds[:, j] * stds[:, k]))
        for j, k in combinations(range(len(names)), 2)
    ]
    return {
        "population": laws,
        "correlations": correlations,
        "pace": population.pace,
        "warnings": _open(joint, laws),
    }


def _estimate(draws: np.ndarray) -> dict[str, Any]:
    value, *interval = np.percentile(draws, [50, 2.5, 97.5]).tolist()
    return {"value": value, "interval": interval}


def _law(pooled: Pooled, k: int) -> dict[str, Any]:
    """If it is fitted by its logarithm, means are geometric and differences are ratios."""
    logarithmic = pooled.levels[k].logarithmic
    back = np.exp if logarithmic else np.asarray
    (means, variances), weights = pooled.moments(k), pooled.weights(None)[:, k]
    groups = {name: means[:, g] for g, name in enumerate(pooled.groups) if name and weights[g]}
    return {
        "logarithmic": logarithmic,
        "subjects": int(pooled.counts[:, k].sum()),
        "mean": _estimate(back(means @ weights)),
        "spread": _estimate(np.sqrt(variances @ weights)),
        "groups": {group: _estimate(back(draws)) for group, draws in groups.items()},
        "differences": [
            {"of": second, "from": first} | _estimate(back(groups[second] - groups[first]))
            for first, second in combinations(groups, 2)
        ],
    }


def _open(joint: Pooled, laws: dict[str, dict]) -> list[str]:
    names = np.array([level.name for level in joint.levels])
    correlation = np.atleast_2d(np.corrcoef(joint.mean().T))
    # The share of each mean's variance that the others explain.
    tied = 1 - 1 / np.diag(np.linalg.pinv(correlation)) > CONFOUNDED
    found = {
        "The data decide {} only together. The separate means and spreads rest largely on the "
        "priors, but a new tumour's prior keeps what they decide together.": names[tied],
        "The priors, not the data, decide the mean and the spread of {}.": names[
            ~tied & (joint.learnt < 0.5)
        ],
        "The population's mean of {} is poorly determined. Do not interpret it; more subjects or "
        "visits may help.": [name for name, law in laws.items() if _is_poor(law)],
    }
    return [text.format(listed(own)) for text, own in found.items() if len(own)]


def _is_poor(law: dict[str, Any]) -> bool:
    """Groups that grow and shrink may average to 0."""
    size = max(abs(mean["value"]) for mean in (law["mean"], *law["groups"].values()))
    return is_poor(size, law["mean"]["interval"])
