"""Limits on input size. They sit well above real use and turn a typo into a quick refusal."""

from contextlib import suppress
from pathlib import Path

import psutil

from tumor_fem.errors import InputError

MAX_CELLS = 500_000_000
MAX_SPLINES = 10_000
MAX_STEPS = 100_000
MAX_VOXELS = 1_000_000_000
MAX_FORMULA_DEPTH = 40
MAX_FORMULA_LENGTH = 2_000


def machine_memory() -> int:
    """Bytes of memory on this machine, or that its container or batch job allows."""
    allowed = [psutil.virtual_memory().total]
    with suppress(OSError, StopIteration):
        lines = Path("/proc/self/cgroup").read_text().splitlines()
        own = Path(next(line[3:] for line in lines if line.startswith("0::")))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):
                allowed.append(int(Path(f"/sys/fs/cgroup{group}/memory.max").read_text()))
    return min(allowed)


def check_memory(needed: float, task: str, remedy: str) -> None:
    if needed > (memory := machine_memory()):
        raise InputError(
            f"{task} would take about {needed / 2**30:,.1f} GB, and this machine has "
            f"{memory / 2**30:,.1f} GB; {remedy}"
        )
