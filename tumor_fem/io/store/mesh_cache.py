"""Keep the meshes that were made, so that later commands need not make them again. Serial.

A mesh is a patient's anatomy, so only its owner may read it. No fault of the cache stops a run.
"""

import hashlib
import math
import os
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.io.store.archive import read_archive, write_archive
from tumor_fem.io.store.results import mesh_contents, mesh_from_contents

LIMIT_VARIABLE = "TUMOR_FEM_MESH_CACHE_MB"
_DEFAULT_MB = 500
_LIBRARIES = ("gmsh", "numpy", "scikit-image", "scipy")
# Seconds after which a half-written file cannot belong to a run that is still at work.
_ABANDONED = 3600


def remembered(make: Callable[[], MeshArrays], inputs: Iterable[object], name: str) -> MeshArrays:
    """What `make` gave for the same `inputs`, which are arrays, numbers or None; or gives now.

    The mesh's notes start with `name`, which is not stored and may differ from run to run.
    """
    limit = _limit()
    if not limit or (folder := _private_folder()) is None:
        return make()
    path, prefix = folder / f"{_key(inputs)}.npz", f"{name}: "
    # An archive has checksums, so damage shows as it is read.
    with suppress(Exception):
        record, contents = read_archive(path)
        mesh = mesh_from_contents(contents, tuple(prefix + note for note in record["notes"]))
        with suppress(OSError):
            os.utime(path)
        return mesh
    mesh = make()
    with suppress(OSError):
        _write(path, replace(mesh, notes=tuple(n.removeprefix(prefix) for n in mesh.notes)))
    _trim(folder, limit)
    return mesh


def _limit() -> float:
    text = os.environ.get(LIMIT_VARIABLE) or str(_DEFAULT_MB)
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text) * 2**20
    raise InputError(f"{LIMIT_VARIABLE} must be a number of megabytes, or 0, not {text!r}")


def _private_folder() -> Path | None:
    with suppress(OSError, RuntimeError):
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        folder = (base if base.is_absolute() else Path.home() / ".cache") / "tumor_fem" / "meshes"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if folder.stat().st_uid == os.getuid():
            if folder.stat().st_mode & 0o077:
                folder.chmod(0o700)
            return folder
    return None


def _key(inputs: Iterable[object]) -> str:
    digest = hashlib.sha256(_mesher_version())
    for value in inputs:
        array = np.asarray(math.nan if value is None else value, order="C")
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(array)
    return digest.hexdigest()


@cache
def _mesher_version() -> bytes:
    """The mesher's own text counts, since a checkout changes while its version number does not."""
    digest, layer = hashlib.sha256(), Path(__file__).parent.parent
    for source in sorted(layer.glob("mesh*/**/*.py")):
        digest.update(source.read_bytes())
    for library in ("tumor-fem", *_LIBRARIES):
        with suppress(PackageNotFoundError):
            digest.update(f"{library} {version(library)}".encode())
    return digest.digest()


def _write(path: Path, mesh: MeshArrays) -> None:
    handle, partial = tempfile.mkstemp(".partial", dir=path.parent)
    os.close(handle)
    try:
        write_archive(Path(partial), {"notes": mesh.notes}, mesh_contents(mesh))
        os.replace(partial, path)
    finally:
        Path(partial).unlink(missing_ok=True)


def _trim(folder: Path, limit: float) -> None:
    """Keep the meshes that were used last and fit the limit. Another run may be trimming too."""
    with suppress(OSError):
        for path in folder.glob("*.partial"):
            if time.time() - path.stat().st_mtime > _ABANDONED:
                path.unlink()
        for path in sorted(folder.glob("*.npz"), key=os.path.getmtime, reverse=True):
            if (size := path.stat().st_size) > limit:
                path.unlink()
            else:
                limit -= size
