"""The figure of a simulation. Serial."""

from itertools import batched
from pathlib import Path

from tumor_fem.io.images.image import Image
from tumor_fem.io.store.results import Gathered
from tumor_fem.report.drawing.panels import Panel, draw
from tumor_fem.report.drawing.scales import value_range
from tumor_fem.report.drawing.sections import sections_through
from tumor_fem.report.drawing.tiles import Row
from tumor_fem.report.figure_files import figure_files, save_figure
from tumor_fem.report.forecast_pictures import MOST_TIMES, density_panel
from tumor_fem.report.result_pictures import spread_out
from tumor_fem.report.species_pictures import species_rows
from tumor_fem.report.units import Units

SIMULATION_PICTURES = figure_files(["simulation"])


def density_panels(whole: Gathered, units: Units) -> list[Panel]:
    """`density_j` at some of the summary's times, on one scale."""
    times = whole.summary["times"]
    shown = {times[j]: whole.arrays[f"density_{j}"] for j in spread_out(len(times), MOST_TIMES)}
    limits = value_range(*shown.values())
    return [
        density_panel(units.moment(time), values, limits, column=f"density, {units.moment(time)}")
        for time, values in shown.items()
    ]


def write_simulation_pictures(folder: Path, whole: Gathered, scan: Image | None = None) -> None:
    units = Units.of(whole.summary, whole.mesh.points.shape[1])
    panels = density_panels(whole, units)
    section = sections_through(whole.mesh, panels[-1].values, scan, units.length)[0]
    tiles = [draw(section, panel) for panel in panels]
    rows = [Row("", "", line) for line in batched(tiles, 3)]
    rows += species_rows(whole, whole.summary["times"], section, units)
    save_figure(folder, "simulation", rows)
