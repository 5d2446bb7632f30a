"""The displacement of a forecast's edge by changes of the tumour's pace.

A few visits cannot show how much a pace wanders, so its variance has a scaled inverse χ² prior, and
the edge's displacement has Student's t law. The formulas are in docs/method.md, under "Forecasts".
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from tumor_fem.inverse.auto.uncertainty.front_speed import PERSISTENCE, PRIOR_GAPS, USUAL_SCATTER


class Pace:
    """The law of the whole edge's displacement from the likeliest forecast, at several times."""

    def __init__(
        self,
        summary: Mapping[str, Any],
        given: float | None,
        times: Sequence[float],
        advances: np.ndarray,
    ) -> None:
        """`advances` are the forecast edge's moves between `times`, the first of which is the last
        visit's. A `given` relative scatter takes the place of the estimate."""
        visits = sorted(set(summary["snapshot_times"]))
        # Without a gap that shows an edge, as in older results, the prior decides alone.
        followed = max([*visits, *(burden["time"] for burden in summary.get("burdens", ()))])
        prior = {"scatter": USUAL_SCATTER, "scatter_gaps": PRIOR_GAPS, "own_pace": 1.0}
        prior |= summary.get("cohort") or {}
        gap = np.mean(np.diff(visits)) if visits[1:] else prior.get("gap", followed)
        seen = summary.get("pace") or {"gaps": 1, "gap": gap, "advance": 0.0, "scatter": 0.0}
        ahead = (np.array(times) - times[0]) / seen["gap"]
        moved, path = (np.cumsum([0, *steps]) for steps in (advances, np.abs(advances)))
        usual = np.maximum(seen["advance"], path / np.where(ahead > 0, ahead, 1))
        if given is None:
            self._dof = prior["scatter_gaps"] + seen["gaps"] - 1
            squares = prior["scatter_gaps"] * (prior["scatter"] * usual) ** 2
            variance = (squares + (seen["gaps"] - 1) * seen["scatter"] ** 2) / self._dof
        else:
            self._dof, variance = np.inf, (given * usual) ** 2
        # The changes to come, and the error that past ones left in the mean speed.
        left = prior["own_pace"] * ahead**2 / seen["gaps"]
        self._scales = np.sqrt(variance * (ahead**PERSISTENCE + left))
        # A speed doubles as easily as it halves. This is the skew of a log-normal law's 90% range.
        skew = np.tanh(special.ndtri(0.95) * prior["scatter"] / 2)
        self._skews = skew * moved / np.maximum(np.hypot(moved, self._scales), 1e-300)

    def displacements(self, index: int, count: int) -> np.ndarray:
        """Outwards at each time, for one of `count` draws. They are evenly spaced quantiles."""
        side = (-1) ** index
        quantile = -side * special.stdtrit(self._dof, (index // 2 + 1) / (count + 1))
        return quantile * self._scales * (1 + side * self._skews)
