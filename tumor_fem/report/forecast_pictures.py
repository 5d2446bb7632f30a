"""The pictures of a forecast, with their captions."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tumor_fem.io.store.results import Gathered
from tumor_fem.report.drawing.map_sheets import label_axes
from tumor_fem.report.drawing.numbers import Numbers, table_of
from tumor_fem.report.drawing.panels import BLUE, GREY, ORANGE, Panel, draw, draw_across
from tumor_fem.report.drawing.scales import value_range
from tumor_fem.report.drawing.sections import Section
from tumor_fem.report.drawing.tiles import Row, Tile, finish, new_axes
from tumor_fem.report.result_pictures import from_zero, spread_out
from tumor_fem.report.units import DENSITY, Units, labelled
from tumor_fem.report.wording import date_of, is_number, number, of_what

MOST_TIMES = 6

#: A panel of a density, which fades over a scan.
density_panel = partial(Panel, fades=True, quantity="density", unit=DENSITY)


def forecast_volumes(summary: dict[str, Any], key: str = "volume") -> list[dict[str, Any]]:
    """At each of the times that were asked for: the `time`, the `best` volume and any `band`.

    With the `key` "burden", the same for that.
    """
    volume, found = summary[key], []
    for time in summary["times"]:
        k = int(np.argmin(np.abs(np.array(volume["times"]) - time)))
        band = (volume["low"][k], volume["high"][k]) if "low" in volume else None
        found.append({"time": time, "best": volume["best"][k], "band": band})
    return found


def volume_tile(summary: dict[str, Any], units: Units) -> Tile:
    axes = new_axes(width=5.2, height=3.6)
    numbers = paint_volumes(axes, summary, units)
    return finish(axes, volumes_title(summary, units), numbers)


def paint_volumes(axes: Axes, summary: dict[str, Any], units: Units) -> list[Numbers]:
    volume, observed = summary.get("volume") or {}, summary.get("observed_volume") or {}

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
    held = held if of_what(held) == of_what(summary) else {}
    if is_number(held.get("volume")):
        axes.plot(held["time"], held["volume"], "D", color=ORANGE, label="held-out scan")
    axes.axvline(summary["last_scan_time"], color=GREY, linestyle=":", label="last scan used")
    if treated := summary.get("treatment_times"):
        edge = axes.get_xaxis_transform()
        axes.plot(treated, [0.02] * len(treated), "^", c="green", transform=edge, label="treatment")
    axes.set_ylim(bottom=0)
    label_volumes(axes, units)
    scans = zip(*series(observed, "values"), strict=True)
    records = curve_records(volume, units)
    records += [volume_record("scan", time, size, units) for time, size in scans]
    if is_number(held.get("volume")):
        records.append(volume_record("held-out scan", held["time"], held["volume"], units))
    return [table_of(records)]


def volume_record(
    name: str, time: float, size: float, units: Units, band: Sequence[float] | None = None
) -> dict[str, Any]:
    """A row of the table behind a chart of volumes."""
    heads = (labelled(f"90% band, {end}", units.volume) for end in ("low", "high"))
    record = {"series": name, labelled("time", units.time): time}
    record[labelled(units.measure, units.volume)] = size
    return record | dict(zip(heads, band or (), strict=False))


def curve_records(curve: dict[str, Any], units: Units, name: str = "forecast") -> list[dict]:
    points = zip(*(curve[k] for k in ("times", "best", "low", "high") if k in curve), strict=True)
    return [volume_record(name, time, size, units, band) for time, size, *band in points]


def label_volumes(axes: Axes, units: Units) -> None:
    """Give a chart of volumes its axes' labels and its legend."""
    time = labelled("time", units.time)
    if units.origin:
        time = f"time (days since {date_of(0, units.origin)})"
    label_axes(axes, time, labelled(units.measure, units.volume))
    axes.ticklabel_format(axis="y", scilimits=(-3, 6))
    handles = dict(zip(*reversed(axes.get_legend_handles_labels()), strict=True))
    axes.legend(handles.values(), handles, fontsize=8, framealpha=0.7)


def volumes_title(summary: dict[str, Any], units: Units) -> str:
    level = number(summary["threshold"])
    return f"{units.measure} where the density{of_what(summary)} exceeds {level}"


def density_rows(forecast: Gathered, sections: Sequence[Section], units: Units) -> list[Row]:
    """The start, then the forecast at some of its times; in 3D, the last is cut three ways."""
    summary, arrays, section = forecast.summary, forecast.arrays, sections[0]
    times, level = summary["times"], summary["threshold"]
    held = summary.get("holdout") if "held_out" in arrays else None
    tested = [int(np.argmin(np.abs(np.array(times) - held["time"])))] if held else []
    shown = sorted({*spread_out(len(times), MOST_TIMES), *tested})
    start = arrays["last_scan"]
    limits = from_zero(start, *(arrays[f"density_{j}"] for j in shown))
    stds = {j: arrays[f"density_std_{j}"] for j in shown if f"density_std_{j}" in arrays}
    outline, when, of = (start, level), units.moment(summary["last_scan_time"]), of_what(summary)

    panel = density_panel(f"start, at the last scan{of}", start, limits, outline=outline)
    rows = [Row(f"Last scan used: {when}", "", draw_across(sections, panel))]
    for j in shown:
        when, density = units.moment(times[j]) + of, arrays[f"density_{j}"]
        # On a curve, shared limits would cut the band off.
        own = None if section.dim == 1 else limits
        panels = [
            density_panel(
                when, density, own, std=stds.get(j), outline=outline, column=f"density, {when}"
            )
        ]
        if j in stds:
            scale = from_zero(*stds.values())
            names: dict[str, Any] = {
                "quantity": "SD of density",
                "column": f"standard deviation, {when}",
            }
            panels.append(density_panel("standard deviation", stds[j], scale, "copper", **names))
        if (chance := arrays.get(f"probability_{j}")) is not None:
            title = f"probability above {number(level)}"
            names = {"quantity": "probability", "unit": "", "column": f"{title}, {when}"}
            panels.append(density_panel(title, chance, (0, 1), "cividis", outline=outline, **names))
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
        first = density_panel(
            "held-out scan (dots) and forecast", density, limits, measured=data, column="forecast"
        )
    else:
        first = density_panel(
            "scan, forecast's edge", data, limits, outline=(density, level), column="held-out scan"
        )
    size = max(map(abs, value_range(section.visible(data - density))))
    second = density_panel(
        "scan − forecast", data - density, (-size, size), "RdBu_r", quantity="error"
    )
    return [first, second]
