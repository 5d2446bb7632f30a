"""From values to shades: the range of a colour scale, a scan's greys, and colours over them."""

import numpy as np

Limits = tuple[float, float]

#: A scan is dimmed, so that white matter is not taken for the pale end of a colour scale.
DIMMED = 0.75


def value_range(*arrays: np.ndarray) -> Limits:
    """The range of the finite values, widened if they are all but equal."""
    values = np.concatenate([array[np.isfinite(array)] for array in arrays])
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    margin = 0.0 if high - low > 1e-6 * abs(high) else 0.05 * abs(high) or 1.0
    return low - margin, high + margin


def greys(values: np.ndarray) -> np.ndarray:
    """A scan's values from 0 for black to 1 for white; black where there is none."""
    seen = np.isfinite(values)
    # A few bright voxels, such as vessels, must not darken all the rest, unless it is blank.
    ends = np.percentile(values[seen], [0.5, 99.5]) if seen.any() else np.zeros(2)
    low, high = value_range(ends if ends[0] < ends[1] else values)
    return np.where(seen, np.clip((values - low) / (high - low), 0, 1), 0)


def opacity_over_scan(values: np.ndarray, limits: Limits, fades: bool) -> np.ndarray:
    """How much of the scan the colour of each value hides. If it `fades`, zero hides nothing."""
    size = np.abs(np.nan_to_num(values)) / max(map(abs, limits))
    return 0.85 * np.minimum(size / 0.25, 1) if fades else np.full(values.shape, 0.75)
