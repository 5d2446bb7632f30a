"""One stage of the default method: rounds of linearising, choosing priors, and TAO's BFGS."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from tumor_fem.errors import SolveError
from tumor_fem.inverse.auto.blocks import Block, Blocks
from tumor_fem.inverse.auto.evidence import (
    Estimate,
    Gaussian,
    Quadratic,
    best_latent,
    choose_settings,
    estimate_from,
    factors_for,
    split,
)
from tumor_fem.inverse.auto.layout import Layout
from tumor_fem.inverse.auto.priors import Belief
from tumor_fem.inverse.auto.state import State
from tumor_fem.inverse.auto.weights import Residuals, Weighting
from tumor_fem.inverse.journal import Journal, Replayed
from tumor_fem.inverse.observations import Observation
from tumor_fem.inverse.optimiser import Stage, Stopping, minimise
from tumor_fem.parallel import from_root
from tumor_fem.solvers.sweeps import Fields

_MOST_ROUNDS = 25
# The gradient is measured in posterior standard deviations, so this is the distance left
# in each direction, as a root mean square.
_TOLERANCE = 0.01
_ITERATIONS_EARLY, _ITERATIONS_LAST = 12, 80
# A step that does harm is tried again with these shares of the gradient.
_SHARES = (1, 0.5, 0.2, 0.05, 0.01, 0)
# The share of a step's expected gain that the approximate Hessian may get wrong in one direction.
_MODEL_ERROR = 3e-3
# The Hessian is made again once the solution has moved by this share.
_STALE = 0.1


class Fit:
    """Fits blocks to observations from `start` on, with the other fields fixed. Collective."""

    def __init__(
        self,
        name: str,
        layout: Layout,
        parts: Sequence[tuple[Block, np.ndarray]],
        fixed: Fields,
        start: float,
        observations: Sequence[Observation],
        thetas: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        """`parts` pairs each block with its first latent; `thetas` holds earlier settings."""
        self.layout, self.blocks, self.fixed = layout, Blocks(b for b, _ in parts), fixed
        self.space, self.comm = layout.space, layout.space.comm
        self.stage = Stage(name)
        self.weighting = Weighting(layout, observations, start)
        self._memo: tuple[np.ndarray, float, np.ndarray] | None = None
        latent = np.concatenate([latent for _, latent in parts])
        pairs = zip(self.blocks.blocks, self.beliefs(latent), strict=True)
        theta = [belief.start((thetas or {}).get(name)) for name, belief in pairs]
        self.state = State(latent, np.concatenate(theta))

    def fields(self, latent: np.ndarray | None = None) -> dict[str, np.ndarray]:
        return {**self.fixed, **self.blocks.fields(self.state.latent if latent is None else latent)}

    def beliefs(self, latent: np.ndarray) -> list[Belief]:
        levels = [
            block.least_level
            if block.link.log or block.name == "rho0"
            else float(np.hypot(block.least_level, np.mean(block.link(latent[part]))))
            for block, part in self.blocks
        ]
        return [b.prior.belief(level) for (b, _), level in zip(self.blocks, levels, strict=True)]

    def thetas(self) -> dict[str, np.ndarray]:
        parts = split(self.state.theta, self.beliefs(self.state.latent))
        return dict(zip(self.blocks.blocks, parts, strict=True))

    def parts(self) -> list[tuple[Block, np.ndarray]]:
        return [(block, self.state.latent[part]) for block, part in self.blocks]

    def stand_still(self, dispersion: float) -> None:
        """Prepare the posterior about the starting point, without fitting."""
        self.state.dispersion = dispersion
        self.linearise()

    def posterior_spread(self) -> np.ndarray:
        """A factor of the latent's posterior covariance."""
        thetas, beliefs = list(self.thetas().values()), self.beliefs(self.state.latent)
        return self._ask(self.quadratic(), lambda posterior: posterior.spread(thetas, beliefs))

    def _ask[T](self, model: Quadratic, question: Callable[[Gaussian], T]) -> T:
        """Put a question, on rank 0, to the model's posterior at the present latent."""

        def answer() -> T:
            for block, latent in self.parts():
                block.prior.adapt(latent)
            factors = factors_for(self.blocks, list(self.thetas().values()))
            return question(Gaussian(self.blocks, factors, model, self.state.latent))

        return from_root(self.comm, answer)

    def run(self, journal: Journal) -> None:
        """Fit to the end, from the journal's last record if it has one."""
        name, clock = self.stage.name, time.perf_counter()
        if record := journal.recall(name):
            self.stage, self.state = Stage(**record.pop("stage")), State(**record)
            self.misfit = self.weighting.misfit(self.state.times, self.state.error)
        before = self.stage.seconds
        while self.state.phase != "done":
            (self._choose if self.state.phase == "choose" else self._descend)(journal)
            self.stage.seconds = before + time.perf_counter() - clock
            journal.keep(
                name, lambda: vars(self.state) | {"stage": asdict(self.stage)}, always=True
            )

    def linearise(self) -> None:
        """Choose the time grid and the weights, and make the Hessian, at the present latent."""
        state, fields = self.state, self.fields()
        state.times, state.error = self.weighting.discretise(fields)
        self.misfit, self._memo = self.weighting.misfit(state.times, state.error), None
        state.hessian = self.layout.reduced.hessian(self.blocks, self.misfit, fields)

    def gradient(self, latent: np.ndarray) -> tuple[float, np.ndarray]:
        """The misfit, and its gradient in the coefficients."""
        if self._memo is None or not np.array_equal(latent, self._memo[0]):
            self.stage.evaluations += 1
            value, slopes = self.misfit.gradient(self.fields(latent), list(self.blocks.blocks))
            self._memo = (latent, value, self.blocks.pull_back(self.space, slopes))
        return self._memo[1:]

    def quadratic(self, share: float = 1.0) -> Quadratic:
        """The misfit's model at the present latent, with a share of its gradient; for rank 0."""
        state = self.state
        gradient = share * self.gradient(state.latent)[1] / state.dispersion
        return Quadratic(
            self.blocks.link(state.latent)[0], gradient, state.hessian / state.dispersion
        )

    def _choose(self, journal: Journal) -> None:
        """Settle the noise level and the priors, and step to the best latent of the model."""
        state = self.state
        residuals = self._refresh(journal)
        freedom = state.estimate.freedom if state.rounds else 0.0
        value, rows = self.gradient(state.latent)[0], max(residuals.rows.sum() - freedom, 1)
        gain = self._ask(self.quadratic(), Gaussian.expected_gain) * state.dispersion

        # What the next step will explain is not noise. But the model of that step is only
        # approximate, and its error would be taken for signal unless it hides in the noise.
        mean_square = residuals.mean_square(freedom)
        least = self.weighting.least_dispersion(state.error)
        noise = max(mean_square - 2 * gain / rows, 0.1 * mean_square, least)
        state.caution = min(_MODEL_ERROR * gain, state.caution / 2)
        state.dispersion = max(noise, state.caution)

        whole_step = self._step(value)
        gained = value - self.gradient(state.latent)[0]
        small = 2 * max(gain, gained) < (0.2 * rows + state.estimate.freedom) * noise
        expected = _MODEL_ERROR * gained <= max(noise, state.caution)
        # After a descent, a step that fails shows only that the model has nothing more to add.
        state.settled = (
            (whole_step or state.descended) and small and expected and state.caution <= noise
        )
        # Where the model's steps stop shrinking, BFGS must learn what the model has wrong.
        stalled = not whole_step or gain > 0.2 * state.gain
        state.rounds, state.gain = state.rounds + 1, gain
        state.descended = state.settled or stalled or state.rounds >= _MOST_ROUNDS
        if state.descended:
            state.phase = "descend"
        journal.say(f"{self.stage.name}: round {state.rounds}, reduced χ² {mean_square:.3g}")

    def _refresh(self, journal: Journal) -> Residuals:
        """The present residuals, after linearising again if the solution has moved far."""
        state = self.state
        if state.rounds:
            residuals = self.weighting.residuals(self.misfit, self.fields())
            if residuals.moved_from(state.anchor) <= _STALE:
                return residuals
        journal.say(f"{self.stage.name}: linearising the model")
        self.linearise()
        residuals = self.weighting.residuals(self.misfit, self.fields())
        state.anchor = residuals.summary
        return residuals

    def _step(self, value: float) -> bool:
        """Choose the priors and move the latent. False if the step had to be shortened."""
        state, model = self.state, self.quadratic()
        if any(block.link.log for block, _ in self.blocks):
            stiffness = self._ask(model, Gaussian.restraint)
            if self.comm.rank == 0:
                model = replace(model, hessian=model.hessian + np.diag(stiffness))
        earlier, beliefs = state.theta, self.beliefs(state.latent)
        choose = partial(choose_settings, self.blocks, beliefs, earlier, model, state.latent)
        state.theta, start = from_root(self.comm, choose)
        for share in _SHARES:
            damped = replace(model, gradient=share * model.gradient)
            estimate = from_root(self.comm, partial(self._best, damped, start))
            # A new prior may cost some misfit: about one unit for each direction it decides.
            allowed = value + (5 + estimate.freedom) * state.dispersion
            try:
                if self.gradient(estimate.latent)[0] < allowed:
                    break
            except SolveError:
                if share == _SHARES[-1]:
                    raise
            # Settings chosen from a model that is this far off are not to be trusted either.
            state.theta, start = earlier, state.latent
        state.centre, state.z, state.spread, state.whitening = vars(estimate).values()
        state.latent = state.centre
        return share == 1

    def _best(self, model: Quadratic, latent: np.ndarray) -> Estimate:
        thetas = list(self.thetas().values())
        return estimate_from(*best_latent(self.blocks, thetas, model, latent))

    def objective(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log posterior and its gradient, in the round's whitened variables."""
        state = self.state
        latent, z = state.centre + state.spread @ x, state.z + state.whitening @ x
        value, slope = self.gradient(latent)
        slope = slope * self.blocks.link(latent)[1] / state.dispersion
        value = value / state.dispersion + 0.5 * z @ z
        # Ranks on unlike processors may round differently, and must take the same decisions.
        return self.comm.bcast((value, slope @ state.spread + z @ state.whitening))

    def _descend(self, journal: Journal) -> None:
        """Minimise the true objective with TAO. Each rank holds a share of the variables."""
        state, stage, comm = self.state, self.stage, self.comm
        mine = np.array_split(np.arange(len(state.z)), comm.size)[comm.rank]
        last = state.settled or state.rounds >= _MOST_ROUNDS
        objective = Replayed(self.objective, journal, f"{stage.name} iterates", state.rounds)

        def whole(part: np.ndarray) -> np.ndarray:
            return np.concatenate(comm.allgather(part))

        def function(part: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = objective(whole(part))
            return value, slope[mine]

        tolerance = _TOLERANCE * np.sqrt(len(state.z))
        # Even from a start that is nearly right, BFGS should confirm it with a step.
        distance = np.linalg.norm(objective(np.zeros(len(state.z)))[1])
        tolerance = np.clip(distance / 2, tolerance / 3, tolerance) if last else distance / 10
        found = minimise(
            comm,
            function,
            np.zeros(len(mine)),
            stage,
            Stopping(_ITERATIONS_LAST if last else _ITERATIONS_EARLY, tolerance),
            newton_scaled=True,
            options=self.layout.problem.sweeper.solver.overrides(("tao_",)),
            on_iteration=lambda _: journal.report(stage),
        )
        state.latent = state.centre + state.spread @ whole(found)
        state.phase = "done" if last else "choose"
        if last and not state.settled:
            stage.converged, stage.reason = False, "the noise level and the priors did not settle"
