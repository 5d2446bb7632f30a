"""What each command does. Every rank runs it; only rank 0 prints."""

from argparse import Namespace
from dataclasses import asdict

from mpi4py import MPI

import numpy as np

from tumor_fem.errors import InputError, SolveError
from tumor_fem.inverse.auto import design as planning
from tumor_fem.inverse.gradient_check import check_gradient
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.reconstruction import run_method
from tumor_fem.io.archive import FORMAT_VERSION
from tumor_fem.io.case import load_case
from tumor_fem.io.domain import span_text
from tumor_fem.io.output import refuse_existing, staged
from tumor_fem.io.results import load_result, write_json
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
    for name, value in result.constants.items():
        interval = summary.get("intervals", {}).get(name)
        say(
            f"{name} = {value:.4g}"
            + (" (95%: {:.4g} to {:.4g})".format(*interval) if interval else "")
        )
    for name, prior in summary.get("priors", {}).items():
        settings = [
            f"{key} {prior[key]:.3g}" for key in ("std", "length", "weight") if key in prior
        ]
        say(f"Prior of {name}: {prior['kind']}, {', '.join(settings)}")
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


def design(arguments: Namespace) -> None:
    out = arguments.out
    if out is not None:
        only_root(
            WORLD, lambda: refuse_existing(out, () if arguments.overwrite else ["design.json"])
        )
    case = load_case(arguments.case)
    own = len({snapshot.time for snapshot in case.problem().snapshots})
    found = planning.design(
        case.model,
        case.observations,
        case.unknowns,
        scans=own if arguments.scans is None else arguments.scans,
        latest=arguments.latest,
        noise=arguments.noise,
        result=arguments.result and load_result(arguments.result),
        solver=case.solver,
        progress=Progress(),
    )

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
