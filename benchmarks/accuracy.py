"""Reconstruct cases on a box, and score them against the truth/ folder beside each case file.

    python benchmarks/accuracy.py CASE_FOLDER ... [--method paper auto]

The folders are as `tumor-fem simulate` writes them, or any other solver in that layout.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from common import OUT
from dolfinx import fem

import tumor_fem as tf

NAMES = ("mu", "xi", "rho0")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--method", nargs="+", choices=("paper", "auto"), default=["auto"])
    parser.add_argument("--reuse", action="store_true", help="score results that are there already")
    args = parser.parse_args()
    for folder in args.folders:
        case, results = tf.load_case(folder / "case.toml"), {}
        for method in args.method:
            out, start = folder / method, time.perf_counter()
            if not (args.reuse and out.exists()):
                result = tf.reconstruct(
                    case.model, case.observations, case.unknowns, method=method, solver=case.solver
                )
                tf.save_result(result, out, case, overwrite=True)
            result = tf.load_result(out)
            truth = {
                name: on_vertices(case, np.load(folder / f"truth/{name}.npy")) for name in NAMES
            }
            errors = [f"{n} {100 * tf.relative_error(result[n], truth[n]):.2f}%" for n in NAMES]
            print(
                f"{folder.name} {method}: {', '.join(errors)}; {time.perf_counter() - start:.0f} s",
                flush=True,
            )
            results[method] = {
                name: on_vertices(case, np.load(out / f"{name}.npy")) for name in NAMES
            }
        shown = {
            m: {n: as_function(case, f) for n, f in fields.items()} for m, fields in results.items()
        }
        tf.draw_comparison(OUT / f"{folder.name}.png", truth, shown)


def on_vertices(case, array: np.ndarray):
    """An array on the box's vertices, as a callable of their coordinates."""
    low, high = np.array(case.settings["domain"]["box"]).T
    steps = (high - low) / (np.array(array.shape) - 1)
    return lambda x: array[tuple(np.round((x[: array.ndim].T - low) / steps).astype(int).T)]


def as_function(case, field):
    function = fem.Function(fem.functionspace(case.model.mesh, ("Lagrange", 1)))
    function.interpolate(field)
    return function


if __name__ == "__main__":
    main()
