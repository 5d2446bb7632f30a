"""Which voxels of a segmentation or a mask are inside. Serial."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from tumor_fem.case.conventions import ALIASES, mix_up_notes, regions
from tumor_fem.case.holes import holes_of
from tumor_fem.case.schema import Settings
from tumor_fem.case.values import spelling, suggestion
from tumor_fem.errors import InputError, blamed_on
from tumor_fem.io.images.image import Image
from tumor_fem.io.images.labels import find_labels

# A crop to the labels' own box leaves at most this many empty voxels on each side.
_CROP_MARGIN = 2


def outline_of(image: Image, path: Path, entry: Settings, lenient: bool = False) -> Image:
    """1 where the image has one of the entry's `labels`, 0 elsewhere, and NaN where it is NaN.

    With `lenient`, an image that holds no labels is cut halfway and not refused.
    """
    notes: list[str] = []
    labels = labels_of(image.data, path, notes, lenient)
    with blamed_on(path):
        inside = np.isin(labels, _chosen(labels, image, path, entry, notes))
    if entry.get("fill_holes"):
        inside |= holes_of(inside, image.affine, entry.get("close_gaps", 0.0))
    notes += _shape_notes(labels, path)
    closed = image.closed or ("outside" not in entry and _is_cropped(labels))
    data = np.where(np.isnan(image.data), np.nan, inside)
    return replace(image, data=data, closed=closed).noted(*notes)


def labels_of(data: np.ndarray, path: Path, notes: list[str], lenient: bool) -> np.ndarray:
    if (labels := find_labels(data, str(path), notes)) is not None:
        return labels
    values = np.unique(data[np.isfinite(data)])
    whole = len(values) <= 256 and np.abs(values - np.round(values)).max() < 1e-3
    span = f"its values run from {values[0]:.4g} to {values[-1]:.4g}"
    if not (lenient or whole):
        raise InputError(
            f"{path} is marked as a segmentation, but does not hold labels: {span}. Resample "
            'labels by nearest neighbour, threshold a probability, or give kind = "density"'
        )
    level = 127.5 if 250 < values[-1] <= 255 else 0.5
    notes.append(
        f"{path} does not look like a mask or labels: {span}. Over {level} is inside. If that is "
        "wrong, threshold it to 0 and 1 yourself."
    )
    if whole and level < 1:
        return np.rint(np.nan_to_num(data)).astype(int)
    return (data > level).astype(int)


def _shape_notes(labels: np.ndarray, path: Path) -> list[str]:
    marked, notes = np.squeeze(labels > 0), list[str]()
    if marked.ndim < 2 or marked.all() or not marked.any():
        return notes
    faces = [marked.take([0, -1], axis).mean() for axis in range(marked.ndim)]
    if min(faces) > 0.9:
        notes.append(
            f"{path} marks the image's whole border, so it may be inverted. If so, swap its "
            "inside and outside."
        )
    (box,) = ndimage.find_objects(marked.view(np.uint8))
    part = np.squeeze(labels)[box]
    rim = marked[box] & ~ndimage.binary_erosion(marked[box])
    stray = (part == 1) & ~ndimage.binary_opening(part == 1)
    # A true outer layer would enclose the rest.
    if part.max() > 1 and stray[rim].mean() > 0.25 and (part[rim] == 1).mean() < 0.98:
        notes.append(
            f"{path} has a broken skin of label 1 round its other labels, as when they are "
            "interpolated and rounded. If so, resample them again by nearest neighbour."
        )
    return notes


def _chosen(
    labels: np.ndarray, image: Image, path: Path, entry: Settings, notes: list[str]
) -> list[int]:
    """The values that count as inside."""
    present = {int(value) for value in np.unique(labels) if value > 0}
    segments = image.segments or {value: (value,) for value in present}
    held = {k for k, codes in segments.items() if isinstance(k, int) and present & set(codes)}
    if "labels" not in entry:
        if len(held) > 1:
            notes.append(
                f"{path} holds several labels, {_listing(held)}, and all count as tumour. "
                "Choose among them with `labels`."
            )
        return sorted(present)
    names = {spelling(name): name for name in segments if isinstance(name, str)}
    chosen: list[int] = []
    for label in entry["labels"]:
        meant: Sequence[int | str] = [label]
        if isinstance(label, str) and spelling(label) in names:
            meant = [names[spelling(label)]]
        elif isinstance(label, str) and names and "convention" not in entry:
            raise InputError(f"it has no segment {label!r}; {suggestion(label, names.values())}")
        elif isinstance(label, str):
            convention = entry.get("convention", "brats")
            meant = _region(label, convention, held, path, notes)
            region = ALIASES.get(spelling(label), spelling(label))
            notes += [] if names else mix_up_notes(convention, region, labels, path)
        codes = present.intersection(code for key in meant for code in segments.get(key, ()))
        if not codes:
            holds = f"it holds {_listing(held)}" if held else "it is empty"
            notes.append(
                f"{path} has no voxel of the label {label!r} that is asked for; {holds}. Unless "
                "that part is truly absent, correct `labels` or `convention`."
            )
        chosen += codes
    return chosen


def _region(
    name: str, convention: str, held: set[int], path: Path, notes: list[str]
) -> tuple[int, ...]:
    """The labels of a named region."""
    known = regions(convention, held)
    if (key := ALIASES.get(spelling(name), spelling(name))) not in known:
        raise InputError(f"it has no label named {name!r}; {suggestion(key, known)}")
    if strangers := held.difference(*known.values()):
        notes.append(
            f'{path} holds {_listing(strangers)}, which convention = "{convention}" does not '
            "have, and which is left out. Check the year, or give the labels as numbers."
        )
    return known[key]


def _listing(numbers: set[int]) -> str:
    shown = [str(number) for number in sorted(numbers)[:12]]
    return ", ".join(shown) + (f" and {len(numbers) - 12} more" if len(numbers) > 12 else "")


def _is_cropped(labels: np.ndarray) -> bool:
    """Whether the image is no more than the box around its labels, as viewers export them."""
    boxes = ndimage.find_objects((labels > 0).view(np.uint8))
    return bool(boxes and not labels.all()) and all(
        side.start <= _CROP_MARGIN and count - side.stop <= _CROP_MARGIN
        for side, count in zip(boxes[0], labels.shape, strict=True)
    )
