"""Keep a running fit on disk, so that it can go on after a kill on any number of ranks."""

import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.inverse.journal import Journal, Record
from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.io.store.archive import read_archive, write_archive
from tumor_fem.io.store.destination import not_ours
from tumor_fem.io.store.results import mesh_contents, mesh_from_contents
from tumor_fem.io.store.staging import replacing
from tumor_fem.parallel import from_root, only_root

FOLDER = "checkpoint"
# Records of single iterations take at most this share of the time.
_SHARE_OF_TIME = 0.05
# Each file holds its own name under this key. Those of release 0.1.0 do not, but are these few.
_OWN_NAME = "checkpoint_file"
_UNMARKED = r"run|(coefficients|initial_density|joint_refinement)(_iterates)?"


class Checkpoints(Journal):
    """A journal in a run's output folder. Each record is one file, replaced atomically.

    `identity` holds what a run must share with the one that it resumes. Methods are collective
    unless they say otherwise.
    """

    def __init__(
        self, out: Path, identity: Record, comm: MPI.Comm, progress: Callable[[str], None] | None
    ) -> None:
        super().__init__(progress)
        self._folder, self._identity, self._comm = out / FOLDER, identity, comm
        self._due = 0.0

    def _path(self, key: str) -> Path:
        return self._folder / f"{key.replace(' ', '_')}.npz"

    def found(self) -> bool:
        """Whether an unfinished run is there."""
        return from_root(self._comm, lambda: _is_checkpoint(self._path("run")))

    def check_identity(self, same_case: Callable[[object], bool]) -> None:
        """`same_case` judges the stored fingerprint."""
        stored = self.recall("run") or {}
        for key, value in self._identity.items():
            if not (
                same_case(stored.get(key)) if key == "fingerprint" else stored.get(key) == value
            ):
                what = (
                    "another case, or one whose files changed"
                    if key == "fingerprint"
                    else f"{key} = {stored.get(key)}"
                )
                raise InputError(
                    f"the checkpoint in {self._folder} is from a run with {what}. Restore that, "
                    "choose another --out, or start again with --overwrite in place of --resume"
                )

    def mesh(self) -> MeshArrays | None:
        """The mesh that the run began with, if it kept one. Serial."""
        record, arrays = read_archive(self._path("run"))
        return mesh_from_contents(arrays, tuple(record["notes"])) if arrays else None

    def begin(self, mesh: MeshArrays | None, notes: list[str]) -> None:
        """Start afresh. The mesh, which rank 0 holds, is kept since meshing may not repeat."""
        self.discard()
        contents = {} if mesh is None else mesh_contents(mesh)
        self.keep("run", lambda: self._identity | {"notes": notes} | contents, always=True)

    def discard(self) -> None:
        def remove() -> None:
            # Without the first the others count for nothing, so a kill here leaves no mixture.
            for path in [self._path("run"), *self._folder.glob("*.npz")]:
                if _is_checkpoint(path):
                    path.unlink()
            for path in self._folder.glob(".*.partial.npz"):
                path.unlink()
            with suppress(OSError):
                self._folder.rmdir()

        only_root(self._comm, remove)

    def recall(self, key: str) -> Record | None:
        def read() -> Record | None:
            if not self._path(key).is_file():
                return None
            record, arrays = read_archive(self._path(key))
            del record["format_version"]
            record.pop(_OWN_NAME, None)
            return record | arrays

        return from_root(self._comm, read)

    def keep(self, key: str, record: Callable[[], Record], always: bool = False) -> None:
        started = time.monotonic()
        if not self._comm.bcast(always or started >= self._due):
            return
        contents = record()

        def write() -> None:
            arrays = {k: v for k, v in contents.items() if isinstance(v, np.ndarray)}
            path = self._path(key)
            plain = {k: contents[k] for k in contents.keys() - arrays.keys()}
            if os.path.lexists(path) and not _is_checkpoint(path):
                raise not_ours(path)
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
                with replacing(path) as partial:
                    write_archive(partial, plain | {_OWN_NAME: path.name}, arrays)
            except OSError as error:
                raise InputError(
                    f"cannot write a checkpoint into {self._folder}: {error.strerror or error}. "
                    "The earlier ones are whole; make room, and run again with --resume"
                ) from None

        only_root(self._comm, write)
        if not always:
            self._due = started + (time.monotonic() - started) / _SHARE_OF_TIME


def _is_checkpoint(path: Path) -> bool:
    """Whether a run wrote this file under this name. Serial."""
    try:
        if re.fullmatch(_UNMARKED, path.stem):
            # An archive opens with the name of its first entry, even if the rest is damaged.
            with path.open("rb") as stream:
                return stream.read(40).endswith(b"record.npy")
        return read_archive(path)[0].get(_OWN_NAME) == path.name
    except (OSError, InputError):
        return False
