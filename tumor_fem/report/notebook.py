"""A result in a notebook: a few lines of HTML, and one matplotlib figure."""

import io
from collections.abc import Callable, Sequence
from functools import partial

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tumor_fem.errors import InputError
from tumor_fem.inverse.result import Result, kind_of
from tumor_fem.io.store.results import Gathered, gather_result
from tumor_fem.parallel import only_root
from tumor_fem.report.agreement_pictures import chosen_visits, visit_overlaps
from tumor_fem.report.drawing.map_sheets import frame_map
from tumor_fem.report.drawing.outlines import Overlap, paint_overlap, zoomed_sections
from tumor_fem.report.drawing.panels import Panel, captioned, paint_curve, paint_map
from tumor_fem.report.drawing.sections import Section, sections_through
from tumor_fem.report.drawing.tiles import LABEL, styled
from tumor_fem.report.forecast_pictures import forecast_volumes, paint_volumes, volumes_title
from tumor_fem.report.infiltration_pictures import estimate_panel
from tumor_fem.report.pages import templates
from tumor_fem.report.quantities import findings
from tumor_fem.report.result_pictures import (
    MOST_SNAPSHOTS,
    field_panel,
    last_fit,
    mapped_fields,
    spread_out,
)
from tumor_fem.report.short_names import with_short_names
from tumor_fem.report.simulation_pictures import density_panels
from tumor_fem.report.trust import as_shown, is_trusted, vetted
from tumor_fem.report.units import DENSITY, Units
from tumor_fem.report.wording import SYMBOLS, symbol

_COLUMNS = 3

#: Draws on the axes, and gives their title.
Painter = Callable[[Axes], str]


class NotebookFigure(Figure):
    """A figure that a notebook displays even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png")
        return stream.getvalue()


def result_html(result: Result) -> str:
    """From the summary alone, so that one rank may ask for it."""
    summary = with_short_names(vetted(result.summary))
    units, kind = Units.of(summary, result.space.dim), kind_of(summary)
    volumes = forecast_volumes(summary) if kind == "forecast" else []
    return (
        templates()
        .get_template("notebook.html")
        .render(
            summary=summary,
            kind=kind,
            units=units,
            trusted=is_trusted(summary),
            vertices=result.space.vertex_count,
            found=findings(summary, units),
            visits=[summary["agreement"][k] for k in chosen_visits(summary, MOST_SNAPSHOTS)],
            volumes=[volumes[k] for k in spread_out(len(volumes), MOST_SNAPSHOTS)],
        )
    )


def result_figure(result: Result, fields: Sequence[str]) -> Figure | None:
    """On rank 0, the named fields, or else the main findings. Collective."""
    if unknown := [name for name in fields if name not in result.arrays]:
        raise InputError(
            f"there is no field {unknown[0]!r}; choose from {', '.join(result.arrays)}"
        )
    whole = gather_result(result)

    def draw() -> Figure:
        assert whole is not None
        shown = as_shown(whole)
        units = Units.of(shown.summary, result.space.dim)
        painters = _named(whole, shown, fields, units) if fields else _main(shown, units)
        columns = min(len(painters), _COLUMNS) or 1
        rows = -(-len(painters) // columns) or 1
        figure = NotebookFigure(figsize=(3.9 * columns, 3.1 * rows), layout="constrained")
        for place, paint in enumerate(painters, 1):
            axes = styled(figure.add_subplot(rows, columns, place))
            axes.set_title(paint(axes), fontsize=9, parse_math=False)
        if not is_trusted(shown.summary):
            headline = shown.summary["verdict"]["headline"]
            figure.suptitle(headline.replace("$", r"\$"), color="#c2410c", fontsize=9, wrap=True)
        return figure

    return only_root(result.space.comm, draw)


def _main(whole: Gathered, units: Units) -> list[Painter]:
    kind, painters = kind_of(whole.summary), list[Painter]()
    if overlaps := visit_overlaps(whole, units):
        pairs = zip(zoomed_sections(overlaps, units.length), overlaps, strict=True)
        painters += [partial(_overlap, *pair) for pair in pairs]
    if kind == "reconstruction":
        names = mapped_fields(whole) or ([] if overlaps else ["rho0"])
        panels = [field_panel(whole, name, units) for name in names]
    else:
        panels = [estimate_panel(whole)] if kind == "infiltration" else density_panels(whole, units)
    if kind == "forecast":
        painters.append(partial(_volumes, whole, units))
    return painters + [partial(_panel, _section(whole, units), panel) for panel in panels]


def _named(whole: Gathered, shown: Gathered, names: Sequence[str], units: Units) -> list[Painter]:
    """A field that the verdict would withhold is drawn, since it was asked for, and marked."""
    section, painters = _section(whole, units), list[Painter]()
    for name in names:
        stem = name.removesuffix("_std")
        share = "_informed" in name or "probability_" in name or name == "confounding"
        unit = units.unit(stem) if stem in (*SYMBOLS, *units.named) else "" if share else DENSITY
        title = name + " (not valid)" * (name not in shown.arrays)
        panel = Panel(title, whole.arrays[name], quantity=symbol(name), unit=unit)
        painters.append(partial(_panel, section, panel))
    return painters


def _section(whole: Gathered, units: Units) -> Section:
    """In 3D, the slice across z through the tumour."""
    arrays = whole.arrays
    fit = last_fit(whole) if "snapshot_times" in whole.summary else None
    tumour = next(arrays[n] for n in ("rho0", "density", "last_scan", "density_0") if n in arrays)
    return sections_through(whole.mesh, fit[0] if fit else tumour, unit=units.length)[0]


def _panel(section: Section, panel: Panel, axes: Axes) -> str:
    if section.dim == 1:
        paint_curve(axes, section, panel)
    else:
        frame_map(axes, section.extent, section.labels)
        bar = axes.figure.colorbar(paint_map(axes, section, panel)[1], ax=axes, shrink=0.85)
        bar.set_label(panel.label, **LABEL)
        bar.ax.tick_params(labelsize=8, length=2)
    return captioned(panel.title, section)


def _overlap(section: Section, overlap: Overlap, axes: Axes) -> str:
    if section.dim > 1:
        frame_map(axes, section.extent, section.labels)
    paint_overlap(axes, section, overlap)
    return captioned(overlap.title, section)


def _volumes(whole: Gathered, units: Units, axes: Axes) -> str:
    paint_volumes(axes, whole.summary, units)
    return volumes_title(whole.summary, units)
