"""One virtual patient, as NIfTI, NRRD and DICOM with oblique 5 mm slices and a head that moves.

    python benchmarks/scanner_files.py out/scanner [--seed 0] [--formats dicom] [--no-fit]

Each later visit is turned by 10° and moved by 10 mm. Two cases need no registration: `aligned` has
the same voxels with the true motion in their headers, and `still` scans a head that never moved.
The tumour is that of virtual_patients.py, whose solver is independent.
"""

import argparse
import json
import subprocess
from datetime import date, timedelta
from pathlib import Path

import nibabel
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from nilearn import datasets
from scipy import ndimage
from scipy.spatial.transform import Rotation
from scoring import Row, dice, fit_and_forecast, load, show
from virtual_patients import CASE, DAYS, NOISE, SIZES, THRESHOLD, Patient, grow

from tumor_fem.case.example_scans import scanned
from tumor_fem.io.images.writing import write_dicom, write_nrrd

FORMATS = {
    "aligned": ".nii.gz",
    "still": ".nii.gz",
    "nifti": ".nii.gz",
    "nrrd": ".nrrd",
    "dicom": "",
}
IN_PLACE = ("aligned", "still")
SHAPE, VOXEL, MIDDLE = (104, 120, 38), (2, 2, 5), np.array([98, 116, 82])
AXES = Rotation.from_euler("xyz", [15, -6, 5], degrees=True).as_matrix() * VOXEL
AFFINE = from_matvec(AXES, -AXES @ (np.array(SHAPE) - 1) / 2)
# DICOM holds integers, so every format holds the density times this.
GAIN = 1000


def seen(volume: np.ndarray, pose: np.ndarray) -> np.ndarray:
    """A volume on the template's 1 mm voxels, as the scanner sees a head in this pose."""

    def tissue(points: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(volume, np.moveaxis(points + MIDDLE, -1, 0), order=1)

    return scanned(tissue, np.linalg.solve(pose, AFFINE), SHAPE)


def poses(seed: int) -> list[np.ndarray]:
    ways = np.random.default_rng([seed, 2]).normal(size=(2, 2, 3))
    ways *= 10 / np.linalg.norm(ways, axis=-1, keepdims=True)
    moved = [from_matvec(Rotation.from_rotvec(a, degrees=True).as_matrix(), b) for a, b in ways]
    return [np.eye(4), *moved]


def save(path: Path, values: np.ndarray, day: date, affine: np.ndarray = AFFINE) -> None:
    if path.suffix == ".nrrd":
        write_nrrd(path, values, affine)
    elif path.suffix:
        nibabel.save(nibabel.Nifti1Image(values.astype(np.float32), affine), path)
    else:
        write_dicom(path, values, affine, day)


def write_case(folder: Path, patient: Patient, kind: str, seed: int) -> None:
    folder.mkdir(parents=True)
    random, text = np.random.default_rng([seed, 1]), CASE.format(sizes=SIZES[3])
    labels = nibabel.Nifti1Image(patient.tissues, from_matvec(np.eye(3), -MIDDLE))
    nibabel.save(labels, folder / "brain.nii.gz")
    t1 = datasets.load_mni152_template(resolution=1).get_fdata()
    for k, (rho, pose) in enumerate(zip(patient.densities, poses(seed), strict=False)):
        day, end = date(2024, 1, 1) + timedelta(DAYS[k]), FORMATS[kind]
        pose, noise = np.eye(4) if kind == "still" else pose, random.normal(size=(2, *SHAPE))
        affine = np.linalg.solve(pose, AFFINE) if kind == "aligned" else AFFINE
        save(folder / f"density{k}{end}", GAIN * (seen(rho, pose) + NOISE * noise[0]), day, affine)
        text += f'\n[[snapshots]]\nfile = "density{k}{end}"\nscale = {1 / GAIN}\n'
        text += "" if kind == "dicom" else f"time = {day}\n"
        if kind not in IN_PLACE:
            # The tumour darkens the anatomy, and the scanner's gain drifts between visits.
            anatomy = np.abs(seen(t1 * (1 - 0.5 * rho), pose) + 0.03 * noise[1])
            save(folder / f"t1_{k}{end}", (800 + 150 * k) * anatomy, day)
            text += f'anatomy = "t1_{k}{end}"\n'
    (folder / "case.toml").write_text(text)


def registration_error(folder: Path, patient: Patient, seed: int) -> Row:
    """How far from its true place any voxel of the brain lands, in mm."""
    command = ["tumor-fem", "check", folder / "case.toml", "--out", folder / "check"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    found = json.loads((folder / "check/check.json").read_text())
    brain = np.argwhere(patient.tissues) - MIDDLE
    errors = [
        np.linalg.norm(apply_affine(motion["transform"] @ pose, brain) - brain, axis=1).max()
        for motion, pose in zip(found["registration"], poses(seed)[1:], strict=True)
    ]
    return {"worst_mm": max(errors), "doubtful": sum(m["doubtful"] for m in found["registration"])}


def forecast_scores(folder: Path, patient: Patient) -> Row:
    """On the first visit's grid: against the truth, and against the aligned case's forecast."""
    seconds = fit_and_forecast(folder, [DAYS[-1] - DAYS[0]], THRESHOLD)
    if seconds is None:
        return {"failed": 1.0}
    brain = seen(1.0 * (patient.tissues > 0), np.eye(4)) > 0.5

    def outline(folder: Path) -> np.ndarray:
        return brain & (load(folder / "ahead/density_0.nii.gz") > THRESHOLD)

    truth = brain & (seen(patient.densities[-1], np.eye(4)) > THRESHOLD)
    row = {"dice": dice(outline(folder), truth), "seconds": seconds}
    if (aligned := folder.with_name("aligned")).joinpath("ahead").exists():
        row["dice_with_aligned"] = dice(outline(folder), outline(aligned))
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=list(FORMATS))
    parser.add_argument("--no-fit", action="store_true", help="only register the visits")
    args = parser.parse_args()
    patient = grow(args.seed, 3)
    for kind in args.formats:
        write_case(folder := args.out / kind, patient, kind, args.seed)
        row = {} if kind in IN_PLACE else registration_error(folder, patient, args.seed)
        show(f"{kind}:", row | ({} if args.no_fit else forecast_scores(folder, patient)))
