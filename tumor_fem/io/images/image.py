"""An image in the world, whatever file it came from."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Image:
    """Voxel (i, j, k) of `data` has its centre at `affine @ (i, j, k, 1)`.

    Attributes:
        data: three axes in space, and a fourth if each voxel holds several numbers.
        shape: the spatial shape as stored, which has only two axes in some flat images.
        code: NIfTI's code for what the world coordinates refer to.
    """

    data: np.ndarray
    affine: np.ndarray
    shape: tuple[int, ...]
    code: int = 2
    notes: tuple[str, ...] = ()
