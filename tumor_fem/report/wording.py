"""How numbers, times and names read in pictures and pages."""

import math
from datetime import datetime, timedelta
from typing import Any

SYMBOLS = {"mu": "μ", "xi": "ξ", "rho0": "ρ₀", "diffusion": "diffusivity"}
MISSING = "–"


def is_number(value: Any) -> bool:
    return value is not None and not isinstance(value, str) and math.isfinite(value)


def number(value: Any, form: str = ".4g") -> str:
    """A number, or a dash for one that is absent or not finite."""
    return format(value, form).replace("-", "−") if is_number(value) else MISSING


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
