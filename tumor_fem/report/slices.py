"""What the slice viewers of a 3D result, forecast and backtest show."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from tumor_fem.io.images.image import Image
from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.io.store.results import Gathered
from tumor_fem.report.drawing.mesh_lattice import MeshOnLattice, lattice_around
from tumor_fem.report.drawing.panels import PINK
from tumor_fem.report.drawing.scales import value_range
from tumor_fem.report.drawing.sections import Section, focus_of
from tumor_fem.report.drawing.viewer import RAS, Frame, Outline, Overlay, Viewer
from tumor_fem.report.result_pictures import (
    chosen_snapshots,
    decided_by_data,
    from_zero,
    last_fit,
    mapped_fields,
    snapshot_record,
    spread_out,
)
from tumor_fem.report.units import Units, labelled
from tumor_fem.report.wording import is_number, number, of_what, symbol

MOST_FRAMES = 20

_WHITE = "#ffffff"
_PREDICTIONS = {"no change": _WHITE, "uniform margin": "#ff9130", "forecast": "#38b6ff"}

#: Gives the frames of a result or a forecast.
Frames = Callable[[Gathered, MeshOnLattice], Iterator[Frame]]


def viewer_of(whole: Gathered, section: Section, frames: Frames) -> Viewer | None:
    """It opens where `section` cuts, over the same scan. None unless the mesh is 3D."""
    if section.dim < 3:
        return None
    sample = MeshOnLattice(whole.mesh, lattice_around(whole.mesh, section.scan), section.scan)
    return Viewer(
        sample.lattice, frames(whole, sample), section.focus, RAS if section.scan else None
    )


def result_frames(result: Gathered, sample: MeshOnLattice) -> Iterator[Frame]:
    """The data and the fit at each visit, with densities on one scale, and then the fields."""
    summary, arrays, times = result.summary, result.arrays, result.summary["snapshot_times"]
    records = {j: snapshot_record(summary, j) for j in chosen_snapshots(summary, MOST_FRAMES)}
    masks = {j for j, record in records.items() if is_number(record.get("threshold"))}
    densities = [arrays[f"{kind}_{j}"] for j in records.keys() - masks for kind in ("data", "fit")]
    for j, record in records.items():
        when = Units.of(summary, 3).moment(times[j]) + of_what(record)
        label = ", ".join(filter(None, [when, record.get("source")]))
        name, limits = ("mask", (0.0, 1.0)) if j in masks else ("density", from_zero(*densities))
        fit = sample(arrays[f"fit_{j}"])
        level = 0.5 if j in masks else 0.5 * from_zero(arrays[f"fit_{j}"])[1]
        words = "the fit's edge" if j in masks else f"the fit at {level:.3g}, half its peak"
        edge = [Outline(fit, PINK, words, level)]
        for series, values in {"data": sample(arrays[f"data_{j}"]), "fit": fit}.items():
            yield Frame(label, sample.backdrop, Overlay(values, limits, name), edge, series)
    yield from _field_frames(result, sample)


def _field_frames(result: Gathered, sample: MeshOnLattice) -> Iterator[Frame]:
    edge = []
    if fit := last_fit(result):
        level = 0.5 * value_range(fit[0])[1]
        edge.append(Outline(sample(fit[0]), PINK, "the last fit at half its peak", level))
    for name in mapped_fields(result):
        values, label = result.arrays[name], symbol(name)
        shown = sample(values)
        if (decided := decided_by_data(result, name)) is not None:
            label += (
                ", where the data decide it" if decided.any() else ": the data decide none of it"
            )
            shown[sample(1.0 * decided) < 0.5] = np.nan
            values = values[decided]
        unit = Units.of(result.summary, 3).unit(name)
        overlay = Overlay(
            shown, value_range(values), labelled(symbol(name), unit), fades=name.endswith("rho0")
        )
        yield Frame(label, sample.backdrop, overlay, edge, symbol(name))


def forecast_frames(forecast: Gathered, sample: MeshOnLattice) -> Iterator[Frame]:
    """The density from the last scan on, the probability, and the held-out scan."""
    summary, arrays, backdrop = forecast.summary, forecast.arrays, sample.backdrop
    times, units, level = summary["times"], Units.of(summary, 3), summary["threshold"]
    held = summary.get("holdout") if "held_out" in arrays else None
    tested = [int(np.argmin(np.abs(np.array(times) - held["time"])))] if held else []
    shown = sorted({*spread_out(len(times), MOST_FRAMES), *tested})
    limits = from_zero(arrays["last_scan"], *(arrays[f"density_{j}"] for j in shown))
    start = Outline(sample(arrays["last_scan"]), PINK, "edge at the last scan used", level)
    label = f"{units.moment(summary['last_scan_time'])}, the fit at the last scan used"
    yield Frame(label, backdrop, Overlay(start.values, limits, "density"), [start], "density")
    for j in shown:
        label, density = units.moment(times[j]), sample(arrays[f"density_{j}"])
        edges = [start, Outline(density, _WHITE, "forecast's edge", level)]
        yield Frame(label, backdrop, Overlay(density, limits, "density"), edges, "density")
        if (chance := arrays.get(f"probability_{j}")) is not None:
            name = f"probability above {number(level)}"
            overlay = Overlay(sample(chance), (0, 1), name, "cividis")
            yield Frame(label, backdrop, overlay, edges, "probability")
        for name in summary.get("by_species") or ():
            overlay = Overlay(sample(arrays[f"{name}_density_{j}"]), limits, f"density of {name}")
            yield Frame(label, backdrop, overlay, edges, f"density of {name}")
        if j in tested:
            overlay = Overlay(sample(arrays["held_out"]), limits, "held-out scan")
            yield Frame(label, backdrop, overlay, edges, "held-out scan")


def backtest_viewer(
    maps: Sequence[tuple[MeshArrays, dict]], labels: Sequence[str], level: float, scan: Image | None
) -> Viewer | None:
    """Each forecast's outlines on the measured tumour. None unless the meshes are 3D."""
    mesh, latest = maps[-1]
    if mesh.points.shape[1] < 3:
        return None
    lattice = lattice_around(mesh, scan)

    def frames() -> Iterator[Frame]:
        sample = MeshOnLattice(mesh, lattice, scan)
        backdrop = sample.backdrop
        for (own, densities), label in zip(maps, labels, strict=True):
            # Each fit may have a mesh of its own.
            if not np.array_equal(own.points, sample.mesh.points):
                sample = MeshOnLattice(own, lattice)
            measured = sample(densities["measured"])
            outlines = [Outline(measured, "#7a1fa2", "measured tumour", level, filled=True)]
            for name, colour in _PREDICTIONS.items():
                if name in densities:
                    outlines.append(Outline(sample(densities[name]), colour, name, level))
            yield Frame(label, backdrop, outlines=outlines)

    return Viewer(lattice, frames(), focus_of(mesh, latest["measured"]), RAS if scan else None)
