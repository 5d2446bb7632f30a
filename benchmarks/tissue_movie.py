"""Fit constants to a measured movie of an expanding epithelium, with every frame as a snapshot.

    python benchmarks/tissue_movie.py out/movie xy3_data.mat

The file is from Liu, Suh, Maini, Cohen and Baker (2023). Lengths are in µm, and times in hours.
"""

import argparse
import json
import subprocess
import time
from pathlib import Path

import numpy as np
from scipy.io import loadmat

PIXEL, FRAME = 29.2, 1 / 3

CASE = """\
[domain]
box = [[0, {side}], [0, {side}]]
cells = [{cells}, {cells}]

[model]
diffusion = 1000

[unknowns]
mu = "constant"
xi = "constant"
diffusion = "constant"
"""


def write_case(folder: Path, movie: Path) -> None:
    """The file has NaN as well as 0 where there are no cells."""
    frames = np.moveaxis(np.nan_to_num(loadmat(movie)["density"]), -1, 0)
    folder.mkdir(parents=True)
    cells = len(frames[0]) - 1
    text = CASE.format(side=cells * PIXEL, cells=cells)
    for k, frame in enumerate(frames):
        np.save(folder / f"frame{k}.npy", frame)
        text += f'\n[[snapshots]]\ntime = {k * FRAME}\nfile = "frame{k}.npy"\n'
    (folder / "case.toml").write_text(text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("movie", type=Path)
    args = parser.parse_args()
    write_case(args.out, args.movie)
    words, start = [args.out / "case.toml", "--out", args.out / "fit"], time.perf_counter()
    subprocess.run(["tumor-fem", "reconstruct", *words, "--quiet"], check=True)
    summary = json.loads((args.out / "fit/summary.json").read_text())
    for name, value in summary["constants"].items():
        print(
            "{} = {:.4g} (95%: {:.4g} to {:.4g})".format(name, value, *summary["intervals"][name])
        )
    print(f"capacity = {summary['constants']['mu'] / summary['constants']['xi']:.4g}")
    print(f"RMS residual {summary['rms_residual']:.0f}; {time.perf_counter() - start:.0f} s")
