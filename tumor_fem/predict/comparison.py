"""Fit several models to the same data, and rank them by their evidence, beside their backtests."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from tumor_fem.errors import InputError, SolveError, blamed_on
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.problem import Problem
from tumor_fem.inverse.reconstruction import run_method
from tumor_fem.inverse.result import Result
from tumor_fem.model.equation import Model
from tumor_fem.observations.observation import Observation
from tumor_fem.predict.backtest import AHEAD, Study, Unknowns, backtest, check_options
from tumor_fem.predict.forecast import SAMPLES
from tumor_fem.predict.ranking import ranked, ranking_verdict
from tumor_fem.predict.same_data import check_same, data_of
from tumor_fem.progress_lines import Advance, Listener
from tumor_fem.solvers.options import Solver

_STEP = "Comparison"
# What a model's record keeps of its fit's summary, and of its backtest's.
_OF_THE_FIT = (
    *("log_evidence", "constants", "intervals", "uniform", "poorly_determined", "unknowns"),
    *("parameters", "laws", "reaction", "exponent", "rms_residual", "observations", "repeats"),
    *("verdict", "warnings", "species", "symmetry"),
)
_OF_THE_BACKTEST = (
    "verdict",
    "scores",
    "band_hit_rate",
    "band_width",
    "failed",
    "threshold",
    "shows",
)


class Candidate(NamedTuple):
    """One model of the data. `remesh` is as for `backtest`."""

    model: Model
    observations: Iterable[Observation]
    unknowns: Unknowns = None
    solver: Solver | None = None
    remesh: Callable[[float], Study] | None = None


@dataclass(repr=False)
class Comparison:
    """A finished comparison.

    Attributes:
        summary: what summary.json holds: the verdict, and the `models` with the best first.
        results: by name, the reconstruction of each model that could be fitted.
    """

    summary: dict[str, Any]
    results: dict[str, Result]

    def __repr__(self) -> str:
        count = len(self.summary["models"])
        return f"<Comparison: {count} models. {self.summary['verdict']['headline']}>"


def compare(
    models: Mapping[str, tuple],
    *,
    backtests: bool = True,
    threshold: float | None = None,
    samples: int = SAMPLES,
    ahead: int = AHEAD,
    progress: Listener | None = None,
) -> Comparison:
    """Rank models of the same data by the Laplace approximation of their evidence. Collective.

    `models` has a name for each `(model, observations, unknowns)`, to which a `Solver` may be
    added. With three visits or more, each is backtested too; the other options are `backtest`'s.
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise InputError("a comparison needs at least two models, in a dict by name")
    candidates = {name: _candidate(name, entry) for name, entry in models.items()}
    check_options(threshold, samples, ahead)
    problems, data = {}, {}
    for name, (model, observations, unknowns, solver, _) in candidates.items():
        with blamed_on(name):
            problems[name] = Problem(model, observations, unknowns, solver, compared=True)
            data[name] = data_of(problems[name], list(observations))
    check_same(data)

    options: dict[str, Any] = {"threshold": threshold, "samples": samples, "ahead": ahead}
    records, results, notes, say = [], {}, [], progress or (lambda _: None)
    for count, (name, candidate) in enumerate(candidates.items()):
        say(Advance(_STEP, count / len(models), f"Model {count + 1} of {len(models)}: {name}"))
        record: dict[str, Any] = {"case": name, "log_evidence": None, "constants": {}}
        record |= {"failure": None, "backtest": None}
        records.append(record)
        try:
            with blamed_on(name):
                results[name] = run_method(problems.pop(name), "auto", Journal(progress))
        except SolveError as error:
            record["failure"] = str(error)
            continue
        summary = results[name].summary
        record |= {key: summary[key] for key in _OF_THE_FIT}
        record["converged"] = all(stage["converged"] for stage in summary["stages"])
        try:
            record["backtest"] = _tested(candidate, options, progress) if backtests else None
        except InputError as error:
            notes.append(f"There is no backtest, since {error}.")
    say(Advance(_STEP, 1))

    failures = [f"The fit of {r['case']} failed: {r['failure']}" for r in records if r["failure"]]
    if not results:
        raise SolveError(f"no model could be fitted. {failures[0]}")
    records = ranked(records)
    found = {"verdict": ranking_verdict(records), "models": records, "warnings": failures}
    return Comparison(found | {"notes": list(dict.fromkeys(notes))}, results)


def _candidate(name: str, entry: tuple) -> Candidate:
    if not (isinstance(entry, tuple) and 2 <= len(entry) <= 5 and isinstance(entry[0], Model)):
        raise InputError(f"{name}: give each model as (model, observations, unknowns)")
    return Candidate(entry[0], list(entry[1]), *entry[2:])


def _tested(candidate: Candidate, options: dict[str, Any], progress: Listener | None) -> dict:
    model, observations, unknowns, solver, remesh = candidate
    found = backtest(
        model, observations, unknowns, **options, solver=solver, progress=progress, remesh=remesh
    ).summary

    def kept(record: dict[str, Any]) -> dict[str, Any]:
        return {key: record[key] for key in _OF_THE_BACKTEST} | {
            "forecasts": len(record["forecasts"])
        }

    return kept(found) | {"by_species": {name: kept(r) for name, r in found["by_species"].items()}}
