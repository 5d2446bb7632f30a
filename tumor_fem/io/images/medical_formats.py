"""Medical images through nibabel, placed in the world by their affines. Serial."""

import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import nibabel
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError, SpatialImage

from tumor_fem.errors import InputError
from tumor_fem.io.images.image import Image
from tumor_fem.io.text import open_input
from tumor_fem.limits import MAX_VOXELS, check_memory

IMAGE_SUFFIXES = (".nii", ".nii.gz", ".mgz", ".mgh")


def is_image(path: Path) -> bool:
    return path.name.casefold().endswith(IMAGE_SUFFIXES)


def read_image(
    path: Path, frame: int | None = None, components: int = 1, frames: int | None = None
) -> Image:
    """An image with this many numbers in each voxel, or one `frame` of a series of `frames`."""
    stored = open_image(path, frame, components)
    if frames not in (None, count := math.prod(stored.shape[3:])):
        raise InputError(f"{path} has {count} volumes, but {frames} times are given")
    with _reading(path):
        data = stored.get_fdata().reshape((*stored.shape[:3], 1, 1)[:3] + (-1,))
    data = data if components > 1 else data[..., frame or 0]
    if np.isinf(data).any():
        raise InputError(f"{path} holds infinite values; mark unmeasured voxels with NaN")
    shape = tuple(map(int, stored.shape[:3]))
    return Image(data, np.array(stored.affine, dtype=float), shape, *_placement(path, stored))


def open_image(path: Path, frame: int | None = None, components: int = 1) -> SpatialImage:
    """Refuse by the header alone, before any voxel is read."""
    with open_input(path), _reading(path):
        if not isinstance(stored := nibabel.load(path), SpatialImage):
            raise ImageFileError("it holds no voxels")
    count, volumes = (math.prod(map(int, shape)) for shape in (stored.shape, stored.shape[3:]))
    if not 0 < count <= MAX_VOXELS:
        raise InputError(f"{path} has {count:,} voxels; the limit is {MAX_VOXELS:,}. Crop it")
    check_memory(80 * count, f"placing the voxels of {path}", "crop or downsample the image")
    if stored.get_data_dtype().kind not in "biuf":
        raise InputError(f"{path} holds colours or complex numbers, not one real number a voxel")
    if components > 1 and volumes != components:
        raise InputError(f"{path} has {volumes} numbers in each voxel, and {components} are needed")
    if components == 1 and (volumes > 1 if frame is None else frame >= volumes):
        raise InputError(
            f"{path} is a 4D series of {volumes} volumes, and one 3D volume is needed. Save one "
            f"by itself, or in [[snapshots]] choose it with frame = 0 to {volumes - 1}"
        )
    affine = np.array(stored.affine, dtype=float)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"{path} has a singular affine, so its voxels have no place in space")
    return stored


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (ImageFileError, HeaderDataError, OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"{path} cannot be read as an image: {error}") from None


def _placement(path: Path, stored: SpatialImage) -> tuple[int, tuple[str, ...]]:
    if not isinstance(stored, nibabel.Nifti1Pair):
        return 1, ()
    sform, qform = (int(stored.header[key]) for key in ("sform_code", "qform_code"))
    if not (sform or qform):
        return 2, (f"{path} has no sform or qform, so it is centred on the origin by a guess.",)
    size = np.abs(stored.affine[:3, :3]).max()
    if sform and qform and not np.allclose(stored.get_qform(), stored.affine, atol=0.05 * size):
        return sform, (f"{path} has an sform and a qform that disagree; the sform is used.",)
    return sform or qform, ()


def write_image(path: Path, data: np.ndarray, affine: np.ndarray, code: int = 2) -> None:
    """Write floats under a new header, so that no integer type or scaling is inherited."""
    image = nibabel.Nifti1Image(data.astype(np.float32), affine)
    image.set_sform(affine, code)
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    # A qform cannot hold a shear.
    if np.allclose(axes.T @ axes, np.eye(3), atol=1e-4):
        image.set_qform(affine, code)
    nibabel.save(image, path)
