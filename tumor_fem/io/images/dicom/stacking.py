"""Put the frames of a series on an evenly spaced grid."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.io.images.dicom.doses import is_dose
from tumor_fem.io.images.dicom.tags import frame_count, image_types, value_of

if TYPE_CHECKING:
    from pydicom import Dataset

_CONVERT = "convert it to NIfTI, as with dcm2niix"


class Slice(NamedTuple):
    """One frame of a file. `axes` has the steps along a row and down a column, in LPS."""

    file: "Dataset"
    frame: int
    axes: np.ndarray
    position: np.ndarray


class Stack(NamedTuple):
    """The slices of a series, and the grid that they are put on.

    Attributes:
        levels: the slices at each height, in the order of their volumes.
        places: for each plane of the grid, the level that it lies at. A fraction lies between two,
            and NaN is unobserved.
        affine: of the grid, in LPS.
    """

    levels: list[list[Slice]]
    places: np.ndarray
    affine: np.ndarray
    notes: list[str]


def pixel_size(file: "Dataset", frame: int = 0) -> np.ndarray | None:
    """Along a row and down a column, unless the file has lost it."""
    size = np.array(value_of(file, frame, "PixelSpacing") or 0, dtype=float)
    return size[::-1] if size.shape == (2,) and size.all() else None


def layout_of(file: "Dataset") -> np.ndarray:
    """What the files of one stack have in common."""
    return np.array([file.Rows, file.Columns, *_axes(file, 0).flat])


def stacked(files: list["Dataset"], path: Path) -> Stack:
    slices = [_slice(file, k, path) for file in files for k in range(frame_count(file))]
    slices.sort(key=_dimension_indices)
    axes = slices[0].axes
    if not all(np.allclose(one.axes, axes, atol=1e-3) for one in slices):
        raise InputError(f"{path} has frames of several sizes or directions; {_CONVERT}")
    normal = np.cross(*axes) / np.linalg.norm(np.cross(*axes))
    levels, heights = _levels(slices, normal)
    if len(set(map(len, levels))) > 1:
        raise InputError(f"{path} repeats some of its slices but not all; remove the copies")
    origin, places, notes = levels[0][0].position, np.zeros(1), list[str]()
    step = normal * float(value_of(files[0], 0, "SliceThickness") or 1)
    if len(levels) > 1:
        places, notes = _places(heights, is_dose(files[0]), path)
        # A tilted gantry shears the stack, so the step follows the positions and not the normal.
        step = (levels[-1][0].position - origin) / (len(places) - 1)
    affine = np.vstack([np.column_stack([*axes, step, origin]), [0, 0, 0, 1]])
    return Stack(levels, places, affine, notes)


def _axes(file: "Dataset", frame: int) -> np.ndarray:
    directions = value_of(file, frame, "ImageOrientationPatient") or [np.nan] * 6
    size = pixel_size(file, frame)
    return np.array(directions, dtype=float).reshape(2, 3) * (1 if size is None else size[:, None])


def _slice(file: "Dataset", frame: int, path: Path) -> Slice:
    # Siemens and United Imaging tile the slices of a volume in one image.
    if file.get("SamplesPerPixel", 1) != 1 or {"MOSAIC", "VFRAME"} & {*image_types(file)}:
        raise InputError(f"{path} holds colours or mosaics; {_CONVERT}")
    position, axes = value_of(file, frame, "ImagePositionPatient"), _axes(file, frame)
    if position is None or np.isnan(axes).any():
        raise InputError(
            f"{path} does not give each slice's position and direction. Export the scanner's "
            f"original series, or {_CONVERT}"
        )
    position = np.array(position, dtype=float)
    if (offsets := file.get("GridFrameOffsetVector")) is not None and frame_count(file) > 1:
        normal = np.cross(*axes)
        position += (offsets[frame] - offsets[0]) * normal / np.linalg.norm(normal)
    return Slice(file, frame, axes, position)


def _dimension_indices(one: Slice) -> list[int]:
    """An enhanced file may store its frames in any order, and these give the true one."""
    keys = ("DimensionIndexValues", "TemporalPositionIndex")
    found = (value_of(one.file, one.frame, key) or 0 for key in keys)
    return [int(index) for indices in found for index in np.atleast_1d(indices)]


def _levels(slices: list[Slice], normal: np.ndarray) -> tuple[list[list[Slice]], np.ndarray]:
    """Within a level, the order of the volumes survives rounding in their positions."""
    own, heights = np.array([one.position @ normal for one in slices]), list[float]()
    for height in np.sort(own):
        if not heights or height > heights[-1] + 0.01:
            heights.append(height)
    near = (np.flatnonzero(np.abs(own - height) <= 0.01) for height in heights)
    return [[slices[k] for k in indices] for indices in near], np.array(heights)


def _places(heights: np.ndarray, dose: bool, path: Path) -> tuple[np.ndarray, list[str]]:
    """A dose is a smooth field on planes of any spacing, but a scan's slices may be labels."""
    gaps = np.diff(heights)
    count = int(np.round(gaps / gaps.min()).sum())
    even, step = np.linspace(heights[0], heights[-1], count + 1), gaps.sum() / count
    places = np.interp(even, heights, np.arange(len(heights)))
    if dose:
        return places, []
    nearest = np.ceil(places - 0.5)
    if np.abs(gaps / step - np.round(gaps / step)).max() > 0.1 or np.median(gaps) > 1.5 * step:
        return nearest, [f"{path} has uneven slices; each {step:.3g} mm takes the nearest one."]
    if not (missing := len(even) - len(heights)):
        return nearest, []
    nearest[np.abs(even - heights[nearest.astype(int)]) > step / 2] = np.nan
    return nearest, [f"{path} lacks {missing} of its {len(even)} slices, which are unobserved."]
