"""`tumor-fem forecast`: carry a reconstruction to later times."""

from argparse import Namespace
from datetime import datetime
from pathlib import Path

from tumor_fem.case import values as read
from tumor_fem.case.case_file import CaseFile
from tumor_fem.case.parsing import read_settings
from tumor_fem.case.schema import TREATMENTS, Settings
from tumor_fem.case.timeline import days
from tumor_fem.cli.folders import guard_output, open_case, result_files
from tumor_fem.cli.terminal import WORLD, flags, note, say, say_verdict, warn, with_progress
from tumor_fem.errors import InputError
from tumor_fem.io.store.results import load_result
from tumor_fem.model.views import SUM
from tumor_fem.parallel import from_root, only_root
from tumor_fem.predict.forecast import forecast
from tumor_fem.predict.holdout import hold_out, split_last
from tumor_fem.progress_lines import Listener
from tumor_fem.report.forecast_pictures import forecast_volumes
from tumor_fem.report.saving import FORECAST_FILES, grid_files, save_result, with_case
from tumor_fem.report.units import Units
from tumor_fem.report.wording import of_what


@with_progress
def run(arguments: Namespace, progress: Listener | None) -> None:
    if arguments.result is None and not arguments.holdout:
        raise InputError("a forecast needs --result, the folder of a reconstruction, or --holdout")
    if arguments.result is not None and arguments.result.resolve() == arguments.out.resolve():
        raise InputError("--out must differ from --result, whose files the forecast would replace")
    given = flags(
        arguments, times=read.many(read.moment), threshold=read.positive, samples=read.whole(0)
    )
    file = CaseFile(arguments.case, WORLD, progress)
    inputs = [arguments.case, file.settings, result_files(arguments.result)]
    if path := arguments.treatment:
        # Only the plan's paths matter here, so any origin will do for its dates.
        inputs += [path, _read_plan(path, datetime.min)]
    destination = guard_output(arguments.out, "result", arguments.overwrite, FORECAST_FILES, inputs)
    case = open_case(file, arguments.result, arguments.holdout)
    case.problem(arguments.holdout)
    case.units()
    options = case.settings.get("forecast", {}) | given
    options["times"] = [days(time, case.time_origin) for time in options.get("times", [])]
    options |= {"solver": case.solver, "progress": progress}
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
        plan = path and case.treatments(_read_plan(path, case.time_origin), path)
        found = forecast(case.model, result, treatments=plan, **options)
    fitted = result and result.summary.get("provenance", {}).get("fingerprint")
    if fitted and not file.made(fitted):
        cohort = ", or its cohort has" * bool(case.model.cohort)
        changed = (
            f"{case.path} or its files have changed since the fit was made{cohort}. Unless the "
            "change lies after the last scan, as a new dose does, reconstruct again."
        )
        found.summary["warnings"].insert(0, changed)
    save_result(found, arguments.out, case, arguments.overwrite, inputs=destination.inputs)
    _describe(*say_verdict(with_case(found.summary, case), case.domain.space.dim))
    say(f"The forecast is in {arguments.out}; open {arguments.out / 'forecast.html'}")


def _read_plan(path: Path, origin: datetime | None) -> Settings:
    return from_root(WORLD, lambda: read_settings(path, TREATMENTS, origin))


def _describe(summary: dict, units: Units) -> None:
    for shows, record in {SUM: {}, **summary["by_species"]}.items():
        own = summary | record | {"shows": shows}
        say(
            f"{units.measure.capitalize()} above a density of {own['threshold']:.3g}{of_what(own)}:"
        )
        for one in forecast_volumes(own):
            band = " (90%: {:.4g} to {:.4g})".format(*one["band"]) if one["band"] else ""
            say(f"  time {one['time']:g}: {one['best']:.4g} {units.volume}{band}")
    first = summary.get("holdout")
    for held in [first, *first["by_species"].values()] if first else []:
        source = held["source"] + of_what(held)
        say(f"Scores on {source}, held out, with volume {held['volume']:.4g}:")
        for name, scores in held["scores"].items():
            error = "" if scores["l2_error"] is None else f", L² error {scores['l2_error']:.1%}"
            say(f"  {name}: Dice {scores['dice']:.3f}, volume {scores['volume']:.4g}{error}")
        if held["band"]:
            say(f"The measured volume is {'inside' if held['in_band'] else 'outside'} the 90% band")
    note(summary["notes"])
    warn(summary["warnings"])
