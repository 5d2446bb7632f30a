"""What a fit cannot tell under the law  ± ρ (μ − ξ ρ): the other half of its preset. Collective."""

import numpy as np
from scipy.spatial.distance import cdist

from tumor_fem.inverse.auto.defaults import Defaults
from tumor_fem.inverse.auto.laplace import Laplace
from tumor_fem.inverse.auto.parameters import Parameter
from tumor_fem.inverse.auto.uncertainty.posterior import Posterior
from tumor_fem.inverse.result import Result

#: μ and ξ are confounded where their effects on the data have a squared correlation above this.
CONFOUNDED = 0.96
# The width of the local change whose effects are compared, as a share of the tumour's extent.
_PROBE_WIDTH = 0.04


def add_findings(result: Result, defaults: Defaults, posterior: Posterior) -> None:
    problem, warnings = defaults.problem, result.summary["warnings"]
    if problem.model.logistic and {"mu", "xi"} <= set(problem.sought):
        warnings += _sign_warnings(result, defaults) + _confounding(result, defaults, posterior)


def _sign_warnings(result: Result, defaults: Defaults) -> list[str]:
    """Free μ and ξ fit the wrong convention perfectly, by changing sign."""
    share = defaults.tumour_mean((result.arrays["mu"] < 0) & (result.arrays["xi"] < 0))
    reaction = defaults.problem.model.reaction
    other = "decay" if reaction == "growth" else "growth"
    return [
        f"mu and xi are both negative over {share:.0%} of the tumour. The sign convention may be "
        f'wrong: this run used reaction = "{reaction}"; try "{other}".'
    ] * (share > 0.7)


def _confounding(result: Result, defaults: Defaults, posterior: Posterior) -> list[str]:
    """Map the squared correlation between the effects of a local change in the two parameters.

    It owes nothing to their priors, nor to the level of noise. They must be of one kind.
    """
    parameters = posterior.parameters
    mu, xi = parameters.named["mu"], parameters.named["xi"]
    if len(mu.labels) != len(xi.labels):
        return []

    def probes(parameter: Parameter) -> np.ndarray:
        own = np.eye(len(parameter.labels))
        if parameter.lattice and mu.lattice:
            width = _PROBE_WIDTH * np.ptp(mu.nodes, axis=0).max()
            own = np.exp(-0.5 * cdist(parameter.nodes, mu.nodes, "sqeuclidean") / width**2)
        found = np.zeros((parameters.size, mu.basis.shape[1]))
        first = parameters.parts[parameter.name].start
        found[first : first + own.shape[0], : own.shape[1]] = own
        return found

    def correlations(laplace: Laplace) -> np.ndarray:
        hessian = np.tensordot(laplace.covariances.precisions, laplace.hessian.own, 1)
        in_mu = probes(mu)
        in_xi = probes(xi)
        if (start := parameters.parts.get("rho0")) is not None:
            own = hessian[start, start]
            own = own + 1e-9 * own.max() * np.eye(len(own))
            hessian = hessian - hessian[:, start] @ np.linalg.solve(own, hessian[start])
        pairs = (in_mu, in_mu), (in_xi, in_xi), (in_mu, in_xi)
        of_mu, of_xi, both = (np.sum(a * (hessian @ b), axis=0) for a, b in pairs)
        return np.divide(both**2, of_mu * of_xi, out=np.ones_like(both), where=of_mu * of_xi > 0)

    found = result.arrays["confounding"] = np.clip(mu.basis @ posterior.fit.ask(correlations), 0, 1)
    share = defaults.tumour_mean(found > CONFOUNDED)
    result.summary["identifiability"]["confounded"] = share
    # Constants are held by all the data at once, and their intervals tell how well.
    return [
        f"These data cannot separate mu from xi over {share:.0%} of the tumour: the "
        "density changes too little between the scans, so raising one looks like "
        "raising the other. Only mu − xi·rho is well determined there; the split rests "
        "on the prior and on an exact model. `tumor-fem design` finds better scan times."
    ] * (share > 0.5 and not mu.labels)
