"""`tumor-fem example`: write a small case that is ready to run."""

from argparse import Namespace
from pathlib import Path

from tumor_fem.case.loading import load_case
from tumor_fem.case.simulated import write_simulated_case
from tumor_fem.cli.terminal import say


def run(arguments: Namespace) -> None:
    out = arguments.folder
    case = load_case(Path(__file__).with_name("example.toml"))
    write_simulated_case(case, case.settings["simulate"], out, arguments.overwrite)
    say(
        f"Wrote a simulated tumour's scans, in mm and days, and their case file into {out}. Next:",
        f"  tumor-fem reconstruct {out / 'case.toml'} --out {out / 'fit'}",
        f"  tumor-fem forecast {out / 'case.toml'} --result {out / 'fit'} --out {out / 'forecast'}",
    )
