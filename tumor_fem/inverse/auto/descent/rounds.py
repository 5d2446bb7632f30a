"""Bring one stage to its optimum. All is collective.

The objective is the misfit plus the priors' penalties. Each round weighs the data, sizes the
priors and the errors, and takes one Levenberg-Marquardt step. Once those steps are short, TAO's
BFGS follows each of them.
"""

import time
from functools import partial

import numpy as np

from tumor_fem.errors import SolveError
from tumor_fem.inverse.auto.descent.fit import Fit
from tumor_fem.inverse.auto.descent.marquardt import MOST_TRIALS, marquardt_step
from tumor_fem.inverse.auto.descent.records import keep, resume
from tumor_fem.inverse.auto.descent.whitened import Whitened
from tumor_fem.inverse.auto.evidence.hyperparameters import choose_settings
from tumor_fem.inverse.journal import Journal, Replayed
from tumor_fem.inverse.optimiser import Stopping, minimise
from tumor_fem.parallel import from_root
from tumor_fem.progress_lines import Advance

_USUAL_ROUNDS, _MOST_ROUNDS = 7, 30
_ITERATIONS_EARLY, _ITERATIONS_LAST = 12, 40
# After this many refusals, a Hessian from an earlier point is made again.
_TRIALS_WHEN_OLD = 3
# Distances from the optimum, in posterior standard deviations for each direction that the data
# decide: within which BFGS starts, the rounds end, and BFGS ends.
_NEAR, _SETTLED, _CONVERGED = 1.0, 0.3, 0.03


def run(fit: Fit, journal: Journal, rounds: float = np.inf) -> Fit:
    """Fit to the end, or for some `rounds`, from the journal's last record if it has one."""
    name, clock = fit.stage.name, time.perf_counter()
    resume(fit, journal)
    journal.say(Advance(name, _progress(fit), f"{name}: linearising the model"))
    fit.prepare()
    before = fit.stage.seconds
    while not fit.state.done and fit.state.rounds < rounds:
        _round(fit, journal)
        fit.stage.seconds = before + time.perf_counter() - clock
        keep(fit, journal)
    journal.say(Advance(name, 1, f"{name}: done"))
    return fit


def _progress(fit: Fit) -> float:
    """A guess at the share of the stage that is done. A fit that has run long may well go on."""
    rounds = fit.state.rounds
    return rounds / (rounds + max(_USUAL_ROUNDS - rounds, rounds**0.5))


def _round(fit: Fit, journal: Journal) -> None:
    state, misfit, priors = fit.state, fit.misfit, fit.priors
    hessian_is_old = not np.array_equal(state.latent, state.anchor_latent)
    here = fit.gradient(state.latent)
    model = fit.model(here)

    near = state.distance < _NEAR or not fit.visits.priors
    # An outline strays by its warp, which must grow if the edge is still far from it.
    growing = any(o.threshold for o in fit.weighting.observations)
    choose = partial(choose_settings, priors, state.theta, model, state.latent, near, growing)
    theta, gained = from_root(fit.comm, choose)
    trials = _TRIALS_WHEN_OLD if hessian_is_old else MOST_TRIALS
    try:
        step, seen = marquardt_step(
            misfit, here, priors, theta, model, state.latent, state.damping, trials
        )
    except SolveError:
        if not hessian_is_old:
            raise
        return fit.linearise_here()
    state.theta = theta
    state.latent, state.damping, state.freedom = step.latent, step.damping, step.freedom
    state.distance, state.rounds = step.distance, state.rounds + 1
    fit.observe(seen)
    line = f"{fit.stage.name}: round {state.rounds}, misfit {here.value:.6g}"
    journal.say(Advance(fit.stage.name, _progress(fit), line))

    # BFGS would wander if it had to finish in variables whitened at another point.
    settled = near and step.distance < _SETTLED and gained < 1 and fit.linearisation_holds()
    last = state.rounds >= _MOST_ROUNDS
    if _SETTLED < step.distance < _NEAR or settled or last:
        _descend(fit, journal, settled or last)

    # The uncertainty is read off the Hessian, which must therefore belong to the end point.
    holds = not fit.end_idle_restarts() and fit.linearisation_holds()
    state.done = (settled and holds) or last
    if not holds or (step.refused and hessian_is_old and not state.done):
        fit.linearise_here()
    if last and not settled:
        fit.stage.converged, fit.stage.reason = False, "the errors and the priors did not settle"


def _descend(fit: Fit, journal: Journal, finish: bool) -> None:
    """Lower the exact objective with TAO's BFGS. Each rank holds a share of the variables."""
    state, stage, comm = fit.state, fit.stage, fit.comm
    here = fit.gradient(state.latent)
    model = fit.model(here)
    whitened = Whitened(fit.priors, state.theta, model, state.latent, comm, state.damping)

    def exact(x: np.ndarray) -> tuple[float, np.ndarray]:
        return whitened.objective(x, fit.gradient(whitened.latent(x)) if x.any() else here)

    objective = Replayed(exact, journal, f"{stage.name} iterates", f"round {state.rounds}")
    mine = np.array_split(np.arange(whitened.size), comm.size)[comm.rank]

    def function(part: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = objective(np.concatenate(comm.allgather(part)))
        return value, slope[mine]

    tolerance = (_CONVERGED if finish else _SETTLED / 2) * np.sqrt(max(state.freedom, 1))
    if finish:
        # Even from a start that is nearly right, BFGS should confirm it with a step.
        distance = np.linalg.norm(objective(np.zeros(whitened.size))[1])
        tolerance = np.clip(distance / 2, tolerance / 3, tolerance)
    found = minimise(
        comm,
        function,
        np.zeros(len(mine)),
        stage,
        Stopping(_ITERATIONS_LAST if finish else _ITERATIONS_EARLY, tolerance),
        newton_scaled=True,
        options=fit.layout.problem.sweeper.solver.overrides(("tao_",)),
        on_iteration=lambda _: journal.report(stage),
    )
    if (x := np.concatenate(comm.allgather(found))).any():
        state.latent = whitened.latent(x)
        fit.observe(fit.misfit.value(state.latent).seen)
