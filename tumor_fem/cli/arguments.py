"""The command line's grammar. Values stay text here, and are read by the case file's rules."""

import argparse
from importlib.metadata import version
from pathlib import Path


def build_parser() -> argparse.ArgumentParser:
    """Each command is run by the file of its name in `commands`."""
    parser = argparse.ArgumentParser(
        prog="tumor-fem",
        description="Recover a tumour's growth rate, saturation and initial density from "
        "snapshots. Research software, not a medical device.",
        epilog="Exit status: 0 on success, 2 on bad input, 1 on a failed solve.",
    )
    parser.add_argument("--version", action="version", version=version("tumor-fem"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, first: str = "case") -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.add_argument(
            first, type=Path, nargs="*" if first == "cases" else None, help=_FIRST[first]
        )
        return sub

    def writes(sub: argparse.ArgumentParser, what: str, required: bool = True) -> None:
        sub.add_argument("--out", type=Path, required=required, help=what)
        sub.add_argument("--overwrite", action="store_true", help="replace earlier output")

    example = command("example", "write a small case that is ready to run", "folder")
    either = example.add_mutually_exclusive_group()
    either.add_argument("--scans", action="store_true", help="write the tutorial's scans instead")
    either.add_argument("--study", action="store_true", help="write the tutorial's study instead")
    example.add_argument("--overwrite", action="store_true", help="replace earlier output")

    check = command("check", "read a case and describe it, without fitting")
    writes(check, "a folder for a page that shows what was read", required=False)
    check.add_argument("--gradient", action="store_true", help="also run Taylor's test")

    fit = command("reconstruct", "recover the unknowns of a case")
    writes(fit, "the folder for the results")
    fit.add_argument("--method", choices=("auto", "paper"), default="auto")
    fit.add_argument("--resume", action="store_true", help="go on from the checkpoint, if any")
    fit.add_argument("--holdout", action="store_true", help="leave out the last scan")

    once = command("infiltration", "estimate the origin and the unseen spread from one visit")
    writes(once, "the folder for the results")
    once.add_argument("--margin", metavar="LENGTH", help="of the uniform margin (default 15 mm)")
    once.add_argument("--later", metavar="FILE", help="a later outline to score both maps on")

    ahead = command("forecast", "carry a reconstruction to later times")
    writes(ahead, "the folder for the forecast")
    ahead.add_argument("--times", nargs="+", metavar="TIME", help="times or dates")
    either = ahead.add_mutually_exclusive_group()
    either.add_argument(
        "--treatment", type=Path, metavar="FILE", help="a plan from the last scan on"
    )
    either.add_argument("--holdout", action="store_true", help="score a forecast of the last scan")

    back = command("backtest", "forecast each later visit, and score the forecasts")
    writes(back, "the folder for the page and the scores")

    rank = command("compare", "rank models of the same data by their evidence")
    rank.add_argument("others", type=Path, nargs="+", metavar="case", help="the other models")
    writes(rank, "the folder for the page and the ranking")
    rank.add_argument("--no-backtest", action="store_true", help="give the evidence alone")

    study = command("cohort", "fit many subjects, and estimate their population", "cases")
    writes(study, "the folder for the fits, the table and the page")
    study.add_argument(
        "--subjects", type=Path, metavar="TABLE", help="a CSV of subjects, times and files"
    )
    study.add_argument(
        "--backtest", action="store_true", help="test the others as each one's prior"
    )
    study.add_argument("--visits", metavar="N", help="the most that a backtest sees (default 3)")
    for sub in (back, rank, study):
        sub.add_argument("--ahead", metavar="N", help="visits that each fit forecasts (default 2)")
    for sub in (ahead, back, rank, study):
        sub.add_argument("--threshold", metavar="DENSITY", help="the density that counts as tumour")
        sub.add_argument("--samples", metavar="N", help="posterior draws (default 40)")

    design = command("design", "rank scan times and window placements")
    writes(design, "a folder for design.json", required=False)
    design.add_argument("--scans", metavar="N", help="by default as many as the case has")
    design.add_argument("--latest", metavar="TIME", help="the last time or date to consider")
    design.add_argument("--noise", metavar="RATIO", help="the planned noise-to-signal ratio")

    for sub in (ahead, design):
        sub.add_argument("--result", type=Path, metavar="DIR", help="a finished reconstruction")

    simulate = command("simulate", "make noisy observations from known fields")
    writes(simulate, "the folder for the new case")
    simulate.add_argument("--noise", metavar="RATIO", help="the noise-to-signal ratio")
    simulate.add_argument("--seed", help="the seed of the noise")

    mesh = command("mesh", "make or convert a mesh, and report its quality", "input")
    writes(mesh, "the .xdmf file to write")
    mesh.add_argument("--size", help="the edge length far from the tumour")
    mesh.add_argument(
        "--tumour", "--tumor", nargs="+", metavar="FILE", help="scans to refine around"
    )
    mesh.add_argument("--fine-size", metavar="SIZE", help="the edge length at the tumour")
    mesh.add_argument("--slice", metavar="z=10", help="mesh only this plane of an image")
    mesh.add_argument("--threshold", help="the image's value above which a voxel is inside")
    mesh.add_argument(
        "--tissues", nargs="+", metavar="FILE", help="a label image, tissue maps, or icbm152"
    )
    mesh.add_argument("--pixel-size", nargs="+", metavar="SIZE", help="of a TIFF or .npy mask")
    mesh.add_argument("--voxel-size", nargs="+", metavar="SIZE", help="in place of the header's")

    for sub in (check, fit, once, ahead, back, rank, study, design, simulate, mesh):
        sub.add_argument("--quiet", action="store_true", help="show no progress")
    return parser


_FIRST = {
    "case": "the case file",
    "cases": "a case file for each subject, or one as the template for --subjects",
    "folder": "where to write it",
    "input": "a mask or label image, a closed surface or a mesh",
}
