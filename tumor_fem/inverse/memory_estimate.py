"""How much memory a reconstruction will take, from figures measured on this solver."""

from tumor_fem.inverse.auto.curvature.reduced_model import MOST_VISITS
from tumor_fem.inverse.problem import Problem
from tumor_fem.limits import SOLVER_BYTES
from tumor_fem.parallel import total

# Bytes for each rank's libraries.
_LIBRARIES = 250e6
# What the default method's splines add for each cell, and its dense matrices on rank 0.
_SPLINES = {1: 400, 2: 500, 3: 700}
_DENSE = {1: 20e6, 2: 600e6, 3: 700e6}
# What the errors of each visit add to those matrices, at most.
_VISIT = {1: 2e6, 2: 100e6, 3: 70e6}


def expected_memory(problem: Problem) -> float:
    """Bytes over all ranks at the peak of the default method, to within a factor of about two."""
    space, sweeper = problem.space, problem.sweeper
    span = problem.observations[-1].time
    steps: float = len(problem.observations) + len(sweeper.equation.breaks)
    steps += span / sweeper.solver.time_step if sweeper.solver.time_step else 50
    budget = sweeper.solver.memory_mb * 2**20 * space.comm.size
    trajectory = min(16 * space.vertex_count * steps, budget)
    data = 32 * total(space.comm, sum(len(o.values) for o in problem.observations))
    splines = max(unknown.splines or 0 for unknown in problem.unknowns.values())
    dense = _DENSE[space.dim] + 600 * splines**2
    visits = len({snapshot.time for snapshot in problem.snapshots})
    dense += _VISIT[space.dim] * visits * (visits <= MOST_VISITS)
    cells = space.cell_count * (SOLVER_BYTES[space.dim] + _SPLINES[space.dim])
    return _LIBRARIES * space.comm.size + cells + trajectory + data + dense
