"""For the forecast benchmarks: run the installed `tumor-fem`, and score it beside plain rules."""

import json
import subprocess
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage

Row = dict[str, float]


def save(path: Path, values: np.ndarray, spacing: float = 1.0) -> None:
    """Write a NIfTI image; a 2D array becomes one slice at z = 0."""
    affine = np.diag([spacing, spacing, spacing if values.ndim == 3 else 1, 1])
    kind = np.float32 if values.dtype.kind == "f" else np.uint8
    nibabel.save(nibabel.Nifti1Image(np.atleast_3d(values).astype(kind), affine), path)


def load(path: Path) -> np.ndarray:
    return np.squeeze(nibabel.load(path).get_fdata())


def dice(a: np.ndarray, b: np.ndarray) -> float:
    return float(2 * np.sum(a & b) / (a.sum() + b.sum()))


def distance(a: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(a - truth) / np.linalg.norm(truth))


def uniform_margin(
    scans: np.ndarray, days: Sequence[float], day: float, brain: np.ndarray, threshold: float
) -> np.ndarray:
    """The rule to beat: widen the last outline at the rate at which its radius has grown."""
    outlines = scans > threshold
    ball = np.pi if brain.ndim == 2 else 4 * np.pi / 3
    radii = [(outline.sum() / ball) ** (1 / brain.ndim) for outline in outlines]
    margin = np.polyfit(days, radii, 1)[0] * (day - days[-1])
    gained = brain & (ndimage.distance_transform_edt(~outlines[-1]) <= margin + 0.5)
    return np.where(gained & ~outlines[-1], np.median(scans[-1][outlines[-1]]), scans[-1])


def fit_and_forecast(folder: Path, days: Sequence[float], threshold: float) -> float | None:
    """Seconds for both commands, or None if one fails. Their output goes to log.txt."""
    case, fit = folder / "case.toml", folder / "fit"
    ahead = ["--result", fit, "--threshold", threshold, "--out", folder / "ahead", "--times", *days]
    start = time.perf_counter()
    with open(folder / "log.txt", "w") as log:
        for arguments in (["reconstruct", case, "--out", fit], ["forecast", case, *ahead]):
            command = ["tumor-fem", *map(str, arguments)]
            if subprocess.run(command, stdout=log, stderr=log).returncode:
                return None
    return time.perf_counter() - start


def band(folder: Path, day: float) -> tuple[float, float]:
    """The forecast's 90% band for the volume."""
    volume = json.loads((folder / "ahead/summary.json").read_text())["volume"]
    low, high = (float(np.interp(day, volume["times"], volume[end])) for end in ("low", "high"))
    return low, high


def means(rows: Iterable[Row]) -> Row:
    """Each column's mean over the rows that have it."""
    rows = list(rows)
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: float(np.mean([row[name] for row in rows if name in row])) for name in names}


def show(title: str, row: Row) -> None:
    print(title, *(f"{name}={value:.3f}" for name, value in row.items()), flush=True)
