"""Fit two phases of the cell cycle to a round epithelium as it expands, and draw the profiles.

    python demos/cell_cycle.py mean.csv

The table needs the columns Hours, Radius (mm), and G1 and SG2M (cells/mm²). The model is that of
Falcó, Cohen, Carrillo and Baker: cells pass from G1 to S/G2/M, and divide, at rates that crowding
slows. Their data are in carlesfalco/InferenceCellCyclePDE on GitHub.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import tumor_fem as tf
from tumor_fem.cli import exit_status

ONWARD, DIVIDING = "k1 * a * max(1 - rho / K1, 0)", "k2 * b * max(1 - rho / K2, 0)"
CASE = f"""
domain = {{ box = [[0, 3.9]], cells = [120], symmetry = "radial" }}
species.a = {{ diffusion = "D", growth = "2 * {DIVIDING} - {ONWARD}" }}
species.b = {{ diffusion = "D", growth = "{ONWARD} - {DIVIDING}" }}
unknowns = {{ D = "constant", k1 = "constant", k2 = "constant", K1 = "constant", K2 = "constant" }}
guess = {{ D = 0.001, k1 = 0.3, k2 = 0.3, K1 = 6000, K2 = 6000 }}
errors = {{ smooth = 0, shift = 0, warp = 0 }}

[table]
time = "Hours"
position = ["Radius"]
density = {{ a = "G1", b = "SG2M" }}
"""
UNITS = {"D": "mm²/h", "k1": "/h", "k2": "/h", "K1": "cells/mm²", "K2": "cells/mm²"}
PHASES = {"a": ("G1", "#c2410c"), "b": ("S/G2/M", "#15803d")}


def draw(fit: tf.Result, scans: list[tf.Observation]) -> Figure:
    times, radii = sorted(set(fit.summary["snapshot_times"])), np.linspace(0, 3.9, 121)
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    chosen = np.linspace(0, len(times) - 1, 4).round().astype(int)
    for axes, k in zip(figure.subplots(1, 4, sharey=True), chosen, strict=True):
        for scan in (scan for scan in scans if scan.time == times[k]):
            label, colour = PHASES[scan.shows]
            (fitted,) = tf.values_at([fit[f"{scan.shows}_density_{k}"]], radii)
            rows = np.column_stack([scan.sampler.points, scan.values])
            axes.plot(radii, fitted, color=colour, label=f"{label}, fitted")
            axes.plot(*np.vstack(MPI.COMM_WORLD.allgather(rows)).T, ".", c=colour, label="measured")
        axes.set(title=f"{times[k]:.3g} h", xlabel="radius, mm")
    figure.axes[0].set_ylabel("cells/mm²")
    figure.axes[0].legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", type=Path)
    parser.add_argument("--picture", type=Path, default=Path("out/cell_cycle.png"))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "case.toml"
        path.write_text(f"{CASE}file = {json.dumps(str(args.table.resolve()))}", encoding="utf-8")
        case = tf.load_case(path)
    fit = tf.reconstruct(case.model, case.observations, case.unknowns)
    figure, lines = draw(fit, case.observations), [fit.summary["verdict"]["headline"]]
    for name, unit in UNITS.items():
        low, high = fit.summary["intervals"][name]
        lines.append(f"{name} = {fit.constants[name]:.4g} {unit} (95%: {low:.4g} to {high:.4g})")
    lines += [f"Warning: {warning}" for warning in fit.warnings]
    if MPI.COMM_WORLD.rank == 0:
        args.picture.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(args.picture, dpi=100)
        print(*lines, f"Picture: {args.picture}", sep="\n")


if __name__ == "__main__":
    sys.exit(exit_status(main))
