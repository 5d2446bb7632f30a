"""Which files make up the image that a folder, or one of its files, stands for."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tumor_fem.errors import InputError, listed
from tumor_fem.io.images.dicom.doses import beams_of, dose_kind, is_dose, parts_of_plan
from tumor_fem.io.images.dicom.stacking import layout_of
from tumor_fem.io.images.dicom.tags import damaged, date_of, frame_count, image_types

if TYPE_CHECKING:
    from pydicom import Dataset

# What orders the files of a 4D series.
_ORDER = ("TemporalPositionIdentifier", "EchoNumbers", "AcquisitionNumber", "InstanceNumber")


class Series(NamedTuple):
    """`parts` has the files of one stack, or of each of the doses that add up to a plan's."""

    parts: list[list["Dataset"]]
    notes: list[str]


def dicom_files(path: Path) -> list[Path]:
    """The DICOM files in and below a folder, or those beside a DICOM file; otherwise none."""
    if os.path.isdir(path):
        return sorted(filter(_is_dicom, path.rglob("*")), key=_natural)
    return list(filter(_is_dicom, path.parent.iterdir())) if _is_dicom(path) else []


def find_series(path: Path) -> Series:
    files, notes = _headers(path), []
    images = [file for file in files if "Rows" in file and file.get("Modality") != "SEG"]
    series = _grouped(images, _series_of)
    if not path.is_dir():
        (own,) = (file for file in files if file.filename == str(path))
        series = [one for one in series if _series_of(one[0]) == _series_of(own)]
    if not series:
        raise InputError(
            f"{path} holds no DICOM image. Name the folder of a series; export an RTSTRUCT or a "
            "DICOM SEG as a label image, such as 3D Slicer's .seg.nrrd"
        )
    scans = [one for one in series if not all(map(_is_localiser, one))] or series
    aside = [file for one in series if not any(one is scan for scan in scans) for file in one]
    if scattered := _scattered(scans[0], images):
        others = [one for one in scans if _scan_of(one[0]) != _scan_of(scattered[0])]
        scans = [scattered, *others]
        notes.append(
            f"The slices of {path} have different series UIDs, as some anonymisers leave them. "
            "They share a number and a grid, so are read as one volume: check that they are."
        )
    parts = scans if len(scans) == 1 else parts_of_plan(scans)
    if not parts:
        raise _several(scans, path)
    kept = [_one_stack(part, path) for part in parts]
    aside += [file for _, strays in kept for file in strays]
    if aside:
        notes.append(
            f"{path} has {len(aside)} localiser(s) or other image(s) outside its stack, which are "
            f"left out: {_instances(aside)}. If they are part of the scan, export it again."
        )
    return Series([sorted(stack, key=_order) for stack, _ in kept], notes)


def _natural(path: Path) -> list[str]:
    """The order of a file manager, in which 9 comes before 10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]


def _is_dicom(path: Path) -> bool:
    with suppress(OSError):
        if path.is_file() and not path.name.startswith("._"):
            with path.open("rb") as file:
                head = file.read(132)
            # Old files have no preamble, and begin with an early tag of group 2 or 8.
            return head[128:] == b"DICM" or bool(
                re.match(rb"[\2\x08]\0[\0\1\5\x08\x12\x16]\0", head)
            )
    return False


def _headers(path: Path) -> list["Dataset"]:
    """Copies count once. Damaged files beside a named one may be of any series, so are skipped."""
    import pydicom

    found: dict[Hashable, Dataset] = {}
    for number, name in enumerate(dicom_files(path), 1):
        # pydicom's errors quote the values that it dislikes.
        try:
            file = pydicom.dcmread(str(name), defer_size=4096, force=True)
            file.file_meta.setdefault("TransferSyntaxUID", pydicom.uid.ImplicitVRLittleEndian)
            kind = file.file_meta.get("MediaStorageSOPClassUID")
            if not len(file) or (kind and "Image Storage" in kind.name and "Rows" not in file):
                raise EOFError
            # An anonymiser may have given every file the same instance UID, or none.
            keys = ("SOPInstanceUID", "SeriesInstanceUID", "SeriesNumber", "ImagePositionPatient")
            identity = (*(str(file.get(key)) for key in (*keys, *_ORDER)), beams_of(file))
        except Exception:
            if path.is_dir() or name == path:
                raise damaged(path, number) from None
            continue
        file.number_in_folder = number
        if identity not in found or name == path:
            found[identity] = file
    return list(found.values())


def _grouped(files: Iterable["Dataset"], key: Callable[["Dataset"], Any]) -> list[list["Dataset"]]:
    groups = defaultdict(list)
    for file in files:
        groups[key(file)].append(file)
    return list(groups.values())


def _order(file: "Dataset") -> list[int]:
    return [int(file.get(key) or 0) for key in _ORDER]


def _title(file: "Dataset") -> str:
    title = f"{file.get('Modality')} number {int(file.get('SeriesNumber') or 0)}"
    return f"{title} ({dose_kind(file)})" if is_dose(file) else title


def _series_of(file: "Dataset") -> tuple[Any, ...]:
    """An RTDOSE file of several frames, as for one beam, is a series by itself."""
    whole_dose = is_dose(file) and frame_count(file) > 1
    return _title(file), file.get("SeriesInstanceUID"), whole_dose and file.filename


def _scan_of(file: "Dataset") -> tuple[Any, ...]:
    """What the files of one series share, beside their UIDs."""
    return _title(file), date_of(file), *map(file.get, ("PatientID", "SeriesDescription"))


def _scattered(series: list["Dataset"], images: list["Dataset"]) -> list["Dataset"]:
    """If this series is a lone slice among others of its number and grid, all of them."""
    if len(series) > 1:
        return []
    alike = [file for file in images if _scan_of(file) == _scan_of(series[0])]
    stack, _ = _commonest_layout([file for file in alike if not _is_localiser(file)] or alike)
    places = {str(file.get("ImagePositionPatient")) for file in stack}
    lone = len(places) == len(_grouped(stack, _series_of)) == sum(map(frame_count, stack))
    return alike if lone and len(stack) > max(1, len(alike) / 2) else []


def _is_localiser(file: "Dataset") -> bool:
    return "LOCALIZER" in image_types(file)


def _commonest_layout(files: list["Dataset"]) -> tuple[list["Dataset"], list[list["Dataset"]]]:
    """The most numerous of the files that share a size and direction, and each other such set."""
    sets: list[tuple[np.ndarray, list[Dataset]]] = []
    for file in files:
        own = layout_of(file)
        alike = (same for one, same in sets if np.allclose(one, own, 0, 1e-3, equal_nan=True))
        if (same := next(alike, None)) is None:
            sets.append((own, same := []))
        same.append(file)
    most, *others = sorted((same for _, same in sets), key=lambda same: -_frames(same))
    return most, others


def _frames(files: list["Dataset"]) -> int:
    return sum(map(frame_count, files))


def _one_stack(files: list["Dataset"], path: Path) -> tuple[list["Dataset"], list["Dataset"]]:
    """The stack, and the localisers and lone images of another size or direction beside it."""
    stack, others = _commonest_layout([f for f in files if not _is_localiser(f)] or files)
    if others and (_frames(stack) == 1 or _frames(others[0]) > 1):
        raise InputError(
            f"{path} has slices of several sizes or directions: {_instances(others[0])} differ "
            f"from {_instances(stack)}. Put one stack in a folder of its own"
        )
    return stack, [file for file in files if not any(file is kept for kept in stack)]


def _instances(files: list["Dataset"]) -> str:
    numbers = sorted(int(file.get("InstanceNumber") or 0) for file in files)
    if len(numbers) > 4:
        return f"instance numbers {numbers[0]} to {numbers[-1]}"
    return f"instance number{'s' * (len(numbers) > 1)} {listed(map(str, numbers))}"


def _several(series: list[list["Dataset"]], path: Path) -> InputError:
    counts = Counter(f"{_title(one[0])} of {len(one)} file(s)" for one in series)
    titles = [title + f" {n} times" * (n > 1) for title, n in counts.items()]
    listing = ", ".join(titles[:12]) + " and more" * (len(titles) > 12)
    if all(_frames(one) == 1 and not is_dose(one[0]) for one in series):
        remedy = (
            "If an anonymiser gave each slice a series UID of its own, they still do not form one "
            "volume: export the series again. For a single image, name its file"
        )
    else:
        remedy = "Put the one that is meant in a folder of its own, or name one of its files"
    if any(beams_of(one[0]) for one in series):
        remedy += ". Beams are summed if a folder holds only one plan's, of one type, once each"
    return InputError(f"{path} holds {len(series)} DICOM series: {listing}. {remedy}")
