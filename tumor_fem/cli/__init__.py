"""The `tumor-fem` command."""

import io
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from importlib import import_module

from tumor_fem.cli.arguments import build_parser
from tumor_fem.errors import InputError, SolveError


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status on every rank."""
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Imported late, so that the libraries see the thread settings.
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    with ExitStack() as stack:
        if world.rank > 0:
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        arguments = build_parser().parse_args(argv)

    home = import_module(f"tumor_fem.cli.{arguments.home}")

    if argv is None:
        # PETSc would report these as crashes. Every write is atomic, so the run can simply end.
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGPIPE):
            signal.signal(number, signal.SIG_DFL)
    try:
        getattr(home, arguments.command)(arguments)
    except (InputError, SolveError, OSError) as error:
        if world.rank == 0:
            print(f"tumor-fem: error: {error}", file=sys.stderr, flush=True)
        return 1 if isinstance(error, SolveError) else 2
    except Exception:
        if world.size == 1:
            raise
        # The other ranks may be waiting for this one, and would wait for ever.
        traceback.print_exc()
        world.Abort(1)
    return 0
