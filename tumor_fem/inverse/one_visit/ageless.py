"""A model with its own laws, in the form that one visit can fit: with one rate μ. Collective."""

from collections.abc import Mapping
from dataclasses import replace

from ufl.core.expr import Expr

from tumor_fem.errors import InputError
from tumor_fem.inverse.unknowns import Unknown
from tumor_fem.model import laws
from tumor_fem.model.equation import DIFFUSION, Model
from tumor_fem.model.fields import vertex_values
from tumor_fem.model.growth_curve import fastest_growth
from tumor_fem.model.weak_form import Equation


def ageless(model: Model, unknowns: Mapping[str, Unknown], capacity: float) -> Model:
    """The untreated model, with its named parameters held at their values or guesses.

    Its own growth law keeps its shape, and is scaled so that a cell's fastest rate is μ.
    """
    model = replace(model, treatments=())
    if model.growth is None and not model.named:
        return model
    equation = Equation(model)
    equation.set_peak(capacity)
    space, held = equation.space, {name: equation.coefficients[name] for name in model.named}
    for name, function in held.items():
        function.x.array[:] = vertex_values(unknowns[name].value, space, name, model.tissues)

    def law(kind: str, rho: Expr) -> Expr:
        return laws.expression_of(getattr(model, kind), kind, space, held | {"rho": rho})

    found = model
    if isinstance(model.exponent, str):
        found = replace(found, exponent=space.mean(held[model.exponent].x.array))
    if laws.is_law(model.diffusion):
        found = replace(found, diffusion=lambda rho, _: law(DIFFUSION, rho))
    if model.growth is not None:
        if not (fastest := space.mean(fastest_growth(equation, capacity))) > 0:
            raise InputError(
                f"no cell multiplies under this law, at any density up to {capacity:g}"
            )
        found = replace(found, growth=lambda rho, mu: mu / fastest * law("growth", rho))
    return found
