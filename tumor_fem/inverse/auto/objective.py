"""One stage's negative log posterior, from parameters, their priors and likelihoods.

    J(z; θ) = min over e of  ½ Σₖ |rₖ(ρ) − Pₖ Lₑ eₖ|²_W / sₖ² + ½ Σₖ |eₖ|² + ½ |z|²

Here ρ solves the model with the coefficients mean + L z. Observation k has the residuals rₖ, the
white noise's inverse variances W, and the modes Pₖ of its correlated errors. The hyperparameters θ
set the priors' covariance factors L and Lₑ, and the noise factors s, which multiply the white
noise's standard deviation. The errors e enter linearly, so minimising over them is equivalent to
marginalising them.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from tumor_fem.errors import SolveError
from tumor_fem.inverse.auto.block_diagonal import slices
from tumor_fem.inverse.auto.likelihoods import Likelihood
from tumor_fem.inverse.auto.parameters import Parameters
from tumor_fem.inverse.auto.priors import Factor, Hyper, Prior, Theta
from tumor_fem.parallel import from_root, summed
from tumor_fem.solvers.sweeps import Fields, Sweeper
from tumor_fem.solvers.timegrid import choose_times, weights_at

# A prior's direction is left out if its variance is below this share of what the data can resolve.
_INVISIBLE = 1e-3


@dataclass(frozen=True)
class Evaluation:
    """The misfit at some coefficients, with each scan's errors at their most probable values.

    Attributes:
        wholes, states: the solution at each observation's time, and what that shows of it.
        squares: for each observation, the χ² of its residuals after subtracting its errors P e.
        value, gradient: of J without the term in z; the gradient is in the coefficients.
        stiffness: see `Parameters.stiffness`.
        slopes: for each observation, the derivative of `value` in its whole, as an additive array.
        errors, error_gradients: for each scan, its errors and the gradient of |r|²_W / 2 in them.
        precisions: 1 / s² for each noise factor s, as used in all of these.
    """

    coefficients: np.ndarray
    wholes: list[np.ndarray]
    states: list[np.ndarray]
    squares: np.ndarray
    value: float
    gradient: np.ndarray
    stiffness: np.ndarray
    slopes: dict[int, np.ndarray]
    errors: np.ndarray
    error_gradients: np.ndarray
    precisions: np.ndarray


class Objective:
    """J for a solution that starts at time `start`. All methods are collective.

    Attributes:
        precision: the smallest relative change of the solution that the noisy data can resolve.
        errors: the prior of each kind of correlated error, in the order of the likelihoods' modes.
        scans: the indices of the likelihoods that have such errors.
        noises, groups: the keys of the noise factors s, and each likelihood's index among them.
        counts: the number of independent measurements under each noise factor.
        hypers: all the hyperparameters.
    """

    def __init__(
        self,
        sweeper: Sweeper,
        parameters: Parameters,
        likelihoods: Sequence[Likelihood],
        errors: Mapping[str, Prior],
        noises: Mapping[str, Hyper],
        start: float,
        precision: float,
    ) -> None:
        self.sweeper, self.parameters, self.likelihoods = sweeper, parameters, likelihoods
        self.errors, self.start, self.comm = errors, start, sweeper.space.comm
        self.precision = precision
        self.views = [sweeper.equation.views[term.scan.shows] for term in likelihoods]
        priors = {p.name: p.prior for p, _ in parameters} | dict(errors)
        self.noises = sorted({term.noise for term in likelihoods})
        self.groups = np.array([self.noises.index(term.noise) for term in likelihoods])
        self.counts = np.bincount(self.groups, [term.count for term in likelihoods])
        self.hypers = {key: noises[key] for key in self.noises} | {
            f"{name}.{key}": hyper for name, p in priors.items() for key, hyper in p.hypers.items()
        }
        sizes = [len(prior.mean) for prior in errors.values()]
        self.error_parts = dict(zip(errors, slices(sizes), strict=True))
        self.scans = [k for k, term in enumerate(likelihoods) if term.modes is not None]
        shape = len(self.scans), sum(sizes), sum(sizes)
        #: For each scan, Pᵀ W P.
        self.grams = np.reshape([likelihoods[k].gram for k in self.scans], shape)

    def grid(self, coefficients: np.ndarray, tolerance: float) -> np.ndarray:
        """Times that suit the solution. Easy steps may pass over a window's frames."""
        seen = [term.scan for term in self.likelihoods]
        frames = [o.time for o in seen if o.window and not o.burden]
        stops = [o.time for o in seen if o.burden or not o.window]
        fields = self.parameters.fields(coefficients)
        return choose_times(self.sweeper, fields, self.start, stops, tolerance, frames)

    def states(self, coefficients: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
        """The solution on a time grid, at each observation's time."""
        return self.solution(self.parameters.fields(coefficients), times)

    def solution(self, fields: Fields, times: np.ndarray) -> list[np.ndarray]:
        """The same for any fields."""
        return self._observed(self.sweeper.forward(fields, list(times)), times)

    def shown(self, wholes: Iterable[np.ndarray]) -> list[np.ndarray]:
        """What each observation shows of the solution at its time."""
        return [view.of(whole) for view, whole in zip(self.views, wholes, strict=True)]

    def _observed(self, states: Iterable[np.ndarray], times: np.ndarray) -> list[np.ndarray]:
        """From the states at a grid's nodes, those at each observation's time."""
        shares, found = self._shares(times), [np.zeros(1)] * len(self.likelihoods)
        for node, state in enumerate(states):
            for k, share in shares[node]:
                found[k] = found[k] + share * state
        return found

    def _shares(self, times: np.ndarray) -> dict[int, list[tuple[int, float]]]:
        """For each node of the grid, the observations that it enters and its weight in each."""
        shares = defaultdict(list)
        for k, term in enumerate(self.likelihoods):
            for node, share in weights_at(times, term.scan.time).items():
                shares[node].append((k, share))
        return shares

    def evaluate(
        self,
        coefficients: np.ndarray,
        times: np.ndarray,
        covariances: "Covariances | None",
        adjoint: bool = True,
    ) -> Evaluation:
        """Only rank 0 needs the covariances. Without the `adjoint` there is no gradient."""
        states = self.shown(wholes := self.states(coefficients, times))
        pairs = [t.linearised(state) for t, state in zip(self.likelihoods, states, strict=True)]
        return self._weighed(coefficients, times, covariances, wholes, states, pairs, adjoint)

    def hessian_action(
        self,
        here: Evaluation,
        times: np.ndarray,
        covariances: "Covariances | None",
        step: np.ndarray,
    ) -> np.ndarray:
        """The misfit's Gauss-Newton Hessian times a step in the coefficients.

        It is the gradient that the misfit would have if its residuals were their own change.
        """
        fields, tangents = self.parameters.linearised(here.coefficients)
        direction = {name: tangent @ step for name, tangent in tangents.items()}
        changes = (change for _, change in self.sweeper.tangent(fields, list(times), direction))
        pairs = []
        for k, change in enumerate(self._observed(changes, times)):
            term = self.likelihoods[k]
            jacobian = term.linearised(here.states[k])[1]
            moved = jacobian @ self.views[k].pushed(here.wholes[k], change)
            pairs.append(
                (summed(self.comm, moved) / self.comm.size if term.pooled else moved, jacobian)
            )
        solved = here.wholes, here.states
        return self._weighed(here.coefficients, times, covariances, *solved, pairs).gradient

    def _weighed(
        self,
        coefficients: np.ndarray,
        times: np.ndarray,
        covariances: "Covariances | None",
        wholes: list[np.ndarray],
        states: list[np.ndarray],
        pairs: Sequence[tuple[np.ndarray, sparse.csr_array]],
        adjoint: bool = True,
    ) -> Evaluation:
        """From each likelihood's residuals and their Jacobian."""
        terms, residuals = self.likelihoods, [values for values, _ in pairs]
        moments = summed(self.comm, np.array([terms[k].moments(residuals[k]) for k in self.scans]))
        moments = moments.reshape(self.grams.shape[:2])
        errors, penalty, precisions = from_root(
            self.comm,
            lambda: covariances.errors_from(moments),  # type: ignore[union-attr]
        )
        for k, amplitudes in zip(self.scans, errors, strict=True):
            residuals[k] = residuals[k] - terms[k].errors(amplitudes)
        weighted = [
            w * t.weights * r
            for w, t, r in zip(precisions[self.groups], terms, residuals, strict=True)
        ]
        squares = summed(self.comm, np.array(list(map(np.dot, weighted, residuals))))
        if not np.isfinite(value := squares.sum() / 2 + penalty):
            raise SolveError("the objective is not finite")
        slopes = {
            k: self.views[k].pulled(wholes[k], weighted[k] @ jacobian)
            for k, (_, jacobian) in enumerate(pairs)
        }
        gradient, stiffness = (
            self.pull_back(coefficients, times, slopes) if adjoint else np.empty((2, 0))
        )
        on_errors = np.einsum("kij,kj->ki", self.grams, errors) - moments
        return Evaluation(
            coefficients,
            wholes,
            states,
            squares,
            value,
            gradient,
            stiffness,
            slopes,
            errors,
            on_errors,
            precisions,
        )

    def by_factor(self, here: Evaluation, times: np.ndarray) -> np.ndarray:
        """The gradient, split into the contributions of each noise factor's observations."""
        parts = []
        for group in range(1, len(self.noises)):
            slopes = {k: v for k, v in here.slopes.items() if self.groups[k] == group}
            parts.append(self.pull_back(here.coefficients, times, slopes)[0])
        return np.array([here.gradient - sum(parts), *parts])

    def pull_back(
        self, coefficients: np.ndarray, times: np.ndarray, slopes: Mapping[int, np.ndarray]
    ) -> np.ndarray:
        """Two rows: the gradient of Σₖ slopesₖ · stateₖ, and its `Parameters.stiffness`.

        The gradient comes from one adjoint sweep. The slopes are additive arrays.
        """
        fields, tangents = self.parameters.linearised(coefficients)
        cost, space = _Linear(self._shares(times), slopes), self.sweeper.space
        owned = self.sweeper.gradient(fields, list(times), cost, list(tangents))[1]
        found = {
            name: np.pad(values, (0, space.size - space.owned)) for name, values in owned.items()
        }
        gradient = sum(found[name] @ tangent for name, tangent in tangents.items())
        stiffness = self.parameters.stiffness(coefficients, found)
        return summed(self.comm, np.array([gradient, stiffness]))


@dataclass(frozen=True)
class _Linear:
    """A `Cost` with given derivatives, for an adjoint sweep whose value is not needed."""

    shares: Mapping[int, list[tuple[int, float]]]
    slopes: Mapping[int, np.ndarray]

    def value(self, node: int, state: np.ndarray) -> float:
        return 0.0

    def slope(self, node: int, state: np.ndarray) -> np.ndarray | None:
        terms = [share * self.slopes[k] for k, share in self.shares[node] if k in self.slopes]
        return np.sum(terms, axis=0) if terms else None


class Covariances:
    """The covariances of the priors and the noise, at the hyperparameters θ. Serial.

    Attributes:
        unknowns, errors: L and Lₑ.
        precisions, of_scans: 1 / s², for each noise factor and for each scan.
        triangles: for each scan, the Cholesky factor of its errors' posterior precision.
    """

    def __init__(self, objective: Objective, theta: Theta, pilot: np.ndarray) -> None:
        """`pilot` holds the coefficients at which a total-variation prior is reweighted."""
        self.objective, self.theta, self.pilot = objective, theta, pilot
        self.precisions = np.array([theta[key] ** -2 for key in objective.noises])
        self.of_scans = self.precisions[objective.groups[objective.scans]]
        priors = {p.name: p.prior.adapted(pilot[part]) for p, part in objective.parameters}
        resolved = np.einsum("k,kii->ki", self.of_scans, objective.grams)
        floors = {
            name: _INVISIBLE / resolved[:, part].max(initial=1e-300)
            for name, part in objective.error_parts.items()
        }
        for parameter, _ in objective.parameters:
            floors[parameter.name] = _INVISIBLE * (objective.precision * parameter.scale) ** 2
        self.unknowns, self.errors = (Factor(p, theta, floors) for p in (priors, objective.errors))
        self.triangles = [
            cholesky(w * self.errors.around(g))
            for w, g in zip(self.of_scans, objective.grams, strict=True)
        ]

    def coefficients(self, z: np.ndarray) -> np.ndarray:
        return self.objective.parameters.mean + self.unknowns.apply(z)

    def errors_from(self, moments: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """The most probable errors Lₑ e, their ½ |e|², and the precisions."""
        pulls = (self.of_scans * self.errors.pull(moments.T)).T
        found = [
            linalg.cho_solve((r, False), b) for r, b in zip(self.triangles, pulls, strict=True)
        ]
        whitened = np.reshape(found, pulls.shape)
        return self.errors.apply(whitened.T).T, float(np.sum(whitened**2)) / 2, self.precisions


def cholesky(matrix: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
    """R with RᵀR = I + matrix, plus a small ridge against rounding, in proportion to `sizes`."""
    sizes = np.diag(matrix) if sizes is None else sizes
    for ridge in (1e-13, 1e-10, 1e-7):
        shifted = matrix.copy()
        shifted[np.diag_indices_from(shifted)] += 1 + ridge * sizes
        try:
            return linalg.cholesky(shifted, overwrite_a=True)
        except (linalg.LinAlgError, ValueError):
            continue
    raise SolveError("the fit's curvature is not finite; check the units and the starting guesses")
