#!/usr/bin/env python3
"""Tumours that follow other laws than the paper's, fitted and ranked by the installed `tumor-fem`.

    other_laws.py out/laws built-in logistic gompertz allee richards necrosis radiosensitivity
    other_laws.py out/ranked logistic gompertz allee --compare --seeds 0

The solver shares nothing with tumor_fem: finite differences on 0.375 mm and Heun's method, with no
flux through the edge of a 60 mm square. Scans take every second point, with white noise.
"""

import argparse
import json
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy import ndimage
from scoring import Row, distance, means, show

DAYS, SPACING, STEP, NOISE, DIFFUSION = (0, 20, 45, 70, 100), 0.375, 0.1, 0.02, 0.15
X, Y = np.meshgrid(*[np.arange(0, 60.1, SPACING)] * 2, indexing="ij")
START = 0.6 * np.exp(-((X - 28) ** 2 / 60 + (Y - 31) ** 2 / 40))
UNEVEN = 1 + 0.3 * np.sin(X / 5) * np.cos(Y / 7)
SCANNED = np.s_[::2, ::2]
DOMAIN = "[domain]\nbox = [[0, 60], [0, 60]]\ncells = [80, 80]\n"
MODEL = f"[model]\ndiffusion = {DIFFUSION}\n"
#: The days with 2 Gy of radiotherapy, at α/β = 10, if a law has the radiosensitivity a.
FRACTIONS = list(range(50, 60))


@dataclass(frozen=True)
class Law:
    """`growth` takes the species and the `truth`. Only the first species diffuses.

    `shown` has the weights of the species in each scan, by the formula that it shows.
    """

    settings: str
    truth: dict[str, float | np.ndarray]
    growth: Callable[..., np.ndarray]
    start: tuple[np.ndarray, ...] = (START,)
    shown: dict[str, tuple[int, ...]] = field(default_factory=lambda: {"rho": (1,)})


def own(formula: str, rate: str, **guesses: float) -> str:
    """The settings of a law whose r is of the kind `rate`, and whose others are constants."""
    kinds = "".join(f'{name} = "{rate if name == "r" else "constant"}"\n' for name in guesses)
    values = "".join(f"{name} = {guess}\n" for name, guess in guesses.items())
    return f'{MODEL}growth = "{formula}"\n[unknowns]\n{kinds}[guess]\n{values}'


LAWS = {
    "built-in": Law(MODEL, {"mu": 0.05 * UNEVEN}, lambda rho, mu: mu * rho * (1 - rho / 0.9)),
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
    "necrosis": Law(
        f'[species.p]\ndiffusion = {DIFFUSION}\ngrowth = "r * p * (1 - rho) - k * p * rho"\n'
        '[species.n]\ndiffusion = 0\ngrowth = "k * p * rho"\n'
        '[unknowns]\nr = "field"\nk = "constant"\n[guess]\nr = 0.03\nk = 0.005\n',
        {"r": 0.06 * UNEVEN, "k": 0.012},
        lambda p, n, r, k: np.array([r * p * (1 - p - n) - k * p * (p + n), k * p * (p + n)]),
        (START, 0.3 * START**2),
        {"p + n": (1, 1), "n": (0, 1)},
    ),
    "radiosensitivity": Law(
        f'{MODEL}[unknowns]\nmu = "constant"\nxi = "constant"\na = "constant"\n[guess]\na = 0.02\n'
        f'[[radiotherapy]]\ntimes = {FRACTIONS}\ndoses = 2\nalpha = "a"\n',
        {"mu": 0.05, "xi": 0.055, "a": 0.04},
        lambda rho, mu, xi, a: rho * (mu - xi * rho),
    ),
}


def solve(law: Law) -> list[np.ndarray]:
    """The species at each of DAYS, as [species, x, y]."""

    def rate(rho: np.ndarray) -> np.ndarray:
        spread = np.zeros_like(rho)
        spread[0] = DIFFUSION * ndimage.laplace(rho[0], mode="mirror") / SPACING**2
        return spread + law.growth(*rho, **law.truth)

    rho, states = np.array(law.start), []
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
        for j, (formula, weights) in enumerate(law.shown.items()):
            scan = np.tensordot(weights, rho, 1) + NOISE * random.standard_normal(X.shape)
            np.save(folder / (file := f"day{day}_{j}.npy"), scan[SCANNED])
            scans += f'[[snapshots]]\ntime = {day}\nfile = "{file}"\nshows = "{formula}"\n'
    for name, other in LAWS.items():
        (folder / f"{name}.toml").write_text(DOMAIN + other.settings + scans)
    return ((states[-1].sum(axis=0) > 0.2) & (states[0].sum(axis=0) < 0.5))[SCANNED]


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
