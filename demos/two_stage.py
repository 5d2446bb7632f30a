"""Recover μ, ξ and ρ₀ of a simulated tumour on a brain-shaped mesh.

    python demos/two_stage.py [--mesh FILE]
    mpirun -n 8 python demos/two_stage.py

The data come from a mesh with half the edge length, so they share no discretisation with the fit.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np

import tumor_fem as tf
from tumor_fem.cli import exit_status

# After tumor_fem, which first checks that mpirun is the right one.
from mpi4py import MPI  # isort: skip

BRAIN = Path(__file__).parent.parent / "meshes" / "brain.msh"
DAYS = [20, 60, 110, 170]


def true_fields(points: np.ndarray) -> tuple[dict, float]:
    """Fields for a tumour that spreads through a mesh with these points, and its diffusivity."""
    low, high = points.min(axis=0), points.max(axis=0)
    size = np.max(high - low)
    target = low + (high - low) * np.array([0.72, 0.62, 0.55])
    seed = points[np.argmin(np.linalg.norm(points - target, axis=1).round(6))]

    def near(x: np.ndarray, centre: np.ndarray, width: float) -> np.ndarray:
        return np.exp(-0.5 * np.sum((x - centre[:, None]) ** 2, axis=0) / (width * size) ** 2)

    second = seed - size * np.array([0.05, 0.3, 0])
    return {
        "mu": lambda x: 0.035 + 0.02 * near(x, seed, 0.2) + 0.008 * np.sin(6 * x[0] / size),
        "xi": lambda x: 0.05 + 0.012 * np.cos(5 * (x[0] + x[1]) / size),
        "rho0": lambda x: 0.01 + 0.5 * near(x, seed, 0.07) + 0.3 * near(x, second, 0.06),
    }, 2e-5 * size**2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--mesh", type=Path, default=BRAIN, help="any 2D or 3D volume mesh")
    parser.add_argument("--noise", type=float, default=0.02, help="noise-to-signal ratio")
    parser.add_argument("--method", choices=("auto", "paper"), default="auto")
    parser.add_argument("--out", type=Path, help="default: a new folder under out/")
    parser.add_argument("--overwrite", action="store_true")
    args = parser.parse_args()
    comm = MPI.COMM_WORLD
    unused = (p for n in range(1, 10_000) if not (p := Path(f"out/two_stage_{n}")).exists())
    out = comm.bcast(args.out or next(unused))

    mesh, _ = tf.read_mesh(args.mesh)
    truth, diffusion = true_fields(np.unique(np.vstack(comm.allgather(mesh.geometry.x)), axis=0))
    model = tf.Model(mesh, diffusion=diffusion)
    states = tf.simulate(model, **truth, times=DAYS, refine=1, solver=tf.Solver(time_step=2.0))
    scans = [
        tf.Observation.from_function(day, state).with_noise(args.noise, seed=day)
        for day, state in zip(DAYS, states, strict=True)
    ]

    result = tf.reconstruct(model, scans, method=args.method, progress=tf.Progress())

    errors = {name: tf.relative_error(result[name], field) for name, field in truth.items()}
    tf.save_result(result, out, overwrite=args.overwrite)
    tf.draw_comparison(out / "comparison.png", truth, {"recovered": result})
    if comm.rank == 0:
        (out / "errors.json").write_text(json.dumps(errors))
        for warning in result.warnings:
            print(f"Warning: {warning}")
        for name, error in errors.items():
            print(f"relative L2 error of {name}: {100 * error:.3f}%")
        print(f"Truth beside reconstruction: {out / 'comparison.png'}")


if __name__ == "__main__":
    sys.exit(exit_status(main))
