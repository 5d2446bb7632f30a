"""Sum up a backtest's forecasts: as means, and in plain words."""

from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import Any

_RULES = {"no change": "assuming no change", "uniform margin": "the uniform margin"}
#: Mean Dice scores that are closer than this count as a tie.
DICE_TIE = 0.005
# With fewer forecasts than this, one more could well turn the verdict.
_FEW = 5

Record = dict[str, Any]


def _mean(values: Iterable[float | None]) -> float | None:
    given = [value for value in values if value is not None]
    return fmean(given) if given else None


def mean_scores(forecasts: Sequence[Record]) -> Record:
    """Each prediction's mean scores, and the bands' hit rate and width over the measured volume."""

    def mean(name: str, key: str) -> float | None:
        # Only over the scans on which all predictions have this score, so that they compare.
        scored = (record["scores"] for record in forecasts)
        return _mean(
            abs(s[name][key]) for s in scored if all(v[key] is not None for v in s.values())
        )

    return {
        "scores": {
            name: {key: mean(name, key) for key in ("dice", "l2_error", "volume_error")}
            for name in ("forecast", *_RULES)
        },
        "band_hit_rate": _mean(record["in_band"] for record in forecasts),
        "band_width": _mean(
            (record["band"][1] - record["band"][0]) / record["volume"]
            for record in forecasts
            if record["band"] and record["volume"]
        ),
        "failed": sum(record["failed"] for record in forecasts),
    }


def _fit_faults(fits: Sequence[Record]) -> list[str]:
    """A sentence on the fits that failed, missed their scans or did not converge, if any did."""
    faulty = [fit for fit in fits if not fit["verdict"]["trusted"]]
    if not faulty:
        return []
    failed = sum(fit["failure"] is not None for fit in faulty)
    whose = "its" if len(faulty) == 1 else "their"
    faults = ["failed"] * (failed > 0)
    faults += [f"missed {whose} scans or did not converge"] * (failed < len(faulty))
    which = f"{len(faulty)} of the {len(fits)} fits" if len(fits) > 1 else "The fit"
    return [f"{which} {', '.join(faults)}, so do not rely on {whose} forecasts."]


def verdict(forecasts: Sequence[Record], means: Record, fits: Sequence[Record] = ()) -> Record:
    """Whether the forecast beats both rules on Dice, a headline, and sentences that qualify it.

    The headline begins with any of the `fits` whose own verdict is against them.
    """
    count, scores = len(forecasts), means["scores"]
    leads = {name: scores["forecast"]["dice"] - scores[name]["dice"] for name in _RULES}
    better, level = (
        " and ".join(words for name, words in _RULES.items() if test(leads[name]))
        for test in (lambda lead: lead < -DICE_TIE, lambda lead: abs(lead) <= DICE_TIE)
    )
    if better:
        headline = f"The forecast does worse than {better}. Do not rely on it for this tumour."
    elif level:
        headline = f"The forecast does no better than {level}."
    else:
        headline = "The forecast beats both plain rules."
    headline = " ".join([*_fit_faults(fits), headline])
    if means["failed"] == count:
        headline = "Every fit failed, so there is no forecast to judge."

    def beside_the_rules(key: str, form: str) -> str:
        ours, still, margin = (format(scores[name][key], form) for name in ("forecast", *_RULES))
        return f"{ours}, against {margin} for the uniform margin and {still} for no change"

    wins = sum(
        all(record["scores"]["forecast"]["dice"] > record["scores"][n]["dice"] for n in _RULES)
        for record in forecasts
    )
    details = [
        f"Its mean overlap with the scans (Dice) is {beside_the_rules('dice', '.3f')}. "
        f"It is ahead of both in {wins} of {count} forecast{'s' * (count > 1)}."
    ]
    if scores["forecast"]["l2_error"] is not None:
        details.append(f"Its mean error in density is {beside_the_rules('l2_error', '.1%')}.")
    if banded := sum(record["band"] is not None for record in forecasts):
        hits = sum(bool(record["in_band"]) for record in forecasts)
        # Two standard deviations below the binomial mean for a true 90% band.
        narrow = banded > 1 and hits < 0.9 * banded - 2 * (0.09 * banded) ** 0.5
        details.append(
            f"The 90% band held the measured volume in {hits} of {count}"
            + (", so it understates the error." if narrow else ".")
        )
    details += [
        f"Up to time {fit['last_seen']:g}: {fit['verdict']['headline']}"
        for fit in fits
        if fit["failure"] is None and not fit["verdict"]["trusted"]
    ]
    if means["failed"]:
        details.append(f"The fit failed for {means['failed']} of {count}, scored as no change.")
    if count < _FEW:
        few = "One forecast is" if count == 1 else f"{count} forecasts are"
        details.append(f"{few} too few to be sure.")
    return {"beats_plain_rules": not (better or level), "headline": headline, "details": details}
