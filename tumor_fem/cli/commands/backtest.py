"""`tumor-fem backtest`: forecast each later visit, and score the forecasts."""

from argparse import Namespace
from typing import Any

from tumor_fem.case import values as read
from tumor_fem.case.case_file import CaseFile
from tumor_fem.case.remeshing import Remesher
from tumor_fem.cli.folders import guard_output
from tumor_fem.cli.terminal import WORLD, flags, note, say, warn, with_progress
from tumor_fem.errors import blamed_on
from tumor_fem.predict.backtest import backtest
from tumor_fem.progress_lines import Listener
from tumor_fem.report.backtest_page import BACKTEST_FILES, save_backtest
from tumor_fem.report.saving import with_case
from tumor_fem.report.trust import vetted
from tumor_fem.report.wording import number, of_what


@with_progress
def run(arguments: Namespace, progress: Listener | None) -> None:
    out = arguments.out
    given = flags(arguments, threshold=read.positive, samples=read.whole(0), ahead=read.whole(1))
    file = CaseFile(arguments.case, WORLD, progress)
    guard_output(out, "result", arguments.overwrite, BACKTEST_FILES, arguments.case, file.settings)
    options = file.backtest_options() | given
    remesh = Remesher(file)
    case = remesh.until(remesh.second_visit)
    case.units()
    study = case.model, case.observations, case.unknowns
    with blamed_on(case.path):
        found = backtest(*study, **options, solver=case.solver, progress=progress, remesh=remesh)
    case = remesh.case
    save_backtest(found, out, case, arguments.overwrite)
    _describe(shown := vetted(found.summary))
    for own in shown["by_species"].values():
        say(f"Scans of {own['shows']}:")
        _describe(own)
    summary = with_case(found.summary, case)
    note(summary["notes"])
    warn(summary["warnings"])
    say(f"The backtest is in {out}; open {out / 'backtest.html'}")


def _describe(summary: dict[str, Any]) -> None:
    names = ("forecast", "uniform margin", "no change")

    def line(label: str, scores: dict[str, Any], band: str) -> str:
        dice = "".join(f"{scores[name]['dice']:>16.3f}" for name in names)
        return f"  {label:<16}{dice}{band:>12}"

    say(summary["verdict"]["headline"], *summary["verdict"]["details"])
    say(
        f"Dice above a density of {summary['threshold']:.3g}{of_what(summary)}:",
        f"  {'times':<16}{''.join(f'{name:>16}' for name in names)}{'90% band':>12}",
    )
    for record in summary["forecasts"]:
        band = {True: "held", False: "missed", None: "–"}[record["in_band"]]
        band = band if record["trusted"] else "not valid"
        label = f"{record['last_seen']:g} to {record['time']:g}"
        say(line(label, record["scores"], "fit failed" if record["failed"] else band))
    say(line("mean", summary["scores"], number(summary["band_hit_rate"], ".0%")))
