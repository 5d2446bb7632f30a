"""A simulated study: one slice through each mouse's tumour at each visit, and their table."""

from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from tumor_fem.io.images.image import Image
from tumor_fem.io.images.nifti import write_nifti

# In mm. The tumours are grown on a grid that is twice as fine.
_PIXELS, _PIXEL = 32, 0.25
_DAYS, _STEPS_A_DAY = (0, 3, 6), 50
# The groups' mean growth rates, per day, and the mean diffusivity. Mice differ by this share.
_RATES, _DIFFUSION, _SPREAD = {"control": 0.5, "treated": 0.3}, 0.04, 0.1
_MICE = {f"m{k + 1}": group for k, group in enumerate(3 * ["control"] + 3 * ["treated"])}
_NEW = "m7"

STUDY_FILES = ["subjects.csv", *(f"{m}/day{d}.nii.gz" for m in (*_MICE, _NEW) for d in _DAYS)]


def write_example_study(folder: Path) -> None:
    """Write `STUDY_FILES`. The last mouse is a control that is not in the table."""
    affine = from_matvec(np.diag([_PIXEL, _PIXEL, 1]), [_PIXEL / 2, _PIXEL / 2, 0])
    shape, random = (_PIXELS, _PIXELS, 1), np.random.default_rng(0)
    like = Image(np.empty(0), affine, shape, 1, unit="mm")
    for mouse, group in (_MICE | {_NEW: "control"}).items():
        (folder / mouse).mkdir()
        for day, density in zip(_DAYS, _grown(_RATES[group], random), strict=True):
            scan = density.reshape(_PIXELS, 2, _PIXELS, 2, 1).mean(axis=(1, 3))
            noise = random.normal(0, 0.04, shape)
            write_nifti(folder / mouse / f"day{day}.nii.gz", scan + noise, like)
    rows = [f"{m},{group},{d},{m}/day{d}.nii.gz\n" for m, group in _MICE.items() for d in _DAYS]
    (folder / "subjects.csv").write_text("".join(["subject,group,time,file\n", *rows]))


def _grown(rate: float, random: np.random.Generator) -> list[np.ndarray]:
    """The density at each visit, by finite differences."""
    mu, diffusion = np.array([rate, _DIFFUSION]) * np.exp(_SPREAD * random.standard_normal(2))
    points = (np.indices((2 * _PIXELS,) * 2).T + 0.5 - _PIXELS) * _PIXEL / 2
    radii = np.linalg.norm(
        (points - random.uniform(-0.4, 0.4, 2)) / random.uniform(0.8, 1.2, 2), axis=-1
    )
    rho, found = 0.9 / (1 + np.exp((radii - 1.1) / 0.3)), []
    for step in range(_DAYS[-1] * _STEPS_A_DAY + 1):
        if step / _STEPS_A_DAY in _DAYS:
            found.append(rho)
        change = diffusion * ndimage.laplace(rho) / (_PIXEL / 2) ** 2 + mu * rho * (1 - rho)
        rho = rho + change / _STEPS_A_DAY
    return found
