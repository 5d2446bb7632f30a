"""Size the priors and the scans' errors by the Laplace approximation of the evidence. Serial."""

from dataclasses import dataclass

import numpy as np

from tumor_fem.inverse.auto.evidence.gaussian import Gaussian, Quadratic
from tumor_fem.inverse.auto.evidence.hierarchy import Hierarchy, Term
from tumor_fem.inverse.auto.fields.priors import Belief

# θ has settled once a step would gain less than this in log marginal likelihood.
_SETTLED = 0.25
_MOST_STEPS, _LONGEST_STEP = 10, 1.0
# A shrinking error has vanished once the data decide fewer of its directions than this.
_VANISHED = 0.3
# Near the optimum is within this many standard deviations, in each direction that the data decide.
_NEAR = 2.0


@dataclass(frozen=True)
class Slopes:
    """Derivatives in θ.

    Attributes:
        gradient: of minus the log marginal likelihood.
        traces: the part of it that owes nothing to the residuals. For the size of a term, this is
            the number of its directions that the data decide.
        information: the average information, which stands for the Hessian.
        moves: a column of the best latent's derivative for each entry of θ.
    """

    gradient: np.ndarray
    traces: np.ndarray
    information: np.ndarray
    moves: np.ndarray

    def precision(self, belief: Belief, entries: np.ndarray) -> np.ndarray:
        """That of the marked entries of θ, given the data."""
        return (self.information + np.diag(belief.spread**-2))[np.ix_(entries, entries)]


def slopes(posterior: Gaussian, theta: np.ndarray, errors_only: bool = False) -> Slopes:
    priors, factor, root = posterior.priors, posterior.factor, posterior.root
    force = posterior.force(posterior.newton())
    traces, moves = np.zeros(len(theta)), np.zeros((len(force), len(theta)))
    for term in priors.terms.values():
        chosen = np.isnan(priors.belief.given[term.settings]).any()
        if not chosen or (errors_only and not term.per_visit):
            continue
        changes = term.prior.slopes(theta[term.settings])
        for visit, (part, scale) in enumerate(priors.places(term) if changes else []):
            unexplained = _unexplained(posterior, term, visit)
            for k, change in enumerate(changes, term.settings.start):
                traces[k] += 0.5 * scale * np.vdot(unexplained, change)
                moves[part, k] = scale * change @ force[part]
    pushed = posterior.hessian @ moves
    explained = root.forward(factor.pull(pushed))
    return Slopes(
        traces - 0.5 * force @ moves,
        traces,
        0.5 * (moves.T @ pushed - explained.T @ explained),
        moves - factor.apply(root.backward(explained)),
    )


def _unexplained(posterior: Gaussian, term: Term, visit: int) -> np.ndarray:
    """A term's block of H − H P H, where P is the posterior covariance."""
    if not term.per_visit:
        return posterior.root.unexplained(term.part)
    hessian, factor = posterior.hessian, posterior.factor
    edge, block = hessian.edges[visit][term.part], hessian.blocks[visit][:, term.part]
    own = factor.scales[visit] * factor.own.pull(block)
    return block[term.part] - posterior.root.explained(edge.T, visit, own)


def choose_settings(
    priors: Hierarchy,
    theta: np.ndarray,
    model: Quadratic,
    latent: np.ndarray,
    near: bool,
    growing: bool,
) -> tuple[np.ndarray, float]:
    """A more probable θ, by Newton steps, and about how much it gains in log probability.

    An error that vanishes gets a size of 0, which is −∞ in θ, and stays there. Unless the fit
    and the model's optimum are both `near`, θ stays: the white noise is then still too large, and
    the model's own error could pass for signal. Only errors that are `growing` move then, and not
    below their first sizes. The gain is infinite, so that no fit ends there.
    """
    if not (near or growing):
        return theta, np.inf
    belief, gained = priors.belief, 0.0
    longest, last = np.full(len(theta), _LONGEST_STEP), np.zeros(len(theta))
    for count in range(_MOST_STEPS if np.isnan(belief.given).any() else 0):
        posterior = Gaussian(priors, priors.factor(theta, latent), model, latent)
        latent = posterior.latent_of(posterior.best()[0])
        near = near and (count > 0 or posterior.distance(latent) < _NEAR)
        if not (near or growing):
            return theta, np.inf
        found = slopes(posterior, theta, errors_only=not near)
        free = np.isnan(belief.given) & np.isfinite(theta)
        gradient = found.gradient + belief.slope(np.where(free, theta, belief.centre))
        gone = near & free & (belief.pull > 0) & (gradient > 0) & (found.traces < _VANISHED)
        low = belief.low if near else belief.centre
        free &= (near | priors.error_sizes) & ~gone
        free &= np.where(gradient > 0, theta > low, theta < belief.high)
        step = np.zeros(len(theta))
        step[free] = -np.linalg.lstsq(found.precision(belief, free), gradient[free])[0]
        # A setting that turns back has overshot, so its steps are shortened.
        longest = np.where(
            step * last < 0, 0.5 * np.abs(last), np.minimum(1.5 * longest, _LONGEST_STEP)
        )
        # An error that is not there has far to fall.
        furthest = longest * np.where(near & priors.error_sizes, 2, 1)
        room = (np.maximum(low - theta, -furthest), np.minimum(belief.high - theta, longest))
        last = np.where(free, np.clip(step, *room), 0)
        # In a clipped step, the gains of some settings can cancel the losses of others.
        theta, gain = np.where(gone, -np.inf, theta + last), np.abs(gradient * last).sum() / 2
        gained += gain
        # The weights depend on the errors, so far from the optimum the model holds for one step.
        if gain < _SETTLED or not near:
            break
    return theta, gained if near else np.inf


def spread(posterior: Gaussian, theta: np.ndarray) -> np.ndarray:
    """A factor of the shared latent's covariance, with the doubt about θ to first order."""
    belief = posterior.priors.belief
    given = posterior.factor.shared.apply(posterior.root.shared_root())
    chosen = np.isnan(belief.given) & np.isfinite(theta)
    if not chosen.any():
        return given
    found = slopes(posterior, theta)
    sizes, vectors = np.linalg.eigh(found.precision(belief, chosen))
    sizes = np.maximum(sizes, belief.spread.max() ** -2)
    return np.hstack([given, found.moves[: len(given), chosen] @ vectors / np.sqrt(sizes)])
