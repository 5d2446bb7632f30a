"""A model on a uniformly refined mesh, for data that share no discretisation with the fit."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes
from scipy import sparse

from tumor_fem.function_space import Space, space_of, with_symmetry
from tumor_fem.model.boundary import facets_between, tagged_vertices
from tumor_fem.model.fields import cell_tags, cell_values, function_values, set_cell_values


class Refinement:
    """Halves every edge of a mesh, and carries data between the two. All is collective."""

    def __init__(self, coarse: Space) -> None:
        coarse.mesh.topology.create_entities(1)
        # Splitting into similar cells is the more accurate, but DOLFINx has it for 2D and 3D only.
        mesh = (
            meshes.uniform_refine(coarse.mesh) if coarse.dim > 1 else meshes.refine(coarse.mesh)[0]
        )
        self.coarse, self.fine = coarse, space_of(with_symmetry(mesh, coarse.symmetry))
        fine, corners = self.fine, coarse.dim + 1
        # Each rank makes its cells' children one parent after another.
        made = fine.cell_ids - mesh.topology.index_map(fine.dim).local_range[0]
        self._parents = made // 2**fine.dim
        vertices, first = np.unique(fine.cells, return_index=True)
        around = coarse.cells[self._parents[first // corners]]
        edges = coarse.points[around[:, 1:]] - coarse.points[around[:, :1]]
        offsets = fine.points[vertices] - coarse.points[around[:, 0]]
        rest = np.einsum("pi,pij->pj", offsets, np.linalg.inv(edges))
        weights = np.round(2 * np.column_stack([1 - rest.sum(axis=1), rest])) / 2
        assert weights.min() >= 0, "a fine vertex lies outside its parent cell"
        spots = (np.repeat(vertices, corners), around.ravel())
        self._up = sparse.csr_array((weights.ravel(), spots), (fine.size, coarse.size))
        self._down = (self._up == 1).T.astype(float)

    def restrict(self, values: np.ndarray) -> np.ndarray:
        """Fine local values at the coarse vertices."""
        return _agreed(self.coarse, self._down, values)

    def carry(self, item: Any) -> Any:
        """The same function, tags, model or setting on the fine mesh."""
        if isinstance(item, meshes.Mesh):
            return self.fine.mesh
        if isinstance(item, meshes.MeshTags) and item.dim < self.coarse.dim:
            parts = tagged_vertices(self.coarse, item)
            carried = {tag: _agreed(self.fine, self._up, 1.0 * on) for tag, on in parts.items()}
            return facets_between(self.fine, {tag: on == 1 for tag, on in carried.items()})
        if isinstance(item, meshes.MeshTags):
            tags = cell_tags(self.coarse, item)[self._parents]
            cells = np.arange(len(tags), dtype=np.int32)
            return meshes.meshtags(self.fine.mesh, self.fine.dim, cells, tags)
        if isinstance(item, fem.Function) and item.ufl_shape:
            pieces = ("DG", 0, item.ufl_shape)
            coarse, fine = (
                fem.Function(fem.functionspace(s.mesh, pieces)) for s in (self.coarse, self.fine)
            )
            coarse.interpolate(item)
            set_cell_values(fine, cell_values(coarse)[self._parents])
            return fine
        if isinstance(item, fem.Function):
            values = function_values(item, self.coarse, item.name)
            return self.fine.function(_agreed(self.fine, self._up, values))
        if isinstance(item, list | tuple):
            return [self.carry(entry) for entry in item]
        if isinstance(item, Mapping):
            return {key: self.carry(entry) for key, entry in item.items()}
        if is_dataclass(item) and not isinstance(item, type):
            return replace(
                item, **{f.name: self.carry(getattr(item, f.name)) for f in fields(item)}
            )
        return item


def _agreed(space: Space, matrix: sparse.sparray, values: np.ndarray) -> np.ndarray:
    """Apply a map that several ranks may each hold the same row of."""
    holders = space.collect(matrix @ np.ones(len(values)))
    return space.spread(space.collect(matrix @ values) / holders)
