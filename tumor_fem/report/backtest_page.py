"""Write a backtest's page and summary."""

from os import PathLike
from pathlib import Path
from typing import Any

from tumor_fem.case.loading import Case
from tumor_fem.case.provenance import library_versions
from tumor_fem.io.dolfinx_mesh import gather_mesh
from tumor_fem.io.images.image import Image
from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.io.store.results import write_json
from tumor_fem.parallel import only_root
from tumor_fem.predict.backtest import Backtest
from tumor_fem.predict.tally import Maps
from tumor_fem.report.backtest_pictures import forecast_overlap, score_table, volume_chart
from tumor_fem.report.drawing.outlines import overlap_rows
from tumor_fem.report.drawing.tiles import Row
from tumor_fem.report.figure_files import figure_files, save_figure, save_table
from tumor_fem.report.methods import METHODS, save_methods
from tumor_fem.report.pages import write_page
from tumor_fem.report.saving import background, result_destination, with_case
from tumor_fem.report.short_names import with_short_names
from tumor_fem.report.slices import backtest_viewer
from tumor_fem.report.trust import vetted
from tumor_fem.report.units import Units
from tumor_fem.report.wording import number, of_what

BACKTEST_FILES = (
    "backtest.html",
    "summary.json",
    METHODS,
    *figure_files(["volume", "outlines"], ["scores"]),
)
_FORMAT_VERSION = 1


def save_backtest(
    found: Backtest, folder: str | PathLike[str], case: Case | None = None, overwrite: bool = False
) -> None:
    """Write the page, figures and summary. `overwrite` is as for `save_result`. Collective."""
    comm = found.maps[0][0].comm
    records = [found.summary, *found.summary["by_species"].values()]
    sources = [source for record in records for source in record["measured_volume"]["sources"]]
    destination = result_destination(comm, folder, case, overwrite, sources)
    only_root(comm, lambda: destination.check(BACKTEST_FILES))
    summary = found.summary | {"provenance": {"versions": library_versions(), "ranks": comm.size}}
    summary = with_case(summary, case) if case else summary
    maps = [_gathered(own) for own in (found.maps, *found.maps_by_species.values())]

    def write() -> None:
        scan = background(case)
        with destination.writing() as staging:
            write_json(staging / "summary.json", {"format_version": _FORMAT_VERSION, **summary})
            _write_pages(staging, with_short_names(vetted(summary)), maps, scan)

    only_root(comm, write)


def _gathered(maps: Maps) -> list[tuple[MeshArrays, dict]]:
    """On rank 0; empty elsewhere. Collective."""
    pairs = [
        (gather_mesh(space), {name: space.gather(values) for name, values in densities.items()})
        for space, densities in maps
    ]
    return [(mesh, densities) for mesh, densities in pairs if mesh]


def _write_pages(
    folder: Path,
    summary: dict[str, Any],
    every: list[list[tuple[MeshArrays, dict]]],
    scan: Image | None,
) -> None:
    """`every` has the maps of the summary's own forecasts, and then those of each species."""
    maps = every[0]
    units = Units.of(summary, maps[0][0].points.shape[1])

    def title(record: dict[str, Any]) -> str:
        start = units.moment(record["last_seen"]).partition(" (")[0]
        fault = "failed" if record["failed"] else "" if record["trusted"] else "not trusted"
        return f"{start} → {number(record['time'], 'g')}" + f" (fit {fault})" * bool(fault)

    parts = []
    for own, drawn in zip([summary, *summary["by_species"].values()], every, strict=True):
        overlaps = [
            forecast_overlap(mesh, densities, own["threshold"], title(record) + of_what(own))
            for record, (mesh, densities) in zip(own["forecasts"], drawn, strict=True)
        ]
        parts.append((own, volume_chart(own, units), overlap_rows(overlaps, units.length)))
    (_, chart, rows), *species = parts
    save_figure(folder, "volume", [Row("", "", [part[1]]) for part in parts])
    save_figure(folder, "outlines", [row for part in parts for row in part[2]])
    save_table(folder, "scores", score_table(summary, units))
    viewer = backtest_viewer(maps, [*map(title, summary["forecasts"])], summary["threshold"], scan)
    content = {
        "span": title,
        "chart": chart,
        "outlines": rows,
        "viewer": viewer,
        "species": species,
    }
    methods = save_methods(folder, summary, maps[0][0])
    write_page(folder / "backtest.html", summary, maps[0][0], methods=methods, **content)
