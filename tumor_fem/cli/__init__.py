"""The `tumor-fem` command."""

import functools
import gc
import io
import logging
import os
import signal
import sys
import time
import traceback
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from importlib import import_module
from typing import TYPE_CHECKING, Any, cast

from tumor_fem.cli.allocator import keep_freed_memory
from tumor_fem.cli.arguments import build_parser
from tumor_fem.cli.installation import compiler_fault, explain, petsc_fault
from tumor_fem.errors import InputError, SolveError
from tumor_fem.launcher import complain, stop

if TYPE_CHECKING:
    from mpi4py import MPI

# Seconds that a failed rank waits to hear that all the others have failed too.
_GRACE = 3.0


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status on every rank."""
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        stop(explain(error) or f"mpi4py cannot be loaded ({error}). Install it again.")

    world = MPI.COMM_WORLD
    with ExitStack() as stack:
        if world.rank > 0:
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        arguments = build_parser().parse_args(argv)
    return exit_status(lambda: _run(arguments, world, own_process=argv is None))


def exit_status(job: Callable[[], None]) -> int:
    """Run a job on every rank. Bad input, a failed solve or a broken machine gets one line."""
    from mpi4py import MPI

    # News of a failure must not be mistaken for a message that a solver is waiting for.
    world, failures = MPI.COMM_WORLD, MPI.COMM_WORLD.Dup()
    try:
        job()
    except (InputError, SolveError) as error:
        if world.rank == 0:
            complain(explain(error) or str(error))
        return 1 if isinstance(error, SolveError) else 2
    except Exception as error:
        if message := _plain_words(error):
            _fail(failures, message)
            return 2
        if world.size == 1:
            raise
        # The other ranks may be waiting for this one, and would wait for ever.
        traceback.print_exc()
        world.Abort(1)
    finally:
        failures.Free()
    return 0


def _run(arguments: Namespace, world: "MPI.Comm", own_process: bool) -> None:
    # Imported late, so that the libraries see the thread settings.
    if own_process:
        # Collecting among the libraries' objects frees nothing, and costs a quick run a tenth.
        gc.disable()
        keep_freed_memory()
    import_module("dolfinx")
    fault = petsc_fault()
    # Only rank 0 compiles forms, and meshing needs none.
    if world.rank == 0 and arguments.command != "mesh":
        fault = fault or compiler_fault()
    if fault := world.bcast(fault):
        raise InputError(fault)
    # Matplotlib would tell on every rank that it made do without a home folder.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    command = import_module(f"tumor_fem.cli.commands.{arguments.command}")

    if own_process:
        gc.freeze()
        gc.enable()
        if isinstance(sys.stdout, io.TextIOWrapper):
            # A terminal that knows only ASCII gets a ? for a degree sign, and no crash.
            sys.stdout.reconfigure(errors="replace")
        # PETSc would report these as crashes. Every write is atomic, so the run can simply end.
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGPIPE):
            signal.signal(number, signal.SIG_DFL)
    with _plain_warnings():
        command.run(arguments)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each warning of an unused option once, as the commands print theirs."""
    from tumor_fem.cli.terminal import warn
    from tumor_fem.solvers.unused_options import UnusedOption

    usual, once = warnings.showwarning, functools.cache(lambda text: warn([text]))

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if category is UnusedOption:
            once(str(message))
        else:
            usual(message, category, *place)

    with warnings.catch_warnings(action="always", category=UnusedOption):
        warnings.showwarning = cast(Any, show)
        yield


def _plain_words(error: Exception) -> str | None:
    """What to say about a fault of the machine. A bug gets None, and keeps its traceback."""
    if isinstance(error, MemoryError):
        detail = f" ({error})" if str(error) else ""
        return f"out of memory{detail}. Use a coarser mesh, or a machine with more memory."
    return explain(error) or (str(error) if isinstance(error, OSError) else None)


def _fail(comm: "MPI.Comm", message: str) -> None:
    """Report a fault once. Return if every rank has met one, and otherwise end the job."""
    sends = [comm.isend(comm.rank, rank) for rank in range(comm.size) if rank != comm.rank]
    failed = {comm.rank}
    deadline = time.monotonic() + _GRACE
    while len(failed) < comm.size:
        if comm.iprobe():
            failed.add(comm.recv())
        elif comm.rank == min(failed) and time.monotonic() > deadline:
            complain(f"on rank {comm.rank}: {message}")
            # The launcher drops output that it has not forwarded, and MPI adds lines of its own.
            time.sleep(0.5)
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
            comm.Abort(2)
        else:
            time.sleep(0.01)
    for send in sends:
        send.wait()
    if comm.rank == 0:
        complain(message)
