"""Gaussian priors on a block of latent values, with the logarithms θ of their settings. Serial.

A field's prior is a vague common level plus variation about it. Only the variation has settings.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from tumor_fem.inverse.auto.lattice import Lattice
from tumor_fem.inverse.unknowns import Unknown

# Before the data speak, a field varies by this share of its level, within a factor of e,
_TYPICAL_VARIATION, _VARIATION_SPREAD = 0.3, 1.0
# and over this share of the tumour's extent, within a factor of 2.
_TYPICAL_LENGTH, _LENGTH_SPREAD = 0.2, 0.7
# Total variation is rounded off below this share of the typical gradient.
_TV_ROUNDING = 0.01


@dataclass(frozen=True)
class Belief:
    """What is assumed of each entry of θ: a normal law, a range, and whether the user fixed it."""

    centre: np.ndarray
    spread: np.ndarray
    low: np.ndarray
    high: np.ndarray
    given: np.ndarray

    @classmethod
    def of(cls, *rows: tuple[float, float, float, float, float | None]) -> "Belief":
        """From rows of (typical, spread of the logarithm, least, most, the user's value)."""
        table = np.array([[np.nan if v is None else v for v in row] for row in rows]).reshape(-1, 5)
        typical, spread, least, most, given = table.T
        return cls(np.log(typical), spread, np.log(least), np.log(most), np.log(given))

    @classmethod
    def joined(cls, beliefs: list["Belief"]) -> "Belief":
        columns = zip(*(vars(belief).values() for belief in beliefs), strict=True)
        return cls(*map(np.concatenate, columns))

    def start(self, earlier: np.ndarray | None) -> np.ndarray:
        """θ to search from: the user's values, else an earlier stage's, else typical ones."""
        if earlier is None or not len(earlier):
            earlier = self.centre
        return np.where(np.isnan(self.given), earlier, self.given)


class Prior:
    """A fixed prior: the latent is `mean + factor @ z` with z standard normal."""

    def __init__(self, mean: np.ndarray, factor: np.ndarray) -> None:
        self.mean, self._factor = mean, factor

    def belief(self, level: float) -> Belief:
        """`level` is the field's present typical size."""
        return Belief.of()

    def adapt(self, latent: np.ndarray) -> None:
        """Follow the estimate, for a prior that is Gaussian only locally."""

    def factor(self, theta: np.ndarray) -> np.ndarray:
        return self._factor

    def slopes(self, theta: np.ndarray) -> list[np.ndarray]:
        """The derivative of the covariance in each entry of θ."""
        return []

    def variation(self, theta: np.ndarray) -> np.ndarray | None:
        """The covariance without the common level, if the block is a field."""
        return None

    def describe(self, theta: np.ndarray) -> dict[str, float | str]:
        return {}


class _FieldPrior(Prior):
    def __init__(self, lattice: Lattice, unknown: Unknown, level: float, vague: float) -> None:
        self._lattice, self._unknown = lattice, unknown
        self._extent = float(np.max(np.ptp(lattice.nodes, axis=0)))
        size = len(lattice.nodes) + lattice.partial
        super().__init__(np.full(size, level), np.full((size, 1), vague))

    def _padded(self, matrix: np.ndarray, corner: float) -> np.ndarray:
        """With a row and column for the remainder, which is independent of the rest."""
        return linalg.block_diag(matrix, corner) if self._lattice.partial else matrix

    def variation(self, theta: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def factor(self, theta: np.ndarray) -> np.ndarray:
        return np.hstack([self._factor, square_root(self.variation(theta))])


class Smooth(_FieldPrior):
    """Squared-exponential covariance. θ holds its standard deviation and its length."""

    def __init__(self, lattice: Lattice, unknown: Unknown, level: float, vague: float) -> None:
        super().__init__(lattice, unknown, level, vague)
        self._squares = cdist(lattice.nodes, lattice.nodes, "sqeuclidean")

    def belief(self, level: float) -> Belief:
        std, length = _TYPICAL_VARIATION * level, _TYPICAL_LENGTH * self._extent
        shortest = 0.6 * float(self._lattice.spacing.min())
        return Belief.of(
            (std, _VARIATION_SPREAD, 1e-3 * std, 1e3 * std, self._unknown.std),
            (length, _LENGTH_SPREAD, shortest, 10 * length, self._unknown.length),
        )

    def variation(self, theta: np.ndarray) -> np.ndarray:
        std, length = np.exp(theta)
        # The cap keeps denormal numbers, which are slow, out of the factorisations.
        return std**2 * self._padded(np.exp(-np.minimum(0.5 * self._squares / length**2, 80)), 1)

    def slopes(self, theta: np.ndarray) -> list[np.ndarray]:
        covariance = self.variation(theta)
        return [2 * covariance, covariance * self._padded(self._squares, 0) / np.exp(2 * theta[1])]

    def describe(self, theta: np.ndarray) -> dict[str, float | str]:
        return {"kind": "smooth", "std": float(np.exp(theta[0])), "length": float(np.exp(theta[1]))}


class H1(_FieldPrior):
    """The penalty (w/2) ∫ |∇f|², by differences on the lattice. θ holds w."""

    def __init__(self, lattice: Lattice, unknown: Unknown, level: float, vague: float) -> None:
        super().__init__(lattice, unknown, level, vague)
        self._differences = lattice.differences()
        self._volume = float(np.prod(lattice.spacing))
        self._set_conductance(np.ones(len(lattice.nodes)))

    def _set_conductance(self, conductance: np.ndarray) -> None:
        weights = sparse.diags_array(self._volume * conductance)
        precision = np.sum([(d.T @ weights @ d).toarray() for d in self._differences], axis=0)
        # A faint pull makes the matrix definite; the common level is then taken out again.
        pull = self._volume * conductance.min() / self._extent**2
        covariance = linalg.inv(precision + pull * np.eye(len(precision)), assume_a="pos")
        covariance -= covariance.mean()
        self._unit_variance = float(np.diag(covariance).mean())
        self._unit = self._padded(covariance, self._unit_variance)

    def belief(self, level: float) -> Belief:
        weight = self._unit_variance / (_TYPICAL_VARIATION * level) ** 2
        spread = 2 * _VARIATION_SPREAD
        return Belief.of((weight, spread, 1e-6 * weight, 1e6 * weight, self._unknown.weight))

    def variation(self, theta: np.ndarray) -> np.ndarray:
        return self._unit / np.exp(theta[0])

    def slopes(self, theta: np.ndarray) -> list[np.ndarray]:
        return [-self.variation(theta)]

    def describe(self, theta: np.ndarray) -> dict[str, float | str]:
        return {"kind": self._unknown.prior, "weight": float(np.exp(theta[0]))}


class TotalVariation(H1):
    """The penalty w ∫ |∇f|, as the limit of H¹ penalties weighted by 1/|∇f|. θ holds w."""

    def __init__(
        self, lattice: Lattice, unknown: Unknown, level: float, vague: float, size: float
    ) -> None:
        super().__init__(lattice, unknown, level, vague)
        self._least_gradient = 1e-3 * size / self._extent
        self._set_conductance(np.full(len(lattice.nodes), self._extent / size))

    def adapt(self, latent: np.ndarray) -> None:
        squares = sum((d @ latent[: d.shape[1]]) ** 2 for d in self._differences)
        if (typical := np.sqrt(np.mean(squares))) > self._least_gradient:
            self._set_conductance(1 / np.sqrt(squares + (_TV_ROUNDING * typical) ** 2))


def field_prior(
    lattice: Lattice, unknown: Unknown, level: float, vague: float, size: float
) -> Prior:
    if unknown.prior == "tv":
        return TotalVariation(lattice, unknown, level, vague, size)
    return (Smooth if unknown.prior == "smooth" else H1)(lattice, unknown, level, vague)


def rough_prior(lattice: Lattice, std: float) -> Prior:
    """A loose prior about zero, with exponential covariance, that barely constrains any scale."""
    length = _TYPICAL_LENGTH * np.max(np.ptp(lattice.nodes, axis=0))
    covariance = np.exp(-cdist(lattice.nodes, lattice.nodes) / length)
    factor = std * linalg.cholesky(covariance, lower=True)
    factor = linalg.block_diag(factor, std) if lattice.partial else factor
    return Prior(np.zeros(len(factor)), factor)


def square_root(covariance: np.ndarray) -> np.ndarray:
    """A factor L with L Lᵀ = covariance and as few columns as its numerical rank."""
    tolerance = 1e-13 * np.diag(covariance).max()
    triangle, pivots, rank, _ = linalg.lapack.dpstrf(covariance, tol=tolerance, lower=1)
    factor = np.empty((len(covariance), rank))
    factor[pivots - 1] = np.tril(triangle)[:, :rank]
    return factor
