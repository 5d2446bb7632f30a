"""The pictures of a reconstruction, with their captions."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter, NullFormatter

from tumor_fem.inverse.auto.uncertainty.logistic_findings import CONFOUNDED
from tumor_fem.io.store.results import Gathered
from tumor_fem.report.drawing.map_sheets import label_axes
from tumor_fem.report.drawing.numbers import Columns, Numbers
from tumor_fem.report.drawing.panels import BLUE, Panel, draw, draw_across
from tumor_fem.report.drawing.scales import value_range
from tumor_fem.report.drawing.sections import Section
from tumor_fem.report.drawing.tiles import Row, finish, new_axes
from tumor_fem.report.units import DENSITY, Units
from tumor_fem.report.wording import SYMBOLS, is_number, of_what, species_of, symbol

MOST_SNAPSHOTS = 6

_MEANINGS = {
    "mu": "μ is the rate of the reaction at low density",
    "xi": "ξ is the saturation, so that the reaction stops at the density μ/ξ",
    "rho0": "ρ₀ is the density at time 0",
    "diffusion": "the diffusivity sets how fast cells spread",
}
_STD = (
    "If the model is right, the true value lies within two standard deviations of the estimate "
    "about 95% of the time, so disregard features smaller than that."
)
_INFORMED = (
    "This is the share of the prior's variance that the data remove: near 1 the scans decide the "
    "field, and below 0.5 it is mostly the prior's guess."
)
_CONFOUNDING = (
    "This is the squared correlation between the effects of μ and of ξ on the data: above "
    f"{CONFOUNDED}, a change in one can be undone by the other, and only μ − ξρ is well determined."
)


def series_in(summary: dict[str, Any]) -> list[list[int]]:
    """The snapshots' numbers, grouped by what they show. The first group stands for the tumour."""
    groups: dict[str | None, list[int]] = {}
    for j in range(len(summary["snapshot_times"])):
        groups.setdefault(snapshot_record(summary, j).get("shows"), []).append(j)
    return list(groups.values())


def chosen_snapshots(summary: dict[str, Any], most: int) -> list[int]:
    """At most `most` of those that show each formula, evenly spaced."""
    return sorted(own[k] for own in series_in(summary) for k in spread_out(len(own), most))


def last_fit(result: Gathered) -> tuple[np.ndarray, float] | None:
    """The latest fit that covers enough of the mesh to show the tumour's shape, and its time."""
    times, lead = result.summary["snapshot_times"], series_in(result.summary)[0]
    fits = [(result.arrays[f"fit_{j}"], times[j]) for j in lead]
    cover = [np.isfinite(fit[result.mesh.cells]).all(axis=1).mean() for fit, _ in fits]
    wide = [fit for fit, share in zip(fits, cover, strict=True) if share > 0.5 * max(cover)]
    return wide[-1] if wide else None


def mapped_fields(result: Gathered) -> list[str]:
    """The names of the coefficients that vary, and so are worth a map."""
    arrays, kinds = result.arrays, result.summary.get("unknowns") or {}
    starts = filter(species_of, kinds)
    names = dict.fromkeys([*result.summary.get("parameters", ()), *SYMBOLS, *starts])
    known = {name for name in names if kinds.get(name) == "known"}
    # A constant is a number, which the summary gives.
    numbers = {name for name in names if kinds.get(name) in ("constant", "per-tissue")}
    numbers |= set(result.summary.get("uniform") or ())
    numbers |= {
        name for name in known & arrays.keys() if name == "diffusion" or not np.ptp(arrays[name])
    }
    return [name for name in names if name in arrays and name not in numbers]


def decided_by_data(result: Gathered, name: str) -> np.ndarray | None:
    """The vertices at which the data, and not the prior, decide a field; None if unknown."""
    informed = result.arrays.get(f"{name}_informed")
    return None if informed is None else informed > 0.5


def field_panel(result: Gathered, name: str, units: Units) -> Panel:
    """An estimate, in colour where the data decide it, under the last fit's outline."""
    known, fit = (result.summary.get("unknowns") or {}).get(name) == "known", last_fit(result)
    std = result.arrays.get(f"{name}_std")
    return Panel(
        symbol(name) + " (known)" * known,
        result.arrays[name],
        fades=name.endswith("rho0"),
        std=std if std is not None and np.any(std > 0) else None,
        outline=(fit[0], 0.5 * value_range(fit[0])[1]) if fit else None,
        decided=decided_by_data(result, name),
        quantity=symbol(name),
        unit=units.unit(name),
    )


def field_rows(
    result: Gathered, sections: Sequence[Section], units: Units
) -> tuple[list[Row], list[Row]]:
    """The estimates; and their standard deviations, with the maps of what the data can tell."""
    arrays, names, dim = result.arrays, mapped_fields(result), units.dim
    estimates = {name: field_panel(result, name, units) for name in names}
    decided = {n: one.decided for n, one in estimates.items() if one.decided is not None}
    stds = {n: one.std for n, one in estimates.items() if one.std is not None}
    outline = next((one.outline for one in estimates.values()), None)

    def panel(title: str, values: np.ndarray, **style: Any) -> Panel:
        return Panel(title, values, outline=outline, **style)

    def rows(heading: str, caption: str, panels: list[Panel]) -> list[Row]:
        drawn = [draw_across(sections, one) for one in panels]
        lines = drawn if dim == 3 or not drawn else [[tiles[0] for tiles in drawn]]
        return [Row("" if k else heading, "" if k else caption, t) for k, t in enumerate(lines)]

    meaning = "; ".join(
        f"{name} is a parameter of the model's equation" if name in units.named else _MEANINGS[name]
        for name in names
        if not species_of(name)
    )
    if dim == 1 and stds:
        meaning += "; bands span two standard deviations on each side"
    if dim > 1 and outline:
        meaning += "; the pink line is where the fit at the last visit has half its peak"
    if not all(marked.all() for marked in decided.values()):
        look = {1: "dotted", 2: "dark grey", 3: "uncoloured"}[dim]
        meaning += f"; a field is {look} where the prior decides it and not the data"
    spreads = [
        panel(
            f"standard deviation of {symbol(n)}",
            std,
            colours="copper",
            limits=from_zero(std),
            quantity="SD",
            unit=units.unit(n),
        )
        for n, std in stds.items()
    ]
    share = {"limits": (0, 1), "colours": "cividis", "quantity": "share of prior variance removed"}
    informed = [
        panel(f"{symbol(n)} informed", arrays[f"{n}_informed"], **share)
        for n in names
        if f"{n}_informed" in arrays
    ]
    confounding = [
        panel(
            "confounding of μ and ξ",
            values,
            limits=(0, 1),
            colours="cividis_r",
            power=6,
            quantity="squared correlation",
            decided=decided.get("mu"),
        )
        for name, values in arrays.items()
        if name == "confounding" and {"mu", "xi"} & set(names)
    ]
    return rows("Maps", f"Here {meaning}.", [*estimates.values()]), [
        *rows("Standard deviations", _STD, spreads),
        *rows("Where the data decide", _INFORMED, informed),
        *rows("Where μ and ξ can be told apart", _CONFOUNDING, confounding),
    ]


def from_zero(*arrays: np.ndarray) -> tuple[float, float]:
    return 0.0, value_range(np.zeros(1), *arrays)[1]


def spread_out(count: int, most: int) -> list[int]:
    """At most `most` indices below `count`, evenly spaced, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def fit_rows(result: Gathered, section: Section, units: Units) -> list[Row]:
    """Data, fit and residual, for at most `MOST_SNAPSHOTS` snapshots of each formula."""
    summary, times, rows = result.summary, result.summary["snapshot_times"], []
    for j in chosen_snapshots(summary, MOST_SNAPSHOTS):
        data, fit = result.arrays[f"data_{j}"], result.arrays[f"fit_{j}"]
        record = snapshot_record(summary, j)
        when = units.moment(times[j]) + of_what(record)
        limits = value_range(section.visible(data), section.visible(fit))
        size = max(map(abs, value_range(section.visible(data - fit))))
        source = str(record.get("source") or f"snapshot {j}")
        caption, kind, quantity, unit, name = (
            source,
            "data",
            "density",
            DENSITY,
            f"{source}, {when}",
        )
        if is_number(record.get("threshold")):
            limits, kind, quantity, unit = (0, 1), "mask", "share inside the outline", ""
            name += f", above {record['threshold']:g}"
            caption += f" (a segmentation: 1 where the density exceeds {record['threshold']:g})"
        panel = partial(Panel, fades=True, quantity=quantity, unit=unit)
        fitted = panel("fit", fit, limits, column=f"fit to {name}")
        panels = [panel(f"{kind}, {when}", data, limits, column=name), fitted]
        if section.dim == 1:
            panels = [
                replace(fitted, title=f"{kind} (dots) and fit, {when}", measured=data, source=name)
            ]
        residual = panel(f"{kind} − fit", data - fit, (-size, size), "RdBu_r", quantity="residual")
        panels.append(replace(residual, column=f"residual of {name}"))
        rows.append(Row(when, caption, [draw(section, panel) for panel in panels]))
    return rows


def snapshot_record(summary: dict[str, Any], j: int) -> dict[str, Any]:
    """The entry of "observations" for snapshot j. Those that share a time keep their order."""
    times, records = summary["snapshot_times"], summary.get("observations") or []
    same = [r for r in records if not r.get("window") and r.get("time") == times[j]]
    place = times[:j].count(times[j])
    return same[place] if place < len(same) else {}


def convergence_rows(result: Gathered) -> list[Row]:
    tiles = []
    for stage in result.summary.get("stages") or []:
        history = np.array(stage.get("history") or [], dtype=float)
        finite = history[np.isfinite(history)]
        if not len(finite):
            continue
        axes = new_axes()
        axes.plot(history, ".-", color=BLUE)
        if finite.max() > 100 * finite.min() > 0:
            axes.set_yscale("log")
            # The default labels are mathtext, whose parser takes long to start.
            axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axes.yaxis.set_minor_formatter(NullFormatter())
        axes.set_xlim(-0.5, len(history) - 0.5)
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        label_axes(axes, "iteration", "objective (dimensionless)")
        steps: Columns = {
            "stage": [stage["name"]] * len(history),
            "iteration": np.arange(len(history)),
        }
        numbers = Numbers(steps, {"objective (dimensionless)": history})
        tiles.append(finish(axes, f"objective: {stage['name']}", [numbers]))
    return [Row("", "", tiles)] if tiles else []
