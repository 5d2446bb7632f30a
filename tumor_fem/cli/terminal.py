"""What the commands share. Every rank runs a command; only rank 0 prints."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from tumor_fem.errors import InputError
from tumor_fem.io.case_values import Reader
from tumor_fem.io.output import refuse_existing
from tumor_fem.parallel import from_root, only_root

WORLD = MPI.COMM_WORLD


def say(*lines: str) -> None:
    if WORLD.rank == 0 and lines:
        print(*lines, sep="\n", flush=True)


def warn(warnings: Iterable[str]) -> None:
    say(*(f"Warning: {warning}" for warning in warnings))


def guard_output(arguments: Namespace, folder: Path, patterns: Iterable[str]) -> None:
    """Refuse before any work is done, if its output could not be written."""
    only_root(WORLD, lambda: refuse_existing(folder, () if arguments.overwrite else patterns))


def flags(arguments: Namespace, **readers: Reader) -> dict[str, Any]:
    """The flags that were given, read by the same rules as the case file's values."""

    def read_all() -> dict[str, Any]:
        found = {}
        for name, reader in readers.items():
            try:
                if (value := getattr(arguments, name)) is not None:
                    found[name] = reader(value, Path())
            except InputError as error:
                raise InputError(f"--{name.replace('_', '-')}: {error}") from None
        return found

    return from_root(WORLD, read_all)
