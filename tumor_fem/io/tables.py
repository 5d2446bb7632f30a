"""Measurements in rows, from delimited text as spreadsheets and instruments save it."""

import csv
import difflib
import math
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from os import PathLike

import numpy as np

from tumor_fem.errors import InputError, blamed_on
from tumor_fem.io.durations import hours, is_duration, passes_midnight
from tumor_fem.io.text import decode_legacy, parse_date, read_text

_DELIMITERS = ",;\t| "
_HEADER_SEARCH_LINES = 200
# UTF-8 is here because one stray byte makes a whole file read as a legacy code page.
_CODE_PAGES = ("utf-8", "cp1250", "cp1251", "cp1253", "cp850", "mac-roman", "cp932", "gbk", "cp949")
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "-", "--", "—", "."}
_SUMMARY_LABEL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_TO_ASCII = {0x200B: None, ord("−"): "-"} | {0xFEE0 + code: chr(code) for code in range(33, 127)}
_MARK_NAMES = {".": "point", ",": "comma"}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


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


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]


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
    lines = read_text(path).splitlines(keepends=True)
    with blamed_on(path):
        return _read(lines, [time, *position, density], decimal)


def _read(lines: list[str], names: list[str], decimal: str | None) -> Table:
    start, delimiter = _find_header(lines, names)
    header, *body = _split(lines, start, delimiter)
    if delimiter == " " and header.cells[0] == "#":
        # numpy.savetxt writes this before the names; it heads no column.
        header = _Row(header.line, header.cells[1:])
    columns = _columns(header, names)
    rows, notes = _measurements(header, body, columns)

    elapsed = _holds_durations([row.cells[0] for row in rows])
    dated = not elapsed and _holds_dates([row.cells[0] for row in rows])
    first_number = int(dated or elapsed)
    numeric = [(row.line, cell) for row in rows for cell in row.cells[first_number:]]
    if decimal is None:
        decimal, inferred = _decimal_mark(numeric, body, delimiter)
        notes += inferred
        if delimiter == ";":
            for index in range(first_number, len(names)):
                _check_thousands([(row.line, row.cells[index]) for row in rows], decimal)

    def column(index: int, optional: bool = False) -> list[float]:
        return [_number(row, index, names[index], decimal, optional) for row in rows]

    times: list[float] | list[datetime]
    if elapsed:
        times = _hours(rows, names[0], notes)
    else:
        times = _dates(rows, names[0]) if dated else column(0)
    positions = np.column_stack([column(index) for index in range(1, len(names) - 1)])
    densities = np.array(column(-1, optional=True))
    if (missing := int(np.isnan(densities).sum())) == len(rows):
        raise InputError(f"column {names[-1]!r} has no values.")
    if missing:
        notes.append(f"{names[-1]!r} has no value in {missing} of {len(rows)} rows.")
    if dated and rows[0].cells[0].isdigit():
        notes.append(f"Times such as {rows[0].cells[0]} were read as year, month and day.")
    return Table(times, positions, densities, tuple(notes))


def _split(lines: list[str], start: int, delimiter: str) -> Iterator[_Row]:
    """Yield the rows from ``lines[start]`` on, without blank ones."""
    # The strict reader catches an open quote, which would swallow rows, but dislikes padding.
    padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
    tidy = (padding.sub('"', lines[index]) for index in range(start, len(lines)))
    if delimiter == " ":
        tidy = (line.replace("\t", " ") for line in tidy)
    reader = csv.reader(tidy, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = start + 1
    try:
        for cells in reader:
            if any(cells := [_clean(cell) for cell in cells]):
                yield _Row(line, cells)
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} has a stray or unclosed quote ({error}).") from None


def _clean(cell: str) -> str:
    cell = " ".join(cell.translate(_TO_ASCII).split())
    # Spreadsheets mark a cell as text with ="..." or a leading apostrophe.
    if cell.startswith('="'):
        return cell[1:].strip('"')
    return cell.strip("'")


def _key(name: str) -> str:
    return re.sub(r"[\s_#-]", "", unicodedata.normalize("NFKC", name).casefold())


def _spellings(name: str) -> set[str]:
    """The keys a name can have in a file, whose code page `read_text` has no way to know."""
    keys = {_key(name)}
    for code_page in _CODE_PAGES:
        with suppress(UnicodeEncodeError):
            keys.add(_key(decode_legacy(name.encode(code_page))))
    return keys - {""}


def _find_header(lines: list[str], names: list[str]) -> tuple[int, str]:
    """Return the index of the line that holds the names, and the delimiter that parts them."""
    declared = re.match(r'"?sep=(.)', lines[0], re.IGNORECASE) if lines else None
    delimiters = _DELIMITERS + (declared[1].strip('"') if declared else "")
    spellings = {name: _spellings(name) for name in names}
    best: tuple[tuple[int, int], list[str], _Row] | None = None
    for start in range(bool(declared), min(len(lines), _HEADER_SEARCH_LINES)):
        # A header cell may wrap over a few lines. A title may hold a stray quote.
        nearby = lines[: start + 10]
        for delimiter in delimiters:
            try:
                row = next(_split(nearby, start, delimiter))
            except (InputError, StopIteration):
                continue
            keys = set(map(_key, row.cells))
            absent = [name for name in spellings if not spellings[name] & keys]
            words = sum(bool(cell) and not _is_number(cell) for cell in row.cells)
            plausible = delimiter != " " or _numbers_follow(nearby, row)
            if plausible and not absent:
                return start, delimiter
            rank = (len(names) - len(absent), words) if plausible else (0, 0)
            if absent and (best is None or rank > best[0]):
                best = rank, absent, row
    if best is None:
        raise InputError("the table is empty.")
    raise _absent_columns(best[1], best[2])


def _numbers_follow(lines: list[str], header: _Row) -> bool:
    """Tell a header parted by spaces from a title such as 'density by time and position'."""
    following = [line.split() for line in lines[header.line :] if line.strip()][:2]
    width = sum(cell not in ("", "#") for cell in header.cells)
    return any(len(cells) == width and sum(map(_is_number, cells)) > 1 for cells in following)


def _absent_columns(absent: list[str], header: _Row) -> InputError:
    present = {_key(cell): cell for cell in header.cells if cell}
    faults = []
    for name in absent:
        nearest = difflib.get_close_matches(_key(name), present, n=1) or [
            key for key in present if key.startswith(_key(name))
        ]
        hint = f" (did you mean {present[nearest[0]]!r}?)" if nearest else ""
        faults.append(f"no column {name!r}{hint}")
    found = ", ".join(repr(cell[:40]) for cell in list(present.values())[:30])
    return InputError(f"there is {' and '.join(faults)}. Line {header.line} has {found}.")


def _columns(header: _Row, names: list[str]) -> list[int]:
    columns = []
    for name in names:
        spellings = _spellings(name)
        exact = [index for index, cell in enumerate(header.cells) if cell == name]
        matches = exact or [i for i, cell in enumerate(header.cells) if _key(cell) in spellings]
        if len(matches) > 1:
            raise InputError(f"line {header.line} has {len(matches)} columns {name!r}. Rename one.")
        if matches[0] in columns:
            raise InputError(f"column {name!r} is named twice among time, position and density.")
        columns.append(matches[0])
    return columns


def _measurements(
    header: _Row, body: list[_Row], columns: list[int]
) -> tuple[list[_Row], list[str]]:
    """Cut the rows down to the wanted cells, and leave out comments, units and totals."""
    width = max(index for index, cell in enumerate(header.cells) if cell) + 1
    rows, notes = [], []
    for row in body:
        cells = [row.cells[index] if index < len(row.cells) else "" for index in columns]
        if row.cells == header.cells or not any(cells):
            continue
        measured = _is_measurement(cells) and not _SUMMARY_LABEL.fullmatch(row.cells[0])
        if row.cells[0].startswith("#") and not re.fullmatch(r"#[\w/!?]+", row.cells[0]):
            notes.append(f"Line {row.line} is a comment and was skipped.")
            continue
        if measured and any(row.cells[width:]) and len(row.cells) != len(header.cells):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells but the header has {width}. "
                "Put quotes round values that hold the delimiter, such as decimal commas."
            )
        rows.append((_Row(row.line, cells), measured))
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
    if ":" in cells[0] and is_duration(cells[0]) and _is_number(cells[-1]):
        return True
    with suppress(InputError):
        if not any(map(_is_number, cells[:-1])):
            parse_date(cells[0], day_first=True)
        return True
    return False


def _value(cell: str, mark: str) -> float | None:
    if not _NUMBER[mark].fullmatch(cell):
        return None
    return float(re.sub(rf"[^\deE+{mark}-]", "", cell).replace(",", "."))


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def _marks_shown(cells: list[str]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    fits = ([mark for mark in _NUMBER if _NUMBER[mark].fullmatch(cell)] for cell in set(cells))
    return {marks[0] for marks in fits if len(marks) == 1}


def _decimal_mark(
    cells: list[tuple[int, str]], body: list[_Row], delimiter: str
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
        if re.search("[.,]", cell) and _is_number(cell) and not _marks_shown([cell])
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
        f"{cell!r} on line {line} was read as {_value(cell, mark):g}, "
        f"since other numbers have a decimal {_MARK_NAMES[mark]}."
        for line, cell in [entry for entry in unclear if mark not in entry[1]][:1]
    ]


def _check_thousands(column: list[tuple[int, str]], mark: str) -> None:
    """Refuse a column such as 925, 975, 1.025, whatever decimal mark the other columns have."""
    cells = [cell for _, cell in column]
    if not _marks_shown(cells) and any(re.fullmatch(r"-?\d{3}", cell) for cell in cells):
        for line, cell in column:
            if mark in cell and _is_number(cell):
                raise _ambiguous(line, cell)


def _ambiguous(line: int, cell: str) -> InputError:
    return InputError(
        f"line {line}: {cell!r} could be {_value(cell, '.'):g} or {_value(cell, ','):g}. "
        'Set decimal = "." for the first or decimal = "," for the second in [table].'
    )


def _number(row: _Row, index: int, name: str, mark: str, optional: bool) -> float:
    cell = row.cells[index]
    value = _value(cell, mark)
    if value is not None and math.isfinite(value):
        return value
    if cell.casefold() in _MISSING:
        if optional:
            return math.nan
        fault = "has no value. Fill it in or delete the row"
    elif value is None and _is_number(cell):
        fault = f'has {cell!r}, which does not fit decimal = "{mark}". Change one of them'
    else:
        fault = f"has {cell!r}, which is not a finite number. Write a plain number, with no unit"
    raise InputError(f"line {row.line}: column {name!r} {fault}.")


def _holds_durations(cells: list[str]) -> bool:
    # As for dates, a majority decides.
    later = [cell for cell in cells if cell != "0"]
    return sum(":" in cell and is_duration(cell) for cell in later) > len(later) / 2


def _hours(rows: list[_Row], name: str, notes: list[str]) -> list[float]:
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
    dates = sum(not _is_number(cell) and len(re.findall(r"\d+", cell)) > 1 for cell in cells)
    return dates > len(cells) / 2


def _dates(rows: list[_Row], name: str) -> list[datetime]:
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
