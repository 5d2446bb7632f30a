"""How often the truth lies within two standard deviations, over random truths and noise.

The truths are sums of random waves and bumps, not draws from the method's prior, and the data come
from a mesh with a quarter of the edge length.
"""

import argparse

import numpy as np

import tumor_fem as tf

TIMES = [0.15, 0.6, 1.3, 2.5]


def random_truth(random: np.random.Generator, dim: int) -> dict:
    def waves(level: float):
        numbers, phases = random.normal(0, 4, (6, dim)), random.uniform(0, 7, (6, 1))
        return lambda x: level * (1 + 0.1 * np.cos(numbers @ x[:dim] + phases).sum(axis=0))

    centres, widths = random.uniform(0.2, 0.8, (2, dim, 1)), random.uniform(0.12, 0.2, (2, 1))

    def bumps(x: np.ndarray) -> np.ndarray:
        squares = np.sum((x[:dim] - centres) ** 2, axis=1)
        return 0.08 + 0.35 * np.exp(-0.5 * squares / widths**2).sum(axis=0)

    return {"mu": waves(random.uniform(1, 2)), "xi": waves(random.uniform(1, 2)), "rho0": bumps}


def coverage(trials: int, dim: int, cells: int, noise: float, refine: int = 2) -> dict[str, float]:
    model = tf.Model(tf.box_mesh([[0, 1]] * dim, [cells] * dim), diffusion=0.02)
    covered: dict[str, list] = {"mu": [], "xi": [], "rho0": []}
    for seed in range(trials):
        truth = random_truth(np.random.default_rng(seed), dim)
        solver = tf.Solver(time_step=0.025)
        states = tf.simulate(model, **truth, times=TIMES, refine=refine, solver=solver)
        scans = [
            tf.Observation.from_function(time, state).with_noise(noise, 10 * seed + k)
            for k, (time, state) in enumerate(zip(TIMES, states, strict=True))
        ]
        result = tf.reconstruct(model, scans)
        points = result.mu.function_space.tabulate_dof_coordinates().T
        for name, field in truth.items():
            miss = np.abs(result[name].x.array - field(points))
            covered[name].append(np.mean(miss <= 2 * result[f"{name}_std"].x.array))
    return {name: float(np.mean(shares)) for name, shares in covered.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--dim", type=int, default=2)
    parser.add_argument("--cells", type=int, default=20)
    parser.add_argument("--noise", type=float, default=0.02)
    for name, share in coverage(**vars(parser.parse_args())).items():
        print(f"{name}: {share:.1%} of points within two standard deviations")
