"""Time grids that land exactly on given times, and the states between their nodes."""

from collections.abc import Iterable, Sequence

import numpy as np

from tumor_fem.errors import InputError, SolveError
from tumor_fem.limits import MAX_STEPS
from tumor_fem.solvers.sweeps import Fields, Sweeper
from tumor_fem.solvers.timed_laws import bends

# Times closer than this share of the whole span are one time.
_SAME_TIME = 1e-9
# An interval is halved at most this often. Only a blow-up or a kink needs more.
_MOST_HALVINGS = 10
# Halving the steps divides the error by about 4, and by at least this.
_SAFE_GAIN = 3
# In a trial, the implicit solves' tolerance is this share of the steps' tolerance.
_SOLVE_SHARE = 1e-3
# A step is easy if its error is under this share of the tolerance. The local error goes as the cube
# of the step, so one of twice the length would still pass.
_EASY = 1 / 8
# A user's law may grow far faster in a tail, which is too faint to show in a step's error but sets
# the front's speed. A step spans at most this many factors of e there, and errs by 4% of it.
_MOST_GROWTH = 1.0


def distinct_stops(start: float, stops: Iterable[float]) -> list[float]:
    """`start` and the later stops, sorted, without repeats that differ only by rounding."""
    later = sorted(stop for stop in stops if stop > start)
    kept = [start]
    for stop in later:
        if stop - kept[-1] > _SAME_TIME * (later[-1] - start):
            kept.append(stop)
    return kept


def node_of(times: np.ndarray, time: float) -> int:
    """The node of a grid on which a stop landed."""
    return int(np.argmin(np.abs(times - time)))


def weights_at(times: np.ndarray, time: float) -> dict[int, float]:
    """By node, the weights that give the state at a time: a cubic, unless the grid lands there."""
    nearest = node_of(times, time)
    if abs(times[nearest] - time) <= 2 * _SAME_TIME * (times[-1] - times[0]):
        return {nearest: 1.0}
    first = max(min(int(np.searchsorted(times, time)) - 2, len(times) - 4), 0)
    nodes = range(first, min(first + 4, len(times)))
    return {
        k: float(np.prod([(time - times[j]) / (times[k] - times[j]) for j in nodes if j != k]))
        for k in nodes
    }


def _subdivide(stops: list[float], counts: Iterable[float]) -> np.ndarray:
    counts = list(counts)
    if sum(counts) > MAX_STEPS:
        raise InputError(
            f"the run would take {sum(counts):.3g} time steps and the limit is {MAX_STEPS:,}; "
            "use a longer time_step or fewer times"
        )
    parts = zip(stops[:-1], stops[1:], counts, strict=True)
    return np.concatenate([stops[:1], *(np.linspace(a, b, int(n) + 1)[1:] for a, b, n in parts)])


def even_times(start: float, stops: Iterable[float], longest: float) -> np.ndarray:
    """Equal steps between stops, none longer than `longest`."""
    landings = distinct_stops(start, stops)
    with np.errstate(over="ignore"):
        counts = np.maximum(np.ceil(np.diff(landings) / longest * (1 - _SAME_TIME)), 1)
    return _subdivide(landings, counts)


def coarsest_times(sweeper: Sweeper, start: float, stops: Sequence[float]) -> np.ndarray:
    """The grid of the stops, doses and any given `time_step`. Too many steps are refused."""
    breaks = [time for time in sweeper.equation.breaks() if time < max(stops)]
    return even_times(start, [*stops, *breaks], sweeper.solver.time_step or np.inf)


def choose_times(
    sweeper: Sweeper,
    fields: Fields,
    start: float,
    stops: Iterable[float],
    tolerance: float,
    frames: Sequence[float] = (),
) -> np.ndarray:
    """A grid on which each interval between stops adds a relative error below `tolerance`.

    The error is estimated by halving the steps. A `time_step` in the solver's settings wins.
    `frames` are stops too, but easy steps pass over them, unless the state may jump or kink.
    """
    sweeper.set_coefficients(fields)
    stops, breaks = list(stops), sweeper.equation.breaks()
    landings = coarsest_times(sweeper, start, [*stops, *frames])
    if sweeper.solver.time_step is not None:
        return landings
    state = sweeper.states.start(fields)
    if turns := bends(sweeper, state, landings):
        breaks, landings = breaks + turns, coarsest_times(sweeper, start, [*landings, *turns])
    stops += [time for time in breaks if time < max([*stops, *frames])]
    firm, jumps = np.full(len(landings), bool(sweeper.restarts)), bool(breaks)
    firm[[-1, *(node_of(landings, stop) for stop in stops)]] = True
    ends, counts = [0], []
    stride, trusted, trusted_length = 1, 0, 0.0
    while (first := ends[-1]) < len(landings) - 1:
        last = first + 1 + int(np.argmax([*firm[first + 1 : first + stride], True]))
        begin, end = landings[[first, last]]
        if trusted and end - begin <= 1.01 * trusted_length:
            state = sweeper.roughly(state, [begin, end], _SOLVE_SHARE * tolerance)
            count, trusted = 1, trusted - 1
        else:
            fewest = _fewest_steps(sweeper, state, begin, end - begin)
            state, count, error = _refine(sweeper, state, begin, end, tolerance)
            count = max(count, fewest, _fewest_steps(sweeper, state, end, end - begin))
            share = error / tolerance if count == 1 and not jumps else np.inf
            # Between close frames, the next few steps after an easy one are not checked.
            trusted, trusted_length = 7 if share < _EASY else 0, end - begin
            if last - first == stride and share < _EASY**2:
                stride *= 2
            elif share >= _EASY:
                stride = max(stride // 2, 1)
        ends.append(last)
        counts.append(count)
    return _subdivide(list(landings[ends]), counts)


def _fewest_steps(sweeper: Sweeper, state: np.ndarray, time: float, span: float) -> int:
    """Those that a span needs, at the fastest rate at which a user's law grows this state."""
    if sweeper.equation.model.logistic:
        return 1
    return int(np.ceil(span * sweeper.steepest_growth(state, time) / _MOST_GROWTH))


def _refine(
    sweeper: Sweeper, state: np.ndarray, begin: float, end: float, tolerance: float
) -> tuple[np.ndarray, int, float]:
    """The state at `end`, the number of steps that meets the tolerance, and its error."""
    coarse = None
    for halvings in range(_MOST_HALVINGS + 1):
        last = halvings == _MOST_HALVINGS
        try:
            times = list(np.linspace(begin, end, 2**halvings + 1))
            fine = sweeper.roughly(state, times, _SOLVE_SHARE * tolerance)
        except SolveError:
            if last:
                raise
            coarse = None
            continue
        if coarse is not None:
            # Against the state before too, or a density that dies away would never be resolved.
            size = max(sweeper.states.norm(fine), 1e-3 * sweeper.states.norm(state))
            error = 4 / 3 * sweeper.states.norm(fine - coarse) / (size or 1.0)
            if error <= tolerance or (last and error < 0.01):
                return fine, 2 ** (halvings - 1), error
            # The scheme is of second order, so these steps need no trial of twice as many.
            if error <= _SAFE_GAIN * tolerance:
                return fine, 2**halvings, error / _SAFE_GAIN
        coarse = fine
    raise SolveError(
        f"the solution between times {begin:.6g} and {end:.6g} does not settle with "
        f"{2**_MOST_HALVINGS} steps; it may blow up. Check the rates, or set time_step"
    )
