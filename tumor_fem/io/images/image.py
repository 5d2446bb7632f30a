"""An image in the world, whatever file it came from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

#: Units of length, in millimetres.
UNITS = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6}
#: The world is NIfTI's: x to the right, y to the front and z up. DICOM and ITK negate x and y.
FROM_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_PREFIXES = {"": "m", "centi": "cm", "milli": "mm", "micro": "um", "nano": "nm"}
_SPELLINGS = {word + end: unit for word, unit in _PREFIXES.items() for end in ("meter", "metre")}
_SPELLINGS |= dict.fromkeys(("μm", "\\u00b5m", "micron"), "um")


@dataclass(frozen=True, eq=False)
class Image:
    """Voxel (i, j, k) of `data` has its centre at `affine @ (i, j, k, 1)`.

    Attributes:
        data: three axes in space, and a fourth if each voxel holds several numbers.
        shape: the spatial shape as stored, which has fewer axes in some flat images.
        code: NIfTI's code for what the world coordinates refer to.
        unit: the unit of length that the file states.
        move: the transform from the file's own coordinates to those of `affine`.
        sized: the file states its voxels' size, which is otherwise taken as 1.
        plain: it is an array with no place in the world, so its axes are the mesh's.
        closed: it is zero beyond its edges, and not unobserved.
        in_gray: its values are a dose in Gy.
        parts: how many doses it is the sum of.
        tensor_frame: from the axes of its tensors to the world, if the file says that it holds
            tensors. Their entries are then xx, xy, xz, yy, yz and zz.
        patient: a checksum by which to tell patients apart. It is never written.
        segments: the values that make up each of its named or numbered segments.
    """

    data: np.ndarray
    affine: np.ndarray
    shape: tuple[int, ...]
    code: int = 2
    notes: tuple[str, ...] = ()
    unit: str | None = None
    move: np.ndarray = field(default_factory=lambda: np.eye(4))
    sized: bool = True
    plain: bool = False
    closed: bool = False
    in_gray: bool = False
    parts: int = 1
    tensor_frame: np.ndarray | None = None
    date: datetime | None = None
    patient: int | None = None
    segments: Mapping[str | int, tuple[int, ...]] = field(default_factory=dict)

    @property
    def extent(self) -> tuple[int, ...]:
        """The number of voxels along each of three axes."""
        return (*self.shape, 1, 1)[:3]

    @property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def corners(self) -> np.ndarray:
        """The world coordinates of the corners of the box that the voxels fill."""
        sides = ((-0.5, count - 0.5) for count in self.extent)
        return apply_affine(self.affine, list(product(*sides)))

    def bare(self) -> Self:
        """The image without its voxels' values."""
        return replace(self, data=np.empty(0))

    def noted(self, *notes: str) -> Self:
        return replace(self, notes=(*self.notes, *notes))

    def moved(self, matrix: np.ndarray) -> Self:
        return replace(self, affine=matrix @ self.affine, move=matrix @ self.move)


class Stored(NamedTuple):
    """What a format's reader gives: a bare image, and a way to read its (x, y, z, volumes) data."""

    image: Image
    volumes: int
    voxels: Callable[[], np.ndarray]


def resampled(image: Image, grid: Image, order: int = 1) -> np.ndarray:
    """An image at the voxels of another, by splines of this order. It is 0 beyond its edges."""
    indices = np.linalg.solve(image.affine, grid.affine)
    return ndimage.affine_transform(
        image.data, indices, 0, grid.extent, None, order, "grid-constant"
    )


def unit_named(word: object) -> str | None:
    """The key in `UNITS` for a file's spelling of a unit."""
    word = str(word).strip(' "').casefold()
    word = _SPELLINGS.get(word.removesuffix("s"), word)
    return word if word in UNITS else None


def in_one_unit(words: Sequence[object]) -> tuple[str | None, np.ndarray]:
    """The first unit that these axes name, and the factor that takes each axis's lengths to it."""
    units = [unit_named(word) for word in words]
    if (first := next(filter(None, units), None)) is None:
        return None, np.ones(len(units))
    return first, np.array([UNITS[unit or first] / UNITS[first] for unit in units])


def looks_blank(day: datetime) -> bool:
    """Whether a date is such as anonymisers write for one that they remove.

    Those are a first of January, a calendar's first days (1858-11-17, 1899-12-30) or 9999-12-31.
    """
    return (day.month, day.day) == (1, 1) or not 1900 < day.year < 9999
