"""Forecast each later visit from the earlier ones, and score it beside the plain rules."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tumor_fem.errors import InputError, SolveError
from tumor_fem.function_space import Space, space_of
from tumor_fem.inverse.reconstruction import reconstruct
from tumor_fem.inverse.result import Result
from tumor_fem.inverse.unknowns import Unknown
from tumor_fem.model.equation import Model
from tumor_fem.observations.observation import Observation
from tumor_fem.observations.volumes import as_density, measured_volume, visits
from tumor_fem.parallel import largest, total
from tumor_fem.predict.forecast import SAMPLES, check_settings, forecast
from tumor_fem.predict.forecast_bands import notes_on_draws
from tumor_fem.predict.plain_rules import no_change, plain_predictions
from tumor_fem.predict.scores import score, score_band, score_plain_rules
from tumor_fem.predict.verdict import mean_scores, verdict
from tumor_fem.progress_lines import Advance
from tumor_fem.solvers.options import Solver

AHEAD = 2
_STEP = "Backtest"
Unknowns = Mapping[str, str | Unknown] | None
Study = tuple[Model, Sequence[Observation], Unknowns]


@dataclass(repr=False)
class Backtest:
    """A finished backtest.

    Attributes:
        summary: what summary.json holds: the verdict, the means, and each fit and forecast.
        maps: for each forecast, its space and the local densities that the page draws.
    """

    summary: dict[str, Any]
    maps: list[tuple[Space, dict[str, np.ndarray]]]

    def __repr__(self) -> str:
        return f"<Backtest: {len(self.maps)} forecasts. {self.summary['verdict']['headline']}>"


def backtest(
    model: Model,
    observations: Iterable[Observation],
    unknowns: Unknowns = None,
    *,
    threshold: float | None = None,
    samples: int = SAMPLES,
    ahead: int = AHEAD,
    solver: Solver | None = None,
    progress: Callable[[str], None] | None = None,
    remesh: Callable[[float], Study] | None = None,
) -> Backtest:
    """Fit up to each visit from the second on, and forecast the `ahead` next ones. Collective.

    `threshold` is by default half of the second visit's peak. `remesh`, if given, takes the time of
    the last visit that a fit may see, and returns the first three arguments on a mesh for that fit.
    """
    observations = list(observations)
    times = sorted({o.time for o in observations if not o.window})
    _check(observations, times)
    check_options(threshold, samples, ahead)
    level = _common_threshold(observations, times, threshold)
    fits, forecasts, maps = [], [], []
    for count, last in enumerate(times[1:-1], 2):
        if progress:
            text = f"Fit {count - 1} of {len(times) - 2}, to the visits up to time {last:g}"
            progress(Advance(_STEP, (count - 2) / (len(times) - 2), text))
        if remesh:
            model, observations, unknowns = remesh(last)
        for observation in observations:
            observation.check_on(space_of(model.mesh))
        scans, earlier = visits(observations, level), [o for o in observations if o.time <= last]
        seen, later = scans[:count], scans[count : count + ahead]
        fit: dict[str, Any] = {"last_seen": last, "failure": None, "warnings": [], "volume": {}}
        found = None
        try:
            result = reconstruct(model, earlier, unknowns, solver=solver, progress=progress)
            found = forecast(
                model,
                result,
                [scan.time for scan in later],
                threshold=level,
                samples=samples,
                solver=solver,
                progress=progress,
            )
            fit |= {key: found.summary[key] for key in ("warnings", "volume")}
            fit["verdict"] = result.summary["verdict"]
        except SolveError as error:
            fit["failure"] = str(error)
            fit["verdict"] = {"trusted": False, "headline": f"The fit failed: {error}"}
        fits.append(fit)
        for index, held in enumerate(later):
            record, densities = _judge(seen, held, found, index, level)
            if found is None and samples:
                record["in_band"] = False
            forecasts.append(record)
            maps.append((held.sampler.space, densities))
    if progress:
        progress(Advance(_STEP, 1))

    means = mean_scores(forecasts)
    notes = notes_on_draws(samples)
    if threshold not in (None, level):
        notes.append("The threshold is that of the segmentations.")
    summary = {
        "verdict": verdict(forecasts, means, fits),
        **means,
        "threshold": level,
        "samples": samples,
        "ahead": ahead,
        "laws": model.written(),
        "parameters": list(model.named),
        "pace_given": model.errors.pace,
        "measured_volume": {
            "times": times,
            "values": [measured_volume(scan, level) for scan in scans],
            "sources": [scan.name for scan in scans],
        },
        "forecasts": forecasts,
        "fits": fits,
        "warnings": _warnings(fits, forecasts, level),
        "notes": notes,
    }
    return Backtest(summary, maps)


def check_options(threshold: float | None, samples: int, ahead: int) -> None:
    check_settings(threshold, samples)
    if ahead < 1:
        raise InputError(f"each fit must forecast at least 1 visit ahead, not {ahead}")


def _check(observations: Sequence[Observation], times: list[float]) -> None:
    if len(times) < 3:
        raise InputError("a backtest needs at least three scans, at different times")
    for scan in observations:
        if not total(scan.sampler.space.comm, len(scan.values)):
            raise InputError(f"{scan.name} has no finite value inside the mesh")


def _common_threshold(
    observations: Sequence[Observation], times: list[float], wanted: float | None
) -> float:
    """One at which every later visit can be scored, chosen without their values."""
    offered = [{o.threshold for o in observations if o.time == t and not o.window} for t in times]
    if outlined := [levels for levels in offered[2:] if None not in levels]:
        common = [level for level in set.intersection(*outlined) if level]
        if not common:
            raise InputError("a backtest needs the later segmentations to share one threshold")
        return wanted if wanted and wanted in common else min(common)
    second = visits(observations, 0)[1]
    if given := wanted or second.threshold:
        return given
    # Averaged with its neighbours, so that one noisy value does not set the peak.
    sampler = second.sampler
    smooth = sampler.matrix @ np.nan_to_num(sampler.to_vertices(second.values))
    if (peak := largest(sampler.space.comm, smooth)) <= 0:
        raise InputError(f"{second.name} has no positive density inside the mesh")
    return peak / 2


def _judge(
    seen: Sequence[Observation], held: Observation, found: Result | None, index: int, level: float
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """One forecast's record, and its densities on the vertices. A failed fit is "no change"."""
    last, sampler = seen[-1], held.sampler
    scores = score_plain_rules(seen, held, level)
    # Where the mesh is finer than the scan, some vertices have no measurement of their own.
    vertices = sampler.space.points
    measured = sampler.to_picture(as_density(held, level))
    densities = {
        "measured": np.where(np.isnan(measured), no_change(held, vertices, level), measured),
        **plain_predictions(seen, held.time, vertices, level),
    }
    ours = scores["no change"]
    if found is not None:
        densities["forecast"] = found.arrays[f"density_{index}"]
        ours = score(held, sampler.matrix @ densities["forecast"], level)
    volume = measured_volume(held, level)
    record = {
        "last_seen": last.time,
        "time": held.time,
        "source": held.name,
        "volume": volume,
        "failed": found is None,
        "scores": {"forecast": dict(ours), **scores},
    }
    curve = found.summary["volume"] if found else {}
    return record | score_band(curve, held.time, volume, ours), densities


def _warnings(fits: list[dict], forecasts: list[dict], level: float) -> list[str]:
    warnings = [
        f"The fit to the visits up to time {fit['last_seen']:g} failed, and is scored as no "
        f"change: {fit['failure']}"
        for fit in fits
        if fit["failure"] is not None
    ]
    if empty := sorted({record["time"] for record in forecasts if not record["volume"]}):
        warnings.append(
            f"No density exceeds the threshold of {level:.3g} at time "
            f"{', '.join(f'{time:g}' for time in empty)}, so Dice says little there. Give a lower "
            "threshold, if those scans do show tumour."
        )
    if count := sum(bool(fit["warnings"]) for fit in fits):
        warnings.append(f"{count} of {len(fits)} fits gave warnings; see the foot of the page.")
    return warnings
