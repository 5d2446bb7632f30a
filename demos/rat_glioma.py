"""Backtest forecasts of measured rat gliomas, beside no change and the uniform margin.

    python demos/rat_glioma.py PATH

PATH is one rat's folder, or a folder of them. Each holds tumor_tK.mat, the tumour cells in each
voxel of one MRI slice K days after the first visit, and skull_out.mat, the skull's outline. Such
data are in rat-data/ of github.com/daveb-dev/masters (commit bd9796a). They name no study or
licence, and look like the C6 rats of Hormuth et al., Phys. Biol. 12 (2015).

Scores count only what lies within the brain's mask, which later tumours overrun a little.
benchmarks/rat_gliomas.py scores whole images, and only fits that have seen three visits.
"""

import argparse
import json
import sys
from pathlib import Path

from mpi4py import MPI

import nibabel
import numpy as np
from scipy.io import loadmat
from skimage.draw import polygon2mask

from tumor_fem.cli import main as tumor_fem

WORLD = MPI.COMM_WORLD
# Cells in a full voxel, and the voxel's width in mm that this implies.
CAPACITY, PIXEL = 50970, 0.25
CASE = """\
[domain]
mask = "brain.nii.gz"
slice = "z=0"
size = 0.4
fine_size = 0.2

[model]
diffusion = 0.03

[unknowns]
diffusion = "constant"

[forecast]
threshold = 0.25
"""


def write_case(rat: Path, folder: Path) -> None:
    """The scans as shares of the capacity, the brain's mask, and a case file that names them."""
    days = sorted(int(file.stem.removeprefix("tumor_t")) for file in rat.glob("tumor_t*.mat"))
    images = {f"day{d}": loadmat(rat / f"tumor_t{d}.mat")["tumor"] / CAPACITY for d in days}
    scans = np.array(list(images.values()))
    # The outline counts columns from 1, and rows upwards from the last.
    x, y = loadmat(rat / "skull_out.mat")["skull_out"].T.astype(float)
    skull = polygon2mask(scans[0].shape, np.column_stack([len(scans[0]) - 1 - y, x - 1]))
    # Tumours bulge past the outline. Only the two visits that are never forecast may widen it.
    images["brain"] = skull | (scans[:2] > 0).any(axis=0)

    folder.mkdir(parents=True)
    for name, values in images.items():
        image = nibabel.Nifti1Image(
            np.atleast_3d(values).astype("f4"), np.diag([PIXEL, PIXEL, 1, 1])
        )
        nibabel.save(image, folder / f"{name}.nii.gz")
    entries = (f'\n[[snapshots]]\ntime = {day}\nfile = "day{day}.nii.gz"\n' for day in days)
    (folder / "case.toml").write_text(CASE + "".join(entries), encoding="utf-8")


def print_means(title: str, forecasts: list[dict]) -> None:
    hits = sum(bool(record["in_band"]) for record in forecasts)
    print(f"\n{title}: {len(forecasts)} forecasts, {hits} within the 90% band")
    for name in ("forecast", "uniform margin", "no change"):
        dice, error = (
            np.mean([record["scores"][name][key] for record in forecasts])
            for key in ("dice", "l2_error")
        )
        print(f"  {name:<15} Dice {dice:.3f}, L² error {error:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", type=Path)
    parser.add_argument("--out", type=Path, default=Path("out/rat_glioma"))
    parser.add_argument("--samples", default="40", help="posterior draws for the bands")
    args = parser.parse_args()
    path = args.path.resolve()
    rats = [
        folder for folder in [path, *sorted(path.glob("*"))] if any(folder.glob("tumor_t*.mat"))
    ]
    if not rats or not all((rat / "skull_out.mat").is_file() for rat in rats):
        parser.error(f"{args.path} must hold tumor_t*.mat and skull_out.mat, or folders that do")
    if WORLD.bcast(any((args.out / rat.name).exists() for rat in rats)):
        parser.error(f"{args.out} holds an earlier run; choose another --out")

    forecasts = {}
    for rat in rats:
        case, out = args.out / rat.name / "case.toml", args.out / rat.name / "backtest"
        if WORLD.rank == 0:
            print(f"\n{rat.name}", flush=True)
            write_case(rat, case.parent)
        WORLD.barrier()
        words = ["backtest", str(case), "--out", str(out), "--samples", args.samples, "--quiet"]
        if status := tumor_fem(words):
            sys.exit(status)
        forecasts[rat.name] = json.loads((out / "summary.json").read_bytes())["forecasts"]

    if WORLD.rank == 0:
        for name, records in forecasts.items():
            print_means(name, records)
        if len(rats) > 1:
            print_means("All rats", sum(forecasts.values(), []))


if __name__ == "__main__":
    main()
