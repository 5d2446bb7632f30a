"""The entry to the inverse problem."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict

from threadpoolctl import threadpool_limits

from tumor_fem.errors import InputError, as_solve_errors
from tumor_fem.inverse.auto.stages import reconstruct_auto
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.memory_estimate import expected_memory
from tumor_fem.inverse.paper.two_stages import reconstruct_paper
from tumor_fem.inverse.problem import Problem
from tumor_fem.inverse.result import Result
from tumor_fem.inverse.unknowns import Unknown
from tumor_fem.inverse.verdict import add_verdict
from tumor_fem.limits import check_share
from tumor_fem.model.equation import Model
from tumor_fem.observations.observation import Observation
from tumor_fem.solvers.options import Solver

METHODS = {"auto": reconstruct_auto, "paper": reconstruct_paper}


def reconstruct(
    model: Model,
    observations: Iterable[Observation],
    unknowns: Mapping[str, str | Unknown] | None = None,
    *,
    method: str = "auto",
    solver: Solver | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Recover μ, ξ and ρ₀ from observations. Collective.

    `unknowns` changes how a coefficient, or "rho0", is treated. `progress` is called on
    every rank with a line of text at each iteration.
    """
    return run_method(Problem(model, observations, unknowns, solver), method, Journal(progress))


def run_method(problem: Problem, method: str, journal: Journal) -> Result:
    if method not in METHODS:
        raise InputError(f"the method must be one of {', '.join(METHODS)}, not {method!r}")
    if method == "paper" and problem.model.cohort:
        raise InputError("--method paper cannot take its prior from a cohort")
    check_share(expected_memory(problem), problem.comm, "the reconstruction")
    with threadpool_limits(1), as_solve_errors():
        result = METHODS[method](problem, journal)
    add_verdict(result.summary)
    result.summary["solver"] = asdict(problem.sweeper.solver)
    result.summary["warnings"] += problem.warnings_under(method)
    return result
