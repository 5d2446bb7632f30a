"""The named segments of 3D Slicer's .seg.nrrd files."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import count, takewhile

import numpy as np

from tumor_fem.io.images.image import Stored


def with_segments(stored: Stored, tags: Mapping[str, str]) -> Stored:
    """Slicer keeps segments that overlap in layers. Each set that shares a voxel gets a value."""
    listed = takewhile(lambda k: any(key.startswith(f"Segment{k}_") for key in tags), count())
    names, layers, values = zip(
        *(
            (
                tags.get(f"Segment{k}_Name", ""),
                int(tags.get(f"Segment{k}_Layer", min(k, stored.volumes - 1))),
                int(tags.get(f"Segment{k}_LabelValue", 1)),
            )
            for k in listed
        ),
        strict=True,
    )
    codes = [(value,) for value in values]
    if stored.volumes > 1:
        data = stored.voxels()
        within = np.stack([data[..., k] == v for k, v in zip(layers, values, strict=True)], axis=-1)
        used = within.any(axis=-1)
        sets, which = np.unique(within[used], axis=0, return_inverse=True)
        merged = np.zeros((*used.shape, 1))
        merged[used, 0] = which + 1
        codes = [tuple(np.flatnonzero(column) + 1) for column in sets.T]
        stored = Stored(stored.image, 1, lambda: merged)
    # Each layer may count from 1 again. Slicer then exports the segments numbered in order.
    numbers = values if len(set(values)) == len(values) else range(1, len(values) + 1)
    segments: dict[str | int, tuple[int, ...]] = dict(zip(numbers, codes, strict=True))
    for name, own in zip(names, codes, strict=True):
        segments[name] = segments.get(name, ()) + own
    return stored._replace(image=replace(stored.image, segments=segments))
