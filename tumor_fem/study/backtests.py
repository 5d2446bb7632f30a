"""Backtests over a cohort, in which each subject's prior comes from the others alone."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from tumor_fem.inverse.population.population import Member, Population
from tumor_fem.model.cohort_prior import CohortPrior
from tumor_fem.predict.verdict import mean_scores
from tumor_fem.study.subject_folder import Record, SubjectFolder, key_of

WITH, WITHOUT = "with the prior", "without the prior"
_FILES = {WITH: "backtest_with_prior", WITHOUT: "backtest_without_prior"}


class Backtests:
    """Those of the subjects in `tested`, given the `members` of the population, by name. Serial.

    A subject whose own fit is not trusted is tested too, or the scores would flatter.
    """

    def __init__(
        self, tested: Mapping[str, SubjectFolder], members: Mapping[str, Member], options: Record
    ) -> None:
        self._members, self._options = members, options
        self._tested = {name: one for name, one in tested.items() if members.keys() - {name}}

    def jobs(self, again: bool) -> dict[str, Callable[[], dict[str, Record]]]:
        return {name: partial(self._run, name, again) for name in self._tested}

    def _others(self, name: str) -> list[Member]:
        return [member for other, member in self._members.items() if other != name]

    def _options_of(self, name: str, kind: str) -> Record:
        if kind == WITHOUT:
            return self._options
        others = [(member.group, member.fit["key"]) for member in self._others(name)]
        return self._options | {"key": key_of(others, self._tested[name].subject.group)}

    def _prior(self, name: str) -> CohortPrior:
        """That of the subject's own group, if any other subject is in it."""
        others, group = self._others(name), self._tested[name].subject.group
        own = group if any(member.group == group for member in others) else None
        return replace(Population(others).prior(own), source="the rest of the cohort")

    def _run(self, name: str, again: bool) -> dict[str, Record]:
        priors = {WITH: partial(self._prior, name), WITHOUT: None}
        return {
            kind: self._tested[name].backtest(
                file, self._options_of(name, kind), priors[kind], again
            )
            for kind, file in _FILES.items()
        }

    def summary(self, done: Mapping[str, dict[str, Record]]) -> dict[str, Any] | None:
        """From what this run has `done` and what others have stored; None if any is missing."""
        found: dict[str, dict[str, Any]] = {}
        for name, folder in self._tested.items():
            found[name] = done.get(name) or {
                kind: folder.stored_backtest(file, self._options_of(name, kind))
                for kind, file in _FILES.items()
            }
            if not all(found[name].values()):
                return None
        failures = {
            name: own[WITH]["failure"] or own[WITHOUT]["failure"] for name, own in found.items()
        }
        sound = {name: own for name, own in found.items() if not failures[name]}
        return {
            "scores": _scores(list(sound.values())),
            "subjects": {name: _scores([own]) for name, own in sound.items()},
            "failures": {name: failure for name, failure in failures.items() if failure},
        }


def _scores(subjects: list[dict[str, Record]]) -> list[Record]:
    """For each number of visits that the fits saw, the mean scores of every prediction."""
    found = []
    forecasts = {
        kind: [one for own in subjects for one in own[kind]["forecasts"]] for kind in _FILES
    }
    for visits in sorted({one["visits"] for one in forecasts[WITH]}):
        predictions, rules = {}, {}
        for kind in _FILES:
            if own := [one for one in forecasts[kind] if one["visits"] == visits]:
                means = mean_scores(own)
                rules = means.pop("scores")
                predictions[kind], count = rules.pop("forecast") | means, len(own)
        if visits == 1:
            # One visit gives the margin no rate.
            del rules["uniform margin"]
        found.append({"visits": visits, "forecasts": count, "predictions": predictions | rules})
    return found
