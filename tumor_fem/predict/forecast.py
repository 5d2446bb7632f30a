"""Carry a finished reconstruction forward in time, with its uncertainty."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.inverse.draws import Draws, moved
from tumor_fem.inverse.result import Result, stored_verdict
from tumor_fem.model.equation import Model
from tumor_fem.model.species import prefixes
from tumor_fem.model.treatment import Treatment
from tumor_fem.model.views import SUM
from tumor_fem.predict.channels import Channels, Threshold
from tumor_fem.predict.forecast_bands import Drift, add_spread, amplified
from tumor_fem.predict.pace import Pace
from tumor_fem.predict.simulation import states_at
from tumor_fem.predict.tumour_volumes import observed_volumes
from tumor_fem.solvers.contours import passage
from tumor_fem.solvers.options import Solver
from tumor_fem.solvers.sweeps import Fields, Sweeper
from tumor_fem.solvers.timegrid import choose_times, distinct_stops, node_of

SAMPLES = 40
_TIME_TOLERANCE = 3e-4
_CURVE_POINTS = 12
# Up to the last scan a draw is linearised, by a finite difference over this share of it.
_SMALL = 1e-3
# Parameters that the data decide only together lie on a curved ridge, which a Gaussian draw leaves
# if a logarithm departs by more than this. A wider draw is shrunk, and its effect scaled up again.
_LINEAR = 0.4


def forecast(
    model: Model,
    result: Result,
    times: Iterable[float],
    *,
    threshold: Threshold = None,
    samples: int = SAMPLES,
    treatments: Sequence[Treatment] | None = None,
    solver: Solver | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """The density at later `times`, from the model that `result` was fitted with. Collective.

    `treatments` takes the place of the model's from the last scan on. `threshold` is the density
    that counts as tumour; by default half of the last scan's peak. The fields are `density_j`,
    `density_std_j` and `probability_j` for the j-th time in order, and the summary has the volumes.
    Those are of the sum of any species. Each of several has the same with the prefix `NAME_`, and
    an entry in the summary's `by_species`; `threshold` may then be a dict by name, or "rho".
    """
    fields, model = result.fields_on(model), result.fitted(model)
    times, last = sorted(set(times)), result.summary["snapshot_times"][-1]
    if not times or not last <= times[0] <= times[-1] < np.inf:
        raise InputError(f"a forecast needs times at or after the last scan, at time {last:g}")
    check_settings(threshold, samples)
    if treatments is not None:
        if any(time < last for treatment in treatments for time in treatment.given_at()):
            raise InputError(
                f"another treatment cannot begin before the last scan, at time {last:g}"
            )
        given = filter(None, (treatment.before(last) for treatment in model.treatments))
        model = replace(model, treatments=[*given, *treatments])
        fields = result.fields_on(model)

    sweeper = Sweeper(model, solver)
    sweeper.equation.set_peak(result.summary.get("peak", 1.0))
    space, states, own = sweeper.space, sweeper.states, prefixes(model.names).values()
    starts = {f"{prefix}start": f"{prefix}rho0" for prefix in own}
    estimates = {name: fields[name] for name in model.coefficients}
    estimates |= {key: fields[name] for key, name in starts.items()}
    draws = Draws(result.posterior, estimates, space, model.tissues, own)
    if samples > draws.count > 0:
        raise InputError(f"the result holds {draws.count} posterior draws, not {samples}")
    scans = sorted(set(result.summary["snapshot_times"]))
    drift = Drift(space, result, sweeper.equation.cavities)
    _restore_restarts(sweeper, result, scans)
    restarts = sweeper.restarts
    begin = result.summary["start_time"]
    tolerance = max(_TIME_TOLERANCE, result.summary.get("time_tolerance", 0) / 2)
    past = choose_times(sweeper, fields, begin, scans, tolerance)

    def at_last_scan(fields: Fields) -> np.ndarray:
        sweeper.restarts = restarts
        state = sweeper.restarted(states_at(sweeper, fields, past, [last])[0], last)[0]
        # The last scan has had its effect.
        sweeper.restarts = {}
        return state * states.each(sweeper.equation.cavities.tissue_at(last))

    fitted = at_last_scan(fields)
    now = (
        states.start(result.as_start(model, "last")) if "last" in result.arrays else fitted.clip(0)
    )
    # The fit's uncertainty carries over only as far as the scan has left the fit in place.
    left = np.minimum(now, fitted).clip(0) / np.maximum(np.maximum(now, fitted), 1e-300)
    channels, ahead = Channels(sweeper.equation, now, threshold), result.fields_ahead(model)
    onset = fields | ahead | states.as_start(now)
    stops = distinct_stops(last, [*times, *np.linspace(last, times[-1], _CURVE_POINTS + 1)])
    future = choose_times(sweeper, onset, last, stops, max(_TIME_TOLERANCE, tolerance / 4))
    wanted = [node_of(np.array(stops), time) for time in times]

    def onward(fields: Fields) -> list[np.ndarray]:
        """The channels at `stops`, without the mesh's undershoot ahead of a sharp front."""
        return [channels.of(state.clip(0)) for state in states_at(sweeper, fields, future, stops)]

    @lru_cache(1)
    def change_by_now(pair: int) -> np.ndarray:
        """A draw's change of the state at the last scan, to first order. The full model would take
        a Gaussian draw away from the data, since the posterior is Gaussian only to that order."""
        up, down = (
            {starts.get(name, name): move for name, move in d.items()}
            for d in (draws.at(2 * pair + k, _SMALL) for k in (0, 1))
        )
        nudged = {n: f + (up.get(n, 0) - down.get(n, 0)) / 2 for n, f in fields.items()}
        return left * (at_last_scan(nudged) - fitted) / _SMALL

    share = _LINEAR / max(draws.widest(), _LINEAR)

    def measured(course: Iterable[np.ndarray]) -> np.ndarray:
        """[channel, volume or burden, stop]."""
        pairs = zip(course, stops, strict=True)
        return np.stack([channels.measures(*pair) for pair in pairs], axis=2)

    def carry(index: int) -> tuple[np.ndarray, np.ndarray]:
        """One draw's channels at `times`, and their measures at `stops`."""
        moves, side = draws.at(index, share, ahead), (-1) ** index
        drawn = {name: onset[name] + moves.get(name, 0) for name in model.coefficients}
        drawn |= states.as_start(moved(now, side * share * change_by_now(index // 2)))
        courses = np.stack(onward(drawn), axis=1)
        for channel, stop in np.ndindex(courses.shape[:2]):
            pair = likeliest[stop][channel], courses[channel, stop]
            courses[channel, stop] = amplified(space, *pair, 1 / share)
        shifts = pace.displacements(index, samples)
        courses = channels.displaced(courses, lambda own: drift.drawn(own, stops, index, shifts))
        return courses.swapaxes(0, 1)[wanted], measured(courses.swapaxes(0, 1))

    likeliest = onward(onset)
    steps = zip(
        pairwise(rows[0] for rows in likeliest),
        map(sweeper.equation.cavities.tissue_at, stops[1:]),
        strict=True,
    )
    passages = (passage(space, *pair, channels.levels[0], tissue) for pair, tissue in steps)
    advances = np.array([gained / area if area else 0.0 for gained, area in passages])
    pace = Pace(result.summary, model.errors.pace, stops, advances)
    best = [
        channels.displaced(likeliest[k], partial(drift.expected, time=stops[k])) for k in wanted
    ]
    arrays = channels.named(channels.of(now), "last_scan")
    for j, rows in enumerate(best):
        arrays |= channels.named(rows, f"density_{j}")
    records = {
        name: {
            "threshold": level,
            "volume": {"times": stops, "best": volumes.tolist()},
            "burden": {"times": stops, "best": burdens.tolist()},
            "observed_volume": observed_volumes(result, level, name),
        }
        for name, level, (volumes, burdens) in zip(
            channels.prefixes, channels.levels, measured(likeliest), strict=True
        )
    }
    summary: dict[str, Any] = {
        **result.inherited(),
        "verdict": stored_verdict(result.summary),
        "times": times,
        **records[SUM],
        "by_species": {name: record for name, record in records.items() if name != SUM},
        "samples": 0,
        "pace_given": model.errors.pace,
        "last_scan_time": last,
        "treatment_times": sorted(time for t in model.treatments for time in t.given_at()),
        "warnings": result.warnings,
        "notes": [],
    }
    fitted_laws = result.summary.get("laws")
    if fitted_laws is not None and fitted_laws != model.written():
        changed = "The laws are not written as the fit's were. If they differ, reconstruct again."
        summary["warnings"].insert(0, changed)
    found = Result(model.mesh, model.tissues, summary, arrays)
    if samples and draws.count:
        add_spread(found, channels, carry, samples, progress or (lambda _: None))
    elif samples:
        summary["warnings"].append("The forecast has no uncertainty: the paper method gives none.")
    return found


def check_settings(threshold: Threshold, samples: int) -> None:
    levels = threshold.values() if isinstance(threshold, Mapping) else [threshold]
    positive = all(level is None or 0 < level < np.inf for level in levels)
    if not positive or samples < 0 or samples == 1:
        raise InputError("the threshold must be positive, and the samples 0 or at least 2")


def _restore_restarts(sweeper: Sweeper, result: Result, scans: list[float]) -> None:
    sweeper.share = result.summary.get("errors", {}).get("restart") or 0.0
    for j, time in enumerate(scans if sweeper.share else ()):
        least, most = result.arrays_on(sweeper.space, [f"least_{j}", f"most_{j}"]).values()
        sweeper.restarts[time] = (least, most)
