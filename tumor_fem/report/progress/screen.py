"""Whether this process's output reaches a terminal, directly or through `mpirun`."""

import os
import stat
import sys
from contextlib import suppress
from itertools import takewhile

import psutil

from tumor_fem.launcher import find_launcher

_FORWARDERS = ("hydra_pmi_proxy", "mpiexec", "mpirun", "orterun", "prterun")


def screen_width() -> int | None:
    """The terminal's columns; None for a file, a pipe or a terminal that cannot redraw a line."""
    if os.environ.get("TERM", "dumb") in ("dumb", "unknown"):
        return None
    with suppress(OSError, ValueError, AttributeError, psutil.Error):
        own = sys.stdout.fileno()
        if find_launcher(os.environ) is None:
            return _columns(own)
        # A rank writes to a pipe or a terminal of the launcher's, wherever the launcher writes.
        parents = psutil.Process().parents()
        chain = list(takewhile(lambda parent: parent.name().startswith(_FORWARDERS), parents))
        if chain and not stat.S_ISREG(os.fstat(own).st_mode):
            return _launchers_columns(f"/proc/{chain[-1].pid}/fd/1")
    return None


def _launchers_columns(output: str) -> int | None:
    if not os.readlink(output).startswith(("/dev/pts/", "/dev/tty")):
        return None
    handle = os.open(output, os.O_WRONLY | os.O_NOCTTY)
    try:
        return _columns(handle)
    finally:
        os.close(handle)


def _columns(handle: int) -> int:
    """An `OSError` if it is no terminal. One that states no size is taken as the usual one."""
    return os.get_terminal_size(handle).columns or 80
