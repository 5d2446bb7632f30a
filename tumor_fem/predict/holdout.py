"""Score a forecast on a scan that the fit never saw, beside simpler predictions."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from tumor_fem.errors import InputError
from tumor_fem.inverse.auto.stages import stage_one_alone
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.problem import Problem
from tumor_fem.inverse.reconstruction import reconstruct
from tumor_fem.inverse.result import Result
from tumor_fem.inverse.unknowns import Unknown
from tumor_fem.model.equation import Model
from tumor_fem.model.species import with_sum
from tumor_fem.model.views import Views
from tumor_fem.observations.combinations import series_of
from tumor_fem.observations.observation import Observation
from tumor_fem.observations.volumes import measured_volume, visits
from tumor_fem.predict.backtest import check_options
from tumor_fem.predict.channels import of_channels, predicted, volume_curve
from tumor_fem.predict.forecast import SAMPLES, forecast
from tumor_fem.predict.plain_rules import FEWEST_VISITS
from tumor_fem.predict.scores import score, score_band, score_plain_rules
from tumor_fem.solvers.options import Solver


def split_last(observations: Iterable[Observation]) -> tuple[list[Observation], Observation]:
    """All that was observed before the last snapshot, and that snapshot."""
    observations = list(observations)
    snapshots = [o for o in observations if not o.window]
    if len({snapshot.time for snapshot in snapshots}) < FEWEST_VISITS:
        raise InputError("holding out the last scan needs at least three, at different times")
    held = max(snapshots, key=lambda o: (o.time, o.threshold is None))
    # A later burden would tell the fit what the plain rules are not told.
    last = max(o.time for o in snapshots if o.time < held.time)
    return [o for o in observations if (o.time <= last if o.burden else o.time < held.time)], held


def hold_out(
    model: Model,
    observations: Iterable[Observation],
    unknowns: Mapping[str, str | Unknown] | None = None,
    *,
    result: Result | None = None,
    times: Sequence[float] = (),
    threshold: float | None = None,
    samples: int = SAMPLES,
    solver: Solver | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Forecast the last snapshot from the earlier ones; the scores are in summary["holdout"].

    `result`, if given, must have been fitted without that snapshot. `times` adds later times to
    the forecast. The scores are of the sum of any species, if the scans give it, and those of
    whatever else they give are in that entry's `by_species`. Collective.
    """
    check_options(threshold, samples)
    earlier, held = split_last(observations := list(observations))
    problem = Problem(model, earlier, unknowns, solver)
    for scan in observations:
        scan.check_on(problem.space)
    views, series = problem.views, {}
    for shows, scans in series_of(observations, views).items():
        if (
            len({o.time for o in scans}) >= FEWEST_VISITS
            and max(o.time for o in scans) == held.time
        ):
            series[shows] = split_last(scans)
    if not series:
        raise InputError("holding out the last scan needs two earlier ones that show the same")
    levels = dict.fromkeys(with_sum(model.names), threshold)
    levels |= {shows: last.threshold or threshold for shows, (_, last) in series.items()}
    if result is None:
        result = reconstruct(model, earlier, unknowns, solver=solver, progress=progress)
    elif max(record["time"] for record in result.summary["observations"]) >= held.time:
        raise InputError(
            "the result was fitted to the scan that is to be held out; leave out --result, or make "
            "one with `tumor-fem reconstruct --holdout`"
        )
    found = forecast(
        model,
        result,
        [held.time, *times],
        threshold=of_channels(levels, views),
        samples=samples,
        solver=solver,
        progress=progress,
    )
    if held.threshold and threshold not in (None, held.threshold):
        found.summary["notes"].append("The threshold is that of the held-out segmentation.")
    simple = found
    constant = {name: replace(problem.unknowns[name], kind="constant") for name in problem.sought}
    if any(problem.unknowns[name].kind != "constant" for name in constant):
        baseline = stage_one_alone(
            Problem(model, earlier, problem.unknowns | constant, solver), Journal(progress)
        )
        simple = forecast(model, baseline, [held.time], samples=0, solver=solver)

    forecasts = {"forecast": found, "constant coefficients": simple}
    main, *others = (
        _scored(forecasts, views, *pair, levels[shows]) for shows, pair in series.items()
    )
    found.summary["holdout"] = main | {"by_species": {other["shows"]: other for other in others}}
    for name, prefix in with_sum(model.names).items():
        if name in series:
            last = series[name][1]
            found.arrays[f"{prefix}held_out"] = last.sampler.to_picture(last.values)
    return found


def _scored(
    forecasts: Mapping[str, Result],
    views: Views,
    earlier: Sequence[Observation],
    held: Observation,
    level: float | None,
) -> dict[str, Any]:
    """The record of one held-out scan, by default at the forecast's threshold for what it shows."""
    found = forecasts["forecast"]
    level = level or found.summary["by_species"].get(held.shows, found.summary)["threshold"]
    scores = {}
    for name, one in forecasts.items():
        density = predicted(one, views, held.shows, one.summary["times"].index(held.time))
        scores[name] = score(held, held.sampler.matrix @ density, level)
    scores |= score_plain_rules(visits(earlier, level), held, level)
    volume = measured_volume(held, level)
    return {
        "time": held.time,
        "source": held.name,
        "shows": held.shows,
        "volume": volume,
        "scores": scores,
        **score_band(volume_curve(found, held.shows), held.time, volume, scores["forecast"]),
    }
