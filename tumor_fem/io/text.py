"""Text files and dates, as editors and spreadsheets write them."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from io import BufferedReader
from os import PathLike
from pathlib import Path

import dateutil.parser

from tumor_fem.errors import InputError
from tumor_fem.io.durations import is_duration

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_SNIFF_BYTES = 4096


@contextmanager
def open_input(path: str | PathLike[str]) -> Iterator[BufferedReader]:
    """Open a user's file for reading bytes, or raise `InputError` saying why that fails."""
    try:
        if Path(path).is_dir():
            raise InputError(f"{path} is a folder, not a file.")
        with open(path, "rb") as file:
            yield file
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None


def read_text(path: str | PathLike[str]) -> str:
    """Return a file's text, with ``\\n`` line ends and no byte-order mark.

    UTF-8, UTF-16 and UTF-32 are recognised with or without a mark. Anything else is read as
    Windows-1252, which leaves the ASCII in other code pages intact.
    """
    with open_input(path) as file:
        head = file.read(_SNIFF_BYTES)
        if head.startswith(_WORKBOOK_SIGNATURES):
            raise InputError(f"{path} is a workbook or archive, not text. Save it as CSV or text.")
        encoding = _marked_encoding(head) or _wide_encoding(head)
        # Judging the head first spares loading a large image that was named by mistake.
        _refuse_binary(path, head.decode(encoding or "latin-1", errors="ignore"))
        data = head + file.read()
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{path} starts as {encoding.upper()} but is cut short or damaged at byte "
                f"{error.start}. Save it again as UTF-8."
            ) from None
        text = decode_legacy(data)
    _refuse_binary(path, text)
    # Joined files keep their marks in the middle, and DOS programs end a file with Ctrl-Z.
    return re.sub(r"\r\n?", "\n", text.replace("\ufeff", "").rstrip("\x1a"))


def decode_legacy(data: bytes) -> str:
    """Decode bytes that are not Unicode in the way `read_text` does."""
    return data.decode("cp1252", errors="replace")


def _marked_encoding(head: bytes) -> str | None:
    return next((name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark)), None)


def _wide_encoding(head: bytes) -> str | None:
    """Recognise unmarked UTF-16 and UTF-32: only the right one decodes to a good share of ASCII."""
    if b"\0" in head:
        for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
            text = head.decode(encoding, errors="replace")
            if sum("\t" <= character <= "~" for character in text) > len(text) / 3:
                return encoding
    return None


def _refuse_binary(path: str | PathLike[str], text: str) -> None:
    if _CONTROL_CHARACTER.search(text):
        raise InputError(f"{path} is a binary file, not text.")


def parse_date(text: str, day_first: bool | None = None) -> datetime:
    """Read a date, with or without a time of day, in any spelling that has only one meaning.

    The result is naive; a time with a zone is converted to UTC. ``day_first`` settles dates
    such as 01/02/2024, which are refused without it.
    """
    text = " ".join(text.split())
    try:
        moment = _read_date(text, day_first)
        return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except InputError:
        raise
    except (ValueError, ArithmeticError):
        if is_duration(text):
            raise InputError(
                f"{text!r} is a duration or a time of day, not a date. Write the elapsed time as "
                "a plain number, such as 12.5."
            ) from None
        raise InputError(
            f"{text!r} is not a full, valid date. Write year-month-day, as in 2024-03-01."
        ) from None


def _read_date(text: str, dayfirst: bool | None) -> datetime:
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    if not re.search(r"(?<![\d+])[12]\d{3}(?!\d)", text):
        raise ValueError("a two-digit year cannot be told from a day")
    if year_first := re.match(r"(\d{4})[-/. 年]+(\d\d?)[-/. 月]+(\d\d?)(?!\d)[.日]?", text):
        # dateutil would swap the day and month of 2024/13/01 to make it valid.
        year, month, day = map(int, year_first.groups())
        return _read_words(f"{datetime(year, month, day):%Y-%m-%d}{text[year_first.end() :]}")
    if dayfirst is not None:
        return _read_words(text, dayfirst)
    day_first, month_first = _read_words(text, dayfirst=True), _read_words(text)
    if day_first != month_first:
        raise InputError(
            f"The date {text!r} is ambiguous. Write {day_first:%Y-%m-%d} for "
            f"{day_first.day} {day_first:%B} or {month_first:%Y-%m-%d} for "
            f"{month_first.day} {month_first:%B}."
        )
    return day_first


def _read_words(text: str, dayfirst: bool = False) -> datetime:
    # dateutil reads UTC+2 the POSIX way, as two hours behind; people mean ahead.
    text = re.sub(r"(?:UTC|GMT) ?(?=[-+]\d)", "", text)
    # It also fills missing parts from a default, so two defaults expose them.
    first, second = (
        dateutil.parser.parse(text, default=default, dayfirst=dayfirst, tzinfos=_zone_offset)
        for default in (datetime(2000, 1, 1), datetime(2004, 3, 15))
    )
    if first != second:
        raise ValueError("the day, month or year is missing")
    return first


def _zone_offset(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:
        raise InputError(f"The time zone {name!r} is ambiguous. Write an offset such as +01:00.")
    return offset
