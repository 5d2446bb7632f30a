"""What the data cannot tell: maps of it, and warnings in plain words. All is collective."""

import numpy as np
from scipy.spatial.distance import cdist

from tumor_fem.inverse.auto.blocks import Block
from tumor_fem.inverse.auto.fit import Fit
from tumor_fem.inverse.auto.layout import Layout
from tumor_fem.inverse.auto.posterior import Posterior, at_vertices
from tumor_fem.inverse.result import Result
from tumor_fem.parallel import from_root

#: μ and ξ are confounded where their effects on the data have a squared correlation above this.
CONFOUNDED = 0.96
# The width of the local change whose effects are compared, as a share of the tumour's extent.
_PROBE_WIDTH = 0.04
# A value is poorly determined if two standard deviations exceed this share of its typical size.
_POOR = 0.6
# Residuals this many times the noise are not noise.
_EXCESS = 1.5
_MOST = 0.5


def add_diagnostics(result: Result, fit: Fit, posteriors: dict[str, Posterior]) -> None:
    """Add the maps and warnings. `posteriors` has the posterior of each unknown."""
    layout, warnings = fit.layout, result.summary["warnings"]
    shares = result.summary["identifiability"] = {}
    warnings += _residual_warnings(result, fit) + _sign_warnings(result, layout)

    if {"mu", "xi"} <= posteriors.keys():
        confounding = _confounding(posteriors["mu"].fit)
        if confounding is not None:
            result.arrays["confounding"] = confounding
            share = shares["confounded"] = _share(layout, confounding > CONFOUNDED)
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
            share = shares[f"{name}_informed"] = layout.space.mean(informed > 0.5)
            if share < _MOST:
                warnings.append(
                    f"The prior, not the data, decides {name} over {1 - share:.0%} of the mesh; "
                    f"the map {name}_informed shows where."
                )
        if name != "rho0":
            warnings += _vagueness_warnings(result, layout, posterior.blocks.blocks[name])


def _share(layout: Layout, marked: np.ndarray) -> float:
    """The share of the tumour's volume that is marked."""
    return layout.space.mean(marked * layout.tumour) / layout.space.mean(layout.tumour)


def _informed(posterior: Posterior, name: str) -> np.ndarray | None:
    """The share of a field's prior variance that the data remove, at each local vertex."""
    fit, block = posterior.fit, posterior.blocks.blocks[name]
    belief = fit.beliefs(fit.state.latent)[list(fit.blocks.blocks).index(name)]
    thetas = (fit.thetas()[name], belief.start(None))
    chosen, typical = from_root(fit.comm, lambda: [block.prior.variation(t) for t in thetas])
    if chosen is None or typical is None:
        return None
    # If the data show a field to be flat, its chosen prior is narrow because of them.
    prior = np.maximum(*(at_vertices(block.basis, c, block.basis) for c in (chosen, typical)))
    # Beyond its lattice ρ₀ is zero, because the scans show no tumour there.
    left = posterior.covariance(name, name, latent=True) / np.where(prior > 0, prior, 1)
    return np.clip(1 - left, 0, 1)


def _confounding(fit: Fit) -> np.ndarray | None:
    """The squared correlation between the effects of a local change of μ and of ξ.

    It owes nothing to the priors of μ and ξ, nor to the overall level of noise. None unless the
    two are of one kind.
    """
    blocks = fit.blocks
    mu, xi = blocks.blocks["mu"], blocks.blocks["xi"]
    if len(mu.labels) != len(xi.labels):
        return None

    def probes(block: Block) -> np.ndarray:
        if block.lattice is None or mu.lattice is None:
            return np.eye(len(block.labels))
        width = _PROBE_WIDTH * np.ptp(mu.lattice.nodes, axis=0).max()
        bumps = np.exp(
            -0.5 * cdist(block.lattice.nodes, mu.lattice.nodes, "sqeuclidean") / width**2
        )
        return np.pad(bumps, ((0, int(block.lattice.partial)), (0, int(mu.lattice.partial))))

    def correlations() -> np.ndarray:
        hessian = fit.state.hessian
        if (start := blocks.parts.get("rho0")) is not None:
            own = hessian[start, start]
            own = own + 1e-9 * own.max() * np.eye(len(own))
            hessian = hessian - hessian[:, start] @ np.linalg.solve(own, hessian[start])

        def product(a: Block, b: Block) -> np.ndarray:
            coupling = hessian[blocks.parts[a.name], blocks.parts[b.name]]
            return np.sum(probes(a) * (coupling @ probes(b)), axis=0)

        sizes = product(mu, mu) * product(xi, xi)
        return np.divide(product(mu, xi) ** 2, sizes, out=np.ones_like(sizes), where=sizes > 0)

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
        size = np.sqrt(_share(layout, result.arrays[name] ** 2))
        share = _share(layout, 2 * result.arrays[f"{name}_std"] > _POOR * size)
        if share > _MOST:
            warnings.append(
                f"{name} is poorly determined over {share:.0%} of the tumour: two standard "
                f"deviations exceed {_POOR:.0%} of its typical size.{cause}"
            )
    return warnings


def _residual_warnings(result: Result, fit: Fit) -> list[str]:
    """Name the source whose residuals exceed its noise most, if any does."""
    weighting, state = fit.weighting, fit.state
    residuals = weighting.residuals(fit.misfit, fit.fields())
    expected = residuals.rows * (weighting.noise**2 + weighting.floor_variance) + 9 * state.error
    result.summary["noise_inflation"] = float(np.sqrt(state.dispersion))
    names = np.array([observation.name for observation in weighting.observations])
    worst = (0.0, "")
    for name in dict.fromkeys(names):
        rows = residuals.rows[names == name].sum()
        ratio = np.sqrt(
            residuals.squares[names == name].sum() / expected[names == name].sum() if rows else 0
        )
        # Few rows pin down neither the residual nor the noise.
        if ratio > _EXCESS * (1 + 2 / np.sqrt(max(rows, 1))):
            worst = max(worst, (float(ratio), str(name)))
    if not worst[0]:
        return []
    return [
        f"The residual is {worst[0]:.1f} times the noise in {worst[1]}: the model does not explain "
        "the data. Check the reaction's sign convention, the boundary, the diffusivity and the "
        "times. The uncertainty is widened, but cannot cover a wrong model."
    ]


def _sign_warnings(result: Result, layout: Layout) -> list[str]:
    """Free μ and ξ fit the wrong convention perfectly, by changing sign."""
    negative = (result.arrays["mu"] < 0) & (result.arrays["xi"] < 0)
    if not {"mu", "xi"} <= set(layout.problem.sought) or (share := _share(layout, negative)) < 0.7:
        return []
    reaction = layout.problem.model.reaction
    other = "decay" if reaction == "growth" else "growth"
    return [
        f"mu and xi are both negative over {share:.0%} of the tumour. The sign convention may be "
        f'wrong: this run used reaction = "{reaction}"; try "{other}".'
    ]
