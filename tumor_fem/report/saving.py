"""Write everything that a finished fit or forecast leaves in its folder."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import batched
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np

from tumor_fem.case.backgrounds import behind_reports
from tumor_fem.case.loading import Case
from tumor_fem.case.provenance import library_versions
from tumor_fem.case.schema import Settings
from tumor_fem.inverse.auto.uncertainty.posterior import SEED
from tumor_fem.inverse.result import Result
from tumor_fem.io.images.grids import Grid, grid_suffix
from tumor_fem.io.images.image import Image
from tumor_fem.io.store.destination import Destination
from tumor_fem.io.store.inputs import input_files
from tumor_fem.io.store.results import ARCHIVE, Gathered, gather_result
from tumor_fem.observations.sampling import PlacedPoints
from tumor_fem.parallel import bulk, from_root, only_root, together
from tumor_fem.report.infiltration_page import PAGES, on_the_grid, write_infiltration_pages
from tumor_fem.report.motions import motion_records, motion_text
from tumor_fem.report.pages import write_forecast_pages, write_result_pages
from tumor_fem.report.wording import origin_text

_RECOVERED = [
    name + end for name in ("mu", "xi", "rho0", "diffusion") for end in ("", "_std", "_informed")
]
_FORECAST = [f"{name}_[0-9]*" for name in ("density", "density_std", "probability")]
_ON_GRID = (*_RECOVERED, "confounding", *_FORECAST)
_STORED = ("summary.json", ARCHIVE, "fields.xdmf", "fields.h5")
RESULT_FILES = (*_STORED, "report.html", "fields.png", "fit.png", "convergence.png")
FORECAST_FILES = (*_STORED, "forecast.html", "forecast.png", "volume.png")
INFILTRATION_FILES = (*_STORED, *PAGES)


def grid_files(fields: Iterable[str], settings: Settings) -> list[str]:
    """The files in which these fields of a case go onto its first snapshot's grid."""
    suffix = grid_suffix(settings)
    return [name + suffix for name in fields] if suffix else []


def save_result(
    result: Result,
    folder: str | PathLike[str],
    case: Case | None = None,
    overwrite: bool = False,
    *,
    inputs: Sequence[str | PathLike[str]] = (),
) -> None:
    """Write the summary, fields, pictures and report of a reconstruction, forecast or infiltration.

    With `case`, the fields also go onto its first snapshot's grid. `overwrite` replaces an earlier
    result, but never a file that the case or the result names, or one of `inputs`. Collective.
    """
    comm = result.mesh.comm
    scans = [str(scan.get("source")) for scan in result.summary.get("observations", [])]
    hashed = result.summary.get("provenance", {}).get("input_hashes", {})
    destination = result_destination(comm, folder, case, overwrite, [*inputs, *scans, *hashed])
    files, pages = _kind(result)
    only_root(comm, lambda: destination.check(files))
    grid, gridded = None, dict[str, bytes]()
    provenance = {"versions": library_versions(), "ranks": comm.size, "seed": SEED}
    summary = {"provenance": provenance} | result.summary
    if case is not None:
        summary, grid = with_case(summary, case), case.grid
    result = replace(result, summary=summary)
    if case is not None and files is INFILTRATION_FILES:
        margins, gridded = on_the_grid(result, case)
        summary |= {"unit": case.domain.frame.unit, "maps": margins and margins.summary}
        result.summary["warnings"] += margins.warnings if margins else []
        pages = partial(write_infiltration_pages, margins=margins)
    elif case is not None and grid is not None:
        names = [name for name in result.arrays if any(Path(name).match(p) for p in _ON_GRID)]
        if result.summary.get("unknowns", {}).get("diffusion") == "known":
            names.remove("diffusion")
        placed = case.domain.place(grid, "the first snapshot")
        gridded = _packed(result.arrays_on(case.domain.space, names), placed, grid)
    whole = gather_result(result)

    def write() -> None:
        assert whole is not None
        scan = background(case)
        with destination.writing() as staging:
            whole.write(staging)
            for name, contents in gridded.items():
                (staging / name).write_bytes(contents)
            pages(staging, whole, scan)

    only_root(comm, write)


def _kind(result: Result) -> tuple[Sequence[str], Callable[[Path, Gathered, Image | None], None]]:
    """The files that such a result always has, and what writes its pages."""
    if "origins" in result.summary:
        return INFILTRATION_FILES, write_infiltration_pages
    if "stages" in result.summary:
        return RESULT_FILES, write_result_pages
    return FORECAST_FILES, write_forecast_pages


def _packed(fields: Mapping[str, np.ndarray], placed: PlacedPoints, grid: Grid) -> dict[str, bytes]:
    """On rank 0, the files of these fields on the grid. The ranks pack one each at a time."""
    comm, files = placed.space.comm, {}
    for names in batched(fields, comm.size):
        values = [placed.evaluate(fields[name], rank) for rank, name in enumerate(names)]
        with together(comm):
            if comm.rank < len(names):
                files[names[comm.rank] + grid.suffix] = grid.packed(values[comm.rank])
    return {name: data for part in bulk(comm).gather(files) or () for name, data in part.items()}


def result_destination(
    comm: MPI.Comm,
    folder: str | PathLike[str],
    case: Case | None,
    overwrite: bool,
    sources: Iterable[str | PathLike[str]],
) -> Destination:
    """A folder in which the case's files, and those that `sources` name, are safe. Collective."""
    named = [Path(os.fspath(source).partition(", frame ")[0]) for source in sources]
    inputs = from_root(comm, lambda: input_files(named, case and [case.path, case.settings]))
    return Destination(Path(folder), "result", overwrite, inputs)


def with_case(summary: dict, case: Case) -> dict:
    """The summary with the case's path, inputs, time origin, motions and notes. Collective."""
    origin = case.time_origin if case.observations else None
    motions = motion_records(case)
    return summary | {
        "case": str(case.path),
        "provenance": summary["provenance"] | case.inputs,
        "time_origin": origin_text(origin),
        "warnings": list(dict.fromkeys([*summary["warnings"], *case.domain.notes])),
        "notes": list(dict.fromkeys([*summary.get("notes", []), *map(motion_text, motions)])),
        "registration": motions,
    }


def background(case: Case | None) -> Image | None:
    """The image to draw a 3D mesh's slices over."""
    if case is None or case.domain.space.dim < 3:
        return None
    return behind_reports(case.settings, case.domain.frame)
