"""Draw a vertex field on a section: as a curve in 1D, and otherwise as a map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, PowerNorm

from tumor_fem.report.drawing.scales import DIMMED, Limits, opacity_over_scan, value_range
from tumor_fem.report.drawing.sections import Section
from tumor_fem.report.drawing.tiles import Tile, finish, new_axes

BLUE, ORANGE, GREY, PINK = "#1f5fa8", "#d95f02", "#666666", "#ff4fd8"


@dataclass(frozen=True, eq=False)
class Panel:
    """A field and how to show it.

    Attributes:
        fades: over a scan, values near zero let it show through.
        power: above 1, more of the colours go to the top of the range.
        std: in 1D, a band of two standard deviations is drawn.
        measured: in 1D, these values are drawn as dots beside the curve.
        outline: a field and a level, whose contour is drawn on maps.
        decided: the vertices that get colours and set their scale; the rest are grey.
    """

    title: str
    values: np.ndarray
    limits: Limits | None = None
    colours: str = "viridis"
    fades: bool = False
    power: float = 1.0
    std: np.ndarray | None = None
    measured: np.ndarray | None = None
    outline: tuple[np.ndarray, float] | None = None
    decided: np.ndarray | None = None

    @property
    def shown(self) -> np.ndarray:
        return self.values if self.decided is None else np.where(self.decided, self.values, np.nan)


def draw(section: Section, panel: Panel) -> Tile:
    axes = new_axes(right=0.15 if section.dim == 1 else 0.75)
    (_curve if section.dim == 1 else _map)(axes, section, panel)
    return finish_section(axes, section, panel.title)


def finish_section(axes: Axes, section: Section, title: str) -> Tile:
    for axis, index in zip((axes.xaxis, axes.yaxis), section.plane, strict=False):
        axis.set_label_text("xyz"[index], fontsize=8)
        axis.labelpad = 1
    return finish(axes, ", ".join(filter(None, [title, section.caption])))


def draw_across(sections: Sequence[Section], panel: Panel) -> list[Tile]:
    """One field on each section, all on one colour scale."""
    if panel.limits is None and len(sections) > 1:
        panel = replace(panel, limits=value_range(*(s.visible(panel.shown) for s in sections)))
    return [draw(section, panel) for section in sections]


def _curve(axes: Axes, section: Section, panel: Panel) -> None:
    order = np.argsort(section.points[:, 0])
    x, y = section.points[order, 0], panel.values[order]
    if panel.std is not None:
        reach = 2 * panel.std[order]
        axes.fill_between(x, y - reach, y + reach, color=BLUE, alpha=0.22, linewidth=0)
    if panel.measured is not None:
        axes.plot(x, panel.measured[order], ".", color=ORANGE, markersize=4)
    if panel.decided is not None:
        axes.plot(x, y, color=GREY, linewidth=1.3, linestyle=":")
    axes.plot(x, panel.shown[order], color=BLUE, linewidth=1.3)
    if len(lone := section.isolated(panel.values)):
        axes.plot(section.points[lone, 0], panel.values[lone], "_", color=BLUE)
    axes.set_xlim(x[0], x[-1])
    if panel.limits:
        low, high = panel.limits
        axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    elif panel.std is None and panel.measured is None and np.isfinite(y).any():
        # Rounding errors in a constant must not fill the axes.
        axes.update_datalim([(x[0], end) for end in value_range(y)])


def _map(axes: Axes, section: Section, panel: Panel) -> None:
    low, high = panel.limits or value_range(section.visible(panel.shown))
    norm = Normalize(low, high) if panel.power == 1 else PowerNorm(panel.power, low, high)
    scale = ScalarMappable(norm, colormaps[panel.colours])
    image = section.raster(panel.values)
    colours = scale.to_rgba(image)[:, :, :3]
    opacity, behind = np.isfinite(image).astype(float), np.full(image.shape, 0.75)
    if panel.decided is not None:
        undecided = section.raster(1.0 * panel.decided) < 0.5
        opacity[undecided], behind[undecided] = 0, 0.55
    if section.backdrop is not None:
        behind = DIMMED * section.backdrop
        opacity *= opacity_over_scan(image, (low, high), panel.fades)
    mixed = colours * opacity[:, :, None] + (behind * (1 - opacity))[:, :, None]
    extent = (section.low[0], section.high[0], section.low[1], section.high[1])
    pixels = (255 * mixed).astype(np.uint8).transpose(1, 0, 2)
    axes.imshow(pixels, origin="lower", extent=extent, interpolation="nearest")
    if len(lone := section.isolated(panel.values)):
        places = section.points[lone][:, section.plane].T
        axes.scatter(*places, c=scale.to_rgba(panel.values[lone]), s=7, linewidths=0)
    if panel.outline:
        field, level = section.raster(panel.outline[0]).T, panel.outline[1]
        if (field > level).any() and (field < level).any():
            axes.contour(field, [level], origin="lower", extent=extent, colors=PINK)
    axes.set(xlim=extent[:2], ylim=extent[2:])
    bar = axes.figure.colorbar(scale, cax=axes.figure.add_axes((0.81, 0.18, 0.03, 0.64)))
    bar.ax.tick_params(labelsize=8, length=2)
    bar.ax.locator_params(nbins=5)
    if panel.power != 1:
        bar.set_ticks(norm.inverse(np.linspace(0, 1, 5)).round(2))
    bar.formatter.set_powerlimits((-3, 4))
    bar.formatter.set_useOffset(False)
    bar.ax.yaxis.get_offset_text().set(fontsize=8, horizontalalignment="left")
