"""Taylor's test of the adjoint gradient, and the identity between tangent and adjoint."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from tumor_fem.inverse.misfit import Misfit
from tumor_fem.inverse.paper.first_guess import constant_rates, natural_scales
from tumor_fem.inverse.problem import Problem
from tumor_fem.inverse.unknowns import Unknown
from tumor_fem.model.equation import Model
from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import total
from tumor_fem.solvers.options import Solver
from tumor_fem.solvers.sweeps import Fields
from tumor_fem.solvers.timegrid import choose_times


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
    """Test the misfit's derivative in each unknown, near the first guess. Collective."""
    solver = replace(solver or Solver(), tolerance=1e-14)
    problem = Problem(model, observations, unknowns, solver)
    # Off the data and off zero, where a kink in a law such as ρ^κ would spoil the order.
    start = np.abs(problem.density_at(problem.first_time)) + 0.05 * problem.peak
    fields = constant_rates(problem, start) | {"rho0": start}
    observations = [o for o in problem.observations if o.time >= problem.first_time]
    begin = problem.first_time if observations[-1].time > problem.first_time else 0.0
    times = choose_times(problem.sweeper, fields, begin, [o.time for o in observations], 1e-2)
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
        remainders = [
            abs(misfit({**fields, name: fields[name] + h * direction}) - value - h * adjoint)
            for h in (1e-3, 2.5e-4)
        ]
        order = np.log(remainders[0] / remainders[1]) / np.log(4) if remainders[1] else np.inf
        checks[name] = GradientCheck(float(order), abs(tangent - adjoint) / (abs(adjoint) or 1))
    return checks
