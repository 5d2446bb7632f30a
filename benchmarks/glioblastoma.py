"""Run `tumor-fem infiltration` on one patient of Balcerak et al., Nat. Commun. (2025).

    python benchmarks/glioblastoma.py out/glioblastoma PATIENT_FOLDER

The fit reads `segm` (1 enhancing, 3 oedema, 4 necrosis) and `brainMask`. `segm_rec`, the
recurrence, and `standardPlan`, the authors' own margin, serve only to score it.
"""

import argparse
import json
import resource
import subprocess
import time
from pathlib import Path

import numpy as np
from scoring import dice, load, show

WHOLE, CORE = 0.16, 0.6
CASE = f"""\
[domain]
mask = "{{0}}/brainMask.nii.gz"
tissues = "icbm152"
size = 10
fine_size = 3.5

[[snapshots]]
time = 0
file = "{{0}}/segm.nii.gz"

[[snapshots.outlines]]
threshold = {WHOLE}
labels = [1, 2, 3, 4]

[[snapshots.outlines]]
threshold = {CORE}
labels = [1, 4]

[infiltration]
later = "{{0}}/segm_rec.nii.gz"
"""

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("patient", type=Path)
    args = parser.parse_args()
    case, fit, start = args.out / "case.toml", args.out / "fit", time.perf_counter()
    args.out.mkdir(parents=True)
    case.write_text(CASE.format(args.patient.resolve().as_posix()))
    subprocess.run(["tumor-fem", "infiltration", case, "--out", fit, "--quiet"], check=True)
    row = {
        "seconds": time.perf_counter() - start,
        "gigabytes": resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20,
    }
    labels, plan = (load(args.patient / f"{name}.nii.gz") for name in ("segm", "standardPlan"))
    density, margin = (load(fit / f"{name}.nii.gz") for name in ("density", "uniform_margin"))
    row |= {
        "whole_dice": dice(density > WHOLE, labels > 0),
        "core_dice": dice(density > CORE, np.isin(labels, [1, 4])),
        "margin_dice": dice(margin > 0.5, plan > 0.5),
    }
    show("patient:", row)
    show("recurrence covered:", json.loads((fit / "summary.json").read_text())["maps"]["coverage"])
