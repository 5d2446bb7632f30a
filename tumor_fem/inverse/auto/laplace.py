"""The Laplace approximation of the posterior, and the evidence that it gives. Serial."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from tumor_fem.inverse.auto.objective import Covariances, Evaluation, cholesky
from tumor_fem.inverse.auto.priors import Theta


@dataclass(frozen=True)
class Hessian:
    """Blocks of the Gauss-Newton Hessian, for the residuals' Jacobian J in the coefficients.

    `own` is Jᵀ W J, summed over the observations of each noise factor s. `with_errors` is Pᵀ W J
    for each scan. The symbols are those of `objective.py` and `likelihoods.py`.
    """

    own: np.ndarray
    with_errors: np.ndarray


@dataclass(frozen=True)
class Linear:
    """The model linearised at `here`. `parts` splits the gradient by noise factor s."""

    here: Evaluation
    parts: np.ndarray
    hessian: Hessian


class Laplace:
    """The Gaussian posterior of the linearised model, for given hyperparameters.

    Its variables are the whitened unknowns z and each scan's whitened errors e, all standard normal
    under the priors. Scans are coupled only through z, so the precision matrix is block-arrow, and
    each scan's e is eliminated by a Schur complement.

    Attributes:
        information: what the data add to the precision of z, once the errors are integrated out.
    """

    def __init__(self, model: Linear, covariances: Covariances) -> None:
        self.model = model
        self.here = model.here
        self.hessian = model.hessian
        self.covariances = covariances
        unknowns = covariances.unknowns
        errors = covariances.errors
        objective = covariances.objective
        self._groups = objective.groups[objective.scans]
        scans = zip(
            covariances.triangles, covariances.of_scans, self.hessian.with_errors, strict=True
        )
        self._edges = [
            _solve(triangle, -weight * unknowns.pull(errors.pull(products).T).T, "T")
            for triangle, weight, products in scans
        ]
        self._told = [
            w * unknowns.around(own)
            for w, own in zip(covariances.precisions, self.hessian.own, strict=True)
        ]
        self._sizes = np.sum([np.diag(told) for told in self._told], axis=0)
        for group, edge in zip(self._groups, self._edges, strict=True):
            self._told[group] -= edge.T @ edge
        self.information = np.sum(self._told, axis=0)
        self.root = self.root_with(self.information)

    def under(self, changes: Theta) -> "Laplace":
        """The posterior of the same linearised model, with some hyperparameters changed."""
        given = self.covariances
        other = Covariances(given.objective, {**given.theta, **changes}, given.pilot)
        return Laplace(self.model, other)

    def root_with(self, information: np.ndarray) -> np.ndarray:
        """R with RᵀR = I + information."""
        return cholesky(information, self._sizes)

    def solve(self, z: np.ndarray, errors: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The posterior covariance's product with a vector, or columns, of all the variables."""
        triangles, edges = self.covariances.triangles, self._edges
        halves = [_solve(r, part, "T") for r, part in zip(triangles, errors, strict=True)]
        z = z - sum(edge.T @ half for edge, half in zip(edges, halves, strict=True))
        z = _solve(self.root, _solve(self.root, z, "T"))
        scans = zip(triangles, edges, halves, strict=True)
        return z, np.reshape(
            [_solve(r, half - edge @ z) for r, edge, half in scans], np.shape(errors)
        )

    def moments(self, step: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """For each scan, −Pᵀ W (r − P e), after a step in the coefficients and moves in e."""
        grams = self.covariances.objective.grams
        slopes = self.here.error_gradients - self.hessian.with_errors @ step
        return slopes + (moves[:, None] @ grams)[:, 0]

    def _misfit(self, z: np.ndarray, e: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each noise factor s: the linearised χ², and the gradients of χ²/2 in z and e."""
        here, given, crossed = self.here, self.covariances, self.hessian.with_errors
        step = given.coefficients(z) - here.coefficients
        moves = given.errors.apply(e.T).T - here.errors
        gradients = self.model.parts / here.precisions[:, None]
        sums = np.bincount(given.objective.groups, here.squares) / here.precisions
        members, weights = np.equal.outer(range(len(sums)), self._groups), given.precisions
        slope = gradients + self.hessian.own @ step - members @ (moves[:, None] @ crossed)[:, 0]
        slopes = self.moments(step, moves)
        change = members @ np.sum(moves * (here.error_gradients + slopes), 1)
        change += (gradients + slope) @ step
        on_errors = (given.of_scans * given.errors.pull(slopes.T)).T
        squares = weights * np.maximum(sums + change, 0)
        return squares, (weights * given.unknowns.pull(slope.T)).T, members[:, :, None] * on_errors

    @cached_property
    def mode(self) -> tuple[np.ndarray, np.ndarray]:
        """The MAP estimate of z and e, with one pass of iterative refinement against rounding."""
        z = np.zeros(len(self.root))
        e = np.zeros((len(self._edges), self.covariances.errors.shape[1]))
        for _ in range(2):
            _, on_z, on_e = self._misfit(z, e)
            steps = self.solve(on_z.sum(axis=0) + z, list(on_e.sum(axis=0) + e))
            z, e = z - steps[0], e - steps[1].reshape(e.shape)
        return z, e

    @cached_property
    def minimum(self) -> float:
        """The linear model's objective at its mode."""
        z, e = self.mode
        return float(self._misfit(z, e)[0].sum() + z @ z + np.sum(e**2)) / 2

    @cached_property
    def log_marginal(self) -> float:
        """log p(data | θ)."""
        given = self.covariances
        cost = self.minimum - given.objective.counts @ np.log(given.precisions) / 2
        cost += sum(np.log(np.diag(r)).sum() for r in (self.root, *given.triangles))
        return -float(cost + sum(term.normaliser for term in given.objective.likelihoods))

    @property
    def log_evidence(self) -> float:
        """log p(data | θ) + log p(θ), up to a constant, for the log-normal hyperpriors."""
        theta, hypers = self.covariances.theta, self.covariances.objective.hypers
        scores = [
            np.log(theta[key] / h.median) / h.spread for key, h in hypers.items() if not h.given
        ]
        return self.log_marginal - float(np.sum(np.square(scores))) / 2

    @cached_property
    def _explained(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The resolution matrices, I − posterior covariance: of z, and of e summed over scans.

        The third value is the effective degrees of freedom due to the data of each noise factor s.
        """
        spread, size = _inverse(self.root), self.covariances.errors.shape[1]
        covariance, of_errors = spread @ spread.T, np.zeros((size, size))
        given = np.array([np.vdot(covariance, told) for told in self._told])
        for group, triangle, edge in zip(
            self._groups, self.covariances.triangles, self._edges, strict=True
        ):
            inverse = _inverse(triangle)
            own = np.hstack([inverse, inverse @ (edge @ spread)])
            of_errors += np.eye(size) - own @ own.T
            given[group] += size - np.sum(own**2)
        return np.eye(len(spread)) - covariance, of_errors, given

    def freedom(self) -> dict[str, float]:
        """The effective degrees of freedom of each unknown and each kind of error."""
        given, found = self.covariances, dict[str, float]()
        groups = given.objective.parameters.named, given.objective.errors
        factors = given.unknowns, given.errors
        for names, factor, matrix in zip(groups, factors, self._explained[:2], strict=True):
            pairs = zip(names, factor.parts, strict=True)
            found |= {name: float(np.diag(matrix)[part].sum()) for name, part in pairs}
        return found

    def slopes(self, keys: Sequence[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Derivatives in the logarithms of these hyperparameters.

        They are the gradient of −log_evidence, the average information that approximates its
        Hessian (Gilmour, Thompson and Cullis 1995), and the sensitivity of the mode's z to each.
        """
        (z, e), given = self.mode, self.covariances
        squares, on_z, on_e = self._misfit(z, e)
        objective, gradient = given.objective, np.zeros(len(keys))
        pushes, on_errors = np.zeros((len(z), len(keys))), np.zeros((*e.shape, len(keys)))
        groups = (
            (given.unknowns, z[None], pushes[None], self._explained[0]),
            (given.errors, e, on_errors, self._explained[1]),
        )
        noise = np.isin(keys, objective.noises)
        chosen = [objective.noises.index(key) for key in keys if key in objective.noises]
        gradient[noise] = (objective.counts - squares - self._explained[2])[chosen]
        pushes[:, noise] = 2 * on_z[chosen].T
        on_errors[:, :, noise] = 2 * np.moveaxis(on_e[chosen], 0, 2)
        for j, key in enumerate(keys):
            for factor, values, moves, explained in groups:
                if key in factor.slopes:
                    part, slope = factor.slopes[key]
                    moves[:, part, j] = values[:, part] @ slope
                    gradient[j] = np.vdot(slope, explained[part, part]) / 2
                    gradient[j] -= np.vdot(values, moves[:, :, j]) / 2
        moves, of_errors = self.solve(pushes, list(on_errors))
        every, moved = (
            np.vstack([top, *rest]) for top, rest in ((pushes, on_errors), (moves, of_errors))
        )
        information = every.T @ (every - moved) / 2
        information[noise] = -every[:, noise].T @ moved / 2
        information[:, noise] = information[noise].T
        information[noise, noise] += 2 * squares[chosen]

        hypers = [objective.hypers[key] for key in keys]
        medians, spreads = np.array([(hyper.median, hyper.spread) for hyper in hypers]).T
        gradient += np.log([given.theta[key] for key in keys] / medians) / spreads**2
        sizes, vectors = np.linalg.eigh(information)
        return gradient, vectors * sizes.clip(0) @ vectors.T + np.diag(spreads**-2), moves


def _solve(triangle: np.ndarray, rhs: np.ndarray, trans: str = "N") -> np.ndarray:
    if rhs.ndim == 1 or not rhs.size:
        return linalg.solve_triangular(triangle, rhs, trans=trans, check_finite=False)
    # Solving the transposed system from the right avoids a copy to Fortran order, and is 1.5 times
    # as fast.
    return linalg.blas.dtrsm(1.0, triangle, rhs.T, side=1, trans_a=trans == "N").T


def _inverse(triangle: np.ndarray) -> np.ndarray:
    return linalg.lapack.dtrtri(triangle)[0] if len(triangle) else triangle
