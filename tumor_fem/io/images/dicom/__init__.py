"""A DICOM series or RTDOSE file, through pydicom. Serial.

Only the voxels, their place, the date and the numbers of series and instances reach any output.
Scanners put patients' names in the names of files too, so messages never name a folder's files.
"""

import math
import zlib
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tumor_fem.io.images.dicom.doses import dose_notes, is_dose, summed
from tumor_fem.io.images.dicom.series import dicom_files, find_series
from tumor_fem.io.images.dicom.stacking import pixel_size, stacked
from tumor_fem.io.images.dicom.tags import date_of, holds_identity
from tumor_fem.io.images.dicom.values import scaling_notes, values_of
from tumor_fem.io.images.image import FROM_LPS, Image, Stored

if TYPE_CHECKING:
    from pydicom import Dataset

__all__ = ["dicom_files", "open_dicom", "series_files"]


def series_files(path: Path) -> list[Path]:
    """The files of the series that a folder holds, or that a file belongs to."""
    return [Path(file.filename) for part in find_series(path).parts for file in part]


def open_dicom(path: Path) -> Stored:
    parts, notes = find_series(path)
    first = parts[0][0]
    notes += dose_notes(first, len(parts), path) if is_dose(first) else scaling_notes(first, path)
    if holds_identity(path, first):
        notes.append(
            f"The path {path} holds the patient's name or number, and results name their inputs "
            "by path. Rename it before you share them."
        )
    stored = summed([_open_stack(files, path) for files in parts])
    return stored._replace(image=stored.image.noted(*notes))


def _open_stack(files: list["Dataset"], path: Path) -> Stored:
    first, (levels, places, affine, notes) = files[0], stacked(files, path)
    image = Image(
        np.empty(0),
        FROM_LPS @ affine,
        (int(first.Columns), int(first.Rows), len(places)),
        code=1,
        notes=tuple(notes),
        unit="mm",
        sized=pixel_size(first) is not None,
        closed=is_dose(first),
        in_gray=is_dose(first) and first.get("DoseUnits") == "GY",
        date=date_of(first),
        patient=zlib.crc32(str(first.get("PatientID") or "").encode()) or None,
    )

    def voxels() -> np.ndarray:
        values = {id(file): values_of(file, path) for file in files}

        def plane(level: int) -> np.ndarray:
            return np.array([values[id(one.file)][one.frame] for one in levels[level]]).T

        data = np.full((*image.shape, len(levels[0])), np.nan)
        for k in np.flatnonzero(np.isfinite(places)):
            data[:, :, k] = plane(below := math.floor(places[k]))
            if beyond := places[k] - below:
                data[:, :, k] += beyond * (plane(below + 1) - data[:, :, k])
        return data

    return Stored(image, len(levels[0]), voxels)
