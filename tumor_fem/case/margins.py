"""A uniform margin round the core, beside the map of equal volume with the most cells. Serial."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from tumor_fem.case.field_files import Samples
from tumor_fem.case.loading import Case
from tumor_fem.case.regions import read_region
from tumor_fem.case.schema import REGION_KEYS, Settings
from tumor_fem.case.snapshots import read_snapshot
from tumor_fem.errors import InputError
from tumor_fem.io.images.grids import Grid
from tumor_fem.io.images.image import UNITS

MARGIN_MM = 15.0
MAPS = ("uniform_margin", "equal_volume")


@dataclass(frozen=True)
class Margins:
    """`maps` has `MAPS`, and any "later" outline, as True or False for each point of the grid."""

    grid: Grid
    maps: dict[str, np.ndarray]
    summary: dict[str, Any]
    warnings: list[str]


def later_outline(case: Case) -> Samples | None:
    """The outline that [infiltration] names, if any."""
    settings = case.settings.get("infiltration", {})
    if "later" not in settings:
        if strays := settings.keys() & REGION_KEYS.keys():
            raise InputError(f"{case.path}: [infiltration] {min(strays)} needs a later outline")
        return None
    return read_region(settings["later"], settings, case.domain.frame, "tumour")


def compare_margins(case: Case, grid: Grid, brain: np.ndarray, density: np.ndarray) -> Margins:
    """`brain` and `density` have a value for each of the grid's points."""
    settings = case.settings.get("infiltration", {})
    width = settings.get("margin", MARGIN_MM / UNITS[case.domain.frame.unit or "mm"])
    core, about = _core(case, settings, grid, brain * np.nan_to_num(density))
    uniform = brain & (_distances(grid, core, core | brain) <= width * (1 + 1e-6))
    candidates, count = np.flatnonzero(brain), int(uniform.sum())
    ranked = candidates[np.argsort(-density[candidates], kind="stable")]
    densest = np.zeros_like(brain)
    densest[ranked[:count]] = True
    maps = dict(zip(MAPS, (uniform, densest), strict=True))
    warnings = _extent_warnings(grid, uniform | densest, count == len(candidates))
    summary: dict[str, Any] = {
        "margin": width,
        "core": about,
        "volume": count * (grid.measure or abs(np.linalg.det(grid.axes))),
        "level": float(density[ranked[count - 1]]),
        "dice": float(np.sum(uniform & densest) / count),
        "cells": {n: float(density[m].sum() / density[brain].sum()) for n, m in maps.items()},
    }
    if later := later_outline(case):
        inside = later.layout.points(later.values == 1)
        covered = {name: np.mean(grid.nearest(m, inside) == 1) for name, m in maps.items()}
        summary |= {"later": str(settings["later"]), "coverage": covered}
        maps["later"] = later.marks(grid, brain)
        warnings += later.notes
        if (lost := np.mean(grid.nearest(brain, inside) != 1)) > 0.05:
            warnings.append(
                f"{lost:.0%} of {settings['later']} lies outside the brain or the visit's image, "
                "where neither map can cover it. Check that it is registered to the visit."
            )
    return Margins(grid, maps, summary, warnings)


def _extent_warnings(grid: Grid, either: np.ndarray, everywhere: bool) -> list[str]:
    if everywhere:
        return [
            "The margin takes in all the brain, so the two maps are one. Give a smaller margin."
        ]
    sides = zip(_box(grid, either), grid.shape, strict=True)
    if any(count > 1 and (side.start == 0 or side.stop == count) for side, count in sides):
        return [
            "The maps reach the edge of the visit's image, and are cut off there. If it was "
            'cropped around the tumour, give outside = "zero".'
        ]
    return []


def filled(grid: Grid, brain: np.ndarray, fields: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Fields in all the brain and nowhere else. Where the mesh falls short, the nearest serves."""
    known = np.isfinite(fields[0])
    box = _box(grid, brain | known)
    nearest = ndimage.distance_transform_edt(
        grid.unflatten(known)[box] != 1, _spacing(grid), return_distances=False, return_indices=True
    )
    for values in fields:
        array = grid.unflatten(values).copy()
        array[box] = array[box][tuple(nearest)]
        yield np.where(brain, grid.flatten(array), np.nan)


def _core(
    case: Case, settings: Settings, grid: Grid, density: np.ndarray
) -> tuple[np.ndarray, str]:
    """The innermost outline that marks anything, or else where the density is high."""
    drawn = [entry for entry in case.scans if "threshold" in entry and "core" not in settings]
    for entry in sorted(drawn, key=lambda entry: -entry["threshold"]):
        outline = read_snapshot(entry, case.domain.frame)
        if isinstance(outline.layout, Grid):
            core = outline.marks(grid)
            if density[core].any():
                return core, f"the outline at {entry['threshold']:g} in {entry['file']}"
    level = settings.get("core", density.max() / 2)
    if level >= density.max():
        raise InputError(
            f"{case.path}: [infiltration] core is {level:g}, but the density reaches only "
            f"{density.max():.3g}"
        )
    return density > level, f"the estimated density above {level:.3g}"


def _distances(grid: Grid, marked: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """From the marked points to at least the wanted ones, in straight lines."""
    box, distances = _box(grid, wanted), np.full(grid.shape, np.inf)
    away = grid.unflatten(marked)[box] != 1
    distances[box] = ndimage.distance_transform_edt(away, _spacing(grid))
    return grid.flatten(distances)


def _box(grid: Grid, marked: np.ndarray) -> tuple[slice, ...]:
    return ndimage.find_objects((grid.unflatten(marked) == 1).view(np.uint8))[0]


def _spacing(grid: Grid) -> np.ndarray:
    """A slice's grid has an axis that leads nowhere."""
    lengths = np.linalg.norm(grid.axes, axis=0)
    return np.maximum(lengths, 1e-6 * lengths.max())
