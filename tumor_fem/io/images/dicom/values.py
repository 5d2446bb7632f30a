"""A file's pixels in physical units, however they are compressed and scaled."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import imagecodecs
import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.io.images.dicom.tags import damaged, frame_count, value_of

if TYPE_CHECKING:
    from pydicom import Dataset

_MAPPINGS = "RealWorldValueMappingSequence"


def values_of(file: "Dataset", path: Path) -> np.ndarray:
    """Indexed [frame, row, column]. MONOCHROME1 only says how to display them."""
    try:
        stored = _stored(file, path).reshape(frame_count(file), file.Rows, file.Columns)
    except InputError:
        raise
    except (AttributeError, ValueError, RuntimeError, OSError, EOFError):
        raise damaged(path, file.number_in_folder) from None
    return np.array([_physical(frame, file, k) for k, frame in enumerate(stored)], dtype=float)


def scaling_notes(file: "Dataset", path: Path) -> list[str]:
    """Name a file that viewers, which apply only its rescaling, show in another unit."""
    slope, intercept = _rescaling(file, 0)
    if not value_of(file, 0, _MAPPINGS) or (slope, intercept) == (1, 0):
        return []
    probes = np.array([0, 1, 100])
    if np.allclose(_physical(probes, file, 0), slope * probes + intercept, rtol=1e-3, atol=0):
        return []
    return [
        f"{path} has a Real World Value Mapping, which is used, and a rescaling that gives other "
        "values, as most viewers show them. Check that `scale` or the ADC limits suit the former."
    ]


def _stored(file: "Dataset", path: Path) -> np.ndarray:
    from pydicom import encaps, uid
    from pydicom.pixels import pixel_array

    # Pydicom leaves most of the JPEG family to libraries that are not installed.
    codecs: dict[str, Callable[[bytes], np.ndarray]] = {}
    codecs |= dict.fromkeys(uid.JPEGTransferSyntaxes, imagecodecs.jpeg_decode)
    codecs |= dict.fromkeys(uid.JPEGLSTransferSyntaxes, imagecodecs.jpegls_decode)
    codecs |= dict.fromkeys(uid.JPEG2000TransferSyntaxes, imagecodecs.jpeg2k_decode)
    if (syntax := file.file_meta.TransferSyntaxUID) not in codecs:
        if syntax not in (*uid.UncompressedTransferSyntaxes, uid.RLELossless):
            raise InputError(
                f"{path} is stored as {syntax.name}, which cannot be decoded. Export it "
                "uncompressed, or convert it to NIfTI, as with dcm2niix"
            )
        return pixel_array(file)
    frames = list(encaps.generate_frames(file.PixelData, number_of_frames=frame_count(file)))
    # A decoder would fill the rest of a stream that lacks its end marker with grey.
    if not all(b"\xff\xd9" in frame for frame in frames):
        raise EOFError
    values, span = np.array([*map(codecs[syntax], frames)], dtype=np.int64), 2**file.BitsStored
    # The header decides the sign, which most streams cannot hold and some contradict.
    if file.PixelRepresentation:
        return (values + span // 2) % span - span // 2
    return np.where(values < 0, values + span, values)


def _rescaling(file: "Dataset", frame: int) -> tuple[float, float]:
    slope = file.get("DoseGridScaling") or value_of(file, frame, "RescaleSlope")
    return float(slope or 1), float(value_of(file, frame, "RescaleIntercept") or 0)


def _physical(stored: np.ndarray, file: "Dataset", frame: int) -> np.ndarray:
    """Each of the standard's mappings starts from the stored values, so only one is applied."""
    from pydicom.pixels import apply_modality_lut

    if mappings := value_of(file, frame, _MAPPINGS):
        return _real_world(stored.astype(float), mappings)
    if file.get("ModalityLUTSequence"):
        return apply_modality_lut(stored, file)
    slope, intercept = _rescaling(file, frame)
    return slope * stored.astype(float) + intercept


def _real_world(stored: np.ndarray, mappings: list["Dataset"]) -> np.ndarray:
    """By the first mapping whose range holds the value, of those in the first one's unit.

    Writers often misstate the range of a line, so the first line serves beyond all ranges.
    """
    codes = (one.get("MeasurementUnitsCodeSequence") or [] for one in mappings)
    units = [[code.get("CodeValue") for code in own] for own in codes]
    values = _mapped(stored, mappings[0])
    for mapping, unit in reversed(list(zip(mappings, units, strict=True))):
        low = mapping.get("RealWorldValueFirstValueMapped", -np.inf)
        high = mapping.get("RealWorldValueLastValueMapped", np.inf)
        within = (low <= stored) & (stored <= high) & (unit == units[0])
        values[within] = _mapped(stored[within], mapping)
    return values


def _mapped(stored: np.ndarray, mapping: "Dataset") -> np.ndarray:
    if (table := mapping.get("RealWorldValueLUTData")) is None:
        return mapping.RealWorldValueSlope * stored + mapping.get("RealWorldValueIntercept", 0)
    entries = mapping.RealWorldValueFirstValueMapped + np.arange(len(table))
    return np.interp(stored, entries, table, left=np.nan, right=np.nan)
