"""Find the rigid motion between two images of one anatomy, with SimpleITK. Serial."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from tumor_fem.errors import InputError
from tumor_fem.io.images.grids import plane_frame
from tumor_fem.io.images.image import Image, resampled
from tumor_fem.io.images.writing import itk_image

# For each level of the pyramid: the anatomy's width over the resolution, the number of sample
# points, and the bins of their joint histogram.
_LEVELS = ((16, 2_000, 32), (32, 6_000, 48), (128, 25_000, 64))
# The reverse registration starts this many radians, and this fraction of the width, off the answer.
_NUDGE = 0.04
#: A head turns less than this in a scanner's coil, in degrees.
MOST_ROTATION = 30.0


@dataclass(frozen=True, eq=False)
class Motion:
    """The rigid transform that registers an image to a reference, and its quality.

    Attributes:
        matrix: 4 × 4, from the image's world to the reference's.
        rotation: in degrees.
        shift: how far the middle of the anatomy moves.
        doubt: the inverse-consistency error, or RMS distance over the anatomy between the forward
            and the reverse registration.
        similarity: within the anatomy, from 0 for unrelated values to 1 for values that determine
            each other. It is Linfoot's coefficient, so the images' contrasts may differ.
        attainable: the reference's similarity to itself shifted by a voxel, as a yardstick. It is
            low for an image with little structure.
        voxel: the reference's shortest voxel edge.
        parts_tumours: the two visits' tumours overlap less after it than before.
    """

    matrix: np.ndarray
    rotation: float
    shift: float
    doubt: float
    similarity: float
    attainable: float
    voxel: float
    parts_tumours: bool = False

    @property
    def misgivings(self) -> list[str]:
        found = []
        if self.similarity < self.attainable / 2:
            found.append(f"the images are unalike (similarity {self.similarity:.2f})")
        if self.doubt > self.voxel / 2:
            found.append(f"two searches ended {self.doubt:.2g} apart")
        if self.rotation > MOST_ROTATION:
            found.append(f"it turns the head by {self.rotation:.0f}°")
        return found


class Anatomy:
    """An image made ready for registration. `axes` takes the world to the 2 or 3 axes searched.

    With a `region`, a mask on any grid, only what lies within it is compared.
    """

    def __init__(
        self, image: Image, name: str, axes: np.ndarray | None = None, region: Image | None = None
    ) -> None:
        from skimage.filters import threshold_otsu

        long = np.array(image.extent) > 1
        if axes is None:
            axes = plane_frame(image, max(2, int(long.sum())), None, name)
        if long.sum() != len(axes) or np.array(image.extent)[long].min() < 4:
            raise InputError(
                f"{name} has shape {image.shape}; to be registered it needs {len(axes)} axes of "
                "at least 4 voxels, as the first visit's anatomy has"
            )
        data = image.data.squeeze()
        within = np.ones(data.shape, bool)
        if region is not None:
            within = resampled(region, image, order=0).squeeze()
            if not within.any():
                raise InputError(f"the anatomy_mask of {name} marks none of it; check its header")
        known = data[np.isfinite(data) & within]
        if not len(known) or not np.ptp(known):
            raise InputError(f"{name} is blank, so it shows no anatomy to register by")
        # A few bright voxels must not take up most of the histogram's bins.
        low, high = known.min(), np.percentile(known[known > known.min()], 99.8)
        if not np.isfinite(data).all():
            gaps = ndimage.distance_transform_edt(~np.isfinite(data), None, False, True)
            data = data[tuple(gaps)]
        self.data = np.clip((data - low) / (high - low), 0, 1).astype(np.float32)
        self.axes = axes
        self.affine = from_matvec(axes @ image.affine[:3, :3][:, long], axes @ image.affine[:3, 3])
        self.spacing = image.spacing[long]
        #: The region as an ITK image, and its share of the voxels.
        self.mask = None if region is None else itk_image(within.view(np.uint8), self.affine)
        self.share = float(within.mean())
        tissue = self.data > threshold_otsu(self.data.ravel()) if region is None else within
        indices = np.argwhere(tissue)
        indices = indices[:: len(indices) // 50_000 + 1]
        #: Points of the tissue, as opposed to the air, and their values.
        self.points, self.values = apply_affine(self.affine, indices), self.data[tuple(indices.T)]
        self.centre = self.points.mean(axis=0)
        self.width = 4 * self.points.std(axis=0).max() + self.spacing.max()
        self._blurred: dict[float, Any] = {}

    def blurred(self, length: float) -> Any:
        """An ITK image with no detail below this length, and no more voxels than that needs."""
        if length not in self._blurred:
            blur = np.maximum(length / self.spacing / 2, 0.3)
            strides = np.maximum(blur * 0.8, 1).astype(int)
            strides = np.minimum(strides, np.array(self.data.shape) // 4)
            data = ndimage.gaussian_filter(self.data, blur, mode="nearest")
            kept = data[tuple(np.s_[::k] for k in strides)]
            self._blurred[length] = itk_image(kept, self.affine * [*strides, 1])
        return self._blurred[length]

    def values_at(self, points: np.ndarray) -> np.ndarray:
        indices = apply_affine(np.linalg.inv(self.affine), points).T
        return ndimage.map_coordinates(self.data, indices, order=1, cval=np.nan)


def register(reference: Anatomy, moving: Anatomy) -> Motion:
    """Maximise Mattes' mutual information on three levels of blur, in both directions.

    The forward search starts both from the headers and from matched centres. The reverse search
    starts from a perturbation of its result, and the two are averaged if they agree.
    """
    dim = len(reference.axes)
    # Thick slices blur each image in its own direction. More blur, alike in both, hides that.
    finest = max(*reference.spacing, *moving.spacing)
    levels = [(max(reference.width / parts, finest), n, bins) for parts, n, bins in _LEVELS]
    # Headers may agree roughly, or only the anatomies' middles may.
    starts = [np.eye(dim + 1), from_matvec(np.eye(dim), moving.centre - reference.centre)]
    found = [_search(reference, moving, start, levels[:2]) for start in starts]
    there = max(found, key=lambda matrix: _similarity(reference, moving, matrix))
    there = _search(reference, moving, there, levels[2:])
    turn = Rotation.from_rotvec([_NUDGE * (dim - 2)] * 2 + [_NUDGE]).as_matrix()[:dim, :dim]
    aside = moving.centre - turn @ moving.centre + _NUDGE * reference.width / dim
    back = _search(moving, reference, np.linalg.inv(there) @ from_matvec(turn, aside), levels[1:])
    seen = [apply_affine(matrix, reference.points) for matrix in (there, np.linalg.inv(back))]
    doubt = float(np.sqrt(np.mean(np.sum((seen[0] - seen[1]) ** 2, axis=1))))
    if doubt < reference.spacing.min() / 2:
        there = _nearest_rigid((there + np.linalg.inv(back)) / 2, reference.centre)
    step = reference.affine[:-1, reference.spacing.argmin()]
    onto, axes = np.linalg.inv(there), reference.axes
    turn = np.eye(3) + axes.T @ (onto[:-1, :-1] - np.eye(dim)) @ axes
    return Motion(
        matrix=from_matvec(turn, axes.T @ onto[:-1, -1]),
        rotation=float(np.degrees(Rotation.from_matrix(turn).magnitude())),
        shift=float(np.linalg.norm(apply_affine(there, reference.centre) - reference.centre)),
        doubt=doubt,
        similarity=_similarity(reference, moving, there),
        attainable=_similarity(reference, reference, from_matvec(np.eye(dim), step)),
        voxel=float(reference.spacing.min()),
    )


def _search(
    fixed: Anatomy, moving: Anatomy, start: np.ndarray, levels: list[tuple[float, int, int]]
) -> np.ndarray:
    """The matrix from `fixed`'s points to `moving`'s."""
    import SimpleITK

    dim = len(fixed.centre)
    motion = SimpleITK.Euler3DTransform() if dim == 3 else SimpleITK.Euler2DTransform()
    motion.SetCenter(fixed.centre.tolist())
    motion.SetMatrix(start[:-1, :-1].ravel().tolist(), 1e-6)
    motion.SetTranslation((apply_affine(start, fixed.centre) - fixed.centre).tolist())
    radius = fixed.width / 2
    for length, samples, bins in levels:
        images = fixed.blurred(length), moving.blurred(length)
        # Samples that fall outside a mask are dropped.
        method = sampled_method(images[0], samples / min(fixed.share, moving.share))
        method.SetMetricAsMattesMutualInformation(bins)
        if fixed.mask is not None:
            method.SetMetricFixedMask(fixed.mask)
        if moving.mask is not None:
            method.SetMetricMovingMask(moving.mask)
        method.SetOptimizerAsRegularStepGradientDescent(length / 3, length / 200, 200, 0.85, 1e-12)
        method.SetOptimizerScales([radius**2] * (2 * dim - 3) + [1.0] * dim)
        improve(motion, method, images)
    turn = np.reshape(motion.GetMatrix(), (dim, dim))
    return from_matvec(turn, np.array(motion.TransformPoint([0.0] * dim)))


def sampled_method(fixed: Any, samples: float) -> Any:
    """A registration that compares about this many points of an ITK image, always the same."""
    import SimpleITK

    method = SimpleITK.ImageRegistrationMethod()
    # With threads, the order of the sums and so the answer would change from run to run.
    method.SetNumberOfThreads(1)
    method.SetNumberOfWorkUnits(1)
    method.SetMetricSamplingStrategy(method.RANDOM)
    method.SetMetricSamplingPercentage(min(1, samples / fixed.GetNumberOfPixels()), 1)
    method.MetricUseFixedImageGradientFilterOff()
    method.MetricUseMovingImageGradientFilterOff()
    method.SetInterpolator(SimpleITK.sitkLinear)
    return method


def improve(transform: Any, method: Any, images: Sequence[Any]) -> None:
    """Move an ITK transform in place. A search that loses the images' overlap stays put."""
    method.SetInitialTransform(transform, inPlace=True)
    before = transform.GetParameters()
    try:
        method.Execute(*images)
    except RuntimeError:
        transform.SetParameters(before)


def _nearest_rigid(matrix: np.ndarray, centre: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix[:-1, :-1])
    return from_matvec(left @ right, apply_affine(matrix, centre) - left @ right @ centre)


def _similarity(fixed: Anatomy, moving: Anatomy, matrix: np.ndarray) -> float:
    found = moving.values_at(apply_affine(matrix, fixed.points))
    seen = np.isfinite(found)
    if seen.sum() < 100:
        return 0.0
    return likeness(fixed.values[seen], found[seen])


def likeness(one: np.ndarray, other: np.ndarray) -> float:
    """√(1 − exp(−2 I)) for the mutual information I of paired values."""
    joint = np.histogram2d(one, other, 16)[0] / len(one)
    apart = np.outer(joint.sum(axis=1), joint.sum(axis=0))
    information = np.sum(joint[joint > 0] * np.log(joint[joint > 0] / apart[joint > 0]))
    return float(np.sqrt(max(0, 1 - np.exp(-2 * information))))
