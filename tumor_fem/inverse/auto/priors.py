"""Gaussian priors N(mean, T Tᵀ + K(θ)): a fixed trend T, and variation with hyperparameters θ."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from tumor_fem.inverse.auto.block_diagonal import BlockDiagonal, slices
from tumor_fem.inverse.splines import Lattice

#: Hyperparameters by keys such as "warp.std".
Theta = Mapping[str, float]

# Directions with less than this fraction of a covariance's largest variance are rounding error.
_RANK = 1e-10
# Total variation uses √(|∇f|² + ε²), with ε this fraction of the RMS gradient.
_TV_ROUNDING = 0.01


@dataclass(frozen=True)
class Hyper:
    """A positive hyperparameter, log-normal about `median`, unless it is `given`.

    Attributes:
        spread: the standard deviation of its logarithm.
        first: the search's initial value, if not the median.
        least, most: the bounds at which the hyperprior is truncated.
    """

    median: float
    spread: float
    given: float | None = None
    first: float | None = None
    least: float = 0.0
    most: float = np.inf

    @property
    def start(self) -> float:
        return self.given or min(max(self.first or self.median, self.least), self.most)


class Prior:
    """With no hyperparameters, c = mean + trend @ z for a standard normal z."""

    kind = "fixed"
    #: A further trend, on variables that several priors have in common.
    shared: np.ndarray | None = None

    def __init__(self, mean: np.ndarray, trend: np.ndarray, **hypers: Hyper) -> None:
        self.mean, self.trend, self.hypers = mean, trend, hypers

    def variation(self, **theta: float) -> list[np.ndarray]:
        """K, and then its derivative in the logarithm of each hyperparameter."""
        return [np.zeros((len(self.mean),) * 2)]

    def flat(self, **theta: float) -> dict[str, float]:
        """Hyperparameters at which K is negligible, so that only the trend is left."""
        return theta | {"std": _RANK * theta["std"]}

    def adapted(self, coefficients: np.ndarray) -> "Prior":
        """The Gaussian that approximates a non-Gaussian prior at these coefficients."""
        return self


class Independent(Prior):
    """K = std² I."""

    def variation(self, **theta: float) -> list[np.ndarray]:
        covariance = theta["std"] ** 2 * np.eye(len(self.mean))
        return [covariance, 2 * covariance]


class Smooth(Prior):
    """K = std² exp(−d² / 2 length²), at distances d between places."""

    kind = "smooth"

    def __init__(self, level: Prior, places: np.ndarray, std: Hyper, length: Hyper) -> None:
        super().__init__(level.mean, level.trend, std=std, length=length)
        self._squares = cdist(places, places, "sqeuclidean")

    def variation(self, **theta: float) -> list[np.ndarray]:
        # The cap keeps denormal numbers, which are slow, out of the factorisations.
        squares = np.minimum(self._squares / theta["length"] ** 2, 160)
        bell, size = np.exp(-squares / 2), len(self.mean)
        covariance, slope = _padded(bell, size, 1), _padded(bell * squares, size, 0)
        return [theta["std"] ** 2 * matrix for matrix in (covariance, 2 * covariance, slope)]


class H1(Prior):
    """The penalty (weight / 2) ∫ |∇f|², by differences on the lattice."""

    kind = "h1"

    def __init__(self, level: Prior, lattice: Lattice, std: Hyper, weight: float | None) -> None:
        """`std` is the hyperprior of the field's standard deviation, which sets the weight's."""
        self._lattice, self._std, self._differences = lattice, std, lattice.differences()
        self._extent = float(np.ptp(lattice.nodes, axis=0).max())
        super().__init__(level.mean, level.trend)
        self._unit = self._covariance(self._conductance(self.mean))
        median = np.diag(self._unit).mean() / std.median**2
        self.hypers = {"weight": Hyper(median, 2 * std.spread, weight)}

    def _conductance(self, coefficients: np.ndarray) -> np.ndarray:
        return np.ones(len(self._lattice.nodes))

    def _covariance(self, conductance: np.ndarray) -> np.ndarray:
        weights = np.prod(self._lattice.spacing) * conductance
        precision = sum(d.T @ sparse.diags_array(weights) @ d for d in self._differences)
        # A small ridge makes the precision definite; the constant mode is then removed again.
        pull = weights.min() / self._extent**2 * np.eye(len(weights))
        covariance = linalg.inv(precision + pull, assume_a="pos")
        covariance -= covariance.mean()
        return _padded(covariance, len(self.mean), np.diag(covariance).mean())

    def variation(self, **theta: float) -> list[np.ndarray]:
        return [self._unit / theta["weight"], -self._unit / theta["weight"]]

    def flat(self, **theta: float) -> dict[str, float]:
        return {"weight": theta["weight"] / _RANK**2}


class TotalVariation(H1):
    """The penalty weight · ∫ |∇f|, by lagged diffusivity: H¹ with the local weights 1 / |∇f|."""

    kind = "tv"

    def _conductance(self, coefficients: np.ndarray) -> np.ndarray:
        squares = sum((d @ coefficients[: d.shape[1]]) ** 2 for d in self._differences)
        usual = self._std.median / self._extent
        if np.mean(squares) < (_TV_ROUNDING * usual) ** 2:
            return np.full(len(self._lattice.nodes), 1 / usual)
        return 1 / np.sqrt(squares + _TV_ROUNDING**2 * np.mean(squares))

    def adapted(self, coefficients: np.ndarray) -> Prior:
        other = copy(self)
        other._unit = self._covariance(self._conductance(coefficients))
        return other


class Tied(Prior):
    """Another prior, in which the levels W c are instead `mean` + `root` z, for shared variables z.

    `raising` is G, with W G = I: the change of c that raises each level by 1. What is left of c,
    (I − G W) c, keeps its law.
    """

    def __init__(
        self,
        own: Prior,
        weights: np.ndarray,
        raising: np.ndarray,
        mean: np.ndarray,
        root: np.ndarray,
    ) -> None:
        self._own, self._weights, self._raising = own, weights, raising
        centre = self._rest(own.mean) + raising @ mean
        super().__init__(centre, self._rest(own.trend), **own.hypers)
        self.kind, self.shared = own.kind, raising @ root

    def _rest(self, columns: np.ndarray) -> np.ndarray:
        return columns - self._raising @ (self._weights @ columns)

    def variation(self, **theta: float) -> list[np.ndarray]:
        return [self._rest(self._rest(matrix).T) for matrix in self._own.variation(**theta)]

    def flat(self, **theta: float) -> dict[str, float]:
        return self._own.flat(**theta)

    def adapted(self, coefficients: np.ndarray) -> Prior:
        other = copy(self)
        other._own = self._own.adapted(coefficients)
        return other


def rough(lattice: Lattice, std: float, length: float) -> Prior:
    """A zero-mean prior with the exponential covariance std² exp(−d / length), which is rough."""
    correlation = np.exp(-cdist(lattice.nodes, lattice.nodes) / length)
    size = len(correlation) + lattice.partial
    return Prior(np.zeros(size), std * linalg.cholesky(_padded(correlation, size, 1), lower=True))


def _padded(matrix: np.ndarray, size: int, corner: float) -> np.ndarray:
    """The matrix, plus an independent variance `corner` if the basis has a remainder function."""
    return linalg.block_diag(matrix, corner) if size > len(matrix) else matrix


def settings_of(name: str, prior: Prior, theta: Theta) -> dict[str, float]:
    """One prior's entries of θ."""
    return {key: theta[f"{name}.{key}"] for key in prior.hypers}


class Factor(BlockDiagonal):
    """The pivoted Cholesky factor L of some priors' covariance at θ, truncated at its rank. Serial.

    Directions with less variance than a prior's entry in `floors` are left out too. Priors that
    share variables make one block, which ends with those.

    Attributes:
        parts: the columns that are each prior's own.
    """

    def __init__(
        self, priors: Mapping[str, Prior], theta: Theta, floors: Mapping[str, float]
    ) -> None:
        self._priors, self._pivots, blocks = priors, {}, []
        for name, prior in priors.items():
            covariance, *changes = prior.variation(**settings_of(name, prior, theta))
            peak = np.diag(covariance).max()
            least = max(_RANK * peak, floors.get(name, 0))
            # A slight scaling breaks ties between pivots, which rounding would otherwise decide.
            tilt = 1 + 1e-3 * np.sin(np.arange(len(covariance)))
            triangle, order, rank, _ = linalg.lapack.dpstrf(
                tilt[:, None] * covariance * tilt, tol=least, lower=1
            )
            rank *= peak > least
            root = np.empty((len(covariance), rank))
            root[order - 1] = np.tril(triangle)[:, :rank] / tilt[order - 1, None]
            self._pivots[name] = root, order[:rank] - 1, changes
            blocks.append(np.hstack([prior.trend, root]))
        widths = [block.shape[1] for block in blocks]
        tied = {k: p.shared for k, p in enumerate(priors.values()) if p.shared is not None}
        count, size = (max(tied) + 1, tied[max(tied)].shape[1]) if tied else (0, 0)
        self.parts = slices([*widths[:count], size, *widths[count:]])
        del self.parts[count]
        if tied:
            border = np.vstack(
                [tied.get(k, np.zeros((len(blocks[k]), size))) for k in range(count)]
            )
            blocks[:count] = [np.hstack([linalg.block_diag(*blocks[:count]), border])]
        super().__init__(blocks)

    @cached_property
    def slopes(self) -> dict[str, tuple[slice, np.ndarray]]:
        """For each hyperparameter, its columns of L and the matrix A with ∂K/∂log θ = L A Lᵀ."""
        found = {}
        for (name, prior), columns in zip(self._priors.items(), self.parts, strict=True):
            root, pivots, changes = self._pivots[name]
            inverse = linalg.solve_triangular(root[pivots], np.eye(len(pivots)), lower=True)
            for key, change in zip(prior.hypers, changes, strict=True):
                slope = inverse @ change[np.ix_(pivots, pivots)] @ inverse.T
                found[f"{name}.{key}"] = slice(columns.stop - len(pivots), columns.stop), slope
        return found
