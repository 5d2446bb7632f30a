"""A broken installation gives one line with its remedy, and status 2."""

import os
import sys
import sysconfig

import nibabel
import numpy as np
import pytest
from support import one_line

from tumor_fem.cli.installation import explain

COMMAND = ("-m", "tumor_fem")
MAIN = "\nimport sys\nfrom tumor_fem.cli import main\nsys.exit(main())"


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


@pytest.mark.slow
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


@pytest.mark.slow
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
import sys, types
from mpi4py import MPI
def run(arguments):
    if MPI.COMM_WORLD.rank in {failing}:
        raise {error}
    MPI.COMM_WORLD.barrier()
sys.modules["tumor_fem.cli.commands.check"] = types.SimpleNamespace(run=run)
"""
    ranks = max(2, max(failing) + 1)
    assert expected in one_line("-c", program + MAIN, "check", os.devnull, ranks=ranks)
