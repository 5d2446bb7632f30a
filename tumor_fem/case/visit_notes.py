"""What looks wrong between the visits of a case, by their entries and headers alone. Serial."""

from datetime import timedelta
from itertools import pairwise

from tumor_fem.case.placing import is_moved
from tumor_fem.case.schema import Settings
from tumor_fem.io.images.formats import is_image, read_header
from tumor_fem.io.images.image import looks_blank


def visit_notes(settings: Settings) -> list[str]:
    scans = sorted(settings.get("snapshots", []), key=lambda scan: scan["time"])
    paths = dict.fromkeys(scan[key] for scan in scans for key in ("file", "anatomy") if key in scan)
    headers = {path: read_header(path) for path in paths if is_image(path)}
    anatomies = [scan["anatomy"] for scan in scans if "anatomy" in scan]
    notes = [note for path in anatomies if path in headers for note in headers[path].notes]
    registered = [scan for scan in scans if "anatomy" in scan and "transform" not in scan]
    origin = settings.get("model", {}).get("time_origin")
    for scan in scans:
        own = headers[scan["file"]].date if scan["file"] in headers else None
        agrees = own and origin and abs((own - origin) / timedelta(days=1) - scan["time"]) < 1
        if own and origin and not agrees and not looks_blank(own):
            notes.append(
                f"{scan['file']} is dated {own:%Y-%m-%d}, but the case's `time` is used. If the "
                "file is right, leave `time` out."
            )
        if own and agrees and looks_blank(own):
            notes.append(
                f"{scan['file']} is dated {own.date()}, which may be an anonymiser's blank. Unless "
                "its distance from the case's other dates is right, give its `time`."
            )
        if registered and not is_moved(scan):
            notes.append(
                f"{scan['file']} names no anatomy, so it is not registered. Give its `anatomy`, "
                "or the first visit's if it lines up with that already."
            )
    for earlier, later in pairwise(registered):
        apart = earlier["time"] < later["time"] and earlier["file"] != later["file"]
        if apart and earlier["anatomy"] == later["anatomy"]:
            notes.append(
                f"{earlier['file']} and {later['file']} name the same anatomy, so they are not "
                "registered to each other. Unless they line up already, give each its own."
            )
    named = [(path, header.patient) for path, header in headers.items() if header.patient]
    return notes + [
        f"{first} and {second} have different patients' numbers. Check that they are of one "
        "patient."
        for (first, one), (second, other) in pairwise(named)
        if one != other
    ]
