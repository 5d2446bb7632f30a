"""The pictures of a backtest: its volumes over time, and each forecast's outlines. Serial."""

from typing import Any

import numpy as np

from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.report.drawing.numbers import Numbers, table_of
from tumor_fem.report.drawing.outlines import Overlap, Region
from tumor_fem.report.drawing.panels import BLUE, GREY, ORANGE
from tumor_fem.report.drawing.tiles import Tile, finish, new_axes
from tumor_fem.report.forecast_pictures import (
    curve_records,
    label_volumes,
    volume_record,
    volumes_title,
)
from tumor_fem.report.units import Units, labelled
from tumor_fem.report.wording import of_what

_LINES = {
    "no change": (GREY, ":", 1.1),
    "uniform margin": (ORANGE, "--", 1.2),
    "forecast": (BLUE, "-", 1.7),
}


def volume_chart(summary: dict[str, Any], units: Units) -> Tile:
    axes = new_axes(width=6.6, height=3.8)
    measured, forecasts = summary["measured_volume"], summary["forecasts"]
    for curve in (fit["volume"] for fit in summary["fits"] if fit["volume"]):
        if "low" in curve:
            ends = (curve[key] for key in ("times", "low", "high"))
            axes.fill_between(*ends, color=BLUE, alpha=0.22, linewidth=2, label="90% band")
        axes.plot(curve["times"], curve["best"], color=BLUE, label="forecast")
    for record in (record for record in forecasts if record["band"]):
        axes.plot([record["time"]] * 2, record["band"], "_-", color=BLUE, linewidth=1)
    margins = [record["scores"]["uniform margin"]["volume"] for record in forecasts]
    axes.plot([r["time"] for r in forecasts], margins, "x", color=ORANGE, label="uniform margin")
    axes.plot(measured["times"], measured["values"], "o", c="black", markersize=5, label="measured")
    # One wild forecast must not flatten all the rest.
    axes.set_ylim(0, min(axes.get_ylim()[1], 3 * max(measured["values"]) or np.inf))
    label_volumes(axes, units)
    return finish(axes, volumes_title(summary, units), [_volumes(summary, units)])


def _volumes(summary: dict[str, Any], units: Units) -> Numbers:
    measured = summary["measured_volume"]
    visits = zip(measured["times"], measured["values"], strict=True)
    records = [volume_record("measured", time, size, units) for time, size in visits]
    for fit in (fit for fit in summary["fits"] if fit["volume"]):
        name = f"forecast from {units.moment(fit['last_seen'])}"
        records += curve_records(fit["volume"], units, name)
    for one in summary["forecasts"]:
        start, scores = units.moment(one["last_seen"]), one["scores"]
        for name, band in {"forecast": one["band"], "uniform margin": None}.items():
            series = f"{name} from {start}, on the scan's voxels"
            records.append(volume_record(series, one["time"], scores[name]["volume"], units, band))
    return table_of(records)


def score_table(summary: dict[str, Any], units: Units) -> Numbers:
    """A row for each prediction of each scan."""
    return table_of(
        [
            {
                labelled("last visit seen", units.time): record["last_seen"],
                labelled("time", units.time): record["time"],
                "scan": record["source"] + of_what(own),
                "prediction": name,
                "Dice": score["dice"],
                "relative L² error": score["l2_error"],
                labelled(units.measure, units.volume): score["volume"],
                labelled(f"measured {units.measure}", units.volume): record["volume"],
            }
            for own in (summary, *summary.get("by_species", {}).values())
            for record in own["forecasts"]
            for name, score in record["scores"].items()
        ]
    )


def forecast_overlap(
    mesh: MeshArrays, densities: dict[str, np.ndarray], level: float, title: str
) -> Overlap:
    """The measured tumour under each prediction's outline."""
    models = [
        Region(n, densities[n], level, *style) for n, style in _LINES.items() if n in densities
    ]
    return Overlap(title, title, mesh, Region("measured", densities["measured"], level), models)
