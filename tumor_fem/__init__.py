"""Recover tumour growth, saturation and initial density from snapshots of cell density.

The public names are listed in `tumor_fem.api`. They load at first use, so that the command line
can explain a broken installation instead of failing at import.
"""

from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

from tumor_fem.launcher import start_mpi as _start_mpi

if TYPE_CHECKING:
    from tumor_fem.api import *  # noqa: F403

# DOLFINx and PETSc find MPI's library only after mpi4py has loaded it.
with suppress(ImportError, RuntimeError):
    _start_mpi()


def __getattr__(name: str) -> Any:
    if name == "__all__" or not name.startswith("_"):
        api = import_module("tumor_fem.api")
        if name in ("__all__", *api.__all__):
            return getattr(api, name)
    raise AttributeError(f"module 'tumor_fem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__getattr__("__all__"))
