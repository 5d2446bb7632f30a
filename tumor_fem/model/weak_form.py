"""A model in UFL, as the residual R in  Σₖ ∫ ∂ₜρₖ vₖ + R(ρ; v) = 0  over its species k."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from tumor_fem.errors import InputError
from tumor_fem.function_space import space_of
from tumor_fem.model import laws
from tumor_fem.model.boundary import Prescribed
from tumor_fem.model.cavities import Cavities
from tumor_fem.model.equation import CROWDING, DIFFUSION, RATE, SIGNS, Model, views_of
from tumor_fem.model.fields import set_cell_values, vertex_values, within_tissues
from tumor_fem.model.flux_and_source import Flux, Source, Term
from tumor_fem.model.nodal import NotNodal, compile_nodal
from tumor_fem.model.states import States
from tumor_fem.model.treatment import Chemotherapy, Radiotherapy
from tumor_fem.parallel import largest


class Summand(NamedTuple):
    """A term in the equation of one species, and what a message calls it."""

    title: str
    species: str
    term: Term


class Equation:
    """Solvers set the state, the coefficients and the time, and then evaluate the `terms`.

    Attributes:
        densities: each species' component of the state.
        growths, gammas: each species' f and γ.
        timed: the titles of the terms whose laws depend on the time.
        faint: the density below which the user's own growth law is taken to be linear.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.space = space = space_of(model.mesh)
        self.states = States(space, model.starts, [name in model.cells for name in model.names])
        self.views, self._given_starts = views_of(model), self._starts()
        self.densities = {name: space.function(name=name) for name in model.names}
        self._arrays = [function.x.array for function in self.densities.values()]
        self.coefficients = {name: space.function(name=name) for name in model.coefficients}
        self.time = fem.Constant(model.mesh, 0.0)
        self.faint = fem.Constant(model.mesh, laws.FAINT)
        self.test = ufl.TestFunction(space.functions)
        self._symbols = {"t": self.time} | {
            name: function for name, function in self.coefficients.items() if name != DIFFUSION
        }
        self._positive = {
            n: ufl.max_value(f, laws.LEAST_DENSITY) for n, f in self.densities.items()
        }
        self._weights = space.function(space.weights) if space.symmetry else 1
        self.cavities = Cavities(space, model.treatments, model.tissues)

        self.known_diffusion = np.ones(space.size)
        self.gammas = {name: self._gamma(name) for name in model.names}
        factor = SIGNS[model.reaction] * self.cavities.living(self.time)
        self.growths = {name: self._growth(name, factor) for name in model.names}
        self.terms: list[Summand] = []
        for name in model.names:
            titles = [f"the {model.kind(term, name)}" for term in (DIFFUSION, "growth")]
            self.terms += [Summand(titles[0], name, flux) for flux in self._fluxes(name)]
            self.terms.append(Summand(titles[1], name, Source(self.growths[name], self._weights)))
        self._levels: list[tuple[Radiotherapy | Chemotherapy, fem.Constant]] = []
        self._peak_shares = [self._add_doses(treatment) for treatment in model.doses]
        self.timed = [f"the {kind}" for kind in model.laws if model.holds_time(kind)]
        if model.extra_terms is not None:
            symbols = self._symbols | self.densities
            forms = laws.extra_forms(model.extra_terms, space, symbols, model.names)
            self.terms += [Summand("extra_terms", *pair) for pair in forms.items()]
            constants = (c for form in forms.values() for c in form.constants())
            self.timed += ["extra_terms"] * any(c is self.time for c in constants)
        self._check_used()
        own = [one.boundary for one in model.species.values()] or [None]
        boundaries = [model.boundary if given is None else given for given in own]
        self.prescribed = Prescribed(space, boundaries, model.facets, self.time)

    def _starts(self) -> dict[str, np.ndarray]:
        found = {}
        for name, one in self.model.species.items():
            if one.start is not None:
                title = f"the start of {name}"
                found[name] = vertex_values(one.start, self.space, title, self.model.tissues)
                if largest(self.space.comm, found[name] < 0):
                    raise InputError(f"{title} is negative on part of the mesh")
        return found

    def _law(self, kind: str, densities: Mapping[str, Expr]) -> Expr:
        whole = sum(densities[name] for name in self.model.cells)
        symbols = self._symbols | {"rho": whole} | dict(densities)
        return laws.expression_of(self.model.laws[kind], kind, self.space, symbols)

    def _growth(self, name: str, factor: Expr | int) -> Expr:
        kind, rho = self.model.kind("growth", name), self.densities[name]
        if self.model.logistic:
            mu, xi = self.coefficients[RATE], self.coefficients[CROWDING]
            # |ρ| is ρ for any density; it keeps a negative artefact of noise from blowing up.
            return factor * rho * (mu - xi * abs(rho))
        if isinstance(rate := self.model.laws[kind], Real):
            return factor * fem.Constant(self.space.mesh, float(rate))
        return factor * laws.down_to_zero(
            lambda density: self._law(kind, self._positive | {name: density}), rho, self.faint
        )

    def _gamma(self, name: str) -> Expr:
        """Vertex values, which without species an inversion may change, times a law."""
        model, kind = self.model, self.model.kind(DIFFUSION, name)
        values, law = self.coefficients.get(DIFFUSION) or self.space.function(), ufl.as_ufl(1)
        if laws.is_law(given := model.laws[kind]):
            values.x.array[:], law = 1, self._law(kind, self._positive)
        else:
            values.x.array[:] = vertex_values(given, self.space, kind, model.tissues)
        if DIFFUSION in self.coefficients:
            self.known_diffusion = values.x.array.copy()
        power = self._symbols[model.exponent] if isinstance(model.exponent, str) else model.exponent
        return values * law * self._positive[name] ** power

    def _fluxes(self, name: str) -> list[Flux]:
        model, space, gamma, tensor = self.model, self.space, self.gammas[name], self.model.tensor
        given = model.species[name].diffusion if model.species else None
        if isinstance(given, Real) and given == 0:
            return []
        # A γ that holds ρ needs all of a cell's corners, or a front would stall at a border.
        linear = not self.species_in(gamma)
        corners = within_tissues(space, model.tissues) if model.tissues and linear else None
        if space.symmetry:
            # With the shells' volumes as masses, this is the finite-volume scheme, which unlike
            # Galerkin's is exact for r² at the centre.
            faces = fem.Function(fem.functionspace(space.mesh, ("DG", 0)))
            set_cell_values(faces, space.cell_girths[:, None])
            tensor = faces if tensor is None else faces * tensor
        return self.cavities.walled(Flux(gamma, tensor, corners), self.time)

    def _add_doses(self, treatment: Radiotherapy | Chemotherapy) -> float:
        """Add its terms, and give the largest share of a dose that any place receives."""
        space, title = self.space, f"the {type(treatment).__name__.lower()}"
        if isinstance(treatment, Chemotherapy) and isinstance(treatment.half_life, str):
            level = treatment.level_for(self.time, self.coefficients[treatment.half_life])
        else:
            level = fem.Constant(space.mesh, 0.0)
            self._levels.append((treatment, level))
        share = vertex_values(treatment.dose_map, space, "dose_map", self.model.tissues)
        rate = treatment.kill_rate(level * space.function(share), self.coefficients)
        for name in treatment.victims(self.model.cells):
            loss = Source(-rate * self.densities[name], self._weights)
            self.terms.append(Summand(title, name, loss))
        return largest(space.comm, share)

    def form_of(self, summand: Summand) -> ufl.Form:
        if isinstance(term := summand.term, ufl.Form):
            return term
        return term.form(self.densities[summand.species], self.test, self.space.dx_vertex)

    def species_in(self, expression: Expr | ufl.Form) -> list[str]:
        held = {id(function) for function in extract_coefficients(expression)}
        return [name for name, function in self.densities.items() if id(function) in held]

    def _check_used(self) -> None:
        """A callable may name a parameter and leave it out, and UFL drops one in 0 * k."""
        held = {
            id(f) for summand in self.terms for f in extract_coefficients(self.form_of(summand))
        }
        for name, place in self.model.named.items():
            if place in self.model.laws and id(self.coefficients[name]) not in held:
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

    def gamma_at(self, density: float) -> np.ndarray | None:
        """γ's local values with the present coefficients; None if it has none at the vertices.

        The kinds of cell have equal shares of the density, and the γ is the greatest of theirs.
        Any other species is at its start.
        """
        self._fill(density)
        found = [v for n in self.model.cells if (v := self.values_of(self.gammas[n])) is not None]
        return np.max(found, axis=0) if found else None

    def growth_at(self, density: float) -> np.ndarray | None:
        """Likewise Σ f / ρ, the growth rate of one cell."""
        self._fill(density)
        return self.values_of(sum(self.growths[name] for name in self.model.cells) / density)

    def _fill(self, density: float) -> None:
        cells = self.model.cells
        for name, array in zip(self.densities, self._arrays, strict=True):
            array[:] = density / len(cells) if name in cells else self._given_starts[name]

    def values_of(self, expression: Any) -> np.ndarray | None:
        """At the present state; None if it has no values at the vertices."""
        try:
            return compile_nodal(expression, self.space)() + np.zeros(self.space.size)
        except NotNodal:
            return None

    def set_state(self, state: np.ndarray) -> None:
        for array, values in zip(self._arrays, self.states.split(state), strict=True):
            array[:] = values

    def set_peak(self, peak: float) -> None:
        """Give the highest density in the data or the start, which sets `faint`."""
        self.faint.value = laws.FAINT * (peak if peak > 0 else 1.0)

    def set_time(self, time: float) -> None:
        self.time.value = time
        for treatment, level in self._levels:
            level.value = treatment.level(time)
