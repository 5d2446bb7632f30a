"""Fit a living rim and a dead core to real glioblastomas, with the outlines' holes as the core.

    python benchmarks/rim_and_core.py out/cores PATIENT_FOLDER...

The folders are as for human_outlines.py. Each score is of the second visit, which the fit saw, and
stands beside that of no change since the first. The model is that of docs/species.md.
"""

import argparse
import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
from human_outlines import THRESHOLD, filled
from scipy import ndimage
from scoring import Row, dice, fit_and_forecast, means, show

CASE = """\
domain = { unit = "mm", mask = "brain.nii.gz", size = 14, fine_size = 3.5 }
species.p = { diffusion = "D", growth = "r * p * (1 - p - n) - k * p * (p + n)" }
species.n = { diffusion = 0, growth = "k * p * (p + n)" }
unknowns = { r = "field", k = "field", D = "constant" }
guess = { r = 0.01, k = 0.003, D = 0.03 }
"""
#: What each outline shows, and the density at it.
OUTLINES = {"whole": ("p + n", THRESHOLD), "core": ("n", 0.5)}


def write_case(folder: Path, patient: Path) -> tuple[int, Row]:
    """The second visit's day, and each outline's Dice overlap between the visits."""
    folder.mkdir(parents=True)
    shutil.copyfile(patient / "brain.nii.gz", folder / "brain.nii.gz")
    days = sorted(int(file.name[3:-7]) for file in patient.glob("day*.nii.gz"))
    text, masks, affines = CASE, [], []
    for day in days:
        image = nibabel.load(patient / f"day{day}.nii.gz")
        whole = filled(rim := image.get_fdata() > 0)
        masks.append({"whole": whole, "core": whole & ~rim})
        affines.append(image.affine)
        for name, (shows, level) in OUTLINES.items():
            file = f"{name}{day}.nii.gz"
            nibabel.save(
                nibabel.Nifti1Image(np.uint8(masks[-1][name]), image.affine), folder / file
            )
            text += f'\n[[snapshots]]\ntime = {day}\nfile = "{file}"\nshows = "{shows}"\n'
            text += f'kind = "segmentation"\nthreshold = {level}\n'
    (folder / "case.toml").write_text(text)
    motion, still = np.linalg.inv(affines[1]) @ affines[0], {}
    for name, first in masks[0].items():
        last = ndimage.affine_transform(1.0 * masks[1][name], motion, order=1) > 0.5
        still[f"{name}_no_change"] = dice(first, last)
    return days[1], still


def run(out: Path, patient: Path) -> Row:
    folder = out / patient.name
    day, row = write_case(folder, patient)
    seconds = fit_and_forecast(folder, [1.5 * day], THRESHOLD)
    row["failed"] = float(seconds is None)
    if seconds is not None:
        fit = json.loads((folder / "fit/summary.json").read_text())
        for name, visit in zip(OUTLINES, fit["agreement"][-2:], strict=True):
            row[f"{name}_dice"] = visit["dice"]
            row[f"{name}_volume_ratio"] = visit["fitted"] / visit["measured"]
        row["converged"] = float(fit["stages"][0]["converged"])
        row |= {"trusted": float(fit["verdict"]["trusted"]), "seconds": seconds}
    show(f"{folder.name}:", row)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("patients", type=Path, nargs="+")
    args = parser.parse_args()
    show("mean:", means(run(args.out, patient) for patient in args.patients))
