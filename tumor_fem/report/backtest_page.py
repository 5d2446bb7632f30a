"""Write a backtest's page and summary."""

from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from tumor_fem.case.loading import Case
from tumor_fem.io.dolfinx_mesh import gather_mesh
from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.io.store.provenance import library_versions
from tumor_fem.io.store.results import write_json
from tumor_fem.parallel import only_root
from tumor_fem.predict.backtest import Backtest
from tumor_fem.report.backtest_pictures import outline_map, volume_chart
from tumor_fem.report.forecast_pictures import MEASURES
from tumor_fem.report.pages import templates
from tumor_fem.report.saving import result_destination, with_case
from tumor_fem.report.wording import moment, number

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
        page = _page(summary, [(mesh, densities) for mesh, densities in maps if mesh])
        with destination.writing() as staging:
            write_json(staging / "summary.json", {"format_version": _FORMAT_VERSION, **summary})
            (staging / "backtest.html").write_text(page, encoding="utf-8", errors="replace")

    only_root(comm, write)


def _page(summary: dict[str, Any], maps: list[tuple[MeshArrays, dict[str, np.ndarray]]]) -> str:
    dim, origin = maps[0][0].points.shape[1], summary.get("time_origin")
    word = "day" if origin else "t ="

    def title(record: dict[str, Any]) -> str:
        ends = (number(record[key], "g") for key in ("last_seen", "time"))
        return f"{word} {' → '.join(ends)}" + (" (fit failed)" if record["failed"] else "")

    tiles = [
        outline_map(mesh, densities, summary["threshold"], title(record))
        for record, (mesh, densities) in zip(summary["forecasts"], maps, strict=True)
    ]
    template = templates().get_template("backtest.html")
    return template.render(
        summary=summary,
        dim=dim,
        measure=MEASURES[dim],
        moment=partial(moment, origin=origin),
        span=title,
        chart=volume_chart(summary, MEASURES[dim]),
        maps=tiles,
    )
