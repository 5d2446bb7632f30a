"""Write the pictures and the self-contained page of a result or a forecast. Serial."""

import base64
import hashlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from tumor_fem.io.images.image import Image
from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.io.store.results import Gathered
from tumor_fem.report.agreement_pictures import agreement_table, chosen_visits, visit_overlaps
from tumor_fem.report.drawing.outlines import overlap_rows
from tumor_fem.report.drawing.scales import value_range
from tumor_fem.report.drawing.scene import Surface, render_scene
from tumor_fem.report.drawing.sections import sections_through
from tumor_fem.report.drawing.tiles import Row
from tumor_fem.report.figure_files import figure_files, save_figure, save_table
from tumor_fem.report.forecast_pictures import (
    MOST_TIMES,
    density_rows,
    forecast_volumes,
    volume_tile,
)
from tumor_fem.report.methods import METHODS, pace_text, save_methods
from tumor_fem.report.quantities import assumptions, findings
from tumor_fem.report.result_pictures import (
    MOST_SNAPSHOTS,
    convergence_rows,
    field_rows,
    fit_rows,
    last_fit,
)
from tumor_fem.report.slices import MOST_FRAMES, forecast_frames, result_frames, viewer_of
from tumor_fem.report.species_pictures import each_species, species_rows
from tumor_fem.report.trust import as_shown, is_trusted
from tumor_fem.report.units import Units
from tumor_fem.report.wording import is_number, number, of_what, stated_kinds, symbol

RESULT_PAGES = (
    "report.html",
    METHODS,
    *figure_files(["outlines", "fields", "fit", "convergence"], ["agreement"]),
)
FORECAST_PAGES = ("forecast.html", METHODS, *figure_files(["forecast", "volume"]))


def write_result_pages(folder: Path, result: Gathered, scan: Image | None = None) -> None:
    """Write `RESULT_PAGES`.

    `scan` is shown behind the slices of a 3D mesh, whose world coordinates it must share.
    """
    result = as_shown(result)
    summary, fit = result.summary, last_fit(result)
    units = Units.of(summary, result.mesh.points.shape[1])
    sections = sections_through(
        result.mesh, fit[0] if fit else result.arrays["rho0"], scan, units.length
    )
    # The thread only waits for the renderer's process, while the flat pictures are drawn here.
    with ThreadPoolExecutor(1) as pool:
        scene = pool.submit(_scene, result, fit, units) if sections[0].dim == 3 else None
        estimates, spreads = field_rows(result, sections, units)
        species = species_rows(result, sorted(set(summary["snapshot_times"])), sections[0], units)
        rows = {
            "outlines": overlap_rows(visit_overlaps(result, units), units.length),
            "fields": estimates + species + spreads,
            "fit": fit_rows(result, sections[0], units),
            "convergence": convergence_rows(result),
        }
        for name, lines in rows.items():
            save_figure(folder, name, lines)
        save_table(folder, "agreement", agreement_table(summary, units))
        viewer = viewer_of(result, sections[0], result_frames)
    write_page(
        folder / "report.html",
        summary,
        result.mesh,
        over_scan=scan is not None,
        rows=rows | {"estimates": estimates, "spreads": spreads, "species": species},
        scene=scene.result() if scene else None,
        visits=[summary["agreement"][k] for k in chosen_visits(summary, MOST_FRAMES)],
        found=findings(summary, units),
        kinds=stated_kinds(summary),
        assumed=assumptions(result, units),
        observations=_observation_table(summary, units),
        methods=save_methods(folder, summary, result.mesh),
        most=MOST_SNAPSHOTS,
        viewer=viewer,
        most_frames=MOST_FRAMES,
    )


def write_forecast_pages(folder: Path, forecast: Gathered, scan: Image | None = None) -> None:
    """Write `FORECAST_PAGES`. `scan` is as for a result."""
    forecast = as_shown(forecast)
    summary, units = forecast.summary, Units.of(forecast.summary, forecast.mesh.points.shape[1])
    latest = forecast.arrays[f"density_{len(forecast.summary['times']) - 1}"]
    # The tumour may have vanished or filled the mesh by then, so its start helps place the slices.
    density = latest + forecast.arrays["last_scan"]
    sections = sections_through(forecast.mesh, density, scan, units.length)
    rows, volume = density_rows(forecast, sections, units), volume_tile(summary, units)
    species: list[dict[str, Any]] = [
        {
            "summary": own.summary,
            "rows": density_rows(own, sections[:1], units),
            "chart": volume_tile(own.summary, units),
            "measures": [forecast_volumes(own.summary, key) for key in ("volume", "burden")],
        }
        for own in each_species(forecast).values()
    ]
    save_figure(folder, "forecast", rows + [row for one in species for row in one["rows"]])
    charts = [volume, *(one["chart"] for one in species)]
    save_figure(folder, "volume", [Row("", "", [chart]) for chart in charts])
    content = {"rows": rows, "chart": volume, "most": MOST_TIMES, "over_scan": scan is not None}
    content["species"] = species
    viewer = viewer_of(forecast, sections[0], forecast_frames)
    content |= {"viewer": viewer, "most_frames": MOST_FRAMES, "volumes": forecast_volumes(summary)}
    methods = save_methods(folder, summary, forecast.mesh)
    write_page(folder / "forecast.html", summary, forecast.mesh, methods=methods, **content)


def _scene(result: Gathered, fit: tuple[np.ndarray, float] | None, units: Units) -> Row | None:
    layers = [(result.arrays["rho0"], "ρ₀", "blue", "#1f5fa8", 1.0)]
    if fit:
        when = units.moment(fit[1])
        layers.append((fit[0], f"the fit at {when}", "orange", "#f08a24", 0.35))
    surfaces: list[Surface] = []
    parts = []
    for field, name, word, colour, opacity in layers:
        level = 0.5 * value_range(field)[1]
        surfaces.append((field, level, colour, opacity))
        parts.append(f"{word} is where {name} equals {number(level, '.3g')}, half its peak")
    tile = render_scene(result.mesh, surfaces, "3D view of the tumour in the mesh")
    caption = f"Grey is the mesh's surface; {'; '.join(parts)}."
    return Row("3D view", caption, [tile]) if tile else None


def _observation_table(summary: dict[str, Any], units: Units) -> list[dict[str, Any]]:
    """A row for each snapshot, and one for all the frames of a window."""
    groups: dict[Any, list[dict[str, Any]]] = {}
    for index, record in enumerate(summary.get("observations") or []):
        groups.setdefault("window" if record.get("window") else index, []).append(record)

    def pooled(records: list[dict[str, Any]], key: str) -> float | None:
        given = [r for r in records if is_number(r.get(key))]
        squares, weights = [r[key] ** 2 for r in given], [r.get("values") or 1 for r in given]
        return float(np.sqrt(np.average(squares, weights=weights))) if given else None

    table = []
    for key, records in groups.items():
        noise, residual = pooled(records, "noise"), pooled(records, "rms_residual")
        ends = dict.fromkeys(end(r["time"] for r in records) for end in (min, max))
        frames = f" (window, {len(records)} frames)" if key == "window" else ""
        table.append(
            {
                "source": f"{records[0].get('source') or ''}{of_what(records[0])}{frames}",
                "when": " to ".join(units.moment(time) for time in ends),
                "count": sum(r.get("values") or 0 for r in records),
                "noise": noise,
                "residual": residual,
                "ratio": residual / noise if noise and residual is not None else None,
            }
        )
    return table


def templates() -> jinja2.Environment:
    """The pages' templates, with the viewer's script and the hash by which a page allows it."""
    folder = Path(__file__).with_name("templates")
    found = jinja2.Environment(loader=jinja2.FileSystemLoader(folder), autoescape=True)
    found.filters |= {"number": number, "of_what": of_what, "symbol": symbol}
    script = (folder / "viewer.js").read_text(encoding="utf-8")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    found.globals |= {"script": script, "script_hash": f"sha256-{digest}", "pace_text": pace_text}
    return found


def write_page(
    path: Path, summary: dict[str, Any], mesh: MeshArrays | None, **content: Any
) -> None:
    """Fill in the template of the file's name. A page without a mesh can show no volumes' units."""
    units = Units.of(summary, mesh.points.shape[1] if mesh else 1)
    text = (
        templates()
        .get_template(path.name)
        .render(
            # A null then reads as an absent key, which the templates allow for.
            summary={key: value for key, value in summary.items() if value is not None},
            mesh=mesh,
            dim=units.dim,
            units=units,
            measure=units.measure,
            trusted=is_trusted(summary),
            moment=units.moment,
            **content,
        )
    )
    # A file's name may hold bytes that are not text.
    path.write_text(text, encoding="utf-8", errors="replace")
