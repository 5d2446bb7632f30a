"""The volume above a density: of a state on the mesh, and of a result's scans. Collective."""

import numpy as np

from tumor_fem.function_space import Space
from tumor_fem.inverse.result import Result
from tumor_fem.parallel import total


def volume_above(
    space: Space, state: np.ndarray, threshold: float, tissue: np.ndarray | None = None
) -> float:
    """The volume in which a local state exceeds the threshold, within `tissue`. Collective."""
    heights = state[space.cells] - threshold
    reached = heights.max(axis=1) > 0
    shares = _positive_share(np.sort(heights[reached]))
    if tissue is not None:
        # A cell on a cavity's wall is shared out among its corners.
        wall = ~tissue[space.cells[reached]].all(axis=1)
        shares[wall] = np.mean(heights[reached][wall] > 0, axis=1)
    return total(space.comm, shares @ space.cell_volumes[reached])


def _positive_share(heights: np.ndarray) -> np.ndarray:
    """Of each simplex, from a linear function's rising values at its corners: de Boor's rule."""
    if heights.shape[1] == 1:
        return 1.0 * (heights[:, 0] > 0)
    above, below = np.maximum(heights[:, -1], 0), np.maximum(-heights[:, 0], 0)
    both = above * _positive_share(heights[:, 1:]) + below * _positive_share(heights[:, :-1])
    return both / np.maximum(above + below, np.finfo(float).tiny)


def observed_volumes(result: Result, threshold: float) -> dict[str, list[float]]:
    """The visits' times, and the volumes that their scans measure.

    A visit counts by its density, or else by the outline whose threshold is nearest.
    """
    records = [record for record in result.summary["observations"] if not record["window"]]
    levels = [record.get("threshold") for record in records]
    order = np.argsort([abs(level - threshold) if level else -1 for level in levels], kind="stable")
    chosen = dict(sorted({records[j]["time"]: j for j in order[::-1]}.items()))

    def volume(j: int) -> float:
        level = 0.5 if levels[j] else threshold
        if (table := result.measured.get(f"volumes_{j}")) is not None:
            return float(np.interp(level, *table))
        # Formats 1 to 3 hold a scan only as it lies on the vertices.
        return volume_above(result.space, np.nan_to_num(result.arrays[f"data_{j}"]), level)

    return {"times": list(chosen), "values": [volume(j) for j in chosen.values()]}
