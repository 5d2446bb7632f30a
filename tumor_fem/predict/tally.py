"""A backtest's scores on the scans that show one formula of the species. Collective."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.function_space import Space
from tumor_fem.inverse.result import Result
from tumor_fem.model.views import Views
from tumor_fem.observations.observation import Observation
from tumor_fem.observations.volumes import as_density, measured_volume, visits
from tumor_fem.parallel import largest
from tumor_fem.predict.channels import predicted, volume_curve
from tumor_fem.predict.plain_rules import no_change, plain_predictions
from tumor_fem.predict.scores import score, score_band, score_plain_rules
from tumor_fem.predict.verdict import mean_scores, verdict

#: For each forecast, its space and the local densities that the page draws.
type Maps = list[tuple[Space, dict[str, np.ndarray]]]


class Tally:
    """Scores at the threshold `level`. With `banded`, a fit that failed has missed its band.

    A forecast counts once the `fewest` scans of this formula have been seen.
    """

    def __init__(self, shows: str, level: float, banded: bool, fewest: int) -> None:
        self.shows, self.level, self._banded, self._fewest = shows, level, banded, fewest
        self.maps: Maps = []
        self._fits: list[dict[str, Any]] = []
        self._forecasts: list[dict[str, Any]] = []

    def add(
        self,
        fit: dict[str, Any],
        found: Result | None,
        scans: Sequence[Observation],
        times: list[float],
        views: Views,
    ) -> None:
        """Score a fit's forecast for these `times`."""
        self._scans = visits(scans, self.level)
        curve = volume_curve(found, self.shows) if found else {}
        self._fits.append(fit | {"volume": curve})
        seen = [scan for scan in self._scans if scan.time <= fit["last_seen"]]
        enough = len(seen) >= self._fewest
        for held in (scan for scan in self._scans if scan.time in times and enough):
            index = times.index(held.time)
            density = predicted(found, views, self.shows, index) if found else None
            record, densities = _judge(seen, held, density, self.level)
            record |= score_band(curve, held.time, record["volume"], record["scores"]["forecast"])
            if found is None and self._banded:
                record["in_band"] = False
            self._forecasts.append({"last_seen": fit["last_seen"], "visits": len(seen)} | record)
            self.maps.append((held.sampler.space, densities))

    def summary(self) -> dict[str, Any]:
        means = mean_scores(self._forecasts)
        return {
            "verdict": verdict(self._forecasts, means, self._fits),
            **means,
            "shows": self.shows,
            "threshold": self.level,
            "measured_volume": {
                "times": [scan.time for scan in self._scans],
                "values": [measured_volume(scan, self.level) for scan in self._scans],
                "sources": [scan.name for scan in self._scans],
            },
            "forecasts": self._forecasts,
            "fits": self._fits,
        }


def common_threshold(
    scans: Sequence[Observation], wanted: float | None, otherwise: float | None
) -> float:
    """One at which every later visit can be scored, chosen without their values.

    A species may have yet to appear, and is then scored at the threshold `otherwise`.
    """
    times = sorted({scan.time for scan in scans})
    offered = [{scan.threshold for scan in scans if scan.time == time} for time in times]
    if outlined := [levels for levels in offered[2:] if None not in levels]:
        common = [level for level in set.intersection(*outlined) if level]
        if not common:
            raise InputError("a backtest needs the later segmentations to share one threshold")
        return wanted if wanted and wanted in common else min(common)
    second = visits(scans, 0)[1]
    if given := wanted or second.threshold:
        return given
    # Averaged with its neighbours, so that one noisy value does not set the peak.
    sampler = second.sampler
    smooth = sampler.matrix @ np.nan_to_num(sampler.to_vertices(second.values))
    if not (level := max(largest(sampler.space.comm, smooth) / 2, 0) or otherwise):
        raise InputError(f"{second.name} has no positive density inside the mesh")
    return level


def _judge(
    seen: Sequence[Observation], held: Observation, forecast: np.ndarray | None, level: float
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """One forecast's record, and its densities on the vertices. A failed fit is "no change"."""
    sampler, scores = held.sampler, score_plain_rules(seen, held, level)
    # Where the mesh is finer than the scan, some vertices have no measurement of their own.
    vertices = sampler.space.points
    measured = sampler.to_picture(as_density(held, level))
    densities = {
        "measured": np.where(np.isnan(measured), no_change(held, vertices, level), measured),
        **plain_predictions(seen, held.time, vertices, level),
    }
    ours = scores["no change"]
    if forecast is not None:
        densities["forecast"], ours = forecast, score(held, sampler.matrix @ forecast, level)
    record = {
        "time": held.time,
        "source": held.name,
        "volume": measured_volume(held, level),
        "failed": forecast is None,
        "scores": {"forecast": dict(ours), **scores},
    }
    return record, densities
