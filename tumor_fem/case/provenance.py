"""What a run was made from: settings, input files and libraries. Serial."""

import hashlib
import json
import platform
import re
from collections.abc import Callable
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

from tumor_fem.case.parameters import named_in
from tumor_fem.case.schema import Settings
from tumor_fem.io.images.dicom import dicom_files
from tumor_fem.io.store.inputs import data_files
from tumor_fem.io.text import open_input

# These change how long a fit takes or what follows it, but not its result.
_INCIDENTAL = (
    *("forecast", "simulate", "infiltration", "memory_mb", "petsc", "background"),
    *("time_unit", "pace"),
)


def library_versions() -> dict[str, str]:
    modules = (dolfinx, ufl, basix, ffcx, mpi4py, numpy, scipy)
    return {
        "tumor_fem": version("tumor-fem"),
        "python": platform.python_version(),
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].split()).strip("\0"),
    } | {module.__name__: module.__version__ for module in modules}


def file_hash(path: Path) -> str:
    """The SHA-256 of a file, joined with those of the files that it draws on.

    A DICOM series gives one for all its files, whatever their names.
    """
    others = [other for other in dict.fromkeys(data_files(path)) if other != path]
    digests = [_sha256(file) for file in (path, *others) if not file.is_dir()]
    if dicom_files(path):
        return hashlib.sha256("".join(sorted(digests)).encode()).hexdigest()
    return "+".join(digests)


def describe_inputs(settings: Settings) -> dict[str, Any]:
    """The settings, a hash of each file, and a fingerprint of all that decides the result.

    The fingerprint holds files by their contents, so a case can be moved or laid out anew.
    """
    hashes: dict[str, str] = {}

    def hashed(path: Path) -> str:
        hashes[str(path)] = hashes.get(str(path)) or file_hash(path)
        return hashes[str(path)]

    fingerprint = _fingerprint(settings, hashed)
    return {
        "settings": json.loads(json.dumps(settings, default=str)),
        "input_hashes": hashes,
        "fingerprint": fingerprint,
    }


def released_fingerprint(settings: Settings, inputs: dict[str, Any]) -> str:
    """As release 0.1.0 made it, which followed only an .xdmf to its HDF5 files."""

    def as_released(path: Path) -> str:
        names = []
        if path.suffix.casefold() == ".xdmf":
            names = re.findall(r">\s*([^<>:]+?):/", path.read_text(errors="replace"))
        heavy = [path.parent / name for name in dict.fromkeys(names)]
        own = inputs["input_hashes"][str(path)].partition("+")[0]
        return "+".join([own, *(_sha256(f) for f in heavy if f != path and f.is_file())])

    return _fingerprint(settings, as_released)


def _fingerprint(settings: Settings, hashed: Callable[[Path], str]) -> str:
    named = [*named_in(settings), *settings.get("species", ())]

    def essential(value: Any) -> Any:
        if isinstance(value, Path):
            return hashed(value)
        if isinstance(value, list):
            return [essential(entry) for entry in value]
        if not isinstance(value, dict):
            return value
        kept = {
            str(k): essential(v) for k, v in value.items() if k in named or k not in _INCIDENTAL
        }
        return {key: entry for key, entry in kept.items() if entry != {}}

    text = json.dumps(essential(settings), sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()


def _sha256(path: Path) -> str:
    with open_input(path) as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
