"""How fast the fitted edge moves, which outlines decide, and how far it errs. Collective."""

from itertools import pairwise

import numpy as np

from tumor_fem.inverse.auto.defaults import Defaults
from tumor_fem.inverse.auto.fit import Fit
from tumor_fem.inverse.auto.likelihoods import Edge
from tumor_fem.inverse.auto.uncertainty.posterior import Z95, Posterior
from tumor_fem.inverse.result import Result
from tumor_fem.parallel import total
from tumor_fem.solvers.contours import Contour, volume_above


def add_front_speed(result: Result, defaults: Defaults, posterior: Posterior) -> None:
    """The mean outward speed: the volume gained between visits, over the edge's area and the time.

    The edge is the outermost outline, or else half the lowest of the visits' peaks. A gap that
    holds an operation does not count.
    """
    fit, point = posterior.fit, posterior.fit.point
    gained, swept, span, _ = _sweep(defaults, fit, fit.here.states)
    if not swept:
        return
    # The data decide the speed along a narrow ridge, so its gradient must be the Hessian's own.
    slopes = _sweep(defaults, fit, fit.anchor_states)[3]
    gradient = fit.objective.pull_back(point.anchor, point.anchor_times, slopes)[0]
    speed = result.summary["front_speed"] = gained / swept
    # The first and the last outline may each be drawn too wide, within half a voxel.
    drawn = max((o.voxel for o in defaults.outlines.values()), default=0) / np.sqrt(6) / span
    reach = float(np.hypot(posterior.interval(0, gradient / swept)[1], Z95 * drawn))
    result.summary["intervals"]["front_speed"] = [speed - reach, speed + reach]


def _sweep(
    defaults: Defaults, fit: Fit, states: list[np.ndarray]
) -> tuple[float, float, float, dict[int, np.ndarray]]:
    """The volume gained, the area's integral in time, that time, and the gain's slope by state."""
    space, problem, terms = defaults.space, defaults.problem, fit.objective.likelihoods
    levels = [outline.level for outline in defaults.outlines.values()]
    level = min(levels or [visit.peak / 2 for visit in defaults.visits])
    visits = {term.scan.time: k for k, term in enumerate(terms) if not term.scan.window}
    gained, swept, span, slopes = 0.0, 0.0, 0.0, {k: np.zeros(space.size) for k in visits.values()}
    for (begin, earlier), (end, later) in pairwise(visits.items()):
        if any(begin <= time < end for time in problem.cavities.times):
            continue
        span += end - begin
        tissue = problem.cavities.tissue_at(end)
        for sign, k in ((-1, earlier), (1, later)):
            edge = Contour(space, np.where(tissue, states[k], np.nan), level)
            gained += sign * volume_above(space, states[k], level, tissue)
            swept += (end - begin) * total(space.comm, edge.areas) / 2
            slopes[k] += sign * (edge.areas / edge.slopes) @ edge.pieces
    return gained, swept, span, slopes


def edge_error(defaults: Defaults, fit: Fit) -> float:
    """The RMS distance of the later outlines from the fit's edge, from the volume between them."""
    between, area = 0.0, 0.0
    for term, state in zip(fit.objective.likelihoods, fit.here.states, strict=True):
        if isinstance(term, Edge) and term.scan.time > defaults.problem.first_time:
            between, area = between + term.volume_between(state), area + term.area
    # A normal distance is on average √(2/π) of its RMS.
    return float(np.sqrt(np.pi / 2) * between / area) if area else 0.0
