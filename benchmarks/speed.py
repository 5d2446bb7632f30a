"""Measure tumor_fem beside dolfinx-adjoint and the last release, and print the ratios.

make bench ARGS="--rat FOLDER --patient FOLDER --movie FILE --mesh-3d FILE"   # about an hour
make bench ARGS="peer brain"                                                  # some parts
"""

import argparse
import json
from itertools import combinations
from pathlib import Path

import whole_commands
from common import OUT, measure
from matplotlib.figure import Figure

SQUARE, SOLVES = "square:200", 40
SYMMETRIC, GENERAL = ("cg+icc", "cg+jacobi", "mumps"), ("bcgs+ilu", "gmres+ilu")


def against_peer(mesh_3d: str) -> dict:
    rows = {}
    for mesh, gamma in [(m, g) for m in (SQUARE, mesh_3d) for g in ("1", "1+rho^2")]:
        solvers = GENERAL if gamma != "1" else SYMMETRIC if mesh == SQUARE else SYMMETRIC[:2]
        peer = measure("time_peer.py", mesh, gamma, SOLVES, *solvers)
        ours = measure("time_product.py", mesh, gamma, SOLVES)
        # The schemes differ, so the two derivatives agree only as far as backward Euler is right.
        gap = abs(ours["slope"] / peer["slope"] - 1)
        if min(peer["taylor_order"], ours["taylor_order"]) < 1.9 or gap > 0.1:
            raise SystemExit(f"a gradient is wrong on {mesh}: {peer}, {ours}")
        name = f"{ours['vertices']:,} vertices, {'2D' if mesh == SQUARE else '3D'}, γ = {gamma}"
        print(
            f"{name}: {peer['seconds'] / ours['seconds']:.1f} × the peer "
            f"({ours['seconds']:.2f} s against {peer['seconds']:.2f} s; it tried {peer['tried']}); "
            f"{ours['linear_share']:.0%} in linear solves; gradients {gap:.1%} apart"
        )
        rows[name] = {"peer": peer, "product": ours}
    return rows


def species() -> dict:
    found = {}
    for cells, dim in ((80, 2), (200, 2), (27, 3)):
        run = found[f"{cells}^{dim}"] = measure("time_species.py", cells, dim, SOLVES)
        for name in ("rim and core", "both diffuse"):
            print(
                f"{(cells + 1) ** dim:,} vertices, {dim}D, {name}: {run[name]:.2f} s, or "
                f"{run[name] / run['logistic']:.1f} × one species with a formula and "
                f"{run[name] / run['built-in']:.1f} × the built-in law"
            )
    return found


def scaling() -> dict:
    curves: dict[str, list] = {"2D": [], "3D": [], "steps": [], "ranks": []}
    for name, kind, sizes in (("2D", "square", (63, 200, 632)), ("3D", "cube", (21, 32, 47))):
        for cells in sizes:
            found = measure("time_product.py", f"{kind}:{cells}", 1, SOLVES)
            curves[name].append((found["vertices"], found["seconds"]))
        for (few, short), (many, long) in combinations(curves[name], 2):
            if 8 < many / few < 12:
                print(f"{name}, {few:,} to {many:,} vertices: {long / short:.1f} × the time")
    for solves in (20, 80, 320):
        curves["steps"].append(
            (solves // 2, measure("time_product.py", SQUARE, 1, solves)["seconds"])
        )
    print(f"16 × the steps take {curves['steps'][-1][1] / curves['steps'][0][1]:.1f} × the time")
    runs = [(n, measure("time_product.py", "cube:47", 1, SOLVES, ranks=n)) for n in (1, 2, 1, 2)]
    curves["ranks"] = [(n, min(r["seconds"] for m, r in runs if m == n)) for n in (1, 2)]
    print(f"2 ranks against 1, 3D: {curves['ranks'][0][1] / curves['ranks'][1][1]:.2f} ×")
    draw(curves)
    return curves


def draw(curves: dict) -> None:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    groups = {"vertices": ("2D", "3D"), "time steps": ("steps",), "ranks": ("ranks",)}
    for axes, (label, names) in zip(figure.subplots(1, 3), groups.items(), strict=True):
        for name in names:
            x, y = zip(*curves[name], strict=True)
            axes.loglog(x, y, "o-", label=name if len(names) > 1 else "measured")
            ideal = [y[0] * (value / x[0]) ** (-1 if name == "ranks" else 1) for value in x]
            axes.loglog(x, ideal, "k:", label="proportional" if name == names[-1] else None)
        if len(names) == 1:
            axes.set_xticks(x, map(str, x))
            axes.set_xticks([], minor=True)
        axes.set(xlabel=label, ylabel="seconds a gradient")
        axes.legend()
    figure.savefig(OUT / "scaling.png", dpi=90)


def whole_run() -> dict:
    peer = measure("time_peer.py", SQUARE, 1, SOLVES, SYMMETRIC[0])["seconds"]
    ours = measure("time_reconstruct.py", 200, 100)["seconds"]
    print(f"reconstruct on Experiment I: {ours:.0f} s, or {ours / peer:.1f} peer gradients")
    return {"peer": peer, "product": ours}


def iterations() -> dict:
    found = {cells: measure("time_reconstruct.py", cells, 20) for cells in (50, 400)}
    for cells, run in found.items():
        print(
            f"{cells + 1}² vertices: {run['evaluations']} gradients, {run['iterations']} BFGS steps"
        )
    return found


def memory() -> dict:
    found = {}
    for budget in (1024, 300):
        run = found[budget] = measure("time_product.py", "cube:58", 1, 400, budget)
        peaks = ", ".join(f"{peak:.2f}" for peak in run["peak_gb"])
        print(
            f"3D, {run['vertices']:,} vertices, 200 steps, memory_mb = {budget}: peak {peaks} GB "
            f"after each gradient; {run['seconds']:.1f} s each"
        )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parts = {"peer": lambda: against_peer(args.mesh_3d), "scaling": scaling, "memory": memory}
    parts |= {"whole": whole_run, "iterations": iterations, "species": species}
    parts |= {"rat": lambda: whole_commands.rat(args.rat), "brain": whole_commands.brain}
    parts |= {"patient": lambda: whole_commands.patient(args.patient)}
    parts |= {"movie": lambda: whole_commands.movie(args.movie)}
    parts |= {"meshing": lambda: whole_commands.meshing(args.mesh_3d)}
    parts |= {"finer": whole_commands.finer_brain}
    parser.add_argument("parts", nargs="*", choices=list(parts), help="default: all")
    parser.add_argument("--mesh-3d", default="cube:27", help="a tetrahedral mesh in mm")
    parser.add_argument("--rat", type=Path, help="a folder as for rat_gliomas.py")
    parser.add_argument("--patient", type=Path, help="a folder as for human_outlines.py")
    parser.add_argument("--movie", type=Path, help="the file for tissue_movie.py")
    args = parser.parse_args()
    OUT.mkdir(parents=True, exist_ok=True)
    for name in args.parts or parts:
        (OUT / f"{name}.json").write_text(json.dumps(parts[name](), indent=1))


if __name__ == "__main__":
    main()
