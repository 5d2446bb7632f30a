"""How much memory a reconstruction will take, from figures measured on this solver."""

from tumor_fem.inverse.problem import Problem
from tumor_fem.limits import SOLVER_BYTES
from tumor_fem.parallel import largest, total

# Bytes for each rank's libraries.
_LIBRARIES = 250e6
# Bytes, by dimension: of the splines for each cell, and of the dense matrices on rank 0.
_SPLINES = {1: 400, 2: 500, 3: 700}
_DENSE = {1: 20e6, 2: 600e6, 3: 700e6}
# The most bytes that each visit's correlated errors add to those matrices. Beyond _MANY_VISITS, the
# visits share a fixed number of modes.
_VISIT, _MANY_VISITS = {1: 2e6, 2: 100e6, 3: 70e6}, 8
# Bytes of the Hessian's tangent solutions in 3D, for each vertex of a tumour that has a front.
_TANGENTS = 60e3


def expected_memory(problem: Problem) -> float:
    """Bytes over all ranks at the peak of the default method, to within a factor of about two."""
    space, sweeper, species = problem.space, problem.sweeper, problem.states.count
    seen = problem.observations + problem.burdens
    span = max(o.time for o in seen)
    steps: float = len(seen) + len(sweeper.equation.breaks())
    steps += span / sweeper.solver.time_step if sweeper.solver.time_step else 50
    budget = sweeper.solver.memory_mb * 2**20 * space.comm.size
    trajectory = min(16 * species * space.vertex_count * steps, budget)
    data = 32 * total(space.comm, sum(len(o.values) for o in problem.observations))
    splines = max(unknown.splines or 0 for unknown in problem.unknowns.values())
    dense = species**2 * (_DENSE[space.dim] + 600 * splines**2)
    visits = len({(snapshot.time, snapshot.shows) for snapshot in problem.snapshots})
    dense += _VISIT[space.dim] * min(visits, _MANY_VISITS)
    cells = species * space.cell_count * (SOLVER_BYTES[space.dim] + _SPLINES[space.dim])
    tangents = species**2 * _TANGENTS * _behind_front(problem) if space.dim == 3 else 0
    return _LIBRARIES * space.comm.size + cells + trajectory + data + dense + tangents


def _behind_front(problem: Problem) -> float:
    """How many vertices the last snapshot's tumour covers; 0 if it fills most of the mesh."""
    space = problem.space
    density = space.smooth(problem.density_at(problem.snapshots[-1].time), 3)
    covered = density > 0.1 * largest(space.comm, density)
    return total(space.comm, covered[: space.owned]) * (space.mean(covered) < 0.5)
