"""Give a place to the pixels of a TIFF or .npy file, which has none of its own. Serial."""

from pathlib import Path

import numpy as np

from tumor_fem.case.frame import Frame
from tumor_fem.case.schema import Settings
from tumor_fem.errors import InputError
from tumor_fem.io.images.image import UNITS, Image
from tumor_fem.io.images.microscope import Calibration
from tumor_fem.io.images.npy_and_tiff import read_array, read_calibration

# Sizes that differ by less are the same but for rounding.
_SAME_SIZE = 0.02


def read_pixels(path: Path, options: Settings, frame: Frame) -> Image:
    tiff, box = path.suffix.casefold() != ".npy", frame.box
    values = _one_frame(path, options, frame.dim)
    values, dim = values.T if tiff else values, frame.dim or min(values.ndim, 3)
    options = frame.pixels | options
    if not tiff and "pixel_size" not in options:
        if box is None or "origin" in options:
            raise InputError(f"{path} needs a pixel_size, unless it holds a box domain's vertices")
        if values.shape != box.shape:
            raise InputError(
                f"{path} has shape {values.shape}, but the box's vertices need {box.shape}: one "
                "more than its cells on each axis, indexed [x, y, z]. For pixels, give pixel_size"
            )
        return _image(values, box.origin, np.diag(box.axes))
    if values.ndim != dim:
        raise InputError(
            f"{path} has {values.ndim} axes and the mesh has {dim}; "
            "for a stack, give times or frame, and for a channel, channel"
        )
    stated, notes = read_calibration(path) if tiff else None, []
    corner = options.get("origin", box.origin if box else [0.0] * dim)
    if "pixel_size" in options:
        size = options["pixel_size"]
    elif box is not None:
        size = np.diag(box.axes) * (np.array(box.shape) - 1) / values.shape
        if stated is None and dim > 1 and abs(size[0] / size[1] - 1) > _SAME_SIZE:
            notes.append(
                f"{path} is stretched to fill the box, so its pixels are {_by(size)}. If they are "
                "square, give pixel_size."
            )
    elif stated is not None and len(stated.size) >= dim:
        size = np.multiply(stated.size[:dim], UNITS[stated.unit] / UNITS[frame.unit or stated.unit])
    else:
        raise InputError(f"{path} needs a pixel_size, since the domain is not a box for it to fill")
    if len(corner) != dim or len(size) not in (1, dim):
        raise InputError(f"{path}: origin and pixel_size need one number for each of {dim} axes")
    size = np.broadcast_to(size, dim)
    if stated is not None and not _agrees(size, stated, frame.unit):
        notes.append(
            f"{path} says that its pixels are {_by(stated.size[:dim])} {stated.unit}, but they are "
            f"read as {_by(size)}. If the file is right, give its size as pixel_size."
        )
    return _image(values, corner + size / 2, size).noted(*notes)


def _one_frame(path: Path, options: Settings, dim: int) -> np.ndarray:
    values = read_array(path, options.get("channel"), dim + ("frame" in options) if dim else None)
    if "frame" not in options:
        return values
    count = options.get("frames", max(len(np.atleast_1d(values)), options["frame"] + 1))
    if values.ndim != (dim or values.ndim - 1) + 1 or len(values) != count:
        raise InputError(
            f"{path} has shape {values.shape}, which is not a stack of {count} {dim}D "
            "images with time as its first axis"
        )
    return values[options["frame"]]


def _image(values: np.ndarray, first: np.ndarray, size: np.ndarray) -> Image:
    affine, dim = np.eye(4), values.ndim
    affine[:dim, :dim], affine[:dim, 3] = np.diag(size), first
    return Image(values.reshape((*values.shape, 1, 1)[:3]), affine, values.shape, plain=True)


def _agrees(size: np.ndarray, stated: Calibration, unit: str | None) -> bool:
    """In the case's unit, or in any if the case states none."""
    ratios = [used / own for used, own in zip(size, stated.size, strict=False)]
    factors = (UNITS[stated.unit] / UNITS[name] for name in ([unit] if unit else UNITS))
    return any(np.allclose(ratios, factor, rtol=_SAME_SIZE, atol=0) for factor in factors)


def _by(size: np.ndarray | tuple[float, ...]) -> str:
    return " × ".join(f"{side:.4g}" for side in size)
