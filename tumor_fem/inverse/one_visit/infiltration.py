"""From one visit to the tumour's origins, and its density below what the scan shows."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from tumor_fem.errors import as_solve_errors
from tumor_fem.inverse.agreement import agreement
from tumor_fem.inverse.auto.stages import Study
from tumor_fem.inverse.auto.uncertainty.posterior import Posterior
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.memory_estimate import expected_memory
from tumor_fem.inverse.one_visit import findings
from tumor_fem.inverse.one_visit.model_error import LEAST_SHARE, corrected
from tumor_fem.inverse.one_visit.origin_search import fit_origins
from tumor_fem.inverse.one_visit.setting import caveats, one_visit_problem
from tumor_fem.inverse.result import Result
from tumor_fem.inverse.unknowns import Unknown
from tumor_fem.inverse.verdict import add_verdict
from tumor_fem.limits import check_share
from tumor_fem.model.equation import Model
from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import total
from tumor_fem.solvers.options import Solver

# One visit has no start and no forecast for these defaults to act on.
_UNUSED = ("errors.restart", "model.front_thickness")


def infiltration(
    model: Model,
    observations: Iterable[Observation],
    unknowns: Mapping[str, str | Unknown] | None = None,
    *,
    solver: Solver | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Estimate the density everywhere, and the origins, from one visit. Collective.

    The fields are `density`, `density_std` and `grown`, the model's own solution. The summary has
    `origins`, and as `constants` the lengths and ratios that one scan can fix. The model's
    diffusion gives only a pattern, which `unknowns` may free by tissue or as a field.
    """
    observations, journal = list(observations), Journal(progress)
    problem = one_visit_problem(model, observations, unknowns, solver)
    check_share(expected_memory(problem), problem.comm, "the fit")
    with threadpool_limits(1), as_solve_errors():
        study = Study(problem, journal)
        fit, defaults = fit_origins(study), study.defaults
        posterior = Posterior(fit)
        journal.say("estimating the uncertainty")
        grown = fit.here.states[0]
        estimate = corrected(defaults, grown, findings.density_std(posterior), model.errors)
        spread = findings.widened(posterior, estimate.share)
        summary = findings.origins(posterior, spread, estimate.density)
        # The lengths rest on the front's shape, whose error an outline cannot show.
        spread = findings.widened(posterior, max(estimate.share, LEAST_SHARE))
        summary |= findings.lengths(defaults, posterior, spread)

    arrays = {"density": estimate.density, "density_std": estimate.std, "grown": grown}
    arrays |= {f"data_{j}": o.sampler.to_picture(o.values) for j, o in enumerate(problem.snapshots)}
    notes, warnings = caveats(model, observations, unknowns)
    summary |= {
        "time": observations[0].time,
        "laws": model.written(),
        "model_error": estimate.share,
        "observations": [_agreement(scan, arrays) for scan in problem.snapshots],
        "agreement": [agreement(problem.snapshots[0], grown) | {"time": observations[0].time}],
        "assumptions": {key: item for key, item in defaults.record.items() if key not in _UNUSED},
        "log_evidence": fit.log_evidence,
        "stages": [asdict(fit.stage)],
        "vertices": problem.space.vertex_count,
        "cells": problem.space.cell_count,
        "notes": notes,
        "warnings": [*warnings, *summary["warnings"], *problem.warnings],
    }
    add_verdict(summary)
    return Result(model.mesh, model.tissues, summary, arrays)


def _agreement(scan: Observation, arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """For the estimate and the model alone: Dice with an outline, or the relative L² error."""
    rows, found = scan.sampler, dict[str, Any](source=scan.name, threshold=scan.threshold)

    def integral(values: np.ndarray) -> float:
        return total(rows.space.comm, rows.volumes @ values)

    for name in ("density", "grown"):
        if scan.threshold:
            found[name] = {"dice": agreement(scan, arrays[name])["dice"]}
        else:
            error = integral((rows.matrix @ arrays[name] - scan.values) ** 2)
            found[name] = {"l2_error": float(np.sqrt(error / integral(scan.values**2)))}
    return found
