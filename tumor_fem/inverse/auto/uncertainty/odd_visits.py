"""Find a visit that is at odds with the others, and say in what. Collective."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tumor_fem.inverse.auto.defaults import Defaults
from tumor_fem.inverse.auto.fit import Fit
from tumor_fem.inverse.auto.scans.visits import Measured
from tumor_fem.inverse.auto.uncertainty.front_speed import edge_level, leading
from tumor_fem.inverse.auto.uncertainty.outlier_test import Outlier, outliers
from tumor_fem.inverse.auto.uncertainty.posterior import Posterior
from tumor_fem.parallel import largest, summed

# It takes this many visits for one to differ from the rest.
_FEWEST = 3
# How often a study of sound visits may have one of them named.
_FALSE_ALARMS = 0.05
# The data cannot choose between two explanations whose p-values are within this factor.
_AS_GOOD = 20.0
# A difference matters from this share of the tumour's radius, density or cells on,
_NOTABLE = 0.05
# and a separate lesion from this share of its cells, which in 3D is a quarter of its width.
_LESION = 0.02

Finding = dict[str, Any]

_TEXTS = {
    "gain": "its densities are {size:+.0%} off what the other visits predict. If the scanner or "
    "its calibration changed, correct that with `scale`; if a treatment began, add it to the case.",
    "lasting": "from it on, the densities are {size:+.0%} off what the earlier visits predict. "
    "If the scanner or its calibration changed, correct these scans with `scale`.",
    "offset": "its densities are {size:+.2g} off what the other visits predict, everywhere. "
    "Subtract its background.",
    "edge": "its whole edge lies {length:.2g} {side} where the other visits predict it. Check its "
    "date and how it was outlined; if a treatment began or ended, add that to the case.",
    "shift": "it is displaced by about {length:.2g}. Check the registration with "
    "`tumor-fem check --out`.",
}


def odd_visit(defaults: Defaults, posterior: Posterior) -> Finding | None:
    """Its `source` and `time`, the `kind` and `size` of what differs, and a `warning`.

    `suspects` lists every source that would explain the misfit as well.
    """
    # One species of several may well appear apart from the rest, or rise and then fall.
    whole = defaults.problem.views.share(defaults.problem.lead) == 1
    if whole and (lesion := _new_lesion(defaults)):
        return lesion
    if len(defaults.visits) < _FEWEST:
        return None
    turn = _turn(defaults, posterior.fit) if whole else None
    suspects = _suspects(defaults, posterior)
    # If the last visit but one is too large, the last only looks like a turn.
    before, last = (visit.time for visit in defaults.visits[-2:])
    if turn and (turn["time"] < last or {suspect.time for suspect in suspects} != {before}):
        return turn
    return _described(suspects, defaults) if suspects else None


def _finding(defaults: Defaults, time: float, kind: str, size: float, text: str) -> Finding:
    source = _sources(defaults)[time]
    warning = f"{source} is at odds with the other visits: {text}"
    found = {"source": source, "time": time, "kind": kind, "size": float(size)}
    return found | {"suspects": [source], "warning": warning}


def _sources(defaults: Defaults) -> Mapping[float, str]:
    return {visit.time: visit.scan.name for visit in defaults.visits}


def _new_lesion(defaults: Defaults) -> Finding | None:
    """The first separate part of a visit's tumour where the earlier visits show next to nothing."""
    space, level, first = defaults.space, edge_level(defaults), defaults.visits[0]
    earlier, seen = np.zeros(space.size), np.zeros(space.size, bool)
    for visit in defaults.visits:
        if defaults.problem.cavities.any_before(visit.time):
            # What regrows after an operation comes from cells that no scan has shown.
            break
        density = visit.shown * (visit.density if isinstance(visit, Measured) else level)
        # Faint tumour may join two lesions, and a faint lesion may not reach the edge's level.
        for tumour in (density >= level, visit.shown) * (visit is not first):
            parts = defaults.fronts.parts(tumour)
            count = int(largest(space.comm, parts)) + 1
            fields = density * tumour, np.where(seen, earlier, density) * tumour
            sums = [np.bincount(parts, space.mass_share * field, count) for field in fields]
            now, before = summed(space.comm, np.array(sums))
            new = before < _NOTABLE * np.minimum(now, before.sum())
            if (share := now[new].max(initial=0) / (now.sum() or 1)) > _LESION:
                text = (
                    f"it has a separate lesion, with {share:.0%} of its tumour, that the earlier "
                    "scans lack. The model cannot seed one, so the rates may be distorted. Mask it "
                    "out, or fit only the visits from this one on."
                )
                return _finding(defaults, visit.time, "lesion", share, text)
        earlier, seen = np.maximum(earlier, density), seen | visit.seen
    return None


def _turn(defaults: Defaults, fit: Fit) -> Finding | None:
    """The visit from which a growing tumour shrinks, or the reverse, if the fit does not follow.

    Its size is the integral of a scan's values, which for a segmentation is the volume.
    """
    states = {time: fit.here.states[k] for time, k in leading(defaults, fit).items()}
    scans = [visit.scan for visit in defaults.visits if visit.time in states]
    if len({scan.threshold for scan in scans}) > 1:
        return None
    local = [np.array([o.values, o.predict(states[o.time])]) @ o.sampler.volumes for o in scans]
    measured, fitted = summed(fit.comm, np.array(local)).T
    for side, words in (
        (1, "grew up to {}, and then shrank"),
        (-1, "shrank up to {}, and then grew"),
    ):
        top = int(np.argmax(side * measured))
        rise, fall = side * (measured[top] - measured[[0, -1]])
        lasts = top + 1 < len(scans) and side * (measured[top + 1] - measured[-1]) >= 0
        followed = side * (fitted[top] - fitted[-1]) > fall / 2
        if min(rise, fall) > _NOTABLE * measured[top] > 0 and lasts and not followed:
            size = measured[-1] / measured[top] - 1
            gain = "" if scans[0].threshold else ", unless the scanner's gain changed"
            text = (
                f"the tumour {words.format(scans[top].name)} by {abs(size):.0%}{gain}. Constant "
                "rates cannot follow that turn, so they are an average over it. Add any treatment "
                "to the case, or fit only the visits from the turn on."
            )
            return _finding(defaults, scans[top + 1].time, "turn", size, text)
    return None


def _suspects(defaults: Defaults, posterior: Posterior) -> list[Outlier]:
    """The best explanation of the misfit, if it is significant and matters, and any as good."""
    tests = outliers(defaults, posterior.fit, posterior.repeats)
    if not tests or (best := tests[0]).p_value > _FALSE_ALARMS or abs(best.share) < _NOTABLE:
        return []
    found = [test for test in tests if test.p_value <= _AS_GOOD * best.p_value]
    # A misfit that many visits explain alike is the model's, and no visit's.
    return found if len({test.time for test in found}) <= _FEWEST else []


def _described(suspects: list[Outlier], defaults: Defaults) -> Finding:
    best, sources = suspects[0], _sources(defaults)
    side = "outside" if best.size > 0 else "inside"
    text = _TEXTS["lasting" if best.lasting else best.kind]
    text = text.format(size=best.size, length=abs(best.size), side=side)
    text += " If the scans are sound, the model does not suit them."
    found = _finding(defaults, best.time, best.kind, best.size, text)
    if len(times := sorted({suspect.time for suspect in suspects})) > 1:
        found["warning"] = (
            f"One of {', '.join(sources[time] for time in times)} is at odds with the other "
            f"visits, and the data cannot tell which. If it is {found['source']}, {text}"
        )
    return found | {"suspects": [sources[time] for time in times]}
