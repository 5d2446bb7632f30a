"""The levels of the coefficients, which subjects have in common, and a cohort's prior on them.

A level is linear in the coefficients: a constant's latent variable, or the mean of a field's over
the tumour. Collective.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from tumor_fem.inverse.auto.defaults import Defaults
from tumor_fem.inverse.auto.parameters import Parameter
from tumor_fem.inverse.auto.priors import Tied
from tumor_fem.model.cohort_prior import CohortPrior, Level
from tumor_fem.parallel import summed

#: The name of K, where ξ is fitted as μ / K.
CAPACITY = "capacity"


class Levels(NamedTuple):
    """The `named` levels are `weights` @ c. A column of `raising`, added to c, adds 1 to one."""

    named: list[Level]
    weights: np.ndarray
    raising: np.ndarray

    def among(self, wanted: Iterable[Level]) -> "Levels":
        kept = [k for k, level in enumerate(self.named) if level in wanted]
        return Levels([self.named[k] for k in kept], self.weights[kept], self.raising[:, kept])


def levels_of(defaults: Defaults, parameters: Iterable[Parameter]) -> Levels:
    """Of the coefficients among these parameters, for the vector that holds them all."""
    found = [_levels(defaults, parameter) for parameter in parameters]
    named, weights, raising = zip(*found, strict=True)
    whole = Levels(sum(named, []), linalg.block_diag(*weights), linalg.block_diag(*raising))
    return whole.among([one for one in whole.named if one.parameter in defaults.problem.sought])


def _levels(defaults: Defaults, parameter: Parameter) -> Levels:
    name, size = parameter.name, parameter.basis.shape[1]
    weights = raising = np.eye(size)[: len(parameter.labels)]
    if parameter.lattice:
        sums = summed(
            defaults.space.comm, defaults.space.mass_share * defaults.tumour @ parameter.basis
        )
        weights, raising = sums[None] / sums.sum(), np.ones((1, size))
    # The latent variable of ξ = μ / K is −log K.
    stem, sign = (CAPACITY, -1) if parameter.times else (name, 1)
    labels = [stem + label.removeprefix(name) for label in parameter.labels or [name]]
    named = [Level(label, name, parameter.link.kind == "log") for label in labels]
    return Levels(named, sign * weights, sign * raising.T)


def observed_law(cohort: CohortPrior, levels: list[Level], gaps: int) -> tuple[np.ndarray, ...]:
    """The mean and covariance of levels as a fit to so many gaps finds them, and their drift.

    The drift is what one standard deviation of the pace's mean wander in those gaps adds to them.
    """
    rows = [cohort.levels.index(level) for level in levels]
    drift = cohort.clock[rows] * (cohort.wander / np.sqrt(gaps) if gaps else 0.0)
    return cohort.mean[rows], cohort.covariance[np.ix_(rows, rows)] + np.outer(drift, drift), drift


def with_cohort(defaults: Defaults, parameters: list[Parameter]) -> list[Parameter]:
    """The same coefficients, with any cohort's joint prior on their levels, and its variations."""
    problem, found = defaults.problem, []
    if not (cohort := problem.model.cohort):
        return parameters
    own = [_levels(defaults, parameter).among(cohort.levels) for parameter in parameters]
    named = [level for levels in own for level in levels.named]
    mean, covariance, _ = observed_law(cohort, named, problem.gaps)
    root = np.linalg.cholesky(covariance)
    for parameter, levels in zip(parameters, own, strict=True):
        name, rows = parameter.name, [named.index(level) for level in levels.named]
        if rows:
            prior = Tied(parameter.prior, levels.weights, levels.raising, mean[rows], root[rows])
            parameter = replace(parameter, prior=prior)
            _record(
                defaults, f"prior.{name}.mean", defaults.tumour_mean(parameter.field(prior.mean)[0])
            )
            own_std, usual = prior.hypers.get("std"), cohort.variations.get(levels.named[0].name)
            if own_std and usual and not own_std.given:
                most = own_std.most * max(usual / own_std.median, 1)
                prior.hypers["std"] = replace(own_std, median=usual, most=most)
                _record(defaults, f"prior.{name}.std", usual)
        found.append(parameter)
    return found


def _record(defaults: Defaults, key: str, value: float) -> None:
    if usual := defaults.record.get(key):
        # What follows a reason's semicolon, such as a cap, still holds.
        _, mark, rest = usual["reason"].partition(";")
        defaults.assume(key, None, value, f"that of the cohort{mark}{rest}")
