"""Arrays of densities from NumPy and TIFF files."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import BinaryIO

import numpy as np
import tifffile

from tumor_fem.errors import InputError, blamed_on
from tumor_fem.io.images.microscope import Calibration, calibration, one_channel, through_palette
from tumor_fem.io.text import open_input
from tumor_fem.limits import MAX_VOXELS, check_voxels

ARRAY_SUFFIXES = (".npy", ".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk")
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_array(
    path: str | os.PathLike[str], channel: int | None = None, ndim: int | None = None
) -> np.ndarray:
    """Read a ``.npy`` file or one channel of a TIFF as float64, with its axes as stored.

    The content decides the format, not the name. NaN is kept, as it marks unobserved values.
    `ndim` is how many axes are expected, which tells a TIFF's channels from its slices.
    """
    with open_input(path) as file:
        signature = file.read(6)
        file.seek(0)
        if signature == np.lib.format.MAGIC_PREFIX:
            reader: Callable[[BinaryIO], np.ndarray] = _read_npy
        elif signature.startswith(_TIFF_SIGNATURES):
            reader = partial(_read_tiff, channel=channel, ndim=ndim)
        elif signature.startswith(b"PK"):
            raise InputError(f"{path} is an archive such as .npz. Save one array with numpy.save.")
        else:
            raise InputError(f"{path} is {'not a .npy or TIFF file' if signature else 'empty'}.")
        try:
            values = np.ascontiguousarray(reader(file), dtype=np.float64)
        except InputError as error:
            raise InputError(f"{path} {error}") from None
        except MemoryError:
            raise InputError(f"{path} does not fit in memory.") from None
        except Exception as error:
            # A damaged file raises whatever the header parser or the codec happens to raise.
            raise InputError(f"{path} is damaged or cannot be decoded: {error}") from error
    if (infinite := np.isinf(values)).any():
        first = [int(index) for index in np.unravel_index(infinite.argmax(), values.shape)]
        raise InputError(f"{path} is infinite at index {first}. Use NaN for unobserved values.")
    return values


def read_calibration(path: str | os.PathLike[str]) -> Calibration | None:
    """The pixel size that a TIFF states. Any damage is left for `read_array` to name."""
    with suppress(Exception), tifffile.TiffFile(path) as tiff:
        return calibration(tiff)
    return None


def _check_header(shape: tuple[int, ...], dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        kinds = {"O": "Python objects", "c": "complex numbers", "U": "text", "S": "text"}
        raise InputError(f"holds {kinds.get(dtype.kind, dtype)}, not real numbers.")
    if not shape or min(shape) < 1:
        raise InputError(f"has shape {shape}, so it holds no grid of values.")
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(f"has shape {shape}, past the limit of {MAX_VOXELS:,} values.")
    with blamed_on("is too large"):
        check_voxels(math.prod(shape), "it")


def _check_length(file: BinaryIO, needed: int) -> None:
    if (length := os.fstat(file.fileno()).st_size) < needed:
        raise InputError(f"is cut short: it has {length:,} of {needed:,} bytes.")


def _read_npy(file: BinaryIO) -> np.ndarray:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    if 0 < math.prod(shape) <= MAX_VOXELS and not dtype.hasobject:
        _check_length(file, file.tell() + math.prod(shape) * dtype.itemsize)
    _check_header(shape, dtype)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _read_tiff(file: BinaryIO, channel: int | None, ndim: int | None) -> np.ndarray:
    with tifffile.TiffFile(file) as tiff:
        # Some microscopes add thumbnails.
        parts = [part for part in tiff.series if not part.keyframe.is_reduced]
        if not parts:
            raise InputError("is cut short or holds no image.")
        first, page = parts[0], parts[0].keyframe
        # A stack that was written slice by slice comes back as one series for each slice.
        if any((part.shape, part.dtype) != (first.shape, first.dtype) for part in parts):
            raise InputError("holds images of different shapes or types. Save one to a file.")
        several = len(parts) > 1
        _check_header((len(parts),) * several + first.shape, first.dtype)
        _check_page_chain(file, tiff)
        values = np.stack([part.asarray() for part in parts]) if several else first.asarray()
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None:
            values = through_palette(values, page.colormap)
        colour = page.photometric == tifffile.PHOTOMETRIC.RGB
        alpha = sum(colour or extra != 0 for extra in page.extrasamples)
        axes = "I" * several + first.axes
        return one_channel(values, axes, page.samplesperpixel - alpha, channel, ndim)


def _check_page_chain(file: BinaryIO, tiff: tifffile.TiffFile) -> None:
    """Refuse a stack that lost its end, where tifffile would return the slices that are left."""
    for page in tiff.pages:
        _check_length(file, max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))))
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    if any(tiff.filehandle.read(tiff.tiff.offsetsize)):
        raise InputError("is cut short: its last pages are missing.")
