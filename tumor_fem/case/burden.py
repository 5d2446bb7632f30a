"""Where a snapshot shows tumour, and how much of that a region leaves out. Serial."""

import numpy as np

from tumor_fem.case.field_files import Samples
from tumor_fem.io.images.grids import Grid
from tumor_fem.io.images.neighbours import local_mean

#: A smooth mesh, or another grid, may trim this share off a tumour's rim.
NOTABLE_LOSS = 0.05
# A smoothed snapshot shows tumour wherever it exceeds this share of its peak.
_TUMOUR_LEVEL = 0.1


def shows_tumour(samples: Samples, share: float = _TUMOUR_LEVEL) -> np.ndarray:
    """Where a smoothed snapshot exceeds this share of its peak, and stands out from its noise."""
    layout, smooth = samples.layout, samples.values
    if isinstance(layout, Grid):
        smooth = layout.flatten(local_mean(layout.unflatten(smooth)))
    low, peak = (end.reduce(smooth, initial=0) for end in (np.fmin, np.fmax))
    # Most of an image is healthy, so its negative values show how far the noise reaches.
    return smooth > max(share * peak, min(-1.2 * low, 0.5 * peak))


def share_outside(samples: Samples, region: np.ndarray, share: float = _TUMOUR_LEVEL) -> float:
    """How much of the burden that `shows_tumour` finds lies outside a region of the points."""
    shown = shows_tumour(samples, share)
    amounts = np.nan_to_num(samples.values[shown])
    return float(amounts[~region[shown]].sum() / amounts.sum()) if amounts.sum() > 0 else 0.0
