"""A population's posterior as estimates with intervals, and what it leaves open."""

from itertools import combinations
from typing import Any

import numpy as np

from tumor_fem.errors import listed
from tumor_fem.inverse.auto.uncertainty.diagnostics import is_poor
from tumor_fem.inverse.auto.uncertainty.logistic_findings import CONFOUNDED
from tumor_fem.inverse.population.population import Pooled, Population


def findings(population: Population) -> dict[str, Any]:
    """The keys `population`, `correlations`, `pace` and `warnings` of a cohort's summary."""
    joint, laws = population.joint, dict[str, dict]()
    for pooled in (joint, *population.derived()):
        laws |= {level.name: _law(pooled, k) for k, level in enumerate(pooled.levels)}
    names, stds = [level.name for level in joint.levels], _spreads(joint)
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


def _spreads(pooled: Pooled) -> np.ndarray:
    return np.sqrt(np.diagonal(pooled.covariances, 0, 1, 2))


def _estimate(draws: np.ndarray) -> dict[str, Any]:
    value, *interval = np.percentile(draws, [50, 2.5, 97.5]).tolist()
    return {"value": value, "interval": interval}


def _law(pooled: Pooled, k: int) -> dict[str, Any]:
    """If it is fitted by its logarithm, means are geometric and differences are ratios."""
    logarithmic = pooled.levels[k].logarithmic
    back = np.exp if logarithmic else np.asarray
    # Like meshes all err alike, so that error neither averages out nor shows in a difference.
    common = pooled.mesh_error[k] * np.random.default_rng(0).standard_normal(len(pooled.means))
    counts = zip(pooled.groups, pooled.counts[:, k], strict=True)
    groups = {group: pooled.mean(group)[:, k] for group, count in counts if group and count}
    return {
        "logarithmic": logarithmic,
        "subjects": int(pooled.counts[:, k].sum()),
        "mean": _estimate(back(pooled.mean()[:, k] + common)),
        "spread": _estimate(_spreads(pooled)[:, k]),
        "groups": {group: _estimate(back(draws + common)) for group, draws in groups.items()},
        "differences": [
            {"of": second, "from": first} | _estimate(back(groups[second] - groups[first]))
            for first, second in combinations(groups, 2)
        ],
    }


def _open(joint: Pooled, laws: dict[str, dict]) -> list[str]:
    poor = [name for name, law in laws.items() if is_poor(*law["mean"].values())]
    correlation = np.atleast_2d(np.corrcoef(joint.mean().T))
    # The share of each mean's variance that the others explain.
    explained = 1 - 1 / np.diag(np.linalg.pinv(correlation))
    tied = [
        one.name for one, share in zip(joint.levels, explained, strict=True) if share > CONFOUNDED
    ]
    return [
        f"The data decide {listed(tied)} only together. Their separate means and spreads rest "
        "largely on the priors, but the prior of a new tumour keeps what they decide together."
    ] * bool(tied) + [
        f"The population's mean of {listed(poor)} is poorly determined. Do not interpret it; more "
        "subjects or visits may help."
    ] * bool(poor)
