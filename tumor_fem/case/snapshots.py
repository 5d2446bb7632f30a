"""From the files of [[snapshots]] and [window] to densities. Serial."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from tumor_fem.case.field_files import Samples, image_samples, read_cloud
from tumor_fem.case.frame import Frame
from tumor_fem.case.outlines import outline_of
from tumor_fem.case.placing import compared, is_grid, like_the_first, read_beside, read_placed
from tumor_fem.case.schema import Settings
from tumor_fem.errors import InputError
from tumor_fem.io.images.grids import Grid, local_mean
from tumor_fem.io.images.image import Image
from tumor_fem.io.images.npy_and_tiff import read_array

#: A smooth mesh, or another grid, may trim this share off a tumour's rim.
NOTABLE_LOSS = 0.05
# A smoothed snapshot shows tumour wherever it exceeds this share of its peak.
_TUMOUR_LEVEL = 0.1


def read_snapshot(entry: Settings, frame: Frame, first: bool = False) -> Samples:
    """A [[snapshots]] entry as density, or for a segmentation as 1 inside and 0 outside.

    The `first` is compared with the domain's mask, which is most often drawn on its grid.
    """
    path, kind = entry["file"], entry.get("kind", "density")
    cloud = None if is_grid(path) else read_cloud(path, entry, frame)
    # The values of a mesh file go through the same steps, as an image of one row.
    image = read_placed(path, entry, frame) if cloud is None else _as_row(cloud.values)
    if first:
        image = like_the_first(image, path, frame, reordered=True)
    image = replace(image, data=image.data * entry.get("scale", 1.0))
    if kind == "segmentation":
        image = outline_of(image, path, entry)
    if cloud is None:
        samples = image_samples(image, frame, str(path))
    else:
        samples = replace(cloud, values=image.data).noted(*image.notes)
    if (
        frame.corners is not None
        and "outside" not in entry
        and samples.image
        and samples.image.shape != image.shape
    ):
        samples = samples.noted(
            f"{path} is cropped to its labels, so the rest of the mesh counts as healthy. If that "
            'was not scanned, give outside = "unobserved".'
        )
    if kind == "adc":
        samples = replace(samples, values=_cellularity(samples.values, entry))
    if "mask" in entry:
        return _within_mask(samples, image, entry, frame)
    if kind == "adc":
        return samples.noted(
            f"{path} is an ADC map with no tumour mask, so healthy tissue counts as tumour too."
        )
    return samples


def shows_tumour(samples: Samples, share: float = _TUMOUR_LEVEL) -> np.ndarray:
    """Where a smoothed snapshot exceeds this share of its peak, and stands out from its noise."""
    layout, smooth = samples.layout, samples.values
    if isinstance(layout, Grid):
        smooth = layout.flatten(local_mean(layout.unflatten(smooth)))
    smooth = np.nan_to_num(smooth)
    # Most of an image is healthy, so its negative values show how far the noise reaches.
    level = max(share * smooth.max(), min(-1.2 * smooth.min(), 0.5 * smooth.max()))
    return smooth > level


def share_outside(samples: Samples, region: np.ndarray, share: float = _TUMOUR_LEVEL) -> float:
    """How much of the burden that `shows_tumour` finds lies outside a region of the points."""
    amounts = np.nan_to_num(samples.values) * shows_tumour(samples, share)
    return float(amounts[~region].sum() / amounts.sum()) if amounts.sum() > 0 else 0.0


def _as_row(values: np.ndarray) -> Image:
    return Image(values, np.eye(4), values.shape, plain=True)


def _within_mask(samples: Samples, scan: Image, entry: Settings, frame: Frame) -> Samples:
    """Zero outside the entry's mask. A segmentation's `labels` are its own, and not its mask's."""
    path, kind = entry["mask"], entry.get("kind", "density")
    if not is_grid(path):
        raise InputError(f"{path}: a tumour mask must be an image")
    image = compared(read_beside(path, entry, frame), path, scan, entry["file"])
    image = outline_of(image, path, {} if kind == "segmentation" else entry, lenient=True)
    mask = image_samples(replace(image, closed=True), replace(frame, corners=None), str(path))
    assert isinstance(mask.layout, Grid)
    inside = mask.layout.nearest(mask.values, samples.layout.points()) == 1
    marked = mask.layout.points(mask.values == 1)
    if not inside.any() and (len(marked) or kind != "segmentation"):
        cause = "lies wholly outside" if len(marked) else "marks no voxel of"
        raise InputError(
            " ".join(
                [
                    f"{path} {cause} its scan, {entry['file']}; check its header and labels.",
                    *mask.notes,
                ]
            )
        )
    notes = list(mask.notes)
    if isinstance(samples.layout, Grid) and len(marked):
        missed = np.isnan(samples.layout.nearest(np.zeros(len(inside)), marked)).mean()
        if missed > NOTABLE_LOSS:
            notes.append(f"{missed:.0%} of {path} lies outside its scan, {entry['file']}.")
    # In an ADC map, healthy tissue is as dense as the tumour.
    if kind != "adc" and (hidden := share_outside(samples, inside, 0.5)) > 0.25:
        notes.append(
            f"{hidden:.0%} of the densest part of {entry['file']} "
            f"lies outside its mask, {path}. Unless that is healthy tissue, the mask is misplaced."
        )
    return replace(samples, values=np.where(inside, samples.values, 0)).noted(*notes)


def _cellularity(adc: np.ndarray, entry: Settings) -> np.ndarray:
    """The share of the densest packing: linear in ADC, and 0 at that of free water."""
    water, densest = entry["adc_water"], entry["adc_min"]
    adc = np.where(adc > 0, adc, np.nan)
    typical = np.nanmedian(adc) if np.isfinite(adc).any() else water
    if not densest / 10 < typical < 10 * water:
        raise InputError(
            f"{entry['file']} has ADC values near {typical:.3g}, far from adc_min = {densest:g} "
            f"and adc_water = {water:g}; give those in the image's units"
        )
    return (water - adc) / (water - densest)


def read_movie(path: Path, box: list[list[float]], frames: int) -> list[Samples]:
    """The window's frames, from an array indexed [time, x, y, z] whose grid spans `box`."""
    movie = read_array(path, ndim=len(box) + 1)
    if movie.ndim != len(box) + 1 or len(movie) != frames or min(movie.shape[1:]) < 2:
        raise InputError(
            f"{path} has shape {movie.shape}, but the window needs {frames} frames (one for each "
            f"time) of {len(box)}D grids with at least 2 points an axis, indexed [time, x, y, z]"
        )
    if path.suffix.casefold() != ".npy":
        movie = np.array([frame.T for frame in movie])
    grid = Grid.of_box(box, movie.shape[1:])
    return [Samples(grid, frame.ravel()) for frame in movie]
