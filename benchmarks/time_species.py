"""Time a gradient in two fields, with one species and with two: time_species.py CELLS DIM SOLVES.

The tumour is that of other_laws.py, over its 100 days. The models take turns, so that a change in
the machine's speed falls on all of them alike.
"""

import json
import sys
import time
from collections.abc import Callable

import numpy as np

import tumor_fem as tf
from tumor_fem.inverse.misfit import Misfit
from tumor_fem.predict.simulation import model_fields
from tumor_fem.solvers.sweeps import Sweeper

START = "0.6 * exp(-(x - 28)^2 / 60 - (y - 31)^2 / 40)"
RATE = "0.06 * (1 + 0.3 * sin(x / 5) * cos(y / 7))"
RIM, CORE = "r * p * (1 - p - n) - k * p * (p + n)", "k * p * (p + n)"
TWO = {"r": RATE, "k": 0.012, "p_rho0": START, "n_rho0": f"0.3 * ({START})^2"}
#: By name, the model's settings and its fields, of which the first two are differentiated in.
MODELS: dict[str, tuple[dict, dict]] = {
    "built-in": ({"diffusion": 0.15}, {"mu": RATE, "xi": 0.06, "rho0": START}),
    "logistic": (
        {"diffusion": 0.15, "growth": "r * rho * (1 - rho / K)"},
        {"r": RATE, "K": 1, "rho0": START},
    ),
    "rim and core": ({"species": {"p": tf.Species(0.15, RIM), "n": tf.Species(0, CORE)}}, TWO),
    "both diffuse": ({"species": {"p": tf.Species(0.15, RIM), "n": tf.Species(0.05, CORE)}}, TWO),
}


def gradient_of(settings: dict, formulas: dict, cells: int, dim: int, solves: int) -> Callable:
    model = tf.Model(tf.box_mesh([[0, 60]] * dim, [cells] * dim), **settings)
    sweeper, fields = Sweeper(model), model_fields(model, **formulas)
    data = sweeper.space.function(fields[model.starts[0]])
    seen = [tf.Observation.from_function(t, data, shows=s) for t in (50, 100) for s in model.names]
    times = np.linspace(0, 100, solves // 2 + 1)
    misfit = Misfit(sweeper, [(o, o.sampler.volumes) for o in seen], times)
    return lambda: misfit.gradient(fields, list(fields)[:2])


if __name__ == "__main__":
    sizes = [int(word) for word in sys.argv[1:]]
    jobs = {name: gradient_of(*model, *sizes) for name, model in MODELS.items()}
    seconds = dict.fromkeys(jobs, np.inf)
    for name, job in [*jobs.items()] * 6:
        start = time.perf_counter()
        job()
        seconds[name] = min(seconds[name], time.perf_counter() - start)
    print(json.dumps(seconds))
