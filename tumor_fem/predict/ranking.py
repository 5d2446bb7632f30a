"""Rank fitted models by their evidence, and say in plain words whether that chooses one."""

from collections.abc import Sequence
from typing import Any

from tumor_fem.errors import listed
from tumor_fem.inverse.auto.fit import REOPENS
from tumor_fem.inverse.auto.uncertainty.diagnostics import DECISIVE
from tumor_fem.predict.verdict import DICE_TIE

# A fit's search for its hyperparameters may stop short of the best by what would reopen it.
_CLEAR = DECISIVE + REOPENS

Record = dict[str, Any]


def ranked(models: Sequence[Record]) -> list[Record]:
    """The best first and any failures last, each with its log evidence `behind` the best's."""
    fitted = sorted((m for m in models if m["failure"] is None), key=lambda m: -m["log_evidence"])
    best = fitted[0]["log_evidence"]
    found = [model | {"behind": best - model["log_evidence"]} for model in fitted]
    return found + [model | {"behind": None} for model in models if model["failure"] is not None]


def ranking_verdict(models: Sequence[Record]) -> Record:
    """For ranked models: the `margin` that a lead must exceed, and who is within it."""
    best, *others = (model for model in models if model["failure"] is None)
    # The evidence takes visits as independent, so it overstates a lead if their residuals persist.
    margin = _CLEAR * best["repeats"]
    tied = [best, *(model for model in others if model["behind"] < margin)]
    if not others:
        headline = f"Only {best['case']} could be fitted, so there is nothing to compare it with."
    elif tied[1:]:
        headline = (
            f"The data cannot choose between {listed(model['case'] for model in tied)}: their log "
            f"evidences lie within {tied[-1]['behind']:.1f}, and a choice takes {margin:.2g}."
        )
    else:
        headline = (
            f"The data prefer {best['case']}: its log evidence is {others[0]['behind']:,.1f} above "
            f"that of {others[0]['case']}."
        )
    if not best["verdict"]["trusted"]:
        headline += f" But the fit of {best['case']} failed its checks, so no model may suit them."
    # A fit that stopped early may have left evidence to gain.
    unfinished = [model["case"] for model in others if not model["converged"]]
    if unfinished:
        headline += f" The fit of {listed(unfinished)} did not converge, and may rank too low."
    decided = bool(others) and not tied[1:]
    return {
        "decided": decided,
        "trusted": decided and best["verdict"]["trusted"] and not unfinished,
        "margin": margin,
        "tied": [model["case"] for model in tied],
        "headline": headline,
        "details": [*_backtests([best, *others]), *_caveats(best)],
    }


def _backtests(models: Sequence[Record]) -> list[str]:
    dice = {m["case"]: m["backtest"]["scores"]["forecast"]["dice"] for m in models if m["backtest"]}
    first = models[0]["case"]
    if len(dice) < 2 or first not in dice:
        return []
    winner = max(dice, key=lambda name: dice[name])
    if dice[winner] - min(dice.values()) <= DICE_TIE:
        return [f"In the backtests they forecast equally well, with a Dice of {dice[first]:.3f}."]
    if dice[winner] - dice[first] <= DICE_TIE:
        return [
            f"No model forecasts better than {first} in the backtests (Dice {dice[first]:.3f})."
        ]
    return [
        f"The backtests disagree: {winner} forecasts better (Dice {dice[winner]:.3f}, against "
        f"{dice[first]:.3f}). Their fits see fewer visits, which favours a simpler law."
    ]


def _caveats(best: Record) -> list[str]:
    found = ["The evidence ranks these models alone, and does not show that the best is right."]
    if names := best["poorly_determined"]:
        found.append(f"In {best['case']}, the data say little of {listed(names)}.")
    return found
