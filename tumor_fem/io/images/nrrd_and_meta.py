"""NRRD, 3D Slicer's segmentations and MetaImage, through SimpleITK. Serial."""

import glob
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path

import numpy as np

from tumor_fem.io.images.image import FROM_LPS, Image, Stored, unit_named

# Text headers are shorter than this, and voxels may follow them.
_HEADER_BYTES = 2**18


def open_with_itk(path: Path) -> Stored:
    import SimpleITK

    nrrd = path.suffix.casefold() in (".nrrd", ".nhdr")
    reader = SimpleITK.ImageFileReader()
    reader.SetImageIO("NrrdImageIO" if nrrd else "MetaImageIO")
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    size, axes = reader.GetSize(), min(reader.GetDimension(), 3)
    affine = np.eye(4)
    steps = np.reshape(reader.GetDirection(), (len(size), -1)) * reader.GetSpacing()
    affine[:axes, :axes], affine[:axes, 3] = steps[:axes, :axes], reader.GetOrigin()[:axes]
    header = _header(path)
    unit = re.search(r'^(?:space )?units: *"([^"]*)"', header, re.M)
    image = Image(np.empty(0), FROM_LPS @ affine, size[:3], 1, unit=unit and unit_named(unit[1]))
    if nrrd and axes == 3 and not re.search(r"^space: *(left|right|RAS|LAS|LPS)", header, re.M):
        image = image.noted(f"{path} names no anatomical space, so it is taken as LPS by a guess.")

    def voxels() -> np.ndarray:
        try:
            whole = reader.Execute()
        except RuntimeError:
            raise ValueError("its voxels are missing, damaged or cut short") from None
        # ITK's arrays run from the last axis to the first, and then over a voxel's numbers.
        values = SimpleITK.GetArrayFromImage(whole).reshape(*size[::-1], -1)
        values = np.moveaxis(values.T, 0, -1).reshape(*image.extent, -1)
        return values.astype(float, casting="same_kind")

    stored = Stored(image, math.prod(size[3:]) * reader.GetNumberOfComponents(), voxels)
    tags = {key: reader.GetMetaData(key) for key in reader.GetMetaDataKeys() if "Segment" in key}
    return (
        _segmentation(stored, tags) if "Segment0_ID" in tags or "Segment0_Name" in tags else stored
    )


def detached_files(path: Path) -> list[Path]:
    """The files that hold the voxels of a .nhdr or .mhd header."""
    found = re.search(r"^(?:data ?file:|ElementDataFile *=) *(.+)", header := _header(path), re.M)
    if found is None or (name := found[1].strip()).upper() == "LOCAL":
        return []
    if name.startswith("LIST"):
        return [path.parent / line.strip() for line in header[found.end() :].splitlines()]
    if "%" in name:
        return sorted(path.parent.glob(re.sub(r"%\d*d", "*", glob.escape(name.split()[0]))))
    return [path.parent / name]


def _header(path: Path) -> str:
    with path.open("rb") as file:
        return file.read(_HEADER_BYTES).decode(errors="replace").partition("\n\n")[0]


def _segmentation(stored: Stored, tags: Mapping[str, str]) -> Stored:
    """Slicer keeps segments that overlap in layers. Each set that shares a voxel gets a value."""
    listed = takewhile(lambda k: any(key.startswith(f"Segment{k}_") for key in tags), count())
    names, layers, values = zip(
        *(
            (
                tags.get(f"Segment{k}_Name", ""),
                int(tags.get(f"Segment{k}_Layer", min(k, stored.volumes - 1))),
                int(tags.get(f"Segment{k}_LabelValue", 1)),
            )
            for k in listed
        ),
        strict=True,
    )
    codes = [(value,) for value in values]
    if stored.volumes > 1:
        data = stored.voxels()
        within = np.stack([data[..., k] == v for k, v in zip(layers, values, strict=True)], axis=-1)
        used = within.any(axis=-1)
        sets, which = np.unique(within[used], axis=0, return_inverse=True)
        merged = np.zeros((*used.shape, 1))
        merged[used, 0] = which + 1
        codes = [tuple(np.flatnonzero(column) + 1) for column in sets.T]
        stored = Stored(stored.image, 1, lambda: merged)
    # Each layer may count from 1 again. Slicer then exports the segments numbered in order.
    numbers = values if len(set(values)) == len(values) else range(1, len(values) + 1)
    segments: dict[str | int, tuple[int, ...]] = dict(zip(numbers, codes, strict=True))
    for name, own in zip(names, codes, strict=True):
        segments[name] = segments.get(name, ()) + own
    return stored._replace(image=replace(stored.image, segments=segments))
