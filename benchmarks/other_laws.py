#!/usr/bin/env python3
"""Tumours that follow other laws than the paper's, fitted and ranked by the installed `tumor-fem`.

    other_laws.py out/laws built-in logistic gompertz allee richards radiosensitivity
    other_laws.py out/ranked logistic gompertz allee --compare --seeds 0

The solver shares nothing with tumor_fem: finite differences on 0.375 mm and Heun's method, with no
flux through the edge of a 60 mm square. Scans take every second point, with white noise.
"""

import argparse
import json
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage
from scoring import Row, distance, means, show

DAYS, SPACING, STEP, NOISE, DIFFUSION = (0, 20, 45, 70, 100), 0.375, 0.1, 0.02, 0.15
X, Y = np.meshgrid(*[np.arange(0, 60.1, SPACING)] * 2, indexing="ij")
START = 0.6 * np.exp(-((X - 28) ** 2 / 60 + (Y - 31) ** 2 / 40))
UNEVEN = 1 + 0.3 * np.sin(X / 5) * np.cos(Y / 7)
SCANNED = np.s_[::2, ::2]
CASE = f"[domain]\nbox = [[0, 60], [0, 60]]\ncells = [80, 80]\n[model]\ndiffusion = {DIFFUSION}\n"
#: The days with 2 Gy of radiotherapy, at α/β = 10, if a law has the radiosensitivity a.
FRACTIONS = list(range(50, 60))


@dataclass(frozen=True)
class Law:
    """`settings` go on from [model]. `growth` takes the density and the `truth`."""

    settings: str
    truth: dict[str, float | np.ndarray]
    growth: Callable[..., np.ndarray]


def own(formula: str, rate: str, **guesses: float) -> str:
    """The settings of a law whose r is of the kind `rate`, and whose others are constants."""
    kinds = "".join(f'{name} = "{rate if name == "r" else "constant"}"\n' for name in guesses)
    values = "".join(f"{name} = {guess}\n" for name, guess in guesses.items())
    return f'growth = "{formula}"\n[unknowns]\n{kinds}[guess]\n{values}'


LAWS = {
    "built-in": Law("", {"mu": 0.05 * UNEVEN}, lambda rho, mu: mu * rho * (1 - rho / 0.9)),
    "logistic": Law(
        own("r * rho * (1 - rho / K)", "field", r=0.03, K=1),
        {"r": 0.05 * UNEVEN, "K": 0.9},
        lambda rho, r, K: r * rho * (1 - rho / K),
    ),
    "gompertz": Law(
        own("r * rho * log((K + 0.01) / (rho + 0.01))", "field", r=0.03, K=1),
        {"r": 0.02 * UNEVEN, "K": 0.9},
        lambda rho, r, K: r * rho * np.log((K + 0.01) / (rho + 0.01)),
    ),
    "allee": Law(
        own("r * rho * (1 - rho / K) * (rho - A)", "constant", r=0.1, K=1, A=0.05),
        {"r": 0.25, "K": 0.9, "A": 0.1},
        lambda rho, r, K, A: r * rho * (1 - rho / K) * (rho - A),
    ),
    "richards": Law(
        own("r * rho * (1 - (rho / K)^p)", "field", r=0.03, K=1, p=1),
        {"r": 0.04 * UNEVEN, "K": 0.9, "p": 2.0},
        lambda rho, r, K, p: r * rho * (1 - (rho / K) ** p),
    ),
    "radiosensitivity": Law(
        '[unknowns]\nmu = "constant"\nxi = "constant"\na = "constant"\n[guess]\na = 0.02\n'
        f'[[radiotherapy]]\ntimes = {FRACTIONS}\ndoses = 2\nalpha = "a"\n',
        {"mu": 0.05, "xi": 0.055, "a": 0.04},
        lambda rho, mu, xi, a: rho * (mu - xi * rho),
    ),
}


def solve(law: Law) -> list[np.ndarray]:
    """The density at each of DAYS."""

    def rate(rho: np.ndarray) -> np.ndarray:
        spread = DIFFUSION * ndimage.laplace(rho, mode="mirror") / SPACING**2
        return spread + law.growth(rho, **law.truth)

    rho, states = START, []
    for day in range(DAYS[-1] + 1):
        if day in DAYS:
            states.append(rho)
        if day in FRACTIONS:
            rho = rho * np.exp(-law.truth.get("a", 0) * (2 + 2**2 / 10))
        for _ in range(round(1 / STEP)):
            slope = rate(rho)
            rho = rho + STEP / 2 * (slope + rate(rho + STEP * slope))
    return states


def write_cases(folder: Path, law: Law, seed: int) -> np.ndarray:
    """Write the law's scans, and each law's case for them. Give where the front passed."""
    folder.mkdir(parents=True)
    random, states, scans = np.random.default_rng(seed), solve(law), ""
    for day, rho in zip(DAYS, states, strict=True):
        np.save(folder / f"day{day}.npy", (rho + NOISE * random.standard_normal(X.shape))[SCANNED])
        scans += f'[[snapshots]]\ntime = {day}\nfile = "day{day}.npy"\n'
    for name, other in LAWS.items():
        (folder / f"{name}.toml").write_text(CASE + other.settings + scans)
    return ((states[-1] > 0.2) & (states[0] < 0.5))[SCANNED]


def summary_of(folder: Path, *words: str) -> tuple[dict, float]:
    """Run a command in the folder, and give its summary and seconds."""
    start = time.perf_counter()
    with open(folder / "log.txt", "w") as log:
        command = ["tumor-fem", *words, "--out", "out"]
        subprocess.run(command, stdout=log, stderr=log, cwd=folder, check=True)
    return json.loads((folder / "out/summary.json").read_text()), time.perf_counter() - start


def fitted(folder: Path, name: str, swept: np.ndarray) -> Row:
    summary, seconds = summary_of(folder, "reconstruct", f"{name}.toml")
    row = {"seconds": seconds}
    for key, truth in LAWS[name].truth.items():
        if isinstance(truth, np.ndarray):
            fit, std = (np.load(folder / f"out/{key}{end}.npy")[swept] for end in ("", "_std"))
            error = distance(fit, truth[SCANNED][swept])
            covered = np.mean(np.abs(fit - truth[SCANNED][swept]) <= 2 * std)
        else:
            low, high = summary["intervals"][key]
            error, covered = abs(summary["constants"][key] / truth - 1), low <= truth <= high
        row |= {f"{key}_error": error, f"{key}_covered": float(covered)}
    return row


def ranked(folder: Path, names: list[str]) -> Row:
    """How far each law's log evidence lies behind the best."""
    cases = (f"{name}.toml" for name in names)
    summary, seconds = summary_of(folder, "compare", *cases, "--no-backtest")
    return {"seconds": seconds} | {Path(m["case"]).stem: m["behind"] for m in summary["models"]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("laws", nargs="+", choices=LAWS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--compare", action="store_true", help="rank the laws on each one's data")
    args = parser.parse_args()
    for name in args.laws:
        rows = []
        for seed in args.seeds:
            swept = write_cases(folder := args.out / f"{name}_{seed}", LAWS[name], seed)
            rows.append(ranked(folder, args.laws) if args.compare else fitted(folder, name, swept))
            show(f"{folder.name}:", rows[-1])
        show(f"mean of {name}:", means(rows))
