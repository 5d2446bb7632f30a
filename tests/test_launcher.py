"""The wrong mpirun gives one line with its remedy, and status 2."""

import pytest
from support import one_line, run

from tumor_fem.launcher import Launcher, find_launcher, lacks_pmix

COMMAND = ("-m", "tumor_fem")
OPEN_MPI = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0"}


@pytest.mark.parametrize(
    "program",
    [
        (*COMMAND, "check", "case.toml"),
        ("-c", "import tumor_fem"),
        ("-W", "ignore", "-c", "from mpi4py import MPI; import tumor_fem"),
    ],
)
def test_launcher_that_starts_copies_of_rank_zero(program):
    line = one_line(*program, env=OPEN_MPI)
    assert "Open MPI's mpirun, which does not match" in line and "Start it with" in line


@pytest.mark.parametrize("program", [(*COMMAND, "check", "case.toml"), ("-c", "import tumor_fem")])
def test_launcher_that_would_abort_mpi_init(program):
    line = one_line(*program, env=OPEN_MPI | {"PMIX_RANK": "0", "PMIX_NAMESPACE": "job"})
    assert "does not match" in line


@pytest.mark.slow
def test_only_the_launchers_first_process_speaks():
    second = OPEN_MPI | {"OMPI_COMM_WORLD_RANK": "1", "PMIX_RANK": "1"}
    assert run("-c", "import tumor_fem", env=second, status=2) == ""


def test_independent_copies_can_be_allowed():
    tasks = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4"}
    assert "Slurm's srun" in one_line(*COMMAND, "--version", env=tasks)
    run(*COMMAND, "--version", env=tasks | {"TUMOR_FEM_ANY_LAUNCHER": "1"})


def test_matching_launcher_leaves_mpi_as_mpi4py_would():
    program = """
from mpi4py import MPI
world = MPI.COMM_WORLD
if world.rank == 0:
    print(world.size, MPI.Query_thread(), world.Get_errhandler() == MPI.ERRORS_RETURN)
"""
    assert run("-c", "import tumor_fem" + program, ranks=2) == run("-c", program, ranks=2)


def test_launcher_is_read_from_its_variables():
    step = {"SLURM_PROCID": "1", "SLURM_STEP_NUM_TASKS": "4"}
    assert find_launcher({}) is None
    assert find_launcher({"PMI_SIZE": "many"}) is None
    assert find_launcher(step) == Launcher("Slurm's srun", 1, 4)
    assert find_launcher(step | {"SLURM_PTY_PORT": "1"}) is None
    assert find_launcher(step | {"PMI_RANK": "0", "PMI_SIZE": "1"})[1:] == (0, 1)


def test_only_an_mpich_built_without_pmix_is_refused():
    assert lacks_pmix("MPICH Version: 5\nMPICH configure: --with-pm=hydra\n")
    assert not lacks_pmix("MPICH Version: 5\nMPICH configure: --with-pmix=/usr\n")
    assert not lacks_pmix("Open MPI v5.0.7")
