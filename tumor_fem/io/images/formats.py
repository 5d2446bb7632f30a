"""Read an image that has a place in the world, in whichever format. Serial."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from warnings import catch_warnings

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.io.images.dicom import dicom_files, open_dicom, series_files
from tumor_fem.io.images.image import Image, Stored
from tumor_fem.io.images.metaimage import metaimage_files, open_metaimage
from tumor_fem.io.images.nifti import open_nifti, pair_files
from tumor_fem.io.images.nrrd import nrrd_files, open_nrrd
from tumor_fem.io.text import open_input
from tumor_fem.limits import check_voxels

_PAIRS = (".hdr", ".img", ".hdr.gz", ".img.gz")
_NIBABEL = (".nii", ".nii.gz", ".mgz", ".mgh", *_PAIRS)
_NRRD, _METAIMAGE = (".nrrd", ".nhdr"), (".mha", ".mhd")
_READERS = {_NIBABEL: open_nifti, _NRRD: open_nrrd, _METAIMAGE: open_metaimage}
IMAGE_SUFFIXES = (*_NIBABEL, *_NRRD, *_METAIMAGE, ".dcm")
IMAGE_FORMATS = "NIfTI, .hdr/.img, MGZ, NRRD, MetaImage or DICOM"


def is_image(path: Path) -> bool:
    return path.name.casefold().endswith(IMAGE_SUFFIXES) or bool(dicom_files(path))


def image_files(path: Path) -> list[Path]:
    """The files other than `path` from which an image is read."""
    name, files = path.name.casefold(), []
    if name.endswith(_PAIRS):
        files = pair_files(path)
    elif name.endswith((*_NRRD, *_METAIMAGE)) and os.path.isfile(path):
        with _reading(path):
            files = (nrrd_files if name.endswith(_NRRD) else metaimage_files)(path)
    elif dicom_files(path):
        with _reading(path):
            files = series_files(path)
    return [file for file in files if file != path and os.path.isfile(file)]


def read_header(path: Path) -> Image:
    """The image without its voxels."""
    return _open(path).image


def open_image(path: Path, frame: int | None = None, components: int = 1) -> Stored:
    """Refuse by the header alone, before any voxel is read."""
    stored = _open(path)
    volumes = stored.volumes
    if components > 1 and volumes != components:
        raise InputError(f"{path} has {volumes} numbers in each voxel, and {components} are needed")
    if components == 1 and (volumes > 1 if frame is None else frame >= volumes):
        raise InputError(
            f"{path} is a 4D series of {volumes} volumes, and one 3D volume is needed. Save one "
            f"by itself, or in [[snapshots]] choose it with frame = 0 to {volumes - 1}"
        )
    return stored


def read_image(
    path: Path, frame: int | None = None, components: int = 1, frames: int | None = None
) -> Image:
    """An image with this many numbers in each voxel, or one `frame` of a series of `frames`."""
    stored = open_image(path, frame, components)
    if frames not in (None, stored.volumes):
        raise InputError(f"{path} has {stored.volumes} volumes, but {frames} times are given")
    with _reading(path):
        data = stored.voxels()
    data = data if components > 1 else data[..., frame or 0]
    if np.isinf(data).any():
        raise InputError(f"{path} holds infinite values; mark unmeasured voxels with NaN")
    return replace(stored.image, data=data)


def _open(path: Path) -> Stored:
    name = path.name.casefold()
    reader = next((read for ends, read in _READERS.items() if name.endswith(ends)), None)
    if not os.path.isdir(path):
        with open_input(path):
            pass
    if reader is None and not dicom_files(path):
        raise InputError(f"{path} cannot be read as an image: it is not {IMAGE_FORMATS}")
    with _reading(path):
        stored = (reader or open_dicom)(path)
    check_voxels(math.prod(stored.image.shape) * stored.volumes, path)
    affine = stored.image.affine
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"{path} has a singular affine, so its voxels have no place in space")
    return stored


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with catch_warnings(action="ignore"):
            yield
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:
        # A damaged file raises whatever its parser happens to. ITK ends with the cause.
        lines = str(error).strip().splitlines() or [type(error).__name__]
        cause = lines[-1] if isinstance(error, RuntimeError) else " ".join(lines)
        cause = re.sub(r"^(\[nrrd\] \w+|ITK ERROR: \S+|sitk::ERROR): ", "", cause).rstrip(". ")
        if dicom_files(path):
            # The parser's words may quote the header, which names the patient.
            cause = "its DICOM header is damaged"
        raise InputError(
            f"{path} cannot be read as an image: {cause}. Copy or export it again"
        ) from None
