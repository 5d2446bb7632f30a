"""Times in a case may be dates. Here they become days since the time origin."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from tumor_fem.case import values as read
from tumor_fem.errors import InputError

_TIMED = (
    *("snapshots", "window", "burden", "simulate", "forecast"),
    *("radiotherapy", "chemotherapy", "surgery"),
)
#: The units of time that are known by name, and so can be put in the plural.
TIME_WORDS = ("second", "minute", "hour", "day", "week", "month", "year")
_LONGEST_LABEL = 20


def unit_of_time(value: Any, folder: Path) -> str:
    """A label for the axes and tables. It converts nothing."""
    label = read.text(value, folder)
    if len(label) > _LONGEST_LABEL or not label.isprintable():
        raise InputError(f'must be a short label such as "day" or "h", not {value!r}')
    word = label.casefold().removesuffix("s")
    return word if word in TIME_WORDS else label


def time_unit(settings: dict[str, Any]) -> str | None:
    """Days if the case has dates, and otherwise its own label, if any."""
    label = settings.get("time_unit")
    if not settings.get("model", {}).get("time_origin"):
        return label
    if label not in (None, "day", "d"):
        raise InputError(
            f'[model] time_unit is "{label}", but the case has dates, so its times are days; '
            "leave time_unit out"
        )
    return "day"


def origin_text(origin: datetime | None) -> str | None:
    """The date of time 0 as summaries hold it, with a time of day only if it has one."""
    return origin.isoformat().removesuffix("T00:00:00") if origin else None


def days(time: float | datetime, origin: datetime | None) -> float:
    if not isinstance(time, datetime):
        return time
    if origin is None:
        raise InputError(
            f"{time:%Y-%m-%d} is a date, and the case does not say when time 0 is; "
            "give [model] time_origin"
        )
    if time < origin:
        raise InputError(
            f"{time:%Y-%m-%d} is before time 0, which is {origin:%Y-%m-%d}; "
            "set [model] time_origin to an earlier date"
        )
    return (time - origin) / timedelta(days=1)


def resolve_dates(settings: dict[str, Any], origin: datetime | None = None) -> None:
    """Replace each date by days. If all scans are dated, the first is time 0 by default."""
    scans = [entry["time"] for entry in settings.get("snapshots", [])]
    scans = scans or settings.get("simulate", {}).get("times", [])
    origin = settings.get("model", {}).get("time_origin", origin)
    implied = origin is None and bool(scans) and all(isinstance(t, datetime) for t in scans)
    if implied:
        origin = settings.setdefault("model", {})["time_origin"] = min(scans)
    for section, key in _timed_keys(settings):
        times = section[key] if isinstance(section[key], list) else [section[key]]
        if implied and not all(isinstance(time, datetime) for time in times):
            raise InputError(
                "dates and numbers are mixed as times; give [model] time_origin, the date of time 0"
            )
        found = [days(time, origin) for time in times]
        section[key] = found if isinstance(section[key], list) else found[0]
    # The rest of [model] describes the equation, and this only labels the outputs.
    if "time_unit" in settings.get("model", {}):
        settings["time_unit"] = settings["model"].pop("time_unit")
    time_unit(settings)


def _timed_keys(settings: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    for name in _TIMED:
        entries = settings.get(name, [])
        for section in entries if isinstance(entries, list) else [entries]:
            yield from (
                (section, key) for key in ("time", "times", "window_times") if key in section
            )
