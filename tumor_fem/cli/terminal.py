"""Read flags and print lines. Every rank runs a command; only rank 0 prints."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from tumor_fem.case.values import Reader
from tumor_fem.errors import blamed_on
from tumor_fem.parallel import from_root

WORLD = MPI.COMM_WORLD


def say(*lines: str) -> None:
    if WORLD.rank == 0 and lines:
        print(*lines, sep="\n", flush=True)


def warn(warnings: Iterable[str]) -> None:
    say(*(f"Warning: {warning}" for warning in warnings))


def flags(arguments: Namespace, **readers: Reader) -> dict[str, Any]:
    """The flags that were given, read by the same rules as the case file's values."""

    def read_all() -> dict[str, Any]:
        found = {}
        for name, reader in readers.items():
            if (value := getattr(arguments, name)) is not None:
                with blamed_on(f"--{name.replace('_', '-')}"):
                    found[name] = reader(value, Path())
        return found

    return from_root(WORLD, read_all)
