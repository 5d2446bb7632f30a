"""The pictures of a backtest: its volumes over time, and each forecast's outlines. Serial."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.report.drawing.panels import BLUE, GREY, ORANGE, finish_section
from tumor_fem.report.drawing.sections import Section, focus_of
from tumor_fem.report.drawing.tiles import Tile, new_axes
from tumor_fem.report.forecast_pictures import finish_volumes

_MEASURED = "#c4cad1"
_LINES = {
    "no change": (GREY, ":", 1.1),
    "uniform margin": (ORANGE, "--", 1.2),
    "forecast": (BLUE, "-", 1.7),
}


def volume_chart(summary: dict[str, Any], measure: str) -> Tile:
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
    return finish_volumes(axes, summary, measure)


def outline_map(
    mesh: MeshArrays, densities: dict[str, np.ndarray], level: float, title: str
) -> Tile:
    """The measured tumour under each prediction's outline; in 1D, the densities themselves."""
    axes, section = new_axes(height=3.5), Section(mesh, focus_of(mesh, densities["measured"]))
    (_curves if section.dim == 1 else _outlines)(axes, section, densities, level)
    return finish_section(axes, section, title)


def _curves(axes: Axes, section: Section, densities: dict[str, np.ndarray], level: float) -> None:
    order = np.argsort(section.points[:, 0])
    x = section.points[order, 0]
    axes.fill_between(x, densities["measured"][order], color=_MEASURED, linewidth=0)
    axes.axhline(level, color="black", linewidth=0.6)
    for name, (colour, style, width) in _LINES.items():
        if name in densities:
            axes.plot(x, densities[name][order], style, color=colour, linewidth=width)
    axes.set_xlim(x[0], x[-1])


def _outlines(axes: Axes, section: Section, densities: dict[str, np.ndarray], level: float) -> None:
    images = {name: section.raster(values).T for name, values in densities.items()}
    x, y = (
        low + (np.arange(count) + 0.5) * (high - low) / count
        for low, high, count in zip(section.low, section.high, section.shape, strict=True)
    )
    measured = images["measured"]
    shades = np.where(np.isnan(measured), -np.inf, measured - level)
    axes.contourf(x, y, np.isfinite(measured), [0.5, 2], colors=["#f3f5f7"])
    if (shades > 0).any():
        axes.contourf(x, y, shades, [0, 2 * shades.max()], colors=[_MEASURED])
    for name, (colour, style, width) in _LINES.items():
        image = images.get(name)
        if image is not None and (image > level).any() and (image < level).any():
            axes.contour(x, y, image, [level], colors=colour, linestyles=style, linewidths=width)
    axes.set_aspect("equal")
    rows, columns = np.nonzero(np.any([image > level for image in images.values()], axis=0))
    if len(rows):
        corners = np.array([[x[end(columns)], y[end(rows)]] for end in (np.min, np.max)])
        reach = 0.57 * max(*np.ptp(corners, axis=0), 2 * (x[1] - x[0]))
        low, high = corners.mean(axis=0) - reach, corners.mean(axis=0) + reach
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
