"""Whether the mesh resolves an invading front, and what it costs where it does not. Collective.

A front is about √(γ/μ) thick. With vertices h apart, the mesh spreads it as if γ were greater by
about μh²/12, and a fit takes that much off the diffusivity.
"""

import numpy as np

from tumor_fem.function_space import Space
from tumor_fem.inverse.auto.descent.fit import Fit
from tumor_fem.inverse.auto.scans.layout import Layout
from tumor_fem.inverse.auto.uncertainty.posterior import Z95
from tumor_fem.inverse.result import Result

# A mesh is too coarse if its vertices are this many thicknesses apart, in this share of the tumour.
_TOO_FAR, _MUCH = 2.0, 0.2


def add_mesh_doubt(result: Result, fit: Fit) -> None:
    """Widen the diffusivities' intervals by the mesh's share of them, and warn if that is large."""
    layout, problem, space = fit.layout, fit.layout.problem, fit.layout.space
    if not layout.hidden_tail or problem.model.reaction != "growth":
        return
    fields, equation = fit.fields(), problem.sweeper.equation
    problem.sweeper.set_coefficients(fields)
    if (gamma := equation.gamma_at(problem.scales["rho0"])) is None:
        return
    spacing, squares = coarseness(space, fields["mu"], gamma)

    if "diffusion" in problem.sought and problem.unknowns["diffusion"].kind != "field":
        for label, piece in problem.pieces("diffusion").items():
            mean = layout.tumour_mean(piece * squares) / (layout.tumour_mean(piece) or 1)
            value, ends = result.summary["constants"][label], result.summary["intervals"][label]
            reach = np.hypot(np.log(np.divide(ends, value)), mesh_reach(mean))
            wider = np.clip(value * np.exp(reach * [-1, 1]), *problem.unknowns["diffusion"].bounds)
            result.summary["intervals"][label] = wider.tolist()

    result.summary["warnings"] += coarseness_warnings(layout, spacing, squares)


def coarseness(space: Space, mu: np.ndarray, gamma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each vertex, the spacing, and its square over the front's squared thickness."""
    spacing = space.spread(space.mass) ** (1 / space.dim)
    # Where nothing diffuses there is no front.
    moving = (gamma > 0) & (mu > 0)
    return spacing, np.divide(mu * spacing**2, gamma, out=np.zeros(space.size), where=moving)


def mesh_reach(square: float) -> float:
    """The mesh's part in a 95% interval of log γ, from the mean square of `coarseness`."""
    return float(np.log1p(Z95 * square / 12))


def coarseness_warnings(layout: Layout, spacing: np.ndarray, squares: np.ndarray) -> list[str]:
    coarse = squares > _TOO_FAR**2
    if (share := layout.tumour_mean(coarse)) <= _MUCH:
        return []
    apart = layout.tumour_mean(coarse * spacing) / share
    ratio = np.sqrt(layout.tumour_mean(coarse * squares) / share)
    return [
        f"The mesh is too coarse for the front in {share:.0%} of the tumour: its vertices are "
        f"{apart:.2g} apart there, and the front, √(diffusion / mu), is {apart / ratio:.2g} "
        "thick. Such a mesh spreads the tumour too fast, so a fitted diffusivity comes out too "
        "low. Halve fine_size, and see whether the estimates change."
    ]
