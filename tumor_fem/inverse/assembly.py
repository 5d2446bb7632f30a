"""The parts of a result that all methods share. Collective."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from tumor_fem.inverse.agreement import agreement
from tumor_fem.inverse.misfit import Misfit
from tumor_fem.inverse.optimiser import Stage
from tumor_fem.inverse.problem import Problem
from tumor_fem.inverse.result import Result
from tumor_fem.observations.combinations import combinations
from tumor_fem.observations.observation import Observation
from tumor_fem.observations.volumes import visits, volume_table
from tumor_fem.parallel import total
from tumor_fem.solvers.sweeps import Fields

STAGE_NAMES = ("coefficients", "initial density")


def skipped(name: str, why: str) -> Stage:
    return Stage(name, converged=True, reason=f"nothing to recover: {why}")


def why_no_stage_two(problem: Problem) -> str | None:
    if problem.first_time == 0:
        return "the first snapshot is at time 0, so it is the initial density"
    return None if problem.open_starts else "rho0 is known"


def assemble_result(
    problem: Problem,
    method: str,
    stages: list[Stage],
    misfit: Misfit,
    fields: Fields,
    noise: Mapping[Observation, float | None] | None = None,
) -> Result:
    """The parts of a result that all methods share, for the solution from `fields`.

    `misfit` is the fit that gave the coefficients; its starting state is stored as "start".
    """
    model, states = problem.model, problem.states
    arrays = {name: fields[name] for name in model.coefficients}
    arrays |= states.labelled(states.start(fields), "start")
    later = [o for o in problem.snapshots if o.time > problem.first_time] or problem.snapshots
    scored = [o for o in later if o.threshold is None] or later
    fits, squares, count = [], 0.0, 0.0
    judged = [scan for scans in problem.series.values() for scan in visits(scans, 0)]
    agreed, days = list[dict](), sorted({o.time for o in problem.snapshots})
    shown = [(o, np.empty(0)) for o in dict.fromkeys([*misfit.weights, *problem.snapshots])]
    for observation, whole in Misfit(misfit.sweeper, shown, misfit.times).states(fields):
        state = np.ascontiguousarray(problem.views[observation.shows].of(whole))
        residual = total(problem.comm, (observation.predict(state) - observation.values) ** 2)
        rows = total(problem.comm, len(observation.values))
        fit = {"source": observation.name, "time": observation.time, "window": observation.window}
        fit |= {"noise": (noise or {}).get(observation), "threshold": observation.threshold}
        fit["shows"] = observation.shows
        fits.append(fit | {"values": int(rows), "rms_residual": float(np.sqrt(residual / rows))})
        if observation.window:
            continue
        index = problem.snapshots.index(observation)
        arrays[f"data_{index}"] = observation.sampler.to_picture(observation.values)
        arrays[f"fit_{index}"] = observation.sampler.to_picture(observation.predict(state))
        if states.count > 1:
            arrays |= states.labelled(whole, f"density_{days.index(observation.time)}")
        if observation in judged:
            arrays[f"solution_{len(agreed)}"] = state
            agreed.append(agreement(observation, state))
        if observation in scored:
            squares, count = squares + residual, count + rows
    summary: dict[str, Any] = {
        "method": method,
        **model.described(),
        "symmetry": problem.space.symmetry,
        "peak": problem.peak,
        "unknowns": {name: unknown.kind for name, unknown in problem.unknowns.items()},
        "stages": [asdict(stage) for stage in stages],
        "constants": {},
        "rms_residual": float(np.sqrt(squares / max(count, 1))),
        "warnings": [],
        "notes": [
            f"The stage '{stage.name}' was skipped, with {stage.reason}."
            for stage in stages
            if not stage.evaluations
        ],
        "snapshot_times": [snapshot.time for snapshot in problem.snapshots],
        "observations": fits,
        "agreement": agreed,
        "assumptions": {},
        "log_evidence": None,
        "start_time": float(misfit.times[0]),
        "time_steps": len(misfit.times) - 1,
        "vertices": problem.space.vertex_count,
        "cells": problem.space.cell_count,
    }
    if all(observation.threshold for observation in problem.observations):
        summary["warnings"].append(
            "Segmentations alone show only where the density crosses a threshold. They give the "
            "speed of that edge, but not the density on either side of it, nor the capacity. Go by "
            "the speed: to split it into growth and diffusion takes outlines at two thresholds."
        )
    measured = {f"volumes_{j}": volume_table(o) for j, o in enumerate(problem.snapshots)}
    for scan in combinations(problem.snapshots, problem.views):
        measured[f"volumes_of_{scan.shows}_{days.index(scan.time)}"] = volume_table(scan)
    return Result(model.mesh, model.tissues, summary, arrays, measured=measured)
