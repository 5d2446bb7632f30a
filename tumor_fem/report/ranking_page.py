"""Write the page, figure and summary of a comparison of models."""

import os
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from tumor_fem.case.loading import Case
from tumor_fem.case.provenance import library_versions
from tumor_fem.io.dolfinx_mesh import gather_mesh
from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.io.store.inputs import input_files
from tumor_fem.io.store.results import write_json
from tumor_fem.parallel import from_root, only_root
from tumor_fem.predict.comparison import Comparison
from tumor_fem.predict.ranking import ranking_verdict
from tumor_fem.report.drawing.map_sheets import label_axes
from tumor_fem.report.drawing.numbers import Numbers, table_of
from tumor_fem.report.drawing.tiles import Row, Tile, finish, new_axes
from tumor_fem.report.figure_files import figure_files, save_figure, save_table
from tumor_fem.report.pages import write_page
from tumor_fem.report.quantities import findings
from tumor_fem.report.saving import result_destination
from tumor_fem.report.short_names import with_short_names
from tumor_fem.report.trust import vetted
from tumor_fem.report.units import DENSITY, Units, labelled
from tumor_fem.report.wording import of_what

COMPARISON_FILES = ("comparison.html", "summary.json", *figure_files(["residuals"], ["ranking"]))
_FORMAT_VERSION = 1
_MARKERS = "os^Dv"

Record = dict[str, Any]


def save_comparison(
    found: Comparison,
    folder: str | PathLike[str],
    cases: Sequence[Case] = (),
    overwrite: bool = False,
) -> None:
    """Write the page, figure and summary. `overwrite` is as for `save_result`. Collective."""
    result = next(iter(found.results.values()))
    comm = result.mesh.comm
    scans = [s["source"] for r in found.results.values() for s in r.summary["observations"]]
    read = from_root(comm, lambda: input_files([[case.path, case.settings] for case in cases]))
    destination = result_destination(comm, folder, None, overwrite, [*scans, *read])
    only_root(comm, lambda: destination.check(COMPARISON_FILES))
    summary = found.summary | {"provenance": {"versions": library_versions(), "ranks": comm.size}}
    summary["symmetry"] = result.space.symmetry
    summary, mesh = with_cases(summary, cases), gather_mesh(result.space)

    def write() -> None:
        assert mesh is not None
        with destination.writing() as staging:
            write_json(staging / "summary.json", {"format_version": _FORMAT_VERSION, **summary})
            _write_page(staging, summary, mesh)

    only_root(comm, write)


def with_cases(summary: Record, cases: Sequence[Case]) -> Record:
    """The summary with the cases' inputs, units and warnings. Collective."""
    if not cases:
        return summary
    inputs = {"cases": {str(case.path): case.inputs for case in cases}}
    notes = [note for case in cases for note in case.domain.notes]
    return (
        summary
        | cases[0].units()
        | {
            "provenance": summary.get("provenance", {}) | inputs,
            "warnings": list(dict.fromkeys([*summary["warnings"], *notes])),
        }
    )


def _write_page(folder: Path, summary: Record, mesh: MeshArrays) -> None:
    dim, models = mesh.points.shape[1], _as_shown(summary["models"])
    units, fitted = Units.of(summary, dim), [m for m in models if m["failure"] is None]
    chart = _residual_chart(fitted, units)
    save_figure(folder, "residuals", [Row("", "", [chart])])
    save_table(folder, "ranking", _ranking_table(models))
    estimates = [findings(model, Units.of(summary | model, dim)) for model in fitted]
    shown = summary | {"models": models, "verdict": ranking_verdict(models)}
    content = {"chart": chart, "fitted": list(zip(fitted, estimates, strict=True))}
    others: dict[str, list[tuple[str, Record]]] = {}
    for model in models:
        for shows, record in (model["backtest"] or {}).get("by_species", {}).items():
            others.setdefault(shows, []).append((model["case"], record))
    write_page(folder / "comparison.html", shown, mesh, others=others, **content)


def _as_shown(models: Sequence[Record]) -> list[Record]:
    """Vetted, and named without the folders that all the cases share."""
    shared = os.path.commonprefix([Path(model["case"]).parts[:-1] for model in models])
    return [
        (with_short_names(vetted(model)) if model["failure"] is None else model)
        | {"case": str(Path(*Path(model["case"]).parts[len(shared) :]))}
        for model in models
    ]


def _residual_chart(models: Sequence[Record], units: Units) -> Tile:
    """Of the scans of density, or of the outlines if there are none."""
    axes, numbers = new_axes(width=6.6, height=3.4), []
    scans = [[scan for scan in model["observations"] if not scan["window"]] for model in models]
    outlined = all(scan["threshold"] for scan in scans[0])
    quantity = labelled("RMS residual", "share inside the outline" if outlined else DENSITY)
    lines: dict[str, list[tuple[float, float]]] = {}
    for model, own in zip(models, scans, strict=True):
        for scan in (scan for scan in own if outlined or not scan["threshold"]):
            point = scan["time"], scan["rms_residual"]
            lines.setdefault(model["case"] + of_what(scan), []).append(point)
    for count, (name, points) in enumerate(lines.items()):
        times, residuals = zip(*points, strict=True)
        axes.plot(times, residuals, marker=_MARKERS[count % len(_MARKERS)], markersize=4)
        places = {"model": [name] * len(times), labelled("time", units.time): times}
        numbers.append(Numbers(places, {quantity: residuals}))
    legend = axes.legend(axes.lines, list(lines), fontsize=8)
    for text in legend.get_texts():
        text.set_parse_math(False)
    axes.set_ylim(0, None)
    label_axes(axes, labelled("time", units.time), quantity)
    return finish(axes, "residual of each fit, scan by scan", numbers)


def _ranking_table(models: Sequence[Record]) -> Numbers:
    def row(model: Record) -> Record:
        scores = model["backtest"]["scores"]["forecast"] if model["backtest"] else {}
        return {
            "model": model["case"],
            "log evidence": model["log_evidence"],
            "behind the best": model["behind"],
            "RMS residual": model.get("rms_residual"),
            "backtest Dice": scores.get("dice"),
            "backtest relative L² error": scores.get("l2_error"),
        }

    return table_of([row(model) for model in models])
