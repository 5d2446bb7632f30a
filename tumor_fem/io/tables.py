"""Measurements in rows, from delimited text as spreadsheets and instruments save it."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from os import PathLike

import numpy as np

from tumor_fem.errors import InputError, blamed_on
from tumor_fem.io.cells import Row, check_thousands, decimal_mark, is_number, number_in, times_in
from tumor_fem.io.delimited import check_width, is_comment, name_key, read_rows, spellings
from tumor_fem.io.durations import is_duration
from tumor_fem.io.text import parse_date, read_text

_SUMMARY_LABEL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Measurements, one for each row and in the file's order.

    Attributes:
        times: Numbers, with h:mm:ss as hours, or naive datetimes if the column holds dates.
        positions: Coordinates, of shape (rows, axes).
        densities: Values, of shape (rows,), with NaN where none was recorded.
        notes: What was skipped or inferred, to be shown to the user.
    """

    times: list[float] | list[datetime]
    positions: np.ndarray
    densities: np.ndarray
    notes: tuple[str, ...]


def read_table(
    path: str | PathLike[str],
    time: str,
    position: list[str],
    density: str,
    decimal: str | None = None,
) -> Table:
    """Read the named columns of a delimited text file.

    The encoding, delimiter and header row are detected. Names match whatever their letter case
    and spacing. ``decimal`` is ``"."`` or ``","``; without it the numbers must show which it is.
    """
    text = read_text(path)
    with blamed_on(path):
        return _read(text, [time, *position, density], decimal)


def _read(text: str, names: list[str], decimal: str | None) -> Table:
    header, body, delimiter = read_rows(text, {name: spellings(name) for name in names})
    columns = _columns(header, names)
    rows, notes = _measurements(header, body, columns)

    moments = times_in(rows, names[0], notes)
    first_number = int(moments is not None)
    numeric = [(row.line, cell) for row in rows for cell in row.cells[first_number:]]
    if decimal is None:
        decimal, inferred = decimal_mark(numeric, body, delimiter)
        notes += inferred
        if delimiter == ";":
            for index in range(first_number, len(names)):
                check_thousands([(row.line, row.cells[index]) for row in rows], decimal)

    def column(index: int, optional: bool = False) -> list[float]:
        return [number_in(row, index, names[index], decimal, optional) for row in rows]

    times = moments or column(0)
    positions = np.column_stack([column(index) for index in range(1, len(names) - 1)])
    densities = np.array(column(-1, optional=True))
    if (missing := int(np.isnan(densities).sum())) == len(rows):
        raise InputError(f"column {names[-1]!r} has no values.")
    if missing:
        notes.append(f"{names[-1]!r} has no value in {missing} of {len(rows)} rows.")
    return Table(times, positions, densities, tuple(notes))


def _columns(header: Row, names: list[str]) -> list[int]:
    columns = []
    for name in names:
        keys = spellings(name)
        exact = [index for index, cell in enumerate(header.cells) if cell == name]
        matches = exact or [i for i, cell in enumerate(header.cells) if name_key(cell) in keys]
        if len(matches) > 1:
            raise InputError(f"line {header.line} has {len(matches)} columns {name!r}. Rename one.")
        if matches[0] in columns:
            raise InputError(f"column {name!r} is named twice among time, position and density.")
        columns.append(matches[0])
    return columns


def _measurements(header: Row, body: list[Row], columns: list[int]) -> tuple[list[Row], list[str]]:
    """Cut the rows down to the wanted cells, and leave out comments, units and totals."""
    rows, notes = [], []
    for row in body:
        cells = [row.cells[index] if index < len(row.cells) else "" for index in columns]
        if row.cells == header.cells or not any(cells):
            continue
        measured = _is_measurement(cells) and not _SUMMARY_LABEL.fullmatch(row.cells[0])
        if is_comment(row):
            notes.append(f"Line {row.line} is a comment and was skipped.")
            continue
        if measured:
            check_width(row, header)
        rows.append((Row(row.line, cells), measured))
    kept = [index for index, (_, measured) in enumerate(rows) if measured]
    if not kept:
        example = f" Line {rows[0][0].line} has {rows[0][0].cells}." if rows else ""
        raise InputError(f"there are no rows of numbers below line {header.line}.{example}")
    # Text between measurements is more likely a typo than a caption, so it stays to be refused.
    for row, _ in rows[: kept[0]] + rows[kept[-1] + 1 :]:
        shown = " ".join(filter(None, row.cells))[:60]
        notes.append(f"Line {row.line} ({shown!r}) is not a measurement and was skipped.")
    return [row for row, _ in rows[kept[0] : kept[-1] + 1]], notes


def _is_measurement(cells: list[str]) -> bool:
    """Whether the time or a position is there, so that faults in the rest must be reported."""
    if ":" in cells[0] and is_duration(cells[0]) and is_number(cells[-1]):
        return True
    with suppress(InputError):
        if not any(map(is_number, cells[:-1])):
            parse_date(cells[0], day_first=True)
        return True
    return False
