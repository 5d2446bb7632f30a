"""Run commands on the files in a folder; print each one's exit status on every rank."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

from tumor_fem.cli import main

statuses = {
    path.stem: MPI.COMM_WORLD.allgather(main(["check", str(path)]))
    for path in sorted(Path(sys.argv[1]).glob("*.toml"))
}
if MPI.COMM_WORLD.rank == 0:
    Path(sys.argv[1], "statuses.json").write_text(json.dumps(statuses))
