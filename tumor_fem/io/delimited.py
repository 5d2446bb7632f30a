"""The header and the rows of delimited text, as spreadsheets and instruments save it."""

import csv
import difflib
import re
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import suppress

from tumor_fem.errors import InputError
from tumor_fem.io.cells import Row, is_number
from tumor_fem.io.text import decode_legacy

_DELIMITERS = ",;\t| "
_HEADER_SEARCH_LINES = 200
# UTF-8 is here because one stray byte makes a whole file read as a legacy code page.
_CODE_PAGES = ("utf-8", "cp1250", "cp1251", "cp1253", "cp850", "mac-roman", "cp932", "gbk", "cp949")
_TO_ASCII = {0x200B: None, ord("−"): "-"} | {0xFEE0 + code: chr(code) for code in range(33, 127)}


def read_rows(text: str, wanted: Mapping[str, set[str]]) -> tuple[Row, list[Row], str]:
    """The header, the rows below it that are not blank, and the delimiter.

    The header is the first line that has each column that is `wanted`, by one of its `spellings`.
    """
    lines = text.splitlines(keepends=True)
    start, delimiter = _find_header(lines, wanted)
    header, *body = _split(lines, start, delimiter)
    if delimiter == " " and header.cells[0] == "#":
        # numpy.savetxt writes this before the names; it heads no column.
        header = Row(header.line, header.cells[1:])
    return header, body, delimiter


def is_comment(row: Row) -> bool:
    """A spreadsheet's errors, such as #N/A, are not."""
    return row.cells[0].startswith("#") and not re.fullmatch(r"#[\w/!?]+", row.cells[0])


def check_width(row: Row, header: Row) -> None:
    width = max(index for index, cell in enumerate(header.cells) if cell) + 1
    if any(row.cells[width:]) and len(row.cells) != len(header.cells):
        raise InputError(
            f"line {row.line} has {len(row.cells)} cells but the header has {width}. "
            "Put quotes round values that hold the delimiter, such as decimal commas."
        )


def _split(lines: list[str], start: int, delimiter: str) -> Iterator[Row]:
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
                yield Row(line, cells)
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} has a stray or unclosed quote ({error}).") from None


def _clean(cell: str) -> str:
    cell = " ".join(cell.translate(_TO_ASCII).split())
    # Spreadsheets mark a cell as text with ="..." or a leading apostrophe.
    if cell.startswith('="'):
        return cell[1:].strip('"')
    return cell.strip("'")


def name_key(name: str) -> str:
    return re.sub(r"[\s_#-]", "", unicodedata.normalize("NFKC", name).casefold())


def spellings(name: str) -> set[str]:
    """The keys a name can have in a file, whose code page `read_text` has no way to know."""
    keys = {name_key(name)}
    for code_page in _CODE_PAGES:
        with suppress(UnicodeEncodeError):
            keys.add(name_key(decode_legacy(name.encode(code_page))))
    return keys - {""}


def _find_header(lines: list[str], wanted: Mapping[str, set[str]]) -> tuple[int, str]:
    """Return the index of the line that holds the names, and the delimiter that parts them."""
    declared = re.match(r'"?sep=(.)', lines[0], re.IGNORECASE) if lines else None
    delimiters = _DELIMITERS + (declared[1].strip('"') if declared else "")
    best: tuple[tuple[int, int], list[str], Row] | None = None
    for start in range(bool(declared), min(len(lines), _HEADER_SEARCH_LINES)):
        # A header cell may wrap over a few lines. A title may hold a stray quote.
        nearby = lines[: start + 10]
        for delimiter in delimiters:
            try:
                row = next(_split(nearby, start, delimiter))
            except (InputError, StopIteration):
                continue
            keys = set(map(name_key, row.cells))
            absent = [name for name in wanted if not wanted[name] & keys]
            words = sum(bool(cell) and not is_number(cell) for cell in row.cells)
            plausible = delimiter != " " or _numbers_follow(nearby, row)
            if plausible and not absent:
                return start, delimiter
            rank = (len(wanted) - len(absent), words) if plausible else (0, 0)
            if absent and (best is None or rank > best[0]):
                best = rank, absent, row
    if best is None:
        raise InputError("the table is empty.")
    raise _absent_columns(best[1], best[2])


def _numbers_follow(lines: list[str], header: Row) -> bool:
    """Tell a header parted by spaces from a title such as 'density by time and position'."""
    following = [line.split() for line in lines[header.line :] if line.strip()][:2]
    width = sum(cell not in ("", "#") for cell in header.cells)
    return any(len(cells) == width and sum(map(is_number, cells)) > 1 for cells in following)


def _absent_columns(absent: list[str], header: Row) -> InputError:
    present = {name_key(cell): cell for cell in header.cells if cell}
    faults = []
    for name in absent:
        nearest = difflib.get_close_matches(name_key(name), present, n=1) or [
            key for key in present if key.startswith(name_key(name))
        ]
        hint = f" (did you mean {present[nearest[0]]!r}?)" if nearest else ""
        faults.append(f"no column {name!r}{hint}")
    found = ", ".join(repr(cell[:40]) for cell in list(present.values())[:30])
    return InputError(f"there is {' and '.join(faults)}. Line {header.line} has {found}.")
