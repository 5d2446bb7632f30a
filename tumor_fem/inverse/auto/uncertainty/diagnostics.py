"""What the data cannot tell: maps of it, and warnings in plain words. All is collective."""

import numpy as np
from scipy.spatial.distance import cdist

from tumor_fem.inverse.auto.descent.fit import Fit
from tumor_fem.inverse.auto.evidence.gaussian import Gaussian
from tumor_fem.inverse.auto.fields.blocks import Block
from tumor_fem.inverse.auto.scans.layout import Layout
from tumor_fem.inverse.auto.uncertainty.findings import error_notes, residual_warnings
from tumor_fem.inverse.auto.uncertainty.posterior import Posterior, at_vertices, variances
from tumor_fem.inverse.result import Result
from tumor_fem.parallel import from_root

#: μ and ξ are confounded where their effects on the data have a squared correlation above this.
CONFOUNDED = 0.96
# The width of the local change whose effects are compared, as a share of the tumour's extent.
_PROBE_WIDTH = 0.04
# A value is poorly determined if two standard deviations exceed this share of its typical size.
_POOR = 0.6
# The data show a field to vary if that makes them this much more probable, as a logarithm.
_EVIDENCE = 3.0
_MOST = 0.5


def add_diagnostics(result: Result, fit: Fit, posteriors: dict[str, Posterior]) -> None:
    """Add the maps and warnings. `posteriors` has the posterior of each unknown."""
    layout, warnings = fit.layout, result.summary["warnings"]
    shares = result.summary["identifiability"] = {}
    warnings += residual_warnings(fit) + _sign_warnings(result, layout)
    result.summary["noise_inflation"] = float(np.sqrt(fit.misfit.dispersion))
    result.summary["notes"] += error_notes(fit.errors())
    uniform = result.summary["uniform"] = _uniform(fit, posteriors)
    for name, (mean, low, high) in uniform.items():
        result.summary["notes"].append(
            f"The data show no variation in {name}: over the tumour it is {mean:.3g} (95%: "
            f"{low:.3g} to {high:.3g}). Any pattern in its map is no more than a guess."
        )

    if {"mu", "xi"} <= posteriors.keys():
        confounding = _confounding(posteriors["mu"].fit)
        if confounding is not None:
            result.arrays["confounding"] = confounding
            share = shares["confounded"] = layout.tumour_mean(confounding > CONFOUNDED)
            # Constants are held by all the data at once, and their intervals tell how well.
            if share > _MOST and layout.problem.unknowns["mu"].kind == "field":
                warnings.append(
                    f"These data cannot separate mu from xi over {share:.0%} of the tumour: the "
                    "density changes too little between the scans, so raising one looks like "
                    "raising the other. Only mu − xi·rho is well determined there; the split rests "
                    "on the prior and on an exact model. "
                    "`tumor-fem design` finds better scan times."
                )

    for name, posterior in posteriors.items():
        informed = _informed(posterior, name)
        if informed is not None:
            result.arrays[f"{name}_informed"] = informed
            share = shares[f"{name}_informed"] = layout.tumour_mean(informed > 0.5)
            if share < _MOST and name not in uniform:
                warnings.append(
                    f"The prior, not the data, decides {name} over {1 - share:.0%} of the tumour; "
                    f"the map {name}_informed shows where."
                )
        if name != "rho0":
            warnings += _vagueness_warnings(result, layout, posterior.blocks.blocks[name])


def _uniform(fit: Fit, posteriors: dict[str, Posterior]) -> dict[str, tuple[float, float, float]]:
    """The mean and 95% interval of each coefficient field that the data do not show to vary."""
    state, blocks = fit.state, fit.blocks.blocks
    fields = [name for name in fit.layout.problem.sought if blocks[name].lattice is not None]

    def flat_ones(posterior: Gaussian) -> list[str]:
        priors, least, found = posterior.priors, posterior.surprise(), []
        for name in fields:
            theta, term = state.theta.copy(), priors.terms[name]
            theta[term.settings] = term.prior.flat(theta[term.settings])
            flat = Gaussian(
                priors, priors.factor(theta, state.latent), posterior.model, state.latent
            )
            varies_with_mu = blocks[name].times_mu and "mu" not in found
            if flat.surprise() < least + _EVIDENCE and not varies_with_mu:
                found.append(name)
        return found

    names = fit.ask(flat_ones) if fields else []
    return {name: posteriors[name].mean_over(name, fit.layout.tumour) for name in names}


def _informed(posterior: Posterior, name: str) -> np.ndarray | None:
    """The share of a field's prior variance that the data remove, at each local vertex."""
    fit, block = posterior.fit, posterior.blocks.blocks[name]
    if block.lattice is None or not len(fit.thetas()[name]):
        return None
    if name == "rho0" and block.log_unit:
        # The logarithm of a faint tail is never known, but that the tail is faint is.
        return np.clip(1 - (posterior.std(name) / (0.3 * block.log_unit)) ** 2, 0, 1)
    thetas = (fit.thetas()[name], fit.priors.belief.start()[fit.priors.terms[name].settings])
    covariances = from_root(fit.comm, lambda: [block.prior.variation(t) for t in thetas])
    # If the data show a field to be flat, its chosen prior is narrow because of them.
    prior = np.maximum(*(at_vertices(block.basis, covariance) for covariance in covariances))
    left = variances(block.basis, posterior.spread[posterior.blocks.parts[name]])
    # A smooth prior carries the data far, but they say nothing of tissue that no cell has reached.
    reached = fit.layout.tumour if fit.layout.invasive and name != "rho0" else 1
    return np.clip(1 - left / prior, 0, 1) * reached


def _confounding(fit: Fit) -> np.ndarray | None:
    """The squared correlation between the effects of a local change of μ and of ξ.

    Where ξ is fitted as ξ/μ, the two changes are of μ and of the capacity. It owes nothing to
    their priors, nor to the overall level of noise. None unless the two are of one kind.
    """
    blocks = fit.blocks
    mu, xi = blocks.blocks["mu"], blocks.blocks["xi"]
    if len(mu.labels) != len(xi.labels):
        return None

    def probes(block: Block) -> np.ndarray:
        if block.lattice is None or mu.lattice is None:
            return np.eye(len(block.labels))
        width = _PROBE_WIDTH * np.ptp(mu.nodes, axis=0).max()
        bumps = np.exp(-0.5 * cdist(block.nodes, mu.nodes, "sqeuclidean") / width**2)
        return np.pad(bumps, ((0, int(block.lattice.partial)), (0, int(mu.lattice.partial))))

    def correlations() -> np.ndarray:
        hessian = fit.linear.hessian(fit.linear.objective).corner
        if (start := blocks.parts.get("rho0")) is not None:
            own = hessian[start, start]
            own = own + 1e-9 * own.max() * np.eye(len(own))
            hessian = hessian - hessian[:, start] @ np.linalg.solve(own, hessian[start])

        in_mu, in_xi = np.zeros((2, blocks.size, probes(mu).shape[1]))
        in_mu[blocks.parts["mu"]], in_xi[blocks.parts["xi"]] = probes(mu), probes(xi)

        def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.sum(a * (hessian @ b), axis=0)

        sizes, both = product(in_mu, in_mu) * product(in_xi, in_xi), product(in_mu, in_xi)
        return np.divide(both**2, sizes, out=np.ones_like(sizes), where=sizes > 0)

    return np.clip(mu.basis @ from_root(fit.comm, correlations), 0, 1)


def _vagueness_warnings(result: Result, layout: Layout, block: Block) -> list[str]:
    name, summary = block.name, result.summary
    cause = " The density may never come near saturation." if name == "xi" else ""
    warnings = []
    for label in block.labels:
        value, (low, high) = summary["constants"][label], summary["intervals"][label]
        if high - low > 2 * _POOR * abs(value):
            warnings.append(
                f"{label} is poorly determined: {value:.3g}, with a 95% interval from {low:.3g} "
                f"to {high:.3g}.{cause}"
            )
    if not block.labels:
        size = np.sqrt(layout.tumour_mean(result.arrays[name] ** 2))
        share = layout.tumour_mean(2 * result.arrays[f"{name}_std"] > _POOR * size)
        if share > _MOST:
            warnings.append(
                f"{name} is poorly determined over {share:.0%} of the tumour: two standard "
                f"deviations exceed {_POOR:.0%} of its typical size.{cause}"
            )
    return warnings


def _sign_warnings(result: Result, layout: Layout) -> list[str]:
    """Free μ and ξ fit the wrong convention perfectly, by changing sign."""
    negative = (result.arrays["mu"] < 0) & (result.arrays["xi"] < 0)
    if (
        not {"mu", "xi"} <= set(layout.problem.sought)
        or (share := layout.tumour_mean(negative)) < 0.7
    ):
        return []
    reaction = layout.problem.model.reaction
    other = "decay" if reaction == "growth" else "growth"
    return [
        f"mu and xi are both negative over {share:.0%} of the tumour. The sign convention may be "
        f'wrong: this run used reaction = "{reaction}"; try "{other}".'
    ]
