"""Where the density is prescribed: on the whole boundary, or on its tagged parts. Collective."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags, meshtags
from ufl.core.expr import Expr

from tumor_fem.errors import InputError
from tumor_fem.function_space import Space
from tumor_fem.model.fields import formula_in_space
from tumor_fem.model.nodal import Evaluator, NotNodal, compile_nodal
from tumor_fem.parallel import joined, largest

NO_FLUX = "no-flux"

type BoundaryValue = float | str | Callable[..., Expr]


class Prescribed:
    """The Dirichlet condition. Where two parts meet, the one that was given last holds.

    Attributes:
        places: the indices of the values of a local state for which it holds.
    """

    def __init__(
        self,
        space: Space,
        given: Sequence[BoundaryValue | Mapping[int, BoundaryValue]],
        facets: MeshTags | None,
        time: fem.Constant,
    ) -> None:
        """`given` has the boundary of each species."""
        self._parts = [
            (len(given) * vertices + species, _evaluator(space, value, vertices, time))
            for species, own in enumerate(given)
            for vertices, value in _parts(space, own, facets)
            if value != NO_FLUX
        ]
        self.places = np.unique(np.concatenate([np.empty(0, int), *(v for v, _ in self._parts)]))

    def imposed(self, state: np.ndarray) -> np.ndarray:
        """A local state with its prescribed values, for the equation's present time."""
        state = state.copy() if self._parts else state
        for places, value in self._parts:
            state[places] = value()
        return state


def _parts(
    space: Space, given: BoundaryValue | Mapping[int, BoundaryValue], facets: MeshTags | None
) -> list[tuple[np.ndarray, BoundaryValue]]:
    if not isinstance(given, Mapping):
        if given == NO_FLUX:
            return []
        # Under a symmetry, the centre is no part of the body's boundary.
        return [(space.boundary[space.girth(space.points[space.boundary]) > 0], given)]
    tagged = tagged_vertices(space, facets)
    if absent := [tag for tag in given if tag not in tagged]:
        raise InputError(
            f"the boundary is given on the part {absent[0]!r}, but the facets' tags are "
            f"{sorted(tagged)}"
        )
    fixed = [tagged[tag] for tag, value in given.items() if value != NO_FLUX]
    if any(largest(space.comm, marks & (space.girth(space.points) == 0)) for marks in fixed):
        raise InputError("under a symmetry the centre is no boundary, so it takes no value")
    return [(np.flatnonzero(tagged[tag]), value) for tag, value in given.items()]


def _evaluator(space: Space, given: BoundaryValue, at: np.ndarray, time: fem.Constant) -> Evaluator:
    if callable(given):
        value = given(ufl.SpatialCoordinate(space.mesh), time)
    elif isinstance(given, Real):
        value = float(given)
    else:
        value = formula_in_space(str(given), space, t=time)
    try:
        return compile_nodal(value, space, at)
    except NotNodal as error:
        raise InputError(f"the boundary value cannot hold a {error}") from None


def tagged_vertices(space: Space, facets: MeshTags | None) -> dict[int, np.ndarray]:
    """For each tag, which local vertices lie on its facets."""
    if facets is None:
        raise InputError("the boundary is given by parts, but the model has no tags on its facets")
    if facets.dim != space.dim - 1 or facets.topology is not space.mesh.topology._cpp_object:
        raise InputError("`facets` must tag the facets of the model's mesh")
    space.mesh.topology.create_connectivity(facets.dim, space.dim)
    found = {}
    for tag in np.unique(joined(space.comm, np.unique(facets.values))).tolist():
        marks = np.zeros(space.size)
        marks[fem.locate_dofs_topological(space.functions, facets.dim, facets.find(tag), False)] = 1
        found[tag] = space.spread(space.collect(marks)) > 0
    return found


def facets_between(space: Space, marked: Mapping[int, np.ndarray]) -> MeshTags:
    """Tag each facet on the boundary whose local vertices are all marked for one tag."""
    topology, dim = space.mesh.topology, space.dim - 1
    outer = np.isin(np.arange(space.size), space.boundary)
    topology.create_connectivity(dim, 0)
    vertex_dofs = np.empty(space.size, int)
    vertex_dofs[topology.connectivity(space.dim, 0).array] = space.functions.dofmap.list.ravel()
    corners = vertex_dofs[topology.connectivity(dim, 0).array].reshape(-1, space.dim)
    tags = np.full(len(corners), -1, np.int32)
    for tag, marks in marked.items():
        tags[(marks & outer)[corners].all(axis=1)] = tag
    chosen = np.flatnonzero(tags >= 0).astype(np.int32)
    return meshtags(space.mesh, dim, chosen, tags[chosen])
