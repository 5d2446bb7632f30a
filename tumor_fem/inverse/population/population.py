"""Pool a cohort's fits: the law of their levels and of their pace, and a new tumour's prior."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np

from tumor_fem.inverse.auto.uncertainty.front_speed import PRIOR_GAPS, USUAL_SCATTER
from tumor_fem.inverse.auto.uncertainty.posterior import Z95
from tumor_fem.inverse.population.pooled import Pooled
from tumor_fem.model.cohort_prior import UNITS, CohortPrior, Kind, mismatch

type Record = Mapping[str, Any]

# Such an estimate has no prior of its own. It gets this standard deviation, relative to its size.
_VAGUE = 3.0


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
            records = [_alone(name, member.fit["pooled"]) for member in having]
            found.append(Pooled(records, [member.group for member in having], self.pace["wander"]))
        return found

    def prior(self, group: str | None = None) -> CohortPrior:
        """The mean and covariance of a new tumour, in a group or in any of them."""
        joint, kinds = self.joint, [member.kind for member in self.members]
        mean, covariance, clock = joint.predictive(group)
        kept, peaks = joint.weights(group).any(axis=0), [kind["peaks"][0] for kind in kinds]
        units = {key: next((kind[key] for kind in kinds if kind[key]), None) for key in UNITS}
        return CohortPrior(
            tuple(level for level, keep in zip(joint.levels, kept, strict=True) if keep),
            mean[kept],
            covariance[np.ix_(kept, kept)],
            clock[kept],
            self._variations(),
            **self.pace,
            subjects=sum(group in (None, member.group) for member in self.members),
            kind={**kinds[0], **units, "peaks": [min(peaks), max(peaks)]},
        )

    def _variations(self) -> dict[str, float]:
        """The geometric means."""
        found = defaultdict(list)
        for member in self.members:
            for name, level in member.fit["pooled"]["levels"].items():
                if level["variation"]:
                    found[name].append(level["variation"])
        return {name: geometric_mean(stds) for name, stds in found.items()}


def _alone(name: str, pooled: Record) -> Record:
    """The record of a subject with this one level, which is in proportion to its pace."""
    logarithmic = name != "front_speed"
    value, low, high = (np.log if logarithmic else np.array)(pooled["estimates"][name])
    std = (high - low) / (2 * Z95)
    level = {"parameter": name, "logarithmic": logarithmic, "value": value, "slopes": [1 / std]}
    level |= {"knee": 0.0, "mesh_error": 0.0, "clock": 1.0 if logarithmic else value}
    level["prior"] = [value, _VAGUE] if logarithmic else [0.0, _VAGUE * np.hypot(value, std)]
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
