"""The commands `forecast` and `design`."""

from argparse import Namespace
from dataclasses import asdict
from datetime import datetime
from pathlib import Path

import numpy as np

from tumor_fem.cli.terminal import WORLD, flags, guard_output, say, warn
from tumor_fem.errors import InputError
from tumor_fem.inverse import forecasting
from tumor_fem.inverse.auto import design as planning
from tumor_fem.inverse.holdout import hold_out, split_last
from tumor_fem.io import case_values as read
from tumor_fem.io.case import Case, CaseFile
from tumor_fem.io.case_file import read_settings
from tumor_fem.io.case_schema import TREATMENTS
from tumor_fem.io.domain import span_text
from tumor_fem.io.inputs import input_files
from tumor_fem.io.results import Gathered, load_result, write_json
from tumor_fem.io.timeline import days
from tumor_fem.parallel import from_root, only_root
from tumor_fem.report.progress import Progress
from tumor_fem.report.publish import FORECAST_FILES, grid_files, save_result

_DESIGN = "design.json"


def _open(file: CaseFile, result: Path | None, holdout: bool = False) -> Case:
    """The case, on the mesh of the result if one is named."""
    return file.open(holdout, lambda: Gathered.read(result).mesh if result else None)


def _inputs(arguments: Namespace, file: CaseFile) -> list[Path]:
    """The files of the case, of any other treatment, and of the result."""

    def find() -> list[Path]:
        sources = [arguments.case, file.settings]
        if plan := getattr(arguments, "treatment", None):
            # Only the plan's paths matter here, so any origin will do for its dates.
            sources += [plan, read_settings(plan, TREATMENTS, datetime.min)]
        if arguments.result:
            sources += [path for path in arguments.result.glob("*") if path.name != _DESIGN]
        return input_files(*sources)

    return from_root(WORLD, find)


def forecast(arguments: Namespace) -> None:
    if arguments.result is None and not arguments.holdout:
        raise InputError("a forecast needs --result, the folder of a reconstruction, or --holdout")
    if arguments.result is not None and arguments.result.resolve() == arguments.out.resolve():
        raise InputError("--out must differ from --result, whose files the forecast would replace")
    given = flags(
        arguments, times=read.many(read.moment), threshold=read.positive, samples=read.whole(0)
    )
    file = CaseFile(arguments.case, WORLD)
    inputs = _inputs(arguments, file)
    destination = guard_output(arguments.out, "result", arguments.overwrite, FORECAST_FILES, inputs)
    case = _open(file, arguments.result, arguments.holdout)
    case.problem(arguments.holdout)
    options = case.settings.get("forecast", {}) | given
    options["times"] = [days(time, case.time_origin) for time in options.get("times", [])]
    options |= {"solver": case.solver, "progress": None if arguments.quiet else Progress()}
    result = arguments.result and load_result(arguments.result)
    held = [split_last(case.observations)[1].time] if arguments.holdout else []
    spread = options.get("samples") != 0 and (result is None or bool(result.posterior))
    fields = [
        f"{name}_{j}"
        for name in (("density", "density_std", "probability") if spread else ("density",))
        for j in range(len({*held, *options["times"]}))
    ]
    only_root(WORLD, lambda: destination.check(grid_files(fields, case.settings)))
    if arguments.holdout:
        found = hold_out(case.model, case.observations, case.unknowns, result=result, **options)
    elif not options["times"]:
        raise InputError(
            f"give the times to forecast with --times, or in [forecast] of {case.path}"
        )
    else:
        plan = arguments.treatment and _other_treatments(case, arguments.treatment)
        found = forecasting.forecast(case.model, result, treatments=plan, **options)
    fitted = result and result.summary.get("provenance", {}).get("fingerprint")
    if fitted and fitted != case.inputs["fingerprint"]:
        found.summary["warnings"].append(
            f"{case.path} or its files have changed since {arguments.result} was made. Unless the "
            "change lies after the last scan, as a new dose does, reconstruct again."
        )
    save_result(found, arguments.out, case, arguments.overwrite, inputs=inputs)
    _describe_forecast(found.summary)
    say(f"The forecast is in {arguments.out}; open {arguments.out / 'forecast.html'}")


def _other_treatments(case: Case, path: Path) -> list:
    settings = from_root(WORLD, lambda: read_settings(path, TREATMENTS, case.time_origin))
    return case.treatments(settings, path)


def _describe_forecast(summary: dict) -> None:
    volume = summary["volume"]
    say(f"Volume above a density of {summary['threshold']:.3g}:")
    for time in summary["times"]:
        k = int(np.argmin(np.abs(np.array(volume["times"]) - time)))
        band = (
            f" (90%: {volume['low'][k]:.4g} to {volume['high'][k]:.4g})" if "low" in volume else ""
        )
        say(f"  time {time:g}: {volume['best'][k]:.4g}{band}")
    if held := summary.get("holdout"):
        say(f"Scores on {held['source']}, held out, with volume {held['volume']:.4g}:")
        for name, scores in held["scores"].items():
            error = "" if scores["l2_error"] is None else f", L² error {scores['l2_error']:.1%}"
            say(f"  {name}: Dice {scores['dice']:.3f}, volume {scores['volume']:.4g}{error}")
        if held["band"]:
            say(f"The measured volume is {'inside' if held['in_band'] else 'outside'} the 90% band")
    warn(summary["warnings"])


def design(arguments: Namespace) -> None:
    options = flags(arguments, scans=read.whole(2), latest=read.moment, noise=read.positive)
    file, out = CaseFile(arguments.case, WORLD), arguments.out
    if out is not None:
        inputs = _inputs(arguments, file)
        destination = guard_output(out, "design", arguments.overwrite, [_DESIGN], inputs)
    case = _open(file, arguments.result)
    options.setdefault("scans", len({snapshot.time for snapshot in case.problem().snapshots}))
    if "latest" in options:
        options["latest"] = days(options["latest"], case.time_origin)
    options |= {"solver": case.solver, "progress": None if arguments.quiet else Progress()}
    result = arguments.result and load_result(arguments.result)
    found = planning.design(case.model, case.observations, case.unknowns, result=result, **options)

    def errors(plan: planning.Plan) -> str:
        return ", ".join(f"{name} {error:.1%}" for name, error in plan.errors.items())

    def times(plan: planning.Plan) -> str:
        return f"  times {', '.join(f'{time:g}' for time in plan.times)}: {errors(plan)}"

    say("Expected errors over the tumour with the case's snapshots alone:", times(found.current))
    say("Best scan times:", *map(times, found.scans), "The best times, with a window over:")
    say(*(f"  {span_text(*np.transpose(p.window or []))}: {errors(p)}" for p in found.windows))

    def write() -> None:
        with destination.writing() as staging:
            write_json(staging / _DESIGN, {"format_version": 1, **asdict(found)})

    if out is not None:
        only_root(WORLD, write)
