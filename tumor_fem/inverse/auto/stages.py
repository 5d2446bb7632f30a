"""The default method: the paper's two stages, then a joint refinement of all the unknowns."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tumor_fem.errors import SolveError, as_solve_errors
from tumor_fem.inverse.assembly import STAGE_NAMES, assemble_result, skipped, why_no_stage_two
from tumor_fem.inverse.auto import first_state, representation
from tumor_fem.inverse.auto.assimilation import last_seen
from tumor_fem.inverse.auto.coefficients import coefficients, starts
from tumor_fem.inverse.auto.defaults import Defaults
from tumor_fem.inverse.auto.evidence import log_occam_factor
from tumor_fem.inverse.auto.fit import Fit
from tumor_fem.inverse.auto.likelihoods import Likelihood, Total
from tumor_fem.inverse.auto.objective import Objective
from tumor_fem.inverse.auto.parameters import Parameter, Parameters
from tumor_fem.inverse.auto.priors import Theta
from tumor_fem.inverse.auto.scans.visits import Measured
from tumor_fem.inverse.auto.uncertainty.diagnostics import (
    add_diagnostics,
    scan_errors,
    undetermined,
)
from tumor_fem.inverse.auto.uncertainty.front_speed import add_front_speed, edge_error, past_pace
from tumor_fem.inverse.auto.uncertainty.logistic_findings import add_findings
from tumor_fem.inverse.auto.uncertainty.pooling import add_cohort, pooled_record
from tumor_fem.inverse.auto.uncertainty.posterior import Posterior, add_uncertainty
from tumor_fem.inverse.auto.uncertainty.resolution import add_resolution
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.misfit import Misfit
from tumor_fem.inverse.optimiser import Stage
from tumor_fem.inverse.problem import Problem
from tumor_fem.inverse.result import Result
from tumor_fem.solvers.sweeps import Fields
from tumor_fem.solvers.timegrid import distinct_stops

JOINT = "joint refinement"
_UNREFINED = (
    "The coefficients stand, but distrust rho0: its standard deviation leaves out their error."
)


class Study:
    """A problem with its defaults and likelihoods, from which any stage is put together."""

    def __init__(self, problem: Problem, journal: Journal) -> None:
        self.problem, self._journal, self.defaults = problem, journal, Defaults(problem)
        self.data, self._noise = representation.Data(self.defaults), self.defaults.noise_factors()
        sweeper, defaults = problem.sweeper, self.defaults
        # A value, a gradient and a Hessian are often wanted at one point.
        sweeper.remembers = True
        sweeper.implicit.loosen(defaults.slack())
        if share := problem.model.errors.restart:
            bounds = {
                v.time: v.bounds(defaults.capacity, defaults.thickness) for v in defaults.visits
            }
            sweeper.restarts, sweeper.share = bounds, share

    def fit(
        self,
        name: str,
        parameters: Iterable[Parameter],
        known: Fields,
        start: float,
        likelihoods: Sequence[Likelihood],
        held: Theta | None = None,
    ) -> Fit:
        """A stage that is ready to run, with some hyperparameters `held`."""
        unknowns, errors = Parameters(parameters, known), self.data.errors
        sweeper, precision = self.problem.sweeper, self.defaults.time_tolerance({})
        objective = Objective(sweeper, unknowns, likelihoods, errors, self._noise, start, precision)
        for key, value in (held or {}).items():
            if key in objective.hypers:
                objective.hypers[key] = replace(objective.hypers[key], given=value)
        # A grid made for a mere guess may be far too coarse. Its error would pass for the scans',
        # and so excuse it.
        strict = bool(self.problem.model.named) or self.problem.summed
        return Fit(name, objective, self.defaults.time_tolerance, self._journal, strict)

    def between(self, first: float, last: float = np.inf) -> list[Likelihood]:
        return [term for term in self.data.likelihoods if first <= term.scan.time <= last]


class Fits(NamedTuple):
    """The stages that ran, and the warning if the joint one was set aside."""

    first: Fit | None
    second: Fit | None
    joint: Fit | None
    set_aside: list[str]

    @property
    def main(self) -> Fit:
        """The one that gives the estimate."""
        return next(filter(None, (self.joint, self.first, self.second)))


def run_stages(study: Study) -> Fits:
    problem = study.problem
    first = _stage_one(study) if problem.sought else None
    second = None if why_no_stage_two(problem) else _stage_two(study, first)
    # With one visit, a joint fit would only bend the rates to suit the prior of ρ₀.
    joins = problem.first_time and problem.gaps
    kept, set_aside = _joint(study, first, second) if first and joins else (None, [])
    return Fits(first, second, kept, set_aside)


def reconstruct_auto(problem: Problem, journal: Journal) -> Result:
    study = Study(problem, journal)
    first, second, kept, set_aside = fits = run_stages(study)
    main, no_second = fits.main, why_no_stage_two(problem)
    stages = [
        first.stage if first else skipped(STAGE_NAMES[0], "the coefficients are known"),
        second.stage if second else skipped(STAGE_NAMES[1], str(no_second)),
        *([kept.stage] if kept else []),
    ]
    journal.say("estimating the uncertainty")
    result = _result(study, main, stages)
    # Stage 1 has the same rows, and the same prior of the start, under any law. So a model that is
    # compared runs it even if it has no coefficient to recover.
    weighed = first or (_stage_one(Study(problem, journal)) if problem.compared else main)
    result.summary["log_evidence"] = weighed.log_evidence + weighed.ask(log_occam_factor)
    states = problem.states
    if origin := kept or second:
        rho0 = states.start(origin.fields())
    else:
        rho0 = np.maximum(states.start(problem.given if problem.first_time else main.fields()), 0)
    result.arrays |= states.labelled(rho0, "rho0")

    posterior = Posterior(_with_free_start(study, main) if main is first else main)
    posteriors = dict.fromkeys(problem.sought, posterior)
    of_origin = Posterior(origin) if origin and origin is not main else posterior
    posteriors |= dict.fromkeys(problem.open_starts, of_origin)
    add_uncertainty(result, posterior, posteriors)
    add_front_speed(result, study.defaults, posterior)
    result.summary["pace"] = past_pace(study.defaults, posterior.fit)
    add_diagnostics(result, study.defaults, main, posterior, posteriors)
    add_findings(result, study.defaults, posterior)
    mesh_errors = add_resolution(result, study.defaults, posterior.fields)
    add_cohort(result, study.defaults, posterior)
    summary = result.summary
    if problem.pooled:
        summary["pooled"] = pooled_record(result, study.defaults, posterior, mesh_errors)
    summary["warnings"] = [*set_aside, *summary["warnings"], *undetermined(result, study.defaults)]
    return result


@as_solve_errors()
def stage_one_alone(problem: Problem, journal: Journal) -> Result:
    """The coefficients and a start from which to forecast, without ρ₀ or uncertainty."""
    study = Study(problem, journal)
    fit = _stage_one(study)
    return _result(study, fit, [fit.stage])


def _stage_one(study: Study) -> Fit:
    """Fit the coefficients from the first snapshot on. Its errors make the start unknown too."""
    problem, defaults, firsts = study.problem, study.defaults, study.defaults.at(0)
    unknowns, data = coefficients(defaults), study.between(problem.first_time)
    trials, known = starts(defaults, unknowns), dict(problem.given)
    # A table's rows have no neighbours to be smoothed with; at time 0 they are the start.
    tables = [v for v in firsts if isinstance(v, Measured) and v.scan.sampler.scattered]
    decided = not set(problem.unseen) & set(problem.open_starts)
    if firsts and tables == firsts and decided and problem.gaps:
        known |= problem.starts_from({v.scan.shows: v.capped(defaults.thickness) for v in tables})
        data = [term for term in data if term.scan.time]
    else:
        unknowns += first_state.at_first_visit(defaults)
    fit = study.fit(STAGE_NAMES[0], unknowns, known, problem.first_time, data)
    return fit.run(map(fit.parameters.joined, trials))


def _stage_two(study: Study, first: Fit | None) -> Fit:
    """Fit ρ₀ with the coefficients held. Late data add little here, and wait for the joint fit."""
    problem, defaults = study.problem, study.defaults
    if first:
        fields = first.fields()
    else:
        profiles = first_state.profiles(defaults)
        fields = problem.given | {name: link(u)[0] for name, (link, u) in profiles.items()}
    shrunk = first_state.shrunk(problem, fields)
    densities = first_state.at_time_zero(defaults, shrunk)
    fields |= {
        name: problem.given[name] for name in set(problem.model.starts) - set(problem.open_starts)
    }
    days = sorted({visit.time for visit in defaults.all_visits})
    data = study.between(0, days[:2][-1] if first else np.inf)
    held = _of_scans(first) if first else {}
    fit = study.fit(STAGE_NAMES[1], densities, fields, 0.0, data, held)
    for key in fit.objective.hypers.keys() & held.keys() & {*defaults.noise_keys.values()}:
        # A ρ₀ that is still far off, or cannot fit, needs more noise than stage 1 found.
        fit.objective.hypers[key] = replace(defaults.noise_factors()[key], least=held[key])
    guesses = [shrunk]
    if problem.given.keys() & set(problem.open_starts):
        guesses.append({**shrunk, **problem.given})
    return fit.run(
        np.concatenate(
            [representation.nearest(defaults, d, guess[d.name], 1e-6) for d in densities]
        )
        for guess in guesses
    )


def _joint(study: Study, first: Fit, second: Fit | None) -> tuple[Fit | None, list[str]]:
    """Fit everything to all the data from time 0; or else a warning that says why not.

    The scans' errors stay as stage 1 found them, or they would hide a wrong time origin.
    """
    problem, fits = study.problem, filter(None, (first, second))
    unknowns, pieces, theta = dict[str, Parameter](), dict[str, np.ndarray](), dict[str, float]()
    for fit in fits:
        unknowns, theta = unknowns | fit.parameters.named, theta | dict(fit.point.theta)
        pieces |= fit.parameters.split(fit.point.coefficients)
    for name in set(problem.model.starts) - set(problem.open_starts):
        del unknowns[name]
    fit = study.fit(
        JOINT, unknowns.values(), problem.given, 0.0, study.between(0), _of_scans(first)
    )
    try:
        fit.run([fit.parameters.joined(pieces)], theta | dict(_of_scans(first)))
    except SolveError as error:
        return None, [
            f"The joint refinement was set aside, since a solve failed in it: {error}. "
            f"{_UNREFINED} Try a shorter [solver] time_step, or [bounds] on the coefficients."
        ]
    if _fits_as_well(fit, first):
        return fit, []
    return None, [
        "No initial density at time 0 explains the snapshots as well as starting from the first of "
        f"them does, so the joint refinement was set aside. {_UNREFINED} Check the time origin, or "
        "give rho0 more splines if it is sharp."
    ]


def _of_scans(fit: Fit) -> Theta:
    """The hyperparameters of the scans' errors."""
    theta, unknowns = fit.point.theta, fit.parameters.named
    return {key: value for key, value in theta.items() if key.partition(".")[0] not in unknowns}


def _fits_as_well(joint: Fit, first: Fit) -> bool:
    """Whether the joint fit gives up no more misfit than stage 1's free start can have gained."""
    terms = first.objective.likelihoods
    earlier = [k for k, term in enumerate(joint.objective.likelihoods) if term not in terms]
    misfit = joint.here.value - joint.here.squares[earlier].sum() / 2
    # That start also holds some of the first scans' own noise.
    begin, starts = first.objective.start, first.objective.sweeper.states.starts
    firsts = {t.scan.shows: k for k, t in [*enumerate(terms)][::-1] if t.scan.time == begin}
    copied = sum(max(terms[k].count - first.here.squares[k], 0) for k in firsts.values()) / 2
    freedom = first.ask(lambda laplace: sum(laplace.freedom()[name] for name in starts))
    return bool(misfit <= 1.01 * first.here.value + copied + 1.5 * freedom)


def _with_free_start(study: Study, fit: Fit) -> Fit:
    """The same estimate with an uncertain start, so that the first snapshot's noise is counted."""
    if fit.parameters.named.keys() & set(study.problem.model.starts):
        return fit
    point, fields, begin = fit.point, fit.fields(), fit.objective.start
    start = first_state.at_first_visit(study.defaults, fields)
    free = study.fit(
        fit.stage.name,
        [*fit.parameters.named.values(), *start],
        fields,
        begin,
        study.between(begin),
    )
    means = np.concatenate([one.prior.mean for one in start])
    here, pilot = (np.append(c, means) for c in (point.coefficients, point.pilot))
    free.stand_at(replace(point, coefficients=here, pilot=pilot, anchor=here))
    return free


def _result(study: Study, fit: Fit, stages: list[Stage]) -> Result:
    """The estimates, what was assumed, and the state from which a forecast starts."""
    problem, defaults, objective = study.problem, study.defaults, fit.objective
    used = [o for o in problem.observations if o.time >= objective.start]
    times = distinct_stops(objective.start, [*fit.point.times, *(o.time for o in used)])
    misfit = Misfit(problem.sweeper, [(o, np.empty(0)) for o in used], np.array(times))
    result = assemble_result(problem, "auto", stages, misfit, fit.fields(), defaults.noise)
    result.summary["assumptions"] = defaults.record
    result.summary["errors"] = scan_errors(defaults, fit)
    result.summary["burdens"] = _burdens(defaults, fit)
    result.summary["edge_error"] = edge_error(defaults, fit)
    result.summary["time_tolerance"] = defaults.time_tolerance(fit.point.theta)
    for j, bounds in enumerate(problem.sweeper.restarts.values()):
        result.arrays[f"least_{j}"], result.arrays[f"most_{j}"] = bounds
    if problem.model.errors.restart is None:
        result.arrays |= problem.states.labelled(last_seen(defaults, fit), "last")
    return result


def _burdens(defaults: Defaults, fit: Fit) -> list[dict]:
    """Each burden that was fitted, with its noise as given or first assumed."""
    return [
        {
            "time": term.scan.time,
            "shows": term.scan.shows,
            "measured": float(term.scan.values[0]),
            "fitted": float(term.scan.predict(state)[0]),
            "noise": float(defaults.burden_noise[term.scan]),
        }
        for term, state in zip(fit.objective.likelihoods, fit.here.states, strict=True)
        if isinstance(term, Total)
    ]
