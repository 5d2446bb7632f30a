"""The pictures of each of several species, in a reconstruction, a forecast or a simulation."""

from collections.abc import Sequence
from dataclasses import replace

from tumor_fem.inverse.result import prefixes_of
from tumor_fem.io.store.results import Gathered
from tumor_fem.report.drawing.panels import draw
from tumor_fem.report.drawing.sections import Section
from tumor_fem.report.drawing.tiles import Row
from tumor_fem.report.forecast_pictures import density_panel
from tumor_fem.report.result_pictures import from_zero, spread_out
from tumor_fem.report.units import Units

_MOST_TIMES = 3


def species_rows(
    whole: Gathered, times: Sequence[float], section: Section, units: Units
) -> list[Row]:
    """The sum and each species at a few of the times of `density_j`, on one scale. Serial."""
    prefixes = prefixes_of(whole.summary)
    if len(prefixes) == 1:
        return []
    shown, rows = spread_out(len(times), _MOST_TIMES), []
    limits = from_zero(*(whole.arrays[f"density_{j}"] for j in shown))
    for j in shown:
        when = units.moment(times[j])
        panels = [
            density_panel(
                f"{name if prefix else 'sum'}, {when}", whole.arrays[f"{prefix}density_{j}"], limits
            )
            for name, prefix in prefixes.items()
        ]
        rows.append(Row("", "", [draw(section, panel) for panel in panels]))
    return rows


def each_species(forecast: Gathered) -> dict[str, Gathered]:
    """The forecast of each of several species, in the form of that of their sum."""
    summary, found = forecast.summary, {}
    held = summary.get("holdout") or {}
    scored = {held.get("shows"): held, **held.get("by_species", {})}
    for name, record in (summary.get("by_species") or {}).items():
        prefix = prefixes_of(summary)[name]
        arrays = {
            key.removeprefix(prefix): values
            for key, values in forecast.arrays.items()
            if key.startswith(prefix)
        }
        own = summary | record | {"holdout": scored.get(name), "shows": name}
        found[name] = replace(forecast, arrays=arrays, summary=own)
    return found
