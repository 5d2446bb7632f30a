"""The command line's grammar."""

import argparse
from importlib.metadata import version
from pathlib import Path


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tumor-fem",
        description="Recover a tumour's growth rate, saturation and initial density from "
        "snapshots. Research software, not a medical device.",
        epilog="Exit status: 0 on success, 2 on bad input, 1 on a failed solve.",
    )
    parser.add_argument("--version", action="version", version=version("tumor-fem"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, out: str | None = None) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.add_argument("case", type=Path, help="the case file")
        if out:
            sub.add_argument("--out", type=Path, required=True, metavar="DIR", help=out)
            sub.add_argument("--overwrite", action="store_true", help="replace earlier output")
        return sub

    fit = command("reconstruct", "recover the unknowns of a case", "the folder for the results")
    fit.add_argument("--method", choices=("auto", "paper"), default="auto")
    fit.add_argument("--quiet", action="store_true", help="show no progress")

    simulate = command("simulate", "make noisy observations from known fields", "the new case")
    simulate.add_argument("--noise", type=float, metavar="RATIO", help="noise-to-signal ratio")
    simulate.add_argument("--seed", type=int, help="seed of the noise")

    design = command("design", "rank scan times and window placements by expected error")
    design.add_argument("--scans", type=int, help="how many; by default as many as the case has")
    design.add_argument("--latest", type=float, metavar="TIME", help="the last time to consider")
    design.add_argument(
        "--noise", type=float, metavar="RATIO", help="planned noise-to-signal ratio"
    )
    design.add_argument("--result", type=Path, metavar="DIR", help="a finished reconstruction")
    design.add_argument("--out", type=Path, metavar="DIR", help="a folder for design.json")
    design.add_argument("--overwrite", action="store_true", help="replace earlier output")

    check = command("check", "read a case and describe it, without fitting")
    check.add_argument("--gradient", action="store_true", help="also run Taylor's test")
    return parser
