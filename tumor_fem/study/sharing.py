"""Share independent jobs among the tasks of a Slurm array, and among each task's MPI ranks."""

import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from tumor_fem.errors import InputError
from tumor_fem.io.store.staging import sole_use
from tumor_fem.parallel import bulk, only_root, together
from tumor_fem.progress_lines import Advance, Listener


class Task(NamedTuple):
    """One of `total`, counted from 0."""

    number: int = 0
    total: int = 1

    @classmethod
    def of(cls, variables: Mapping[str, str]) -> "Task":
        """This process's place in its Slurm array, if it is in one."""
        keys = [f"SLURM_ARRAY_TASK_{key}" for key in ("ID", "COUNT", "MIN", "STEP")]
        if not all(key in variables for key in keys[:2]):
            return cls()
        try:
            own, count, first, step = map(int, map(variables.get, keys, "0101"))
            last = int(variables.get("SLURM_ARRAY_TASK_MAX", first + (count - 1) * step))
            numbers = range(first, last + 1, step)
            if len(numbers) == count:
                return cls(numbers.index(own), count)
        except ValueError:
            pass
        raise InputError("a cohort needs a Slurm array of one even range, such as --array=0-9")


def shared[T](
    step: str,
    jobs: Mapping[str, Callable[[], T]],
    folder: Path,
    comm: MPI.Comm,
    progress: Listener | None,
) -> dict[str, T]:
    """Run this task's share of the jobs, each on one rank, and give all ranks their values.

    A rank that is free takes the next job, by making a folder for it. Unlike a counter in MPI, that
    needs no answer from a rank that is busy. Collective.
    """
    task, found = Task.of(os.environ), {}
    names: Sequence[str] = list(jobs)[task.number :: task.total]
    claims, say = folder / f".task-{task.number}", progress or (lambda _: None)

    def clear() -> None:
        for claim in claims.iterdir():
            shutil.rmtree(claim)

    with sole_use(claims, comm):
        only_root(comm, clear)
        with together(comm):
            for count, name in enumerate(names):
                try:
                    (claims / str(count)).mkdir()
                except FileExistsError:
                    continue
                say(
                    Advance(
                        step, count / len(names), f"{step}: {name}, {count + 1} of {len(names)}"
                    )
                )
                found[name] = jobs[name]()
        only_root(comm, clear)
    say(Advance(step, 1))
    return {name: value for part in bulk(comm).allgather(found) for name, value in part.items()}
