"""A cohort of tumours from a known population: its law, its prior's forecasts, and its speed.

    mpirun -n 2 python benchmarks/cohorts.py out/cohort
    mpirun -n 2 python benchmarks/cohorts.py out/wandering --wander 0.4 --scans segmented
    python benchmarks/cohorts.py out/speed --speed

Each tumour obeys the model in 1D and has five visits. The solver shares nothing with tumor_fem.
With --wander, the logarithm of its pace scatters by so much from one gap to the next.
With --treated, every second tumour's growth rate is lower by that amount.
The backtests are scored on noisy scans. So new tumours are then forecast from one and two
visits, two visits ahead, and scored on their true densities.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy import integrate, ndimage
from scoring import Row, distance, means, show

import tumor_fem as tf

X, WORLD = np.linspace(0, 60, 481), MPI.COMM_WORLD
#: The mean and the spread of mu, and of the logarithms of the others.
POPULATION = {"mu": (0.06, 0.015), "diffusion": (np.log(0.15), 0.4), "capacity": (0.0, 0.1)}
SCANS = {
    "density": "",
    "segmented": "outlines = [{labels = [1, 2], threshold = 0.15}, {labels = 2, threshold = 0.5}]",
    "one-outline": "outlines = [{labels = [1, 2], threshold = 0.15}]",
}
TEMPLATE = """\
[domain]
box = [[0, 60]]
cells = [120]

[model]
diffusion = 0.1

[unknowns]
diffusion = "constant"

[forecast]
threshold = 0.3
"""


def grow(random: np.random.Generator, wander: float, slower: float) -> tuple[np.ndarray, ...]:
    """The days of the visits, and the densities then."""
    mu, *logarithms = (random.normal(*law) for law in POPULATION.values())
    (diffusion, capacity), days = np.exp(logarithms), np.cumsum([0, *random.integers(10, 20, 4)])
    middle, radius, height = random.uniform([25, 3, 0.65], [35, 8, 0.95])
    start = capacity * height / (1 + np.exp((np.abs(X - middle) - radius) / 1.2))

    def rate(_: float, rho: np.ndarray) -> np.ndarray:
        spread = diffusion * ndimage.laplace(rho, mode="mirror") / X[1] ** 2
        return spread + (mu - slower) * rho * (1 - rho / capacity)

    paces = np.exp(wander * random.standard_normal(len(days)) - wander**2 / 2)
    ages = np.cumsum(paces * np.diff(days, prepend=0))
    solved = integrate.solve_ivp(rate, ages[[0, -1]], start, t_eval=ages, rtol=1e-6, atol=1e-12)
    return days, solved.y.T


def scanned(args: argparse.Namespace, k: int, treated: float = 0.0) -> tuple[np.ndarray, ...]:
    """Save a tumour's scans, and give its days and true densities."""
    random = np.random.default_rng([args.seed, k])
    days, truths = grow(random, args.wander, treated)
    for day, truth in zip(days, truths[:, ::4], strict=True):
        scan = truth + args.noise * random.standard_normal(truth.shape)
        if args.scans != "density":
            scan = (truth > 0.15).astype(int) + (truth > 0.5)
        np.save(args.out / f"t{k:02}_{day}.npy", scan)
    return days, truths


def write_study(args: argparse.Namespace) -> None:
    args.out.mkdir(parents=True, exist_ok=True)
    rows = ["subject,group,time,file"]
    for k in range(args.subjects):
        treated = args.treated * (k % 2)
        group = "treated" if treated else "control" if args.treated else ""
        rows += [f"t{k:02},{group},{day},t{k:02}_{day}.npy" for day in scanned(args, k, treated)[0]]
    (args.out / "template.toml").write_text(f"{TEMPLATE}[[snapshots]]\n{SCANS[args.scans]}")
    (args.out / "subjects.csv").write_text("\n".join(rows))
    (args.out / "half.csv").write_text("\n".join(rows[: 1 + 5 * (args.subjects // 2)]))


def forecast_new(args: argparse.Namespace, k: int, visits: int, prior: bool) -> Row:
    days, truths = scanned(args, k)
    text = TEMPLATE + '[prior]\ncohort = "study"\n' * prior
    text += 'cohort_group = "control"\n' * bool(prior and args.treated)
    for day in days[:visits]:
        text += f'[[snapshots]]\ntime = {day}\nfile = "t{k:02}_{day}.npy"\n{SCANS[args.scans]}\n'
    (path := args.out / f"new{k}.toml").write_text(text)
    case, truth = tf.load_case(path, MPI.COMM_SELF), truths[visits + 1]
    fit = tf.reconstruct(case.model, case.observations, case.unknowns)
    found = tf.forecast(case.model, fit, [days[visits + 1]], threshold=0.3)
    density = tf.values_at([found["density_0"]], X[::4, None])[0]
    best, low, high = (found.summary["volume"][key][-1] for key in ("best", "low", "high"))
    length = X[1] * np.sum(truth > 0.3)
    return {
        "l2": distance(density, truth[::4]),
        "volume_error": abs(best / length - 1),
        "in_band": float(low <= length <= high),
        "band_width": (high - low) / length,
    }


def report(summary: dict, treated: float) -> None:
    def beside(title: str, found: dict, truth: float) -> None:
        (low, high), value = found["interval"], found["value"]
        held = "holds" if low <= truth <= high else "MISSES"
        print(f"{title:<22}{value:8.4f} ({low:.4f} to {high:.4f}) {held} {truth:.4f}")

    print(summary["verdict"]["headline"], *summary["warnings"], sep="\n")
    for name, (mean, spread) in POPULATION.items():
        law, slower = summary["population"][name], treated * (name == "mu")
        back = np.exp if law["logarithmic"] else float
        beside(f"{name}, mean", law["mean"], back(mean - slower / 2))
        beside(f"{name}, spread", law["spread"], spread)
        for difference in law["differences"]:
            beside(f"{name}, difference", difference, back(-slower))
    show("pace:", summary["pace"])
    for found in (summary["backtests"] or {}).get("scores", []):
        for name, scores in found["predictions"].items():
            given = {key: value for key, value in scores.items() if value is not None}
            show(f"from {found['visits']}, {name}:", given)


def time_commands(out: Path) -> None:
    def seconds(ranks: int, table: str) -> float:
        words = [Path(sys.executable).with_name("mpirun"), "-n", ranks, sys.executable, "-m"]
        words += ["tumor_fem", "cohort", out / "template.toml", "--subjects", out / table]
        start = time.perf_counter()
        words += ["--out", out / "timed", "--overwrite", "--quiet"]
        subprocess.run(list(map(str, words)), check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - start

    half, one, two = seconds(1, "half.csv"), seconds(1, "subjects.csv"), seconds(2, "subjects.csv")
    show("seconds:", {"half": half, "one rank": one, "two ranks": two})
    show("ratios:", {"all over half": one / half, "one rank over two": one / two})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("--subjects", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scans", choices=SCANS, default="density")
    parser.add_argument("--noise", type=float, default=0.05)
    parser.add_argument("--wander", type=float, default=0.0)
    parser.add_argument("--treated", type=float, default=0.0)
    parser.add_argument("--visits", type=int, default=2, help="0 for no backtests")
    parser.add_argument("--new", type=int, default=30, help="new tumours to forecast")
    parser.add_argument("--speed", action="store_true")
    args = parser.parse_args()
    if WORLD.rank == 0:
        write_study(args)
    if args.speed:
        time_commands(args.out)
    else:
        given = {"backtests": True, "visits": args.visits} if args.visits else {}
        table = args.out / "subjects.csv"
        found = tf.cohort(args.out / "template.toml", args.out / "study", subjects=table, **given)
        if WORLD.rank == 0:
            report(found.summary, args.treated)
        mine = range(args.subjects + WORLD.rank, args.subjects + args.new, WORLD.size)
        for visits, prior in [(1, True), (2, True), (2, False)] * bool(args.new):
            rows = WORLD.allreduce([forecast_new(args, k, visits, prior) for k in mine])
            if WORLD.rank == 0:
                show(f"new, from {visits}, with{'out' * (not prior)} the prior:", means(rows))
