"""The commands `reconstruct` and `check`."""

from argparse import Namespace
from pathlib import Path

from tumor_fem.cli.terminal import WORLD, guard_output, say, warn
from tumor_fem.errors import InputError, SolveError
from tumor_fem.inverse.gradient_check import check_gradient
from tumor_fem.inverse.memory import check_share, expected_memory
from tumor_fem.inverse.reconstruction import run_method
from tumor_fem.io.case import CaseFile, blamed_on, load_case
from tumor_fem.io.case_schema import Settings
from tumor_fem.io.checkpoints import Checkpoints, sole_use
from tumor_fem.io.meshes import gather_mesh
from tumor_fem.io.output import check_writable
from tumor_fem.io.results import ARCHIVE, Gathered
from tumor_fem.limits import machine_memory
from tumor_fem.parallel import from_root, only_root, total
from tumor_fem.report.progress import Progress
from tumor_fem.report.publish import RESULT_FILES, grid_files, save_result
from tumor_fem.solvers.sweeps import Sweeper


def reconstruct(arguments: Namespace) -> None:
    out, holdout = arguments.out, arguments.holdout
    only_root(WORLD, lambda: check_writable(out))
    with sole_use(out, WORLD):
        file = CaseFile(arguments.case, WORLD)
        identity = {
            "fingerprint": file.inputs["fingerprint"],
            "method": arguments.method,
            "last_scan_left_out": holdout,
        }
        journal = Checkpoints(out, identity, WORLD, None if arguments.quiet else Progress())
        if resuming := arguments.resume and journal.found():
            journal.check_identity()
            say(f"Resuming the run in {out}")
        elif arguments.resume and from_root(WORLD, lambda: _finished(out, identity)):
            say(f"The run in {out} is already finished")
            return
        elif journal.found() and not arguments.overwrite:
            raise InputError(
                f"{out} holds an unfinished run; pass --resume to go on with it, or --overwrite"
            )
        names = _expected_files(file.settings, arguments.method)
        overwrite = arguments.overwrite or resuming
        guard_output(out, "result", overwrite, names, arguments.case, file.settings)

        case = file.open(holdout, journal.mesh if resuming else lambda: None)
        domain, meshing_notes = case.domain, list(case.domain.notes)
        problem = case.problem(holdout)
        warn(domain.notes)
        if not resuming:
            journal.begin(
                None if domain.box else gather_mesh(domain.space, domain.tissues), meshing_notes
            )
        result = run_method(problem, arguments.method, journal)
        result.summary["last_scan_left_out"] = holdout
        save_result(result, out, case, overwrite)
        journal.discard()
    _describe(result.summary)
    say(f"Results are in {out}; open {out / 'report.html'}")


def _expected_files(settings: Settings, method: str) -> list[str]:
    """Those that are certain before the fit. The rest are checked when they are written."""
    fields = ["mu", "xi", "rho0"]
    if settings.get("unknowns", {}).get("diffusion", "known") != "known":
        fields.append("diffusion")
    if method == "auto":
        fields += [f"{name}_std" for name in fields]
    return [*RESULT_FILES, *grid_files(fields, settings)]


def _finished(out: Path, identity: dict) -> bool:
    """Whether the folder holds the result of this very run."""
    if not (out / ARCHIVE).is_file():
        return False
    summary = Gathered.read(out).summary
    return identity.items() <= (summary | summary.get("provenance", {})).items()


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
    say(*(f"Note: {note}" for note in summary["notes"]))
    warn(summary["warnings"])


def check(arguments: Namespace) -> None:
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
