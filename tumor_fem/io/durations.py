"""Elapsed times, as plate readers, microscopes and spreadsheets write them."""

import re

from tumor_fem.errors import InputError

# Days come as .NET, pandas and Python write them: "1.", "1 days " and "1 day, ".
_CLEAR = re.compile(
    r"(?:(\d+)(?:\.(?=\d+:\d+:)| ?d(?:ays?)?,? ?))?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?", re.I
)
_ANY = re.compile(
    r"[-+]?(\d+( ?d(ays?)?,? ?|\.))?\d+(:\d+)+([.,]\d+)?( ?[ap]\.?m\.?| ?h)?"
    r"|P?(T?[\d.]+ ?(d|days?|h|hrs?|hours?|m|mins?|minutes?|s|secs?|seconds?),? ?)+",
    re.I,
)


def is_duration(text: str) -> bool:
    """Whether this looks like a span of time or a time of day, be its meaning clear or not."""
    return bool(_ANY.fullmatch(text))


def hours(text: str) -> float:
    """The length of h:mm, h:mm:ss or d.hh:mm:ss."""
    if text == "0":
        return 0.0
    if not (found := _CLEAR.fullmatch(text)):
        raise InputError(
            f"{text!r} is not a clear duration in h:mm:ss. Write every time as a plain number."
        )
    days, whole, minutes, seconds = (float(part.replace(",", ".")) for part in found.groups("0"))
    return 24 * days + whole + minutes / 60 + seconds / 3600


def passes_midnight(times: list[float]) -> bool:
    """Whether hours rise, fall back once and stay below the first, as a clock's do overnight."""
    order = list(dict.fromkeys(times))
    falls = sum(later < earlier for earlier, later in zip(order, order[1:], strict=False))
    return len(order) > 2 and max(order) < 24 and falls == 1 and order[-1] < order[0]
