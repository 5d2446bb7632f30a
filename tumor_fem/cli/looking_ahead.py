"""The commands `forecast` and `design`."""

from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

import numpy as np

from tumor_fem.cli.terminal import WORLD, flags, guard_output, say, warn
from tumor_fem.errors import InputError
from tumor_fem.inverse import forecasting
from tumor_fem.inverse.auto import design as planning
from tumor_fem.inverse.holdout import hold_out
from tumor_fem.io import case_values as read
from tumor_fem.io.archive import FORMAT_VERSION
from tumor_fem.io.case import Case, CaseFile
from tumor_fem.io.case_file import read_settings
from tumor_fem.io.case_schema import TREATMENTS
from tumor_fem.io.domain import span_text
from tumor_fem.io.output import staged
from tumor_fem.io.results import Gathered, load_result, write_json
from tumor_fem.io.timeline import days
from tumor_fem.parallel import from_root, only_root
from tumor_fem.report.progress import Progress
from tumor_fem.report.publish import OUTPUTS, save_result


def _open(arguments: Namespace, holdout: bool = False) -> Case:
    """The case, on the mesh of the result if one is named."""
    folder = arguments.result
    return CaseFile(arguments.case, WORLD).open(
        holdout, lambda: folder and Gathered.read(folder).mesh
    )


def forecast(arguments: Namespace) -> None:
    guard_output(arguments, arguments.out, OUTPUTS)
    if arguments.result is None and not arguments.holdout:
        raise InputError("a forecast needs --result, the folder of a reconstruction, or --holdout")
    if arguments.result is not None and arguments.result.resolve() == arguments.out.resolve():
        raise InputError("--out must differ from --result, whose files the forecast would replace")
    given = flags(
        arguments, times=read.many(read.moment), threshold=read.positive, samples=read.whole(0)
    )
    case = _open(arguments, arguments.holdout)
    case.problem(arguments.holdout)
    options = case.settings.get("forecast", {}) | given
    options["times"] = [days(time, case.time_origin) for time in options.get("times", [])]
    options |= {"solver": case.solver, "progress": None if arguments.quiet else Progress()}
    result = arguments.result and load_result(arguments.result)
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
    save_result(found, arguments.out, case, arguments.overwrite)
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
    warn(summary["warnings"])


def design(arguments: Namespace) -> None:
    out = arguments.out
    if out is not None:
        guard_output(arguments, out, ["design.json"])
    options = flags(arguments, scans=read.whole(2), latest=read.moment, noise=read.positive)
    case = _open(arguments)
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
        with staged(out) as staging:
            write_json(staging / "design.json", {"format_version": FORMAT_VERSION, **asdict(found)})

    if out is not None:
        only_root(WORLD, write)
