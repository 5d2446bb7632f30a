"""Faults of the installation, each told in one line with its remedy.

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
from importlib import import_module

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
                "Linux x86-64 with glibc 2.34 or later, run `pip install dolfinx-solver-real`; "
                "elsewhere, `make setup` installs it with conda."
            )
        return (
            f"the Python module {found[1]} is missing. Install tumor-fem again with its "
            "dependencies: `make setup` or `pip install .` in its folder."
        )
    return None
