"""`tumor-fem example`: write a small case that is ready to run."""

from argparse import Namespace
from pathlib import Path

from tumor_fem.case.case_file import load_case
from tumor_fem.case.example_scans import SCAN_FILES, write_example_scans
from tumor_fem.case.example_study import STUDY_FILES, write_example_study
from tumor_fem.case.simulated import write_simulated_case
from tumor_fem.cli.folders import guard_output
from tumor_fem.cli.terminal import WORLD, say
from tumor_fem.parallel import only_root

# Each kind of the tutorial's files: their names, what writes them, and what they are.
_SCANS = {
    "scans": (
        SCAN_FILES,
        write_example_scans,
        "patient's brain mask and three unregistered visits",
    ),
    "study": (STUDY_FILES, write_example_study, "study's scans and its table of subjects"),
}


def run(arguments: Namespace) -> None:
    out = arguments.folder
    if kind := "scans" if arguments.scans else "study" if arguments.study else None:
        _write_scans(out, kind, arguments.overwrite)
        return
    case = load_case(Path(__file__).with_name("example.toml"))
    write_simulated_case(case, case.settings["simulate"], out, arguments.overwrite)
    say(
        f"Wrote a simulated tumour's scans, in mm and days, and their case file into {out}. Next:",
        f"  tumor-fem reconstruct {out / 'case.toml'} --out {out / 'fit'}",
        f"  tumor-fem forecast {out / 'case.toml'} --result {out / 'fit'} --out {out / 'forecast'}",
    )


def _write_scans(out: Path, kind: str, overwrite: bool) -> None:
    names, writer, what = _SCANS[kind]
    destination = guard_output(out, kind, overwrite, names)

    def write() -> None:
        with destination.writing() as staging:
            writer(staging)

    only_root(WORLD, write)
    say(f"Wrote a simulated {what} into {out}")
