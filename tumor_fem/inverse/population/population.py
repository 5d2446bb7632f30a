"""Pool a cohort's fits: the law of their levels and of their pace, and a new tumour's prior."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tumor_fem.inverse.auto.uncertainty.front_speed import PRIOR_GAPS, USUAL_SCATTER
from tumor_fem.inverse.auto.uncertainty.posterior import Z95
from tumor_fem.inverse.measurements import Measurement
from tumor_fem.inverse.population.sampler import sample
from tumor_fem.model.cohort_prior import UNITS, CohortPrior, Kind, Level, mismatch

type Record = Mapping[str, Any]

# As for μ in one fit, a priori a rate is known to within this many times its size.
_RATE_STD = 3.0


class Member(NamedTuple):
    """A subject's group, which may be "", and the summary of its fit."""

    group: str
    fit: Record

    @property
    def kind(self) -> Kind:
        fit = self.fit
        law = {key: fit[key] for key in ("reaction", "exponent", "laws", "species")}
        units = {"unit": fit["unit"] or fit["assumed_unit"], "time_unit": fit["time_unit"]}
        return law | units | {"peaks": [fit["peak"]] * 2}

    def unlike(self, other: "Member") -> str | None:
        """Why it cannot be pooled with the other."""
        ours, theirs = (one.fit["pooled"]["levels"] for one in (self, other))
        for name in (name for name in ours if name in theirs):
            if ours[name]["logarithmic"] != theirs[name]["logarithmic"]:
                return f"has other bounds or another prior for {name}"
        return mismatch(self.kind, other.kind)


class Pooled:
    """The posterior of the population, from records such as a fit's "pooled".

    Attributes:
        levels, groups: all that any subject has.
        counts: [group, level], how many subjects have it.
        means, covariances: draws of each group's mean, and of the covariance within a group.
        clock, mesh_error: the subjects' means of those.
    """

    def __init__(self, records: Sequence[Record], groups: Sequence[str], wander: float) -> None:
        named = {name: level for record in records for name, level in record["levels"].items()}
        self.levels = [Level(n, one["parameter"], one["logarithmic"]) for n, one in named.items()]
        self.groups = list(dict.fromkeys(groups))
        indices = [self.groups.index(group) for group in groups]
        present = np.array([[name in record["levels"] for name in named] for record in records])
        self.counts = np.eye(len(self.groups))[indices].T @ present

        def each(key: str) -> list[np.ndarray]:
            return [
                np.array([r["levels"][n][key] for r in records if n in r["levels"]]) for n in named
            ]

        self.clock, self.mesh_error = (
            np.array([values.mean() for values in each(key)]) for key in ("clock", "mesh_error")
        )
        # The subjects' own priors were divided out. Their mixture is that of the mean, used once.
        centre, scale = np.transpose(
            [(m.mean(), np.sqrt(m.var() + np.mean(s**2))) for m, s in (p.T for p in each("prior"))]
        )
        told = [_measurement(record, list(named), wander) for record in records]
        told = [Measurement(slopes * scale, targets - slopes @ centre) for slopes, targets in told]
        means, covariances = sample(told, indices)
        self.means, self.covariances = centre + scale * means, np.outer(scale, scale) * covariances

    def weights(self, group: str | None) -> np.ndarray:
        """[group, level]: each one's share in one group, or in the whole cohort."""
        counts = self.counts * np.array([group in (None, own) for own in self.groups])[:, None]
        return counts / counts.sum(axis=0).clip(1)

    def mean(self, group: str | None = None) -> np.ndarray:
        """[draw, level]."""
        return np.sum(self.means * self.weights(group), axis=1)


def _measurement(record: Record, names: list[str], wander: float) -> Measurement:
    """Of all these levels. Those of the fit also hold the mean wander of its pace."""
    own, size = record["levels"], len(names)
    slopes, clock = np.zeros((size, size)), np.zeros(size)
    for name, level in own.items():
        slopes[: len(own), names.index(name)] = level["slopes"]
        clock[names.index(name)] = level["clock"]
    told = Measurement(slopes, np.pad(record["targets"], (0, size - len(own))))
    return told.widened(np.outer(clock, clock) * wander**2 / record["gaps"])


class Population:
    """What the members' fits say together.

    Attributes:
        pace: the keys of a `CohortPrior` that describe it.
        joint: the posterior of the levels.
    """

    def __init__(self, members: Sequence[Member]) -> None:
        self.members, fits = members, [member.fit for member in members]
        self.pace = _pace(fits)
        groups = [member.group for member in members]
        self.joint = Pooled([fit["pooled"] for fit in fits], groups, self.pace["wander"])

    def derived(self) -> list[Pooled]:
        """That of each estimate that is no level, by itself: the front's speed, and ξ = μ / K."""
        names = {name: 0 for member in self.members for name in member.fit["pooled"]["estimates"]}
        levels, found = {level.name for level in self.joint.levels}, []
        for name in (name for name in names if name not in levels):
            having = [m for m in self.members if name in m.fit["pooled"]["estimates"]]
            records = [_as_rate(name, member.fit["pooled"]) for member in having]
            found.append(Pooled(records, [member.group for member in having], self.pace["wander"]))
        return found

    def prior(self, group: str | None = None) -> CohortPrior:
        """The mean and covariance of a new tumour, in a group or in any of them."""
        joint, kinds = self.joint, [member.kind for member in self.members]
        weights, mean = joint.weights(group), joint.mean(group)
        apart = np.sqrt(weights) * (joint.means - mean[:, None])
        departures = mean - mean.mean(axis=0)
        covariance = np.mean(joint.covariances + apart.mT @ apart, axis=0)
        covariance += departures.T @ departures / len(mean)
        kept, peaks = weights.any(axis=0), [kind["peaks"][0] for kind in kinds]
        units = {key: next((kind[key] for kind in kinds if kind[key]), None) for key in UNITS}
        return CohortPrior(
            tuple(level for level, keep in zip(joint.levels, kept, strict=True) if keep),
            mean.mean(axis=0)[kept],
            covariance[np.ix_(kept, kept)],
            joint.clock[kept],
            **self.pace,
            subjects=sum(group in (None, member.group) for member in self.members),
            kind={**kinds[0], **units, "peaks": [min(peaks), max(peaks)]},
        )


def _as_rate(name: str, pooled: Record) -> Record:
    """The record of a subject with this one level, which is in proportion to its pace."""
    value, low, high = pooled["estimates"][name]
    std = (high - low) / (2 * Z95)
    level = {"parameter": name, "logarithmic": False, "slopes": [1 / std], "clock": value}
    level |= {"prior": [0.0, _RATE_STD * np.hypot(value, std)], "mesh_error": 0.0}
    return {"levels": {name: level}, "targets": [value / std], "gaps": pooled["gaps"]}


def _pace(fits: Sequence[Record]) -> dict[str, Any]:
    """Scatters are shares of the advance, and fast tumours, which show them best, weigh most.

    Only the wander that was shown is taken out of the levels. The rest counts as their spread.
    """
    paces = [fit["pace"] for fit in fits if fit["pace"] and fit["pace"]["advance"]]
    dofs, advance, scatter, noise = (
        np.array([pace[key] for pace in paces]) for key in ("gaps", "advance", "scatter", "noise")
    )
    dofs = dofs - 1
    shown = dofs.sum() / (PRIOR_GAPS + dofs.sum())
    measured, chance = (dofs @ size**2 / (dofs @ advance**2 or 1) for size in (scatter, noise))
    spans, gaps = (np.array([fit["pooled"][key] for fit in fits]) for key in ("span", "gaps"))
    return {
        "wander": float(np.sqrt(shown * max(measured - chance, 0))),
        "scatter": float(np.sqrt(shown * measured + (1 - shown) * USUAL_SCATTER**2)),
        # Tumours differ in this too, so the whole cohort is worth only one more subject's gaps.
        "scatter_gaps": float(PRIOR_GAPS + dofs.sum() / len(fits)),
        "gap": float(spans.sum() / gaps.sum()),
        "span": float(spans.mean()),
    }
