"""Small pictures of one size, each drawn once: a page reflows them and a PNG file tiles them."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

_DPI = 120
_WIDTH, _HEIGHT = 3.5, 2.8


@dataclass(frozen=True, eq=False)
class Tile:
    """RGB `pixels`, and what they show in words."""

    title: str
    pixels: np.ndarray

    @property
    def uri(self) -> str:
        stream = io.BytesIO()
        _write_png(stream, self.pixels)
        return "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()


@dataclass(frozen=True)
class Row:
    """Tiles that belong together, and how to read them."""

    heading: str
    caption: str
    tiles: Sequence[Tile]


def new_figure(width: float = _WIDTH, height: float = _HEIGHT) -> Figure:
    return Figure(figsize=(width, height), dpi=_DPI, facecolor="white")


def new_axes(width: float = _WIDTH, right: float = 0.15, height: float = _HEIGHT) -> Axes:
    """Axes with fixed margins, in inches: a layout engine would draw everything twice."""
    figure = new_figure(width, height)
    left, bottom, top = 0.65, 0.45, 0.42
    box = (left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height)
    axes = figure.add_axes(box)
    axes.tick_params(labelsize=8, length=2)
    axes.locator_params(nbins=4)
    axes.ticklabel_format(scilimits=(-3, 5), useOffset=False)
    axes.yaxis.get_offset_text().set_fontsize(8)
    return axes


def finish(axes: Axes, title: str) -> Tile:
    add_title(axes.figure, title)
    return Tile(title, pixels_of(axes.figure))


def add_title(figure: Figure, title: str) -> Text:
    # Titles may hold a user's text, in which $ is only a character.
    return figure.text(0.5, 0.98, title, ha="center", va="top", fontsize=10, parse_math=False)


def pixels_of(figure: Figure) -> np.ndarray:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[:, :, :3]


def save_rows(path: Path, rows: Sequence[Row]) -> None:
    """Save the rows as one picture."""
    lines = [np.hstack([tile.pixels for tile in row.tiles]) for row in rows if row.tiles]
    if not lines:
        blank = new_axes()
        blank.set_axis_off()
        lines = [finish(blank, "nothing to show").pixels]
    width = max(line.shape[1] for line in lines)
    padded = [
        np.pad(line, ((0, 0), (0, width - line.shape[1]), (0, 0)), constant_values=255)
        for line in lines
    ]
    _write_png(path, np.vstack(padded))


def _write_png(target: Path | io.BytesIO, pixels: np.ndarray) -> None:
    Image.fromarray(pixels).save(target, "png", compress_level=2)
