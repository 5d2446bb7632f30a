"""The shapes of term that the solvers have a fast way to evaluate.

Each term is part of R in  ∫ ∂ₜρ v + R(ρ; v) = 0.  Any other `ufl.Form` is a valid term too.
"""

from dataclasses import dataclass

import ufl
from dolfinx import fem
from ufl.core.expr import Expr


@dataclass(frozen=True)
class Source:
    """Cells appear at this rate per unit volume. Under a symmetry, `weights` is `Space.weights`."""

    rate: Expr
    weights: fem.Function | int = 1

    def form(self, rho: Expr, v: Expr, dx: ufl.Measure) -> ufl.Form:
        return -self.rate * self.weights * v * dx


@dataclass(frozen=True)
class Flux:
    """Cells move with flux −γ A ∇ρ. The tensor A, if any, is fixed in time.

    A cell takes the mean of γ at its corners, with any weights as a discontinuous P1 function.
    """

    gamma: Expr
    tensor: Expr | None = None
    corner_weights: fem.Function | None = None

    def geometry(self, rho: Expr, v: Expr) -> Expr:
        """The integrand without γ."""
        gradient = ufl.grad(rho) if self.tensor is None else self.tensor * ufl.grad(rho)
        return ufl.inner(gradient, ufl.grad(v))

    def form(self, rho: Expr, v: Expr, dx: ufl.Measure) -> ufl.Form:
        gamma = self.gamma if self.corner_weights is None else self.gamma * self.corner_weights
        return gamma * self.geometry(rho, v) * dx


Term = Source | Flux | ufl.Form
