"""Values at points in space, from any kind of file. Serial."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.io.arrays import read_array
from tumor_fem.io.case_schema import Settings
from tumor_fem.io.grids import Cloud, Grid, Slice
from tumor_fem.io.images import is_image, read_image
from tumor_fem.io.mesh_files import read_point_field


@dataclass(frozen=True)
class Samples:
    """One value for each of the layout's points; NaN where nothing was measured."""

    layout: Grid | Cloud
    values: np.ndarray
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Frame:
    """What a reader needs to know of the domain. `box` is the grid of a box's vertices."""

    dim: int
    box: Grid | None = None
    cut: Slice | None = None


def read_samples(path: Path, options: Settings, frame: Frame) -> Samples:
    """Read a field, with the options of a [[snapshots]] entry."""
    suffix = path.suffix.casefold()
    if suffix in (".npy", ".tif", ".tiff"):
        return _read_pixels(path, options, frame)
    if options.keys() & {"pixel_size", "origin"}:
        raise InputError(f"{path} holds its own coordinates, so it takes no pixel_size or origin")
    if is_image(path):
        image = read_image(path, options.get("frame"), frames=options.get("frames"))
        grid = Grid.of_image(image, frame.dim, frame.cut, str(path))
        return Samples(grid, grid.flatten(image.data), image.notes)
    if suffix not in (".xdmf", ".xmf", ".vtu", ".vtk") or "frame" in options:
        raise InputError(
            f"{path}: a field is a NIfTI, MGZ, .npy or TIFF file, or one XDMF, VTU or VTK field"
        )
    points, values = read_point_field(path, options.get("field"))
    if np.ptp(points[:, frame.dim :], axis=0).max(initial=0) > 1e-9 * np.ptp(points, axis=0).max():
        raise InputError(f"{path} has more dimensions than the {frame.dim}D mesh")
    return Samples(Cloud(points[:, : frame.dim]), values)


def _read_pixels(path: Path, options: Settings, frame: Frame) -> Samples:
    values, box, tiff = read_array(path), frame.box, path.suffix.casefold() != ".npy"
    if "frame" in options:
        count = options.get("frames", max(len(np.atleast_1d(values)), options["frame"] + 1))
        if values.ndim != frame.dim + 1 or len(values) != count:
            raise InputError(
                f"{path} has shape {values.shape}, which is not a stack of {count} {frame.dim}D "
                "images with time as its first axis"
            )
        values = values[options["frame"]]
    values = values.T if tiff else values
    if not tiff and "pixel_size" not in options:
        if box is None or "origin" in options:
            raise InputError(f"{path} needs a pixel_size, unless it holds a box domain's vertices")
        if values.shape != box.shape:
            raise InputError(
                f"{path} has shape {values.shape}, but the box's vertices need {box.shape}: one "
                "more than its cells on each axis, indexed [x, y, z]. For pixels, give pixel_size"
            )
        return Samples(box, values.ravel())
    if values.ndim != frame.dim:
        raise InputError(
            f"{path} has {values.ndim} axes and the mesh has {frame.dim}; "
            "for a stack, give times or frame"
        )
    corner = options.get("origin", box.origin if box else [0.0] * frame.dim)
    if "pixel_size" in options:
        size = options["pixel_size"]
    elif box is not None:
        size = np.diag(box.axes) * (np.array(box.shape) - 1) / values.shape
    else:
        raise InputError(f"{path} needs a pixel_size, since the domain is not a box for it to fill")
    if len(corner) != frame.dim or len(size) not in (1, frame.dim):
        raise InputError(
            f"{path}: origin and pixel_size need one number for each of {frame.dim} axes"
        )
    size = np.broadcast_to(size, frame.dim)
    return Samples(Grid(values.shape, corner + size / 2, np.diag(size)), values.ravel())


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
