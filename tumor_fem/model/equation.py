"""The model:  ∂ₜρ = ∇·(γ(ρ, x) ∇ρ) ± ρ(μ − ξρ),  with ρ = b(x, t) or no flux on the boundary."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.core.expr import Expr

from tumor_fem.errors import InputError
from tumor_fem.model.fields import formula_in_space, vertex_values
from tumor_fem.model.terms import Flux, Source, Term
from tumor_fem.space import space_of

SIGNS = {"growth": 1, "decay": -1}
COEFFICIENTS = ("mu", "xi", "diffusion")

# γ sees no density below this, so that ρ^κ and its derivative are defined after an undershoot.
_LEAST_DENSITY = 1e-100


@dataclass(frozen=True)
class Model:
    """What is known of the equation on a mesh.

    Attributes:
        mesh: intervals, triangles or tetrahedra.
        reaction: "growth" for +ρ(μ − ξρ); "decay" for the opposite sign, as in the paper.
        diffusion: γ as a number, a function, a table by tissue, a formula in rho, x, y, z,
            or a callable of (rho, x) that returns UFL.
        boundary: "no-flux", or b as a number, a formula in x, y, z, t, or a callable of (x, t)
            that returns UFL.
        tissues: tags on the cells.
        extra_terms: a callable of (rho, v, x, t) that returns a form to add to the residual.
    """

    mesh: Mesh
    reaction: str = "growth"
    diffusion: float | str | fem.Function | Mapping[int, float] | Callable[..., Expr] = 1.0
    boundary: float | str | Callable[..., Expr] = "no-flux"
    tissues: MeshTags | None = None
    extra_terms: Callable[..., ufl.Form] | None = None

    def __post_init__(self) -> None:
        if self.reaction not in SIGNS:
            raise InputError(f'reaction must be "growth" or "decay", not {self.reaction!r}')


class Equation:
    """A model written in UFL. Solvers set `rho`, the coefficients and the time, then evaluate."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.space = space = space_of(model.mesh)
        self.rho = rho = space.function(name="rho")
        self.coefficients = {name: space.function(name=name) for name in COEFFICIENTS}
        self.time = fem.Constant(model.mesh, 0.0)
        self.test = ufl.TestFunction(space.functions)
        self._x = ufl.SpatialCoordinate(model.mesh)

        mu, xi, diffusion = self.coefficients.values()
        self.known_diffusion, law = self._split_diffusion()
        diffusion.x.array[:] = self.known_diffusion
        self.gamma = diffusion * law
        self.terms: list[Term] = [
            Flux(self.gamma),
            # |ρ| is ρ for any density; it keeps a negative artefact of noise from blowing up.
            Source(SIGNS[model.reaction] * rho * (mu - xi * abs(rho))),
        ]
        if model.extra_terms is not None:
            self.terms.append(model.extra_terms(rho, self.test, self._x, self.time))
        self.boundary_value = self._boundary_value()

    def set_time(self, time: float) -> None:
        self.time.value = time

    def _split_diffusion(self) -> tuple[np.ndarray, Expr]:
        """γ as vertex values, which an inversion may change, times a fixed law."""
        given, density = self.model.diffusion, ufl.max_value(self.rho, _LEAST_DENSITY)
        if isinstance(given, str):
            return np.ones(self.space.size), formula_in_space(given, self.space, rho=density)
        if callable(given) and not isinstance(given, fem.Function):
            return np.ones(self.space.size), given(density, self._x)
        return vertex_values(given, self.space, "diffusion", self.model.tissues), ufl.as_ufl(1)

    def _boundary_value(self) -> Expr | None:
        given = self.model.boundary
        if isinstance(given, Real):
            return ufl.as_ufl(float(given))
        if callable(given):
            return ufl.as_ufl(given(self._x, self.time))
        if given == "no-flux":
            return None
        return formula_in_space(str(given), self.space, t=self.time)
