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
from tumor_fem.report.backtest_pictures import outline_map, volume_chart
from tumor_fem.report.forecast_pictures import MEASURES
from tumor_fem.report.pages import write_page
from tumor_fem.report.saving import background, result_destination, with_case
from tumor_fem.report.slices import backtest_viewer
from tumor_fem.report.wording import number

BACKTEST_FILES = ("backtest.html", "summary.json")
_FORMAT_VERSION = 1


def save_backtest(
    found: Backtest, folder: str | PathLike[str], case: Case | None = None, overwrite: bool = False
) -> None:
    """Write backtest.html and summary.json. `overwrite` is as for `save_result`. Collective."""
    comm = found.maps[0][0].comm
    sources = found.summary["measured_volume"]["sources"]
    destination = result_destination(comm, folder, case, overwrite, sources)
    only_root(comm, lambda: destination.check(BACKTEST_FILES))
    summary = found.summary | {"provenance": {"versions": library_versions(), "ranks": comm.size}}
    summary = with_case(summary, case) if case else summary
    maps = [
        (gather_mesh(space), {name: space.gather(values) for name, values in densities.items()})
        for space, densities in found.maps
    ]

    def write() -> None:
        scan = background(case)
        with destination.writing() as staging:
            write_json(staging / "summary.json", {"format_version": _FORMAT_VERSION, **summary})
            _write_page(staging / "backtest.html", summary, [(m, d) for m, d in maps if m], scan)

    only_root(comm, write)


def _write_page(
    path: Path, summary: dict[str, Any], maps: list[tuple[MeshArrays, dict]], scan: Image | None
) -> None:
    word = "day" if summary.get("time_origin") else "t ="

    def title(record: dict[str, Any]) -> str:
        ends = (number(record[key], "g") for key in ("last_seen", "time"))
        return f"{word} {' → '.join(ends)}" + (" (fit failed)" if record["failed"] else "")

    tiles = [
        outline_map(mesh, densities, summary["threshold"], title(record))
        for record, (mesh, densities) in zip(summary["forecasts"], maps, strict=True)
    ]
    chart = volume_chart(summary, MEASURES[maps[0][0].points.shape[1]])
    viewer = backtest_viewer(maps, [*map(title, summary["forecasts"])], summary["threshold"], scan)
    write_page(path, summary, maps[0][0], span=title, chart=chart, maps=tiles, viewer=viewer)
