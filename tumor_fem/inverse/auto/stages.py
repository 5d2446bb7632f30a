"""The default method: the paper's two stages, then a joint refinement of all unknowns."""

from dataclasses import asdict, replace

import numpy as np

from tumor_fem.errors import SolveError, as_solve_errors
from tumor_fem.inverse.auto import representation
from tumor_fem.inverse.auto.descent.fit import Fit
from tumor_fem.inverse.auto.descent.rounds import run
from tumor_fem.inverse.auto.misfit.weights import Weighting
from tumor_fem.inverse.auto.scans import sheer_edges
from tumor_fem.inverse.auto.scans.layout import Layout
from tumor_fem.inverse.auto.scans.noise import MESH_DOUBT
from tumor_fem.inverse.auto.scans.visit_restarts import restart_bounds
from tumor_fem.inverse.auto.uncertainty.diagnostics import add_diagnostics
from tumor_fem.inverse.auto.uncertainty.mesh_resolution import add_mesh_doubt
from tumor_fem.inverse.auto.uncertainty.posterior import Posterior, add_uncertainty
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.misfit import Misfit
from tumor_fem.inverse.optimiser import Stage
from tumor_fem.inverse.paper.first_guess import constant_rates
from tumor_fem.inverse.problem import Problem
from tumor_fem.inverse.result import STAGE_NAMES, Result, assemble_result, skipped, why_no_stage_two
from tumor_fem.parallel import total
from tumor_fem.solvers.sweeps import Fields
from tumor_fem.solvers.timegrid import choose_times, distinct_stops

JOINT = "joint refinement"


def reconstruct_auto(problem: Problem, journal: Journal) -> Result:
    layout, given_law = _lay_out(problem), problem.model.exponent
    problem = layout.problem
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
    journal.say("estimating the uncertainty")
    posterior = Posterior(_with_free_start(main) if main is first else main)
    result = _result(main, stages)
    origin = kept or second
    if origin is not None:
        result.arrays["rho0"] = origin.fields()["rho0"]
    else:
        known = problem.given["rho0"] if problem.first_time else result.arrays["start"]
        result.arrays["rho0"] = np.maximum(known, 0)

    posteriors = dict.fromkeys(problem.sought, posterior)
    if second or (problem.first_time == 0 and "rho0" in posterior.blocks.parts):
        # Only in the joint posterior does ρ₀'s uncertainty include the coefficients'.
        widest = joint or second or main
        posteriors["rho0"] = posterior if widest is main else Posterior(widest)
    add_uncertainty(result, posterior, posteriors)
    add_mesh_doubt(result, main)
    add_diagnostics(result, main, posteriors)
    result.summary["notes"] += sheer_edges.notes(layout, given_law)
    if first and problem.first_time > 0 and not kept:
        result.summary["warnings"].append(
            "No initial density at time 0 explains the snapshots as well as starting from the "
            "first of them does, so the joint refinement was set aside. mu and xi stand, but "
            "distrust rho0: check the time origin, or give rho0 more splines if it is sharp."
        )
    return result


@as_solve_errors()
def stage_one_alone(problem: Problem, journal: Journal) -> Result:
    """The coefficients and a start from which to forecast, without ρ₀ or uncertainty."""
    fit = _stage_one(_lay_out(problem), journal)
    return _result(fit, [fit.stage])


def _lay_out(problem: Problem) -> Layout:
    layout = Layout(problem)
    if other := sheer_edges.porous(layout):
        problem, layout = other, Layout(other)
    if layout.errors.restart != 0:
        problem.sweeper.restarts = {time: restart_bounds(layout, time) for time in layout.shown}
    # A value, a gradient and a Hessian are often wanted at one point.
    problem.sweeper.remembers = True
    # A front grows from its faintest tail, where a solve's error would grow with it.
    if not layout.hidden_tail:
        problem.sweeper.implicit.loosen(Weighting(layout, layout.observations, 0.0).slack())
    return layout


def _stage_one(layout: Layout, journal: Journal) -> Fit:
    """Fit the coefficients from the first snapshot on. Its errors make the start unknown too."""
    problem = layout.problem
    # A table's first rows have no neighbours to be smoothed with; at time 0 they are the start.
    first = layout.scans_at(problem.first_time)[0]
    exact = problem.first_time == 0 and first.sampler.scattered and not first.threshold
    start = problem.density_at(0.0) if exact else layout.denoised(problem.first_time)
    if layout.step.sheer:
        # No tail lies hidden beyond a sheer edge.
        exact, start = True, restart_bounds(layout, problem.first_time)[0].clip(0)
    thinnest = sheer_edges.thinnest_front(layout)
    guess = (thinnest or constant_rates(problem, start)) | {"rho0": start}
    parts = representation.coefficients(layout, guess, held=bool(thinnest))
    if not exact:
        free_start = representation.seed if layout.hidden_tail else representation.correction
        parts.append(free_start(layout, start))
    if layout.errors.restart is None:
        parts.append(representation.restart_share(layout))
    data = [
        o
        for o in layout.observations
        if o.time >= problem.first_time and not (exact and o.time == problem.first_time)
    ]
    fit = Fit(STAGE_NAMES[0], layout, parts, guess, problem.first_time, data, layout.errors)
    return run(fit, journal)


def _stage_two(layout: Layout, journal: Journal, first: Fit | None) -> Fit:
    """Fit ρ₀ with the coefficients held. Late data add little here, and wait for the joint fit."""
    problem, times = layout.problem, list(layout.shown)
    data = [o for o in layout.observations if not first or o.time <= times[1]]
    fields = first.fields() if first else problem.given | {"rho0": layout.denoised(times[0])}
    fields.pop("restart", None)
    parts = [representation.density(layout, problem.given.get("rho0", _shrunk(problem, fields)))]
    errors = first.errors() if first else layout.errors
    if len(times) == 1:
        # One scan cannot tell its own errors from the tumour's shape.
        sizes = {name: getattr(errors, name) or 0.0 for name in ("smooth", "shift", "warp")}
        errors = replace(errors, **sizes)
    elif errors.restart is None:
        parts.append(representation.restart_share(layout))
    fit = Fit(STAGE_NAMES[1], layout, parts, fields, 0.0, data, errors)
    return run(fit, journal)


def _joint(layout: Layout, journal: Journal, first: Fit, second: Fit | None) -> Fit | None:
    """Fit everything to all the data from time 0. None if that solve fails.

    The scans' errors stay as stage 1 found them, or they would hide a wrong time origin.
    """
    problem = layout.problem
    parts = [part for part in first.parts() if part[0].name in problem.sought]
    parts += second.parts() if second else []
    thetas = {name: first.thetas()[name] for name in problem.sought}
    thetas |= second.thetas() if second else {}
    fit = Fit(JOINT, layout, parts, problem.given, 0.0, layout.observations, first.errors(), thetas)
    try:
        return run(fit, journal)
    except SolveError:
        return None


def _fits_as_well(joint: Fit, first: Fit) -> bool:
    """Whether the joint fit gives up no more misfit than stage 1's free start can have gained.

    That start also takes up the mesh's error before the first snapshot.
    """
    alike = {o: v for o, v in first.misfit.variances.items() if o in first.weighting.observations}

    def misfit(fit: Fit) -> float:
        variances = {**fit.misfit.variances, **alike}
        cost = replace(fit.misfit, variances=variances).likelihood(fit.state.latent, fit.seen)
        used = [o for o in variances if o.time >= first.weighting.observations[0].time]
        loss = total(fit.comm, sum(cost.loss(observation).value for observation in used))
        return loss + fit.errors_penalty()

    before, scan = misfit(first), first.weighting.observations[0]
    error = joint.linear.mesh_error[joint.weighting.observations.index(scan)]
    noise = first.weighting.noise[0] ** 2 + first.weighting.floor_variance[0]
    allowed = 1.5 * first.state.freedom + 0.5 * MESH_DOUBT**2 * error / noise
    return misfit(joint) <= 1.01 * before + allowed


def _with_free_start(fit: Fit) -> Fit:
    """The same estimate with an uncertain start, so that the first snapshot's noise is counted."""
    if "rho0" in fit.blocks.parts or fit.layout.step.sheer:
        return fit
    layout, fields = fit.layout, fit.fields()
    parts = [part for part in fit.parts() if part[0].name != "restart"]
    thetas = {block.name: fit.thetas()[block.name] for block, _ in parts}
    parts.append(representation.correction(layout, fields["rho0"]))
    start = layout.problem.first_time
    data = [o for o in layout.observations if o.time >= start]
    free = Fit(fit.stage.name, layout, parts, fields, start, data, fit.errors(), thetas)
    free.stand_at(fit)
    return free


def _result(fit: Fit, stages: list[Stage]) -> Result:
    """The estimates, the scans' errors, and what a forecast needs in order to restart."""
    layout, problem, errors = fit.layout, fit.layout.problem, fit.errors()
    used = [o for o in problem.observations if o.time >= fit.weighting.start]
    times = distinct_stops(fit.weighting.start, [*fit.misfit.times, *(o.time for o in used)])
    misfit = Misfit(problem.sweeper, [(o, np.empty(0)) for o in used], np.array(times))
    # An outlined scan has the noise of the values inside its outline.
    inside = {o.time: noise for o, noise in layout.noise.items() if not (o.threshold or o.window)}
    noise = {o: layout.noise.get(o, inside.get(o.time)) for o in problem.observations}
    result = assemble_result(problem, "auto", stages, misfit, fit.fields(), noise)
    result.summary["errors"] = asdict(errors)
    result.summary["time_tolerance"] = fit.weighting.time_tolerance(errors)
    for j, bounds in enumerate(problem.sweeper.restarts.values() if errors.restart else ()):
        result.arrays[f"least_{j}"], result.arrays[f"most_{j}"] = bounds
    return result


def _shrunk(problem: Problem, fields: Fields) -> np.ndarray:
    """The first snapshot, scaled down by as much as it would grow over its own age."""
    space, start = problem.space, np.maximum(fields["rho0"], 0)
    times = choose_times(problem.sweeper, fields, 0.0, [problem.first_time], 0.02)
    scale = 1.0
    for _ in range(6):
        *_, grown = problem.sweeper.forward({**fields, "rho0": scale * start}, list(times))
        scale *= np.clip(space.mean(start) / max(space.mean(grown), 1e-300), 0.05, 1)
    return scale * start
