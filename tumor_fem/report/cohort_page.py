"""Write the table, the page and the summary of a cohort. Serial."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

from tumor_fem.io.store.results import write_json
from tumor_fem.report.drawing.numbers import table_of, write_csv
from tumor_fem.report.drawing.tiles import Row
from tumor_fem.report.figure_files import figure_files, save_figure
from tumor_fem.report.forest_plot import forest_tile
from tumor_fem.report.pages import write_page
from tumor_fem.report.quantities import described
from tumor_fem.report.units import Units

type Record = Mapping[str, Any]

PAGE = "cohort.html"
COHORT_FILES = ("cohort.csv", PAGE, "summary.json", *figure_files(["forest"]))
_FORMAT_VERSION = 1
_ACROSS = 3


def write_cohort(folder: Path, summary: dict[str, Any]) -> None:
    """Write `COHORT_FILES`."""
    write_json(folder / "summary.json", {"format_version": _FORMAT_VERSION, **summary})
    subjects, laws = summary["subjects"], summary["population"]
    keys = list(dict.fromkeys([*laws, *(key for one in subjects for key in one["estimates"])]))
    rows = [_row(one, keys) for one in subjects]
    write_csv(folder / "cohort.csv", [table_of(rows)])
    units, pooled = Units.of(summary, 1), [one for one in subjects if one["status"] == "pooled"]
    groups = list(dict.fromkeys(one["group"] for one in pooled))
    names = {key: (described(key, summary)[0], units.unit(key)) for key in keys}
    tiles = [forest_tile(key, *names[key], law, pooled, groups) for key, law in laws.items()]
    lines = [Row("", "", tiles[k : k + _ACROSS]) for k in range(0, len(tiles), _ACROSS)]
    save_figure(folder, "forest", lines)
    links = {
        one["subject"]: quote(f"{one['folder']}/report.html") for one in subjects if "folder" in one
    }
    content = {"tiles": tiles, "names": names, "links": links, "rows": rows}
    write_page(folder / PAGE, summary, None, **content)


def _row(subject: Record, keys: list[str]) -> dict[str, Any]:
    row = {key: subject[key] for key in ("subject", "group", "case", "status")}
    for key in keys:
        found = subject["estimates"].get(key, {})
        low, high = found.get("interval") or (None, None)
        row |= {key: found.get("value"), f"{key}_low": low, f"{key}_high": high}
    scans = subject.get("agreement", [])
    errors = [abs(scan["fitted"] / scan["measured"] - 1) for scan in scans if scan["measured"]]
    return row | {
        "visits": len({scan["time"] for scan in scans}) or None,
        "lowest_dice": min((scan["dice"] for scan in scans), default=None),
        "largest_volume_error": max(errors, default=None),
        "rms_residual": subject.get("rms_residual"),
        "warnings": len(subject["warnings"]) if "warnings" in subject else None,
        "reason": subject["reason"],
    }
