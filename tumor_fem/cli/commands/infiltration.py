"""`tumor-fem infiltration`: the origins and the unseen spread of a tumour, from one visit."""

import json
from argparse import Namespace
from typing import Any

from tumor_fem.case import values as read
from tumor_fem.case.case_file import CaseFile
from tumor_fem.case.margins import MAPS, later_outline
from tumor_fem.cli.folders import guard_output
from tumor_fem.cli.terminal import (
    WORLD,
    flags,
    note,
    say,
    say_assumptions,
    say_estimate,
    say_verdict,
    warn,
    with_progress,
)
from tumor_fem.inverse.one_visit.infiltration import infiltration
from tumor_fem.parallel import from_root, only_root
from tumor_fem.progress_lines import Listener
from tumor_fem.report.infiltration_page import FIELDS, PAGES
from tumor_fem.report.saving import INFILTRATION_FILES, grid_files, save_result
from tumor_fem.report.units import Units


@with_progress
def run(arguments: Namespace, progress: Listener | None) -> None:
    out, given = arguments.out, flags(arguments, margin=read.positive, later=read.image)
    file = CaseFile(arguments.case, WORLD, progress)
    file.settings["infiltration"] = file.settings.get("infiltration", {}) | given
    names = [*INFILTRATION_FILES, *grid_files([*FIELDS, *MAPS], file.settings)]
    guard_output(out, "result", arguments.overwrite, names, arguments.case, file.settings)
    case = file.open()
    case.problem(one_visit=True)
    # A fault in these should show before the fit.
    case.units()
    only_root(WORLD, lambda: later_outline(case))
    study = case.model, case.observations, case.unknowns
    result = infiltration(*study, solver=case.solver, progress=progress)
    if progress:
        progress("writing the results")
    save_result(result, out, case, arguments.overwrite)
    summary = from_root(WORLD, lambda: json.loads((out / "summary.json").read_bytes()))
    _describe(*say_verdict(summary, case.domain.space.dim))
    say(f"Results are in {out}; open {out / PAGES[0]}")


def _describe(summary: dict[str, Any], units: Units) -> None:
    errors = summary["origin_errors"]
    for k, place in enumerate(summary["origins"]):
        within = f", to within about {errors[k]:.2g} {units.length}" if errors else ""
        say(f"Origin at ({', '.join(f'{x:.4g}' for x in place)}){within}")
    for name, value in summary["constants"].items():
        say_estimate(name, value, summary, units)
    for scan in summary["observations"]:
        if level := scan["threshold"]:
            dice, alone = (scan[name]["dice"] for name in ("density", "grown"))
            say(f"Dice with the outline at {level:g}: {dice:.3f}; of the model alone, {alone:.3f}")
    if maps := summary.get("maps"):
        say(
            f"A margin of {maps['margin']:g} round {maps['core']} holds {maps['volume']:.6g}, and "
            f"shares {maps['dice']:.0%} of it with the map of equal volume."
        )
        for name, share in maps.get("coverage", {}).items():
            say(f"  {name.replace('_', ' ')}: covers {share:.1%} of {maps['later']}")
        say("This is a research comparison, and no treatment plan.")
    say_assumptions(summary)
    note(summary["notes"])
    warn(summary["warnings"])
