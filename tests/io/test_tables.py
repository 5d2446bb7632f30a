import re
from datetime import datetime

import numpy as np
import pytest

from tumor_fem.errors import InputError
from tumor_fem.io.tables import read_table

HEADER = "Time,X,Cell density\n"
BODY = "0,25.5,1.5e-3\n12,-75,0.25\n12,1250,2\n"
CLEAN = HEADER + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        path = tmp_path / "cells.csv"
        path.write_bytes(text.encode(encoding))
        names = {"time": "Time", "position": ["X"], "density": "Cell density"}
        return read_table(path, **names | options)

    return read


SAME = {
    "clean": CLEAN,
    "byte-order mark": "\ufeff" + CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1250", "1.250"),
    "thousands commas": CLEAN.replace("1250", '"1,250"'),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "titles": 'Cell_density by time and x\n"Plate 3, run 2\n\n' + CLEAN,
    "blank rows": CLEAN.replace("\n", "\r\n,,\r\n\r\n"),
    "letter case": " TIME , x,cell_density\n" + BODY,
    "wrapped header": 'Time,X,"Cell\ndensity"\n' + BODY,
    "quotes": re.sub(r"[^,\n]+", r' "\g<0>" ', CLEAN),
    "trailing separators": HEADER + BODY.replace("\n", ",,\n"),
    "units and total": HEADER + "h,µm,1/µm2\n" + BODY + "Total,1200.5,2.2515\n",
    "repeated header": CLEAN.replace("12,-75", HEADER + "12,-75"),
    "savetxt": "# Time X Cell_density\n" + BODY.replace(",", "  "),
    "typeset": CLEAN.replace("-75", "−75").replace("25.5", "２５．５"),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("form", SAME)
def test_same_as_clean(read, form, encoding):
    table = read(SAME[form], encoding)
    assert table.times == [0, 12, 12]
    assert table.positions.tolist() == [[25.5], [-75], [1250]]
    assert table.densities.tolist() == [0.0015, 0.25, 2]


def test_positions_come_in_the_order_asked(read):
    table = read("y,t,T,x\n1,2,3,4\n", time="t", position=["x", "y"], density="T")
    assert (table.times, table.positions.tolist(), table.densities[0]) == ([2], [[4, 1]], 3)
    assert table.notes == ()


def test_header_in_another_code_page(read):
    assert read("Время,X,Cell density\n" + BODY, "cp1251", time="Время").times == [0, 12, 12]


def test_missing_densities(read):
    table = read(HEADER + "0,1,\n0,2,NA\n0,3,#N/A\n0,4,7\n")
    np.testing.assert_array_equal(table.densities, [np.nan, np.nan, np.nan, 7])
    assert table.notes == ("'Cell density' has no value in 3 of 4 rows.",)


def test_skipped_lines_are_noted(read):
    assert "Line 5 ('Exported today')" in read(CLEAN + "Exported today\n").notes[0]


@pytest.mark.parametrize(
    "dates",
    [
        ("2024-03-01", '"March 14, 2024"'),
        ("01.03.2024", "14.03.2024"),
        ("3/1/2024", "3/14/2024"),
        ("20240301", "20240314"),
    ],
)
def test_dates(read, dates):
    table = read(HEADER + "".join(f"{date},1,2\n" for date in dates))
    assert table.times == [datetime(2024, 3, 1), datetime(2024, 3, 14)]


@pytest.mark.parametrize(("decimal", "expected"), [(".", 1250), (",", 1.25)])
def test_decimal_settles_an_ambiguous_number(read, decimal, expected):
    assert read("Time;X;Cell density\n0;1,250;3\n", decimal=decimal).positions[0, 0] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows of numbers"),
        ("Title\nTime,X,Cell densty\n" + BODY, "did you mean 'Cell densty'"),
        ("Time,X,X,Cell density\n0,1,2,3\n", "2 columns 'X'"),
        (HEADER + "0,1,0,5\n", "line 2 has 4 cells"),
        (HEADER + '0,"1,250",3\n', "line 2: '1,250' could be 1250 or 1.25. Set decimal"),
        ("Time;X;Cell density\n0;975;0.5\n0;1.025;0.5\n", "line 3: '1.025' could be"),
        (GERMAN + "1;2;0.5\n", "line 5 has '0.5' but line 2 has '25,5'"),
        (CLEAN + "1,,2\n", "line 5: column 'X' has no value"),
        (CLEAN + "1,2,3 mm\n", "line 5: column 'Cell density' has '3 mm'"),
        (CLEAN + "1,2,1e999\n", "not a finite number"),
        (CLEAN + '1,2,"3\n4,5,6\n', "line 5 has a stray or unclosed quote"),
        (HEADER + "2024-03-01,n/a,1\n2024-03-02,1,1\n", "line 2: column 'X' has no value"),
        (HEADER + "01/02/2024,1,2\n", "line 2: column 'Time': The date '01/02/2024' is ambiguous"),
        (HEADER + "0,1,\n", "has no values"),
    ],
)
def test_refusal_names_file_and_cause(read, text, message):
    with pytest.raises(InputError, match=r"cells\.csv: .*" + re.escape(message)):
        read(text)


def test_wrong_decimal(read):
    with pytest.raises(InputError, match="line 2: column 'X' has '25,5', which does not fit"):
        read(GERMAN, decimal=".")


@pytest.mark.parametrize(
    "times",
    [
        ("0:00:00", "1:30:00", "36:00:36"),
        ("0", "01:30", "36:00:36.0"),
        ("00:00:00", "01:30:00", "1.12:00:36"),
        ("0 days 00:00:00", "1:30", '"1 day, 12:00:36"'),
    ],
)
def test_durations_are_hours(read, times):
    table = read(HEADER + "".join(f"{time},1,2\n" for time in times))
    assert table.times == pytest.approx([0, 1.5, 36.01])
    assert "'Time' was read as hours" in table.notes[0]


@pytest.mark.parametrize(
    "times",
    ["0:00 12:30.5", "0:00 1:75", "1:00 2:00 3", "9:00AM 1:00PM", "1:02:03:04", "22:00 23:00 1:00"],
)
def test_unclear_durations_are_refused(read, times):
    with pytest.raises(InputError, match=r"cells\.csv: .*'Time'.*duration.*plain number"):
        read(HEADER + "".join(f"{time},1,2\n" for time in times.split()))
