"""Piecewise-linear functions on a simplex mesh, seen as arrays of vertex values.

Three kinds of array appear throughout the package. A *local* array has a value for every owned
and ghost vertex. An *owned* array stops before the ghosts. An *additive* array has the local
length and holds one rank's share of a sum, such as an assembled vector before communication.

Under a symmetry, a 1D mesh is the radius of a disc or a ball. `Space.mass` and `Space.volume` still
measure along that radius, and `Space.weights` and `Space.girth` turn them into the body's measure.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import common, fem, la
from dolfinx.mesh import Mesh, exterior_facet_indices

from tumor_fem.errors import InputError
from tumor_fem.form_cache import compiled
from tumor_fem.parallel import bounding_box, bulk, total

VERTEX_RULE = {"quadrature_rule": "vertex", "quadrature_degree": 1}

#: The dimension of the body that a 1D mesh stands for, by its symmetry.
SYMMETRIES = {"radial": 2, "spherical": 3}
#: The measure of the ball of radius 1, by dimension.
UNIT_BALL = {1: 2.0, 2: np.pi, 3: 4 * np.pi / 3}


class Layout:
    """How the ranks share arrays that have `count` values at each vertex, side by side."""

    mass_share: np.ndarray
    mass: np.ndarray

    def __init__(self, index_map: common.IndexMap, comm: MPI.Intracomm, count: int = 1) -> None:
        self.index_map, self.comm, self.count = index_map, comm, count
        self.owned: int = count * index_map.size_local
        self.size: int = self.owned + count * index_map.num_ghosts
        self._buffer = la.vector(index_map, count)

    def spread(self, owned: np.ndarray) -> np.ndarray:
        """A new local array: the owned values, with the ghosts updated. Collective."""
        self._buffer.array[: self.owned] = owned[: self.owned]
        self._buffer.scatter_forward()
        return self._buffer.array.copy()

    def collect(self, additive: np.ndarray) -> np.ndarray:
        """Sum an additive array into an owned one, which may alias it. Collective."""
        if self.comm.size == 1:
            return additive
        self._buffer.array[:] = additive
        self._buffer.scatter_reverse(la.InsertMode.add)
        return self._buffer.array[: self.owned].copy()

    def norm(self, values: np.ndarray) -> float:
        """The L² norm with the lumped mass matrix (vertex quadrature). Collective."""
        return float(np.sqrt(total(self.comm, self.mass * values[: self.owned] ** 2)))

    def places(self, vertices: np.ndarray) -> np.ndarray:
        """The indices of all the values at these vertices."""
        return (self.count * vertices[:, None] + np.arange(self.count)).ravel()


class Space(Layout):
    """The P1 space of a mesh. Get it from `space_of`. Construction is collective."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.comm = mesh.comm
        self.dim: int = mesh.topology.dim
        # UFL's dimension, since `uniform_refine` marks the geometry of a flat mesh as 3D.
        axes = ufl.SpatialCoordinate(mesh).ufl_shape[0]
        if axes != self.dim or mesh.geometry.dofmaps[0].shape[1] != self.dim + 1:
            raise InputError(
                "the mesh must fill its space with straight intervals, triangles or tetrahedra"
            )
        cell_map = mesh.topology.index_map(self.dim)
        self.cell_count: int = cell_map.size_global
        if 0 in self.comm.allgather(cell_map.size_local):
            raise InputError(
                f"a mesh of {self.cell_count} cells cannot be shared among {self.comm.size} "
                "ranks; use fewer ranks or a finer mesh"
            )
        self.functions = fem.functionspace(mesh, ("Lagrange", 1))
        super().__init__(self.functions.dofmap.index_map, mesh.comm)
        self.vertex_count: int = self.index_map.size_global

        dofs, nodes = self.functions.dofmap.list, mesh.geometry.dofmaps[0]
        node_of = np.empty(self.size, dtype=np.int64)
        node_of[dofs] = nodes
        self._nodes = node_of
        self.points: np.ndarray = mesh.geometry.x[node_of, : self.dim]
        self.cells: np.ndarray = dofs[: cell_map.size_local]
        # The vertex and cell numbers of the input mesh, which do not depend on the partition.
        self.ids = np.asarray(mesh.geometry.input_global_indices)[node_of]
        try:
            self.cell_ids = np.asarray(mesh.topology.original_cell_index)[: cell_map.size_local]
        except RuntimeError:
            # A submesh has no source to number its cells by.
            self.cell_ids = np.arange(*cell_map.local_range)

        self.low, self.high = bounding_box(self.comm, self.points)
        self.dx_vertex = ufl.Measure("dx", domain=mesh, metadata=VERTEX_RULE)
        lumped = compiled(ufl.TestFunction(self.functions) * self.dx_vertex)
        self.mass_share = fem.assemble_vector(lumped).array.copy()
        self.mass = self.collect(self.mass_share)
        self.volume = total(self.comm, self.mass)
        self.symmetry: str | None = getattr(mesh, "_tumor_fem_symmetry", None)
        self.body_dim = SYMMETRIES[self.symmetry] if self.symmetry else self.dim
        if self.symmetry and (self.dim > 1 or self.low[0] < 0):
            raise InputError(
                f'symmetry = "{self.symmetry}" makes the mesh a radius, so it must be 1D and not '
                "reach below 0"
            )

    def girth(self, points: np.ndarray) -> np.ndarray:
        """The measure of the circle or sphere that each point stands for; 1 without a symmetry."""
        if not self.symmetry:
            return np.ones(len(points))
        return self.body_dim * UNIT_BALL[self.body_dim] * points[:, 0] ** (self.body_dim - 1)

    @cached_property
    def weights(self) -> np.ndarray:
        """The mean `girth` of the half cells around each local vertex. Collective at first use."""
        if not self.symmetry:
            return np.ones(self.size)
        radii, dim = self.points[self.cells, 0], self.body_dim
        shells = UNIT_BALL[dim] * np.abs(radii**dim - radii.mean(axis=1, keepdims=True) ** dim)
        additive = np.bincount(self.cells.ravel(), shells.ravel(), self.size)
        return self.spread(self.collect(additive) / self.mass)

    @cached_property
    def cell_girths(self) -> np.ndarray:
        """The `girth` at the middle of each owned cell."""
        return self.girth(self.points[self.cells].mean(axis=1))

    def integral(self, values: np.ndarray | float) -> float:
        """Over the body that the mesh stands for. Collective."""
        return self.mean(values * self.weights) * self.volume

    def moved(self) -> bool:
        """Whether the mesh's coordinates have changed since this space was made. Collective."""
        now = self.mesh.geometry.x[self._nodes, : self.dim]
        return bool(total(self.comm, not np.array_equal(now, self.points)))

    def function(self, values: np.ndarray | float = 0.0, name: str = "f") -> fem.Function:
        """A DOLFINx function with these local values."""
        function = fem.Function(self.functions, name=name)
        function.x.array[:] = values
        return function

    def mean(self, values: np.ndarray) -> float:
        """The mean over the domain. Collective."""
        return total(self.comm, self.mass * values[: self.owned]) / self.volume

    def cell_to_vertex(self, values: np.ndarray) -> np.ndarray:
        """The volume-weighted mean, at each vertex, of values on owned cells. Collective."""
        shares = np.repeat(values * self.cell_volumes / (self.dim + 1), self.dim + 1)
        additive = np.bincount(self.cells.ravel(), shares, self.size)
        return self.spread(self.collect(additive) / self.mass)

    def smooth(self, values: np.ndarray, passes: int = 1) -> np.ndarray:
        """Average each vertex with its neighbours. Collective."""
        for _ in range(passes):
            values = self.cell_to_vertex(values[self.cells].mean(axis=1))
        return values

    @cached_property
    def cell_volumes(self) -> np.ndarray:
        edges = self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]
        return np.abs(np.linalg.det(edges)) / (1, 1, 2, 6)[self.dim]

    @cached_property
    def inverse_edges(self) -> np.ndarray:
        """[cell, axis, k]: the gradient of the hat function of each corner after the first."""
        return np.linalg.inv(self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]])

    @cached_property
    def boundary(self) -> np.ndarray:
        """Local indices of the vertices on the boundary. Collective at first use."""
        if self.dim == 1:
            # DOLFINx takes a vertex between two ranks' intervals for an end too.
            cells = self.collect(np.bincount(self.cells.ravel(), minlength=self.size) * 1.0)
            return np.flatnonzero(self.spread(cells) == 1).astype(np.int32)
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        facets = exterior_facet_indices(self.mesh.topology)
        return fem.locate_dofs_topological(self.functions, self.dim - 1, facets)

    def gather(self, values: np.ndarray) -> Any:
        """Vertex values in the input mesh's order on rank 0, None elsewhere. For output only."""
        return gather_by_id(self.comm, self.ids[: self.owned], values[: self.owned])

    def scatter(self, values: np.ndarray | None) -> np.ndarray:
        """The local array from what `gather` gave rank 0. Collective."""
        ids = bulk(self.comm).gather(self.ids[: self.owned])
        parts = None
        if ids is not None and values is not None:
            ordered = np.sort(np.concatenate(ids))
            parts = [values[np.searchsorted(ordered, part)] for part in ids]
        return self.spread(bulk(self.comm).scatter(parts))

    def carry(self, fields: Iterable[np.ndarray], target: "Space") -> np.ndarray:
        """Local arrays on another copy of the mesh, through rank 0. Collective."""
        return np.array([target.scatter(self.gather(values)) for values in fields])


def gather_by_id(comm: MPI.Comm, ids: np.ndarray, values: np.ndarray) -> Any:
    """All ranks' rows, sorted by id, on rank 0; None elsewhere."""
    parts = bulk(comm).gather((ids, values))
    if parts is None:
        return None
    order = np.argsort(np.concatenate([part[0] for part in parts]), kind="stable")
    return np.concatenate([part[1] for part in parts])[order]


def space_of(mesh: Mesh) -> Space:
    """The one `Space` of the mesh as it lies now; moving the mesh gives a new one. Collective."""
    # Kept on the mesh so that the two are freed together.
    if not hasattr(mesh, "_tumor_fem_space") or mesh._tumor_fem_space.moved():
        mesh._tumor_fem_space = Space(mesh)
    space: Space = mesh._tumor_fem_space
    return space


def with_symmetry(mesh: Mesh, symmetry: str | None) -> Mesh:
    """Mark a new mesh, which has no `Space` yet, as a radius. Collective."""
    if symmetry is not None:
        if symmetry not in SYMMETRIES:
            raise InputError(f'symmetry must be "radial" or "spherical", not {symmetry!r}')
        mesh._tumor_fem_symmetry = symmetry
        space_of(mesh)
    return mesh
