"""A study's table of subjects, with a row for each visit, as a spreadsheet saves it. Serial."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from unicodedata import normalize

from tumor_fem.errors import InputError, blamed_on
from tumor_fem.io.cells import MISSING, Row, decimal_mark, number_in, times_in, value_of
from tumor_fem.io.delimited import check_width, is_comment, name_key, read_rows, spellings
from tumor_fem.io.text import read_text
from tumor_fem.model.cohort_prior import SHORT_FOR

#: The headings that each column may have. Where several are there, the first in this order counts.
_HEADINGS = {
    "subject": "subject subjectid patient patientid animal animalid rat mouse sample id name",
    "group": "group arm",
    "time": "time day days hour hours week weeks date scandate visitdate visit",
    "file": "file filename path scan",
    "case": "case casefile",
}
_UNITS = re.compile(r"\s*[(\[].*[)\]]$")
# Spreadsheets count dates in days from this one.
_SERIAL_ORIGIN = datetime(1899, 12, 30)


@dataclass(frozen=True)
class Visit:
    """A row. Its `cells` are by column, without blank ones, and its numbers have decimal points.

    `time_unit` is the one that the heading of the times names, if any.
    """

    line: int
    cells: dict[str, str]
    time_unit: str | None = None


def read_subjects(
    path: Path, main: str = "file", others: Collection[str] = ()
) -> tuple[list[Visit], list[str]]:
    """The rows that have a value in the `main` column, and notes on how they were read.

    Their cells are those of any subject, group and time too, and of the `others` columns. If the
    table has those, it may do without the `main` one.
    """
    text = read_text(path)
    with blamed_on(path):
        return _read(text, main, others)


def _read(text: str, main: str, named: Collection[str]) -> tuple[list[Visit], list[str]]:
    keys = {role: _HEADINGS[role].split() for role in ("subject", "group", "time", main)}
    others = [name for name in named if name not in keys]
    keys |= {name: sorted(spellings(name)) for name in others}
    wanted = {name: set(keys[name]) for name in ("subject", *(named or [main]))}
    header, body, delimiter = read_rows(text, wanted)
    columns = _columns(header, keys)
    rows, notes = _filled(header, body, columns, main)
    cells = [(row.line, row.cells.get(name, "")) for row in rows for name in ("time", *others)]
    mark, inferred = decimal_mark(cells, body, delimiter)
    if timed := [row for row in rows if "time" in row.cells]:
        heading = header.cells[columns["time"]]
        notes += [f"Times are from the column {heading!r}."] * (name_key(heading) != "time")
        for row, time in zip(timed, _times(timed, heading, mark, notes), strict=True):
            row.cells["time"] = time
        rows = [replace(row, time_unit=_unit_in(heading)) for row in rows]
    for row in rows:
        for name in row.cells.keys() & others:
            if re.search("[, ]", row.cells[name]) and (value := value_of(row.cells[name], mark)):
                row.cells[name] = _written(value)
    return rows, notes + inferred


def _unit_in(heading: str) -> str | None:
    words = (word.removesuffix("s") or word for word in re.findall("[a-z]+", heading.casefold()))
    return next((word for word in words if word in {*SHORT_FOR, *SHORT_FOR.values()}), None)


def _columns(header: Row, keys: dict[str, list[str]]) -> dict[str, int]:
    """A heading may end with its unit, in brackets."""
    headings = [{name_key(cell), name_key(_UNITS.sub("", cell))} for cell in header.cells]
    found: dict[str, int] = {}
    for name, own in keys.items():
        matches = ([k for k, heading in enumerate(headings) if key in heading] for key in own)
        if len(indices := next(filter(None, matches), [])) > 1:
            raise InputError(f"line {header.line} has {len(indices)} columns {name!r}. Rename one.")
        if indices:
            found[name] = indices[0]
    return found


def _filled(
    header: Row, body: list[Row], columns: dict[str, int], main: str
) -> tuple[list[Visit], list[str]]:
    """A blank subject is that of the row above, as in a spreadsheet's merged cells."""
    rows, notes = list[Visit](), []
    needed = columns.keys() & {main} or columns.keys()
    subject = None
    for row in (row for row in body if row.cells != header.cells):
        if is_comment(row):
            continue
        check_width(row, header)
        cells = {name: row.cells[k] for name, k in columns.items() if k < len(row.cells)}
        # A group may well be called "none".
        cells = {
            name: cell
            for name, cell in cells.items()
            if cell and (name in ("subject", "group") or cell.casefold() not in MISSING)
        }
        # An accent has two spellings. A file's name must keep its own.
        cells |= {key: normalize("NFC", cells[key]) for key in cells.keys() & {"subject", "group"}}
        subject = cells.get("subject", subject)
        if not cells.keys() & needed:
            shown = " ".join(filter(None, row.cells))[:60]
            notes.append(f"Line {row.line} ({shown!r}) names no file, and was skipped.")
            continue
        if subject is None:
            raise InputError(f"line {row.line} names no subject.")
        if "subject" not in cells:
            notes.append("A row without a subject was taken to be of the one above it.")
        rows.append(Visit(row.line, cells | {"subject": subject}))
    if not rows:
        raise InputError(f"there are no subjects below line {header.line}.")
    return rows, list(dict.fromkeys(notes))


def _times(visits: list[Visit], heading: str, mark: str, notes: list[str]) -> list[str]:
    rows = [Row(visit.line, [visit.cells["time"]]) for visit in visits]
    times = times_in(rows, heading, notes)
    if times is None:
        times = numbers = [number_in(row, 0, heading, mark, False) for row in rows]
        if "date" in name_key(heading):
            if not 0 < min(numbers) <= max(numbers) < (datetime.max - _SERIAL_ORIGIN).days:
                raise InputError(f"column {heading!r} holds no dates. Call it 'time'.")
            times = [_SERIAL_ORIGIN + timedelta(days=number) for number in numbers]
            notes.append(
                f"{rows[0].cells[0]} was read as a spreadsheet's date, {times[0]:%Y-%m-%d}."
            )
    return [_written(time) for time in times]


def _written(value: float | datetime) -> str:
    if isinstance(value, datetime):
        return value.isoformat().removesuffix("T00:00:00")
    return repr(value).removesuffix(".0")
