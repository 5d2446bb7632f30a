"""Turn the ways a user can describe a field into vertex values."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.core.expr import Expr

from tumor_fem.errors import InputError
from tumor_fem.function_space import Space
from tumor_fem.model.formula_parser import Formula
from tumor_fem.model.nodal import compile_nodal
from tumor_fem.parallel import largest, summed

type FieldLike = float | str | fem.Function | Mapping[int, float] | Callable[..., np.ndarray]

# A cell weights γ at each corner by (the fraction of its own tissue there) ** _PURITY.
_PURITY = 12
#: Those weights ignore the vertices on a border, so a border's own diffusivity must extend this
#: many cells further to affect the flux across it.
BORDER_REACH = 1


def formula_in_space(text: str, space: Space, /, **symbols: Any) -> Expr:
    """Parse a formula in the mesh's coordinates and the given symbols."""
    x = ufl.SpatialCoordinate(space.mesh)
    values = {name: x[axis] for axis, name in enumerate("xyz"[: space.dim])} | symbols
    return ufl.as_ufl(Formula(text, values).to_ufl(values))


def cell_tags(space: Space, tissues: MeshTags) -> np.ndarray:
    """The tissue of each owned cell; −1 where it has none."""
    tags = np.full(len(space.cells), -1, dtype=np.int32)
    owned = tissues.indices < len(tags)
    tags[tissues.indices[owned]] = tissues.values[owned]
    return tags


def cell_values(function: fem.Function) -> np.ndarray:
    """A row of a piecewise-constant function's entries for each local cell."""
    dofmap = function.function_space.dofmap
    return function.x.array.reshape(-1, dofmap.bs)[dofmap.list[:, 0]]


def set_cell_values(function: fem.Function, rows: np.ndarray) -> None:
    """Set a piecewise-constant function on the owned cells."""
    dofmap = function.function_space.dofmap
    function.x.array.reshape(-1, dofmap.bs)[dofmap.list[: len(rows), 0]] = rows


def tissue_shares(space: Space, tissues: MeshTags | None, name: str) -> dict[int, np.ndarray]:
    """For each tissue, its share of the volume around each vertex. Collective."""
    if tissues is None:
        raise InputError(f"{name} is set per tissue, but the mesh has no tissue tags")
    tags = cell_tags(space, tissues)
    present = np.unique(np.concatenate(space.comm.allgather(np.unique(tags))))
    return {int(tag): space.cell_to_vertex(tags == tag) for tag in present}


def within_tissues(space: Space, tissues: MeshTags) -> fem.Function:
    """Corner weights, of mean 1 in each cell, that favour corners inside the cell's own tissue.

    A vertex on a border mixes its tissues' values, which would smear the jump in γ. Collective.
    """
    tags, depths = cell_tags(space, tissues), np.zeros(space.cells.shape)
    for tag, share in tissue_shares(space, tissues, "diffusion").items():
        depths[tags == tag] = share[space.cells[tags == tag]] ** _PURITY
    weights = fem.Function(fem.functionspace(space.mesh, ("DG", 1)))
    corners = weights.function_space.dofmap.list[: len(tags)]
    weights.x.array[corners] = depths / depths.mean(axis=1, keepdims=True)
    return weights


def with_borders(
    space: Space, shares: np.ndarray, reach: int = BORDER_REACH
) -> tuple[np.ndarray, np.ndarray]:
    """Extend a basis of tissue fractions by one function for each border between two tissues.

    A border extends `reach` cells to either side. The second array maps values by tissue to
    coefficients that give the same field: each border takes the mean of its two tissues.
    Collective.
    """
    touching = summed(space.comm, shares.T @ shares) > 0
    first, second = np.nonzero(np.triu(touching, 1))
    own, borders = np.eye(len(touching)), 2 * shares[:, first] * shares[:, second]
    for border in borders.T:
        border[:] = space.smooth(border, reach)
    means = (own[first] + own[second]) / 2
    return np.hstack([shares - borders @ means, borders]), np.vstack([own, means])


def vertex_values(
    field: FieldLike, space: Space, name: str, tissues: MeshTags | None = None
) -> np.ndarray:
    """A local array from a number, formula, function, table by tissue or callable. Collective."""
    values = np.array(np.broadcast_to(_evaluate(field, space, name, tissues), space.size), float)
    if largest(space.comm, ~np.isfinite(values)):
        raise InputError(f"{name} is not finite at every vertex of the mesh")
    return values


def function_values(function: fem.Function, space: Space, name: str) -> np.ndarray:
    """The local values of a scalar function of any element on the space's mesh. Collective."""
    if function.function_space.mesh.topology._cpp_object is not space.mesh.topology._cpp_object:
        raise InputError(f"{name} lives on another mesh than the model's")
    if function.ufl_shape != ():
        raise InputError(f"{name} must be a scalar function")
    copy = space.function()
    copy.interpolate(function)
    return space.spread(copy.x.array)


def _evaluate(field: FieldLike, space: Space, name: str, tissues: MeshTags | None) -> Any:
    if isinstance(field, Real):
        return field
    if isinstance(field, str):
        return compile_nodal(formula_in_space(field, space), space)()
    if isinstance(field, fem.Function):
        return function_values(field, space, name)
    if isinstance(field, Mapping):
        shares = tissue_shares(space, tissues, name)
        if set(field) != set(shares):
            raise InputError(
                f"{name} is given for tissues {sorted(field)}, but the mesh has {sorted(shares)}"
            )
        return sum(field[tag] * share for tag, share in shares.items())
    if callable(field):
        return field(np.pad(space.points, ((0, 0), (0, 3 - space.dim))).T)
    raise InputError(f"{name} must be a number, a formula, a function or a table by tissue")
