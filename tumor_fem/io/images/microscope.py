"""What a microscope's TIFF says beside its pixels: its channels, and the pixels' size."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import tifffile

from tumor_fem.errors import InputError
from tumor_fem.io.images.image import UNITS, in_one_unit, unit_named


class Calibration(NamedTuple):
    """A pixel's size along x, y and, where it is stated, z."""

    size: tuple[float, ...]
    unit: str


def one_channel(
    values: np.ndarray, axes: str, opaque: int, channel: int | None, ndim: int | None
) -> np.ndarray:
    """Drop the axes of channels and colours. Only the first `opaque` colours are not alpha.

    Many programs label a plain stack's first axis as channels, so that axis stays if it is needed
    to make up `ndim`.
    """
    if "S" in axes[1:]:
        values = values.take(range(opaque), axes.index("S"))
    stack = channel is None and axes[0] in "CS" and ndim in (None, len(axes) - ("S" in axes[1:]))
    places = [k for k, name in enumerate(axes) if name in "CS" and not (stack and k == 0)]
    if not places and channel is not None and ndim is not None and values.ndim == ndim + 1:
        places = [0]
    channels = np.moveaxis(values, places, range(len(places)))
    channels = channels.reshape(-1, *channels.shape[len(places) :])
    shown = [one for one in channels if one.any()] or [channels[0]]
    if channel is None and all(np.array_equal(one, shown[0], equal_nan=True) for one in shown[1:]):
        return shown[0]
    if channel is None or channel >= len(channels):
        raise InputError(
            f"has {len(channels)} channel(s) or colours. Choose one with channel = 0 to "
            f"{len(channels) - 1}, or save it alone as greyscale."
        )
    return channels[channel]


def through_palette(indices: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """The values of a palette image: its indices, unless the palette is a shuffled grey scale.

    A palette that tints or inverts only displays the measured values, which are the indices. Greys
    in any other order were chosen to store a grey picture, so they are the values.
    """
    used = colours[:, np.unique(indices)]
    steps = np.diff(colours[0].astype(int))
    if (used != used[0]).any() or (steps > 0).all() or (steps < 0).all():
        return indices
    return (colours[0] >> 8 if colours.max() > 255 else colours[0])[indices]


def calibration(tiff: tifffile.TiffFile) -> Calibration | None:
    """From OME's or ImageJ's metadata, or pixels per cm. Dots per inch only size a print."""
    with suppress(LookupError, TypeError, ValueError, ArithmeticError, SyntaxError):
        if tiff.is_ome:
            return _from_ome(tifffile.xml2dict(tiff.ome_metadata or "")["OME"]["Image"])
        page, imagej = tiff.pages.first, tiff.imagej_metadata or {}
        size = [1 / dots for dots in page.resolution]
        if unit_named(imagej.get("unit")):
            return _from_imagej(size, imagej)
        if page.resolutionunit == tifffile.RESUNIT.CENTIMETER:
            return Calibration(tuple(1e4 * side for side in size), "um")
    return None


def _from_imagej(size: list[float], imagej: dict) -> Calibration:
    """ImageJ leaves out a spacing of 1, and the units of y and z where they are x's."""
    words = [imagej.get(key, imagej["unit"]) for key in ("unit", "yunit", "zunit")]
    if ("spacing" in imagej or imagej.get("slices", 1) > 1) and unit_named(words[2]):
        size = [*size, abs(imagej.get("spacing", 1))]
    unit, factors = in_one_unit(words[: len(size)])
    return Calibration(tuple(size * factors), unit or "")


def _from_ome(images: dict | list[dict]) -> Calibration:
    pixels = (images[0] if isinstance(images, list) else images)["Pixels"]

    def microns(key: str) -> float:
        return pixels[key] * UNITS[unit_named(pixels.get(key + "Unit", "um")) or ""] / UNITS["um"]

    axes = "XYZ" if "PhysicalSizeZ" in pixels else "XY"
    return Calibration(tuple(microns(f"PhysicalSize{axis}") for axis in axes), "um")
