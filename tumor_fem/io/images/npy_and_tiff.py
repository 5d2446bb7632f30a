"""Arrays of densities from NumPy and TIFF files."""

import math
import os
from typing import BinaryIO

import numpy as np
import tifffile

from tumor_fem.errors import InputError
from tumor_fem.io.text import open_input
from tumor_fem.limits import MAX_VOXELS

ARRAY_SUFFIXES = (".npy", ".tif", ".tiff")
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_array(path: str | os.PathLike[str]) -> np.ndarray:
    """Read a ``.npy`` file or a greyscale TIFF as float64, with its axes as stored.

    The content decides the format, not the name. NaN is kept, as it marks unobserved values.
    """
    with open_input(path) as file:
        signature = file.read(6)
        file.seek(0)
        if signature == np.lib.format.MAGIC_PREFIX:
            reader = _read_npy
        elif signature.startswith(_TIFF_SIGNATURES):
            reader = _read_tiff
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


def _check_header(shape: tuple[int, ...], dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        kinds = {"O": "Python objects", "c": "complex numbers", "U": "text", "S": "text"}
        raise InputError(f"holds {kinds.get(dtype.kind, dtype)}, not real numbers.")
    if not shape or min(shape) < 1:
        raise InputError(f"has shape {shape}, so it holds no grid of values.")
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(f"has shape {shape}, past the limit of {MAX_VOXELS:,} values.")


def _check_length(file: BinaryIO, needed: int) -> None:
    if (length := os.fstat(file.fileno()).st_size) < needed:
        raise InputError(f"is cut short: it has {length:,} of {needed:,} bytes.")


def _read_npy(file: BinaryIO) -> np.ndarray:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    _check_header(shape, dtype)
    _check_length(file, file.tell() + math.prod(shape) * dtype.itemsize)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _read_tiff(file: BinaryIO) -> np.ndarray:
    with tifffile.TiffFile(file) as tiff:
        if not tiff.series:
            raise InputError("is cut short or holds no image.")
        series, page = tiff.series[0], tiff.series[0].keyframe
        grey = (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.MINISWHITE)
        if page.photometric not in grey or page.samplesperpixel > 1:
            raise InputError("is a colour image. Save one channel as greyscale.")
        _check_header(series.shape, series.dtype)
        _check_page_chain(file, tiff)
        if len(tiff.series) == 1:
            return series.asarray()
        # A stack that was written slice by slice comes back as one series for each slice.
        if any((part.shape, part.dtype) != (series.shape, series.dtype) for part in tiff.series):
            raise InputError("holds images of different shapes or types. Save one to a file.")
        _check_header((len(tiff.series), *series.shape), series.dtype)
        return np.stack([part.asarray() for part in tiff.series])


def _check_page_chain(file: BinaryIO, tiff: tifffile.TiffFile) -> None:
    """Refuse a stack that lost its end, where tifffile would return the slices that are left."""
    for page in tiff.pages:
        _check_length(file, max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))))
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    if any(tiff.filehandle.read(tiff.tiff.offsetsize)):
        raise InputError("is cut short: its last pages are missing.")
