"""MetaImage, as .mha or as .mhd with its data files. Serial."""

import math
import re
from pathlib import Path

import numpy as np

from tumor_fem.io.images.image import FROM_LPS, Image, Stored
from tumor_fem.io.images.text_headers import (
    bad_header,
    counts_in,
    header_lines,
    named_files,
    numbers_in,
    read_voxels,
)

_STORAGE = (
    *("ElementType", "HeaderSize", "BinaryData", "CompressedData", "CompressedDataSize"),
    *("BinaryDataByteOrderMSB", "ElementByteOrderMSB"),
)
_NAMES = (
    *(*_STORAGE, "NDims", "DimSize", "ElementNumberOfChannels", "ElementDataFile"),
    *("ElementSpacing", "ElementSize", "Offset", "TransformMatrix"),
)
# Keys are matched whatever their letter case, and some have other names.
_KEYS = {name.casefold(): name for name in _NAMES}
_KEYS |= dict.fromkeys(("position", "origin"), "Offset")
_KEYS |= dict.fromkeys(("rotation", "orientation"), "TransformMatrix")
_TYPES = r"MET_(U?(CHAR|SHORT|INT|LONG|LONG_LONG)|FLOAT|DOUBLE)(_ARRAY)?"


def metaimage_files(path: Path) -> list[Path]:
    return _header(path)[1]


def open_metaimage(path: Path) -> Stored:
    fields, files = _header(path)
    (dim,) = counts_in(fields, "NDims", 1, path)
    sizes, axes = counts_in(fields, "DimSize", dim, path), min(dim, 3)
    (channels,) = counts_in(fields, "ElementNumberOfChannels", 1, path)
    if not re.fullmatch(_TYPES, fields.get("ElementType", ""), re.I):
        raise bad_header(path, "it needs an ElementType such as MET_FLOAT or MET_SHORT")
    key = "ElementSpacing" if "ElementSpacing" in fields else "ElementSize"
    spacing = np.nan_to_num(numbers_in(fields, key, dim, path, 0))[:axes]
    directions = np.eye(dim)
    if "TransformMatrix" in fields:
        directions = numbers_in(fields, "TransformMatrix", dim**2, path).reshape(dim, dim)
    affine = np.eye(4)
    affine[:axes, :axes] = directions[:axes, :axes].T * np.where(spacing == 0, 1, spacing)
    affine[:axes, 3] = numbers_in(fields, "Offset", dim, path, 0)[:axes]
    image = Image(np.empty(0), FROM_LPS @ affine, tuple(sizes[:3]), 1, sized=bool(spacing.all()))
    storage = "".join(f"{key} = {fields[key].upper()}\n" for key in _STORAGE if key in fields)

    def voxels() -> np.ndarray:
        count = len(files) or 1
        header = (
            f"NDims = 2\nDimSize = {channels * math.prod(sizes) // count} {count}\n"
            f"{storage.replace('_ARRAY', '')}ElementDataFile = LIST\n"
        )
        values = read_voxels(path, header, files, ".mhd").reshape(channels, *sizes, order="F")
        return np.moveaxis(values, 0, -1).reshape(*image.extent, -1)

    return Stored(image, channels * math.prod(sizes[3:]), voxels)


def _header(path: Path) -> tuple[dict[str, str], list[Path]]:
    """The keys, wherever they stand, and the data files; none if the voxels follow the keys."""
    fields = {"ElementNumberOfChannels": "1"}
    others: list[str] = []
    for line in header_lines(path):
        found = re.fullmatch(r"(\w+)\s*[=:]\s*(.*)", line)
        if found and found[1].casefold() in _KEYS:
            fields[_KEYS[found[1].casefold()]] = found[2]
        elif "ElementDataFile" in fields and "=" not in line:
            others.append(line)
        if fields.get("ElementDataFile", "").upper() == "LOCAL":
            return fields, []
    if "ElementDataFile" not in fields:
        raise bad_header(path, "its header has no ElementDataFile")
    files = named_files(path, fields["ElementDataFile"], others)
    # The format lets a compressed file be named without its ending.
    zipped = [file.with_name(file.name + ".gz") for file in files]
    if not files[0].is_file() and zipped[0].is_file():
        return fields | {"CompressedData": "True"}, zipped
    return fields, files
