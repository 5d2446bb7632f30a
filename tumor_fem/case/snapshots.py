"""From the files of [[snapshots]] and [window] to densities. Serial."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from tumor_fem.case.field_files import Frame, Samples, read_samples
from tumor_fem.case.schema import Settings
from tumor_fem.errors import InputError
from tumor_fem.io.images.grids import Grid
from tumor_fem.io.images.npy_and_tiff import read_array


def read_snapshot(entry: Settings, frame: Frame) -> Samples:
    """A [[snapshots]] entry as density, or for a segmentation as 1 inside and 0 outside."""
    path, kind = entry["file"], entry.get("kind", "density")
    samples = read_samples(path, entry, frame)
    values = samples.values * entry.get("scale", 1.0)
    if kind == "segmentation":
        values = _inside(values, entry)
    elif kind == "adc":
        values = _cellularity(values, entry)
    if "mask" in entry:
        placing: Settings = {key: entry[key] for key in ("pixel_size", "origin") if key in entry}
        mask = read_samples(entry["mask"], placing, frame)
        if not isinstance(mask.layout, Grid):
            raise InputError(f"{entry['mask']}: a tumour mask must be an image")
        values = np.where(
            mask.layout.nearest(mask.values, samples.layout.points()) > 0.5, values, 0
        )
    elif kind == "adc":
        note = f"{path} is an ADC map with no tumour mask, so healthy tissue counts as tumour too."
        samples = replace(samples, notes=(*samples.notes, note))
    return replace(samples, values=values)


def _inside(labels: np.ndarray, entry: Settings) -> np.ndarray:
    present = np.unique(labels[np.isfinite(labels)])
    if len(present) > 256 or np.abs(present - np.round(present)).max(initial=0) > 1e-3:
        raise InputError(f"{entry['file']} is marked as a segmentation, but does not hold labels")
    inside = np.isin(np.round(labels), entry["labels"]) if "labels" in entry else labels > 0.5
    return np.where(np.isnan(labels), np.nan, inside)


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
    movie = read_array(path)
    if movie.ndim != len(box) + 1 or len(movie) != frames or min(movie.shape[1:]) < 2:
        raise InputError(
            f"{path} has shape {movie.shape}, but the window needs {frames} frames (one for each "
            f"time) of {len(box)}D grids with at least 2 points an axis, indexed [time, x, y, z]"
        )
    if path.suffix.casefold() != ".npy":
        movie = np.array([frame.T for frame in movie])
    grid = Grid.of_box(box, movie.shape[1:])
    return [Samples(grid, frame.ravel()) for frame in movie]
