"""A progress display for the terminal."""

import sys
import time

from mpi4py import MPI


class Progress:
    """Prints lines on rank 0, with the time so far. Pass one as `progress` to `reconstruct`.

    Iterations of one stage are shown at most every `interval` seconds.
    """

    def __init__(self, comm: MPI.Comm = MPI.COMM_WORLD, interval: float = 2.0) -> None:
        self._shown, self._interval = comm.rank == 0, interval
        self._start = self._last = time.monotonic()
        self._topic = ""

    def __call__(self, line: str) -> None:
        now, topic = time.monotonic(), line.partition("iteration ")[0]
        if self._shown and (topic != self._topic or now - self._last > self._interval):
            print(f"[{now - self._start:6.1f} s] {line}", file=sys.stdout, flush=True)
            self._last, self._topic = now, topic
