"""The posterior of a population's levels, on the scale on which each is taken to be normal.

That is the scale on which it was fitted, unless it has a `knee` k, as μ has. It is then
asinh(μ / k): linear for a tumour that hardly changes or shrinks, and else a logarithm. On that the
ridge along which a front's speed decides only μγ is straight, so that all subjects have the same.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from tumor_fem.inverse.measurements import Measurement
from tumor_fem.inverse.population.sampler import sample
from tumor_fem.model.cohort_prior import Level

type Record = Mapping[str, Any]


class Pooled:
    """From records such as a fit's "pooled". `wander` is that of the pace in one gap.

    Attributes:
        levels, groups: all that any subject has.
        counts: [group, level], how many subjects have it.
        means, covariances: draws of each group's mean, and of the covariance within a group.
        learnt: the share of the prior variance of each level's mean that the data remove.
    """

    def __init__(self, records: Sequence[Record], groups: Sequence[str], wander: float) -> None:
        named = {name: level for record in records for name, level in record["levels"].items()}
        self.levels = [Level(n, one["parameter"], one["logarithmic"]) for n, one in named.items()]
        self.groups = list(dict.fromkeys(groups))
        indices = [self.groups.index(group) for group in groups]

        def each(key: str, absent: Any = np.nan) -> np.ndarray:
            """[subject, level]."""
            return np.array(
                [[r["levels"].get(n, {key: absent})[key] for n in named] for r in records]
            )

        values, priors = each("value"), each("prior", [np.nan] * 2)
        members = np.eye(len(self.groups))[indices]
        self.counts = members.T @ ~np.isnan(values)
        self._knees, mesh_error = (np.nanmean(each(k), 0) for k in ("knee", "mesh_error"))
        points, rises = self._normal(values)
        # Each group's mean. With its own, a subject that was slow by chance would weigh more.
        self._clocks = members.T @ np.nan_to_num(each("clock") / rises) / self.counts.clip(1)
        # The subjects' own priors were divided out. Their mixture is that of the mean, used once.
        centres, slopes = self._normal(priors[..., 0])
        centre = np.nanmean(centres, axis=0)
        scale = np.sqrt(np.nanmean((centres - centre) ** 2 + (priors[..., 1] / slopes) ** 2, 0))

        # To first order, a subject's levels are origins + units · x, for standardised x.
        origins, units = np.nan_to_num([values + rises * (centre - points), rises * scale])
        told, drifts = [], self._clocks[indices] / scale * wander
        for record, origin, unit, drift in zip(records, origins, units, drifts, strict=True):
            rows, targets = _measurement(record, list(named))
            own = Measurement(rows * unit, targets - rows @ origin)
            told.append(own.widened(np.outer(drift, drift) / record["gaps"]))
        means, covariances, self._shares = sample(told, indices)
        self.means, self.covariances = centre + scale * means, np.outer(scale, scale) * covariances
        # Like meshes all err alike, and so do like fits. Such errors do not average out.
        curved = np.array([level.logarithmic for level in self.levels]) | (self._knees > 0)
        shared = np.hstack([np.diag(mesh_error), _bias(told, self.counts.sum(0), scale * curved)])
        errors = np.random.default_rng(1).standard_normal((len(means), 1, shared.shape[1]))
        self.means += errors @ shared.T
        self.learnt = 1 - self.mean().var(axis=0) / scale**2 / np.sum(self.weights(None) ** 2, 0)

    def _normal(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Levels on the normal scale, and the derivative of the way back."""
        bent = self._knees > 0
        found = np.where(bent, np.arcsinh(values / np.where(bent, self._knees, 1)), values)
        return found, np.where(bent, np.hypot(values, self._knees), 1.0)

    def weights(self, group: str | None) -> np.ndarray:
        """[group, level]: each one's share in one group, or in the whole cohort."""
        counts = self.counts * np.array([group in (None, own) for own in self.groups])[:, None]
        return counts / counts.sum(axis=0).clip(1)

    def mean(self, group: str | None = None) -> np.ndarray:
        """[draw, level]."""
        return np.sum(self.means * self.weights(group), axis=1)

    def moments(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """[draw, group]: one level's mean and variance, on the scale on which it was fitted."""
        means, variances = self.means[:, :, k], self.covariances[:, k, k, None]
        if not (knee := self._knees[k]):
            return means, variances + 0 * means
        # Those of Johnson's law SU. Its mean depends on the variance, so each group has its own.
        variances = variances * self._shares[:, :, k]
        # A rare draw far in the tail must not overflow.
        growth = np.exp(variances.clip(0, 100))
        squares = (growth - 1) * (growth * np.cosh(2 * means) + 1) / 2
        return knee * np.sinh(means) * np.sqrt(growth), knee**2 * squares

    def predictive(self, group: str | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A new subject's mean, covariance and clock, linearised onto the scale of a fit."""
        mean = self.mean(group)
        apart = np.sqrt(self.weights(group)) * (self.means - mean[:, None])
        covariance = np.mean(self.covariances + apart.mT @ apart, axis=0) + np.cov(mean.T)
        centre, bent = mean.mean(axis=0), self._knees > 0
        centre[bent] = self._knees[bent] * np.sinh(centre[bent])
        rises = self._normal(centre)[1]
        clock = np.sum(self.weights(group) * self._clocks, axis=0)
        return centre, np.outer(rises, rises) * covariance, rises * clock


def _bias(told: Sequence[Measurement], counts: np.ndarray, units: np.ndarray) -> np.ndarray:
    """A factor of the covariance of the error that Laplace's approximation gives every subject.

    A model is nonlinear over a unit of a logarithm. So where a typical subject's posterior has the
    standard deviation σ in one, that error is of the order σ², and at most σ. `counts` are the
    subjects that have each level, and `units` turn the levels into logarithms.
    """
    sizes, vectors = np.linalg.eigh([slopes.T @ slopes for slopes, _ in told])
    logarithms = -(vectors * np.log1p(sizes.clip(0))[:, None]) @ vectors.mT
    typical = linalg.expm(logarithms.sum(axis=0) / np.sqrt(np.outer(counts, counts)))
    variances, axes = np.linalg.eigh(np.outer(units, units) * typical)
    return axes * variances / np.sqrt(1 + variances)


def _measurement(record: Record, names: list[str]) -> Measurement:
    """With a row and a column for each of these levels."""
    own, slopes = record["levels"], np.zeros((len(names),) * 2)
    for name, level in own.items():
        slopes[: len(own), names.index(name)] = level["slopes"]
    return Measurement(slopes, np.pad(record["targets"], (0, len(names) - len(own))))
