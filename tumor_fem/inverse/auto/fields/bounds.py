"""Smooth maps from an unbounded Gaussian variable to a coefficient within its bounds."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit


@dataclass(frozen=True)
class Link:
    """The identity, bent over a width `softness` at each finite bound."""

    low: float = -np.inf
    high: float = np.inf
    softness: float = 1.0

    @property
    def linear(self) -> bool:
        return np.isinf(self.low) and np.isinf(self.high)

    def derivatives(self, latent: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The value, and its first and second derivative."""
        value = np.clip(latent, self.low, self.high)
        slope, bend = np.ones_like(latent), np.zeros_like(latent)
        for bound, side in ((self.low, 1), (self.high, -1)):
            if np.isfinite(bound):
                past = side * (bound - latent) / self.softness
                value = value + side * self.softness * np.log1p(np.exp(-np.abs(past)))
                slope = slope - expit(past)
                bend = bend + side * expit(past) * expit(-past) / self.softness
        return value, slope, bend

    def __call__(self, latent: np.ndarray) -> np.ndarray:
        return self.derivatives(latent)[0]

    def inverse(self, values: np.ndarray | float) -> np.ndarray:
        """The latent of values that are first moved a little inside the bounds."""
        margin = 0.01 * self.softness
        latent = np.clip(values, self.low + margin, self.high - margin)
        inside = [(latent - self.low) / self.softness, (self.high - latent) / self.softness]
        lower, upper = (self.softness * np.log(-np.expm1(-distance)) for distance in inside)
        return latent + lower - upper
