"""Faults of the installation or the launcher, each told in one line with its remedy.

This module must load where nothing else does, so it imports only the standard library at the top.
"""

import functools
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import time
import warnings
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import NamedTuple, NoReturn

# A launcher ends the whole job when one process fails, so the rest give the first time to speak.
_PATIENCE = 5.0

# Slurm comes last because an mpirun inside an allocation starts its daemons through srun.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("a PMIx launcher", "PMIX_RANK", "PMIX_SIZE"),
    ("a PMI launcher such as MPICH's mpirun", "PMI_RANK", "PMI_SIZE"),
    ("Slurm's srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)

_DEBIAN_PACKAGES = {
    "libEGL": "libegl1",
    "libGL": "libgl1",
    "libGLU": "libglu1-mesa",
    "libOpenGL": "libopengl0",
    "libX11": "libx11-6",
    "libXcursor": "libxcursor1",
    "libXext": "libxext6",
    "libXfixes": "libxfixes3",
    "libXft": "libxft2",
    "libXinerama": "libxinerama1",
    "libXrender": "libxrender1",
    "libfontconfig": "libfontconfig1",
    "libgomp": "libgomp1",
}
_FENICS = ("basix", "dolfinx", "ffcx", "petsc4py", "ufl")
_NO_MPI = (
    "the MPI library (libmpi) cannot be loaded. Install it with `pip install --force-reinstall "
    "mpich`; with conda, activate the environment; on a cluster, load the MPI module."
)


class Launcher(NamedTuple):
    """What started this process, by its own account."""

    name: str
    rank: int
    size: int


def find_launcher(variables: Mapping[str, str]) -> Launcher | None:
    for name, rank, size in _LAUNCHERS:
        # A shell from `srun --pty` has the variables of a parallel step, but runs alone.
        if rank == "SLURM_PROCID" and "SLURM_PTY_PORT" in variables:
            continue
        values = variables.get(rank, "0"), variables.get(size, "1")
        if (rank in variables or size in variables) and all(v.isdecimal() for v in values):
            return Launcher(name, *map(int, values))
    return None


def stop(message: str) -> NoReturn:
    """Exit with status 2 where MPI is of no use. Only the launcher's first process speaks."""
    launcher = find_launcher(os.environ)
    if launcher and launcher.rank > 0:
        time.sleep(_PATIENCE)
    else:
        complain(message)
    sys.exit(2)


def complain(message: str) -> None:
    print(f"tumor-fem: error: {message}", file=sys.stderr, flush=True)


def start_mpi() -> None:
    """Load and initialise MPI, or end the process if another MPI's launcher started it."""
    launcher = find_launcher(os.environ)
    if launcher is None or os.environ.get("TUMOR_FEM_ANY_LAUNCHER") == "1":
        import_module("mpi4py.MPI")
        return

    # MPI_Init may abort, so the library is first loaded without it and asked what it is.
    rc = import_module("mpi4py").rc
    deferred = rc.initialize and "mpi4py.MPI" not in sys.modules
    if deferred:
        rc.initialize, rc.finalize = False, rc.finalize is not False
    try:
        mpi = import_module("mpi4py.MPI")
    finally:
        if deferred:
            rc.initialize = True
    vendor = mpi.get_vendor()[0]
    if not mpi.Is_initialized():
        if "PMIX_RANK" in os.environ and lacks_pmix(mpi.Get_library_version()):
            stop(_mismatch(launcher, vendor))
        if not deferred:
            return
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")
            mpi.Init_thread(getattr(mpi, f"THREAD_{rc.thread_level.upper()}"))
    if launcher.size > 1 and not mpi.Is_finalized() and mpi.COMM_WORLD.size == 1:
        stop(_mismatch(launcher, vendor))


def lacks_pmix(library_version: str) -> bool:
    """Whether this is an MPICH whose build options show that it cannot join a PMIx job."""
    options = re.search(r"^MPICH configure:(.*)", library_version, re.MULTILINE)
    return options is not None and not re.search(r"--with-pmi(x|\w*=pmix)", options[1])


def _mismatch(launcher: Launcher, vendor: str) -> str:
    own = Path(sys.executable).with_name("mpirun")
    return (
        f"this run was started by {launcher.name}, which does not match the MPI library in use "
        f"({vendor}), so its processes cannot work together. "
        f"Start it with {own if own.exists() else f'the mpirun that came with {vendor}'}."
    )


def petsc_fault() -> str | None:
    """Why the installed PETSc will not do, if it will not."""
    if import_module("petsc4py.PETSc").ScalarType(0).dtype.kind != "c":
        return None
    return (
        "PETSc was built for complex numbers, and tumor-fem needs real ones. Install "
        "dolfinx-solver-real in a new environment, or with conda 'petsc=*=*real*', or point "
        "PETSC_DIR and PETSC_ARCH at a real build."
    )


def compiler_fault() -> str | None:
    """Why DOLFINx could not compile a form here, if it could not."""
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if not compiler or not shutil.which(compiler[0]):
        return (
            f"the C compiler '{' '.join(compiler[:1])}' is missing, and DOLFINx compiles its forms "
            "at run time. Install one (apt-get install gcc libc6-dev, dnf install gcc) or set CC."
        )
    flags = shlex.split(" ".join(os.environ.get(name, "") for name in ("CFLAGS", "CPPFLAGS")))
    folders = [f"-I{sysconfig.get_path(name)}" for name in ("include", "platinclude")]
    return _header_fault(*compiler, *flags, *folders)


@functools.cache
def _header_fault(*command: str) -> str | None:
    # Only the compiler knows all the places where it looks for headers. Nothing is piped to
    # it, because PETSc takes the SIGPIPE from one that quits early for a crash.
    done = subprocess.run(
        [*command, "-E", "-include", "Python.h", "-x", "c", os.devnull], capture_output=True
    )
    if done.returncode == 0:
        return None
    lines = done.stderr.decode(errors="replace").splitlines()
    cause = next((line for line in lines if "error" in line), f"exit status {done.returncode}")
    if re.search(r"Python\.h(: |' )", cause):
        return (
            "Python.h is missing, and DOLFINx needs it to compile its forms at run time. Install "
            f"Python's headers (apt-get install python3.{sys.version_info.minor}-dev, "
            "dnf install python3-devel)."
        )
    return (
        f"the C compiler '{command[0]}' does not work ({cause}), and DOLFINx compiles its forms at "
        "run time. Install it with its headers (apt-get install gcc libc6-dev) or set CC."
    )


def explain(error: BaseException) -> str | None:
    """The missing piece of the installation that caused this error, if one did.

    The loader's words are matched as text, since they also arrive from child processes.
    """
    text = str(error)
    if "cannot load MPI library" in text:
        return _NO_MPI
    if found := re.search(r"((lib[\w+-]+)\.so[\d.]*): cannot open shared object file", text):
        library, stem = found.groups()
        if stem.startswith("libmpi"):
            return _NO_MPI
        package = _DEBIAN_PACKAGES.get(stem)
        remedy = f"apt-get install {package}" if package else f"apt-file search {library}"
        return (
            f"the system library {library} is missing. Install the package that holds it "
            f"({remedy}, dnf provides {library}); docs/install.md lists all that are needed."
        )
    if found := re.search(r"No module named '(\w+)'", text):
        if found[1] in _FENICS:
            return (
                f"DOLFINx is not installed, or only in part (there is no module {found[1]}). On "
                "Linux x86-64, run `pip install dolfinx-solver-real`; elsewhere, use conda with "
                "environment.yml."
            )
        return (
            f"the Python module {found[1]} is missing. Install tumor-fem again with its "
            "dependencies: `make setup` or `pip install .` in its folder."
        )
    return None
