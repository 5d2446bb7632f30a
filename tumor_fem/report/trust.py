"""Withhold the uncertainty of a fit that its verdict rejects. The stored files keep all of it."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from tumor_fem.inverse.result import stored_verdict
from tumor_fem.io.store.results import Gathered
from tumor_fem.report.short_names import with_short_names

_POSTERIOR_FIELD = re.compile(r"_std|_informed|probability_|confounding")
# Only the warnings and notes of older results do.
_QUOTES_AN_INTERVAL = re.compile(r"9[05]%(:| interval| band)|standard deviation|±")


def is_trusted(summary: Mapping[str, Any]) -> bool:
    return stored_verdict(summary).get("trusted", True)


def vetted(summary: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with its verdict. If that rejects the fit, it has no intervals and no bands."""
    found = {**summary, "verdict": stored_verdict(summary)}
    if "fits" in found:
        return _vetted_backtest(found)
    if is_trusted(found):
        return found
    found |= {"intervals": {}, "origin_errors": None, "samples": 0}
    found["uniform"] = {name: values[:1] for name, values in (found.get("uniform") or {}).items()}
    found = _without_bands(found)
    for key in ("warnings", "notes"):
        found[key] = [
            text + " (That uncertainty is not valid.)" * bool(_QUOTES_AN_INTERVAL.search(text))
            for text in found.get(key) or []
        ]
    return found


def _without_bands(record: Mapping[str, Any]) -> dict[str, Any]:
    """A forecast's summary, or its entry for a held-out scan or a species."""
    found = dict(record) | {key: None for key in ("band", "in_band") if key in record}
    for key in ("volume", "burden"):
        if (curve := record.get(key)) and isinstance(curve, dict):
            found[key] = {name: curve[name] for name in ("times", "best")}
    if held := record.get("holdout"):
        found["holdout"] = _without_bands(held)
    if others := record.get("by_species"):
        found["by_species"] = {name: _without_bands(other) for name, other in others.items()}
    return found


def _vetted_backtest(summary: dict[str, Any]) -> dict[str, Any]:
    """Each forecast says whether its fit was `trusted`, and has a band only if so."""
    trusted = {fit["last_seen"]: is_trusted(fit) for fit in summary["fits"]}
    forecasts = [
        one | ({"trusted": True} if trusted[one["last_seen"]] else {"trusted": False, "band": None})
        for one in summary["forecasts"]
    ]
    fits = [fit if is_trusted(fit) else vetted(fit) for fit in summary["fits"]]
    others = {name: _vetted_backtest(one) for name, one in summary.get("by_species", {}).items()}
    return summary | {"fits": fits, "forecasts": forecasts, "by_species": others}


def as_shown(whole: Gathered) -> Gathered:
    """What pages and figures may show of a result: vetted, and with files by their short names."""
    trusted = is_trusted(whole.summary)
    arrays = {n: a for n, a in whole.arrays.items() if trusted or not _POSTERIOR_FIELD.search(n)}
    return replace(whole, arrays=arrays, summary=with_short_names(vetted(whole.summary)))
