"""`tumor-fem reconstruct`: recover the unknowns of a case."""

from argparse import Namespace
from pathlib import Path

from tumor_fem.case.case_file import CaseFile
from tumor_fem.case.parameters import parameters_in
from tumor_fem.case.schema import Settings
from tumor_fem.cli.folders import guard_output
from tumor_fem.cli.terminal import (
    WORLD,
    note,
    say,
    say_assumptions,
    say_estimate,
    say_verdict,
    warn,
    with_progress,
)
from tumor_fem.errors import InputError, SolveError
from tumor_fem.inverse.reconstruction import run_method
from tumor_fem.inverse.result import stored_verdict
from tumor_fem.io.dolfinx_mesh import gather_mesh
from tumor_fem.io.store.checkpoints import Checkpoints
from tumor_fem.io.store.results import ARCHIVE, Gathered
from tumor_fem.io.store.staging import check_writable, sole_use
from tumor_fem.parallel import from_root, only_root
from tumor_fem.progress_lines import Listener
from tumor_fem.report.saving import RESULT_FILES, grid_files, save_result, with_case
from tumor_fem.report.units import Units
from tumor_fem.report.wording import of_what


@with_progress
def run(arguments: Namespace, progress: Listener | None) -> None:
    out, holdout = arguments.out, arguments.holdout
    only_root(WORLD, lambda: check_writable(out))
    with sole_use(out, WORLD):
        file = CaseFile(arguments.case, WORLD, progress)
        identity = {
            "fingerprint": file.inputs["fingerprint"],
            "method": arguments.method,
            "last_scan_left_out": holdout,
        }
        journal = Checkpoints(out, identity, WORLD, progress)
        if resuming := arguments.resume and journal.found():
            journal.check_identity(file.made)
            journal.say(f"Resuming the run in {out}")
        elif arguments.resume and (finished := _finished(out, identity, file)):
            say(stored_verdict(finished)["headline"], f"The run in {out} is already finished")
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
        # A fault in the units should show before the fit, and so should the notes on the input.
        case.units()
        for text in domain.notes:
            journal.say(text)
        if not resuming:
            journal.begin(
                None if domain.box else gather_mesh(domain.space, domain.tissues), meshing_notes
            )
        try:
            result = run_method(problem, arguments.method, journal)
        except (InputError, SolveError):
            # They wait for the verdict's line, which will not come, and may explain the failure.
            warn(() if progress else domain.notes)
            raise
        result.summary["last_scan_left_out"] = holdout
        journal.say("writing the results")
        save_result(result, out, case, overwrite)
        journal.discard()
    _describe(*say_verdict(with_case(result.summary, case), domain.space.dim))
    say(f"Results are in {out}; open {out / 'report.html'}")


def _expected_files(settings: Settings, method: str) -> list[str]:
    """Those that are certain before the fit. The rest are checked when they are written."""
    fields = [*parameters_in(settings), "rho0"]
    if settings.get("unknowns", {}).get("diffusion", "known") != "known":
        fields.append("diffusion")
    if method == "auto":
        fields += [f"{name}_std" for name in fields]
    return [*RESULT_FILES, *grid_files(fields, settings)]


def _finished(out: Path, identity: dict, file: CaseFile) -> dict | None:
    """The folder's summary, if it is that of this very run."""
    summary = from_root(
        WORLD, lambda: Gathered.read(out).summary if (out / ARCHIVE).is_file() else {}
    )
    settings = {key: value for key, value in identity.items() if key != "fingerprint"}
    stored = summary.get("provenance", {}).get("fingerprint")
    return summary if settings.items() <= summary.items() and file.made(stored) else None


def _describe(summary: dict, units: Units) -> None:
    for last in (v for v in summary["agreement"] if v["time"] == summary["snapshot_times"][-1]):
        say(
            f"At the last visit{of_what(last)}: {units.measure} {last['fitted']:.4g} "
            f"{units.volume} for the scan's {last['measured']:.4g}, Dice {last['dice']:.3f}"
        )
    speed = {key: summary[key] for key in summary.keys() & {"front_speed"}}
    for name, value in (speed | summary["constants"]).items():
        say_estimate(name, value, summary, units)
    for name, (mean, *ends) in summary.get("uniform", {}).items():
        say_estimate(name, mean, {"intervals": {name: ends}}, units)
    say_assumptions(summary)
    for name, prior in summary.get("priors", {}).items():
        settings = [f"{k} {prior[k]:.3g}" for k in ("std", "length", "weight") if k in prior]
        say(f"Prior of {name}: {prior['kind']}, {', '.join(settings)}")
    for stage in summary["stages"]:
        say(f"{stage['name']}: {stage['iterations']} iterations; {stage['reason']}")
    say(f"RMS residual: {summary['rms_residual']:.4g}")
    note(summary["notes"])
    warn(summary["warnings"])
