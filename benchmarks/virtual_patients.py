"""Simulated tumours in the ICBM152 brain, seen through the errors that real scans have.

    python benchmarks/virtual_patients.py out/patients --kinds smooth shifted --seeds 0 1 2
    python benchmarks/virtual_patients.py out/patients --kinds white --seeds 0 --dim 3 --write-only
    python benchmarks/virtual_patients.py out/resected --kinds white --resection stated

The solver shares nothing with tumor_fem: finite volumes on 1 mm voxels, exact logistic reaction.
The installed `tumor-fem` fits three visits and forecasts a fourth, and is scored against the truth.
The template (Fonov et al. 2009, 2011) comes with nilearn.
"""

import argparse
import json
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
from nilearn import datasets
from scipy import ndimage
from scoring import (
    Row,
    band,
    dice,
    distance,
    fit_and_forecast,
    load,
    means,
    save,
    show,
    uniform_margin,
)

KINDS = {
    "white": "independent noise of 0.05",
    "smooth": "noise of 0.05, blurred over 2 mm",
    "shifted": "white noise, and each visit is off by about 1 mm on each axis",
    "outlined": "smooth noise inside the outline at 0.2, and zero outside it",
    "segmented": "only outlines, at 0.2 and 0.6, each visit's displaced smoothly by about 1 mm",
}
DAYS = (120, 170, 220, 290)
DIFFUSION = (0, 0.03, 0.15)  # mm²/day outside the brain, in grey and in white matter
GROWTH, NOISE, THRESHOLD, STEP = 0.03, 0.05, 0.2, 0.25
OPERATION = 135  # the day on which a resection removes all that lies above the threshold

CASE = """\
[domain]
mask = "brain.nii.gz"
{sizes}

[model]
diffusion = 0.1

[unknowns]
diffusion = "per-tissue"
"""
SIZES = {2: 'slice = "z=0"\nsize = 6\nfine_size = 1.5', 3: "size = 9\nfine_size = 2.5"}


@dataclass(frozen=True)
class Patient:
    tissues: np.ndarray
    origins: np.ndarray
    mu: np.ndarray
    densities: np.ndarray  # at DAYS
    cavity: np.ndarray


@cache
def anatomy(dim: int) -> np.ndarray:
    """1 for grey matter and 2 for white."""
    loaders = datasets.load_mni152_gm_template, datasets.load_mni152_wm_template
    grey, white = (loader(resolution=1).get_fdata() for loader in loaders)
    tissues = ((grey + white > 0.4) * (1 + (white > grey))).astype(np.uint8)
    return tissues if dim == 3 else tissues[:, :, 100]


def smooth_noise(random: np.random.Generator, shape: tuple[int, ...], blur: float) -> np.ndarray:
    field = ndimage.gaussian_filter(random.standard_normal(shape), blur)
    return field / field.std()


def grow(seed: int, dim: int, apart: float = 0, resected: bool = False) -> Patient:
    """With `apart`, a second origin lies that many mm from the first."""
    random, tissues = np.random.default_rng(seed), anatomy(dim)
    deep = np.argwhere(ndimage.binary_erosion(tissues == 2, iterations=3))
    origins = deep[[random.integers(len(deep))]]
    mu = GROWTH * np.exp(0.3 * smooth_noise(random, tissues.shape, 10))
    if apart:
        others = deep[np.abs(np.linalg.norm(deep - origins, axis=1) - apart) < 0.5]
        origins = np.vstack([origins, random.choice(others)])

    box = tuple(slice(max(axis.min() - 55, 0), axis.max() + 55) for axis in origins.T)
    places = np.moveaxis(np.indices(tissues.shape), 0, -1)
    squares = np.min([np.sum((places - origin) ** 2, axis=-1) for origin in origins], axis=0)
    rho = (0.4 * np.exp(-squares / 18) * (tissues > 0))[box]
    diffusion, gain = np.choose(tissues[box], DIFFUSION), np.exp(STEP * mu[box])
    densities = np.zeros((len(DAYS), *tissues.shape), dtype=np.float32)
    cavity = np.zeros(tissues.shape, dtype=bool)
    for begin, end in pairwise(sorted([0, OPERATION, *DAYS])):
        if resected and begin == OPERATION:
            cavity[box] = rho > THRESHOLD
            rho, diffusion = rho * ~cavity[box], diffusion * ~cavity[box]
        rho = advance(rho, diffusion, gain, end - begin)
        if end in DAYS:
            densities[DAYS.index(end)][box] = rho
    return Patient(tissues, origins, mu, densities, cavity)


def advance(rho: np.ndarray, diffusion: np.ndarray, gain: np.ndarray, span: float) -> np.ndarray:
    along = [np.moveaxis(diffusion, axis, 0) for axis in range(rho.ndim)]
    faces = [2 * STEP * d[1:] * d[:-1] / (d[1:] + d[:-1] + 1e-30) for d in along]
    for _ in range(round(span / STEP)):
        for axis, face in enumerate(faces):
            view = np.moveaxis(rho, axis, 0)
            flux = face * (view[1:] - view[:-1])
            view[:-1] += flux
            view[1:] -= flux
        rho = gain * rho / (1 + (gain - 1) * rho)
    return rho


def scan(kind: str, rho: np.ndarray, random: np.random.Generator) -> np.ndarray:
    if kind == "segmented":
        moved = [axis + smooth_noise(random, rho.shape, 4) for axis in np.indices(rho.shape)]
        rho = ndimage.map_coordinates(rho, moved, order=1)
        return np.select([rho > 0.6, rho > THRESHOLD], [4, 2], 0)
    if kind == "shifted":
        rho = ndimage.shift(rho, random.standard_normal(rho.ndim), order=1)
    noisy = rho + NOISE * smooth_noise(random, rho.shape, 2 * (kind in ("smooth", "outlined")))
    return noisy * (rho > THRESHOLD) if kind == "outlined" else noisy


def write_case(folder: Path, patient: Patient, kind: str, seed: int) -> np.ndarray:
    """Write the first three visits, and return them as densities."""
    folder.mkdir(parents=True)
    save(folder / "brain.nii.gz", patient.tissues)
    random, text = np.random.default_rng([seed, 1]), CASE.format(sizes=SIZES[patient.mu.ndim])
    scans = np.array(
        [scan(kind, rho, random) * (patient.tissues > 0) for rho in patient.densities[:3]]
    )
    for day, image in zip(DAYS[:3], scans, strict=True):
        save(folder / f"day{day}.nii.gz", image)
        entry = f'\n[[snapshots]]\ntime = {day - DAYS[0]}\nfile = "day{day}.nii.gz"\n'
        outline = entry + 'kind = "segmentation"\nthreshold = '
        text += f"{outline}0.2\n{outline}0.6\nlabels = [4]\n" if kind == "segmented" else entry
    (folder / "case.toml").write_text(text)
    return np.choose(scans // 2, [0, 0.4, 0.8]) if kind == "segmented" else scans


def score(folder: Path, patient: Patient, scans: np.ndarray) -> Row:
    """μ is judged where the front passed during the visits, beside the best constant there."""
    brain, truth, day = patient.tissues > 0, patient.densities[-1] > THRESHOLD, DAYS[-1] - DAYS[0]
    margin = uniform_margin(scans, DAYS[:3], DAYS[-1], brain, THRESHOLD)
    row = {"margin_dice": dice(margin > THRESHOLD, truth)}
    seconds = fit_and_forecast(folder, [day], THRESHOLD)
    if seconds is None:
        return row | {"failed": 1.0, "dice": dice(scans[-1] > THRESHOLD, truth), "in_band": 0.0}
    mu, std = (load(folder / f"fit/{name}.nii.gz") for name in ("mu", "mu_std"))
    swept = (patient.densities[2] > THRESHOLD) & (patient.densities[0] < 0.5) & np.isfinite(mu)
    mu, std, true_mu = mu[swept], std[swept], patient.mu[swept]
    low, high = band(folder, day)
    least, most = json.loads((folder / "fit/summary.json").read_text())["intervals"]["diffusion[2]"]
    return row | {
        "failed": 0.0,
        "dice": dice(brain & (load(folder / "ahead/density_0.nii.gz") > THRESHOLD), truth),
        "in_band": float(low <= truth.sum() <= high),
        "band_width": (high - low) / truth.sum(),
        "mu_error": distance(mu, true_mu),
        "constant_mu_error": distance(true_mu.mean(), true_mu),
        "mu_covered": float(np.mean(np.abs(mu - true_mu) <= 2 * std)),
        "diffusion_covered": float(least <= DIFFUSION[2] <= most),
        "seconds": seconds,
    }


def run(
    out: Path, kind: str, seed: int, dim: int = 2, write_only: bool = False, resection: str = ""
) -> Row:
    folder, patient = out / f"{kind}_{dim}d_{seed}", grow(seed, dim, resected=bool(resection))
    scans = write_case(folder, patient, kind, seed)
    if resection == "stated":
        save(folder / "cavity.nii.gz", patient.cavity)
        with open(folder / "case.toml", "a") as case:
            case.write(f'\n[[surgery]]\ntime = {OPERATION - DAYS[0]}\ncavity = "cavity.nii.gz"\n')
    row = {} if write_only else score(folder, patient, scans)
    show(f"{folder.name}:", row)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--dim", type=int, choices=(2, 3), default=2)
    parser.add_argument("--write-only", action="store_true", help="write the cases, and stop")
    parser.add_argument(
        "--resection", choices=("stated", "unstated"), default="", help="in the case file, or not"
    )
    args = parser.parse_args()
    everything = []
    for kind in args.kinds:
        options = args.dim, args.write_only, args.resection
        rows = [run(args.out, kind, seed, *options) for seed in args.seeds]
        show(f"mean of {kind}:", means(rows))
        everything += rows
    show("mean of all:", means(everything))
