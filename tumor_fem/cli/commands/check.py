"""`tumor-fem check`: describe a case without fitting it."""

from argparse import Namespace
from typing import Any

from tumor_fem.case.case_file import CaseFile
from tumor_fem.case.dry_run import try_runs
from tumor_fem.case.loading import Case
from tumor_fem.cli.folders import guard_output
from tumor_fem.cli.terminal import WORLD, note, say, warn, with_progress
from tumor_fem.errors import InputError, SolveError, listed
from tumor_fem.inverse.gradient_check import check_gradient
from tumor_fem.inverse.memory_estimate import expected_memory
from tumor_fem.inverse.problem import Problem
from tumor_fem.limits import check_share, machine_memory
from tumor_fem.progress_lines import Listener
from tumor_fem.report.check_page import CHECK_FILES, check_summary, save_check
from tumor_fem.report.check_tissues import tissue_lines
from tumor_fem.report.motions import motion_text
from tumor_fem.report.wording import boundary_text, of_what, stated_kinds


@with_progress
def run(arguments: Namespace, progress: Listener | None) -> None:
    file, out = CaseFile(arguments.case, WORLD, progress), arguments.out
    inputs = arguments.case, file.settings
    destination = out and guard_output(out, "check", arguments.overwrite, CHECK_FILES, *inputs)
    case = file.open()
    try:
        problem = _problem(case)
        try_runs(case, problem)
    except InputError as error:
        # If all was read, the page is the best help with what is wrong.
        if not (destination and {"model", "observations"} <= vars(case).keys()):
            raise
        page = save_check(case, check_summary(case) | {"error": str(error)}, destination)
        raise InputError(f"{str(error).rstrip('.')}. {page} shows what was read.") from None
    summary = check_summary(case)
    say(*_describe(case, summary, problem))
    note(summary["notes"])
    # Those of PETSc's options were printed as they came.
    warn(summary["warnings"] + (problem.setting_warnings() if problem else []))
    summary["warnings"] += problem.warnings if problem else []
    if destination:
        say(f"Open {save_check(case, summary, destination)} to see what was read.")
    if problem is not None:
        _rehearse(case, problem, arguments.gradient)
    proviso = ", if the warnings above do not trouble you" * bool(summary["warnings"])
    task = "infiltration" if problem and problem.one_visit else "reconstruct"
    if summary["template"] and summary["template"]["doubtful"]:
        say("The template fits poorly, so the tissues are misplaced. Mend that before a run.")
    else:
        say(f"The case is ready for `tumor-fem {task if problem else 'simulate'}`{proviso}.")


def _problem(case: Case) -> Problem | None:
    """None for a case that only plans a simulation."""
    if "simulate" not in case.settings or case.observations:
        times = {seen.time for seen in case.observations}
        rates_known = all(case.unknowns[name].kind == "known" for name in case.model.coefficients)
        return case.problem(one_visit=len(times) == 1 and not (rates_known or case.model.cohort))
    return None


def _describe(case: Case, summary: dict[str, Any], problem: Problem | None) -> list[str]:
    space, model = case.domain.space, case.model
    growth = f"growth {model.growth}" if model.growth else f"{model.reaction} convention"
    growth = f"species {listed(model.species)}" if model.species else growth
    symmetry = f" with {space.symmetry} symmetry" if space.symmetry else ""
    lines = [
        f"Mesh: {space.dim}D{symmetry}, {space.vertex_count:,} vertices, "
        f"{space.cell_count:,} cells, volume {summary['mesh']['volume']:.7g}",
        f"Model: {growth}, boundary {boundary_text(case.model_settings)}"
        + "".join(
            f", or {b} for {n}"
            for n, own in model.species.items()
            if (b := own.boundary) is not None
        ),
    ]
    if problem and not problem.one_visit:
        kinds = {name: unknown.kind for name, unknown in problem.unknowns.items()}
        kinds = stated_kinds({"unknowns": kinds, "laws": problem.model.written()})
        lines.append("Unknowns: " + ", ".join(f"{name} {kind}" for name, kind in kinds.items()))
    if unit := summary["unit"]:
        lines.append(f"Lengths are in {'microns (um)' if unit == 'um' else unit}")
    if case.time_origin:
        lines.append(f"Times are days since {case.time_origin:%Y-%m-%d}")
    for scan in summary["snapshots"]:
        lines += _snapshot_lines(scan)
    if problem and problem.window:
        lines.append(f"Window: {len(problem.window)} frames from {problem.window[0].name}")
    if problem and problem.burdens:
        first, last = (
            f"{o.values[0]:.6g} at time {o.time:g}"
            for o in (problem.burdens[0], problem.burdens[-1])
        )
        lines.append(f"Burdens: {len(problem.burdens)}, from {first} to {last}")
    dosed = "{kind}: {doses} doses, {total:g} in all; a place receives up to {peak_share:.0%}"
    for treatment in summary["treatments"]:
        victims = f"; it kills {listed(treatment['kills'])}" if model.species else ""
        lines.append(dosed.format_map(treatment).capitalize() + victims)
    for cavity in summary["surgery"]:
        centre = ", ".join(f"{x:.5g}" for x in cavity["centre"])
        lines.append(
            "Surgery at time {time:g}: a cavity of volume {volume:.6g}".format_map(cavity)
            + f", centre ({centre})"
        )
    return (
        lines + tissue_lines(summary) + [motion_text(motion) for motion in summary["registration"]]
    )


def _snapshot_lines(scan: dict[str, Any]) -> list[str]:
    centre = ", ".join(f"{x:.5g}" for x in scan["centre"] or []) or "none"
    volume, burden = (f"{scan[key]:.6g}" for key in ("volume", "burden"))
    date = f"{scan['date']}: " if scan["date"] else ""
    edge = f"above {scan['level']:.3g}"
    if scan["threshold"]:
        edge = f"inside the outline at {scan['threshold']:g}"
    return [
        "Snapshot at time {time:g}: {values:,} values of mean {mean:.6g} from {source}".format(
            **scan
        )
        + of_what(scan),
        f"  {date}volume {volume} {edge}, burden {burden}, centre ({centre})",
    ]


def _rehearse(case: Case, problem: Problem, gradient: bool) -> None:
    """Check that the fit has room, and if asked that its gradients are right."""
    needed = expected_memory(problem)
    say(
        f"Expected memory: {needed / 2**30:.1f} GB on all {WORLD.size} rank(s) together; "
        f"this machine has {machine_memory() / 2**30:.1f} GB"
    )
    check_share(needed, WORLD, "the reconstruction")
    if gradient and (problem.one_visit or problem.sought and not problem.gaps):
        raise InputError("--gradient needs two or more visits")
    if gradient:
        checks = check_gradient(case.model, case.observations, case.unknowns, case.solver)
        for name, test in checks.items():
            say(f"Gradient in {name}: order {test.order:.2f}, tangent gap {test.mismatch:.1e}")
        if failed := [name for name, test in checks.items() if not test.passed]:
            raise SolveError(f"the gradient in {', '.join(failed)} failed its test")
