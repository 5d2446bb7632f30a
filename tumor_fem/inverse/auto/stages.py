"""The default method: the paper's two stages, then a joint refinement of all unknowns."""

import numpy as np

from tumor_fem.errors import SolveError
from tumor_fem.inverse.auto.diagnostics import add_diagnostics
from tumor_fem.inverse.auto.fit import Fit
from tumor_fem.inverse.auto.layout import Layout
from tumor_fem.inverse.auto.posterior import Posterior, add_uncertainty
from tumor_fem.inverse.first_guess import constant_rates
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.objective import Misfit
from tumor_fem.inverse.problem import Problem
from tumor_fem.inverse.result import STAGE_NAMES, Result, assemble_result, skipped, why_no_stage_two
from tumor_fem.solvers.sweeps import Fields
from tumor_fem.solvers.timegrid import choose_times

JOINT = "joint refinement"


def reconstruct_auto(problem: Problem, journal: Journal) -> Result:
    layout = Layout(problem)
    first = _stage_one(layout, journal) if problem.sought else None
    no_second = why_no_stage_two(problem)
    second = None if no_second else _stage_two(layout, journal, first)
    joint = _joint(layout, journal, first, second) if first and problem.first_time > 0 else None

    kept = joint if joint and first and _fits_as_well(joint, first) else None
    main = kept or first or second
    assert main is not None
    stages = [
        first.stage if first else skipped(STAGE_NAMES[0], "the coefficients are known"),
        second.stage if second else skipped(STAGE_NAMES[1], str(no_second)),
        *([kept.stage] if kept else []),
    ]
    result = assemble_result(problem, "auto", stages, main.misfit, main.fields(), layout.noise)
    origin = kept or second
    if origin is not None:
        result.arrays["rho0"] = origin.fields()["rho0"]
    else:
        known = problem.given["rho0"] if problem.first_time else result.arrays["start"]
        result.arrays["rho0"] = np.maximum(known, 0)

    journal.say("estimating the uncertainty")
    posterior = Posterior(_with_free_start(main) if main is first else main)
    posteriors = dict.fromkeys(problem.sought, posterior)
    if second or problem.first_time == 0:
        # Only in the joint posterior does ρ₀'s uncertainty include the coefficients'.
        widest = joint or second or main
        posteriors["rho0"] = posterior if widest is main else Posterior(widest)
    add_uncertainty(result, posterior, posteriors)
    add_diagnostics(result, main, posteriors)
    if first and problem.first_time > 0 and not kept:
        result.summary["warnings"].append(
            "No initial density at time 0 explains the snapshots as well as starting from the "
            "first of them does, so the joint refinement was set aside. mu and xi stand, but "
            "distrust rho0: check the time origin, or give rho0 more splines if it is sharp."
        )
    return result


def stage_one_alone(problem: Problem, journal: Journal) -> Result:
    """The coefficients and a start from which to forecast, without ρ₀ or uncertainty."""
    fit = _stage_one(Layout(problem), journal)
    return assemble_result(problem, "auto", [fit.stage], fit.misfit, fit.fields())


def _stage_one(layout: Layout, journal: Journal) -> Fit:
    """Fit the coefficients from the first snapshot on. Its noise makes the start unknown too."""
    problem = layout.problem
    # A table's first rows have no neighbours to be smoothed with; at time 0 they are the start.
    exact = (
        problem.first_time == 0
        and problem.snapshots[0].sampler.scattered
        and not problem.snapshots[0].threshold
    )
    start = problem.density_at(0.0) if exact else layout.denoised_start()
    guess = constant_rates(problem, start) | {"rho0": start}
    parts = [layout.block(name, guess[name]) for name in problem.sought]
    if problem.snapshots[0].threshold is not None or (layout.invasive and not exact):
        # An outline leaves the density open, and an invading tumour's future lies in a tail that
        # is lost in the noise. Then the start needs a prior like ρ₀'s, which keeps it positive.
        parts.append(layout.block("rho0", start, as_field=True))
    elif not exact:
        parts.append(layout.start_block(start))
    data = [
        o
        for o in problem.observations
        if o.time >= problem.first_time and not (exact and o.time == 0)
    ]
    fit = Fit(STAGE_NAMES[0], layout, parts, guess, problem.first_time, data)
    fit.run(journal)
    return fit


def _stage_two(layout: Layout, journal: Journal, first: Fit | None) -> Fit:
    """Fit ρ₀ with the coefficients held. Late data add little here, and wait for the joint fit."""
    problem = layout.problem
    times = sorted({snapshot.time for snapshot in problem.snapshots})
    data = [o for o in problem.observations if not first or o.time <= times[1]]
    fields = first.fields() if first else problem.given | {"rho0": layout.denoised_start()}
    guess = problem.given.get("rho0", _shrunk(problem, fields))
    fit = Fit(STAGE_NAMES[1], layout, [layout.block("rho0", guess)], fields, 0.0, data)
    fit.run(journal)
    return fit


def _joint(layout: Layout, journal: Journal, first: Fit, second: Fit | None) -> Fit | None:
    """Fit everything to all the data from time 0. None if that solve fails."""
    problem = layout.problem
    parts = [part for part in first.parts() if part[0].name != "rho0"]
    parts += second.parts() if second else []
    thetas = first.thetas() | {"rho0": np.empty(0)} | (second.thetas() if second else {})
    fit = Fit(JOINT, layout, parts, problem.given, 0.0, problem.observations, thetas)
    try:
        fit.run(journal)
    except SolveError:
        return None
    return fit


def _fits_as_well(joint: Fit, first: Fit) -> bool:
    """Whether the joint fit gives up no more misfit than stage 1's free start can have gained."""
    shared = Misfit(first.misfit.sweeper, list(first.misfit.weights.items()), joint.misfit.times)
    before = first.misfit(first.fields())
    allowance = 1.5 * first.state.estimate.freedom * first.state.dispersion + 0.01 * before
    return shared(joint.fields()) <= before + allowance


def _with_free_start(fit: Fit) -> Fit:
    """The same estimate with an uncertain start, so that the first snapshot's noise is counted."""
    if "rho0" in fit.blocks.parts:
        return fit
    layout = fit.layout
    parts = [*fit.parts(), layout.start_block(fit.fixed["rho0"])]
    free = Fit(
        fit.stage.name, layout, parts, fit.fixed, 0.0, layout.problem.observations, fit.thetas()
    )
    free.stand_still(fit.state.dispersion)
    return free


def _shrunk(problem: Problem, fields: Fields) -> np.ndarray:
    """The first snapshot, scaled down by as much as it would grow over its own age."""
    space, start = problem.space, np.maximum(fields["rho0"], 0)
    times = choose_times(problem.sweeper, fields, 0.0, [problem.first_time], 0.02)
    scale = 1.0
    for _ in range(6):
        *_, grown = problem.sweeper.forward({**fields, "rho0": scale * start}, list(times))
        scale *= np.clip(space.mean(start) / max(space.mean(grown), 1e-300), 0.05, 1)
    return scale * start
