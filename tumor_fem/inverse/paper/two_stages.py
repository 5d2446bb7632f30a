"""Chen and Ren's two-stage algorithm, with their settings."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.inverse.assembly import STAGE_NAMES, assemble_result, skipped, why_no_stage_two
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.misfit import Misfit
from tumor_fem.inverse.optimiser import Stage, Stopping, minimise
from tumor_fem.inverse.paper.first_guess import constant_rates, gaussian_start, window_rates
from tumor_fem.inverse.paper.nodal_controls import NodalControls
from tumor_fem.inverse.problem import Problem
from tumor_fem.inverse.result import Result
from tumor_fem.parallel import from_root, total
from tumor_fem.solvers.sweeps import Fields
from tumor_fem.solvers.timegrid import choose_times

ITERATIONS = (200, 80)
TIME_TOLERANCE = 1e-4
# The paper stops at an absolute gradient of 1e-8, which depends on units; this is relative.
GRADIENT_REDUCTION = 1e-6


def reconstruct_paper(problem: Problem, journal: Journal) -> Result:
    """Stage 1 fits the coefficients from the first snapshot on; stage 2 then fits ρ₀."""
    if problem.sought and problem.snapshots[-1].time == problem.first_time:
        raise InputError("--method paper fits no burdens, so it needs snapshots at two times")
    if not problem.one_density:
        raise InputError("--method paper fits one species, to scans of its density")
    first = problem.density_at(problem.first_time)
    fields = {**(window_rates(problem) or constant_rates(problem, first)), "rho0": first}
    constants: dict[str, float] = {}

    stages = [skipped(STAGE_NAMES[0], "the coefficients are known")]
    shifted = _misfit(problem, fields, problem.first_time)
    if problem.sought:
        stages[0], fields = _fit(problem, journal, 0, shifted, fields, problem.sought, constants)

    rho0 = problem.given.get("rho0", first) if problem.first_time else first
    if why := why_no_stage_two(problem):
        stages.append(skipped(STAGE_NAMES[1], why))
    else:
        guess = fields | {"rho0": problem.given.get("rho0", gaussian_start(problem))}
        whole = _misfit(problem, guess, 0.0)
        stage, found = _fit(problem, journal, 1, whole, guess, ["rho0"], constants)
        stages.append(stage)
        rho0 = found["rho0"]
        if not problem.sought:
            shifted, fields = whole, found

    result = assemble_result(problem, "paper", stages, shifted, fields)
    result.arrays["rho0"] = rho0
    result.summary["constants"] = constants
    return result


def _misfit(problem: Problem, fields: Fields, start: float) -> Misfit:
    """The L² misfit of the snapshots alone."""
    stops = [snapshot.time for snapshot in problem.snapshots]
    times = choose_times(problem.sweeper, fields, start, stops, TIME_TOLERANCE)
    return Misfit(problem.sweeper, [(o, o.sampler.volumes) for o in problem.snapshots], times)


def _fit(
    problem: Problem,
    journal: Journal,
    number: int,
    misfit: Misfit,
    guess: Fields,
    names: Sequence[str],
    constants: dict[str, float],
) -> tuple[Stage, dict[str, np.ndarray]]:
    """Run one stage, or the rest of it after a kill. Its constants are added to `constants`."""
    space, controls = problem.space, NodalControls(problem, names)
    unit = problem.peak**2 * space.volume

    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        stage.evaluations += 1
        fields = {**guess, **controls.fields(x)}
        value, gradient = misfit.gradient(fields, names)
        penalty = controls.add_penalty(fields, gradient)
        return (value + penalty) / unit, controls.pull_back(gradient) / unit

    def keep(x: np.ndarray, done: bool = False) -> None:
        journal.keep(
            stage.name,
            lambda: {"stage": asdict(stage), "done": done, "x": controls.gather(x)},
            always=done,
        )

    def on_iteration(x: np.ndarray) -> None:
        journal.report(stage)
        keep(x)

    stage, x = Stage(STAGE_NAMES[number]), controls.vector(guess)
    tolerance = GRADIENT_REDUCTION * np.sqrt(total(problem.comm, function(x)[1] ** 2))
    record = journal.recall(stage.name)
    if record is not None:
        stage, x = Stage(**record["stage"]), controls.scatter(record["x"])
    if record is None or not record["done"]:
        x = minimise(
            problem.comm,
            function,
            x,
            stage,
            Stopping(max(ITERATIONS[number] - stage.iterations, 1), tolerance),
            bounds=controls.bounds(),
            options=problem.sweeper.solver.overrides(("tao_",)),
            on_iteration=on_iteration,
        )
        keep(x, done=True)
    constants |= from_root(problem.comm, lambda: controls.constants(x))
    return stage, {**guess, **controls.fields(x)}
