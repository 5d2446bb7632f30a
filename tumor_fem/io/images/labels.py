"""The one rule that turns a mask or label image into whole numbers, whatever its role."""

import numpy as np
from scipy import ndimage

from tumor_fem.errors import InputError

# An image with no more values than this is taken as labels, however they are scattered.
FEW_LABELS = 8
# A label forms regions, so its voxels match at least this share of their neighbours.
MIN_COHERENCE = 0.35
# Interpolation alters only borders, so at least this share of the voxels keep their label's value.
MIN_UNTOUCHED = 0.08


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
    restored = _unblended(data)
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


def _unblended(data: np.ndarray) -> np.ndarray | None:
    """Undo interpolation. The labels are the values that still fill whole blocks of voxels."""
    top = data.max()
    (box,) = ndimage.find_objects(ndimage.maximum_filter(data > top / 100, 5).view(np.uint8))
    part, block = data[box], np.ones([min(2, side.stop - side.start) for side in box], dtype=bool)
    whole = np.where(np.abs(part - np.round(part)) < 0.05, np.round(part), -1)
    flat = ndimage.minimum_filter(whole, footprint=block, mode="constant", cval=-1)
    flat = flat[flat == ndimage.maximum_filter(whole, footprint=block)]
    levels, counts = np.unique(flat[flat > 0], return_counts=True)
    levels = levels[counts > 0.005 * counts.sum()]
    if len(levels) > FEW_LABELS:
        return None
    # A cubic spline overshoots, by up to a third or so.
    if len(levels) > 1 and top < 1.4 * levels[-1]:
        found = _between_neighbours(part, whole, block, np.append(0, levels))
    else:
        heights = [h for h in (*levels, 1, 255) if data.min() < 0 and h <= top < 1.4 * h]
        found = (height := heights[0] if heights else top) * (part > height / 2)
    inside = found > 0
    untouched = np.abs(np.minimum(part, found.max()) - found) < 0.02 * found
    if untouched.sum() < MIN_UNTOUCHED * np.count_nonzero(part > found[inside].min() / 10):
        return None
    labels = np.zeros(data.shape, dtype=np.int32)
    labels[box] = np.where(inside, np.maximum(np.rint(found), 1), 0)
    return labels


def _between_neighbours(
    data: np.ndarray, whole: np.ndarray, block: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Each voxel takes the nearer in value of the two labels that are nearest in space."""
    # A blend may equal a third label by chance, but is then cut off from that label's blocks.
    around = ndimage.generate_binary_structure(data.ndim, data.ndim)
    marks = (whole == level for level in levels)
    pure = (
        ndimage.binary_propagation(ndimage.binary_erosion(m, block) & m, around, m) for m in marks
    )
    away = [
        ndimage.distance_transform_edt(~own) if own.any() else np.full(data.shape, np.inf)
        for own in pure
    ]
    low, high = np.sort(levels[np.argsort(away, axis=0)[:2]], axis=0)
    # A value beyond both lies in a layer of a third label, too thin to have stayed pure.
    third = levels[np.abs(data[..., None] - levels).argmin(axis=-1)]
    between = np.where(data > (low + high) / 2, high, low)
    return np.where((low - 0.5 < data) & (data < high + 0.5), between, third)
