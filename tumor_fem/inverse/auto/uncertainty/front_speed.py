"""How fast the tumour's edge moves, how much that speed wanders, and the edge's error. Collective.

The edge is the outermost outline, or else the contour at half the lowest of the visits' peaks.
With several species it is that of the problem's leading formula.
"""

from collections.abc import Sequence
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from tumor_fem.inverse.auto.defaults import Defaults
from tumor_fem.inverse.auto.fit import Fit
from tumor_fem.inverse.auto.likelihoods import Edge
from tumor_fem.inverse.auto.scans.visits import Measured
from tumor_fem.inverse.auto.uncertainty.posterior import Z95, Posterior
from tumor_fem.inverse.result import Result
from tumor_fem.observations.volumes import as_density, measured_volume, visits
from tumor_fem.parallel import total
from tumor_fem.solvers.contours import Contour, passage, shares_above

#: Changes of pace make the edge's variance grow as this power of the time. That is halfway between
#: a random walk, which forgets a change at once, and a change that lasts for ever.
PERSISTENCE = 1.5
#: A priori, the speed in a gap between visits scatters by this share of its mean. That prior
#: counts as this many gaps.
USUAL_SCATTER, PRIOR_GAPS = 0.4, 2


class _Gap(NamedTuple):
    """Two successive visits, the indices of their likelihoods, and the tissue at the later."""

    begin: float
    end: float
    earlier: int
    later: int
    tissue: np.ndarray


def edge_level(defaults: Defaults) -> float:
    lead = defaults.problem.lead
    levels = [one.level for scan, one in defaults.outlines.items() if scan.shows == lead]
    return min(levels or [visit.peak / 2 for visit in defaults.visits])


def leading(defaults: Defaults, fit: Fit) -> dict[float, int]:
    """By time, the index of a likelihood of the leading formula's scans."""
    scans, lead = (term.scan for term in fit.objective.likelihoods), defaults.problem.lead
    return {o.time: k for k, o in enumerate(scans) if o.shows == lead and not o.window}


def _gaps(defaults: Defaults, fit: Fit) -> list[_Gap]:
    """Those that hold no operation."""
    cavities, indices = defaults.problem.cavities, leading(defaults, fit)
    return [
        _Gap(begin, end, earlier, later, cavities.tissue_at(end))
        for (begin, earlier), (end, later) in pairwise(indices.items())
        if not any(begin <= time < end for time in cavities.times)
    ]


def _passages(defaults: Defaults, gaps: list[_Gap], states: Sequence[np.ndarray]) -> np.ndarray:
    """Three rows: each gap's duration, the volume that the states gain, and their edge's area."""
    space, level = defaults.space, edge_level(defaults)
    rows = [
        (
            gap.end - gap.begin,
            *passage(space, states[gap.earlier], states[gap.later], level, gap.tissue),
        )
        for gap in gaps
    ]
    return np.reshape(rows, (-1, 3)).T


def add_front_speed(result: Result, defaults: Defaults, posterior: Posterior) -> None:
    """The mean outward speed: the volume gained between visits, over the area and the time."""
    fit, point, space = posterior.fit, posterior.fit.point, defaults.space
    gaps = _gaps(defaults, fit)
    durations, gained, areas = _passages(defaults, gaps, fit.here.states)
    if not (swept := areas @ durations):
        return
    # The data decide the speed along a narrow ridge, so its gradient must be the Hessian's own.
    slopes: dict[int, np.ndarray] = {}
    for gap in gaps:
        for sign, k in ((-1, gap.earlier), (1, gap.later)):
            view, whole = fit.objective.views[k], fit.anchor_states[k]
            edge = Contour(
                space, np.where(gap.tissue, view.of(whole), np.nan), edge_level(defaults)
            )
            slope = sign * (edge.areas * edge.girths / edge.slopes) @ edge.pieces
            slopes[k] = slopes.get(k, 0) + view.pulled(whole, slope)
    gradient = fit.objective.pull_back(point.anchor, point.anchor_times, slopes)[0]
    speed = result.summary["front_speed"] = float(gained.sum() / swept)
    # The first and the last outline may each be drawn too wide, within half a voxel.
    voxel = max((outline.voxel for outline in defaults.outlines.values()), default=0)
    drawn = voxel / np.sqrt(6) / durations.sum()
    reach = float(np.hypot(posterior.interval(0, gradient / swept)[1], Z95 * drawn))
    result.summary["intervals"]["front_speed"] = [speed - reach, speed + reach]


def past_pace(defaults: Defaults, fit: Fit) -> dict[str, float] | None:
    """How the measured edge moved, in the `gaps` between visits in which the fit has an edge.

    In a mean `gap` it moved by `advance`, and departed by `scatter` from the model and from a
    steady drift. That model has uniform coefficients, since a field can turn a change of pace into
    a property of the tissue that the edge then crossed. `noise` is the scatter that the scans' own
    would give, if each measurement on the wrong side of the model's edge lay there by chance.
    """
    problem, level, gaps = defaults.problem, edge_level(defaults), _gaps(defaults, fit)
    durations, _, areas = _passages(defaults, gaps, fit.here.states)
    gaps, durations, areas = list(compress(gaps, areas)), durations[areas > 0], areas[areas > 0]
    if not gaps:
        return None
    fields = fit.fields()
    for name in (name for name in problem.sought if problem.unknowns[name].kind == "field"):
        fields[name] = np.full_like(fields[name], defaults.tumour_mean(fields[name]))
    states = fit.objective.shown(fit.objective.solution(fields, fit.point.times))
    _, gained, own = _passages(defaults, gaps, states)
    scans = {scan.time: scan for scan in visits(problem.series[problem.lead], level)}

    def excess(time: float, k: int) -> tuple[float, float]:
        """The scan's volume less the model's, at its own threshold and in its own field of view,
        and the variance of that by chance."""
        scan, volumes = scans[time], scans[time].sampler.volumes
        modelled = scan.sampler.matrix @ states[k] > (scan.threshold or level)
        wrong = modelled != (as_density(scan, level) > level)
        found = measured_volume(scan, level) - total(fit.comm, volumes @ modelled)
        return found, total(fit.comm, volumes**2 @ wrong)

    areas = (areas + own) / 2
    before = np.array([excess(gap.begin, gap.earlier) for gap in gaps]).T
    after = np.array([excess(gap.end, gap.later) for gap in gaps]).T
    departures, variances = (after[0] - before[0]) / areas, (after[1] + before[1]) / areas**2
    advances = gained / areas + departures
    lengths = durations / durations.mean()
    squares = np.array([(departures - lengths * departures.mean()) ** 2, variances])
    scatter, noise = np.sqrt(np.sum(squares / lengths**PERSISTENCE, 1) / max(len(gaps) - 1, 1))
    return {
        "gaps": len(gaps),
        "gap": float(durations.mean()),
        "advance": float(np.abs(advances).mean()),
        "scatter": float(scatter),
        "noise": float(noise),
    }


def edge_error(defaults: Defaults, fit: Fit) -> float:
    """The RMS distance of the later outlines from the fit's edge, from the volume between them."""
    between, area = 0.0, 0.0
    for term, state in zip(fit.objective.likelihoods, fit.here.states, strict=True):
        if isinstance(term, Edge) and term.scan.time > defaults.problem.first_time:
            between, area = between + term.volume_between(state), area + term.area
    return _rms_distance(between, area)


def contour_error(defaults: Defaults, fit: Fit) -> float:
    """The same for the contours of the later scans of density, where they have data."""
    space, level, between, area = defaults.space, edge_level(defaults), 0.0, 0.0
    scans = (term.scan for term in fit.objective.likelihoods)
    states = dict(zip(scans, fit.here.states, strict=True))
    for visit in (visit for visit in defaults.visits[1:] if isinstance(visit, Measured)):
        known, state = visit.seen & visit.tissue, states[visit.scan]
        ours, theirs = (
            shares_above(space, values, level)[0]
            for values in (state, np.where(known, visit.density, state))
        )
        between += total(space.comm, space.cell_volumes @ np.abs(ours - theirs))
        area += total(space.comm, Contour(space, np.where(known, state, np.nan), level).areas)
    return _rms_distance(between, area)


def _rms_distance(between: float, area: float) -> float:
    # A normal distance is on average √(2/π) of its RMS.
    return float(np.sqrt(np.pi / 2) * between / area) if area else 0.0
