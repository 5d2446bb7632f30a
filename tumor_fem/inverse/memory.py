"""How much memory a run will take, from figures measured on this solver."""

from mpi4py import MPI

from tumor_fem.errors import InputError
from tumor_fem.inverse.auto.reduced import MOST_VISITS
from tumor_fem.inverse.problem import Problem
from tumor_fem.limits import MAX_CELLS, check_memory
from tumor_fem.parallel import together, total

# Bytes for each rank's libraries, and for each cell, by dimension, of a mesh with its solver.
_LIBRARIES = 250e6
_SOLVER = {1: 900, 2: 1000, 3: 450}
# What the default method's splines add for each cell, and its dense matrices on rank 0.
_SPLINES = {1: 400, 2: 500, 3: 700}
_DENSE = {1: 20e6, 2: 600e6, 3: 700e6}
# What the errors of each visit add to those matrices, at most.
_VISIT = {1: 2e6, 2: 100e6, 3: 70e6}


def check_mesh_size(cells: int, dim: int, comm: MPI.Comm) -> None:
    """Refuse a mesh that is past the limit or cannot fit, before it is built. Collective."""
    if cells > MAX_CELLS:
        raise InputError(
            f"the mesh would have {cells:,} cells and the limit is {MAX_CELLS:,}; use fewer cells"
        )
    check_share(cells * _SOLVER[dim], comm, f"a mesh of {cells:,} cells")


def check_share(needed: float, comm: MPI.Comm, task: str) -> None:
    """Refuse if one machine's share of this many bytes is more than it has. Collective."""
    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = neighbours.size / comm.size
    neighbours.Free()
    with together(comm):
        remedy = "use a coarser mesh, a smaller [solver] memory_mb, or more machines"
        check_memory(needed * share, task, remedy)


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
    cells = space.cell_count * (_SOLVER[space.dim] + _SPLINES[space.dim])
    return _LIBRARIES * space.comm.size + cells + trajectory + data + dense
