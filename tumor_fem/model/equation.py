"""The model:  ∂ₜρ = ∇·(γ(ρ, x, t) A ∇ρ) + f(ρ, x, t) − k(x, t) ρ.

The growth f is ±ρ(μ − ξρ) unless the model gives its own, and k is the kill rate of any treatment.
On each part of the boundary ρ = b(x, t), or there is no flux. After an operation, ρ and γ are 0 in
its cavity. With several species each has such an equation, whose γ and f may hold them all.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from tumor_fem.errors import InputError, close_name, listed
from tumor_fem.function_space import space_of
from tumor_fem.model import laws
from tumor_fem.model.boundary import NO_FLUX, BoundaryValue
from tumor_fem.model.cohort_prior import CohortPrior
from tumor_fem.model.scan_errors import ScanErrors
from tumor_fem.model.species import Diffusion, Species, check_species, prefixes
from tumor_fem.model.treatment import Chemotherapy, Radiotherapy, Surgery, Treatment
from tumor_fem.model.views import Views

SIGNS = {"growth": 1, "decay": -1}
#: The names of the built-in law's μ and ξ, and of the diffusivity, which every model has.
COEFFICIENTS = RATE, CROWDING, DIFFUSION = "mu", "xi", "diffusion"


class OpenExponent(float):
    """Marks the default exponent, so that a stored result's own may replace it."""


@dataclass(frozen=True)
class Model:
    """What is known of the equation on a mesh.

    In a law, a name other than rho, x, y, z and t is a parameter. A callable takes its parameters,
    and t if it wants it, as further arguments of those names.

    Attributes:
        mesh: intervals, triangles or tetrahedra.
        reaction: "growth" for +ρ(μ − ξρ); "decay" for the opposite sign, as in the paper.
        diffusion: γ as a number, a function, a table by tissue, a formula in rho, x, y, z, t,
            or a callable of (rho, x) that returns UFL.
        boundary: "no-flux", or b as a number, a formula in x, y, z, t, or a callable of (x, t)
            that returns UFL; or a table of those by tag of `facets`, with no flux elsewhere.
        tissues: tags on the cells.
        exponent: κ in the degenerate law γ = diffusion · ρ^κ, or a name; by default 0.
        tensor: a matrix-valued function A that makes the flux −γ A ∇ρ, as from DTI.
        treatments: radiotherapy, chemotherapy and surgery.
        extra_terms: a callable of (rho, v, x, t) that returns a form to add to the residual.
        errors: what is known of how scans depart from the solution.
        capacity: the carrying capacity that a fit should expect; by default from the scans.
        front_thickness: ℓ in the tail ρ ∝ exp(−distance / ℓ) below the scans' detection limit; by
            default from the scans.
        growth: the law f in place of ρ(μ − ξρ): a formula, or a callable of rho that returns UFL.
        facets: tags on the facets, which name parts of the boundary.
        species: by name, the diffusion and growth of each kind of cell, in place of the model's.
        cohort: the prior that earlier tumours give, from `load_cohort`.
    """

    mesh: Mesh
    reaction: str = "growth"
    diffusion: Diffusion = 1.0
    boundary: BoundaryValue | Mapping[int, BoundaryValue] = NO_FLUX
    tissues: MeshTags | None = None
    exponent: float | str = OpenExponent(0.0)
    tensor: fem.Function | None = None
    treatments: Sequence[Treatment] = ()
    extra_terms: Callable[..., ufl.Form] | None = None
    errors: ScanErrors = ScanErrors()
    capacity: float | None = None
    front_thickness: float | None = None
    growth: laws.Law | None = None
    facets: MeshTags | None = None
    species: Mapping[str, Species] = field(default_factory=dict)
    cohort: CohortPrior | None = None

    def __post_init__(self) -> None:
        if self.reaction not in SIGNS:
            raise InputError(f'reaction must be "growth" or "decay", not {self.reaction!r}')
        if not (self.growth is None or isinstance(self.growth, str) or callable(self.growth)):
            raise InputError(f"growth must be a formula or a callable, not {self.growth!r}")
        if self.growth is not None and self.reaction != "growth":
            raise InputError("reaction is the built-in law's sign; put the sign in growth instead")
        if not isinstance(self.cohort, CohortPrior | None):
            raise InputError(f"cohort must be what load_cohort gives, not {self.cohort!r}")
        self._check_species()
        for name in self.named:
            laws.check_name(name, prefixes=prefixes(self.names).values())
        if not isinstance(self.exponent, str) and not 0 <= self.exponent < np.inf:
            raise InputError(f"the exponent must be 0 or more, not {self.exponent}")
        for name in ("capacity", "front_thickness"):
            if (value := getattr(self, name)) is not None and not 0 < value < np.inf:
                raise InputError(f"{name} must be a positive number, not {value}")
        if self.tensor is not None and self.tensor.ufl_shape != (self.mesh.topology.dim,) * 2:
            raise InputError("the tensor must have a row and a column for each axis of the mesh")

    def _check_species(self) -> None:
        check_species(self.species)
        own = {
            "growth": self.growth is not None,
            "diffusion": self.diffusion != 1,
            "exponent": self.exponent != 0,
            "reaction": self.reaction != "growth",
        }
        if self.species and (given := [key for key, is_given in own.items() if is_given]):
            raise InputError(
                f"a model with species has no {given[0]} of its own; write it into their laws"
            )
        if len(self.species) > 1 and self.errors.restart:
            raise InputError("restart nudges one density, so it cannot be used with species")
        for item in self.doses:
            kind = type(item).__name__.lower()
            if strange := [name for name in item.victims(self.cells) if name not in self.names]:
                raise InputError(
                    f"{kind} kills {strange[0]!r}{close_name(strange[0], self.names)}, but the "
                    f"species are {listed(self.names)}"
                )
        rates = [name for item in self.doses for name in item.parameters]
        if both := [name for name in rates if name in self.species]:
            raise InputError(f"{both[0]} names both a species and a treatment's rate")

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the species, in the order in which a state holds them."""
        return tuple(self.species) or ("rho",)

    @property
    def cells(self) -> tuple[str, ...]:
        """Those that count in the sum."""
        return tuple(name for name, one in self.species.items() if one.cells) or self.names

    @property
    def starts(self) -> tuple[str, ...]:
        """The names of their initial densities."""
        return tuple(f"{prefix}rho0" for prefix in prefixes(self.names).values())

    @property
    def logistic(self) -> bool:
        """Whether the growth is the built-in law."""
        return self.growth is None and not self.species

    @property
    def doses(self) -> list[Radiotherapy | Chemotherapy]:
        return [item for item in self.treatments if not isinstance(item, Surgery)]

    @property
    def built_in(self) -> tuple[str, ...]:
        """The coefficients that need no declaring."""
        return () if self.species else COEFFICIENTS if self.logistic else (DIFFUSION,)

    def kind(self, term: str, species: str) -> str:
        """The key in `laws` of a species' "growth" or "diffusion"."""
        return f"{term} of {species}" if self.species else term

    @property
    def laws(self) -> dict[str, Any]:
        """The growth and diffusion of each species, and `extra_terms`, as they were given."""
        owners: Mapping[str, Any] = self.species or {"rho": self}
        return {
            self.kind(term, name): getattr(owner, term)
            for name, owner in owners.items()
            for term in ("growth", DIFFUSION)
        } | {"extra_terms": self.extra_terms}

    @property
    def named(self) -> dict[str, str]:
        """The parameters that the user named, each with the first place that holds it."""
        places = {kind: laws.parameters_of(law, kind) for kind, law in self.laws.items()}
        places["exponent"] = [self.exponent] if isinstance(self.exponent, str) else []
        places["the treatment"] = [name for item in self.doses for name in item.parameters]
        found: dict[str, str] = {}
        for place, names in places.items():
            found |= {name: place for name in names if name not in found}
        others = COEFFICIENTS[:2] if self.logistic else self.names
        return {name: place for name, place in found.items() if name not in others}

    def holds_time(self, kind: str) -> bool:
        return "t" in laws.names_of(self.laws[kind], kind)

    @property
    def coefficients(self) -> tuple[str, ...]:
        return (*self.built_in, *self.named)

    def written(self) -> dict[str, str]:
        """Its own laws as text: a formula, or else its UFL. A species' numbers too. Collective."""
        found, space = {}, space_of(self.mesh)
        for kind, law in self.laws.items():
            if laws.is_law(law):
                found[kind] = laws.as_text(law, kind, space, self.names)
            elif self.species and isinstance(law, Real):
                found[kind] = f"{law:g}"
        return found

    def described(self) -> dict[str, Any]:
        """The keys of a summary that tell one law from another. Collective."""
        return {
            "reaction": self.reaction,
            "exponent": self.exponent if isinstance(self.exponent, str) else float(self.exponent),
            "laws": self.written(),
            "parameters": list(self.named),
            "species": list(self.species),
        }


def views_of(model: Model) -> Views:
    return Views(space_of(model.mesh), model.names, model.cells)
