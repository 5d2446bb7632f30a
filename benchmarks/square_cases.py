"""Write a benchmark case on (-1, 1)^2 from a solver that shares nothing with tumor_fem.

    python benchmarks/square_cases.py I out/exp1 --noise 0.01 --seed 0

The folder gets case.toml, three snapshots, the window movie and truth/{mu,xi,rho0}.npy.
Method: sine-spectral diffusion and exact logistic reaction, Strang-split, with rho = 0 on
the boundary. Needs numpy and scipy.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import cos, exp, pi, sin
from scipy.fft import dstn

Field = Callable[[np.ndarray, np.ndarray], np.ndarray]

CELLS = 200
FRAME = 0.004  # time between window frames
FRAMES = 100
SNAPSHOT_FRAMES = (5, 10, 15)


@dataclass(frozen=True)
class Case:
    mu: Field
    xi: Field
    rho0: Field
    reaction: str = "decay"
    has_window: bool = True


def blob(x, y, height, cx, cy, long, short, degrees):
    turn = np.radians(degrees)
    along = (x - cx) * cos(turn) + (y - cy) * sin(turn)
    across = (y - cy) * cos(turn) - (x - cx) * sin(turn)
    return height * exp(-0.5 * ((along / long) ** 2 + (across / short) ** 2))


def four_blobs(x, y):
    return (
        blob(x, y, 1.0, -0.40, 0.40, 0.20, 0.12, 30)
        + blob(x, y, 0.8, 0.42, 0.38, 0.13, 0.18, -20)
        + blob(x, y, 0.7, -0.38, -0.42, 0.14, 0.14, 0)
        + blob(x, y, 0.9, 0.40, -0.40, 0.22, 0.11, 60)
    )


def disc_and_square(x, y):
    def inside(distance):
        return 0.5 * (1 - np.tanh(distance / 0.1))

    disc = np.hypot(x + 0.38, y - 0.35) - 0.35
    square = np.maximum(abs(x - 0.38), abs(y + 0.35)) - 0.3
    return inside(disc) + 0.8 * inside(square)


def wave_packet(x, y):
    return blob(x, y, 1, 0.1, -0.1, 0.28, 0.28, 0) * (0.6 + 0.4 * cos(4.2 * pi * (x - 0.1)))


def dome(x, y):
    return 0.5 + 0.2 * cos(pi * x / 2) + 0.15 * cos(pi * y / 2)


def mu_one(x, y):
    return 1 + 0.3 * sin(pi * x) + 0.2 * cos(pi * y)


def xi_one(x, y):
    return 0.5 + 0.2 * cos(pi * (x + y) / 2)


CASES = {
    "I": Case(mu_one, xi_one, dome),
    "II": Case(
        lambda x, y: 0.4 + 0.25 * (1 - x**2) + 0.1 * sin(pi * y),
        lambda x, y: 0.2 + 0.6 * cos(pi * x) * cos(pi * y),
        dome,
    ),
    "III": Case(
        lambda x, y: 0.5 + four_blobs(x, y),
        lambda x, y: 0.6 + 0.4 * cos(pi * x) * cos(pi * y),
        dome,
        has_window=False,
    ),
    "IV": Case(mu_one, xi_one, four_blobs),
    "V": Case(mu_one, xi_one, disc_and_square),
    "VI": Case(mu_one, xi_one, wave_packet),
}


def sample(field: Field, cells: int) -> np.ndarray:
    axis = np.linspace(-1, 1, cells + 1)
    return field(*np.meshgrid(axis, axis, indexing="ij"))


def sine_transform(values: np.ndarray) -> np.ndarray:
    return dstn(values, type=1, norm="ortho")


def solve(case: Case, substeps: int = 8, oversampling: int = 8) -> np.ndarray:
    """Density on the vertices at times FRAME, 2 FRAME, ..., as [time, x, y]."""
    sign = 1 if case.reaction == "growth" else -1
    mu, xi = (sign * sample(f, CELLS)[1:-1, 1:-1] for f in (case.mu, case.xi))
    dt = FRAME / substeps
    wave = (np.arange(1, CELLS) * pi / 2) ** 2
    half_diffusion = exp(-dt / 2 * (wave[:, None] + wave))
    gain = exp(mu * dt)
    crowding = xi * np.expm1(mu * dt) / mu

    # rho0 may jump at the boundary, so its sine modes come from a finer grid.
    fine = sample(case.rho0, CELLS * oversampling)[1:-1, 1:-1]
    modes = sine_transform(fine)[: CELLS - 1, : CELLS - 1] / oversampling
    movie = np.zeros((FRAMES, CELLS + 1, CELLS + 1))
    for frame in movie:
        for _ in range(substeps):
            rho = sine_transform(half_diffusion * modes)
            modes = half_diffusion * sine_transform(gain * rho / (1 + crowding * rho))
        frame[1:-1, 1:-1] = sine_transform(modes)
    return movie


def write(case: Case, folder: Path, noise: float, seed: int) -> None:
    rng = np.random.default_rng(seed)

    def measured(values: np.ndarray) -> np.ndarray:
        draw = rng.standard_normal(values.shape)
        return values + noise * np.linalg.norm(values) / np.linalg.norm(draw) * draw

    (folder / "truth").mkdir(parents=True, exist_ok=True)
    for name in ("mu", "xi", "rho0"):
        np.save(folder / "truth" / f"{name}.npy", sample(getattr(case, name), CELLS))

    movie = solve(case)
    text = (
        f"[domain]\nbox = [[-1, 1], [-1, 1]]\ncells = [{CELLS}, {CELLS}]\n\n"
        f'[model]\nreaction = "{case.reaction}"\ndiffusion = 1.0\nboundary = 0.0\n'
    )
    for j, frame in enumerate(SNAPSHOT_FRAMES):
        np.save(folder / f"d{j}.npy", measured(movie[frame - 1]))
        text += f'\n[[snapshots]]\ntime = {frame * FRAME:g}\nfile = "d{j}.npy"\n'
    if case.has_window:
        middle = slice(CELLS // 4, 3 * CELLS // 4 + 1)
        np.save(folder / "window.npy", [measured(f[middle, middle]) for f in movie])
        times = ", ".join(f"{(k + 1) * FRAME:g}" for k in range(FRAMES))
        text += (
            '\n[window]\nfile = "window.npy"\nbox = [[-0.5, 0.5], [-0.5, 0.5]]\n'
            f"times = [{times}]\n"
        )
    (folder / "case.toml").write_text(text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=CASES)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--noise", type=float, default=0.0, help="noise-to-signal ratio")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    write(CASES[args.case], args.folder, args.noise, args.seed)
