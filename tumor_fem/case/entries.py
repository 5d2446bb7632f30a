"""Spell out the [[snapshots]] of a case: one entry for each outline and frame, each with a time."""

from datetime import datetime, timedelta

from tumor_fem.case.schema import MOTION_KEYS, Settings
from tumor_fem.errors import InputError
from tumor_fem.io.images.formats import is_image, read_header
from tumor_fem.io.images.image import looks_blank

# A tumour under study is scanned at least this often.
_LONGEST_GAP = timedelta(days=366)


def single_entries(entries: list[Settings], origin: datetime | None = None) -> list[Settings]:
    """`origin` is the date of time 0, if the case gives one."""
    found = [one for entry in entries for each in _outlines(entry) for one in _frames(each)]
    dated = [entry for entry in found if "time" not in entry]
    for entry in dated:
        entry["time"] = _date_of(entry)
    for entry in dated:
        if looks_blank(entry["time"]):
            _check_blank(entry, found, origin)
    return found


def share_motions(entries: list[Settings]) -> None:
    """What moves one entry moves all of its time that name nothing else. Times must be resolved."""
    for other in [entry for entry in entries if entry.keys() & MOTION_KEYS.keys()]:
        for entry in entries:
            alike = entry.get("anatomy", other.get("anatomy")) == other.get("anatomy")
            if other["time"] == entry["time"] and (alike or "anatomy" not in other):
                entry |= {key: other[key] for key in MOTION_KEYS if key in other.keys() - entry}
    first = min(entries, key=lambda entry: entry["time"], default={})
    if "anatomy" not in first and any("anatomy" in e and "transform" not in e for e in entries):
        raise InputError(
            f"{first['file']} is of the first visit, which the others are moved onto, so it needs "
            "an anatomy too"
        )


def _outlines(entry: Settings) -> list[Settings]:
    if "outlines" not in entry:
        return [entry]
    outlines = entry.pop("outlines")
    return [entry | outline | {"kind": "segmentation"} for outline in outlines]


def _frames(entry: Settings) -> list[Settings]:
    if "times" not in entry:
        return [entry]
    times = entry.pop("times")
    return [entry | {"time": t, "frame": k, "frames": len(times)} for k, t in enumerate(times)]


def _date_of(entry: Settings) -> datetime:
    paths = [entry[key] for key in ("file", "anatomy") if key in entry and is_image(entry[key])]
    if dates := [date for path in paths if (date := read_header(path).date)]:
        return min(dates, key=looks_blank)
    raise InputError(f"[[snapshots]] needs the key 'time' for {entry['file']}, which has no date")


def _check_blank(entry: Settings, entries: list[Settings], origin: datetime | None) -> None:
    """Anonymisers that keep the intervals also move the first visit to such a date.

    So it is believed if the case's other dates follow on from it.
    """
    day = entry["time"]
    others = [other["time"] for other in entries if other["file"] != entry["file"]]
    gaps = [abs(time - day) for time in (*others, origin) if isinstance(time, datetime)]
    if day in others or min(gaps, default=timedelta()) > _LONGEST_GAP:
        raise InputError(
            f"{entry['file']} is dated {day.date()}, which looks like an anonymiser's blank; give "
            "its `time`"
        )
