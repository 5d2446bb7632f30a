"""Drive the objective with SciPy and with Mici's Hamiltonian Monte Carlo, beside Laplace's method.

    python demos/sample_posterior.py --noise 0.03

A simulated front in 1D has an uneven growth rate r, a capacity K and a diffusivity D. All are
unknown, and so is its start. The data come from a finer mesh. Mici is in the `dev` extra.
"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import mici
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize

import tumor_fem as tf
from tumor_fem.cli import exit_status

TRUTH = {"r": "0.1 * (1 + 0.3 * sin(x / 4))", "K": 0.9, "D": 0.2}
UNKNOWNS = {
    "r": tf.Unknown("field", 0.05),
    "K": tf.Unknown("constant", 1.0),
    "D": tf.Unknown("constant", 0.1),
}
TIMES = [0, 15, 30, 45]
#: Where the front passes.
X = np.linspace(6, 20, 29)


def sample(objective: tf.Objective, draws: int) -> np.ndarray:
    """Draws of z by the no-U-turn sampler, with Laplace's precision as its mass matrix."""

    def gradient(z: np.ndarray) -> tuple[np.ndarray, float]:
        value = objective.value(z)
        return objective.gradient(z) if value < np.inf else 0 * z, value

    chains = mici.sample_hmc_chains(
        draws // 8,
        draws,
        [objective.estimate],
        objective.value,
        grad_neg_log_dens=gradient,
        system_kwargs={"metric": np.linalg.inv(objective.covariance)},
        sampler_kwargs={"max_tree_depth": 5},
        seed=0,
        display_progress=False,
    )
    return np.asarray(chains.traces["pos"][0])


def effective_size(chain: np.ndarray) -> float:
    """Its length over the sum of its autocorrelations, up to the first that is negative."""
    centred = chain - chain.mean()
    lagged = np.correlate(centred, centred, "full")[len(chain) - 1 :] / (centred @ centred)
    return len(chain) / (2 * lagged[: np.argmax(lagged < 0)].sum() - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--noise", type=float, default=0.03, help="the noise-to-signal ratio")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--cells", type=int, default=90)
    parser.add_argument("--picture", type=Path, default=Path("out/sample_posterior.png"))
    args = parser.parse_args()
    model = tf.Model(
        tf.box_mesh([[0, 30]], [args.cells]),
        growth="r * rho * (1 - rho / K)",
        diffusion="D",
        errors=tf.ScanErrors(smooth=0, shift=0, warp=0),
    )
    states = tf.simulate(model, rho0="0.7 / (1 + exp(x - 6))", times=TIMES, refine=1, **TRUTH)
    scans = [
        tf.Observation.from_function(time, state).with_noise(args.noise, time)
        for time, state in zip(TIMES, states, strict=True)
    ]
    result, objective = tf.reconstruct(model, scans, UNKNOWNS), tf.Objective(model, scans, UNKNOWNS)

    found = minimize(
        objective.value,
        np.zeros(objective.size),
        jac=objective.gradient,
        hessp=objective.hessian_action,
        method="trust-ncg",
        options={"gtol": 0.01},
    )
    lines = [
        f"SciPy, from the prior's mean in {objective.size} variables: J = {found.fun:.3f} after "
        f"{found.nit} iterations; the fit's own is {objective.value(objective.estimate):.3f}"
    ]

    draws = sample(objective, args.draws)
    for name, value in result.constants.items():
        chain = np.array([objective.constants(z)[name] for z in draws])
        lines.append(
            "{}: Laplace {:.4g} ({:.4g} to {:.4g}); sampled {:.4g} ({:.4g} to {:.4g}), worth about "
            "{:.0f} independent draws".format(
                name,
                value,
                *result.summary["intervals"][name],
                *np.percentile(chain, [50, 2.5, 97.5]),
                effective_size(chain),
            )
        )
    rates = tf.values_at((objective.fields(z)["r"] for z in draws), X)
    best, std = tf.values_at([result["r"], result["r_std"]], X)
    ratios, shifts = std / rates.std(axis=0), np.abs(best - rates.mean(axis=0)) / std
    lines.append(
        f"r: Laplace's standard deviation is {ratios.min():.2f} to {ratios.max():.2f} times the "
        f"sampled one, and the estimate lies within {shifts.max():.2f} of it from the sampled "
        f"mean; the 95% band holds {np.mean(np.abs(rates - best) < 1.96 * std):.1%} of the draws"
    )

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="x", ylabel="growth rate r")
    axes.fill_between(X, best - 1.96 * std, best + 1.96 * std, alpha=0.3, label="Laplace, 95%")
    low, _ = axes.plot(X, np.percentile(rates, [2.5, 97.5], axis=0).T, "C1--")
    low.set_label("sampled, 95%")
    axes.plot(X, 0.1 * (1 + 0.3 * np.sin(X / 4)), "k", label="true")
    axes.legend()
    if MPI.COMM_WORLD.rank == 0:
        args.picture.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(args.picture, dpi=100)
        print(*lines, f"Picture: {args.picture}", sep="\n")


if __name__ == "__main__":
    sys.exit(exit_status(main))
