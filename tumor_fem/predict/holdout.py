"""Score a forecast on a scan that the fit never saw, beside simpler predictions."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

from tumor_fem.errors import InputError
from tumor_fem.inverse.auto.stages import stage_one_alone
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.problem import Problem
from tumor_fem.inverse.reconstruction import reconstruct
from tumor_fem.inverse.result import Result
from tumor_fem.inverse.unknowns import Unknown
from tumor_fem.model.equation import Model
from tumor_fem.observations.observation import Observation
from tumor_fem.observations.volumes import measured_volume, visits
from tumor_fem.predict.forecast import SAMPLES, forecast
from tumor_fem.predict.scores import score, score_band, score_plain_rules
from tumor_fem.solvers.options import Solver


def split_last(observations: Iterable[Observation]) -> tuple[list[Observation], Observation]:
    """All that was observed before the last snapshot, and that snapshot."""
    observations = list(observations)
    snapshots = [o for o in observations if not o.window]
    if len({snapshot.time for snapshot in snapshots}) < 3:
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
    the forecast. Collective.
    """
    earlier, held = split_last(observations)
    problem = Problem(model, earlier, unknowns, solver)
    held.check_on(problem.space)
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
        threshold=held.threshold or threshold,
        samples=samples,
        solver=solver,
        progress=progress,
    )
    if held.threshold and threshold not in (None, held.threshold):
        found.summary["notes"].append("The threshold is that of the held-out segmentation.")
    index = found.summary["times"].index(held.time)
    predictions = {"forecast": found.arrays[f"density_{index}"]}
    constant = {name: replace(problem.unknowns[name], kind="constant") for name in problem.sought}
    if all(problem.unknowns[name].kind == "constant" for name in constant):
        predictions["constant coefficients"] = predictions["forecast"]
    else:
        baseline = stage_one_alone(
            Problem(model, earlier, problem.unknowns | constant, solver), Journal(progress)
        )
        simple = forecast(model, baseline, [held.time], samples=0, solver=solver)
        predictions["constant coefficients"] = simple.arrays["density_0"]

    level = found.summary["threshold"]
    scores = {
        name: score(held, held.sampler.matrix @ state, level) for name, state in predictions.items()
    }
    scores |= score_plain_rules(visits(earlier, level), held, level)
    volume = measured_volume(held, level)
    found.summary["holdout"] = {
        "time": held.time,
        "source": held.name,
        "volume": volume,
        "scores": scores,
        **score_band(found.summary["volume"], held.time, volume, scores["forecast"]),
    }
    found.arrays["held_out"] = held.sampler.to_picture(held.values)
    return found
