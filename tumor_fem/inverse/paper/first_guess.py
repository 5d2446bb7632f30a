"""Starting values for μ, ξ and ρ₀."""

from itertools import product

import numpy as np
from numpy.polynomial.legendre import legvander

from tumor_fem.inverse.problem import Problem
from tumor_fem.model.equation import SIGNS
from tumor_fem.parallel import bounding_box, largest, summed, total
from tumor_fem.solvers.timegrid import even_times

LEGENDRE_DEGREE = 5
LEGENDRE_PENALTY = 1e-7

# The highest degree, by dimension, of the polynomial that smooths each frame of the window.
_SMOOTHING_DEGREE = {1: 20, 2: 18, 3: 9}
# Derivatives of a fitted polynomial are poor near its edge, so only this middle part is used.
_TRUSTED_SHARE = 0.85


def natural_scales(problem: Problem) -> dict[str, float]:
    """A characteristic scale for each unknown, which makes it dimensionless."""

    def size(name: str) -> float:
        unknown, guess = problem.unknowns[name], problem.space.mean(np.abs(problem.given[name]))
        return guess or abs(unknown.mean or 0) or unknown.std or float(np.ptp(unknown.bounds)) / 20

    return {
        "mu": 1 / problem.duration,
        "xi": 1 / (problem.duration * problem.peak),
        "diffusion": problem.space.mean(problem.given["diffusion"]),
        **dict.fromkeys(problem.model.starts, problem.peak),
    } | {name: size(name) for name in problem.model.named}


def constant_rates(problem: Problem, start: np.ndarray) -> dict[str, np.ndarray]:
    """The user's values, and otherwise those of `rates_from_counts`."""
    return rates_from_counts(problem, start) | problem.given


def rates_from_counts(problem: Problem, start: np.ndarray) -> dict[str, np.ndarray]:
    """Constant μ and ξ that explain the change in cell number, relative to a run with no growth.

    There are none under another law.
    """
    space, last = problem.space, problem.snapshots[-1].time
    measured = np.maximum(problem.density_at(last), 0)
    count, zero = space.mean(measured * space.weights), np.zeros(space.size)
    if last == problem.first_time and problem.burdens:
        last, count = problem.burdens[-1].time, problem.burdens[-1].values[0] / space.volume
    if (span := last - problem.first_time) <= 0 or not problem.model.logistic:
        return {}
    still = problem.given | {"mu": zero, "xi": zero, "rho0": start}
    problem.sweeper.set_coefficients(still)
    breaks = [time for time in problem.sweeper.equation.breaks() if time < last]
    times = even_times(problem.first_time, [*breaks, last], span / 8)
    *_, spread = problem.sweeper.forward(still, list(times))
    least = 1e-12 * problem.peak
    net = np.log(max(count, least) / max(space.mean(spread * space.weights), least)) / span
    # The carrying capacity is not known yet; put it safely above the highest density seen.
    capacity = 1.25 * problem.peak
    crowding = space.mean(start**2 + measured**2) / space.mean(abs(start) + measured) / capacity
    mu = SIGNS[problem.model.reaction] * net / (1 - crowding)
    return {"mu": zero + mu, "xi": zero + mu / capacity}


def window_rates(problem: Problem) -> dict[str, np.ndarray] | None:
    """The paper's closed-form μ and ξ on the window, extended by Legendre polynomials.

    None under another law, or if the window has too few frames or points.
    """
    space, comm = problem.space, problem.comm
    if len(problem.window) < 3 or not problem.model.logistic:
        return None
    low, high = bounding_box(comm, problem.window[0].sampler.points)
    if np.any(high <= low):
        return None
    within = _to_unit(space.points, low, high)
    inner = np.flatnonzero(np.abs(within[: space.owned]).max(axis=1) <= _TRUSTED_SHARE + 1e-9)
    if total(comm, len(inner)) < 2**space.dim:
        return None

    orders, frames = _smoothed_frames(problem, low, high)
    basis = _legendre(np.clip(within, -1.5, 1.5), orders)
    zero = np.zeros(space.size)
    problem.sweeper.set_coefficients(problem.given | {"mu": zero, "xi": zero})
    times = np.array([o.time for o in problem.window])
    density, outflow = np.empty((2, len(times), len(inner)))
    for k, coefficients in enumerate(frames):
        state = basis @ coefficients
        problem.sweeper.implicit.move_to(state, times[k], 1.0)
        density[k] = state[inner]
        outflow[k] = (space.collect(problem.sweeper.operator.residual()) / problem.states.mass)[
            inner
        ]

    density_floor = np.maximum(density, 1e-3 * problem.peak)
    change = np.gradient(density, times, axis=0, edge_order=2)
    rate = SIGNS[problem.model.reaction] * (change + outflow) / density_floor
    centred = density - density.mean(axis=0)
    variance = np.maximum((centred**2).mean(axis=0), (1e-6 * problem.peak) ** 2)
    xi = -(centred * rate).mean(axis=0) / variance
    mu = rate.mean(axis=0) + xi * density.mean(axis=0)
    return {"mu": _extend(problem, inner, mu), "xi": _extend(problem, inner, xi)} | problem.given


def gaussian_start(problem: Problem) -> np.ndarray:
    """A Gaussian with the first snapshot's height, centre and spread."""
    space = problem.space
    density = np.maximum(problem.density_at(problem.first_time), 0)
    exponent = np.zeros(space.size)
    for axis in space.points.T:
        offset = axis - space.mean(density * axis) / space.mean(density)
        variance = space.mean(density * offset**2) / space.mean(density)
        exponent -= 0.5 * offset**2 / max(variance, (1e-3 * np.max(space.high - space.low)) ** 2)
    return largest(problem.comm, density) * np.exp(exponent)


def _to_unit(points: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return 2 * (points - low) / (high - low) - 1


def _legendre(points: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """Products of Legendre polynomials, one column for each row of `orders`."""
    columns = np.ones((len(points), len(orders)))
    for axis, order in zip(points.T, orders.T, strict=True):
        columns *= legvander(axis, order.max())[:, order]
    return columns


def _smoothed_frames(
    problem: Problem, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each frame's polynomial, of the total degree that Akaike's criterion picks."""
    comm, top = problem.comm, _SMOOTHING_DEGREE[problem.space.dim]
    every = product(range(top + 1), repeat=problem.space.dim)
    orders = np.array(sorted((o for o in every if sum(o) <= top), key=sum))
    sizes = [int(np.sum(orders.sum(axis=1) <= degree)) for degree in range(top + 1)]
    fits, misfits, sampler, count = [], np.zeros(len(sizes)), None, 0.0
    for frame in problem.window:
        if frame.sampler is not sampler:
            sampler = frame.sampler
            basis = _legendre(_to_unit(sampler.points, low, high), orders)
            gram = summed(comm, basis.T @ basis)
            # The inverse of a triangular factor orthonormalises every leading set of columns.
            ridge = 1e-12 * gram[0, 0] * np.eye(len(gram))
            inverse = np.linalg.inv(np.linalg.cholesky(gram + ridge))
        parts = inverse @ summed(comm, basis.T @ frame.values)
        fits.append((inverse, parts))
        energy = total(comm, frame.values**2)
        misfits += np.maximum(energy - np.cumsum(parts**2)[np.array(sizes) - 1], 1e-12 * energy)
        count += total(comm, len(frame.values))
    freedom = np.array(sizes) * len(fits)
    score = np.where(2 * freedom <= count, count * np.log(misfits) + 2 * freedom, np.inf)
    size = sizes[int(np.argmin(score))]
    return orders[:size], [inverse[:size, :size].T @ parts[:size] for inverse, parts in fits]


def _extend(problem: Problem, inner: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The penalised polynomial through values on the window, held within a plausible range."""
    space, comm = problem.space, problem.comm
    orders = np.array(list(product(range(LEGENDRE_DEGREE + 1), repeat=space.dim)))
    basis = _legendre(_to_unit(space.points, space.low, space.high), orders)
    weights = space.mass[inner] * 2**space.dim / space.volume
    gram = summed(comm, basis[inner].T @ (weights[:, None] * basis[inner]))
    moments = summed(comm, basis[inner].T @ (weights * values))
    extended = basis @ np.linalg.solve(gram + LEGENDRE_PENALTY * np.eye(len(gram)), moments)
    # Far from the window a polynomial through noisy values swings wildly.
    mean = total(comm, weights * values) / total(comm, weights)
    spread = np.sqrt(total(comm, weights * (extended[inner] - mean) ** 2) / total(comm, weights))
    return np.clip(extended, mean - 2 * spread, mean + 2 * spread)
