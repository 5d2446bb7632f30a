"""End a demo on bad input as the command would: in one line, with status 2."""

import sys
from collections.abc import Callable

import tumor_fem as tf

# After tumor_fem, which first checks that mpirun is the right one.
from mpi4py import MPI  # isort: skip


def run(main: Callable[[], None]) -> None:
    try:
        main()
    except tf.InputError as error:
        if MPI.COMM_WORLD.rank == 0:
            print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
