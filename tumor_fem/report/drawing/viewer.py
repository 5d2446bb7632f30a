"""What a page's slice viewer shows: values on a regular lattice, packed for templates/viewer.js.

Every array has a value for each point of the lattice: flat, or in the lattice's shape.
"""

import base64
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from numpy.typing import ArrayLike

from tumor_fem.report.drawing.scales import DIMMED, Limits, greys, opacity_over_scan, value_range
from tumor_fem.report.wording import number

#: A whole brain then has a point about every 1.7 mm.
POINTS = 1_000_000
#: The letters for the low and the high end of x, y and z.
RAS = ("LR", "PA", "IS")
_SIGNS = (("−x", "+x"), ("−y", "+y"), ("−z", "+z"))


class Lattice:
    """The centres of about `count` cells, as near to cubes as can be, that fill a box."""

    def __init__(self, low: ArrayLike, high: ArrayLike, count: int = POINTS) -> None:
        extent = np.subtract(high, low, dtype=float)
        # A flat box needs some thickness.
        size = np.maximum(extent, 1e-3 * extent.max())
        cells = np.maximum(np.round(size * np.cbrt(count / size.prod())), 1)
        self.shape = tuple(map(int, cells))
        self.step = size / cells
        self.first = np.add(low, (extent - size + self.step) / 2)

    @property
    def points(self) -> np.ndarray:
        """Of shape (n, 3), with z varying fastest."""
        return self.first + self.step * np.indices(self.shape).reshape(3, -1).T

    def nearest(self, points: ArrayLike) -> np.ndarray:
        """The three indices of the lattice's nearest point, for one point or for many."""
        index = np.round(np.subtract(points, self.first) / self.step)
        return np.clip(index, 0, np.array(self.shape) - 1).astype(int)


@dataclass(frozen=True, eq=False)
class Overlay:
    """Values in colour, clear where they are NaN. If it `fades`, a backdrop shows through zero."""

    values: np.ndarray
    limits: Limits
    name: str = ""
    colours: str = "viridis"
    fades: bool = True


@dataclass(frozen=True, eq=False)
class Outline:
    """The edge of where `values` exceed `level`, or are True. If `filled`, its inside is tinted."""

    values: np.ndarray
    colour: str
    name: str
    level: float = 0.5
    filled: bool = False


@dataclass(frozen=True, eq=False)
class Frame:
    """One visit or time.

    Attributes:
        backdrop: a scan's raw values, which are windowed and shown in grey; NaN is black.
        series: the slider runs through the frames of one series, and buttons choose among the
            series. A change of series keeps to the same label where it can.
    """

    label: str
    backdrop: np.ndarray | None = None
    overlay: Overlay | None = None
    outlines: Sequence[Outline] = ()
    series: str = ""


class Viewer:
    """For the macro `slices` of viewer.html. It opens at `focus`, on the first series' last frame.

    `sides` marks the two ends of each axis, as `RAS` does. Each frame is packed as it comes, so a
    generator of frames saves memory.
    """

    def __init__(
        self,
        lattice: Lattice,
        frames: Iterable[Frame],
        focus: ArrayLike,
        sides: Sequence[Sequence[str]] | None = None,
    ) -> None:
        self.lattice, self.sides = lattice, sides or _SIGNS
        self.series: dict[str, list[dict[str, Any]]] = {}
        self._arrays: dict[str, int] = {}
        backdrop, packed = None, None
        for frame in frames:
            if frame.backdrop is not backdrop:
                backdrop, packed = frame.backdrop, self._backdrop(frame.backdrop)
            record = {
                "label": frame.label,
                "backdrop": packed,
                "overlay": frame.overlay and self._overlay(frame.overlay, backdrop is not None),
                "outlines": [self._outline(outline) for outline in frame.outlines],
            }
            self.series.setdefault(frame.series, []).append(record)
        #: All that the script needs, for JSON. Frames name their arrays by number.
        self.data = {
            "shape": lattice.shape,
            "first": lattice.first.tolist(),
            "step": lattice.step.tolist(),
            "focus": lattice.nearest(focus).tolist(),
            "series": list(self.series.values()),
            "arrays": list(self._arrays),
        }

    def _backdrop(self, values: np.ndarray | None) -> int | None:
        if values is None:
            return None
        # The eye tells no more than 64 greys apart, and they take two thirds of the room.
        return self._store(np.round(63 * greys(self._shaped(values))) * round(255 * DIMMED / 63))

    def _overlay(self, overlay: Overlay, over_scan: bool) -> dict[str, Any]:
        """Codes from 1 to 255 span the limits, and 0 is clear."""
        low, high = limits = value_range(np.array(overlay.limits, dtype=float))
        share = np.clip((self._shaped(overlay.values) - low) / (high - low), 0, 1)
        palette = colormaps[overlay.colours](np.linspace(0, 1, 255))
        if over_scan:
            palette[:, 3] = opacity_over_scan(np.linspace(low, high, 255), limits, overlay.fades)
        return {
            "codes": self._store(np.fmax(1.5 + 254 * share, 0)),
            "palette": self._store(np.vstack([np.zeros(4), 255 * palette]).round()),
            "name": overlay.name,
            "ends": [number(end, ".3g") for end in limits],
        }

    def _outline(self, outline: Outline) -> dict[str, Any]:
        """Codes above 127.5 are inside. Those beside the edge place it between the points."""
        height = self._shaped(outline.values) - np.float32(outline.level)
        inside, beside = height > 0, np.zeros(height.shape, dtype=bool)
        for axis in range(3):
            within, marked = inside.swapaxes(0, axis), beside.swapaxes(0, axis)
            crossed = within[1:] != within[:-1]
            marked[1:] |= crossed
            marked[:-1] |= crossed
        beside &= np.isfinite(height)
        codes, near = inside * np.uint8(255), height[beside]
        codes[beside] = 127 + np.ceil(127 * (near / np.abs(near).max(initial=1e-30)))
        style = {"colour": outline.colour, "name": outline.name, "filled": outline.filled}
        return {"codes": self._store(codes), **style}

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values, dtype=np.float32).reshape(self.lattice.shape)

    def _store(self, codes: np.ndarray) -> int:
        """Deflate the steps from each byte to the next. Equal arrays get the same number."""
        steps = np.diff(codes.astype(np.uint8).ravel(), prepend=np.uint8(0))
        packer = zlib.compressobj(strategy=zlib.Z_RLE)
        text = base64.b64encode(packer.compress(steps.tobytes()) + packer.flush()).decode()
        return self._arrays.setdefault(text, len(self._arrays))
