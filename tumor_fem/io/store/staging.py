"""Write a set of files into a folder, all or nothing. Serial, but for `sole_use`."""

import fcntl
import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from tumor_fem.errors import InputError
from tumor_fem.parallel import only_root

_STAGING = ".staging"
_READY = ".ready.json"


def check_writable(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"cannot write into {folder}: {nearest} is a file, not a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot write into {folder}: no permission for {nearest}")


def sync(path: Path) -> None:
    """Push a file or a folder's listing to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once it is whole."""
    partial = path.with_name(f".{path.stem}.partial{path.suffix}")
    try:
        yield partial
        sync(partial)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def staged(folder: Path, stale: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `folder` once all of them are written.

    The files that `stale` names by then go at the same moment. A move that a kill cuts short is
    finished by the next call of `finish_pending`. Commands write through a `Destination`.
    """
    staging = folder / _STAGING
    try:
        finish_pending(folder)
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir(parents=True)
        yield staging
        written = staged_names(staging)
        for name in written:
            sync(staging / name)
        gone = set(stale) - set(written)
        with replacing(staging / _READY) as ready:
            ready.write_text(json.dumps(sorted(gone)))
    except BaseException as error:
        shutil.rmtree(staging, ignore_errors=True)
        if isinstance(error, OSError):
            raise InputError(
                f"cannot write into {folder}: {error.strerror or error}; what it held is unchanged"
            ) from None
        raise
    finish_pending(folder)


def staged_names(staging: Path) -> list[str]:
    """The paths, within the scratch folder, of the files that are to move."""
    files = (path for path in staging.rglob("*") if path.is_file() and path.name != _READY)
    return sorted(path.relative_to(staging).as_posix() for path in files)


def finish_pending(folder: Path) -> None:
    """Move a complete staged set into place."""
    staging = folder / _STAGING
    if not (staging / _READY).is_file():
        return
    for name in staged_names(staging):
        (folder / name).parent.mkdir(exist_ok=True)
        os.replace(staging / name, folder / name)
    for stale in map(Path, json.loads((staging / _READY).read_text())):
        if not stale.is_absolute() and ".." not in stale.parts:
            (folder / stale).unlink(missing_ok=True)
    sync(folder)
    shutil.rmtree(staging)


@contextmanager
def sole_use(out: Path, comm: MPI.Comm, wait: bool = False) -> Iterator[None]:
    """Refuse a second run in the same folder, or `wait` for it. A lock goes with its process."""

    def lock() -> int:
        out.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(out, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            os.close(descriptor)
            raise InputError(f"another run is writing into {out}; choose another --out") from None
        except OSError:
            pass  # Some cluster file systems have no locks.
        return descriptor

    descriptor = only_root(comm, lock)
    try:
        yield
    finally:
        if descriptor is not None:
            # A folder that others may be waiting for must stay, even if it is empty.
            if not wait:
                with suppress(OSError):
                    out.rmdir()
            os.close(descriptor)
