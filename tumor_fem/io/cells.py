"""The numbers, durations and dates in the cells of a table, in any locale's spelling."""

import math
import re
from dataclasses import dataclass
from datetime import datetime

from tumor_fem.errors import InputError, blamed_on
from tumor_fem.io.durations import hours, is_duration, passes_midnight
from tumor_fem.io.text import parse_date

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "-", "--", "—", "."}
_MARK_NAMES = {".": "point", ",": "comma"}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]


def value_of(cell: str, mark: str) -> float | None:
    if not _NUMBER[mark].fullmatch(cell):
        return None
    return float(re.sub(rf"[^\deE+{mark}-]", "", cell).replace(",", "."))


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def _marks_shown(cells: list[str]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    fits = ([mark for mark in _NUMBER if _NUMBER[mark].fullmatch(cell)] for cell in set(cells))
    return {marks[0] for marks in fits if len(marks) == 1}


def decimal_mark(
    cells: list[tuple[int, str]], body: list[Row], delimiter: str
) -> tuple[str, list[str]]:
    """Infer the decimal mark. 1,234 and 1.234 fit both, so other cells have to settle it."""
    shown = _marks_shown([cell for _, cell in cells])
    if len(shown) == 2:
        point, comma = (
            next(f"line {line} has {cell!r}" for line, cell in cells if _marks_shown([cell]) == {m})
            for m in ".,"
        )
        raise InputError(f"{point} but {comma}. Use one decimal mark throughout.")
    unclear = [
        (line, cell)
        for line, cell in cells
        if re.search("[.,]", cell) and is_number(cell) and not _marks_shown([cell])
    ]
    if not unclear:
        return (shown.pop() if shown else "."), []
    shown = shown or _marks_shown([cell for row in body for cell in row.cells])
    # Semicolons come from the locales that write a thousand as 1.000.
    if not shown and delimiter != ";" and not any("," in cell for _, cell in unclear):
        shown = {"."}
    if len(shown) != 1:
        line, cell = next((entry for entry in unclear if "," in entry[1]), unclear[0])
        raise _ambiguous(line, cell)
    mark = shown.pop()
    return mark, [
        f"{cell!r} on line {line} was read as {value_of(cell, mark):g}, "
        f"since other numbers have a decimal {_MARK_NAMES[mark]}."
        for line, cell in [entry for entry in unclear if mark not in entry[1]][:1]
    ]


def check_thousands(column: list[tuple[int, str]], mark: str) -> None:
    """Refuse a column such as 925, 975, 1.025, whatever decimal mark the other columns have."""
    cells = [cell for _, cell in column]
    if not _marks_shown(cells) and any(re.fullmatch(r"-?\d{3}", cell) for cell in cells):
        for line, cell in column:
            if mark in cell and is_number(cell):
                raise _ambiguous(line, cell)


def _ambiguous(line: int, cell: str) -> InputError:
    return InputError(
        f"line {line}: {cell!r} could be {value_of(cell, '.'):g} or {value_of(cell, ','):g}. "
        'Set decimal = "." for the first or decimal = "," for the second in [table]. In a table '
        "of subjects, write it with fewer or more digits, or with no mark."
    )


def number_in(row: Row, index: int, name: str, mark: str, optional: bool) -> float:
    cell = row.cells[index]
    value = value_of(cell, mark)
    if value is not None and math.isfinite(value):
        return value
    if cell.casefold() in MISSING:
        if optional:
            return math.nan
        fault = "has no value. Fill it in or delete the row"
    elif value is None and is_number(cell):
        fault = f'has {cell!r}, which does not fit decimal = "{mark}". Change one of them'
    else:
        fault = f"has {cell!r}, which is not a finite number. Write a plain number, with no unit"
    raise InputError(f"line {row.line}: column {name!r} {fault}.")


def times_in(rows: list[Row], name: str, notes: list[str]) -> list[float] | list[datetime] | None:
    """The rows' first cells as hours or as dates; None if they are plain numbers."""
    cells = [row.cells[0] for row in rows]
    if _holds_durations(cells):
        return _hours(rows, name, notes)
    if not _holds_dates(cells):
        return None
    if cells[0].isdigit():
        notes.append(f"Times such as {cells[0]} were read as year, month and day.")
    return _dates(rows, name)


def _holds_durations(cells: list[str]) -> bool:
    # As for dates, a majority decides.
    later = [cell for cell in cells if cell != "0"]
    return sum(":" in cell and is_duration(cell) for cell in later) > len(later) / 2


def _hours(rows: list[Row], name: str, notes: list[str]) -> list[float]:
    times = []
    for row in rows:
        with blamed_on(f"line {row.line}: column {name!r}"):
            times.append(hours(row.cells[0]))
    if passes_midnight(times):
        raise InputError(
            f"column {name!r} could hold durations, or times of day that pass midnight. "
            "Write the elapsed time as a plain number."
        )
    notes.append(
        f"{name!r} was read as hours since time 0, so {rows[-1].cells[0]} is {times[-1]:g}. "
        "Rates and the diffusivity are then per hour."
    )
    return times


def _holds_dates(cells: list[str]) -> bool:
    if all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", c) for c in cells):
        return True
    # A majority, so that one mistyped cell is the one that gets reported.
    dates = sum(not is_number(cell) and len(re.findall(r"\d+", cell)) > 1 for cell in cells)
    return dates > len(cells) / 2


def _dates(rows: list[Row], name: str) -> list[datetime]:
    # One date such as 13/02/2024 settles the order of day and month for its whole column.
    starts = (re.match(r"(\d\d?)[-/.](\d\d?)[-/.]\d{4}", row.cells[0]) for row in rows)
    pairs = [(int(start[1]), int(start[2])) for start in starts if start]
    orders = {first > second for first, second in pairs if max(first, second) > 12}
    day_first = orders.pop() if len(orders) == 1 else None
    dates: dict[str, datetime] = {}
    for row in rows:
        if row.cells[0] not in dates:
            with blamed_on(f"line {row.line}: column {name!r}"):
                dates[row.cells[0]] = parse_date(row.cells[0], day_first)
    return [dates[row.cells[0]] for row in rows]
