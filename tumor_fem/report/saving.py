"""Write everything that a finished fit or forecast leaves in its folder."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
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
from tumor_fem.inverse.result import Result, kind_of, prefixes_of
from tumor_fem.inverse.unknowns import DEFAULT_KINDS
from tumor_fem.io.images.grids import Grid, grid_suffix
from tumor_fem.io.images.image import Image
from tumor_fem.io.store.destination import Destination
from tumor_fem.io.store.inputs import input_files
from tumor_fem.io.store.results import ARCHIVE, Gathered, gather_result
from tumor_fem.observations.sampling import PlacedPoints
from tumor_fem.parallel import bulk, from_root, only_root, together
from tumor_fem.predict.simulation import Trajectory
from tumor_fem.report.infiltration_page import PAGES, on_the_grid, write_infiltration_pages
from tumor_fem.report.motions import motion_records, motion_text
from tumor_fem.report.pages import (
    FORECAST_PAGES,
    RESULT_PAGES,
    write_forecast_pages,
    write_result_pages,
)
from tumor_fem.report.series import SERIES, save_series
from tumor_fem.report.simulation_pictures import SIMULATION_PICTURES, write_simulation_pictures

_FORECAST = [f"{name}_[0-9]*" for name in ("density", "density_std", "probability")]
_STORED = ("summary.json", ARCHIVE, "fields.xdmf", "fields.h5")
RESULT_FILES = (*_STORED, *SERIES, *RESULT_PAGES)
FORECAST_FILES = (*_STORED, *SERIES, *FORECAST_PAGES)
INFILTRATION_FILES = (*_STORED, *PAGES)
#: The files that each kind of result always has, and what writes its pages.
_KINDS: dict[str, tuple[Sequence[str], Callable[[Path, Gathered, Image | None], None]]] = {
    "reconstruction": (RESULT_FILES, write_result_pages),
    "forecast": (FORECAST_FILES, write_forecast_pages),
    "infiltration": (INFILTRATION_FILES, write_infiltration_pages),
    "simulation": ((*_STORED, *SERIES, *SIMULATION_PICTURES), write_simulation_pictures),
}


def grid_files(fields: Iterable[str], settings: Settings) -> list[str]:
    """The files in which these fields of a case go onto its first snapshot's grid."""
    suffix = grid_suffix(settings)
    return [name + suffix for name in fields] if suffix else []


def save_result(
    result: Result | Trajectory,
    folder: str | PathLike[str],
    case: Case | None = None,
    overwrite: bool = False,
    *,
    inputs: Sequence[str | PathLike[str]] = (),
) -> None:
    """Write the summary, fields, figures and page of a result, or of what `simulate` returns.

    With `case`, the fields also go onto its first snapshot's grid. `overwrite` replaces an earlier
    result, but never a file that the case or the result names, or one of `inputs`. Collective.
    """
    if isinstance(result, Trajectory):
        result = result.as_result()
    comm = result.mesh.comm
    scans = [str(scan.get("source")) for scan in result.summary.get("observations", [])]
    hashed = result.summary.get("provenance", {}).get("input_hashes", {})
    destination = result_destination(comm, folder, case, overwrite, [*inputs, *scans, *hashed])
    files, pages = _KINDS[kind_of(result.summary)]
    only_root(comm, lambda: destination.check(files))
    grid, gridded = None, dict[str, bytes]()
    provenance = {"versions": library_versions(), "ranks": comm.size, "seed": SEED}
    summary = {"provenance": provenance, "unit": None, "time_unit": None} | result.summary
    if case is not None:
        summary, grid = with_case(summary, case), case.grid
    result = replace(result, summary=summary)
    if case is not None and files is INFILTRATION_FILES:
        margins, gridded = on_the_grid(result, case)
        summary["maps"] = margins and margins.summary
        result.summary["warnings"] += margins.warnings if margins else []
        pages = partial(write_infiltration_pages, margins=margins)
    elif case is not None and grid is not None:
        names, placed = _on_grid(result), case.domain.place(grid, "the first snapshot")
        gridded = _packed(result.arrays_on(case.domain.space, names), placed, grid)
    whole = gather_result(result)

    def write() -> None:
        assert whole is not None
        scan = background(case)
        with destination.writing() as staging:
            whole.write(staging)
            if SERIES[0] in files:
                save_series(staging, whole)
            for name, contents in gridded.items():
                (staging / name).write_bytes(contents)
            pages(staging, whole, scan)

    only_root(comm, write)


def _on_grid(result: Result) -> list[str]:
    """The fields that go onto a scan's grid: the estimates, and a forecast's densities."""
    kinds = result.summary.get("unknowns") or dict.fromkeys(DEFAULT_KINDS)
    recovered = [name for name, kind in kinds.items() if (name, kind) != ("diffusion", "known")]
    patterns = [name + end for name in (*recovered, "rho0") for end in ("", "_std", "_informed")]
    prefixes = prefixes_of(result.summary).values()
    patterns += ["confounding", *(prefix + name for prefix in prefixes for name in _FORECAST)]
    return [name for name in result.arrays if any(fnmatchcase(name, p) for p in patterns)]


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
    """The summary with the case's path, inputs, units, motions and notes. Collective.

    The warnings are ranked: the verdict's faults, then the notes on the input, then the rest.
    """
    units = {key: unit or summary.get(key) for key, unit in case.units().items()}
    motions, faults = motion_records(case), summary.get("verdict", {}).get("faults", [])
    notes = [*summary.get("notes", []), *case.domain.remarks, *map(motion_text, motions)]
    return (
        summary
        | units
        | {
            "case": str(case.path),
            "provenance": summary.get("provenance", {}) | case.inputs,
            "warnings": list(dict.fromkeys([*faults, *case.domain.notes, *summary["warnings"]])),
            "notes": list(dict.fromkeys(notes)),
            "registration": motions,
        }
    )


def background(case: Case | None) -> Image | None:
    """The image to draw a 3D mesh's slices over."""
    if case is None or case.domain.space.dim < 3:
        return None
    return behind_reports(case.settings, case.domain.frame)
