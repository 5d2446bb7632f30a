"""How numbers, times and names read in pictures and pages."""

import math
import re
from collections.abc import Mapping
from datetime import datetime, timedelta
from numbers import Real
from typing import Any

from tumor_fem.errors import listed
from tumor_fem.model.views import SUM

SYMBOLS = {"mu": "μ", "xi": "ξ", "rho0": "ρ₀", "diffusion": "diffusivity"}
MISSING = "–"


def species_of(name: str) -> str:
    """The species whose initial density has this name; else empty."""
    return name.removesuffix("_rho0") if name.endswith("_rho0") else ""


def symbol(name: str) -> str:
    return f"ρ₀ of {species}" if (species := species_of(name)) else SYMBOLS.get(name, name)


def of_what(record: Mapping[str, Any]) -> str:
    """Words to follow a scan's name or time, unless it shows the sum of the species."""
    return "" if (shows := record.get("shows", SUM)) == SUM else f" ({shows})"


def stated_kinds(summary: Mapping[str, Any]) -> dict[str, str]:
    """How each unknown was treated. A diffusion whose law has parameters is not called known."""
    kinds = dict(summary.get("unknowns") or {})
    law = (summary.get("laws") or {}).get("diffusion", "")
    if kinds.get("diffusion") == "known" and kinds.keys() & set(re.findall(r"\w+", law)):
        del kinds["diffusion"]
    return kinds


def power_text(exponent: float | str) -> str:
    return exponent if isinstance(exponent, str) else f"{exponent:g}"


def boundary_text(model: Mapping[str, Any]) -> str:
    """For the settings of [model]."""
    if not isinstance(given := model.get("boundary", "no-flux"), dict):
        return str(given)
    return listed(f"{value} on part {part}" for part, value in given.items())


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def number(value: Any, form: str = "") -> str:
    """A number, or a dash for one that is absent or not finite."""
    if not is_number(value):
        return MISSING
    # Volumes in cubic millimetres would otherwise need an exponent.
    usual = ",.0f" if 1e3 <= abs(value) < 1e9 else ".4g"
    return format(value, form or usual).replace("-", "−")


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
