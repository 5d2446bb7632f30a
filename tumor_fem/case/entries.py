"""Spell out the [[snapshots]] of a case: one entry for each outline and frame, each with a time."""

from tumor_fem.case.schema import Settings
from tumor_fem.errors import InputError
from tumor_fem.io.images.formats import is_image, read_header


def single_entries(entries: list[Settings]) -> list[Settings]:
    return [one for entry in entries for each in _outlines(entry) for one in _frames(each)]


def share_anatomies(entries: list[Settings]) -> None:
    """An anatomy serves all the entries of its time that name none. Times must be resolved."""
    given = {entry["time"]: entry["anatomy"] for entry in entries[::-1] if "anatomy" in entry}
    first = min(entries, key=lambda entry: entry["time"], default=None)
    if first and given and first["time"] not in given:
        raise InputError(
            f"{first['file']} is of the first visit, which the others are moved onto, so it needs "
            "an anatomy too"
        )
    for entry in entries:
        if entry["time"] in given:
            entry.setdefault("anatomy", given[entry["time"]])


def _outlines(entry: Settings) -> list[Settings]:
    if "outlines" not in entry:
        return [entry]
    outlines = entry.pop("outlines")
    return [entry | outline | {"kind": "segmentation"} for outline in outlines]


def _frames(entry: Settings) -> list[Settings]:
    if "time" in entry:
        return [entry]
    if "times" in entry:
        times = entry.pop("times")
        return [entry | {"time": t, "frame": k, "frames": len(times)} for k, t in enumerate(times)]
    paths = [entry[key] for key in ("file", "anatomy") if key in entry and is_image(entry[key])]
    if date := next(filter(None, (read_header(path).date for path in paths)), None):
        return [entry | {"time": date}]
    raise InputError(f"[[snapshots]] needs the key 'time' for {entry['file']}, which has no date")
