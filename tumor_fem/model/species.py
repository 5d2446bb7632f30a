"""One kind of cell among several, and the names that a model's species go by."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

from dolfinx import fem
from ufl.core.expr import Expr

from tumor_fem.errors import InputError
from tumor_fem.model import laws
from tumor_fem.model.boundary import BoundaryValue
from tumor_fem.model.fields import FieldLike
from tumor_fem.model.formula_parser import names_in
from tumor_fem.model.views import SUM

type Diffusion = float | str | fem.Function | Mapping[int, float] | Callable[..., Expr]


@dataclass(frozen=True)
class Species:
    """The terms of one species' equation,  ∂ₜρₖ = ∇·(γₖ A ∇ρₖ) + fₖ.

    A formula may hold every species by its name, their sum as rho, x, y, z, t and parameters. A
    callable takes any of those as arguments of the same names, with the position as the vector x.

    Attributes:
        diffusion: γₖ as a number, which may be 0, a function, a table by tissue or a law.
        growth: fₖ, as a number or a law.
        start: its density at time 0, if that is known.
        boundary: as for `Model`, whose own holds by default.
        cells: False for a substance, such as a nutrient. It is no part of the sum or the tumour,
            and needs a `start`.
    """

    diffusion: Diffusion
    growth: float | laws.Law
    start: FieldLike | None = None
    boundary: BoundaryValue | Mapping[int, BoundaryValue] | None = None
    cells: bool = True


def check_species(species: Mapping[str, Species]) -> None:
    if not isinstance(species, Mapping):
        raise InputError("species must be a dict with a Species for each name")
    for name, one in species.items():
        check_species_name(name, len(species))
        if not isinstance(one, Species):
            raise InputError(f"the species {name} must be a Species, not {one!r}")
        if not (isinstance(one.growth, Real) or laws.is_law(one.growth)):
            raise InputError(f"the growth of {name} must be a number, a formula or a callable")
        if not one.cells and one.start is None:
            raise InputError(f"{name} is not cells, so it needs a start: its level at time 0")
    if species and not any(one.cells for one in species.values()):
        raise InputError("at least one species must be cells")


def check_species_name(name: str, count: int) -> None:
    """Of one among `count`. In a formula rho is the sum of the species, so a lone one may be it."""
    if (name, count) != (SUM, 1):
        laws.check_name(name, "species")
    if names_in(name) != [name]:
        raise InputError(f"a species cannot be called {name!r}, which formulas read otherwise")


def prefixes(species: Sequence[str]) -> dict[str, str]:
    """What the names of each species' own fields begin with. A lone species is their sum."""
    return {name: f"{name}_" * (len(species) > 1) for name in species}


def with_sum(species: Sequence[str]) -> dict[str, str]:
    """The prefixes of what a result holds: the sum, and then each species if there are several."""
    return {SUM: ""} | {name: prefix for name, prefix in prefixes(species).items() if prefix}
