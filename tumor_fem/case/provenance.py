"""What a run was made from: settings, input files and libraries. Serial."""

import hashlib
import json
import platform
import re
from importlib.metadata import version
from pathlib import Path
from typing import Any

import mpi4py
from mpi4py import MPI

import basix
import dolfinx
import ffcx
import numpy
import scipy
import ufl
from petsc4py import PETSc

from tumor_fem.case.schema import Settings
from tumor_fem.io.text import open_input

# These change how long a fit takes or what follows it, but not its result.
_INCIDENTAL = ("forecast", "simulate", "memory_mb", "petsc", "background")


def library_versions() -> dict[str, str]:
    modules = (dolfinx, ufl, basix, ffcx, mpi4py, numpy, scipy)
    return {
        "tumor_fem": version("tumor-fem"),
        "python": platform.python_version(),
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].split()).strip("\0"),
    } | {module.__name__: module.__version__ for module in modules}


def file_hash(path: Path) -> str:
    """The SHA-256 of a file; for XDMF, joined with those of the HDF5 files that it points to."""
    with open_input(path) as stream:
        digests = [hashlib.file_digest(stream, "sha256").hexdigest()]
        if path.suffix.casefold() == ".xdmf":
            stream.seek(0)
            names = re.findall(r">\s*([^<>:]+?):/", stream.read().decode(errors="replace"))
            heavy = [path.parent / name for name in dict.fromkeys(names)]
            digests += [file_hash(other) for other in heavy if other != path and other.is_file()]
    return "+".join(digests)


def describe_inputs(settings: Settings) -> dict[str, Any]:
    """The settings, a hash of each file, and a fingerprint of all that decides the result.

    The fingerprint holds files by their contents, so a case can be moved or laid out anew.
    """
    hashes: dict[str, str] = {}

    def essential(value: Any) -> Any:
        if isinstance(value, Path):
            hashes[str(value)] = hashes.get(str(value)) or file_hash(value)
            return hashes[str(value)]
        if isinstance(value, list):
            return [essential(entry) for entry in value]
        if not isinstance(value, dict):
            return value
        kept = {str(k): essential(v) for k, v in value.items() if k not in _INCIDENTAL}
        return {key: entry for key, entry in kept.items() if entry != {}}

    text = json.dumps(essential(settings), sort_keys=True, default=str)
    return {
        "settings": json.loads(json.dumps(settings, default=str)),
        "input_hashes": hashes,
        "fingerprint": hashlib.sha256(text.encode()).hexdigest(),
    }
