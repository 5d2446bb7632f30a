"""Run a script in a process of its own, for libraries that may crash, print or hang. Serial."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

# With these, a child that loads MPI would try to join its parent's job.
_MPI_PREFIXES = ("PMI_", "PMIX_", "MPI_", "OMPI_")
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def run_script(script: Path, job: dict[str, Any], timeout: float | None = None) -> dict[str, Any]:
    """The script's argument is a scratch folder, where it reads job.npz and writes answer.npz.

    It must not import this package, which would start MPI. A failure is a `ChildProcessError`.
    """
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_MPI_PREFIXES)}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "job.npz"), **job)
        done = subprocess.run(
            [sys.executable, "-P", script, folder],
            env=environment | _ONE_THREAD,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=timeout,
        )
        if done.returncode:
            last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:200]
            raise ChildProcessError(
                last or f"exit status {done.returncode}; it may have run out of memory"
            )
        with np.load(Path(folder, "answer.npz")) as answer:
            return dict(answer)
