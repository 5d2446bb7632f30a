"""Kill reconstructions at random moments, resume them on other rank counts, and compare.

python benchmarks/kills.py CASE [--kills 10]
"""

import argparse
import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

FIELDS = ("mu", "xi", "rho0")


def start(case: Path, out: Path, ranks: int) -> subprocess.Popen:
    command = ["mpirun", "-n", ranks, sys.executable, "-m", "tumor_fem", "reconstruct", case]
    words = [*map(str, command), "--out", str(out), "--resume"]
    return subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def finish(process: subprocess.Popen, out: Path) -> tuple[dict, str]:
    output = process.communicate()[0]
    if process.returncode:
        raise SystemExit(output)
    with np.load(out / "result.npz") as stored:
        return {n: stored[f"fields/{n}"] for name in FIELDS for n in (name, f"{name}_std")}, output


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", type=Path)
    parser.add_argument("--kills", type=int, default=10)
    args, chance = parser.parse_args(), random.Random(0)
    with tempfile.TemporaryDirectory() as scratch:
        clock, out = time.monotonic(), Path(scratch, "whole")
        whole, _ = finish(start(args.case, out, 1), out)
        seconds = time.monotonic() - clock
        for trial in range(args.kills):
            out, number = Path(scratch, str(trial)), chance.choice([signal.SIGKILL, signal.SIGTERM])
            (before, after), moment = (
                chance.sample([1, 2, 3], 2),
                chance.uniform(0.25, 0.95) * seconds,
            )
            process = start(args.case, out, before)
            time.sleep(moment)
            with suppress(psutil.NoSuchProcess):
                for victim in [*psutil.Process(process.pid).children(recursive=True), process]:
                    victim.send_signal(number)
            process.communicate()
            found, output = finish(start(args.case, out, after), out)
            gap = max(np.max(np.abs(found[n] - whole[n]) / whole[f"{n}_std"]) for n in FIELDS)
            print(
                f"{number.name} after {moment:.1f} s on {before} ranks, then {after}: "
                f"{'resumed' if 'Resuming' in output else 'no checkpoint'}; "
                f"at most {gap:.1e} standard deviations from the uninterrupted result",
                flush=True,
            )


if __name__ == "__main__":
    main()
