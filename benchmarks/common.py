"""The problems that the speed benchmarks share, and a runner for one measurement."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import tumor_fem as tf
from tumor_fem.function_space import space_of
from tumor_fem.inverse.misfit import Misfit
from tumor_fem.predict.simulation import model_fields
from tumor_fem.solvers.sweeps import Sweeper

HERE = Path(__file__).parent
OUT = Path("out/bench")


def setting(mesh_name: str) -> tuple:
    """The model's arguments, fields and time span for "square:N", "cube:N" or a mesh file in mm."""
    kind, _, cells = mesh_name.partition(":")
    if kind == "square":
        fields = {
            "mu": "1 + 0.3 * sin(pi * x) + 0.2 * cos(pi * y)",
            "xi": "0.5 + 0.2 * cos(pi * (x + y) / 2)",
            "rho0": "0.8 * cos(pi * x / 2) * cos(pi * y / 2) * (1 + 0.3 * sin(2 * pi * x))",
        }
        return (tf.box_mesh([[-1, 1]] * 2, [int(cells)] * 2), "decay", 0.0), fields, 0.04
    mesh = tf.box_mesh([[0, 100]] * 3, [int(cells)] * 3) if kind == "cube" else None
    mesh = mesh or tf.read_mesh(mesh_name)[0]
    x, y, z = (space_of(mesh).low + space_of(mesh).high) / 2
    fields = {
        "mu": "0.03 + 0.01 * sin(x / 20)",
        "xi": "0.04 + 0.01 * cos(y / 20)",
        "rho0": f"0.8 * exp(-((x - {x})^2 + (y - {y})^2 + (z - {z})^2) / 400)",
    }
    return (mesh, "growth", "no-flux"), fields, 40.0


def product_gradient(mesh_name: str, gamma: str, solves: int, **settings) -> tuple:
    """The misfit of two snapshots over this many implicit solves, and the point to evaluate."""
    (mesh, reaction, boundary), formulas, span = setting(mesh_name)
    model = tf.Model(mesh, reaction, 1.0 if gamma == "1" else gamma, boundary)
    sweeper, fields = Sweeper(model, tf.Solver(**settings)), model_fields(model, **formulas)
    data = sweeper.space.function(0.7 * fields["rho0"])
    seen = [tf.Observation.from_function(t, data) for t in (span / 2, span)]
    times = np.linspace(0, span, solves // 2 + 1)
    return Misfit(sweeper, [(o, o.sampler.volumes) for o in seen], times), fields


def best_time(job, repeats: int = 3) -> float:
    """The least wall time of a few calls, which is the one that other load disturbed least."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def measure(script: str, *arguments, ranks: int = 1) -> dict:
    """Run a measurement in a process of its own; it prints one line of JSON."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, str(HERE / script), *map(str, arguments)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, env=environment)
    return json.loads(next(line for line in done.stdout.splitlines() if line.startswith("{")))
