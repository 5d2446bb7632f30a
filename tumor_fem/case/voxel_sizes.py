"""The `voxel_size` that a case gives in place of the one that a header has lost. Serial."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from nibabel.affines import from_matvec

from tumor_fem.case.notices import paths_in
from tumor_fem.case.schema import Settings
from tumor_fem.errors import InputError
from tumor_fem.io.images.dicom import dicom_files
from tumor_fem.io.images.image import Image


class Correction(NamedTuple):
    """A section with a `voxel_size`, and the name and header of the image that it is given for."""

    section: Settings
    path: Path
    header: Image


def size_for(image: Image, path: Path, corrections: Sequence[Correction]) -> list[float] | None:
    """That of an image with the same affine, since what is drawn on an image copies its header.

    One of the image's own section comes first.
    """
    alike = [one for one in corrections if np.allclose(one.header.affine, image.affine)]
    alike.sort(key=lambda one: path not in paths_in(one.section))
    return alike[0].section["voxel_size"] if alike else None


def resized(image: Image, path: Path, size: Sequence[float]) -> Image:
    """The first voxel keeps its place, and the axes their directions."""
    axes = np.flatnonzero(np.array(image.extent) > 1) if len(size) < 3 else np.arange(3)
    if len(size) not in (1, len(axes)):
        raise InputError(f"{path} has shape {image.shape}, so voxel_size needs a number an axis")
    factors = np.ones(3)
    factors[axes] = size / image.spacing[axes]
    return image.moved(image.affine @ from_matvec(np.diag(factors)) @ np.linalg.inv(image.affine))


def uncorrected_notes(image: Image, path: Path, corrections: Sequence[Correction]) -> list[str]:
    """For an image that is given no size, but seems to need one."""
    if not image.sized and dicom_files(path):
        raise InputError(f"{path} does not give its pixels' size; give `voxel_size`")
    if not image.sized:
        return [f"{path} has lost its voxel size, which is taken as 1. Give `voxel_size`."]
    return [
        f"{path} states the voxel size that is corrected for {one.path}, but another position, so "
        "it is left as it is. If it is wrong too, give it a `voxel_size` of its own."
        for one in corrections
        if np.allclose(one.header.spacing, image.spacing)
    ][:1]
