"""Find the points of a regular grid in each cell, without a search. Serial."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

_CELLS_AT_ONCE = 2_000


@dataclass(frozen=True, eq=False)
class RegularPoints:
    """Point i lies at `origin + axes @ i`, with square `axes`. The last index varies fastest."""

    shape: tuple[int, ...]
    origin: np.ndarray
    axes: np.ndarray

    def __len__(self) -> int:
        return math.prod(self.shape)

    def in_cells(
        self, vertices: np.ndarray, cells: np.ndarray, slack: float, padding: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """In batches: the numbers of points, of cells that hold them, and barycentric weights.

        A cell holds what is within `padding` of its box and has no weight below -`slack`.
        """
        inverse, last = np.linalg.inv(self.axes), np.array(self.shape) - 1
        scaled, margin = (vertices - self.origin) @ inverse.T, padding * np.abs(inverse).sum(axis=1)
        for batch in np.array_split(np.arange(len(cells)), len(cells) // _CELLS_AT_ONCE + 1):
            corners = scaled[cells[batch].T]
            low = np.ceil(corners.min(axis=0) - margin).clip(0, last + 1).astype(int)
            high = np.floor(corners.max(axis=0) + margin).clip(-1, last).astype(int)
            met = (high >= low).all(axis=1)
            yield self._in_boxes(
                batch[met], corners[:, met], low[met], (high - low + 1)[met], slack
            )

    def _in_boxes(
        self,
        cells: np.ndarray,
        corners: np.ndarray,
        low: np.ndarray,
        size: np.ndarray,
        slack: float,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each line of the grid along its last axis meets a cell in one run of points."""
        # The weights at the low corner of a cell's box, and their slopes along each axis.
        offsets = np.insert((corners - low).swapaxes(0, 1), 0, 1, axis=2)
        cell, place = runs(size[:, :-1].prod(axis=1))
        base, *across, slope = np.linalg.inv(offsets).transpose(1, 2, 0).take(cell, axis=2)
        first = np.ravel_multi_index(tuple(low.T), self.shape)[cell]
        for axis, along in enumerate(across):
            place, steps = np.divmod(place, size[cell, axis])
            base += steps * along
            first += steps * math.prod(self.shape[axis + 1 :])

        # A facet parallel to the line then bounds it far away, on the side that says in or out.
        slope[slope == 0] = 1e-30
        zero, count = -(base + slack) / slope, size[cell, -1]
        start = np.ceil(np.where(slope > 0, zero, 0).max(axis=0).clip(0, count)).astype(int)
        stop = np.floor(np.where(slope < 0, zero + 1, count).min(axis=0).clip(0, count)).astype(int)
        line, steps = runs(np.maximum(stop - start, 0))
        steps += start[line]
        weights = base.take(line, axis=1) + steps * slope.take(line, axis=1)
        return first[line] + steps, cells[cell[line]], weights.T


def runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths laid end to end, each entry's run and its place in it."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - (np.cumsum(lengths) - lengths)[run]
