"""Values at points in space, from any kind of file. Serial."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tumor_fem.case.schema import Settings
from tumor_fem.errors import InputError
from tumor_fem.io.images.grids import Cloud, Grid, Slice
from tumor_fem.io.images.medical_formats import Image, is_image, read_image
from tumor_fem.io.images.npy_and_tiff import ARRAY_SUFFIXES, read_array
from tumor_fem.io.mesh_files import FIELD_READERS, read_point_field


@dataclass(frozen=True)
class Samples:
    """One value for each of the layout's points; NaN where nothing was measured."""

    layout: Grid | Cloud
    values: np.ndarray
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Frame:
    """What a reader needs to know of the domain. `box` is the grid of a box's vertices."""

    dim: int
    box: Grid | None = None
    cut: Slice | None = None


def read_samples(path: Path, options: Settings, frame: Frame) -> Samples:
    """Read a field, with the options of a [[snapshots]] entry."""
    suffix = path.suffix.casefold()
    if suffix in ARRAY_SUFFIXES:
        return _read_pixels(path, options, frame)
    if options.keys() & {"pixel_size", "origin"}:
        raise InputError(f"{path} holds its own coordinates, so it takes no pixel_size or origin")
    if is_image(path):
        image = read_image(path, options.get("frame"), frames=options.get("frames"))
        return image_samples(image, frame, str(path))
    if suffix not in FIELD_READERS or "frame" in options:
        raise InputError(
            f"{path}: a field is a NIfTI, MGZ, .npy or TIFF file, or one XDMF, VTU or VTK field"
        )
    points, values = read_point_field(path, options.get("field"))
    if np.ptp(points[:, frame.dim :], axis=0).max(initial=0) > 1e-9 * np.ptp(points, axis=0).max():
        raise InputError(f"{path} has more dimensions than the {frame.dim}D mesh")
    return Samples(Cloud(points[:, : frame.dim]), values)


def image_samples(image: Image, frame: Frame, name: str) -> Samples:
    grid = Grid.of_image(image, frame.dim, frame.cut, name)
    return Samples(grid, grid.flatten(image.data), image.notes)


def _read_pixels(path: Path, options: Settings, frame: Frame) -> Samples:
    values, box, tiff = read_array(path), frame.box, path.suffix.casefold() != ".npy"
    if "frame" in options:
        count = options.get("frames", max(len(np.atleast_1d(values)), options["frame"] + 1))
        if values.ndim != frame.dim + 1 or len(values) != count:
            raise InputError(
                f"{path} has shape {values.shape}, which is not a stack of {count} {frame.dim}D "
                "images with time as its first axis"
            )
        values = values[options["frame"]]
    values = values.T if tiff else values
    if not tiff and "pixel_size" not in options:
        if box is None or "origin" in options:
            raise InputError(f"{path} needs a pixel_size, unless it holds a box domain's vertices")
        if values.shape != box.shape:
            raise InputError(
                f"{path} has shape {values.shape}, but the box's vertices need {box.shape}: one "
                "more than its cells on each axis, indexed [x, y, z]. For pixels, give pixel_size"
            )
        return Samples(box, values.ravel())
    if values.ndim != frame.dim:
        raise InputError(
            f"{path} has {values.ndim} axes and the mesh has {frame.dim}; "
            "for a stack, give times or frame"
        )
    corner = options.get("origin", box.origin if box else [0.0] * frame.dim)
    if "pixel_size" in options:
        size = options["pixel_size"]
    elif box is not None:
        size = np.diag(box.axes) * (np.array(box.shape) - 1) / values.shape
    else:
        raise InputError(f"{path} needs a pixel_size, since the domain is not a box for it to fill")
    if len(corner) != frame.dim or len(size) not in (1, frame.dim):
        raise InputError(
            f"{path}: origin and pixel_size need one number for each of {frame.dim} axes"
        )
    size = np.broadcast_to(size, frame.dim)
    return Samples(Grid(values.shape, corner + size / 2, np.diag(size)), values.ravel())
