"""Many small, ordinary tumours, drawn at random, so that no rule can be tuned to them.

    python benchmarks/random_tumours.py out/random --seeds 0 60
    python benchmarks/random_tumours.py out/wandering --wander 0.4

Each obeys the model in 1D. They range from small to half the domain, from nearly still to fast,
with one or two foci, and are seen as densities, within an outline, or as two segmentations.
The solver shares nothing with tumor_fem. Each is fitted and forecast with the default settings.
With --wander, a tumour's pace changes from one gap between visits to the next, as real ones' does.
"""

import argparse
import json
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
from scipy import integrate, ndimage
from scoring import Row, band, distance, means, show

from tumor_fem.cli import main

X, THRESHOLD = np.linspace(0, 60, 481), 0.3
KINDS = ("density", "density", "outlined", "segmented")
OUTLINES = "outlines = [{labels = [1, 2], threshold = 0.15}, {labels = 2, threshold = 0.5}]\n"
CASE = """\
[domain]
box = [[0, 60]]
cells = [120]

[model]
diffusion = 0.1

[unknowns]
diffusion = "constant"
"""


def grow(random: np.random.Generator, wander: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The days of the visits and of the forecast, the densities then, and the diffusivity."""
    mu, diffusion = np.exp(random.uniform(np.log([0.005, 0.04]), np.log([0.1, 0.3])))
    days = np.cumsum([0, *random.integers(8, 20, random.integers(2, 5)), 30])
    start = 0 * X
    for _ in range(random.integers(1, 3)):
        middle, radius, height = random.uniform([10, 2, 0.65], [50, 12, 0.95])
        start = np.maximum(start, height / (1 + np.exp((np.abs(X - middle) - radius) / 1.2)))

    def rate(_: float, rho: np.ndarray) -> np.ndarray:
        return diffusion * ndimage.laplace(rho, mode="mirror") / X[1] ** 2 + mu * rho * (1 - rho)

    paces = np.exp(wander * random.spawn(1)[0].standard_normal(len(days)))
    ages = np.cumsum(paces * np.diff(days, prepend=0))
    solved = integrate.solve_ivp(rate, ages[[0, -1]], start, t_eval=ages, rtol=1e-6, atol=1e-12)
    return days, solved.y.T, diffusion


def write_case(
    folder: Path, kind: str, days: np.ndarray, truths: np.ndarray, random: np.random.Generator
) -> None:
    folder.mkdir(parents=True)
    text, noise = CASE, random.uniform(0.01, 0.05)
    for day, truth in zip(days, truths[:, ::4], strict=True):
        scan = truth + noise * random.standard_normal(truth.shape)
        entry = f'\n[[snapshots]]\ntime = {day}\nfile = "day{day}.npy"\n'
        if kind == "outlined":
            scan *= truth > 0.15
        if kind == "segmented":
            scan = (truth > 0.15).astype(int) + (truth > 0.5)
            entry += OUTLINES
        np.save(folder / f"day{day}.npy", scan)
        text += entry
    (folder / "case.toml").write_text(text)


def run(out: Path, seed: int, wander: float = 0.0) -> Row:
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    days, truths, diffusion = grow(random, wander)
    folder = out / f"{kind}_{seed}"
    write_case(folder, kind, days[:-1], truths[:-1], random)
    case, fit, start = folder / "case.toml", folder / "fit", time.perf_counter()
    ahead = [
        "--result",
        fit,
        "--out",
        folder / "ahead",
        "--threshold",
        THRESHOLD,
        "--times",
        days[-1],
    ]
    commands = ["reconstruct", case, "--out", fit], ["forecast", case, *ahead]
    with open(folder / "log.txt", "w") as log, redirect_stdout(log), redirect_stderr(log):
        row = {"failed": float(any(main(list(map(str, words))) for words in commands))}
    if not row["failed"]:
        summary, truth = json.loads((fit / "summary.json").read_text()), truths[-1][::4]
        forecast, length = (
            np.load(folder / "ahead/density_0.npy"),
            60 * np.mean(truths[-1] > THRESHOLD),
        )
        (low, high), (least, most) = band(folder, days[-1]), summary["intervals"]["diffusion"]
        row |= {
            "converged": float(summary["stages"][0]["converged"]),
            "negative": float(forecast.min() < -0.01),
            "phantom": float(np.any((forecast > 0.1) & (truth < 0.01))),
            "overfull": float(forecast.max() > 1.5),
            "l2": distance(forecast, truth),
            # The true length is known to about one step of the fine grid.
            "in_band": float(low - X[1] <= length <= high + X[1]),
            "band_width": (high - low) / length,
            "diffusion_covered": float(least <= diffusion <= most),
            "seconds": time.perf_counter() - start,
        }
    show(f"{folder.name}:", row)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("--seeds", nargs=2, type=int, default=[0, 60], metavar=("FROM", "TO"))
    parser.add_argument("--wander", type=float, default=0.0, help="the scatter of the log pace")
    args = parser.parse_args()
    rows = {seed: run(args.out, seed, args.wander) for seed in range(*args.seeds)}
    for kind in dict.fromkeys(KINDS):
        show(f"mean of {kind}:", means(r for s, r in rows.items() if KINDS[s % len(KINDS)] == kind))
    show("mean:", means(rows.values()))
