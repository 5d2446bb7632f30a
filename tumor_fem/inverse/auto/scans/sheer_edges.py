"""Tumours that end at a sheer edge, as on maps of cellularity within a drawn outline.

Linear diffusion always leaves a tail, and only the porous law γ = D ρ ends a tumour at an edge.
That edge moves at √(D μ K / 2) and is √(2 D K / μ) thick, where K is the capacity. Collective.
"""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import numpy as np
from dolfinx import fem

from tumor_fem.inverse.auto.scans.layout import Layout
from tumor_fem.inverse.problem import Problem
from tumor_fem.model.equation import OpenExponent
from tumor_fem.observations.volumes import edge_speed, visits

# The thinnest edge that a mesh carries at the right speed, in spacings of its vertices.
_THINNEST = 2.5


def porous(layout: Layout) -> Problem | None:
    """The problem under the porous law, if the scans call for it and the user's settings allow."""
    problem = layout.problem
    model, unknown = problem.model, problem.unknowns["diffusion"]
    plain = isinstance(model.diffusion, Real | Mapping | fem.Function)
    free = unknown.kind != "known" and unknown.bounds == (0, np.inf)
    if not (layout.step.sheer and isinstance(model.exponent, OpenExponent) and plain and free):
        return None
    guess = problem.space.function(problem.given["diffusion"] / layout.step.dense)
    model = replace(model, exponent=1.0, diffusion=guess)
    return Problem(model, problem.observations, problem.unknowns, problem.sweeper.solver)


def thinnest_front(layout: Layout) -> dict[str, np.ndarray]:
    """The rates of the thinnest front that moves as the scans' edge does; none if they are moot.

    The scans give its speed, but of its thickness only that the mesh cannot match it.
    """
    problem, level = layout.problem, layout.step.level
    free = {"mu", "diffusion"} <= set(problem.sought) and "mu" not in problem.given
    if not (layout.step.sheer and layout.invasive and problem.model.exponent == 1 and free):
        return {}
    speed = edge_speed(visits(problem.snapshots, level), level)
    thickness = _THINNEST * layout.fronts.spacing
    if speed <= 0 or problem.model.treatments:
        return {}
    mu, given = np.full(layout.space.size, 2 * speed / thickness), problem.given["diffusion"]
    diffusion = given / problem.scales["diffusion"] * speed * thickness / layout.step.dense
    return {"mu": mu, "xi": problem.given.get("xi", mu / layout.step.dense), "diffusion": diffusion}


def notes(layout: Layout, given_exponent: float) -> list[str]:
    """What was assumed on account of a sheer edge."""
    found = []
    if layout.problem.model.exponent != given_exponent:
        found.append(
            "The tumour ends at a sheer edge, so the fit uses the porous law, γ = diffusion · ρ. "
            "Set exponent = 0 to keep linear diffusion."
        )
    if thinnest_front(layout):
        found.append(
            "A sheer edge shows its speed, but not how that divides between mu and the "
            "diffusivity. mu is held near the largest value whose front this mesh can carry, so "
            "it may be larger, and its interval does not allow for that."
        )
    return found
