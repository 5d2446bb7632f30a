"""A simulated patient's files as a scanner and a viewer leave them: oblique, thick and moved."""

from collections.abc import Callable
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from tumor_fem.io.images.image import Image
from tumor_fem.io.images.nifti import write_nifti
from tumor_fem.io.images.writing import write_dicom, write_nrrd

#: Gives values at points of the head, which has the first visit's coordinates.
Tissue = Callable[[np.ndarray], np.ndarray]

_DATES = (date(2024, 3, 1), date(2024, 4, 20), date(2024, 6, 15))
_ONSET, _ORIGIN = date(2023, 11, 20), np.array([24.0, -14.0, 20.0])
_SHAPE, _VOXEL = (88, 104, 32), (2.0, 2.0, 5.0)
# For each visit, the head's turn in degrees about x, y and z, and its shift in mm.
_POSES = (((0, 0, 0), (0, 0, 0)), ((6, -3, 7), (5, -7, 4)), ((-7, 4, -5), (-8, 3, -5)))

_EACH_VISIT = [*(f"t1/{k:03}.dcm" for k in range(_SHAPE[2])), "density.nrrd", "labels.nii.gz"]
SCAN_FILES = ["brain.nii.gz", *(f"visit{k}/{name}" for k in (1, 2, 3) for name in _EACH_VISIT)]


def write_example_scans(folder: Path) -> None:
    """Write `SCAN_FILES`."""
    axes = Rotation.from_euler("xz", [12, 4], degrees=True).as_matrix() * _VOXEL
    affine = from_matvec(axes, -axes @ (np.array(_SHAPE) - 1) / 2)
    like, random = Image(np.empty(0), affine, _SHAPE, 1, unit="mm"), np.random.default_rng(0)
    write_nifti(folder / "brain.nii.gz", scanned(_brain, affine, _SHAPE) > 0.5, like)
    for k, (day, density, (turn, shift)) in enumerate(zip(_DATES, _grown(), _POSES, strict=True)):
        pose = from_matvec(Rotation.from_euler("xyz", turn, degrees=True).as_matrix(), shift)
        head, cells = (scanned(f, np.linalg.solve(pose, affine), _SHAPE) for f in (_head, density))
        noise, visit = random.normal(size=(2, *_SHAPE)), folder / f"visit{k + 1}"
        write_dicom(visit / "t1", np.abs(head + 350 * cells + 15 * noise[0]), affine, day)
        write_nrrd(visit / "density.nrrd", cells + 0.02 * noise[1], affine)
        labels = np.select([cells > 0.85, cells > 0.6, cells > 0.16], [1, 3, 2], 0)
        write_nifti(visit / "labels.nii.gz", labels, like)


def scanned(tissue: Tissue, affine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Each voxel is the mean through its slice's thickness."""
    voxels = np.moveaxis(np.indices(shape), 0, -1)
    return np.mean([tissue(apply_affine(affine, voxels + [0, 0, k / 3])) for k in (-1, 0, 1)], 0)


def _radius(points: np.ndarray, centre: tuple[float, ...], axes: tuple[float, ...]) -> np.ndarray:
    return np.linalg.norm((points - centre) / axes, axis=-1)


def _brain(points: np.ndarray) -> np.ndarray:
    return _radius(points, (0, 0, 0), (64, 80, 58)) < 1


def _head(points: np.ndarray) -> np.ndarray:
    """Scalp, skull, folded grey matter, white matter and two ventricles."""
    x, y, z = np.moveaxis(points, -1, 0)
    radius = _radius(points, (0, 0, 0), (64, 80, 58))
    folds = np.sin(x / 5 + 2 * np.sin(y / 11)) * np.sin(y / 6 + 2 * np.sin(z / 9)) * np.cos(z / 7)
    fluid = np.minimum(*(_radius(points, (side, 6, 4), (5, 24, 9)) for side in (-9, 9))) < 1
    layers = [fluid, radius < 0.78 + 0.2 * folds, radius < 1, radius < 1.08, radius < 1.15]
    return np.select(layers, [120, 620, 420, 60, 700], 0)


def _grown() -> list[Tissue]:
    """The density at each visit, by finite differences on 1.5 mm voxels and steps of a day."""
    offsets = 1.5 * (np.moveaxis(np.indices((57, 57, 57)), 0, -1) - 28)
    mu = 0.04 - 0.008 * np.tanh(offsets[..., 1] / 12)
    rho, found = 0.4 * np.exp(-np.sum(offsets**2, axis=-1) / 30), list[Tissue]()
    for day in range(_ONSET.toordinal(), _DATES[-1].toordinal() + 1):
        rho = rho + 0.08 / 1.5**2 * ndimage.laplace(rho) + mu * rho * (1 - rho)
        if date.fromordinal(day) in _DATES:
            found.append(partial(_interpolated, rho))
    return found


def _interpolated(rho: np.ndarray, points: np.ndarray) -> np.ndarray:
    indices = np.moveaxis((points - _ORIGIN) / 1.5 + 28, -1, 0)
    return ndimage.map_coordinates(rho, indices, order=1) * _brain(points)
