"""What the header of one DICOM file says, wherever it keeps it."""

import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tumor_fem.errors import InputError
from tumor_fem.io.images.image import looks_blank

if TYPE_CHECKING:
    from pydicom import Dataset

# A derived series may be dated by the day of its processing, so the earliest of these is taken.
_DATES = ("AcquisitionDate", "AcquisitionDateTime", "SeriesDate", "StudyDate", "ContentDate")
# For each top-level tag of a single-frame file, the functional group of a multi-frame one.
_GROUPS = {
    "ImagePositionPatient": "PlanePositionSequence",
    "ImageOrientationPatient": "PlaneOrientationSequence",
    "PixelSpacing": "PixelMeasuresSequence",
    "SliceThickness": "PixelMeasuresSequence",
    "RescaleSlope": "PixelValueTransformationSequence",
    "RescaleIntercept": "PixelValueTransformationSequence",
    "DimensionIndexValues": "FrameContentSequence",
    "TemporalPositionIndex": "FrameContentSequence",
}


def frame_count(file: "Dataset") -> int:
    return int(file.get("NumberOfFrames") or 1)


def value_of(file: "Dataset", frame: int, key: str) -> Any:
    """From the frame's own functional groups, or else the shared ones, or else the file."""
    own = file.get("PerFrameFunctionalGroupsSequence") or []
    groups = [own[frame]] if frame < len(own) else []
    groups += file.get("SharedFunctionalGroupsSequence") or []
    if key in _GROUPS:
        groups = [item for group in groups for item in group.get(_GROUPS[key]) or []]
    found = (holder.get(key) for holder in (*groups, file))
    return next((value for value in found if value not in (None, "", [])), None)


def image_types(file: "Dataset") -> list[str]:
    return re.findall(r"\w+", str(file.get("ImageType") or "").upper())


def date_of(file: "Dataset") -> datetime | None:
    dates = []
    for key in _DATES:
        with suppress(ValueError):
            dates.append(datetime.strptime(str(file.get(key)).replace(".", "")[:8], "%Y%m%d"))
    return min(dates, key=lambda day: (looks_blank(day), day), default=None)


def holds_identity(path: Path, file: "Dataset") -> bool:
    """Whether a part of the patient's name, the number or the date of birth is in the path."""
    words = re.findall(r"[^\W\d_]{3,}", str(file.get("PatientName", "")).casefold())
    numbers = [str(file.get(key) or "").casefold() for key in ("PatientID", "PatientBirthDate")]
    text = str(path).casefold()
    named = set(words) & set(re.findall(r"[^\W\d_]+", text))
    return bool(named) or any(len(number) > 3 and number in text for number in numbers)


def damaged(path: Path, number: int) -> InputError:
    which = f"{path}: DICOM file number {number}, counted by name," if path.is_dir() else path
    return InputError(f"{which} is cut short or damaged; export it again")
