"""The pictures of a reconstruction, with their captions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter, NullFormatter

from tumor_fem.inverse.auto.uncertainty.logistic_findings import CONFOUNDED
from tumor_fem.io.store.results import Gathered
from tumor_fem.report.drawing.panels import BLUE, Panel, draw, draw_across
from tumor_fem.report.drawing.scales import value_range
from tumor_fem.report.drawing.sections import Section
from tumor_fem.report.drawing.tiles import Row, finish, new_axes
from tumor_fem.report.wording import SYMBOLS, is_number, moment

MOST_SNAPSHOTS = 6

_MEANINGS = {
    "mu": "μ is the rate of the reaction at low density, per unit of time",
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


def last_fit(result: Gathered) -> tuple[np.ndarray, float] | None:
    """The latest fit that covers enough of the mesh to show the tumour's shape, and its time."""
    fits = [(result.arrays[f"fit_{j}"], t) for j, t in enumerate(result.summary["snapshot_times"])]
    cover = [np.isfinite(fit[result.mesh.cells]).all(axis=1).mean() for fit, _ in fits]
    wide = [fit for fit, share in zip(fits, cover, strict=True) if share > 0.5 * max(cover)]
    return wide[-1] if wide else None


def mapped_fields(result: Gathered) -> list[str]:
    """The names of the coefficients that vary, and so are worth a map."""
    arrays, kinds = result.arrays, result.summary.get("unknowns") or {}
    known = {name for name in SYMBOLS if kinds.get(name) == "known"}
    # A constant is a number, which the summary gives.
    numbers = {name for name in SYMBOLS if kinds.get(name) in ("constant", "per-tissue")}
    numbers |= set(result.summary.get("uniform") or ())
    numbers |= {
        name for name in known & arrays.keys() if name == "diffusion" or not np.ptp(arrays[name])
    }
    return [name for name in SYMBOLS if name in arrays and name not in numbers]


def decided_by_data(result: Gathered, name: str) -> np.ndarray | None:
    """The vertices at which the data, and not the prior, decide a field; None if unknown."""
    informed = result.arrays.get(f"{name}_informed")
    return None if informed is None else informed > 0.5


def field_rows(result: Gathered, sections: Sequence[Section]) -> list[Row]:
    """The estimates, their standard deviations, and the maps of what the data can tell."""
    arrays, kinds = result.arrays, result.summary.get("unknowns") or {}
    names = mapped_fields(result)
    decided = {n: marked for n in names if (marked := decided_by_data(result, n)) is not None}
    stds = {n: arrays[f"{n}_std"] for n in names if np.any(arrays.get(f"{n}_std", 0) > 0)}
    fit, dim = last_fit(result), sections[0].dim
    outline = (fit[0], 0.5 * value_range(fit[0])[1]) if fit else None

    def panel(title: str, values: np.ndarray, **style: Any) -> Panel:
        return Panel(title, values, outline=outline, **style)

    def rows(heading: str, caption: str, panels: list[Panel]) -> list[Row]:
        drawn = [draw_across(sections, one) for one in panels]
        lines = drawn if dim == 3 or not drawn else [[tiles[0] for tiles in drawn]]
        return [Row("" if k else heading, "" if k else caption, t) for k, t in enumerate(lines)]

    meaning = "; ".join(_MEANINGS[name] for name in names)
    if dim == 1 and stds:
        meaning += "; bands span two standard deviations on each side"
    if dim > 1 and outline:
        meaning += "; the pink line is the last fit at half its peak"
    if not all(marked.all() for marked in decided.values()):
        look = {1: "dotted", 2: "dark grey", 3: "uncoloured"}[dim]
        meaning += f"; a field is {look} where the prior decides it and not the data"
    titles = {n: SYMBOLS[n] + (" (known)" if kinds.get(n) == "known" else "") for n in names}
    estimates = [
        panel(titles[n], arrays[n], fades=n == "rho0", std=stds.get(n), decided=decided.get(n))
        for n in names
    ]
    spreads = [
        panel(f"standard deviation of {SYMBOLS[n]}", std, colours="copper", limits=from_zero(std))
        for n, std in stds.items()
    ]
    informed = [
        panel(f"{SYMBOLS[n]} informed", arrays[f"{n}_informed"], limits=(0, 1), colours="cividis")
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
            decided=decided.get("mu"),
        )
        for name, values in arrays.items()
        if name == "confounding" and {"mu", "xi"} & set(names)
    ]
    return [
        *rows("Estimates", f"Here {meaning}.", estimates),
        *rows("Uncertainty", _STD, spreads),
        *rows("Where the data decide", _INFORMED, informed),
        *rows("Where μ and ξ can be told apart", _CONFOUNDING, confounding),
    ]


def from_zero(*arrays: np.ndarray) -> tuple[float, float]:
    return 0.0, value_range(np.zeros(1), *arrays)[1]


def spread_out(count: int, most: int) -> list[int]:
    """At most `most` indices below `count`, evenly spaced, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def fit_rows(result: Gathered, section: Section) -> list[Row]:
    """Data, fit and residual, for at most `MOST_SNAPSHOTS` snapshots."""
    summary, times, rows = result.summary, result.summary["snapshot_times"], []
    for j in spread_out(len(times), MOST_SNAPSHOTS):
        data, fit = result.arrays[f"data_{j}"], result.arrays[f"fit_{j}"]
        record, when = snapshot_record(summary, j), moment(times[j], summary.get("time_origin"))
        limits = value_range(section.visible(data), section.visible(fit))
        size = max(map(abs, value_range(section.visible(data - fit))))
        caption, kind = str(record.get("source") or ""), "data"
        if is_number(record.get("threshold")):
            limits, kind = (0, 1), "mask"
            caption += f" (a segmentation: 1 where the density exceeds {record['threshold']:g})"
        panels = [Panel(f"{kind} (dots) and fit, {when}", fit, limits, measured=data)]
        if section.dim > 1:
            panels = [
                Panel(f"{kind}, {when}", data, limits, fades=True),
                Panel("fit", fit, limits, fades=True),
            ]
        panels.append(Panel(f"{kind} − fit", data - fit, (-size, size), "RdBu_r", fades=True))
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
        axes.set_xlabel("iteration", fontsize=8, labelpad=1)
        tiles.append(finish(axes, f"objective: {stage['name']}"))
    return [Row("", "", tiles)] if tiles else []
