"""Solve the model for given fields, and compare fields."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from tumor_fem.errors import InputError, close_name, listed
from tumor_fem.function_space import Space, space_of
from tumor_fem.inverse.result import Result
from tumor_fem.limits import check_mesh_size
from tumor_fem.model.equation import DIFFUSION, Model, views_of
from tumor_fem.model.fields import FieldLike, function_values, vertex_values
from tumor_fem.model.laws import by_names
from tumor_fem.model.species import with_sum
from tumor_fem.model.views import SUM, Views
from tumor_fem.observations.sampling import PlacedPoints
from tumor_fem.parallel import largest
from tumor_fem.predict.refinement import Refinement
from tumor_fem.solvers.first_values import check_first_values
from tumor_fem.solvers.options import Solver
from tumor_fem.solvers.sweeps import Fields, Sweeper
from tumor_fem.solvers.timegrid import choose_times, node_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TIME_TOLERANCE = 1e-5


class Trajectory:
    """The density at a list of times. Index it or loop over it for DOLFINx functions.

    A function is made when asked for, since each can take up one of MPI's few communicators.
    With several species it is their sum, and `of` gives one of them.
    """

    def __init__(
        self,
        space: Space,
        times: Sequence[float],
        states: Sequence[np.ndarray],
        tissues: MeshTags | None = None,
        views: Views | None = None,
    ) -> None:
        self._space, self.times, self.states = space, list(times), list(states)
        self._tissues, self._views = tissues, views or Views(space, [SUM])
        self.arrays = [self._views[SUM].of(state) for state in states]

    def of(self, shows: str) -> "Trajectory":
        """That of one species, or of a formula that a scan may show. Collective."""
        arrays = [np.array(self._views[shows].of(state)) for state in self.states]
        return Trajectory(self._space, self.times, arrays, self._tissues)

    def __repr__(self) -> str:
        space, times = self._space, self.times
        span = f"{len(times)} times from {min(times):g} to {max(times):g}"
        span = span if times[1:] else f"time {times[0]:g}"
        return f"<Trajectory: {span}, {space.dim}D, {space.vertex_count:,} vertices>"

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: int) -> fem.Function:
        return self._space.function(self.arrays[index], "rho")

    def __iter__(self) -> Iterator[fem.Function]:
        return (self[index] for index in range(len(self)))

    def plot(self) -> "Figure | None":
        """The density at some of the times, as by `Result.plot`. Collective."""
        return self.as_result().plot()

    def as_result(self) -> Result:
        """The form in which it is stored: `density_j` is at the j-th of the summary's `times`."""
        summary: dict[str, Any] = {"times": self.times, "constants": {}, "warnings": []}
        species, arrays = list(self._views.species), dict[str, np.ndarray]()
        summary |= {
            "species": species if species != [SUM] else [],
            "symmetry": self._space.symmetry,
        }
        for name, prefix in with_sum(species).items():
            arrays |= {f"{prefix}density_{j}": v for j, v in enumerate(self.of(name).arrays)}
        return Result(self._space.mesh, self._tissues, summary, arrays, space=self._space)


def states_at(
    sweeper: Sweeper, fields: Fields, grid: np.ndarray, times: Sequence[float]
) -> list[np.ndarray]:
    """The solution on a time grid, at those of its times that are asked for. Collective."""
    nodes = [node_of(grid, time) for time in times]
    wanted = set(nodes)
    kept = {n: state for n, state in enumerate(sweeper.forward(fields, list(grid))) if n in wanted}
    return [kept[node] for node in nodes]


def model_fields(model: Model, **given: FieldLike) -> dict[str, np.ndarray]:
    space = space_of(model.mesh)
    return {name: vertex_values(field, space, name, model.tissues) for name, field in given.items()}


def starting_fields(
    sweeper: Sweeper, given: Mapping[str, Any], times: Sequence[float]
) -> dict[str, np.ndarray]:
    """The checked fields of a simulation: one for each parameter and each start. Collective."""
    model = sweeper.equation.model
    # A species' name stands for its start, as does rho0 for that of a lone one.
    species = model.starts if len(model.names) == 1 and model.names[0] not in given else model.names
    names = [name for name in (*model.coefficients, *species) if name != DIFFUSION]
    known = zip(species, model.species.values(), strict=False)
    given = {n: one.start for n, one in known if one.start is not None} | by_names(given, names)
    if "rho0" in given and "rho0" not in names:
        raise InputError(f"in place of rho0, give a start for each of {listed(species)}, by name")
    if missing := [name for name in names if name not in given]:
        hint = close_name(missing[0], [*given, "rho"])
        raise InputError(f"the simulation needs a value for {missing[0]!r}{hint}")
    if unused := [name for name in given if name not in names]:
        raise InputError(f"no law uses {unused[0]!r}; the simulation takes {', '.join(names)}")
    fields = model_fields(model, **given)
    fields |= {start: fields.pop(name) for name, start in zip(species, model.starts, strict=True)}
    sweeper.equation.set_peak(largest(sweeper.space.comm, sweeper.states.start(fields)))
    check_first_values(sweeper, fields, [0.0, *times])
    return fields


def simulate(
    model: Model,
    mu: FieldLike | None = None,
    xi: FieldLike | None = None,
    rho0: FieldLike | None = None,
    times: Iterable[float] = (),
    *,
    refine: int = 0,
    solver: Solver | None = None,
    **parameters: FieldLike,
) -> Trajectory:
    """Solve the model from `rho0` at time 0, and return the density at `times`. Collective.

    It takes a field for each of the model's parameters: a number, a formula in x, y, z, a DOLFINx
    function, a table by tissue, or a callable of the coordinates as for `Function.interpolate`.
    With `refine`, the solve halves the mesh's edges that many times, and the result is read off at
    the model's own vertices. A species that has no `start` takes one by its name, in place of rho0.
    """
    times = [float(time) for time in times]
    if not times or not all(0 <= time < np.inf for time in times):
        raise InputError("give at least one time, and none before 0")
    given = {"mu": mu, "xi": xi, **parameters, "rho0": rho0}
    given = {name: field for name, field in given.items() if field is not None}
    if refine > 0:
        space = space_of(model.mesh)
        check_mesh_size(
            space.cell_count * 2 ** (space.dim * min(refine, 40)), space.dim, space.comm
        )
        finer = Refinement(space)
        carried = dict(zip(given, finer.carry(list(given.values())), strict=True))
        fine = simulate(
            finer.carry(model), times=times, refine=refine - 1, solver=solver, **carried
        )
        columns = (state.reshape(finer.fine.size, -1).T for state in fine.states)
        states = [np.column_stack([*map(finer.restrict, each)]).ravel() for each in columns]
        return Trajectory(finer.coarse, times, states, model.tissues, views_of(model))
    sweeper = Sweeper(model, solver)
    fields = starting_fields(sweeper, given, times)
    grid = choose_times(sweeper, fields, 0.0, times, TIME_TOLERANCE)
    states = states_at(sweeper, fields, grid, times)
    return Trajectory(sweeper.space, times, states, model.tissues, views_of(model))


def values_at(functions: Iterable[fem.Function], points: np.ndarray) -> np.ndarray:
    """A row of values for each function of one mesh, on every rank; NaN outside. Collective."""
    placed, rows = None, []
    for function in functions:
        space = space_of(function.function_space.mesh)
        placed = placed or PlacedPoints(space, np.reshape(points, (-1, space.dim)))
        rows.append(placed.evaluate(function_values(function, placed.space, function.name)))
    return np.array(rows)


def relative_error(estimate: fem.Function, truth: FieldLike) -> float:
    """‖estimate − truth‖ / ‖truth‖ in L², by the vertex rule. Collective."""
    space = space_of(estimate.function_space.mesh)
    exact = vertex_values(truth, space, "the truth")
    return space.norm(function_values(estimate, space, "the estimate") - exact) / space.norm(exact)
