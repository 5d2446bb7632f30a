"""`tumor-fem design`: rank scan times and window placements."""

from argparse import Namespace
from dataclasses import asdict

import numpy as np

from tumor_fem.case import values as read
from tumor_fem.case.case_file import CaseFile
from tumor_fem.case.domain import span_text
from tumor_fem.case.timeline import days
from tumor_fem.cli.folders import DESIGN, guard_output, open_case, result_files
from tumor_fem.cli.terminal import WORLD, flags, note, say, warn, with_progress
from tumor_fem.io.store.results import load_result, write_json
from tumor_fem.parallel import only_root
from tumor_fem.predict.scan_design import Plan, design
from tumor_fem.progress_lines import Listener


@with_progress
def run(arguments: Namespace, progress: Listener | None) -> None:
    options = flags(arguments, scans=read.whole(2), latest=read.moment, noise=read.positive)
    file, out = CaseFile(arguments.case, WORLD, progress), arguments.out
    if out is not None:
        inputs = [arguments.case, file.settings, result_files(arguments.result)]
        destination = guard_output(out, "design", arguments.overwrite, [DESIGN], inputs)
    case = open_case(file, arguments.result)
    problem = case.problem()
    options.setdefault("scans", max(len({snapshot.time for snapshot in problem.snapshots}), 2))
    if "latest" in options:
        options["latest"] = days(options["latest"], case.time_origin)
    options |= {"solver": case.solver, "progress": progress}
    result = arguments.result and load_result(arguments.result)
    found = design(case.model, case.observations, case.unknowns, result=result, **options)

    def errors(plan: Plan) -> str:
        return ", ".join(f"{name} {error:.1%}" for name, error in plan.errors.items())

    def times(plan: Plan) -> str:
        return f"  times {', '.join(f'{time:g}' for time in plan.times)}: {errors(plan)}"

    note(case.domain.remarks)
    warn(case.domain.notes + problem.setting_warnings())
    say("Expected errors over the tumour with the case's snapshots alone:", times(found.current))
    say("Best scan times:", *map(times, found.scans), "The best times, with a window over:")
    say(*(f"  {span_text(*np.transpose(p.window or []))}: {errors(p)}" for p in found.windows))

    def write() -> None:
        with destination.writing() as staging:
            write_json(staging / DESIGN, {"format_version": 1, **asdict(found)})

    if out is not None:
        only_root(WORLD, write)
