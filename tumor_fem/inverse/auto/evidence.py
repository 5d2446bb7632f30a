"""Inference on a quadratic model of the misfit: the best latent, and the priors' settings. Serial.

The latent is `mean + L z` with z standard normal, and the coefficients are its image under the
links. The settings θ maximise the Laplace approximation of the marginal likelihood.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from tumor_fem.inverse.auto.blocks import Blocks
from tumor_fem.inverse.auto.priors import Belief

# θ has settled once a step would gain less than this in log marginal likelihood.
_SETTLED = 0.02
_MOST_SETTINGS_STEPS = 30
_LONGEST_STEP = 0.6
# The share of itself by which a diffusivity may fall in one step.
_MOST_FALL = 0.4


@dataclass(frozen=True)
class Quadratic:
    """The misfit to second order about the coefficients `centre`, less its value there."""

    centre: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray

    def at(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        shift = coefficients - self.centre
        slope = self.gradient + self.hessian @ shift
        return 0.5 * float(shift @ (self.gradient + slope)), slope

    def without_last(self, factor: np.ndarray) -> "Quadratic":
        """The model with its last coefficients integrated out under the prior N(0, L Lᵀ)."""
        kept, gone = slice(-len(factor)), slice(-len(factor), None)
        pulled = self.hessian[:, gone] @ factor
        triangle = linalg.cholesky(factor.T @ pulled[gone] + np.eye(factor.shape[1]), lower=True)
        slope = self.gradient - self.hessian[:, gone] @ self.centre[gone]
        half = linalg.solve_triangular(triangle, pulled[kept].T, lower=True)
        shift = linalg.solve_triangular(triangle, slope[gone] @ factor, lower=True)
        hessian = self.hessian[kept, kept] - half.T @ half
        return Quadratic(self.centre[kept], slope[kept] - shift @ half, hessian)


class Gaussian:
    """The posterior for one θ, with the links linearised at `latent`.

    Its precision in z is I + Lᵀ Ĥ L = Rᵀ R, where Ĥ is the Hessian in the latent.
    """

    def __init__(
        self, blocks: Blocks, factors: list[np.ndarray], model: Quadratic, latent: np.ndarray
    ) -> None:
        self.blocks, self.model, self.latent = blocks, model, latent
        self.mean = np.concatenate([block.prior.mean for block, _ in blocks])
        self.factor = linalg.block_diag(*factors)
        coefficients, self.gain, bend = blocks.link(latent)
        slope = model.at(coefficients)[1]
        self.gradient = self.gain * slope
        # Where the data press a value against its bound, the link's own curvature holds it.
        self.hessian = self.gain[:, None] * model.hessian * self.gain
        self.hessian[np.diag_indices(len(latent))] += np.maximum(bend * slope, 0)
        parts = blocks.parts.values()
        self.pulled = np.hstack(
            [self.hessian[:, p] @ f for p, f in zip(parts, factors, strict=True)]
        )
        precision = np.vstack([f.T @ self.pulled[p] for p, f in zip(parts, factors, strict=True)])
        precision[np.diag_indices_from(precision)] *= 1 + 1e-13
        precision[np.diag_indices_from(precision)] += 1
        self.triangle = linalg.cholesky(precision, check_finite=False)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return linalg.cho_solve((self.triangle, False), rhs, check_finite=False)

    def shift(self, z: np.ndarray) -> np.ndarray:
        """From the latent to the one that z stands for."""
        return self.mean + self.factor @ z - self.latent

    def nearest(self) -> np.ndarray:
        """The z that the data could least tell from the latent."""
        return self.solve((self.latent - self.mean) @ self.pulled)

    def newton(self, z: np.ndarray) -> np.ndarray:
        """The best z of the linearised problem, as a correction to a z near it."""
        slope = self.gradient + self.hessian @ self.shift(z)
        return z - self.solve(slope @ self.factor + z)

    def expected_gain(self) -> float:
        """How much the model says that the misfit can still fall."""
        shift = self.shift(self.newton(self.nearest()))
        return max(-self.model.at(self.model.centre + self.gain * shift)[0], 0.0)

    def restraint(self) -> np.ndarray:
        """What to add to the Hessian's diagonal so that no diffusivity falls too far in one step.

        One that fell to nearly zero would have no gradient left to bring it back.
        """
        logs = np.concatenate([np.full(p.stop - p.start, b.link.log) for b, p in self.blocks])
        falls = -self.shift(self.newton(self.nearest())) * logs
        variances = np.sum((self.factor @ self.whitening()) ** 2, axis=1) * self.gain**2
        excess = np.maximum(falls / _MOST_FALL - 1, 0)
        return np.divide(excess, variances, out=0 * excess, where=excess > 0)

    def objective(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective with the true links, and its gradient."""
        coefficients, gain, _ = self.blocks.link(self.mean + self.factor @ z)
        value, slope = self.model.at(coefficients)
        return value + 0.5 * float(z @ z), (gain * slope) @ self.factor + z

    def descend(self, z: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
        """Improve z by BFGS in this posterior's metric. Also gives the last Newton decrement."""
        inverse = self.whitening()

        def function(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self.objective(z + inverse @ x)
            return value, slope @ inverse

        with np.errstate(over="ignore", invalid="ignore"):
            options = {"maxiter": steps, "maxcor": 30, "ftol": 0, "gtol": 1e-3}
            found = optimize.minimize(function, 0 * z, jac=True, method="L-BFGS-B", options=options)
        return z + inverse @ found.x, float(np.linalg.norm(found.jac))

    def whitening(self) -> np.ndarray:
        """R⁻¹: with x standard normal, `z + R⁻¹ x` is a draw from the posterior."""
        return linalg.lapack.dtrtri(self.triangle)[0]

    def settings_slopes(self, thetas: list[np.ndarray]) -> tuple[np.ndarray, ...]:
        """Derivatives in θ of minus the log marginal likelihood, and of the best latent.

        They are the gradient, the average information (a Hessian), and a row of the latent's
        derivative for each entry of θ.
        """
        pairs = zip(self.blocks, thetas, strict=True)
        slopes = [(part, slope) for (block, part), t in pairs for slope in block.prior.slopes(t)]
        force = -self.gradient - self.hessian @ self.shift(self.newton(self.nearest()))
        half = linalg.solve_triangular(self.triangle, self.pulled.T, trans="T", check_finite=False)
        gradient, moves = np.empty(len(slopes)), np.zeros((len(slopes), len(force)))
        seen, unexplained = None, np.empty(0)
        for k, (part, slope) in enumerate(slopes):
            if part != seen:
                seen, unexplained = part, self.hessian[part, part] - half[:, part].T @ half[:, part]
            moves[k, part] = slope @ force[part]
            gradient[k] = 0.5 * (np.vdot(unexplained, slope) - force @ moves[k])
        explained = half @ moves.T
        information = 0.5 * (moves @ self.hessian @ moves.T - explained.T @ explained)
        held = self.factor @ linalg.solve_triangular(self.triangle, explained)
        return gradient, information, moves - held.T

    def spread(self, thetas: list[np.ndarray], beliefs: list[Belief]) -> np.ndarray:
        """A factor of the latent's covariance, with the doubt about θ carried to first order."""
        spread, belief = self.factor @ self.whitening(), Belief.joined(beliefs)
        chosen = np.isnan(belief.given)
        if not chosen.any():
            return spread
        _, information, moves = self.settings_slopes(thetas)
        precision = (information + np.diag(belief.spread**-2))[np.ix_(chosen, chosen)]
        sizes, vectors = np.linalg.eigh(precision)
        sizes = np.maximum(sizes, belief.spread.max() ** -2)
        return np.hstack([spread, moves[chosen].T @ vectors / np.sqrt(sizes)])


@dataclass(frozen=True)
class Estimate:
    """A posterior: the latent is `latent + spread @ x`, and z is `z + whitening @ x`."""

    latent: np.ndarray
    z: np.ndarray
    spread: np.ndarray
    whitening: np.ndarray

    @property
    def freedom(self) -> float:
        """How many directions the data decide."""
        return len(self.z) - float(np.sum(self.whitening**2))


def split(theta: np.ndarray, beliefs: list[Belief]) -> list[np.ndarray]:
    return np.split(theta, np.cumsum([len(belief.centre) for belief in beliefs])[:-1])


def factors_for(blocks: Blocks, thetas: list[np.ndarray]) -> list[np.ndarray]:
    return [block.prior.factor(t) for (block, _), t in zip(blocks, thetas, strict=True)]


def best_latent(
    blocks: Blocks, thetas: list[np.ndarray], model: Quadratic, latent: np.ndarray, passes: int = 8
) -> tuple[Gaussian, np.ndarray]:
    """The posterior near the best z for fixed settings, and that z, searched from `latent`."""
    factors = factors_for(blocks, thetas)
    posterior = Gaussian(blocks, factors, model, latent)
    nearest = posterior.nearest()
    z = posterior.newton(nearest)
    if all(block.link.linear for block, _ in blocks):
        return posterior, z
    z = min(
        (nearest + t * (z - nearest) for t in (1, 0.5, 0.2, 0)),
        key=lambda c: posterior.objective(c)[0],
    )
    for _ in range(passes):
        z, decrement = posterior.descend(z, 25)
        posterior = Gaussian(blocks, factors, model, posterior.mean + posterior.factor @ z)
        if decrement < 0.05:
            break
    return posterior, z


def estimate_from(posterior: Gaussian, z: np.ndarray) -> Estimate:
    whitening = posterior.whitening()
    return Estimate(
        posterior.mean + posterior.factor @ z, z, posterior.factor @ whitening, whitening
    )


def choose_settings(
    blocks: Blocks, beliefs: list[Belief], theta: np.ndarray, model: Quadratic, latent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The most probable θ from a start at `theta`, and the latent that goes with it."""
    centre, spread, low, high, given = vars(Belief.joined(beliefs)).values()
    *others, last_block = blocks.blocks.values()
    if others and last_block.lattice and not len(beliefs[-1].centre) and last_block.link.linear:
        # Stage 1's starting state has no settings, and would take most of each step's work.
        fewer, smaller = Blocks(others), model.without_last(last_block.prior.factor(theta[:0]))
        theta, kept = choose_settings(fewer, beliefs[:-1], theta, smaller, latent[: fewer.size])
        return theta, np.concatenate([kept, latent[fewer.size :]])
    chosen = np.isnan(given)
    longest, last = np.full(len(theta), _LONGEST_STEP), np.zeros(len(theta))
    for _ in range(_MOST_SETTINGS_STEPS if len(theta) else 0):
        for block, part in blocks:
            block.prior.adapt(latent[part])
        thetas = split(theta, beliefs)
        posterior, z = best_latent(blocks, thetas, model, latent, passes=1)
        moved = posterior.shift(z)
        latent = latent + moved
        gradient, information, _ = posterior.settings_slopes(thetas)
        gradient += (theta - centre) / spread**2
        precision = information + np.diag(spread**-2)
        free = chosen & ~((theta <= low) & (gradient > 0)) & ~((theta >= high) & (gradient < 0))
        step = np.zeros(len(theta))
        step[free] = -np.linalg.solve(precision[np.ix_(free, free)], gradient[free])
        # A setting that turns back has overshot, so its steps are shortened.
        longest = np.where(
            step * last < 0, 0.5 * np.abs(last), np.minimum(1.5 * longest, _LONGEST_STEP)
        )
        longest = np.maximum(longest, 1e-3)
        last = np.clip(theta + np.clip(step, -longest, longest), low, high) - theta
        last[~free] = 0
        if abs(gradient @ last) < 2 * _SETTLED and moved @ posterior.hessian @ moved < 4:
            break
        theta = theta + last
    return theta, latent
