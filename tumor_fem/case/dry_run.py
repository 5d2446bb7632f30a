"""Raise what a case's runs would raise before their first time step. Collective."""

from tumor_fem.case.loading import Case
from tumor_fem.case.margins import later_outline
from tumor_fem.case.parameters import true_values
from tumor_fem.case.timeline import days
from tumor_fem.errors import blamed_on
from tumor_fem.inverse.assembly import why_no_stage_two
from tumor_fem.inverse.auto.defaults import Defaults
from tumor_fem.inverse.one_visit.foci import outlines_of
from tumor_fem.inverse.problem import Problem
from tumor_fem.limits import check_mesh_size
from tumor_fem.parallel import only_root
from tumor_fem.predict.simulation import starting_fields
from tumor_fem.solvers.sweeps import Sweeper
from tumor_fem.solvers.timegrid import coarsest_times


def try_runs(case: Case, problem: Problem | None) -> None:
    """For the fit, if there is a `problem`, and for any [simulate] and [forecast]."""
    model = case.model
    if problem and problem.one_visit:
        only_root(problem.comm, lambda: later_outline(case))
    with blamed_on(case.path):
        if problem:
            times = case.settings.get("forecast", {}).get("times", [])
            _try_fit(problem, [days(time, case.time_origin) for time in times])
        if "simulate" in case.settings:
            _try_simulation(case, Sweeper(model, case.solver))


def _try_fit(problem: Problem, forecast_times: list[float]) -> None:
    times = [seen.time for seen in problem.observations + problem.burdens]
    coarsest_times(problem.sweeper, 0.0, times)
    if forecast_times and not problem.one_visit:
        with blamed_on("[forecast]"):
            coarsest_times(problem.sweeper, problem.snapshots[-1].time, forecast_times)
    for name in (
        problem.sought if why_no_stage_two(problem) else [*problem.sought, *problem.open_starts]
    ):
        if problem.unknowns[name].kind == "per-tissue":
            problem.pieces(name)
    # These refuse scans from which no fit can start.
    Defaults(problem)
    if problem.one_visit:
        outlines_of(problem)


def _try_simulation(case: Case, sweeper: Sweeper) -> None:
    plan, space = case.settings["simulate"], sweeper.space
    truth = {name: case.domain.field(value) for name, value in true_values(case.settings).items()}
    with blamed_on("[simulate]"):
        fields = starting_fields(sweeper, truth, plan["times"])
        coarsest_times(sweeper, 0.0, [*plan["times"], *plan.get("window_times", [])])
        cells = space.cell_count * 2 ** (space.dim * min(plan.get("refine", 0), 40))
        check_mesh_size(cells, space.dim, space.comm)
    sweeper.try_options(max(plan["times"]) / 50 or 1, fields)
