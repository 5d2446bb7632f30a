"""What one subject's data say of its levels, as a linear measurement of them."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

# The data say nothing of a direction whose variance they lower by under this share.
_ROUNDING = 1e-9


class Measurement(NamedTuple):
    """targets = slopes @ levels + standard normal noise. What is not measured has no slope."""

    slopes: np.ndarray
    targets: np.ndarray

    @classmethod
    def between(
        cls, mean: np.ndarray, prior: np.ndarray, shift: np.ndarray, posterior: np.ndarray
    ) -> "Measurement":
        """The one that turns N(mean, prior) into N(mean + shift, posterior)."""
        left, vectors = linalg.eigh(posterior, prior)
        left = left.clip(np.finfo(float).eps, 1 - _ROUNDING)
        seen = left < 1 - _ROUNDING
        slopes = (vectors * seen * np.sqrt((1 - left) / left)).T
        return cls(slopes, slopes @ mean + seen * (shift @ vectors) / np.sqrt(left * (1 - left)))

    def of_only(self, levels: np.ndarray) -> "Measurement":
        """With a column and a row for each of these levels, if the others have no slope."""
        turn, slopes = np.linalg.qr(self.slopes[:, levels])
        return Measurement(slopes, self.targets @ turn)

    def widened(self, covariance: np.ndarray) -> "Measurement":
        """With a further error of the levels."""
        sizes, vectors = np.linalg.eigh(self.slopes @ covariance @ self.slopes.T)
        whitening = (vectors / np.sqrt(1 + sizes.clip(0))).T
        return Measurement(whitening @ self.slopes, whitening @ self.targets)
