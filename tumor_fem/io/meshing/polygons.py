"""Turn a finely sampled 2D boundary into polygons whose sides are the mesh's boundary edges."""

import numpy as np
from scipy.spatial import KDTree

from tumor_fem.errors import InputError
from tumor_fem.io.meshing.boundary import Boundary
from tumor_fem.io.meshing.sizing import SizeField

# Sides shorten on bends, to turn by about this many radians, but by at most half.
TURN = 0.6
MIN_SIDES = 6


def polygons(outline: Boundary, sizes: SizeField, scale: float, name: str) -> Boundary:
    """Resample loops, whose points are in order, with sides of `scale` times the local size."""
    shell = outline.shells()
    loops = [outline.points[outline.facets[shell == i, 0]] for i in range(shell.max() + 1)]
    # The points of a reversed loop still run the old way.
    signs = np.sign(np.bincount(shell, outline.cones))
    loops = [_oriented(loop, sign) for loop, sign in zip(loops, signs, strict=True)]
    pinches = np.empty((0, 2))
    for _ in range(8):
        corners = [_resampled(loop, sizes, scale, pinches) for loop in loops]
        result = from_loops(corners)
        crossings = _crossings(result)
        if len(crossings) == 0:
            return result
        pinches = np.concatenate([pinches, crossings])
    raise InputError(f"{name}: the outline touches itself near {pinches[-1]}; change size")


def from_loops(loops: list[np.ndarray]) -> Boundary:
    """Join each point of a loop to the next, and the last to the first."""
    points = np.concatenate(loops)
    numbers = np.split(np.arange(len(points)), np.cumsum([len(loop) for loop in loops])[:-1])
    return Boundary(points, np.concatenate([np.column_stack([n, np.roll(n, -1)]) for n in numbers]))


def _oriented(loop: np.ndarray, sign: float) -> np.ndarray:
    return loop if from_loops([loop]).volume * sign > 0 else loop[::-1]


def _resampled(loop: np.ndarray, sizes: SizeField, scale: float, pinches: np.ndarray) -> np.ndarray:
    closed = np.vstack([loop, loop[:1]])
    sides = np.diff(closed, axis=0)
    middles = loop + sides / 2
    local = scale * sizes(middles)
    steps = np.linalg.norm(sides, axis=1) / local
    heading = np.arctan2(sides[:, 1], sides[:, 0])
    turns = np.abs((heading - np.roll(heading, 1) + np.pi) % (2 * np.pi) - np.pi)
    steps = np.clip(turns / TURN, steps, 2 * steps)
    for pinch in pinches:
        steps[np.linalg.norm(middles - pinch, axis=1) < local] *= 1.3
    along = np.append(0, np.cumsum(steps))
    stops = np.linspace(0, along[-1], max(round(along[-1]), MIN_SIDES), endpoint=False)
    return np.column_stack([np.interp(stops, along, axis) for axis in closed.T])


def _crossings(boundary: Boundary) -> np.ndarray:
    """Where sides cross, as they can when they cut the corners of a narrow neck."""
    ends = boundary.points[boundary.facets]
    middles = ends.mean(axis=1)
    longest = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).max()
    i, j = KDTree(middles).query_pairs(longest, output_type="ndarray").T

    def straddles(side: np.ndarray, line: np.ndarray) -> np.ndarray:
        along, offsets = line[:, 1:] - line[:, :1], side - line[:, :1]
        heights = along[..., 0] * offsets[..., 1] - along[..., 1] * offsets[..., 0]
        return heights.prod(axis=1) < 0

    crossed = straddles(ends[i], ends[j]) & straddles(ends[j], ends[i])
    return (middles[i[crossed]] + middles[j[crossed]]) / 2
