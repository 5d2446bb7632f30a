"""Gaussian priors on a block of latent values, with the logarithms θ of their settings. Serial.

A field's prior is a vague common level, or trend, plus variation about it. Only the
variation has settings.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from tumor_fem.inverse.banks import Banks
from tumor_fem.inverse.splines import Lattice
from tumor_fem.inverse.unknowns import Unknown

# Before the data speak, a field varies by this share of its level, within a factor of e,
_TYPICAL_VARIATION, _VARIATION_SPREAD = 0.3, 1.0
# or of 1.4 for a logarithm, whose scale no unit changes,
_LOG_VARIATION_SPREAD = 0.35
# and over this share of the tumour's extent, within a factor of 2.
_TYPICAL_LENGTH, _LENGTH_SPREAD = 0.2, 0.7
# Total variation is rounded off below this share of the typical gradient.
_TV_ROUNDING = 0.01
# An error's size has a prior that rises towards 0 as this power, so that it vanishes unless the
# data show it at about three standard deviations.
_PULL_TO_ZERO = 2.0


@dataclass(frozen=True)
class Belief:
    """What is assumed of each entry of θ: a normal law, a range, and whether the user fixed it.

    `pull` tilts the law towards small values.
    """

    centre: np.ndarray
    spread: np.ndarray
    low: np.ndarray
    high: np.ndarray
    given: np.ndarray
    pull: np.ndarray

    @classmethod
    def of(cls, *rows: tuple[float, float, float, float, float | None]) -> "Belief":
        """From rows of (typical, spread of the logarithm, least, most, the user's value)."""
        table = np.array([[np.nan if v is None else v for v in row] for row in rows]).reshape(-1, 5)
        typical, spread, least, most, given = table.T
        with np.errstate(divide="ignore"):
            given = np.log(given)
        return cls(np.log(typical), spread, np.log(least), np.log(most), given, 0 * spread)

    @classmethod
    def joined(cls, beliefs: list["Belief"]) -> "Belief":
        columns = zip(*(vars(belief).values() for belief in beliefs), strict=True)
        return cls(*map(np.concatenate, columns))

    def start(self) -> np.ndarray:
        """θ to search from: the user's values, or else typical ones."""
        return np.where(np.isnan(self.given), self.centre, self.given)

    def slope(self, theta: np.ndarray) -> np.ndarray:
        """The gradient of minus the log density."""
        return (theta - self.centre) / self.spread**2 + self.pull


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

    def variation(self, theta: np.ndarray) -> np.ndarray:
        """The covariance without the common level, for a field's prior that has settings."""
        raise NotImplementedError

    def flat(self, theta: np.ndarray) -> np.ndarray:
        """Settings that leave a field no variation."""
        return theta

    def describe(self, theta: np.ndarray) -> dict[str, float | str]:
        return {}


class _FieldPrior(Prior):
    def __init__(self, lattice: Lattice, unknown: Unknown, trend: Prior) -> None:
        self._lattice, self._unknown = lattice, unknown
        self._extent = float(np.max(np.ptp(lattice.nodes, axis=0)))
        super().__init__(trend.mean, trend._factor)

    def _padded(self, matrix: np.ndarray, corner: float) -> np.ndarray:
        """With a row and column for the remainder, which is independent of the rest."""
        return linalg.block_diag(matrix, corner) if self._lattice.partial else matrix

    def factor(self, theta: np.ndarray) -> np.ndarray:
        return np.hstack([self._factor, square_root(self.variation(theta))])


class Smooth(_FieldPrior):
    """Squared-exponential covariance. θ holds its standard deviation and its length."""

    def __init__(
        self, lattice: Lattice, unknown: Unknown, trend: Prior, doubt: float, banks: Banks | None
    ) -> None:
        super().__init__(lattice, unknown, trend)
        self._doubt = doubt
        places = (
            np.hstack([lattice.nodes[banks.splines], banks.detours]) if banks else lattice.nodes
        )
        self._squares = cdist(places, places, "sqeuclidean")

    def belief(self, level: float) -> Belief:
        std, length = _TYPICAL_VARIATION * level, _TYPICAL_LENGTH * self._extent
        shortest = 0.6 * float(self._lattice.spacing.min())
        doubt, given = self._doubt, self._unknown
        return Belief.of(
            (std, doubt, std / np.exp(7 * doubt), std * np.exp(7 * doubt**2), given.std),
            (length, min(_LENGTH_SPREAD, doubt), shortest, 10 * length, given.length),
        )

    def variation(self, theta: np.ndarray) -> np.ndarray:
        std, length = np.exp(theta)
        return std**2 * self._padded(_bell(self._squares, length), 1)

    def flat(self, theta: np.ndarray) -> np.ndarray:
        return theta - [np.log(1e6), 0]

    def slopes(self, theta: np.ndarray) -> list[np.ndarray]:
        covariance = self.variation(theta)
        return [2 * covariance, covariance * self._padded(self._squares, 0) / np.exp(2 * theta[1])]

    def describe(self, theta: np.ndarray) -> dict[str, float | str]:
        return {"kind": "smooth", "std": float(np.exp(theta[0])), "length": float(np.exp(theta[1]))}


class H1(_FieldPrior):
    """The penalty (w/2) ∫ |∇f|², by differences on the lattice. θ holds w."""

    def __init__(self, lattice: Lattice, unknown: Unknown, trend: Prior) -> None:
        super().__init__(lattice, unknown, trend)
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

    def flat(self, theta: np.ndarray) -> np.ndarray:
        return theta + np.log(1e12)

    def slopes(self, theta: np.ndarray) -> list[np.ndarray]:
        return [-self.variation(theta)]

    def describe(self, theta: np.ndarray) -> dict[str, float | str]:
        return {"kind": self._unknown.prior, "weight": float(np.exp(theta[0]))}


class TotalVariation(H1):
    """The penalty w ∫ |∇f|, as the limit of H¹ penalties weighted by 1/|∇f|. θ holds w."""

    def __init__(self, lattice: Lattice, unknown: Unknown, trend: Prior, size: float) -> None:
        super().__init__(lattice, unknown, trend)
        self._least_gradient = 1e-3 * size / self._extent
        self._set_conductance(np.full(len(lattice.nodes), self._extent / size))

    def adapt(self, latent: np.ndarray) -> None:
        squares = sum((d @ latent[: d.shape[1]]) ** 2 for d in self._differences)
        if (typical := np.sqrt(np.mean(squares))) > self._least_gradient:
            self._set_conductance(1 / np.sqrt(squares + (_TV_ROUNDING * typical) ** 2))


class ErrorPrior(Prior):
    """An error about zero: a smooth field on a lattice, or a number of independent values.

    θ holds its standard deviation, and a field's length, which is at least `shortest` spacings.
    """

    def __init__(
        self,
        support: Lattice | int,
        first: float,
        std: float | None,
        length: float | None = None,
        may_vanish: bool = True,
        shortest: float = 0.5,
    ) -> None:
        rows = [(first, 10.0, 1e-9 * first, 100 * first, std)]
        self._squares = None
        if isinstance(support, Lattice):
            self._squares = cdist(support.nodes, support.nodes, "sqeuclidean")
            spacing, extent = float(support.spacing.min()), float(np.sqrt(self._squares.max()))
            rows.append((1.5 * spacing, _LENGTH_SPREAD, shortest * spacing, extent, length))
        self.mean = np.zeros(len(support.nodes) if isinstance(support, Lattice) else support)
        self._belief = replace(
            Belief.of(*rows), pull=may_vanish * _PULL_TO_ZERO * np.eye(len(rows))[0]
        )

    def belief(self, level: float) -> Belief:
        return self._belief

    def _covariance(self, theta: np.ndarray) -> np.ndarray:
        if self._squares is None:
            return np.exp(2 * theta[0]) * np.eye(len(self.mean))
        return np.exp(2 * theta[0]) * _bell(self._squares, np.exp(theta[1]))

    def factor(self, theta: np.ndarray) -> np.ndarray:
        if np.isinf(theta[0]):
            return np.empty((len(self.mean), 0))
        return square_root(self._covariance(theta), 1e-7)

    def slopes(self, theta: np.ndarray) -> list[np.ndarray]:
        if np.isinf(theta[0]):
            return []
        covariance = self._covariance(theta)
        if self._squares is None:
            return [2 * covariance]
        return [2 * covariance, covariance * self._squares / np.exp(2 * theta[1])]


def field_prior(
    lattice: Lattice,
    unknown: Unknown,
    trend: Prior,
    size: float,
    logarithm: bool,
    banks: Banks | None = None,
) -> Prior:
    if unknown.prior == "tv":
        return TotalVariation(lattice, unknown, trend, size)
    if unknown.prior == "h1":
        return H1(lattice, unknown, trend)
    return Smooth(
        lattice, unknown, trend, _LOG_VARIATION_SPREAD if logarithm else _VARIATION_SPREAD, banks
    )


def rough_prior(lattice: Lattice, std: float) -> Prior:
    """A loose prior about zero, with exponential covariance, that barely constrains any scale."""
    length = _TYPICAL_LENGTH * np.max(np.ptp(lattice.nodes, axis=0))
    covariance = np.exp(-cdist(lattice.nodes, lattice.nodes) / length)
    factor = std * linalg.cholesky(covariance, lower=True)
    factor = linalg.block_diag(factor, std) if lattice.partial else factor
    return Prior(np.zeros(len(factor)), factor)


def _bell(squares: np.ndarray, length: float) -> np.ndarray:
    # The cap keeps denormal numbers, which are slow, out of the factorisations.
    return np.exp(-np.minimum(0.5 * squares / length**2, 80))


def square_root(covariance: np.ndarray, tolerance: float = 1e-13) -> np.ndarray:
    """A factor L with L Lᵀ = covariance and as few columns as its numerical rank."""
    tolerance *= np.diag(covariance).max()
    triangle, pivots, rank, _ = linalg.lapack.dpstrf(covariance, tol=tolerance, lower=1)
    factor = np.empty((len(covariance), rank))
    factor[pivots - 1] = np.tril(triangle)[:, :rank]
    return factor
