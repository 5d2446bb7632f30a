"""The residual R and its derivatives, each term evaluated in the cheapest exact way.

A `Source` of vertex values is evaluated vertex by vertex. A `Flux` whose γ does not change is
assembled once, and one with any other γ of vertex values uses fixed sparse maps from γ and ρ to its
matrix. Anything else is assembled plainly. A term lies in the equation of one species, and its
derivative in each species is one block of the Jacobian.

Every derivative comes from UFL: `ufl.derivative` of a form, or `ufl.diff` of a vertex-wise
expression. Under vertex quadrature (mass lumping) all these ways agree to rounding.
"""

from collections import defaultdict
from contextlib import suppress
from functools import cached_property
from typing import Protocol

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.core.expr import Expr

from tumor_fem.form_cache import compiled
from tumor_fem.model.flux_and_source import Flux, Source
from tumor_fem.model.nodal import Evaluator, NotNodal, compile_nodal
from tumor_fem.model.weak_form import Equation, Summand
from tumor_fem.solvers.blocks import Blocks, Pair
from tumor_fem.solvers.pattern import Derivative, Pattern


class Part(Protocol):
    """A term at the equation's present state. Results are additive and need no communication."""

    def residual(self) -> np.ndarray: ...

    def derivative(self, name: str) -> Derivative: ...


def _variables(equation: Equation) -> dict[str, fem.Function]:
    return equation.densities | equation.coefficients


def _with_slopes(expression: Expr, equation: Equation) -> tuple[Evaluator, dict[str, Evaluator]]:
    """Evaluators of an expression and of its derivative in each variable that it holds."""
    held = extract_coefficients(expression)
    slopes = {
        name: compile_nodal(ufl.diff(expression, variable), equation.space)
        for name, variable in _variables(equation).items()
        if any(variable is function for function in held)
    }
    return compile_nodal(expression, equation.space), slopes


class Assembled:
    """Any form, by plain assembly."""

    def __init__(self, form: ufl.Form, equation: Equation, pattern: Pattern) -> None:
        self._pattern = pattern
        self._residual = compiled(form)
        derivatives = {
            name: expand_derivatives(ufl.derivative(form, variable))
            for name, variable in _variables(equation).items()
        }
        self._forms = {name: compiled(d) for name, d in derivatives.items() if not d.empty()}

    def residual(self) -> np.ndarray:
        return fem.assemble_vector(self._residual).array

    def derivative(self, name: str) -> Derivative:
        if name not in self._forms:
            return Derivative()
        return Derivative(entries=self._pattern.assemble(self._forms[name]))


class NodalSource:
    """Under the vertex rule a source is its vertex value times the lumped mass."""

    def __init__(self, term: Source, equation: Equation) -> None:
        self._weight = -equation.space.mass_share * equation.space.weights
        self._rate, self._slopes = _with_slopes(term.rate, equation)

    def residual(self) -> np.ndarray:
        return self._weight * self._rate()

    def derivative(self, name: str) -> Derivative:
        if name not in self._slopes:
            return Derivative()
        return Derivative(diagonal=self._weight * self._slopes[name]())


class CellwiseFlux:
    """Under the vertex rule a flux is each cell's fixed matrix times the mean of γ at its corners.

    The term is linear in ρ's values and in γ's, so its derivative is a product rule over those
    two and UFL's derivative of γ.
    """

    def __init__(self, term: Flux, species: str, equation: Equation, pattern: Pattern) -> None:
        self._term, self._pattern, self._space = term, pattern, equation.space
        self._species, self._rho = species, equation.densities[species].x.array
        self._gamma, self._slopes = _with_slopes(term.gamma, equation)
        self._last_gamma = np.empty(0)
        # NumPy would widen 32-bit indices at every use.
        self._columns = pattern.columns.astype(np.intp)

    @cached_property
    def _cell_matrices(self) -> np.ndarray:
        """[cell, i, j], from one assembly on the discontinuous space."""
        broken = fem.functionspace(self._space.mesh, ("DG", 1))
        integrand = self._term.geometry(ufl.TrialFunction(broken), ufl.TestFunction(broken))
        matrix = fem.assemble_matrix(compiled(integrand * self._space.dx_vertex))
        cells, corners = self._space.cells.shape
        dofs = broken.dofmap.list[:cells]
        blocks = matrix.data[: cells * corners**2].reshape(-1, corners)[dofs]
        ranks = np.argsort(np.argsort(dofs, axis=1), axis=1)
        return np.take_along_axis(blocks, ranks[:, None, :], axis=2)

    @cached_property
    def _maps(self) -> tuple[sparse.csr_array, np.ndarray, sparse.csc_array]:
        """Linear maps to the pattern's entries: from γ's values, and from ρ's.

        The first gives the upper triangle of ∂R/∂ρ at fixed γ, which is symmetric. It is followed
        by each entry's index in that triangle. The last gives ∂R/∂γ.
        """
        cells = self._space.cells
        count, corners = cells.shape
        spots = self._pattern.find(cells[:, :, None], cells[:, None, :])
        shape = (len(self._pattern.rows), self._space.size)
        blocks = self._cell_matrices / corners
        # Right angles give entries that are zero but for rounding.
        blocks[np.abs(blocks) < 1e-13 * blocks.max(axis=(1, 2), keepdims=True)] = 0
        from_gamma, from_rho = sparse.csr_array(shape), sparse.csr_array(shape)
        shares = np.ones(cells.shape)
        if (weights := self._term.corner_weights) is not None:
            shares = weights.x.array[weights.function_space.dofmap.list[:count]]
        for k in range(corners):
            vertex = np.repeat(cells[:, k], corners**2)
            weighted = blocks * shares[:, k, None, None]
            from_gamma += sparse.csr_array((weighted.ravel(), (spots.ravel(), vertex)), shape)
            column = blocks[:, :, k, None] * shares[:, None, :]
            from_rho += sparse.csr_array((column.ravel(), (spots.ravel(), vertex)), shape)
        del self._cell_matrices
        upper = np.flatnonzero(self._pattern.rows <= self._pattern.columns)
        # Sparse products are slow on short rows of mixed lengths, so rows are sorted by length, or
        # the matrix is stored by columns.
        upper = upper[np.argsort(np.diff(from_gamma.indptr)[upper], kind="stable")]
        equals = np.empty(shape[0], np.intp)
        equals[upper] = equals[self._pattern.mirror[upper]] = np.arange(len(upper))
        return from_gamma[upper], equals, from_rho.tocsc()

    def stiffness(self) -> np.ndarray:
        gamma = np.broadcast_to(self._gamma(), self._rho.shape)
        if not np.array_equal(gamma, self._last_gamma):
            self._last_gamma = gamma.copy()
            from_gamma, equals, _ = self._maps
            self._entries = (from_gamma @ gamma).take(equals, mode="clip")
        return self._entries

    def residual(self) -> np.ndarray:
        return self._pattern.times(self.stiffness(), self._rho)

    def derivative(self, name: str) -> Derivative:
        direct = Derivative(entries=self.stiffness() if name == self._species else None)
        if name not in self._slopes:
            return direct
        slope = np.broadcast_to(self._slopes[name](), self._rho.shape)
        through_gamma = self._maps[2] @ self._rho
        through_gamma *= slope.take(self._columns, mode="clip")
        if direct.entries is not None:
            through_gamma += direct.entries
        return Derivative(entries=through_gamma)


class LinearFlux:
    """A flux whose γ holds no density or time: assembled once for each set of coefficients."""

    def __init__(self, term: Flux, species: str, equation: Equation, pattern: Pattern) -> None:
        rho = equation.densities[species]
        self._pattern, self._species, self._rho = pattern, species, rho.x.array
        self._cellwise = CellwiseFlux(term, species, equation, pattern)
        form = term.form(rho, equation.test, equation.space.dx_vertex)
        self._jacobian = compiled(ufl.derivative(form, rho))
        self._gamma = compile_nodal(term.gamma, equation.space)
        self._assembled_for = np.empty(0)

    def refresh(self) -> bool:
        """Assemble again if γ has changed on any rank, and say whether it had. Collective."""
        gamma = np.array(self._gamma())
        same = np.array_equal(gamma, self._assembled_for)
        if all(self._pattern.space.comm.allgather(same)):
            return False
        # A γ that has changed once will change again, which repays the cost of the cells' maps.
        again, self._assembled_for = self._assembled_for.size, gamma
        self._entries = (
            self._cellwise.stiffness() if again else self._pattern.assemble(self._jacobian)
        )
        self._matrix = self._pattern.matrix(self._entries).copy()
        self._matrix.eliminate_zeros()
        return True

    def residual(self) -> np.ndarray:
        return self._matrix @ self._rho

    def derivative(self, name: str) -> Derivative:
        if name == self._species:
            return Derivative(entries=self._entries)
        return self._cellwise.derivative(name)


class Operator:
    """The sum of an equation's terms. With `tuned` off, every term is plainly assembled.

    Attributes:
        pattern, blocks: that of a P1 matrix, and that of a matrix on the whole state.
        steady: True if the Jacobian's entries on the pattern are symmetric, and fixed in a sweep.
        semilinear: True if it also links no species, so that only its diagonal changes.
    """

    def __init__(self, equation: Equation, tuned: bool = True) -> None:
        self.equation, self._states, names = equation, equation.states, equation.model.names
        self.pattern = Pattern(equation.space)
        self.parts = [self._part(summand, tuned) for summand in equation.terms]
        self._rows = [names.index(summand.species) for summand in equation.terms]
        # For each part, the number and name of each species that it holds.
        self._held = [
            [(names.index(name), name) for name in equation.species_in(equation.form_of(summand))]
            for summand in equation.terms
        ]
        wide, linked = set[Pair](), set[Pair]()
        for row, part, held in zip(self._rows, self.parts, self._held, strict=True):
            others = {(row, column) for column, _ in held if column != row}
            if isinstance(part, NodalSource):
                linked |= others
            else:
                wide |= others | {(row, row)}
        self.blocks = Blocks(self._states, self.pattern, wide, linked)
        self.steady = all(isinstance(part, LinearFlux | NodalSource) for part in self.parts)
        self.semilinear = self.steady and not linked

    def _part(self, summand: Summand, tuned: bool) -> Part:
        equation, (_, species, term) = self.equation, summand
        with suppress(NotNodal):
            if tuned and isinstance(term, Source):
                return NodalSource(term, equation)
            if tuned and isinstance(term, Flux):
                varies = equation.species_in(term.gamma) or extract_constants(term.gamma)
                kind = CellwiseFlux if varies else LinearFlux
                return kind(term, species, equation, self.pattern)
        return Assembled(equation.form_of(summand), equation, self.pattern)

    def refresh(self) -> bool:
        """Call after setting coefficients. True if what is assembled once changed. Collective."""
        changed = [part.refresh() for part in self.parts if isinstance(part, LinearFlux)]
        return any(changed)

    def residual(self) -> np.ndarray:
        sums: dict[int, np.ndarray] = {}
        for row, part in zip(self._rows, self.parts, strict=True):
            if row in sums:
                sums[row] += part.residual()
            else:
                sums[row] = part.residual()
        return self._states.join([sums[row] for row in range(self._states.count)])

    def lagged(self) -> Derivative:
        """∂R/∂ρ as if γ did not change with ρ."""
        blocks: dict[Pair, Derivative] = defaultdict(Derivative)
        for row, part, held in zip(self._rows, self.parts, self._held, strict=True):
            if isinstance(part, CellwiseFlux):
                blocks[row, row] += Derivative(entries=part.stiffness())
                continue
            for column, species in held:
                blocks[row, column] += part.derivative(species)
        return self.blocks.joined(blocks)

    def derivative(self, name: str) -> Derivative:
        """∂R/∂name on the `blocks`, where name is "rho" for the whole state, or a coefficient's.

        Each species' equation is taken to have its own copy of a coefficient, as in `States.each`.
        """
        blocks: dict[Pair, Derivative] = defaultdict(Derivative)
        for row, part, held in zip(self._rows, self.parts, self._held, strict=True):
            for column, variable in held if name == "rho" else [(row, name)]:
                blocks[row, column] += part.derivative(variable)
        return self.blocks.joined(blocks)
