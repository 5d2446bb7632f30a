"""Outlines that are no snapshots: a cavity, and a later tumour. Serial."""

from dataclasses import replace
from pathlib import Path

from tumor_fem.case.field_files import Samples, image_samples
from tumor_fem.case.frame import Frame
from tumor_fem.case.outlines import outline_of
from tumor_fem.case.placing import is_moved, like_the_first, read_placed
from tumor_fem.case.schema import Settings
from tumor_fem.errors import InputError


def read_region(path: Path, entry: Settings, frame: Frame, what: str) -> Samples:
    """1 in the entry's `labels` and 0 elsewhere, also beyond the image. It may not be empty."""
    image = read_placed(path, entry, frame)
    image = image if is_moved(entry) else like_the_first(image, path, frame)
    region = image_samples(replace(outline_of(image, path, entry), closed=True), frame, str(path))
    if not (region.values == 1).any():
        raise InputError(" ".join([f"{path} marks no {what} in the domain.", *region.notes]))
    return region
