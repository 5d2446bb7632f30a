"""`tumor-fem compare`: rank models of the same data by their evidence."""

from argparse import Namespace
from math import inf
from typing import Any

from tumor_fem.case import values as read
from tumor_fem.case.case_file import CaseFile
from tumor_fem.case.remeshing import Remesher
from tumor_fem.cli.folders import guard_output
from tumor_fem.cli.terminal import WORLD, flags, note, say, warn, with_progress
from tumor_fem.errors import InputError
from tumor_fem.predict.comparison import Candidate, compare
from tumor_fem.progress_lines import Listener
from tumor_fem.report.ranking_page import COMPARISON_FILES, save_comparison, with_cases
from tumor_fem.report.wording import number


@with_progress
def run(arguments: Namespace, progress: Listener | None) -> None:
    out, paths = arguments.out, [arguments.case, *arguments.others]
    given = flags(arguments, threshold=read.positive, samples=read.whole(0), ahead=read.whole(1))
    for k, path in enumerate(paths):
        if any(path.resolve() == earlier.resolve() for earlier in paths[:k]):
            raise InputError(f"{path} is given twice")
    files = [CaseFile(path, WORLD, progress) for path in paths]
    inputs = paths, [file.settings for file in files]
    guard_output(out, "result", arguments.overwrite, COMPARISON_FILES, *inputs)
    options = files[0].backtest_options() | given
    cases, models = [], {}
    for remesh in map(Remesher, files):
        cases.append(case := remesh.until(inf))
        case.units()
        models[str(case.path)] = Candidate(*remesh(inf), case.solver, remesh)
    found = compare(models, backtests=not arguments.no_backtest, **options, progress=progress)
    save_comparison(found, out, cases, arguments.overwrite)
    _describe(with_cases(found.summary, cases))
    say(f"The comparison is in {out}; open {out / 'comparison.html'}")


def _describe(summary: dict[str, Any]) -> None:
    say(summary["verdict"]["headline"], *summary["verdict"]["details"])
    say(f"  {'log evidence':>14}{'behind':>10}{'backtest Dice':>15}  case")
    for model in summary["models"]:
        dice = model["backtest"] and model["backtest"]["scores"]["forecast"]["dice"]
        evidence, behind = (number(model[key], ",.1f") for key in ("log_evidence", "behind"))
        values = ", ".join(f"{name} = {value:.4g}" for name, value in model["constants"].items())
        line = f"  {evidence:>14}{behind:>10}{number(dice, '.3f'):>15}  {model['case']}"
        say(line + f" ({values})" * bool(values))
    note(summary["notes"])
    warn(summary["warnings"])
    warn(f"{m['case']}: {text}" for m in summary["models"] for text in m.get("warnings", ()))
