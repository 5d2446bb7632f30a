"""Register the template to a brain mask or structural image, and judge the fit. Serial."""

from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import apply_affine
from scipy import linalg, ndimage
from scipy.spatial.transform import Rotation

from tumor_fem.errors import InputError
from tumor_fem.io.images.grids import values_at
from tumor_fem.io.images.image import UNITS, Image, resampled
from tumor_fem.io.images.registration import Anatomy
from tumor_fem.io.images.template import VOXEL, coarsened, load_template
from tumor_fem.io.images.template_search import Search, crown

# The least and the most that a human brain or head measures along any axis, in mm.
_SMALLEST, _LARGEST = 40.0, 500.0
# The sizes of a human brain along an axis, as multiples of the template's, which is a large one.
_SCALES = (0.7, 1.2)
# Hardly any skull holds more litres than this, and nearly every scalp does.
_MOST_VOLUME = 2.1
# Within this many mm of the middle of its crown, a head holds only brain.
_CORE = 45.0
_LEAST_DICE, _LEAST_SIMILARITY, _LEAST_COVERED = 0.94, 0.6, 0.85
# A larger turn, in degrees, lies nearer to another orientation of the axes than to the header's.
_MOST_ROTATION = 45.0
_STRIP = (
    "strip the skull with a tool such as SynthStrip or HD-BET, and give its brain mask as `mask`, "
    "with no `anatomy` in [domain]"
)


@dataclass(frozen=True, eq=False)
class TemplateFit:
    """Where the template lies in a patient.

    Attributes:
        matrix: 4 × 4, from the template's mm to the patient's world.
        unit: the patient's unit of length, as stated or else as the image's size suggests.
        grid: the header of the patient's image, with voxels about as large as the template's.
        covered: the share of the template's brain that the image reaches.
        dice: of the two brains, if the image is a mask.
        similarity: as for a `Motion`, if the image is not a mask.
    """

    name: str
    matrix: np.ndarray
    unit: str
    grid: Image
    covered: float
    dice: float | None
    similarity: float | None

    @property
    def scales(self) -> np.ndarray:
        """The patient's size over the template's: across, from back to front, and upwards."""
        return np.linalg.norm(self.matrix[:3, :3], axis=0) * UNITS[self.unit]

    @property
    def litres(self) -> float:
        """The volume of the template's brain as it lies in the patient."""
        brain = load_template().brain.moved(self.matrix)
        voxel = abs(np.linalg.det(brain.affine)) * UNITS[self.unit] ** 3
        return float(brain.data.sum() * voxel / 1e6)

    @property
    def rotation(self) -> float:
        """In degrees."""
        return float(np.degrees(Rotation.from_matrix(self._turn).magnitude()))

    @property
    def _turn(self) -> np.ndarray:
        return linalg.polar(self.matrix[:3, :3])[0]

    @property
    def misgivings(self) -> list[str]:
        partial = f"the image holds only {self.covered:.0%} of the brain"
        return self._faults + [partial] * (self.covered < _LEAST_COVERED)

    @property
    def _faults(self) -> list[str]:
        """The signs that the template lies on something other than the brain."""
        found = []
        if self.dice is not None and self.dice < _LEAST_DICE:
            found.append(f"the brains differ in shape (Dice {self.dice:.2f})")
        if self.similarity is not None and self.similarity < _LEAST_SIMILARITY:
            found.append(f"the images are unalike (similarity {self.similarity:.2f})")
        if self.scales.min() < _SCALES[0] or self.scales.max() > _SCALES[1]:
            found.append(f"it is scaled by {', '.join(f'{s:.2f}' for s in self.scales)}")
        if self.litres > _MOST_VOLUME:
            found.append(f"it has {self.litres:.1f} L, so takes in more than a brain")
        return found

    @property
    def notes(self) -> list[str]:
        look = "Look at it with `tumor-fem check --out`."
        if misgivings := self.misgivings:
            return [
                f"The template fits {self.name} poorly: {', and '.join(misgivings)}. It needs a "
                f"whole human brain; {_STRIP}. {look}"
            ]
        if self.rotation <= _MOST_ROTATION:
            return []
        front, top = (_direction(self._turn[:, axis]) for axis in (1, 2))
        return [
            f"{self.name} does not lie as its header says: the template fits best with the front "
            f"towards {front} and the top towards {top}, not +y and +z, and is used so. {look}"
        ]

    def values(self, own: Image, points: np.ndarray) -> np.ndarray:
        """One of the template's images at the patient's points."""
        return np.nan_to_num(values_at(own.moved(self.matrix), points))

    def brain(self) -> Image:
        """The template's brain as a mask of the patient, which a poor fit cannot give."""
        if self._faults:
            raise InputError(
                f"no brain can be found in {self.name}, as the template fits it poorly: "
                f"{', and '.join(self.misgivings)}. It needs a whole human brain; {_STRIP}"
            )
        inside = resampled(load_template().brain.moved(self.matrix), self.grid) > 0.5
        return replace(self.grid, data=inside.astype(np.int32))


def fit_template(image: Image, name: str, outline: bool) -> TemplateFit:
    """Register the template to a brain's `outline`, or else to a structural image."""
    template = load_template()
    if min(image.extent) < 4:
        raise InputError(
            f"{name} has shape {image.shape}, and the template needs a whole brain in 3D. For a "
            '2D mesh, give the 3D image and a plane, as in slice = "z=10"'
        )
    image = replace(image, data=image.data > 0) if outline else image
    unit = image.unit or _likeliest_unit(image)
    in_mm = np.diag([UNITS[unit]] * 3 + [1])
    small = coarsened(image.moved(in_mm), VOXEL)
    small = replace(small, data=_solid(small)) if outline else small
    head = _head(small, name, unit)
    search = Search(template, head if outline else _dimmed(small, head, name), outline)

    def judged(matrix: np.ndarray) -> TemplateFit:
        if np.linalg.det(matrix) <= 0:
            raise InputError(f"the template cannot be laid on {name}; it needs a whole human brain")
        brain = template.brain.moved(matrix)
        laid = resampled(brain, small)
        voxels = abs(np.linalg.det(small.affine) / np.linalg.det(brain.affine))
        return TemplateFit(
            name=name,
            matrix=np.linalg.inv(in_mm) @ matrix,
            unit=unit,
            grid=replace(small.bare(), affine=np.linalg.inv(in_mm) @ small.affine),
            covered=float(voxels * laid.sum() / brain.data.sum()),
            dice=_dice(laid > 0.5, small.data > 0.5) if outline else None,
            similarity=None if outline else search.score(matrix),
        )

    fit = judged(search.best())
    # Part of a brain fits about as badly any way up, so only a good fit overrules the header.
    return judged(search.upright()) if fit.misgivings and fit.rotation > _MOST_ROTATION else fit


def _dice(one: np.ndarray, other: np.ndarray) -> float:
    return float(2 * np.sum(one & other) / (one.sum() + other.sum()))


def _likeliest_unit(image: Image) -> str:
    """The unit in which the image is nearest to a head's size."""
    width = np.max(image.spacing * image.extent)
    return min(UNITS, key=lambda unit: abs(np.log(width * UNITS[unit] / 200)))


def _solid(mask: Image) -> np.ndarray:
    """The mask with its sulci and ventricles filled, as the template's brain is."""
    closed = ndimage.grey_closing(mask.data, np.ceil(3 * VOXEL / mask.spacing).astype(int))
    holes = ndimage.binary_fill_holes(closed > 0.5) & (closed <= 0.5)
    return np.maximum(closed, holes)


def _head(image: Image, name: str, unit: str) -> Anatomy:
    """The image, in mm, if it shows something of a head's size."""
    _check_size(image.corners, name, unit, most=np.inf)
    head = Anatomy(image, name)
    _check_size(head.points, name, unit, most=_LARGEST)
    return head


def _dimmed(image: Image, head: Anatomy, name: str) -> Anatomy:
    """The image with nothing brighter than the brain.

    Mutual information ignores signs, so it would match the template's dark rim to a bright scalp.
    """
    points = apply_affine(image.affine, np.moveaxis(np.indices(image.extent), 0, -1))
    core = image.data[np.linalg.norm(points - crown(head, np.eye(3)[2]), axis=-1) < _CORE]
    return Anatomy(replace(image, data=np.minimum(image.data, np.percentile(core, 90))), name)


def _check_size(points: np.ndarray, name: str, unit: str, most: float) -> None:
    spans = np.ptp(points, axis=0)
    if spans.min() < _SMALLEST or spans.max() > most:
        raise InputError(
            f"{name} shows something of {' × '.join(f'{s / UNITS[unit]:.3g}' for s in spans)} "
            f"{unit}, and the template needs a whole human brain. Check the file and its unit"
        )


def _direction(vector: np.ndarray) -> str:
    axis = np.abs(vector).argmax()
    return "-+"[int(vector[axis] > 0)] + "xyz"[axis]
