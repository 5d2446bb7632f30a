"""Whether moving a visit onto the first brought their tumours together. Serial."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tumor_fem.case.burden import shows_tumour
from tumor_fem.case.field_files import Samples
from tumor_fem.case.frame import Frame
from tumor_fem.case.schema import MOTION_KEYS, Settings
from tumor_fem.case.snapshots import read_snapshot
from tumor_fem.errors import InputError
from tumor_fem.io.images.grids import Grid

# Sampling the tumours on each other's grids changes their Dice overlap by less than this.
_NOTABLE_DROP = 0.05


def overlap_notes(scans: Sequence[Settings], frame: Frame) -> list[str]:
    """Name each visit that the headers alone had placed better, and mark its motion.

    The `scans` are in order of time, and the first of each visit stands for it.
    """
    visits = [*{scan["time"]: scan for scan in reversed(scans)}.values()][::-1]
    moved = [scan for scan in visits[1:] if _motion(scan) != _motion(visits[0])]
    if not moved:
        return []
    first, notes = read_snapshot(visits[0], frame), []
    for scan in moved:
        before, after = 0.0, _dice(first, read_snapshot(scan, frame))
        # Where its header puts it, a scan may miss the slice.
        with suppress(InputError):
            unmoved = {key: value for key, value in scan.items() if key not in MOTION_KEYS}
            before = _dice(first, read_snapshot(unmoved, frame))
        if after >= before - _NOTABLE_DROP:
            continue
        if "transform" in scan:
            cause, remedy = "Its transform", "Check that it maps this visit onto the first, in RAS."
        else:
            cause = "Registration"
            remedy = (
                "Other organs or a phantom may have pulled it: give the region to go by as "
                "`anatomy_mask`, or your own `transform`."
            )
            if motion := frame.motions.get(scan["anatomy"]):
                frame.motions[scan["anatomy"]] = replace(motion, parts_tumours=True)
        notes.append(
            f"{cause} makes the tumour in {scan['file']} overlap less with the first visit's: Dice "
            f"{after:.2f}, against {before:.2f} by the headers alone. {remedy}"
        )
    return notes


def _motion(scan: Settings) -> object:
    return scan.get("transform") or scan.get("anatomy")


def _dice(first: Samples, other: Samples) -> float:
    """Of the parts above half their peaks."""
    if not (isinstance(first.layout, Grid) and isinstance(other.layout, Grid)):
        return 0.0
    one, two = shows_tumour(first, 0.5), shows_tumour(other, 0.5)
    both = np.sum(first.layout.nearest(one, other.layout.points(two)) == 1) * other.layout.measure
    sizes = one.sum() * first.layout.measure + two.sum() * other.layout.measure
    return float(2 * both / sizes) if sizes else 0.0
