"""The one way in which an image is read and placed, whatever its role. Serial.

It goes from its file's coordinates to the case's unit, and then onto the first visit.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from tumor_fem.case.frame import Frame, pixel_keys
from tumor_fem.case.outlines import labels_of
from tumor_fem.case.pixels import read_pixels
from tumor_fem.case.schema import MOTION_KEYS, Settings
from tumor_fem.case.voxel_sizes import resized, size_for, uncorrected_notes
from tumor_fem.errors import InputError
from tumor_fem.io.images.formats import is_image, read_image
from tumor_fem.io.images.image import UNITS, Image
from tumor_fem.io.images.npy_and_tiff import ARRAY_SUFFIXES
from tumor_fem.io.images.registration import Anatomy, register


def is_grid(path: Path) -> bool:
    """Whether `read_placed` takes the file."""
    return path.suffix.casefold() in ARRAY_SUFFIXES or is_image(path)


def read_placed(path: Path, options: Settings, frame: Frame, components: int = 1) -> Image:
    """An image in the case's coordinates, with the options of its section."""
    if path.suffix.casefold() in ARRAY_SUFFIXES and components == 1:
        if "voxel_size" in options:
            raise InputError(f"{path} has no header for voxel_size to correct; give pixel_size")
        image = read_pixels(path, options, frame)
    elif pixel_keys(options):
        raise InputError(
            f"{path} holds its own coordinates, so it takes no pixel_size or origin. If its "
            "header's size is wrong, give voxel_size"
        )
    elif "channel" in options:
        raise InputError(f"{path} is no TIFF, so it takes no channel; choose a volume with frame")
    else:
        image = read_image(path, options.get("frame"), components, options.get("frames"))
        image = _to_scale(image, path, frame, options.get("voxel_size"))
    if "outside" in options:
        image = replace(image, closed=options["outside"] == "zero")
    return _on_first_visit(image, options, frame) if is_moved(options) else image


def is_moved(options: Settings) -> bool:
    """Whether a section's files lie in coordinates of their own."""
    return bool(options.keys() & MOTION_KEYS.keys())


def read_beside(path: Path, entry: Settings, frame: Frame) -> Image:
    """A visit's mask or anatomy, which is placed and moved as its scan is."""
    options = {} if is_image(path) else pixel_keys(entry)
    return read_placed(path, options | {k: entry[k] for k in MOTION_KEYS if k in entry}, frame)


def compared(image: Image, path: Path, other: Image, name: Path, reordered: bool = False) -> Image:
    """Note a header that differs from that of an image with as many voxels.

    Those two mostly come from one grid, and one header has then been lost or gone stale. With
    `reordered`, the same voxels in another order pass.
    """
    if image.extent != other.extent or image.plain or other.plain:
        return image
    gaps = np.linalg.norm(image.corners - other.corners, axis=1)
    if reordered:
        gaps = KDTree(other.corners).query(image.corners)[0]
    if gaps.max() < 0.1 * other.spacing.min():
        return image
    mirrored = np.linalg.det(image.affine) * np.linalg.det(other.affine) < 0
    return image.noted(
        f"{path} has the shape of {name} but another affine: its voxels lie up to "
        f"{gaps.max():.3g} from their counterparts{', mirrored' * bool(mirrored)}. If the two come "
        "from one grid, one header is wrong. Copy the right one over it."
    )


def like_the_first(image: Image, path: Path, frame: Frame, reordered: bool = False) -> Image:
    """As `compared`, for an image that belongs with the domain's mask or the first scan."""
    if frame.first is None:
        return image
    name, header = frame.first
    return compared(image, path, _to_scale(header, name, frame), name, reordered)


def _to_scale(image: Image, path: Path, frame: Frame, size: list[float] | None = None) -> Image:
    """In the case's unit, and with the voxel size that the case gives for it."""
    if size := size or size_for(image, path, frame.corrections):
        return resized(_in_unit(image, path, frame), path, size)
    return _in_unit(image, path, frame).noted(*uncorrected_notes(image, path, frame.corrections))


def _in_unit(image: Image, path: Path, frame: Frame) -> Image:
    if frame.unit is None or image.unit in (None, frame.unit):
        return replace(image, unit=image.unit or frame.unit)
    factor = UNITS[image.unit or ""] / UNITS[frame.unit]
    if frame.first is not None and frame.first[1].unit in (None, frame.unit):
        sizes = [np.ptp(one.corners, axis=0).max() for one in (image, frame.first[1])]
        if abs(np.log(factor * sizes[0] / sizes[1])) > abs(np.log(sizes[0] / sizes[1])):
            return image.noted(
                f"{path} says that it is in {image.unit}, but its numbers match {frame.first[0]}, "
                f"so they are taken as {frame.unit}. Correct the unit in its header."
            )
    return image.moved(np.diag([factor, factor, factor, 1]))


def _on_first_visit(image: Image, entry: Settings, frame: Frame) -> Image:
    """A dose or a cavity that names a visit's anatomy moves as that visit does."""
    entry = frame.anatomies.get(entry.get("anatomy", Path()), {}) | entry
    if "transform" in entry:
        return image.moved(np.array(entry["transform"]))
    path, first = entry["anatomy"], next(iter(frame.anatomies), None)
    if first is None:
        raise InputError(f"{path} has nothing to be registered to; give the first visit an anatomy")
    if path == first:
        return image
    if path not in frame.motions:
        fixed = _anatomy(frame.anatomies[first], frame)
        frame.motions[path] = register(fixed, _anatomy(entry, frame, fixed.axes))
    motion = frame.motions[path]
    if misgivings := motion.misgivings:
        image = image.noted(
            f"The registration of {path} to {first} is doubtful: {', and '.join(misgivings)}. "
            "Look at it with `tumor-fem check --out`."
        )
    return image.moved(motion.matrix)


def _anatomy(entry: Settings, frame: Frame, axes: np.ndarray | None = None) -> Anatomy:
    """Where its header puts it, or its own transform."""
    keys = {key: entry[key] for key in entry.keys() - {"anatomy", "anatomy_mask"}}
    image, region = read_beside(entry["anatomy"], keys, frame), None
    if path := entry.get("anatomy_mask"):
        mask = read_beside(path, keys, frame)
        region = replace(mask, data=labels_of(mask.data, path, [], lenient=True) > 0)
    return Anatomy(image, str(entry["anatomy"]), axes, region)
