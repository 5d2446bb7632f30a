"""The posterior under a quadratic model of the misfit, for fixed settings of the priors. Serial.

The latent is `mean + L z` with z standard normal, and the coefficients are its image under the
links.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from tumor_fem.inverse.auto.evidence.arrowhead import Arrow, Cholesky, Condensed
from tumor_fem.inverse.auto.evidence.hierarchy import Factor, Hierarchy

# The links are linearised again, at most this often, until the optimum is this many standard
# deviations away.
_PASSES, _CLOSE = 8, 0.05


@dataclass(frozen=True)
class Quadratic:
    """The misfit to second order about the coefficients `centre`, less its value there."""

    centre: np.ndarray
    gradient: np.ndarray
    hessian: Arrow

    def damped(self, diagonal: np.ndarray) -> "Quadratic":
        """With a penalty on moving the shared coefficients from the centre."""
        return Quadratic(self.centre, self.gradient, self.hessian.stiffened(diagonal))

    def at(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        shift = coefficients - self.centre
        slope = self.gradient + self.hessian @ shift
        return 0.5 * float(shift @ (self.gradient + slope)), slope


class Gaussian:
    """The posterior with the links linearised at `latent`.

    Its precision in z is I + Lᵀ H L = Rᵀ R, where H is `hessian`, the Hessian in the latent.
    `condensed` is the factor's condensation of the model's Hessian, if that is at hand.
    """

    def __init__(
        self,
        priors: Hierarchy,
        factor: Factor,
        model: Quadratic,
        latent: np.ndarray,
        condensed: Condensed | None = None,
    ) -> None:
        self.priors, self.factor, self.model, self.latent = priors, factor, model, latent
        coefficients, gain, bend = priors.link(latent)
        slope, shared = model.at(coefficients)[1], slice(priors.blocks.size)
        self.gradient = gain * slope
        # Where the data press a value against its bound, the link's own curvature holds it.
        held = np.maximum(bend * slope, 0)
        condensed = condensed or factor.condense(model.hessian)
        self.hessian, rest = (
            arrow.rescaled(gain[shared]).stiffened(held[shared])
            for arrow in (model.hessian, condensed.rest)
        )
        self.root = Cholesky(replace(condensed, rest=rest), factor.shared)

    def latent_of(self, z: np.ndarray) -> np.ndarray:
        return self.priors.mean + self.factor.apply(z)

    def nearest(self) -> np.ndarray:
        """The z that the data could least tell from the latent."""
        return self.root.solve(self.factor.pull(self.hessian @ (self.latent - self.priors.mean)))

    def force(self, z: np.ndarray) -> np.ndarray:
        """Minus the linearised misfit's gradient in the latent."""
        return -self.gradient - self.hessian @ (self.latent_of(z) - self.latent)

    def newton(self) -> np.ndarray:
        """The best z of the linearised problem, as a correction to one near it."""
        z = self.nearest()
        return z + self.root.solve(self.factor.pull(self.force(z)) - z)

    def objective(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective with the true links, and its gradient."""
        coefficients, gain, _ = self.priors.link(self.latent_of(z))
        value, slope = self.model.at(coefficients)
        return value + 0.5 * float(z @ z), self.factor.pull(gain * slope) + z

    def best(self, start: np.ndarray | None = None) -> tuple[np.ndarray, float]:
        """A better z under the true links, and how many standard deviations are left to go."""
        if self.priors.blocks.linear:
            return self.newton(), 0.0
        if start is None:
            nearest, newton = self.nearest(), self.newton()
            trials = (nearest + t * (newton - nearest) for t in (1, 0.5, 0.2, 0))
            start = min(trials, key=lambda z: self.objective(z)[0])

        def function(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self.objective(start + self.root.backward(x))
            return value, self.root.forward(slope)

        if (left := float(np.linalg.norm(function(0 * start)[1]))) < _CLOSE:
            return start, left
        options = {"maxiter": 25, "maxcor": 30, "ftol": 0, "gtol": _CLOSE / 10}
        found = optimize.minimize(function, 0 * start, jac=True, method="L-BFGS-B", options=options)
        return start + self.root.backward(found.x), float(np.linalg.norm(found.jac))

    def distance(self, other: np.ndarray) -> float:
        """From the latent to another, in standard deviations for each decided direction."""
        step = self.priors.link(other)[0] - self.priors.link(self.latent)[0]
        square = max(step @ (self.model.hessian @ step), 0)
        return float(np.sqrt(square / max(self.root.freedom(), 1)))

    def surprise(self) -> float:
        """Minus the log marginal likelihood, but for a constant."""
        return self.objective(self.best()[0])[0] + self.root.half_log_determinant()


class Search:
    """Finds the model's best z from `latent`, under one damping after another."""

    def __init__(
        self, priors: Hierarchy, theta: np.ndarray, model: Quadratic, latent: np.ndarray
    ) -> None:
        self.priors, self.model, self._latent = priors, model, latent
        self._factor = priors.factor(theta, latent)
        self._condensed = self._factor.condense(model.hessian)

    def optimum(self, damping: float) -> tuple[Gaussian, np.ndarray]:
        """The damped posterior near its best z, and that z."""
        diagonal, latent, z = damping * self.priors.blocks.metric, self._latent, None
        model = self.model.damped(diagonal)
        condensed = replace(self._condensed, rest=self._condensed.rest.stiffened(diagonal))
        for _ in range(_PASSES):
            posterior = Gaussian(self.priors, self._factor, model, latent, condensed)
            z, left = posterior.best(z)
            if left < _CLOSE:
                break
            latent = posterior.latent_of(z)
        assert z is not None
        return posterior, z
