"""The pictures of a forecast, with their captions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tumor_fem.io.store.results import Gathered
from tumor_fem.report.drawing.panels import BLUE, GREY, ORANGE, Panel, draw, draw_across
from tumor_fem.report.drawing.scales import value_range
from tumor_fem.report.drawing.sections import Section
from tumor_fem.report.drawing.tiles import Row, Tile, finish, new_axes
from tumor_fem.report.result_pictures import from_zero, spread_out
from tumor_fem.report.wording import date_of, is_number, moment, number

MOST_TIMES = 6
MEASURES = {1: "length", 2: "area", 3: "volume"}


def volume_tile(forecast: Gathered) -> Tile:
    summary = forecast.summary
    volume, observed = summary.get("volume") or {}, summary.get("observed_volume") or {}
    axes = new_axes(width=5.2, height=3.6)

    def series(record: dict[str, Any], *keys: str) -> list[np.ndarray]:
        return [np.array(record.get(key) or [], dtype=float) for key in ("times", *keys)]

    times, best, low, high = series(volume, "best", "low", "high")
    if len(low) and len(high):
        # An edge keeps the band of a single time visible.
        axes.fill_between(times, low, high, color=BLUE, alpha=0.22, linewidth=2, label="90% band")
    axes.plot(times, best, "-" if len(times) > 8 else ".-", color=BLUE, label="forecast")
    if observed.get("times"):
        axes.plot(*series(observed, "values"), "o", color="black", markersize=4, label="scans")
    held = summary.get("holdout") or {}
    if is_number(held.get("volume")):
        axes.plot(held["time"], held["volume"], "D", color=ORANGE, label="held-out scan")
    axes.axvline(summary["last_scan_time"], color=GREY, linestyle=":", label="last scan used")
    if treated := summary.get("treatment_times"):
        edge = axes.get_xaxis_transform()
        axes.plot(treated, [0.02] * len(treated), "^", c="green", transform=edge, label="treatment")
    axes.set_ylim(bottom=0)
    return finish_volumes(axes, summary, MEASURES[forecast.mesh.points.shape[1]])


def finish_volumes(axes: Axes, summary: dict[str, Any], measure: str) -> Tile:
    """Give a chart of volumes its time axis, legend and title."""
    if origin := summary.get("time_origin"):
        axes.xaxis.set_major_formatter(lambda time, _: f"day {time:g}\n{date_of(time, origin)}")
    else:
        axes.set_xlabel("time", fontsize=8, labelpad=1)
    handles = dict(zip(*reversed(axes.get_legend_handles_labels()), strict=True))
    axes.legend(handles.values(), handles, fontsize=8, framealpha=0.7)
    return finish(axes, f"{measure} where the density exceeds {number(summary['threshold'])}")


def density_rows(forecast: Gathered, sections: Sequence[Section]) -> list[Row]:
    """The start, then the forecast at some of its times; in 3D, the last is cut three ways."""
    summary, arrays, section = forecast.summary, forecast.arrays, sections[0]
    times, origin, level = summary["times"], summary.get("time_origin"), summary["threshold"]
    held = summary.get("holdout") if "held_out" in arrays else None
    tested = [int(np.argmin(np.abs(np.array(times) - held["time"])))] if held else []
    shown = sorted({*spread_out(len(times), MOST_TIMES), *tested})
    start = arrays["last_scan"]
    limits = from_zero(start, *(arrays[f"density_{j}"] for j in shown))
    stds = {j: arrays[f"density_std_{j}"] for j in shown if f"density_std_{j}" in arrays}
    outline, when = (start, level), moment(summary["last_scan_time"], origin)

    panel = Panel("start, at the last scan", start, limits, fades=True, outline=outline)
    rows = [Row(f"Last scan used: {when}", "", draw_across(sections, panel))]
    for j in shown:
        when, density = moment(times[j], origin), arrays[f"density_{j}"]
        # On a curve, shared limits would cut the band off.
        own = None if section.dim == 1 else limits
        panels = [Panel(when, density, own, fades=True, std=stds.get(j), outline=outline)]
        if j in stds:
            scale = from_zero(*stds.values())
            panels.append(Panel("standard deviation", stds[j], scale, "copper", fades=True))
        if (chance := arrays.get(f"probability_{j}")) is not None:
            title = f"probability above {number(level)}"
            panels.append(Panel(title, chance, (0, 1), "cividis", fades=True, outline=outline))
        for k, cut in enumerate(sections if j == shown[-1] else sections[:1]):
            rows.append(Row("" if k else f"Forecast: {when}", "", [draw(cut, p) for p in panels]))
        if held and j in tested:
            caption = f"The fit never saw {held.get('source') or 'this scan'}."
            panels = _held_out(section, arrays["held_out"], density, level)
            # A scan without an L² error, such as a segmentation, is no density to subtract from.
            score = (held.get("scores") or {}).get("forecast") or {}
            compared = panels if is_number(score.get("l2_error")) else panels[:1]
            rows.append(
                Row(f"Held-out scan: {when}", caption, [draw(section, p) for p in compared])
            )
    return rows


def _held_out(section: Section, data: np.ndarray, density: np.ndarray, level: float) -> list[Panel]:
    limits = value_range(section.visible(data), section.visible(density))
    if section.dim == 1:
        first = Panel("held-out scan (dots) and forecast", density, limits, measured=data)
    else:
        first = Panel("scan, forecast's edge", data, limits, fades=True, outline=(density, level))
    size = max(map(abs, value_range(section.visible(data - density))))
    second = Panel("scan − forecast", data - density, (-size, size), "RdBu_r", fades=True)
    return [first, second]
