"""`tumor-fem check`: describe a case without fitting it."""

from argparse import Namespace

from tumor_fem.case.loading import load_case
from tumor_fem.cli.terminal import WORLD, say, warn
from tumor_fem.errors import SolveError, blamed_on
from tumor_fem.inverse.gradient_check import check_gradient
from tumor_fem.inverse.memory_estimate import expected_memory
from tumor_fem.limits import check_share, machine_memory
from tumor_fem.parallel import total
from tumor_fem.solvers.sweeps import Sweeper


def run(arguments: Namespace) -> None:
    case = load_case(arguments.case)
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
    needed = expected_memory(problem)
    lines.append(
        f"Expected memory: {needed / 2**30:.1f} GB on all {WORLD.size} rank(s) together; "
        f"this machine has {machine_memory() / 2**30:.1f} GB"
    )
    say(*lines)
    warn(case.domain.notes)
    check_share(needed, WORLD, "the reconstruction")
    if arguments.gradient:
        checks = check_gradient(model, case.observations, case.unknowns, case.solver)
        for name, test in checks.items():
            say(f"Gradient in {name}: order {test.order:.2f}, tangent gap {test.mismatch:.1e}")
        if failed := [name for name, test in checks.items() if not test.passed]:
            raise SolveError(f"the gradient in {', '.join(failed)} failed its test")
    say("The case is ready for `tumor-fem reconstruct`.")
