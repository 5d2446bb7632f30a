"""Collective helpers. Every function here must be called by all ranks of its communicator."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """If any rank raises within the block, raise on all. The block must not communicate."""
    fault: Exception | None = None
    try:
        yield
    except Exception as error:
        fault = error
    # MPI spins while it waits, which would slow the rank at work if it shares a core.
    arrival = comm.Ibarrier()
    while not arrival.Test():
        time.sleep(2e-4)
    for found in comm.allgather(fault):
        if found is not None:
            raise fault or found


def only_root[T](comm: MPI.Comm, job: Callable[[], T]) -> T | None:
    """Run `job` on rank 0, which alone gets its value; its faults are raised everywhere."""
    value = None
    with together(comm):
        if comm.rank == 0:
            value = job()
    return value


def from_root[T](comm: MPI.Comm, job: Callable[[], T]) -> T:
    """Run `job` on rank 0 and give its value, or its fault, to every rank.

    On rank 0, large arrays share their memory with those that `job` gave.
    """
    value: T = bulk(comm).bcast(only_root(comm, job))
    return value


def bulk(comm: MPI.Comm) -> MPI.Comm:
    """The same communicator, for objects of any size. MPI-3 stops a plain pickle at 2 GiB."""
    return pkl5.Intracomm(comm)


def joined(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """All ranks' rows on every rank, in the order of the ranks."""
    return np.concatenate(bulk(comm).allgather(rows))


def summed(comm: MPI.Comm, local: np.ndarray | float, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Elementwise reduction of an array over the ranks."""
    total = np.array(local, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, total, op=op)
    return total


def bounding_box(comm: MPI.Comm, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest coordinates of all ranks' points."""
    low = summed(comm, points.min(axis=0, initial=np.inf), MPI.MIN)
    return low, summed(comm, points.max(axis=0, initial=-np.inf), MPI.MAX)


def extremes(comm: MPI.Comm, local: np.ndarray) -> tuple[float, float]:
    """The least and the largest entry on any rank."""
    return -largest(comm, -local), largest(comm, local)


def total(comm: MPI.Comm, local: np.ndarray | float) -> float:
    """Sum of all entries on all ranks."""
    return float(summed(comm, np.float64(np.sum(local))))


def largest(comm: MPI.Comm, local: np.ndarray | float) -> float:
    """Largest entry on any rank; minus infinity if there is none."""
    return float(
        comm.allreduce(float(np.max(np.asarray(local, float), initial=-np.inf)), op=MPI.MAX)
    )
