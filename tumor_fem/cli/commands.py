"""What each command does. Every rank runs it; only rank 0 prints."""

from argparse import Namespace

from mpi4py import MPI

from tumor_fem.errors import InputError, SolveError
from tumor_fem.inverse.gradient_check import check_gradient
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.reconstruction import run_method
from tumor_fem.io.case import load_case
from tumor_fem.io.output import refuse_existing
from tumor_fem.io.synthetic import write_simulated_case
from tumor_fem.parallel import only_root, total
from tumor_fem.report.progress import Progress
from tumor_fem.report.publish import OUTPUTS, save_result
from tumor_fem.solvers.sweeps import Sweeper

WORLD = MPI.COMM_WORLD


def say(*lines: str) -> None:
    if WORLD.rank == 0 and lines:
        print(*lines, sep="\n", flush=True)


def reconstruct(arguments: Namespace) -> None:
    out = arguments.out
    only_root(WORLD, lambda: refuse_existing(out, () if arguments.overwrite else OUTPUTS))
    case = load_case(arguments.case)
    problem = case.problem()
    say(*(f"Note: {note}" for note in case.domain.notes))
    result = run_method(problem, arguments.method, Journal(None if arguments.quiet else Progress()))
    summary = result.summary
    summary["notes"] += case.domain.notes
    save_result(result, out, case, arguments.overwrite)
    for stage in summary["stages"]:
        say(f"{stage['name']}: {stage['iterations']} iterations; {stage['reason']}")
    say(*(f"{name} = {value:.4g}" for name, value in result.constants.items()))
    say(f"RMS residual: {summary['rms_residual']:.4g}")
    say(*(f"Warning: {warning}" for warning in result.warnings), f"Results are in {out}")


def simulate(arguments: Namespace) -> None:
    case = load_case(arguments.case)
    for key in ("noise", "seed"):
        if (value := getattr(arguments, key)) is not None and "simulate" in case.settings:
            if not 0 <= value < float("inf"):
                raise InputError(f"--{key} must be 0 or more, not {value}")
            case.settings["simulate"][key] = value
    write_simulated_case(case, arguments.out, arguments.overwrite)
    say(f"Wrote {arguments.out / 'case.toml'}, its observations, and the true fields in truth/")


def check(arguments: Namespace) -> None:
    case = load_case(arguments.case)
    space = case.domain.space
    lines = [
        f"Mesh: {space.dim}D, {space.vertex_count:,} vertices, {space.cell_count:,} cells, "
        f"volume {space.volume:.6g}",
        f"Model: {case.model.reaction} convention, boundary {case.model.boundary}",
    ]
    if "simulate" in case.settings and not case.observations:
        Sweeper(case.model, case.solver)
        say(*lines, "The case is ready for `tumor-fem simulate`.")
        return
    problem = case.problem()
    lines.append("Unknowns: " + ", ".join(f"{n} {u.kind}" for n, u in problem.unknowns.items()))
    for snapshot in problem.snapshots:
        count = int(total(WORLD, snapshot.sampler.counts))
        lines.append(f"Snapshot at time {snapshot.time:g}: {count:,} values from {snapshot.name}")
    if problem.window:
        lines.append(f"Window: {len(problem.window)} frames from {problem.window[0].name}")
    say(*lines, *(f"Note: {note}" for note in case.domain.notes))
    if arguments.gradient:
        checks = check_gradient(case.model, case.observations, case.unknowns, case.solver)
        for name, test in checks.items():
            say(f"Gradient in {name}: order {test.order:.2f}, tangent gap {test.mismatch:.1e}")
        if failed := [name for name, test in checks.items() if not test.passed]:
            raise SolveError(f"the gradient in {', '.join(failed)} failed its test")
    say("The case is ready for `tumor-fem reconstruct`.")
