"""NIfTI, Analyze and MGZ images, through nibabel. Serial."""

import math
from dataclasses import replace
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
from nibabel.spatialimages import SpatialImage

from tumor_fem.errors import InputError
from tumor_fem.io.images.image import Image, Stored

_UNIT_CODES = {1: "m", 2: "mm", 3: "um"}


def open_nifti(path: Path) -> Stored:
    if not isinstance(stored := nibabel.load(path), SpatialImage):
        raise ValueError("it holds no voxels")
    if stored.get_data_dtype().kind not in "biuf":
        raise InputError(f"{path} holds colours or complex numbers, not one real number a voxel")
    unit: str | None = "mm" if isinstance(stored, nibabel.MGHImage) else None
    if isinstance(stored, nibabel.Nifti1Pair):
        unit = _UNIT_CODES.get(int(stored.header["xyzt_units"]) % 8)
    shape, affine = tuple(map(int, stored.shape[:3])), np.array(stored.affine, dtype=float)
    image = Image(np.empty(0), affine, shape, *_placement(path, stored), unit=unit)
    if isinstance(stored, nibabel.AnalyzeImage):
        image = replace(image, sized=_is_sized(image, stored))
    volumes = math.prod(map(int, stored.shape[3:]))
    return Stored(image, volumes, lambda: stored.get_fdata().reshape(*image.extent, -1))


def pair_files(path: Path) -> list[Path]:
    """The files that go with either half of a .hdr/.img pair, where they exist."""
    stem = path.name[: path.name.casefold().removesuffix(".gz").rindex(".")]
    ends = (".hdr", ".img", ".hdr.gz", ".img.gz", ".mat")
    return [path.with_name(stem + case(end)) for end in ends for case in (str.lower, str.upper)]


def _placement(path: Path, stored: SpatialImage) -> tuple[int, tuple[str, ...]]:
    if not isinstance(stored, nibabel.Nifti1Pair):
        if not isinstance(stored, nibabel.AnalyzeImage) or path.with_suffix(".mat").is_file():
            return 1, ()
        return 2, (f"{path} is an Analyze image, which states no orientation: it may be mirrored.",)
    sform, qform = (int(stored.header[key]) for key in ("sform_code", "qform_code"))
    if not (sform or qform):
        return 2, (
            f"{path} has no sform or qform, so it is centred on the origin by a guess, and may be "
            "mirrored.",
        )
    # Rounding can leave a quaternion just longer than 1, which nibabel would refuse.
    header, keys = stored.header.copy(), ("quatern_b", "quatern_c", "quatern_d")
    length = max(1.0, float(np.linalg.norm([header[key] for key in keys])))
    for key in keys:
        header[key] = header[key] / length
    size = np.abs(stored.affine[:3, :3]).max()
    if sform and qform and not np.allclose(header.get_qform(), stored.affine, atol=0.05 * size):
        return sform, (f"{path} has an sform and a qform that disagree; the sform is used.",)
    return sform or qform, ()


def _is_sized(image: Image, stored: nibabel.AnalyzeImage) -> bool:
    """Not if pixdim is 0, nor if an sform of unit voxels hides the sizes in it.

    The header is read again, since nibabel puts 1 in place of 0.
    """
    with stored.file_map.get("header", stored.file_map["image"]).get_prepare_fileobj() as file:
        header = stored.header_class(file.read(stored.header.sizeof_hdr), check=False)
    axes = np.flatnonzero(np.array(image.extent) > 1)
    stated, used = np.abs(header["pixdim"][1:4])[axes], image.spacing[axes]
    if not (isinstance(stored, nibabel.Nifti1Pair) and header["sform_code"]):
        return bool(stated.all())
    return not (np.allclose(used, 1) and stated.all()) or np.allclose(stated, 1, atol=0.01)


def write_nifti(path: Path, data: np.ndarray, like: Image) -> None:
    path.write_bytes(packed_nifti(data, like))


def packed_nifti(data: np.ndarray, like: Image) -> bytes:
    """A .nii.gz file of floats, in the coordinates and unit of the file that `like` came from.

    The header is new, so that no integer type, scaling or text is inherited.
    """
    affine, unit = np.linalg.solve(like.move, like.affine), like.unit
    if unit in ("cm", "nm"):
        # NIfTI has no name for these.
        affine[:3], unit = (affine[:3] * 10, "mm") if unit == "cm" else (affine[:3] / 1e3, "um")
    image = nibabel.Nifti1Image(
        data.reshape(like.shape).astype(np.float32, order="F", copy=False), affine
    )
    image.header.set_xyzt_units({name: code for code, name in _UNIT_CODES.items()}.get(unit or ""))
    image.set_sform(affine, like.code)
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    # A qform cannot hold a shear.
    if np.allclose(axes.T @ axes, np.eye(3), atol=1e-4):
        image.set_qform(affine, like.code)
    # This is several times quicker than the gzip module that nibabel uses.
    return bytes(imagecodecs.gzip_encode(image.to_bytes(), level=1))
