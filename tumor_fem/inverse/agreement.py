"""How well a solution matches one scan, by volume and overlap. Collective."""

from typing import Any

import numpy as np

from tumor_fem.observations.observation import Observation
from tumor_fem.observations.volumes import as_density
from tumor_fem.parallel import largest, summed


def agreement(scan: Observation, state: np.ndarray) -> dict[str, Any]:
    """On the scan's own rows, at a segmentation's threshold or else at half the scan's peak."""
    rows, comm = scan.sampler, scan.sampler.space.comm
    # Averaged with its neighbours, so that one noisy value does not set the peak.
    smooth = rows.space.smooth(np.nan_to_num(rows.to_vertices(scan.values)))
    level = scan.threshold or largest(comm, rows.matrix @ smooth) / 2
    theirs, ours = as_density(scan, level) > level, rows.matrix @ state > level
    measured, fitted, both = summed(
        comm, np.array([theirs, ours, theirs & ours]) @ rows.volumes
    ).tolist()
    dice = 2 * both / (measured + fitted) if measured + fitted else 1.0
    found = {"time": scan.time, "source": scan.name, "shows": scan.shows, "threshold": level}
    return found | {"measured": measured, "fitted": fitted, "dice": dice}
