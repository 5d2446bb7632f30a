"""The one rule that turns a mask or label image into whole numbers, whatever its role."""

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.io.images.unblending import unblended

# An image with no more values than this is taken as labels, however they are scattered.
FEW_LABELS = 8
# A label forms regions, so its voxels match at least this share of their neighbours.
MIN_COHERENCE = 0.35


def as_labels(data: np.ndarray, name: str, threshold: float | None = None) -> np.ndarray:
    """Integer labels from a mask or label image, or `data > threshold`. NaN is outside."""
    return region_labels(np.asarray(data), name, threshold, [])


def region_labels(
    data: np.ndarray, name: str, threshold: float | None, notes: list[str]
) -> np.ndarray:
    """As `as_labels`, for an image that must mark some region. Repairs go into `notes`."""
    if np.isnan(data).all():
        raise InputError(f"{name}: the mask is empty: every voxel is NaN, whatever the `threshold`")
    low, high = float(np.nanmin(data)), float(np.nanmax(data))
    span = f"from {low:.4g} to {high:.4g}"
    if threshold is not None:
        if not high > threshold:
            raise InputError(
                f"{name}: the mask is empty: no voxel is above `threshold` = {threshold:g}; "
                f"the values run {span}"
            )
        return (data > threshold).astype(np.int32)
    if low == high == 0:
        raise InputError(
            f"{name}: the mask is empty: every voxel is 0 or NaN; "
            "to mesh the zeros, set a negative `threshold`"
        )
    if (labels := find_labels(data, name, notes)) is None:
        kind = "a probability map" if low > -0.01 and high < 1.01 else "an intensity image"
        raise InputError(
            f"{name}: this looks like {kind}, not a mask or label image: its values run {span}. "
            "Set `threshold` to mesh the voxels above a value"
        )
    return labels


def find_labels(data: np.ndarray, name: str, notes: list[str]) -> np.ndarray | None:
    """The labels that the image held before any scaling or resampling; None if it held none."""
    data = np.nan_to_num(data.astype(float))
    values = np.unique(data[data != 0])
    if values.size == 0 or (values.size == 1 and 0 < values[0] < 1):
        return (data > 0).astype(np.int32)
    if not 0 < values[-1] < 2**31:
        return None
    labels = np.rint(data).astype(np.int32)
    clean = _nearly_whole(values) and (
        len(np.unique(np.round(values))) <= FEW_LABELS or _coherence(labels) >= MIN_COHERENCE
    )
    # 8-bit pictures write 1 as 255, so there the values at a blended border are whole too.
    if clean and not (values.size > 1 and values[-1] == 255 and values[-2] > 100):
        return labels
    if values.size == 1:
        return (data > 0).astype(np.int32)
    restored = unblended(data, FEW_LABELS)
    if restored is None or (clean and len(np.unique(restored[restored > 0])) > 1):
        return labels if clean else None
    notes.append(
        f"{name} has values between its labels, as after resampling, so its borders are drawn "
        "halfway. Thin parts may be lost; resample labels by nearest neighbour."
    )
    return restored


def _nearly_whole(values: np.ndarray) -> bool:
    """Whether they are whole but for rounding, or for storage as scaled 8-bit integers."""
    whole = np.round(values)
    distinct = len(np.unique(whole[whole > 0])) == np.count_nonzero(values > 1e-3)
    slack = 1e-3 + (values[-1] / 510 if distinct else 0)
    return bool(values[0] > -1e-3 and whole[-1] > 0 and np.abs(values - whole).max() < slack)


def _coherence(labels: np.ndarray) -> float:
    """The median, over labels, of the share of a voxel's neighbours that have its label."""
    every, matching = [], []
    for axis in range(labels.ndim):
        rows = np.moveaxis(labels, axis, 0)
        inside = rows[1:] != 0
        every.append(rows[1:][inside])
        matching.append(every[-1] == rows[:-1][inside])
    _, label, count = np.unique(np.concatenate(every), return_inverse=True, return_counts=True)
    return float(np.median(np.bincount(label, np.concatenate(matching)) / count))
