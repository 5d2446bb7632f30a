"""A broken installation or launch gives one line with its remedy, and status 2."""

import os
import sys
import sysconfig

import nibabel
import numpy as np
import pytest
from support import run

from tumor_fem.cli.installation import explain
from tumor_fem.launcher import Launcher, find_launcher, lacks_pmix

COMMAND = ("-m", "tumor_fem")
OPEN_MPI = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0"}
MAIN = "\nimport sys\nfrom tumor_fem.cli import main\nsys.exit(main())"


def one_line(*arguments, **options):
    (line,) = run(*arguments, status=2, **options).splitlines()
    assert line.startswith("tumor-fem: error: ")
    return line


def shadow(folder, module, source):
    """The environment in which this source stands in for a module, in child processes too."""
    (folder / f"{module}.py").write_text(source)
    return {"PYTHONPATH": str(folder)}


@pytest.mark.parametrize("ranks", [1, 2])
def test_missing_compiler(case, ranks):
    line = one_line(*COMMAND, "check", case, ranks=ranks, env={"CC": "no-such-cc -O2"})
    assert "C compiler 'no-such-cc' is missing" in line and "install gcc" in line


def test_compiler_that_fails(command, case, monkeypatch):
    monkeypatch.setenv("CC", "false")
    assert "C compiler 'false' does not work" in command("check", case, status=2)


def test_missing_python_headers(command, case, tmp_path, monkeypatch):
    monkeypatch.setattr(sysconfig, "get_path", lambda name: str(tmp_path))
    output = command("check", case, status=2)
    assert "Python.h is missing" in output and f"python3.{sys.version_info.minor}-dev" in output


def test_complex_petsc(command, case, monkeypatch):
    monkeypatch.setattr("petsc4py.PETSc.ScalarType", np.complex128)
    output = command("check", case, status=2)
    assert "complex numbers" in output and "dolfinx-solver-real" in output


@pytest.mark.parametrize("ranks", [1, 2])
def test_missing_mpi_library(tmp_path, ranks):
    if not any(name.startswith("mpi4py._mpiabi") for name in sys.modules):
        pytest.skip("only mpi4py's wheels choose their library at run time")
    absent = {"MPI4PY_LIBMPI": str(tmp_path / "libmpi.so")}
    line = one_line(*COMMAND, "check", "case.toml", ranks=ranks, env=absent)
    assert "libmpi" in line and "mpich" in line


@pytest.mark.parametrize("ranks", [1, 2])
def test_missing_dolfinx(tmp_path, ranks):
    hidden = shadow(tmp_path, "dolfinx", "raise ModuleNotFoundError(\"No module named 'dolfinx'\")")
    line = one_line(*COMMAND, "check", "case.toml", ranks=ranks, env=hidden)
    assert "DOLFINx is not installed" in line and "pip install dolfinx-solver-real" in line


def test_library_missing_in_the_meshers_process(command, tmp_path, monkeypatch):

    mask = np.zeros((12, 12, 12), np.uint8)
    mask[2:10, 2:10, 2:10] = 1
    nibabel.save(nibabel.Nifti1Image(mask, np.eye(4)), tmp_path / "mask.nii")
    broken = shadow(tmp_path, "gmsh", "import ctypes; ctypes.CDLL('libGLU.so.999')")
    monkeypatch.setenv("PYTHONPATH", broken["PYTHONPATH"])
    out = tmp_path / "mesh.xdmf"
    output = command("mesh", tmp_path / "mask.nii", "--slice", "z=6", "--out", out, status=2)
    assert "libGLU.so.999 is missing" in output and "apt-get install libglu1-mesa" in output


def test_library_missing_when_vtk_loads(tmp_path):
    failure = "libGL.so.1: cannot open shared object file: No such file or directory"
    broken = shadow(tmp_path, "pyvista", f"raise ImportError({failure!r})")
    (tmp_path / "in.vtu").write_text("<VTKFile/>")
    line = one_line(*COMMAND, "mesh", "in.vtu", "--out", "out.xdmf", env=broken, cwd=tmp_path)
    assert "libGL.so.1 is missing" in line and "apt-get install libgl1" in line


def test_other_errors_are_not_blamed_on_the_installation():
    assert explain(FileNotFoundError(2, "No such file or directory", "library.so")) is None
    assert explain(ImportError("cannot import name 'x' from 'dolfinx'")) is None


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


@pytest.mark.parametrize(
    ("failing", "error", "expected"),
    [
        ([1], "OSError('disk gone')", "error: on rank 1: disk gone"),
        ([0], "MemoryError()", "error: on rank 0: out of memory"),
        ([1, 2], "OSError('disk gone')", "error: on rank 1: disk gone"),
        ([0, 1, 2], "OSError('disk gone')", "error: disk gone"),
    ],
)
def test_fault_on_some_ranks_ends_them_all(failing, error, expected):
    program = f"""
from tumor_fem.cli import terminal
from tumor_fem.cli.commands import check
def run(arguments):
    if terminal.WORLD.rank in {failing}:
        raise {error}
    terminal.WORLD.barrier()
check.run = run
"""
    ranks = max(2, max(failing) + 1)
    assert expected in one_line("-c", program + MAIN, "check", os.devnull, ranks=ranks)
