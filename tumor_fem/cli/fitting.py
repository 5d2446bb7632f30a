"""The commands `reconstruct` and `check`."""

from argparse import Namespace

from tumor_fem.cli.terminal import WORLD, guard_output, say, warn
from tumor_fem.errors import SolveError
from tumor_fem.inverse.gradient_check import check_gradient
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.reconstruction import run_method
from tumor_fem.io.case import blamed_on, open_case
from tumor_fem.parallel import total
from tumor_fem.report.progress import Progress
from tumor_fem.report.publish import OUTPUTS, save_result
from tumor_fem.solvers.sweeps import Sweeper


def reconstruct(arguments: Namespace) -> None:
    out = arguments.out
    guard_output(arguments, out, OUTPUTS)
    journal = Journal(None if arguments.quiet else Progress())
    case = open_case(arguments.case, WORLD, arguments.holdout)
    problem = case.problem(arguments.holdout)
    warn(case.domain.notes)
    result = run_method(problem, arguments.method, journal)
    save_result(result, out, case, arguments.overwrite)
    _describe(result.summary)
    say(f"Results are in {out}; open {out / 'report.html'}")


def _describe(summary: dict) -> None:
    for stage in summary["stages"]:
        say(f"{stage['name']}: {stage['iterations']} iterations; {stage['reason']}")
    for name, value in summary["constants"].items():
        interval = summary.get("intervals", {}).get(name)
        doubt = " (95%: {:.4g} to {:.4g})".format(*interval) if interval else ""
        say(f"{name} = {value:.4g}{doubt}")
    for name, prior in summary.get("priors", {}).items():
        settings = [f"{k} {prior[k]:.3g}" for k in ("std", "length", "weight") if k in prior]
        say(f"Prior of {name}: {prior['kind']}, {', '.join(settings)}")
    say(f"RMS residual: {summary['rms_residual']:.4g}")
    warn(summary["warnings"])


def check(arguments: Namespace) -> None:
    case = open_case(arguments.case, WORLD)
    space, model = case.domain.space, case.model
    lines = [
        f"Mesh: {space.dim}D, {space.vertex_count:,} vertices, {space.cell_count:,} cells, "
        f"volume {space.volume:.7g}",
        f"Model: {model.reaction} convention, boundary {model.boundary}",
    ]
    if "simulate" in case.settings and not case.observations:
        with blamed_on(case.path):
            Sweeper(model, case.solver)
        say(*lines, "The case is ready for `tumor-fem simulate`.")
        return
    problem = case.problem()
    lines.append("Unknowns: " + ", ".join(f"{n} {u.kind}" for n, u in problem.unknowns.items()))
    if case.time_origin:
        lines.append(f"Times are days since {case.time_origin:%Y-%m-%d}")
    for snapshot in problem.snapshots:
        count = int(total(WORLD, snapshot.sampler.counts))
        mean = total(WORLD, snapshot.sampler.counts @ snapshot.values) / count
        lines.append(
            f"Snapshot at time {snapshot.time:g}: {count:,} values of mean {mean:.6g} "
            f"from {snapshot.name}"
        )
    if problem.window:
        lines.append(f"Window: {len(problem.window)} frames from {problem.window[0].name}")
    say(*lines)
    warn(case.domain.notes)
    if arguments.gradient:
        checks = check_gradient(model, case.observations, case.unknowns, case.solver)
        for name, test in checks.items():
            say(f"Gradient in {name}: order {test.order:.2f}, tangent gap {test.mismatch:.1e}")
        if failed := [name for name, test in checks.items() if not test.passed]:
            raise SolveError(f"the gradient in {', '.join(failed)} failed its test")
    say("The case is ready for `tumor-fem reconstruct`.")
