"""The images that pictures are drawn over. Serial."""

from pathlib import Path

import numpy as np

from tumor_fem.case.frame import Frame
from tumor_fem.case.placing import is_grid, like_the_first, read_beside, read_placed
from tumor_fem.case.schema import Settings
from tumor_fem.io.images.formats import is_image
from tumor_fem.io.images.image import Image


def behind_reports(settings: Settings, frame: Frame) -> Image | None:
    """The image named for them, or else the last visit's anatomy or scan."""
    if path := settings["domain"].get("background"):
        return read_placed(path, {}, frame)
    scans = [entry for entry in settings.get("snapshots", []) if is_image(entry["file"])]
    last = max(scans, key=lambda entry: entry["time"], default=None)
    domain = settings["domain"]
    if last and "threshold" in last and "mask" in domain and "anatomy" not in domain:
        # Labels show no brain to draw over.
        domain = domain | {"background": domain["mask"]}
    found = last and behind_visit(last, domain, frame)
    return found[1] if found else None


def behind_visit(entry: Settings, domain: Settings, frame: Frame) -> tuple[Path, Image] | None:
    """What best shows whether a visit's tumour is in its place, and that image's name.

    That is its own anatomy, or else the scan under its mask, the domain's background or anatomy,
    or its scan.
    """
    if "anatomy" in entry:
        return entry["anatomy"], read_beside(entry["anatomy"], entry, frame)
    scan = entry["file"] if "file" in entry and is_grid(entry["file"]) else None
    path = domain.get("background") or domain.get("anatomy")
    if path and not (scan and "mask" in entry):
        image = read_placed(path, {}, frame)
        # A flat mesh that names no slice has no place in a volume.
        if frame.cut or frame.dim == np.count_nonzero(np.array(image.extent) > 1):
            return path, image
    return scan and (scan, read_placed(scan, entry, frame))


def background_notes(settings: Settings, frame: Frame) -> list[str]:
    """The background is read whole, so that a fault shows before a long run and not after it."""
    if (path := settings["domain"].get("background")) is None:
        return []
    image = like_the_first(read_placed(path, {}, frame), path, frame)
    if frame.dim == 3 and frame.corners is not None:
        low, high = (end(image.corners, axis=0) for end in (np.min, np.max))
        if np.any(low > frame.corners.max(axis=0)) or np.any(high < frame.corners.min(axis=0)):
            image = image.noted(f"{path} lies wholly outside the mesh; check its header and unit.")
    return list(image.notes)
