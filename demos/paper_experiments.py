"""Chen and Ren's Experiments I to VI, with data from this solver on a finer mesh.

    python demos/paper_experiments.py I IV --noise 0.01 --method paper auto

The paper gives formulas for I and II. The shapes of III to VI here are stand-ins.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np

import tumor_fem as tf

SNAPSHOTS = [0.02, 0.04, 0.06]
FRAMES = [round(0.004 * k, 3) for k in range(1, 101)]


def gaussian(height: float, x: float, y: float, long: float, short: float, turn: float = 0) -> str:
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    along = f"({cos} * (x - {x}) + {sin} * (y - {y})) / {long}"
    across = f"({cos} * (y - {y}) - {sin} * (x - {x})) / {short}"
    return f"{height} * exp(-(({along})^2 + ({across})^2) / 2)"


SOURCES = " + ".join(
    [
        gaussian(1.0, -0.40, 0.40, 0.20, 0.12, 30),
        gaussian(0.8, 0.42, 0.38, 0.13, 0.18, -20),
        gaussian(0.7, -0.38, -0.42, 0.14, 0.14),
        gaussian(0.9, 0.40, -0.40, 0.22, 0.11, 60),
    ]
)
FIRST = {
    "mu": "1 + 0.3 * sin(pi * x) + 0.2 * cos(pi * y)",
    "xi": "0.5 + 0.2 * cos(pi * (x + y) / 2)",
    "rho0": "0.5 + 0.2 * cos(pi * x / 2) + 0.15 * cos(pi * y / 2)",
}
CHEQUER = "cos(pi * x) * cos(pi * y)"
DISC = "0.5 - 0.5 * tanh(10 * sqrt((x + 0.38)^2 + (y - 0.35)^2) - 3.5)"
SQUARE = "0.4 - 0.4 * tanh(10 * max(abs(x - 0.38), abs(y + 0.35)) - 3)"
PACKET = gaussian(1, 0.1, -0.1, 0.28, 0.28) + " * (0.6 + 0.4 * cos(4.2 * pi * (x - 0.1)))"
EXPERIMENTS = {
    "I": FIRST,
    "II": FIRST
    | {"mu": "0.4 + 0.25 * (1 - x^2) + 0.1 * sin(pi * y)", "xi": f"0.2 + 0.6 * {CHEQUER}"},
    "III": FIRST | {"mu": f"0.5 + {SOURCES}", "xi": f"0.6 + 0.4 * {CHEQUER}"},
    "IV": FIRST | {"rho0": SOURCES},
    "V": FIRST | {"rho0": f"{DISC} + {SQUARE}"},
    "VI": FIRST | {"rho0": PACKET},
}


def observe(model: tf.Model, name: str, args: argparse.Namespace) -> list[tf.Observation]:
    """Three snapshots and, but for Experiment III, a movie of the middle of the square."""
    frames = [] if name == "III" else FRAMES
    states = tf.simulate(model, **EXPERIMENTS[name], times=SNAPSHOTS + frames, refine=args.refine)
    observations = []
    for index, (time, state) in enumerate(zip(states.times, states, strict=True)):
        window = index >= len(SNAPSHOTS)
        if window:
            points = state.function_space.tabulate_dof_coordinates()
            state.x.array[np.abs(points).max(axis=1) > 0.5 + 1e-9] = np.nan
        noise = 0 if window and args.exact_window else args.noise
        exact = tf.Observation.from_function(time, state, window=window)
        observations.append(exact.with_noise(noise, seed=1000 * args.seed + index))
    return observations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("experiments", nargs="*", choices=list(EXPERIMENTS), help="default: all")
    parser.add_argument("--noise", type=float, default=0.01, help="noise-to-signal ratio")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", nargs="+", choices=("paper", "auto"), default=["auto"])
    parser.add_argument("--cells", type=int, default=200, help="on each axis")
    parser.add_argument("--refine", type=int, default=1, help="0: data from the fit's own mesh")
    parser.add_argument("--exact-window", action="store_true", help="add no noise to the window")
    parser.add_argument("--out", type=Path, default=Path("out/paper"), help="for the pictures")
    args = parser.parse_args()

    mesh = tf.box_mesh([[-1, 1], [-1, 1]], [args.cells] * 2)
    model = tf.Model(mesh, reaction="decay", diffusion=1.0, boundary=0.0)
    for name in args.experiments or EXPERIMENTS:
        truth, observations, results = EXPERIMENTS[name], observe(model, name, args), {}
        for method in args.method:
            guess = tf.Unknown(value="1 + 0.3 * (x^2 + y^2)")
            unknowns = {"mu": guess, "xi": guess} if (name, method) == ("III", "paper") else {}
            result = results[method] = tf.reconstruct(model, observations, unknowns, method=method)
            errors = [f"{n} {100 * tf.relative_error(result[n], f):.2f}%" for n, f in truth.items()]
            if MPI.COMM_WORLD.rank == 0:
                print(f"{name}, noise {args.noise:g}, {method}: {', '.join(errors)}", flush=True)
                print("".join(f"  Warning: {warning}\n" for warning in result.warnings), end="")
        tf.draw_comparison(args.out / f"experiment_{name}_{args.noise:g}.png", truth, results)


if __name__ == "__main__":
    main()
