"""ρ₀ as a few small Gaussians, each with a place and a height."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from tumor_fem.inverse.auto.fields.blocks import Block

# Beyond this many widths a seed has no derivative worth keeping.
_REACH = 7.0


@dataclass(frozen=True, eq=False)
class Seeds(Block):
    """The latent has, for each seed, the logarithm of its height and its place in `width`s.

    `basis` only gives the shape. `points` are the local vertices.
    """

    points: np.ndarray = field(kw_only=True)
    width: float = field(kw_only=True)

    def rows(self, latent: np.ndarray) -> np.ndarray:
        """A row for each seed."""
        return latent.reshape(-1, 1 + self.points.shape[1])

    def places(self, latent: np.ndarray) -> np.ndarray:
        return self.width * self.rows(latent)[:, 1:]

    def _bumps(self, latent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[vertex, seed] of the densities, and [vertex, seed, axis] of the offsets."""
        rows = self.rows(latent)
        offsets = self.points[:, None] / self.width - rows[:, 1:]
        squares = np.sum(offsets**2, axis=2)
        return np.exp(np.minimum(rows[:, 0], 100) - squares / 2) * (squares < _REACH**2), offsets

    def field(self, latent: np.ndarray) -> np.ndarray:
        return self._bumps(latent)[0].sum(axis=1)

    def tangent(self, latent: np.ndarray) -> sparse.csr_array:
        bumps, offsets = self._bumps(latent)
        slopes = bumps[:, :, None] * np.insert(offsets, 0, 1, axis=2)
        return sparse.csr_array(slopes.reshape(len(bumps), -1))
