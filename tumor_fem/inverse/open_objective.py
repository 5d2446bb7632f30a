"""The default method's objective in plain vectors, for other optimisers and samplers."""

from collections.abc import Callable, Iterable, Mapping
from typing import Self

import numpy as np
from dolfinx import fem
from scipy import linalg
from threadpoolctl import threadpool_limits

from tumor_fem.errors import InputError, SolveError, as_solve_errors
from tumor_fem.inverse.auto.objective import Evaluation
from tumor_fem.inverse.auto.stages import Study, run_stages
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.memory_estimate import expected_memory
from tumor_fem.inverse.problem import Problem
from tumor_fem.inverse.unknowns import Unknown
from tumor_fem.limits import check_share
from tumor_fem.model.equation import Model
from tumor_fem.observations.observation import Observation
from tumor_fem.solvers.options import Solver


class Objective:
    """The negative log posterior J(z) = misfit + ½ |z|², up to a constant.

    Under the prior z is standard normal, and it has no bounds. Construction runs the fit that
    `reconstruct` would, whose hyperparameters and time steps are then held. All is collective:
    every rank passes the same whole vectors, and gets the same answers.

    Attributes:
        size: the length of z.
        estimate: the z at which that fit ended.
        covariance: the Laplace approximation of z's posterior covariance.
        start_time: when the solution starts from "rho0": 0, or else the first snapshot's time.
    """

    def __init__(
        self,
        model: Model,
        observations: Iterable[Observation],
        unknowns: Mapping[str, str | Unknown] | None = None,
        *,
        solver: Solver | None = None,
        progress: Callable[[str], None] | None = None,
    ) -> None:
        problem = Problem(model, observations, unknowns, solver)
        check_share(expected_memory(problem), problem.comm, "the reconstruction")
        with threadpool_limits(1), as_solve_errors():
            self._fit = fit = run_stages(Study(problem, Journal(progress))).main
        # The fit solves no finer than the noise needs, which a finite difference would notice.
        problem.sweeper.implicit.loosen(1)
        self.estimate, self.start_time = fit.whitened(), fit.objective.start
        self.size = len(self.estimate)
        self.covariance = fit.ask(
            lambda laplace: linalg.cho_solve((laplace.root, False), np.eye(self.size))
        )
        self._factor = fit.ask(lambda at: linalg.block_diag(*at.covariances.unknowns.blocks))
        self._last = fit.here

    def __deepcopy__(self, _: dict) -> Self:
        """Samplers copy their target. This one never changes, and its mesh cannot be copied."""
        return self

    def value(self, z: np.ndarray) -> float:
        """J; infinite where the model cannot be solved, so that a step there is rejected."""
        try:
            return float(self._at(z, adjoint=False).value + np.dot(z, z) / 2)
        except SolveError:
            return np.inf

    def gradient(self, z: np.ndarray) -> np.ndarray:
        """∇J, by the adjoint. It raises `SolveError` where the model cannot be solved."""
        return self._at(z, adjoint=True).gradient @ self._factor + z

    def hessian_action(self, z: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The Gauss-Newton Hessian at z times a vector, by a tangent and an adjoint sweep."""
        fit, step = self._fit, self._factor @ self._checked(direction)
        here = self._at(z, adjoint=False)
        action = fit.objective.hessian_action(here, fit.point.times, fit.covariances, step)
        return action @ self._factor + direction

    def fields(self, z: np.ndarray) -> dict[str, fem.Function]:
        """The model's coefficients and "rho0", or each species' "NAME_rho0", known or not."""
        space = self._fit.objective.sweeper.space
        fields = self._fit.parameters.fields(self._coefficients(z))
        return {name: space.function(values, name) for name, values in fields.items()}

    def constants(self, z: np.ndarray) -> dict[str, float]:
        """Those unknowns that are not fields, by the names that a result gives them."""
        return self._fit.parameters.constants(self._coefficients(z))

    def _checked(self, vector: np.ndarray) -> np.ndarray:
        if np.shape(vector) != (self.size,):
            raise InputError(f"the vector must have shape ({self.size},), not {np.shape(vector)}")
        return np.asarray(vector, dtype=float)

    def _coefficients(self, z: np.ndarray) -> np.ndarray:
        return self._fit.parameters.mean + self._factor @ self._checked(z)

    def _at(self, z: np.ndarray, adjoint: bool) -> Evaluation:
        fit, coefficients, last = self._fit, self._coefficients(z), self._last
        if not np.array_equal(coefficients, last.coefficients) or adjoint > len(last.gradient):
            self._last = fit.objective.evaluate(
                coefficients, fit.point.times, fit.covariances, adjoint
            )
        return self._last
