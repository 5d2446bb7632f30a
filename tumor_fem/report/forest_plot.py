"""A forest plot: one quantity's estimate in each subject, above the population's mean. Serial."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

from tumor_fem.report.drawing.numbers import table_of
from tumor_fem.report.drawing.tiles import LABEL, Tile, finish, new_figure, styled

type Record = Mapping[str, Any]

_COLOURS = ("#1f5fa8", "#c2410c", "#2f7d4f", "#7b3fa0", "#8a6d00")
# In inches: the tile's width, a row's height, and the margins for the names and above and below.
_WIDTH, _ROW, _LEFT, _TOP, _BOTTOM = 3.75, 0.17, 1.15, 0.35, 0.5
# Rows beyond this many are drawn closer, and have no names.
_MOST_NAMED = 60
_LONGEST_NAME = 17


def forest_tile(
    key: str, title: str, unit: str, law: Record, subjects: Sequence[Record], groups: Sequence[str]
) -> Tile:
    """All tiles of a cohort have the same rows, so that they line up."""
    colours = {group: _COLOURS[k % len(_COLOURS)] for k, group in enumerate(groups)}
    ordered = sorted(subjects, key=lambda one: groups.index(one["group"]))
    rows = [(one["subject"], one["group"], one["estimates"].get(key)) for one in ordered]
    means: list[tuple] = [(group, group, law["groups"].get(group)) for group in groups if group]
    means.append(("mean", None, law["mean"]))
    step = min(1, _MOST_NAMED / len(rows))
    places = [*(step * np.arange(len(rows))), *(step * len(rows) + 0.5 + np.arange(len(means)))]
    height = _TOP + _BOTTOM + _ROW * (places[-1] + 1.5)
    box = _LEFT / _WIDTH, _BOTTOM / height, 0.95 - _LEFT / _WIDTH, 1 - (_TOP + _BOTTOM) / height
    axes, numbers = styled(new_figure(_WIDTH, height).add_axes(box)), []
    for k, (place, (name, group, found)) in enumerate(zip(places, rows + means, strict=True)):
        if found:
            (low, high), colour, is_mean = (
                found["interval"],
                colours.get(group, "black"),
                k >= len(rows),
            )
            axes.plot([low, high], [place] * 2, color=colour, linewidth=2 if is_mean else 1)
            axes.plot(
                found["value"],
                place,
                "D" if is_mean else "o",
                color=colour,
                markersize=3 + 2 * is_mean,
            )
            label = {
                "quantity": key,
                "mean of" if is_mean else "subject": name if group is not None else "all",
            }
            numbers.append(label | {"estimate": found["value"], "low": low, "high": high})
    axes.axvline(law["mean"]["value"], color="#7b8794", linewidth=0.6, zorder=0)
    low, high = axes.dataLim.intervalx
    # Within a factor of 10 a logarithmic axis looks the same, and has too few round numbers.
    if law["logarithmic"] and 0 < 10 * low < high:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(
            LogLocator(subs=(1, 3) if high < 100 * low else (1,), numticks=5)
        )
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    named = slice(0 if step == 1 else len(rows), None)
    names = [_shortened(name) for name, *_ in rows + means]
    axes.set_yticks(places[named], names[named], **LABEL)
    axes.set_ylim(places[-1] + 0.75, -0.75)
    axes.set_xlabel(unit, labelpad=2, **LABEL)
    return finish(axes, title, [table_of(numbers)])


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else "…" + name[1 - _LONGEST_NAME :]
