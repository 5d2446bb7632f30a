"""NRRD, with its tensors, time axes and 3D Slicer's segmentations. Serial."""

import math
import re
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tumor_fem.io.images.image import FROM_LPS, Image, Stored, in_one_unit
from tumor_fem.io.images.segments import with_segments
from tumor_fem.io.images.text_headers import (
    bad_header,
    counts_in,
    header_lines,
    named_files,
    numbers_in,
    plain,
    read_voxels,
)

_STORAGE = ("type", "encoding", "endian", "byte skip")
_NAMES = (
    *(*_STORAGE, "line skip", "data file", "dimension", "sizes", "kinds", "centers", "units"),
    *("space", "space dimension", "space directions", "space origin", "space units", "spacings"),
    *("axis mins", "axis maxs", "measurement frame", "thicknesses", "labels", "content", "number"),
    *("min", "max", "old min", "old max", "sample units", "block size"),
)
# Names are matched whatever their letter case and spaces.
_FIELDS = {name.replace(" ", ""): name for name in _NAMES} | {"centerings": "centers"}
_SPACES = {"ras": (1, 1, 1), "las": (-1, 1, 1), "lps": (-1, -1, 1)}
_SPATIAL_KINDS = ("domain", "space", "???", "none")
# Where each kind of tensor keeps xx, xy, xz, yy, yz and zz. A masked one begins with a confidence.
_TENSORS = {
    "3d-symmetric-matrix": [0, 1, 2, 3, 4, 5],
    "3d-masked-symmetric-matrix": [1, 2, 3, 4, 5, 6],
    "3d-matrix": [0, 1, 2, 4, 5, 8],
    "3d-masked-matrix": [1, 2, 3, 5, 6, 9],
}


class _Header(NamedTuple):
    """`pairs` are the writer's own keys. The voxels follow `skip` lines of each of the `files`."""

    fields: dict[str, str]
    pairs: dict[str, str]
    files: list[Path]
    skip: int


def nrrd_files(path: Path) -> list[Path]:
    return _header(path).files


def open_nrrd(path: Path) -> Stored:
    fields, pairs, files, skip = _header(path)
    sizes = counts_in(fields, "sizes", counts_in(fields, "dimension", 1, path)[0], path)
    for key in ("type", "encoding"):
        if key not in fields:
            raise bad_header(path, f"its header has no {key}")
    kinds = _words(fields, "kinds", len(sizes), path)
    image, axes = _placed(fields, sizes, kinds, path)
    others = [axis for axis in range(len(sizes)) if axis not in axes]
    tensor = kinds[others[0]] if len(others) == 1 and kinds[others[0]] in _TENSORS else None
    storage = "".join(f"{key}: {fields[key]}\n" for key in _STORAGE if key in fields)
    skip += int(numbers_in(fields, "line skip", 1, path, 0)[0])

    def voxels() -> np.ndarray:
        header = (
            f"NRRD0005\ndimension: 2\nsizes: {math.prod(sizes) // len(files)} {len(files)}\n"
            f"{storage.casefold()}line skip: {skip}\ndata file: LIST\n"
        )
        values = read_voxels(path, header, files, ".nhdr").reshape(sizes, order="F")
        values = values.transpose(*axes, *others).reshape(*image.extent, -1)
        if tensor is None:
            return values
        return values[..., _TENSORS[tensor]] * ("masked" not in tensor or values[..., :1] >= 0.5)

    if tensor:
        image = replace(image, tensor_frame=_tensor_frame(fields, path))
    stored = Stored(image, 6 if tensor else math.prod(sizes[axis] for axis in others), voxels)
    return with_segments(stored, pairs) if {"Segment0_ID", "Segment0_Name"} & {*pairs} else stored


def _header(path: Path) -> _Header:
    """A blank line ends it, unless further fields follow."""
    fields: dict[str, str] = {}
    pairs: dict[str, str] = {}
    lines, end = enumerate(header_lines(path), 1), None
    if not next(lines, (0, ""))[1].upper().startswith("NRRD"):
        raise bad_header(path, "its first line is not NRRD0004 or the like")
    listed: list[str] = []
    for number, line in lines:
        name, mark, value = (*re.split(r"(:=?)\s*", line, maxsplit=1), "", "")[:3]
        field = _FIELDS.get("".join(name.casefold().split())) if mark == ":" else None
        if not line or line.startswith("#"):
            end = end or (None if line else number)
        elif field:
            fields[field], end = value, None
            if field == "data file" and re.match(r"LIST\b(?!\.)", value):
                listed = [line for _, line in lines]
        elif mark == ":=" and (not end or re.fullmatch(r"[\w .-]{3,}", name, re.A)):
            pairs[name], end = value, None
        elif end and "data file" not in fields:
            break
        else:
            close = get_close_matches(name.casefold(), _NAMES, 1)
            hint = f"; did you mean {close[0]!r}?" if close else ""
            raise bad_header(path, f"line {number} of its header is no field of NRRD{hint}")
    if "data file" in fields:
        return _Header(fields, pairs, named_files(path, fields["data file"], listed), 0)
    if end is None:
        raise bad_header(path, "it holds no voxels and names no data file")
    return _Header(fields, pairs, [path], end)


def _words(fields: dict[str, str], key: str, count: int, path: Path) -> list[str]:
    """One for each axis, in lower case. A quoted one may be empty."""
    found = re.findall(r'"[^"]*"|\S+', plain(fields.get(key, "none " * count)).casefold())
    if len(found) != count:
        raise bad_header(path, f"{key} needs {count} words, not {fields[key]!r}")
    return found


def _signs(fields: dict[str, str]) -> tuple[int, ...] | None:
    """What turns an anatomical space, with or without time, into RAS."""
    words = re.findall(r"[a-z]+", fields.get("space", "").casefold())
    return _SPACES.get(("".join(word[0] for word in words) if words[1:] else "".join(words))[:3])


def _vectors(fields: dict[str, str], key: str, count: int, path: Path) -> np.ndarray:
    """Their parts in space, and not in time. "none" is zero."""
    found = re.findall(r"\([^)]*\)|none", plain(fields[key]).casefold())
    if len(found) != count:
        raise bad_header(path, f"{key} needs {count} vector(s) such as (1,0,0), or none")
    vectors = np.zeros((count, 3))
    for vector, text in zip(vectors, found, strict=True):
        numbers = numbers_in({key: text}, key, text.count(",") + 1, path)[:3]
        vector[: len(numbers)] = np.nan_to_num(numbers)
    return vectors


def _placed(
    fields: dict[str, str], sizes: list[int], kinds: list[str], path: Path
) -> tuple[Image, list[int]]:
    """The bare image, and which of the file's axes lie in space."""
    axes = [axis for axis, kind in enumerate(kinds) if kind in _SPATIAL_KINDS]
    if "space directions" in fields:
        steps = _vectors(fields, "space directions", len(sizes), path)
        axes = [axis for axis in range(len(sizes)) if steps[axis].any()][:3]
        steps, origin, sized = steps[axes], np.zeros(3), True
    else:
        axes = axes[:3]
        steps, origin, sized = _along_axes(fields, sizes, axes, path)
    if not axes:
        raise bad_header(path, "none of its axes lies in space")
    if "space origin" in fields:
        (origin,) = _vectors(fields, "space origin", 1, path)
    words = re.findall(r'"[^"]*"|\S+', plain(fields.get("space units", "")))
    words = words or [_words(fields, "units", len(sizes), path)[axis] for axis in axes]
    unit, factors = in_one_unit([*words, "", ""][:3])
    affine, signs = np.eye(4), _signs(fields)
    affine[:3, : len(axes)], affine[:3, 3] = (steps * factors).T, origin * factors
    if len(axes) == 2 and steps[:, 2].any():
        normal = np.cross(*affine[:3, :2].T)
        affine[:3, 2] = normal / np.linalg.norm(normal)
    affine = (np.diag([*signs, 1]) if signs else FROM_LPS) @ affine
    image = Image(np.empty(0), affine, tuple(sizes[k] for k in axes), 1, unit=unit, sized=sized)
    if len(axes) == 3 and not signs:
        image = image.noted(f"{path} names no anatomical space, so it is taken as LPS by a guess.")
    return image, axes


def _along_axes(
    fields: dict[str, str], sizes: list[int], axes: list[int], path: Path
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The steps and origin of a file with no space directions, and whether it gives the steps."""
    spacings, lows, highs = (
        numbers_in(fields, key, len(sizes), path, np.nan)[axes]
        for key in ("spacings", "axis mins", "axis maxs")
    )
    nodes = np.array(_words(fields, "centers", len(sizes), path))[axes] == "node"
    spans = (highs - lows) / np.maximum(np.array(sizes)[axes] - nodes, 1)
    steps = np.nan_to_num(np.where(np.isnan(spacings), spans, spacings))
    sized, steps = bool(steps.all()), np.where(steps == 0, 1, steps)
    origin = np.nan_to_num(lows + np.where(nodes, 0, steps / 2))
    return steps[:, None] * np.eye(len(axes), 3), np.pad(origin, (0, 3 - len(axes))), sized


def _tensor_frame(fields: dict[str, str], path: Path) -> np.ndarray:
    to_ras = np.diag(_signs(fields) or _SPACES["lps"])
    if "measurement frame" not in fields:
        return to_ras
    count = max(3, fields["measurement frame"].count("("))
    return to_ras @ _vectors(fields, "measurement frame", count, path)[:3].T
