"""The parts that many maps share, each drawn once: ticks take longer than all the rest of a map."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, PowerNorm

from tumor_fem.report.drawing.scales import Limits
from tumor_fem.report.drawing.tiles import add_title, new_axes, new_figure, pixels_of


def label_axes(axes: Axes, plane: Sequence[int]) -> None:
    for axis, index in zip((axes.xaxis, axes.yaxis), plane, strict=False):
        axis.set_label_text("xyz"[index], fontsize=8)
        axis.labelpad = 1


class MapSheet:
    """Labelled axes over this extent of a plane, on which one map after another is drawn."""

    def __init__(self, extent: tuple[float, ...], plane: tuple[int, ...]) -> None:
        self.axes = axes = new_axes(right=0.75)
        axes.set(xlim=extent[:2], ylim=extent[2:], aspect="equal")
        label_axes(axes, plane)
        for spine in axes.spines.values():
            spine.set_animated(True)
        self._canvas = FigureCanvasAgg(axes.figure)
        self._canvas.draw()
        self._blank = self._canvas.copy_from_bbox(axes.figure.bbox)

    def pixels(self, artists: Sequence[Artist], title: str) -> np.ndarray:
        """Draw these artists of `axes` in turn, and remove them."""
        artists = [*artists, add_title(self.axes.figure, title)]
        self._canvas.restore_region(self._blank)
        for artist in (*artists, *self.axes.spines.values()):
            self.axes.figure.draw_artist(artist)
        for artist in artists:
            artist.remove()
        return np.array(self._canvas.buffer_rgba())[:, :, :3]


def colour_scale(limits: Limits, colours: str, power: float) -> ScalarMappable:
    norm = Normalize(*limits) if power == 1 else PowerNorm(power, *limits)
    return ScalarMappable(norm, colormaps[colours])


@lru_cache(maxsize=8)
def colour_bar(limits: Limits, colours: str, power: float) -> np.ndarray:
    """The pixels of a white sheet with only this bar on it."""
    figure, scale = new_figure(), colour_scale(limits, colours, power)
    bar = figure.colorbar(scale, cax=figure.add_axes((0.81, 0.18, 0.03, 0.64)))
    bar.ax.tick_params(labelsize=8, length=2)
    bar.ax.locator_params(nbins=5)
    if power != 1:
        bar.set_ticks(scale.norm.inverse(np.linspace(0, 1, 5)).round(2))
    bar.formatter.set_powerlimits((-3, 4))
    bar.formatter.set_useOffset(False)
    bar.ax.yaxis.get_offset_text().set(fontsize=8, horizontalalignment="left")
    return pixels_of(figure)
