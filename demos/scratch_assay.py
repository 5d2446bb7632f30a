"""Fit linear and porous diffusion to a scratch assay, and score each on the held-out last profile.

    python demos/scratch_assay.py CellDensity_14.csv

The table needs the columns Time (hours), Position (µm) and AvgDens (cells/µm²), as in the data of
Jin, Shah, Penington, McCue, Chopin and Simpson, J. Theor. Biol. 390 (2016).
"""

import argparse
import json
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import tumor_fem as tf
from tumor_fem.cli import exit_status

CASE = """
domain = {{box = [[25, 1875]], cells = [370]}}
unknowns = {{mu = "constant", xi = "constant", diffusion = "constant"}}
table = {{file = {file}, time = "Time", position = ["Position"], density = "AvgDens"}}
"""
# The porous law is γ = D ρ / REFERENCE, so that its D is in µm²/h too.
REFERENCE = 1.7e-3
LAWS = {"linear": "500", "porous": f"500 * rho / {REFERENCE}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", type=Path)
    parser.add_argument("--picture", type=Path, default=Path("out/scratch_assay.png"))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "case.toml"
        path.write_text(CASE.format(file=json.dumps(str(args.table.resolve()))), encoding="utf-8")
        case = tf.load_case(path)
    *earlier, last = case.observations
    x = np.linspace(25, 1875, 371)[:, None]
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="position, µm", ylabel="cells/µm²")
    lines = []

    for name, law in LAWS.items():
        model = replace(case.model, diffusion=law)
        fit = tf.reconstruct(model, earlier, case.unknowns)
        ahead = tf.hold_out(model, case.observations, case.unknowns, result=fit)
        mu, xi, factor = (fit.constants[key] for key in ("mu", "xi", "diffusion"))
        scores = ahead.summary["holdout"]["scores"]
        lines.append(
            f"{name}: D = {500 * factor:.0f} µm²/h, mu = {mu:.4f} /h, K = {mu / xi:.2e} cells/µm²; "
            f"L² error at {last.time:g} h {scores['forecast']['l2_error']:.1%} "
            f"(no change: {scores['no change']['l2_error']:.1%})"
        )
        best, std, data = tf.values_at(
            [ahead[k] for k in ("density_0", "density_std_0", "held_out")], x
        )
        axes.plot(x, best, label=f"{name} diffusion, ± 2σ")
        axes.fill_between(x[:, 0], best - 2 * std, best + 2 * std, alpha=0.2)

    axes.plot(x, data, "k.", label=f"measured at {last.time:g} h, held out")
    axes.legend()
    if MPI.COMM_WORLD.rank == 0:
        args.picture.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(args.picture, dpi=100)
        print(*lines, f"Picture: {args.picture}", sep="\n")


if __name__ == "__main__":
    sys.exit(exit_status(main))
