from datetime import datetime

import numpy as np
import pytest

from tumor_fem.errors import InputError
from tumor_fem.io.text import parse_date, read_text

TEXT = "x in µm – café\n1,2\n\n3,4\n"


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode(tmp_path, encoding, mark):
    (tmp_path / "a").write_bytes((mark + TEXT).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_windows_code_page_and_line_ends(tmp_path, end):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", end).encode("cp1252") + b"\x1a")
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (np.arange(50.0).tobytes(), "binary"),
        (bytes(100), "binary"),
        (b"PK\x03\x04sheet", "workbook"),
        (TEXT.encode("utf-16")[:-1], "cut short"),
    ],
    ids=["floats", "zeros", "xlsx", "truncated"],
)
def test_not_text(tmp_path, data, cause):
    (tmp_path / "a.csv").write_bytes(data)
    with pytest.raises(InputError, match=f"a.csv .*{cause}"):
        read_text(tmp_path / "a.csv")


def test_not_a_file(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
    with pytest.raises(InputError, match="a.csv does not exist"):
        read_text(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("2024-03-01", (3, 1)),
        (" 2024/03/01 ", (3, 1)),
        ("2024.3.1", (3, 1)),
        ("20240301", (3, 1)),
        ("1 Mar 2024", (3, 1)),
        ("01-MAR-2024", (3, 1)),
        ("March 1, 2024", (3, 1)),
        ("Friday, 1st March 2024", (3, 1)),
        ("13.02.2024", (2, 13)),
        ("2/13/2024", (2, 13)),
        ("02/02/2024", (2, 2)),
        ("2024/03/01 2:30 PM", (3, 1, 14, 30)),
        ("2024-03-01T10:00Z", (3, 1, 10)),
        ("2024-03-01T01:00+02:00", (2, 29, 23)),
        ("1 Mar 2024 10:00 UTC+2", (3, 1, 8)),
        ("1 Mar 2024 10:00 GMT", (3, 1, 10)),
    ],
)
def test_date(text, parts):
    assert parse_date(text) == datetime(2024, *parts)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("01/02/2024", "ambiguous. Write 2024-02-01 for 1 February or 2024-01-02"),
        ("1 Mar 2024 10:00 CST", "zone 'CST'"),
        *[
            (text, "not a full, valid date")
            for text in ["", "soon", "2024", "March 2024", "13/02/24", "2024/13/01", "2023-02-29"]
        ],
    ],
)
def test_unclear_date(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_date(text)


@pytest.mark.parametrize("text", ["12:00:00", "36:30", "1.12:00:00", "2 days", "1h 30min"])
def test_a_duration_is_not_taken_for_a_bad_date(text):
    with pytest.raises(InputError, match="is a duration.*plain number"):
        parse_date(text)
