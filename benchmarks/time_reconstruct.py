"""Reconstruct the paper's Experiment I at 1% noise: time_reconstruct.py CELLS FRAMES.

The data come from this solver on the fit's own mesh, which suits timing but not accuracy. The
noise is 1% on 200 cells and scales with them, so that every mesh's data tell as much.
"""

import json
import sys
import tempfile
from pathlib import Path

from whole_commands import command

cells, frames = int(sys.argv[1]), int(sys.argv[2])
PLAN = f"""
domain = {{box = [[-1, 1], [-1, 1]], cells = [{cells}, {cells}]}}
model = {{reaction = "decay", boundary = 0}}
[simulate]
mu = "1 + 0.3 * sin(pi * x) + 0.2 * cos(pi * y)"
xi = "0.5 + 0.2 * cos(pi * (x + y) / 2)"
rho0 = "0.5 + 0.2 * cos(pi * x / 2) + 0.15 * cos(pi * y / 2)"
times = [0.02, 0.04, 0.06]
window_box = [[-0.5, 0.5], [-0.5, 0.5]]
window_times = {[round(0.4 * (k + 1) / frames, 6) for k in range(frames)]}
noise = {0.01 * cells / 200}
"""

with tempfile.TemporaryDirectory() as folder:
    Path(folder, "plan.toml").write_text(PLAN)
    command("simulate", f"{folder}/plan.toml", "--out", folder)
    seconds = command("reconstruct", f"{folder}/case.toml", "--out", f"{folder}/fit")["seconds"]
    stages = json.loads(Path(folder, "fit/summary.json").read_text())["stages"]
work = {key: sum(stage[key] for stage in stages) for key in ("iterations", "evaluations")}
print(json.dumps({"seconds": seconds, **work}))
