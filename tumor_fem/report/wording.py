"""How numbers, times and names read in pictures and pages."""

import math
from datetime import datetime, timedelta
from numbers import Real
from typing import Any

SYMBOLS = {"mu": "μ", "xi": "ξ", "rho0": "ρ₀", "diffusion": "diffusivity"}
MISSING = "–"


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def number(value: Any, form: str = "") -> str:
    """A number, or a dash for one that is absent or not finite."""
    if not is_number(value):
        return MISSING
    # Volumes in cubic millimetres would otherwise need an exponent.
    usual = ",.0f" if 1e3 <= abs(value) < 1e9 else ".4g"
    return format(value, form or usual).replace("-", "−")


def origin_text(origin: datetime | None) -> str | None:
    """The date of time 0 as summaries hold it, with a time of day only if it has one."""
    return origin.isoformat().removesuffix("T00:00:00") if origin else None


def date_of(time: float, origin: str) -> str:
    """The date `time` days after `origin`; empty if the calendar has none."""
    try:
        return (datetime.fromisoformat(str(origin)) + timedelta(days=time)).date().isoformat()
    except (OverflowError, ValueError):
        return ""


def moment(time: float | None, origin: str | None) -> str:
    if time is None or not origin or not (date := date_of(time, origin)):
        return f"t = {number(time, 'g')}"
    return f"day {number(time, 'g')} ({date})"
