"""Taylor's test of the adjoint gradient, and the identity between tangent and adjoint."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from tumor_fem.errors import as_solve_errors
from tumor_fem.inverse.assembly import why_no_stage_two
from tumor_fem.inverse.auto import coefficients, first_state, representation
from tumor_fem.inverse.auto.objective import Covariances, Objective
from tumor_fem.inverse.auto.stages import Study
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.misfit import Misfit
from tumor_fem.inverse.paper.first_guess import constant_rates, natural_scales
from tumor_fem.inverse.problem import Problem
from tumor_fem.inverse.unknowns import Unknown
from tumor_fem.model.equation import Model
from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import only_root, total
from tumor_fem.solvers.options import Solver
from tumor_fem.solvers.sweeps import Fields
from tumor_fem.solvers.timegrid import choose_times, weights_at

# The two steps of Taylor's test, as shares of an unknown's scale. A wrong slope shows only once
# the remainder's quadratic term is smaller, and the likelihoods curve more than the plain misfit.
_MISFIT_STEPS, _STEPS = (1e-3, 2.5e-4), (1e-4, 2.5e-5)
# The derivatives are those of the discrete scheme, so a coarse time grid tests them as well.
_TIME_TOLERANCE = 1e-2


@dataclass(frozen=True)
class GradientCheck:
    """The test of one unknown.

    Attributes:
        order: at which the Taylor remainder falls; 2 for a right gradient, 1 for a wrong one.
        mismatch: the relative gap between the tangent's and the adjoint's derivative.
    """

    order: float
    mismatch: float

    @property
    def passed(self) -> bool:
        return self.order > 1.8 and self.mismatch < 1e-7


def check_gradient(
    model: Model,
    observations: Iterable[Observation],
    unknowns: Mapping[str, str | Unknown] | None = None,
    solver: Solver | None = None,
) -> dict[str, GradientCheck]:
    """Test the derivative in each unknown, near the first guess. Collective.

    The objectives are those of the default method's stages, with their links, likelihoods and scan
    errors, and the paper's misfit. Each unknown gets the worst of its results.
    """
    solver = replace(solver or Solver(), tolerance=1e-14)
    problem = Problem(model, observations, unknowns, solver)
    with as_solve_errors():
        results = [_check_misfit(problem), *_check_stages(Study(problem, Journal()))]
    by_name = {name: [checks[name] for checks in results if name in checks] for name in results[0]}
    return {
        name: GradientCheck(
            float(np.min([check.order for check in checks])),
            float(np.max([check.mismatch for check in checks])),
        )
        for name, checks in by_name.items()
    }


def _check_stages(study: Study) -> Iterator[dict[str, GradientCheck]]:
    """Stage 1 in the coefficients and the first visit's state, and then stage 2 in ρ₀."""
    problem, defaults = study.problem, study.defaults
    problem.sweeper.implicit.loosen(1)
    start, fields = first_state.at_first_visit(defaults), dict(problem.given)
    profiles = {one.name: one.field(one.prior.mean)[0] for one in start}
    if problem.sought:
        rates, begin = coefficients.coefficients(defaults), problem.first_time
        objective = study.fit("", [*rates, *start], fields, begin, study.between(begin)).objective
        # A tumour that hardly changes keeps its edges, without which outlines have no gradient.
        still = coefficients.starts(defaults, rates)[1]
        point = objective.parameters.joined(still)
        yield check_objective(objective, point)
        fields = objective.parameters.fields(point)
    if not why_no_stage_two(problem):
        densities = first_state.at_time_zero(defaults, profiles)
        objective = study.fit("", densities, fields, 0.0, study.between(0)).objective
        parts = [representation.nearest(defaults, d, profiles[d.name], 1e-6) for d in densities]
        yield check_objective(objective, np.concatenate(parts))


def check_objective(objective: Objective, point: np.ndarray) -> dict[str, GradientCheck]:
    """Test an objective's derivative along a change of each parameter's coefficients."""
    comm, sweeper, parameters = objective.comm, objective.sweeper, objective.parameters
    fields, tangents = parameters.linearised(point)
    scans, times = [t.scan for t in objective.likelihoods], objective.grid(point, _TIME_TOLERANCE)
    theta = {key: hyper.start for key, hyper in objective.hypers.items()}
    covariances = only_root(comm, lambda: Covariances(objective, theta, point))
    here, checks = objective.evaluate(point, times, covariances), {}
    slopes: dict[int, np.ndarray] = {}
    for k, scan in enumerate(scans):
        for node, weight in weights_at(times, scan.time).items():
            slopes[node] = weight * here.slopes[k] + slopes.get(node, 0)
    for parameter, part in parameters:
        step = np.zeros(parameters.size)
        step[part] = parameter.scale * (1 + 0.5 * np.sin(np.arange(part.stop - part.start)))
        direction = {name: tangent @ step for name, tangent in tangents.items()}
        changes = enumerate(sweeper.tangent(fields, list(times), direction))
        tangent = sum(float(slopes[node] @ d) for node, (_, d) in changes if node in slopes)
        values = [
            objective.evaluate(point + h * step, times, covariances, adjoint=False).value
            for h in _STEPS
        ]
        derivatives = float(here.gradient @ step), total(comm, tangent)
        checks[parameter.name] = _compared(_STEPS, np.subtract(values, here.value), *derivatives)
    return checks


def _compared(
    steps: tuple[float, float], rises: np.ndarray, adjoint: float, tangent: float
) -> GradientCheck:
    """From the objective's rise over each of the steps, and its derivative by both methods."""
    far, near = np.abs(rises - adjoint * np.array(steps))
    order = np.log(far / near) / np.log(steps[0] / steps[1]) if near else np.inf
    return GradientCheck(float(order), abs(tangent - adjoint) / (abs(adjoint) or 1))


def _check_misfit(problem: Problem) -> dict[str, GradientCheck]:
    """The L² misfit of `--method paper`, in the fields' vertex values."""
    # Off the data and off zero, where a kink in a law such as ρ^κ would spoil the order.
    start = np.abs(problem.states.start(problem.first_seen)) + 0.05 * problem.peak
    fields = constant_rates(problem, start) | problem.states.as_start(start)
    observations = [o for o in problem.observations if o.time >= problem.first_time]
    begin = problem.first_time if observations[-1].time > problem.first_time else 0.0
    times = choose_times(
        problem.sweeper, fields, begin, [o.time for o in observations], _TIME_TOLERANCE
    )
    misfit = Misfit(problem.sweeper, [(o, o.sampler.volumes) for o in observations], times)

    space = problem.space
    unit = (space.points - space.low) / (space.high - space.low)
    shape = 1 + 0.5 * np.sin(5 * unit.sum(axis=1))
    sizes = {**natural_scales(problem), "diffusion": fields["diffusion"]}
    names = [name for name, unknown in problem.unknowns.items() if unknown.kind != "known"]
    return check_directions(misfit, fields, {name: sizes[name] * shape for name in names})


def check_directions(
    misfit: Misfit, fields: Fields, directions: Fields
) -> dict[str, GradientCheck]:
    """Test a misfit's derivative along a change of each named field."""
    space = misfit.sweeper.space
    value, gradient = misfit.gradient(fields, list(directions))
    checks = {}
    for name, direction in directions.items():
        adjoint = total(space.comm, gradient[name] * direction[: space.owned])
        tangent = 0.0
        changes = misfit.sweeper.tangent(fields, list(misfit.times), {name: direction})
        for node, (state, change) in enumerate(changes):
            if (slope := misfit.slope(node, state)) is not None:
                tangent += total(space.comm, slope @ change)
        values = [misfit({**fields, name: fields[name] + h * direction}) for h in _MISFIT_STEPS]
        checks[name] = _compared(_MISFIT_STEPS, np.subtract(values, value), adjoint, tangent)
    return checks
