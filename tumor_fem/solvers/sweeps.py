"""Forward, tangent and adjoint sweeps of the two-stage, L-stable SDIRK scheme.

With τ = (1 − 1/√2) Δt, a step from u solves two stages of the form M(U − w) + τ R(U, t) = 0:
first with w = u, then with w = u + (1 + √2)(U₁ − u). The second stage is the new state. The
tangent and the adjoint differentiate exactly these equations.

A *restart* is nudging towards a scan: just after a node of the time grid,
u ← u + share · (clip(u, least, most) − u). After an operation, every step likewise begins by
setting u = 0 in the cavity.
"""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tumor_fem.errors import SolveError
from tumor_fem.model.equation import Model
from tumor_fem.model.states import States
from tumor_fem.model.weak_form import Equation
from tumor_fem.parallel import largest, total
from tumor_fem.solvers.adjoint_checkpoints import reversed_steps
from tumor_fem.solvers.guesses import Guesses
from tumor_fem.solvers.implicit import ImplicitSolver
from tumor_fem.solvers.operator import Operator
from tumor_fem.solvers.options import Solver
from tumor_fem.solvers.pattern import Derivative

DIAGONAL = 1 - 1 / np.sqrt(2)
REACH = (1 - DIAGONAL) / DIAGONAL

#: Local arrays by name: the model's coefficients, and its `starts` for the state at the first time.
Fields = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Step:
    """The two stages of the step from `begin` to `end`.

    If it began with nudging or an operation, `kept` is the diagonal of that map's Jacobian.
    """

    begin: float
    end: float
    middle: np.ndarray
    state: np.ndarray
    kept: np.ndarray | None = None

    @property
    def tau(self) -> float:
        return DIAGONAL * (self.end - self.begin)

    def stages(self) -> list[tuple[np.ndarray, float, float]]:
        """(state, time, τ) of each stage."""
        return [(self.middle, self.begin + self.tau, self.tau), (self.state, self.end, self.tau)]


def steepest_growth(states: States, jacobian: Derivative) -> float:
    """The greatest growth rate on the diagonal of ∂R/∂ρ. Collective."""
    diagonal = jacobian.diagonal
    return largest(states.comm, 0 if diagonal is None else -states.collect(diagonal) / states.mass)


class Cost(Protocol):
    """A sum of functions of the state at nodes of the time grid. Ranks call it in one order."""

    def value(self, node: int, state: np.ndarray) -> float:
        """This rank's share of the term at a node."""

    def slope(self, node: int, state: np.ndarray) -> np.ndarray | None:
        """Its additive derivative in the state; on every rank None if the node has no term."""


class Sweeper:
    """Integrates one model. All methods are collective."""

    def __init__(self, model: Model, solver: Solver | None = None) -> None:
        self.solver = solver or Solver()
        self.equation = Equation(model)
        self.space, self.states = self.equation.space, self.equation.states
        self.operator = Operator(self.equation, self.solver.tuned)
        self.pattern, self.blocks = self.operator.pattern, self.operator.blocks
        self.implicit = ImplicitSolver(self.operator, self.solver)
        #: The local vertices at which the density of some species is not prescribed.
        self.free = np.any(self.states.split(self.implicit.free), axis=0)
        #: By time, the lower and upper bounds on the local state towards which it is nudged.
        self.restarts: dict[float, tuple[np.ndarray, np.ndarray]] = {}
        #: The nudging gain, from 0 to 1.
        self.share = 0.0
        #: If True, the last trajectory is kept within the memory budget, and not solved for again.
        self.remembers = False
        self._last: tuple[np.ndarray, list[Step]] = (np.empty(0), [])
        # How many vectors fit in the budget. All ranks must follow one checkpointing schedule, so
        # the rank with the most vertices sets it.
        fullest = largest(self.space.comm, self.states.size)
        self._room = int(self.solver.memory_mb * 2**20 / (8 * fullest))

    def set_coefficients(self, fields: Fields) -> None:
        given = {"diffusion": self.equation.known_diffusion, **fields}
        for name, function in self.equation.coefficients.items():
            function.x.array[:] = given[name]
        self.implicit.refresh()

    def try_options(self, step: float, given: Fields) -> None:
        """Take a short step, if the user gave PETSc options, so that their faults show at once."""
        if self.implicit.given:
            ones = np.ones(self.space.size)
            fields = {"mu": 0.1 / step * ones, "xi": 0 * ones}
            fields |= dict.fromkeys(self.states.starts, 0.5 * ones)
            fields |= {name: given[name] for name in self.equation.model.named}
            # The state is made up, so it may be one that the model cannot take.
            with suppress(SolveError):
                list(self.tangent(fields, [0.0, step], {self.states.starts[0]: ones}))

    def restarted(self, state: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray | None]:
        """The state after any nudging at `time`, and that map's diagonal Jacobian or None."""
        for moment, bounds in self.restarts.items():
            if abs(moment - time) <= 1e-9 * moment:
                gap = np.clip(state, *bounds) - state
                held = (gap != 0) | (bounds[0] == bounds[1])
                return state + self.share * gap, 1 - self.share * held
        return state, None

    def _emptied(
        self, state: np.ndarray, kept: np.ndarray | None, time: float
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The same pair, zeroed in the cavities at `time`, where a solve's error would grow."""
        if not self.equation.cavities.any_before(time):
            return state, kept
        left = self.states.each(self.equation.cavities.tissue_at(time) * 1.0)
        return left * state, left if kept is None else left * kept

    def steepest_growth(self, state: np.ndarray, time: float) -> float:
        """The greatest ∂f/∂ρ less the kill rate. A stage has no true root once τ times it is 1."""
        self.implicit.move_to(state, time, 0.0)
        return steepest_growth(self.states, self.operator.derivative("rho"))

    def roughly(self, state: np.ndarray, times: Sequence[float], tolerance: float) -> np.ndarray:
        """The state at the last time, with solves no finer than `tolerance`. Nothing is kept."""
        with self.implicit.no_finer_than(tolerance):
            return deque(self._solve(state, times), 1)[0].state

    def advance(self, state: np.ndarray, times: Sequence[float]) -> Iterator[Step]:
        """Step from `state` at the first time through the others, with the present coefficients."""
        if not self.remembers or 2 * len(times) > self._room:
            self._last = (np.empty(0), [])
            yield from self._solve(state, times)
            return
        rates = (function.x.array for function in self.equation.coefficients.values())
        inputs = np.concatenate([times, state, *rates, [self.share]])
        if not total(self.space.comm, not np.array_equal(inputs, self._last[0])):
            yield from self._last[1]
            return
        self._last, steps = (np.empty(0), []), []
        for step in self._solve(state, times):
            steps.append(step)
            yield step
        self._last = (inputs, steps)

    def _solve(self, state: np.ndarray, times: Sequence[float]) -> Iterator[Step]:
        guesses = Guesses(self.states, self.states.size)

        def stage(base: np.ndarray, time: float, tau: float) -> np.ndarray:
            solved = self.implicit.solve(base, guesses.guess(base, tau), time, tau)
            guesses.learn(solved)
            return solved

        for begin, end in zip(times[:-1], times[1:], strict=True):
            tau = DIAGONAL * (end - begin)
            state, kept = self.restarted(state, begin)
            if kept is not None:
                guesses.forget()
            state, kept = self._emptied(state, kept, begin + tau)
            middle = stage(state, begin + tau, tau)
            state = stage(state + REACH * (middle - state), end, tau)
            yield Step(begin, end, middle, state, kept)

    def forward(self, fields: Fields, times: Sequence[float]) -> Iterator[np.ndarray]:
        """The state at each time, the first included."""
        self.set_coefficients(fields)
        yield (start := self.states.start(fields))
        for step in self.advance(start, times):
            yield step.state

    def tangent(
        self, fields: Fields, times: Sequence[float], direction: Fields
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The state and its derivative along `direction` at each time, the first included."""
        self.set_coefficients(fields)
        states = self.states
        start, change = states.start(fields), states.start(direction)
        moves = {n: states.each(direction[n]) for n in sorted(direction.keys() - {*states.starts})}
        yield start, change
        for step in self.advance(start, times):
            pushes = []
            for stage in step.stages():
                self.implicit.move_to(*stage)
                push = np.zeros(states.size)
                for name, move in moves.items():
                    push -= self.operator.derivative(name).apply(self.blocks, move)
                pushes.append(push)
            change = self._linear_step(step, change, pushes)
            yield step.state, change

    def _linear_step(
        self, step: Step, change: np.ndarray, pushes: Sequence[np.ndarray]
    ) -> np.ndarray:
        """One step of the tangent-linear model. `pushes` has an additive source for each stage."""
        if step.kept is not None:
            change = step.kept * change
        base, states = change, self.states
        for stage, push in zip(step.stages(), pushes, strict=True):
            self.implicit.move_to(*stage)
            rhs = states.mass * base[: states.owned] + step.tau * states.collect(push)
            solved = self.implicit.solve_linear(rhs)
            base = change + REACH * (solved - change)
        return solved

    def gradient(
        self, fields: Fields, times: Sequence[float], cost: Cost, names: Sequence[str]
    ) -> tuple[float, dict[str, np.ndarray]]:
        """The cost and its derivative in the owned vertex values of each named field."""
        self.set_coefficients(fields)
        states, start = self.states, self.states.start(fields)
        values = {0: cost.value(0, start)}
        sums = {name: np.zeros(states.size) for name in names if name not in states.starts}
        carried, guesses = np.zeros(states.owned), [Guesses(states, states.owned) for _ in range(2)]

        def advance(state: np.ndarray, first: int, last: int) -> Iterator[Step]:
            for node, step in enumerate(self.advance(state, times[first : last + 1]), first + 1):
                if node not in values:
                    values[node] = cost.value(node, step.state)
                yield step

        def transposed(stage: tuple, rhs: np.ndarray, starts: Guesses) -> np.ndarray:
            self.implicit.move_to(*stage)
            guess = starts.guess(rhs / states.mass, stage[2])
            solved = self.implicit.solve_linear(rhs, guess, transpose=True)
            starts.learn(solved)
            for name, additive in sums.items():
                derivative = self.operator.derivative(name)
                additive -= stage[2] * derivative.apply(self.blocks, solved, transpose=True)
            return solved

        for node, step in reversed_steps(advance, start, len(times) - 1, self._room):
            first, second = step.stages()
            slope = cost.slope(node, step.state)
            if slope is not None:
                for starts in guesses:
                    starts.forget()
            rhs = carried if slope is None else carried + states.collect(slope)
            on_base = states.mass * transposed(second, rhs, guesses[0])[: states.owned]
            earlier = transposed(first, REACH * on_base, guesses[1])
            carried = (1 - REACH) * on_base + states.mass * earlier[: states.owned]
            if step.kept is not None:
                carried = carried * step.kept[: states.owned]

        gradient = {name: states.total(states.collect(additive)) for name, additive in sums.items()}
        if len(sums) < len(names):
            slope = cost.slope(0, start)
            first_state = states.as_start(
                carried if slope is None else carried + states.collect(slope)
            )
            gradient |= {name: first_state[name] for name in names if name in first_state}
        return total(states.comm, sum(values.values())), gradient
