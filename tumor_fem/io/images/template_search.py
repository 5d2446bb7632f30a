"""Search for the affine map that lays the template on a head, with SimpleITK. Serial.

Lengths are in mm, and matrices take the template's points to the patient's.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from tumor_fem.io.images.registration import Anatomy, improve, likeness, sampled_method
from tumor_fem.io.images.template import VOXEL, Template
from tumor_fem.io.images.writing import itk_image


class Level(NamedTuple):
    length: float
    samples: int
    steps: int


_COARSE = Level(12.0, 2_500, 60)
_FINER = (Level(8.0, 6_000, 80), Level(4.0, 15_000, 60))
# The 24 rotations of a cube. The template is symmetric, so they cover the mirror images too.
_TURNS = Rotation.create_group("O").as_matrix().round()
# Starting pitch angles, since a head tilts more about the left-right axis than about the others.
_NODS = Rotation.from_euler("x", [[0], [-25], [25]], degrees=True).as_matrix()
# How many orientations are searched from, beside the header's own.
_RIVALS = 5
# The top of a head, down to this depth, holds the brain's bulk but no face or neck.
_CROWN = 110.0
# Starting scales, for a large and a small adult brain, of 1.5 and 1.0 L. At its own 1.9 L, the
# template would start on the scalp, whose edge attracts it as the brain's does.
_LARGE, _SMALL = 0.93, 0.81
# A brain's RMS radius along one axis. In this unit, all 12 parameters move its points alike.
_RADIUS = 35.0
# Around the brain, fluid and bone are dark for about this far, as the template is.
_DARK_RIM = 4.0
_OUTLINE_RIM = 16.0


class Search:
    """Compares outlines if the patient's image is a mask, and else the values within the brain."""

    def __init__(self, template: Template, patient: Anatomy, outline: bool) -> None:
        self._patient, self._outline = patient, outline
        self._own = Anatomy(template.brain if outline else template.t1, "the template")
        rim = round((_OUTLINE_RIM if outline else _DARK_RIM) / VOXEL)
        region = ndimage.binary_dilation(template.brain.data > 0.5, iterations=rim)
        self._region = _in_radii(itk_image(region.astype(np.uint8), template.brain.affine))
        indices = np.argwhere(region)[::47]
        self._points = apply_affine(template.brain.affine, indices)
        self._values = self._own.data[tuple(indices.T)]

    def upright(self) -> np.ndarray:
        """The best affine map from the orientation that the header gives."""
        return self._refined(self._upright, _FINER)

    def best(self) -> np.ndarray:
        """The best affine map from whichever orientation does best at the coarse level."""
        starts = [self._likeliest_start(turn) for turn in _TURNS if np.trace(turn) < 3]
        likeliest = sorted(starts, key=self.score)[-_RIVALS:]
        rivals = [self._refined(start, [_COARSE]) for start in likeliest]
        return self._refined(max([self._upright, *rivals], key=self.score), _FINER)

    def score(self, matrix: np.ndarray) -> float:
        """The images' similarity, from 0 to 1."""
        found = self._patient.values_at(apply_affine(matrix, self._points))
        return likeness(self._values, np.nan_to_num(found))

    @cached_property
    def _upright(self) -> np.ndarray:
        scales = [_LARGE] if self._outline else [_LARGE, _SMALL]
        starts = (self._start(nod, scale) for nod in _NODS for scale in scales)
        return max((self._refined(start, [_COARSE]) for start in starts), key=self.score)

    def _likeliest_start(self, turn: np.ndarray) -> np.ndarray:
        return max((self._start(turn @ nod) for nod in _NODS), key=self.score)

    def _start(self, turn: np.ndarray, scale: float = _LARGE) -> np.ndarray:
        if self._outline:
            turn = turn * self._patient.width / self._own.width
            return from_matvec(turn, self._patient.centre - turn @ self._own.centre)
        own, other = crown(self._own, np.eye(3)[2]), crown(self._patient, turn[:, 2])
        return from_matvec(scale * turn, other - scale * turn @ own)

    def _refined(self, start: np.ndarray, levels: Sequence[Level]) -> np.ndarray:
        import SimpleITK

        centre = self._own.centre
        shift = apply_affine(start, centre) - centre
        found = SimpleITK.AffineTransform(start[:3, :3].ravel(), shift / _RADIUS, centre / _RADIUS)
        for length, samples, steps in levels:
            images = [_in_radii(one.blurred(length)) for one in (self._own, self._patient)]
            method = sampled_method(images[0], samples)
            if self._outline:
                method.SetMetricAsMeanSquares()
            else:
                method.SetMetricAsMattesMutualInformation(32)
                method.SetMetricFixedMask(self._region)
            step = length / 3 / _RADIUS
            method.SetOptimizerAsRegularStepGradientDescent(step, step / 60, steps, 0.7, 1e-12)
            improve(found, method, images)
        origin = _RADIUS * np.array(found.TransformPoint([0.0] * 3))
        return from_matvec(np.reshape(found.GetMatrix(), (3, 3)), origin)


def _in_radii(image: Any) -> Any:
    scaled = type(image)(image)
    scaled.SetSpacing(np.divide(image.GetSpacing(), _RADIUS))
    scaled.SetOrigin(np.divide(image.GetOrigin(), _RADIUS))
    return scaled


def crown(head: Anatomy, up: np.ndarray) -> np.ndarray:
    """The middle of the top of a head."""
    heights = head.points @ up
    return head.points[heights > np.percentile(heights, 99.8) - _CROWN].mean(axis=0)
