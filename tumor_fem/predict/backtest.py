"""Forecast each later visit from the earlier ones, and score it beside the plain rules."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from tumor_fem.errors import InputError, SolveError
from tumor_fem.function_space import space_of
from tumor_fem.inverse.reconstruction import reconstruct
from tumor_fem.inverse.unknowns import Unknown
from tumor_fem.model.equation import Model, views_of
from tumor_fem.observations.combinations import series_of
from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import total
from tumor_fem.predict.channels import of_channels
from tumor_fem.predict.forecast import SAMPLES, check_settings, forecast
from tumor_fem.predict.forecast_bands import notes_on_draws
from tumor_fem.predict.plain_rules import FEWEST_VISITS
from tumor_fem.predict.tally import Maps, Tally, common_threshold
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
        maps_by_species: the same for each entry of the summary's `by_species`.
    """

    summary: dict[str, Any]
    maps: Maps
    maps_by_species: dict[str, Maps] = field(default_factory=dict)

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
    The scores are of the sum of any species, if the scans give it. The summary's `by_species` has
    the same for each species and each other formula that they give.
    """
    study, seen = (model, list(observations), unknowns), range(FEWEST_VISITS - 1, sys.maxsize)
    return backtest_over(seen, study, threshold, samples, ahead, solver, progress, remesh)


def backtest_over(
    seen: range,
    study: Study,
    threshold: float | None = None,
    samples: int = SAMPLES,
    ahead: int = AHEAD,
    solver: Solver | None = None,
    progress: Callable[[str], None] | None = None,
    remesh: Callable[[float], Study] | None = None,
) -> Backtest:
    """As `backtest`, with a fit for each number of visits `seen` that leaves one to forecast."""
    model, observations, unknowns = study
    times = sorted({o.time for o in observations if not o.window})
    counts = range(seen.start, min(seen.stop, len(times)))
    _check(observations, counts)
    check_options(threshold, samples, ahead)
    views, tallies = views_of(model), list[Tally]()
    for shows, scans in series_of(observations, views).items():
        if len({scan.time for scan in scans}) > seen.start:
            level = common_threshold(scans, threshold, tallies[0].level if tallies else None)
            tallies.append(Tally(shows, level, bool(samples), seen.start))
    if not tallies:
        raise InputError("a backtest needs scans that show the same at three times")
    for done, count in enumerate(counts):
        last = times[count - 1]
        if progress:
            text = f"Fit {done + 1} of {len(counts)}, to the visits up to time {last:g}"
            progress(Advance(_STEP, done / len(counts), text))
        if remesh:
            model, observations, unknowns = remesh(last)
            views = views_of(model)
        for observation in observations:
            observation.check_on(space_of(model.mesh))
        earlier, later = [o for o in observations if o.time <= last], times[count : count + ahead]
        fit: dict[str, Any] = {"last_seen": last, "failure": None, "warnings": []}
        found = None
        try:
            result = reconstruct(model, earlier, unknowns, solver=solver, progress=progress)
            found = forecast(
                model,
                result,
                later,
                threshold=of_channels({tally.shows: tally.level for tally in tallies}, views),
                samples=samples,
                solver=solver,
                progress=progress,
            )
            fit |= {"warnings": found.summary["warnings"], "verdict": result.summary["verdict"]}
        except SolveError as error:
            fit["failure"] = str(error)
            fit["verdict"] = {"trusted": False, "headline": f"The fit failed: {error}"}
        series = series_of(observations, views)
        for tally in tallies:
            tally.add(fit, found, series[tally.shows], later, views)
    if progress:
        progress(Advance(_STEP, 1))

    main, *others = tallies
    summary, notes = main.summary(), notes_on_draws(samples)
    if threshold not in (None, main.level):
        notes.append("The threshold is that of the segmentations.")
    summary |= {
        "by_species": {tally.shows: tally.summary() for tally in others},
        "samples": samples,
        "ahead": ahead,
        "laws": model.written(),
        "parameters": list(model.named),
        "species": list(model.species),
        "symmetry": space_of(model.mesh).symmetry,
        "pace_given": model.errors.pace,
        "warnings": _warnings(summary["fits"], summary["forecasts"], main.level),
        "notes": notes,
    }
    return Backtest(summary, main.maps, {tally.shows: tally.maps for tally in others})


def check_options(threshold: float | None, samples: int, ahead: int = AHEAD) -> None:
    if isinstance(threshold, Mapping):
        raise InputError("scores take one threshold for all species, or by default each one's own")
    check_settings(threshold, samples)
    if ahead < 1:
        raise InputError(f"each fit must forecast at least 1 visit ahead, not {ahead}")


def _check(observations: Sequence[Observation], counts: range) -> None:
    if not counts:
        raise InputError("a backtest needs at least three scans, at different times")
    for scan in observations:
        if not total(scan.sampler.space.comm, len(scan.values)):
            raise InputError(f"{scan.name} has no finite value inside the mesh")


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
