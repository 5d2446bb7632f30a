"""One stage of the default method: its unknowns, its data, and where it stands. Collective."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from tumor_fem.inverse.auto.evidence.gaussian import Gaussian, Quadratic
from tumor_fem.inverse.auto.evidence.hierarchy import Hierarchy
from tumor_fem.inverse.auto.fields.blocks import Blocks
from tumor_fem.inverse.auto.misfit.likelihood import Seen
from tumor_fem.inverse.auto.misfit.linearisation import Linearisation
from tumor_fem.inverse.auto.misfit.objective import Evaluation, Objective
from tumor_fem.inverse.auto.misfit.visits import Visits
from tumor_fem.inverse.auto.misfit.weights import Weighting
from tumor_fem.inverse.auto.representation import NO_RESTART, Part
from tumor_fem.inverse.auto.scans.layout import Layout
from tumor_fem.inverse.optimiser import Stage
from tumor_fem.model.scan_errors import ScanErrors
from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import from_root, only_root
from tumor_fem.solvers.sweeps import Fields


@dataclass
class State:
    """All that a stage needs in order to go on. It is the same on every rank and any partition.

    Attributes:
        theta: the settings of the priors and of the scans' errors.
        damping, distance, freedom: as the last step left them; see `marquardt.Step`.
        anchor_latent, anchor_theta, anchor_freedom: where the model was last linearised.
    """

    latent: np.ndarray
    theta: np.ndarray
    anchor_latent: np.ndarray
    anchor_theta: np.ndarray
    anchor_freedom: float = 0.0
    damping: float = 0.0
    distance: float = np.inf
    freedom: float = 0.0
    rounds: int = 0
    done: bool = False


class Fit:
    """Fits blocks to observations from `start` on, with the other fields fixed.

    Attributes:
        priors, linear: as set up about the state's anchor.
        seen, misfit: the solution at the present latent, and the misfit with the white noise
            that its residuals call for.
    """

    def __init__(
        self,
        name: str,
        layout: Layout,
        parts: Sequence[Part],
        fixed: Fields,
        start: float,
        observations: Sequence[Observation],
        errors: ScanErrors,
        thetas: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        """The data size the `errors` that are None. `thetas` holds an earlier stage's settings."""
        self.layout, self.blocks, self.stage = layout, Blocks(b for b, _ in parts), Stage(name)
        self.comm, self._given = layout.space.comm, errors
        self.weighting = Weighting(layout, observations, start)
        self.visits = Visits(layout, observations, errors)
        if errors.restart:
            fixed = {**fixed, "restart": np.full(layout.space.size, errors.restart)}
        self._bare = Objective(layout, self.blocks, fixed, self.visits.times)
        own = np.zeros(self.visits.size * len(self.visits.times))
        latent = np.concatenate([*(latent for _, latent in parts), own])
        self.priors = self._priors(latent)
        theta = self.priors.belief.start()
        for name, earlier in (thetas or {}).items():
            theta[self.priors.terms[name].settings] = earlier
        self.state = State(latent, theta, latent, theta)
        self._last_gradient: tuple[Objective, np.ndarray, Evaluation] | None = None

    def _restart(self, latent: np.ndarray) -> float:
        if "restart" not in self.blocks.parts:
            return self._given.restart or 0.0
        return float(self.blocks.link(latent)[0][self.blocks.parts["restart"]][0])

    def _priors(self, latent: np.ndarray) -> Hierarchy:
        scales = self.visits.scales(self._restart(latent))
        return Hierarchy(self.blocks, self.visits.priors, scales, latent)

    def fields(self) -> dict[str, np.ndarray]:
        return self._bare.fields(self.state.latent)

    def parts(self) -> list[Part]:
        return [(block, self.state.latent[part]) for block, part in self.blocks]

    def thetas(self) -> dict[str, np.ndarray]:
        terms = self.priors.terms
        return {name: self.state.theta[terms[name].settings] for name in self.blocks.blocks}

    def errors(self) -> ScanErrors:
        """The scans' errors, as given or found."""
        return self._errors(self.state.latent, self.state.theta)

    def _errors(self, latent: np.ndarray, theta: np.ndarray) -> ScanErrors:
        settings, terms = np.exp(theta), self.priors.terms
        found = {"smooth": 0.0, "warp": 0.0, "shift": 0.0}
        for name in self.visits.priors:
            if (values := settings[terms[name].settings].tolist())[0]:
                found |= dict(zip((name, f"{name}_length"), values, strict=False))
        return replace(self._given, **found, restart=round(self._restart(latent), 3))

    def prepare(self) -> None:
        """Set the misfit up about the anchor, and evaluate it at the present latent."""
        state = self.state
        self.priors = self._priors(state.anchor_latent)
        self.linear = Linearisation(
            self._bare,
            self.weighting,
            self.visits,
            state.anchor_latent,
            self._errors(state.anchor_latent, state.anchor_theta),
            state.anchor_freedom,
        )
        self.observe(self.linear.objective.value(state.latent).seen)

    def observe(self, seen: Seen) -> None:
        """Take in the solution at the present latent."""
        state, self.seen = self.state, seen
        self.misfit = self.linear.reweighted(state.latent, seen, self.errors(), state.freedom)

    def linearise_here(self) -> None:
        state = self.state
        state.anchor_latent, state.anchor_theta = state.latent, state.theta
        state.anchor_freedom = state.freedom
        self.prepare()

    def end_idle_restarts(self) -> bool:
        """Once all errors have vanished the residuals are white, with nothing to restart from."""
        state, errors = self.state, self.errors()
        vanished = self.visits.priors and not (errors.smooth or errors.shift or errors.warp)
        if not (vanished and errors.restart and "restart" in self.blocks.parts):
            return False
        state.latent = state.latent.copy()
        state.latent[self.blocks.parts["restart"]] = NO_RESTART
        return True

    def linearisation_holds(self) -> bool:
        return self.linear.holds_at(self.state.latent, self.misfit, self.seen, self.errors())

    def stand_at(self, other: "Fit") -> None:
        """Stay at the starting point, with the errors that another fit found at its visits."""
        state, errors = self.state, other.state.latent[other.blocks.size :]
        own = state.latent[self.blocks.size :].reshape(max(len(self.visits.times), 1), -1)
        if own.size and errors.size:
            found = errors.reshape(len(other.visits.times), -1)
            for name in self.visits.priors:
                here, there = (fit.priors.terms[name].part for fit in (self, other))
                own[-len(found) :, here] = found[:, there]
        state.freedom = other.state.freedom
        self.linearise_here()

    def errors_penalty(self) -> float:
        """The priors' penalty on the visits' errors."""
        state = self.state

        def penalty() -> float:
            factor = self.priors.factor(state.theta, state.latent)
            return 0.5 * float(np.sum(factor.solve_own(state.latent) ** 2))

        return from_root(self.comm, penalty)

    def gradient(self, latent: np.ndarray) -> Evaluation:
        """The last one is often asked for again."""
        last = self._last_gradient
        if not (last and last[0] is self.misfit and np.array_equal(last[1], latent)):
            self.stage.evaluations += 1
            last = self._last_gradient = self.misfit, latent.copy(), self.misfit.gradient(latent)
        return last[2]

    def model(self, here: Evaluation) -> Quadratic:
        """The misfit to second order about the present latent; for rank 0."""
        centre = self.priors.link(self.state.latent)[0]
        return Quadratic(centre, here.gradient, self.linear.hessian(self.misfit))

    @cached_property
    def _posterior(self) -> Gaussian | None:
        state, priors = self.state, self.priors
        model = self.model(self.gradient(state.latent))
        factor = partial(priors.factor, state.theta, state.latent)
        return only_root(self.comm, lambda: Gaussian(priors, factor(), model, state.latent))

    def ask[T](self, question: Callable[[Gaussian], T]) -> T:
        """Put a question, on rank 0, to the posterior of the finished fit."""
        posterior = self._posterior
        return from_root(self.comm, lambda: question(cast(Gaussian, posterior)))
