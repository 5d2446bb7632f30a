"""The model:  ∂ₜρ = ∇·(γ(ρ, x, t) A ∇ρ) + f(ρ, x, t) − k(x, t) ρ.

The growth f is ±ρ(μ − ξρ) unless the model gives its own, and k is the kill rate of any treatment.
On each part of the boundary ρ = b(x, t), or there is no flux. After an operation, ρ and γ are 0 in
its cavity.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from tumor_fem.errors import InputError
from tumor_fem.function_space import space_of
from tumor_fem.model import laws
from tumor_fem.model.boundary import NO_FLUX, BoundaryValue, Prescribed
from tumor_fem.model.cavities import Cavities
from tumor_fem.model.fields import vertex_values, within_tissues
from tumor_fem.model.flux_and_source import Flux, Source, Term
from tumor_fem.model.nodal import NotNodal, compile_nodal
from tumor_fem.model.scan_errors import ScanErrors
from tumor_fem.model.treatment import Chemotherapy, Radiotherapy, Surgery, Treatment
from tumor_fem.parallel import largest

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
    """

    mesh: Mesh
    reaction: str = "growth"
    diffusion: float | str | fem.Function | Mapping[int, float] | Callable[..., Expr] = 1.0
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

    def __post_init__(self) -> None:
        if self.reaction not in SIGNS:
            raise InputError(f'reaction must be "growth" or "decay", not {self.reaction!r}')
        if not (self.growth is None or isinstance(self.growth, str) or callable(self.growth)):
            raise InputError(f"growth must be a formula or a callable, not {self.growth!r}")
        if self.growth is not None and self.reaction != "growth":
            raise InputError("reaction is the built-in law's sign; put the sign in growth instead")
        for name in self.named:
            laws.check_name(name)
        if not isinstance(self.exponent, str) and not 0 <= self.exponent < np.inf:
            raise InputError(f"the exponent must be 0 or more, not {self.exponent}")
        for name in ("capacity", "front_thickness"):
            if (value := getattr(self, name)) is not None and not 0 < value < np.inf:
                raise InputError(f"{name} must be a positive number, not {value}")
        if self.tensor is not None and self.tensor.ufl_shape != (self.mesh.topology.dim,) * 2:
            raise InputError("the tensor must have a row and a column for each axis of the mesh")

    @property
    def doses(self) -> list[Radiotherapy | Chemotherapy]:
        return [item for item in self.treatments if not isinstance(item, Surgery)]

    @property
    def built_in(self) -> tuple[str, ...]:
        """The coefficients that need no declaring."""
        return COEFFICIENTS if self.growth is None else (DIFFUSION,)

    @property
    def named(self) -> dict[str, str]:
        """The parameters that the user named, each with the first place that holds it."""
        places = {kind: laws.parameters_of(getattr(self, kind), kind) for kind in laws.LEADING}
        places["exponent"] = [self.exponent] if isinstance(self.exponent, str) else []
        places["the treatment"] = [name for item in self.doses for name in item.parameters]
        found: dict[str, str] = {}
        for place, names in places.items():
            found |= {name: place for name in names if name not in found}
        shared = COEFFICIENTS[:2] if self.growth is None else ()
        return {name: place for name, place in found.items() if name not in shared}

    def holds_time(self, kind: str) -> bool:
        return "t" in laws.names_of(getattr(self, kind), kind)

    @property
    def coefficients(self) -> tuple[str, ...]:
        return (*self.built_in, *self.named)

    def written(self) -> dict[str, str]:
        """Its own laws as text: a formula, or else its UFL. Collective."""
        given = ((kind, getattr(self, kind)) for kind in laws.LEADING)
        return {
            kind: laws.as_text(law, kind, space_of(self.mesh))
            for kind, law in given
            if laws.is_law(law)
        }


class Equation:
    """A model written in UFL. Solvers set `rho`, the coefficients and the time, then evaluate.

    Attributes:
        terms: the parts of the residual, by what a message calls them.
        growth, gamma: f and γ.
        timed: the titles of the terms whose laws depend on the time.
        faint: the density below which the user's own growth law is taken to be linear.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.space = space = space_of(model.mesh)
        self.rho = rho = space.function(name="rho")
        self.coefficients = {name: space.function(name=name) for name in model.coefficients}
        self.time = fem.Constant(model.mesh, 0.0)
        self.faint = fem.Constant(model.mesh, laws.FAINT)
        self.test = ufl.TestFunction(space.functions)
        self._symbols = {"rho": rho, "t": self.time} | {
            name: function for name, function in self.coefficients.items() if name != DIFFUSION
        }

        density = ufl.max_value(rho, laws.LEAST_DENSITY)
        self.known_diffusion, law = self._split_diffusion(density)
        diffusion = self.coefficients[DIFFUSION]
        diffusion.x.array[:] = self.known_diffusion
        power = self._symbols[model.exponent] if isinstance(model.exponent, str) else model.exponent
        self.gamma = diffusion * law * density**power
        # A γ that holds ρ needs all of a cell's corners, or a front would stall at a border.
        linear = not any(function is rho for function in extract_coefficients(self.gamma))
        corners = within_tissues(space, model.tissues) if model.tissues and linear else None
        self.cavities = Cavities(space, model.treatments, model.tissues)
        fluxes = self.cavities.walled(Flux(self.gamma, model.tensor, corners), self.time)
        self.growth = self._growth(SIGNS[model.reaction] * self.cavities.living(self.time))
        self.terms: list[tuple[str, Term]] = [
            *(("the diffusion", flux) for flux in fluxes),
            ("the growth", Source(self.growth)),
        ]
        self._levels: list[tuple[Radiotherapy | Chemotherapy, fem.Constant]] = []
        self._peak_shares = [self._add_doses(treatment) for treatment in model.doses]
        self.timed = [f"the {kind}" for kind in ("growth", DIFFUSION) if model.holds_time(kind)]
        if model.extra_terms is not None:
            form = laws.extra_form(model.extra_terms, space, self._symbols, self.test)
            self.terms.append(("extra_terms", form))
            self.timed += ["extra_terms"] * any(c is self.time for c in form.constants())
        self._check_used()
        self.prescribed = Prescribed(space, model.boundary, model.facets, self.time)

    def _growth(self, factor: Expr | int) -> Expr:
        law, rho = self.model.growth, self.rho
        if law is None:
            mu, xi = self.coefficients[RATE], self.coefficients[CROWDING]
            # |ρ| is ρ for any density; it keeps a negative artefact of noise from blowing up.
            return factor * rho * (mu - xi * abs(rho))
        return factor * laws.down_to_zero(
            lambda density: self._law("growth", density), rho, self.faint
        )

    def _law(self, kind: str, density: Expr) -> Expr:
        law = getattr(self.model, kind)
        return laws.expression_of(law, kind, self.space, self._symbols | {"rho": density})

    def _split_diffusion(self, density: Expr) -> tuple[np.ndarray, Expr]:
        """γ as vertex values, which an inversion may change, times a law."""
        given = self.model.diffusion
        if laws.is_law(given):
            return np.ones(self.space.size), self._law(DIFFUSION, density)
        return vertex_values(given, self.space, DIFFUSION, self.model.tissues), ufl.as_ufl(1)

    def _add_doses(self, treatment: Radiotherapy | Chemotherapy) -> float:
        """Add its term, and give the largest share of a dose that any place receives."""
        space = self.space
        if isinstance(treatment, Chemotherapy) and isinstance(treatment.half_life, str):
            level = treatment.level_for(self.time, self.coefficients[treatment.half_life])
        else:
            level = fem.Constant(space.mesh, 0.0)
            self._levels.append((treatment, level))
        share = vertex_values(treatment.dose_map, space, "dose_map", self.model.tissues)
        rate = treatment.kill_rate(level * space.function(share), self.coefficients)
        self.terms.append((f"the {type(treatment).__name__.lower()}", Source(-rate * self.rho)))
        return largest(space.comm, share)

    def _check_used(self) -> None:
        """A callable may name a parameter and leave it out, and UFL drops one in 0 * k."""
        given = self.rho, self.test, self.space.dx_vertex
        forms = (
            term if isinstance(term, ufl.Form) else term.form(*given) for _, term in self.terms
        )
        held = {id(function) for form in forms for function in extract_coefficients(form)}
        for name, place in self.model.named.items():
            if place in laws.LEADING and id(self.coefficients[name]) not in held:
                raise InputError(f"{place} names the parameter {name!r}, but does not depend on it")

    def breaks(self) -> list[float]:
        """Times at which a term jumps, or that resolve a dose with the present coefficients.

        Steps must land on them. Collective.
        """
        found = list(self.cavities.times)
        for treatment, share in zip(self.model.doses, self._peak_shares, strict=True):
            values = {name: self.coefficients[name].x.array for name in treatment.parameters}
            sizes = {name: largest(self.space.comm, np.abs(v)) for name, v in values.items()}
            found += treatment.breaks(share, sizes)
        return found

    def gamma_at(self, density: np.ndarray | float) -> np.ndarray | None:
        """γ's local values with the present coefficients; None if it has none at the vertices."""
        return self._values_at(self.gamma, density)

    def growth_at(self, density: float) -> np.ndarray | None:
        """Likewise f / ρ, the growth rate of one cell."""
        return self._values_at(self.growth / density, density)

    def _values_at(self, expression: Expr, density: np.ndarray | float) -> np.ndarray | None:
        self.rho.x.array[:] = density
        try:
            return compile_nodal(expression, self.space)() + np.zeros(self.space.size)
        except NotNodal:
            return None

    def set_peak(self, peak: float) -> None:
        """Give the highest density in the data or the start, which sets `faint`."""
        self.faint.value = laws.FAINT * (peak if peak > 0 else 1.0)

    def set_time(self, time: float) -> None:
        self.time.value = time
        for treatment, level in self._levels:
            level.value = treatment.level(time)
