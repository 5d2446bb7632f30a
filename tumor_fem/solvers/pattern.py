"""The sparsity pattern of one rank's unassembled P1 matrices, and their conversion to PETSc."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from tumor_fem.form_cache import compiled
from tumor_fem.function_space import Layout, Space


class Sparsity:
    """The positions of a square matrix's entries, in compressed-row order.

    Attributes:
        links: the rows and columns of further entries, each between two species at one vertex.
    """

    links = np.empty((2, 0), np.int32)

    def __init__(self, layout: Layout, rows: np.ndarray, columns: np.ndarray) -> None:
        self.layout, self.rows, self.columns = layout, rows, columns
        self._starts = np.searchsorted(rows, np.arange(layout.size + 1)).astype(np.int32)

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((entries, self.columns, self._starts), (self.layout.size,) * 2)

    def times(self, entries: np.ndarray, local: np.ndarray) -> np.ndarray:
        """`matrix(entries) @ local`, without the cost of making a matrix."""
        self._lent.data = entries
        return self._lent @ local

    @cached_property
    def _lent(self) -> sparse.csr_array:
        return self.matrix(np.empty(len(self.rows)))

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The position of each (row, column) among the entries."""
        size = np.int64(self.layout.size)
        found = np.searchsorted(self.rows * size + self.columns, rows * size + columns)
        return found.astype(np.int32)

    @cached_property
    def mirror(self) -> np.ndarray:
        """The permutation of the entries that transposes a matrix."""
        return self.find(self.columns, self.rows).astype(np.intp)

    def petsc_matrix(
        self, chosen: np.ndarray | slice = slice(None), linked: bool = False
    ) -> PETSc.Mat:
        """A matrix whose `setValuesCOO` takes the chosen entries, any links and the diagonal."""
        layout, index_map = self.layout, self.layout.index_map
        vertices = np.arange(layout.size // layout.count, dtype=np.int32)
        numbers = layout.places(index_map.local_to_global(vertices))
        rows, columns = (
            numbers[np.r_[side[chosen], links[: len(links) * linked], : layout.owned]].astype(
                PETSc.IntType
            )
            for side, links in zip((self.rows, self.columns), self.links, strict=True)
        )
        matrix = PETSc.Mat().create(layout.comm)
        matrix.setSizes(((layout.owned, layout.count * index_map.size_global),) * 2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(rows, columns)
        return matrix


class Pattern(Sparsity):
    """The pairs of local vertices that share a cell, in compressed-row order."""

    def __init__(self, space: Space) -> None:
        self.space = space
        u, v = ufl.TrialFunction(space.functions), ufl.TestFunction(space.functions)
        self._workspace = fem.create_matrix(compiled(u * v * ufl.dx))
        columns = self._workspace.indices
        rows = np.repeat(np.arange(space.size, dtype=np.int32), np.diff(self._workspace.indptr))
        # DOLFINx leaves room for what other ranks will add. Only this rank's cells count here.
        self._kept: np.ndarray | slice = slice(None)
        if space.comm.size > 1:
            self._kept = np.flatnonzero(self._assemble(compiled(u * v * ufl.dx)))
        super().__init__(space, rows[self._kept], columns[self._kept].copy())

    def _assemble(self, form: fem.Form) -> np.ndarray:
        self._workspace.data[:] = 0
        fem.assemble_matrix(self._workspace, form)
        return self._workspace.data

    def assemble(self, form: fem.Form) -> np.ndarray:
        """The entries that this rank's cells give a bilinear form."""
        return self._assemble(form)[self._kept].copy()

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        """This rank's share of ∫ ∇u·∇v."""
        u, v = ufl.TrialFunction(self.space.functions), ufl.TestFunction(self.space.functions)
        return self.matrix(self.assemble(compiled(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)))


@dataclass(frozen=True)
class Derivative:
    """One rank's share of a matrix: an additive diagonal, entries on the pattern, and its links."""

    diagonal: np.ndarray | None = None
    entries: np.ndarray | None = None
    links: np.ndarray | None = None

    def __add__(self, other: "Derivative") -> "Derivative":
        return Derivative(*map(_plus, vars(self).values(), vars(other).values()))

    def __mul__(self, factor: float) -> "Derivative":
        parts = vars(self).values()
        return Derivative(*(None if part is None else factor * part for part in parts))

    def matrix(self, pattern: Sparsity) -> sparse.csr_array:
        matrix = sparse.csr_array((pattern.layout.size,) * 2)
        if self.entries is not None:
            matrix = pattern.matrix(self.entries)
        if self.links is not None:
            matrix = matrix + sparse.csr_array((self.links, tuple(pattern.links)), matrix.shape)
        return matrix if self.diagonal is None else matrix + sparse.diags_array(self.diagonal)

    def apply(self, pattern: Sparsity, local: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The additive product with a local array, of a derivative that has no links."""
        product = np.zeros_like(local) if self.diagonal is None else self.diagonal * local
        if self.entries is not None:
            matrix = pattern.matrix(self.entries)
            product += (matrix.T if transpose else matrix) @ local
        return product


def _plus(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    if first is None or second is None:
        return second if first is None else first
    return first + second
