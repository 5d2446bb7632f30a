"""Subjects from case files, and from a template and a table as spreadsheets save it."""

import re
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

import tumor_fem as tf
from tumor_fem.case.parsing import read_settings
from tumor_fem.case.provenance import describe_inputs
from tumor_fem.case.subjects import subjects_of
from tumor_fem.study.sharing import Task

BOX = "[domain]\nbox = [0, 1]\ncells = 8\n"
PLAIN = "subject,group,time,file\na,x,0,d0.npy\na,x,1.5,d1.npy\nb,y,2,d2.npy\n"


@pytest.fixture
def subjects(tmp_path):
    """The table and the scans lie in another folder than the template."""
    (tmp_path / "data").mkdir()
    for k in range(3):
        np.save(tmp_path / f"data/d{k}.npy", np.full(9, k))

    def read(table, template=BOX, encoding="utf-8"):
        (tmp_path / "template.toml").write_text(template)
        (tmp_path / "data/table.csv").write_text(table, encoding)
        return subjects_of([tmp_path / "template.toml"], tmp_path / "data/table.csv")

    return read


def scans(subject):
    return [(entry["time"], entry["file"].name) for entry in subject.settings()["snapshots"]]


@pytest.mark.parametrize(
    "table, encoding",
    [
        (PLAIN, "utf-8-sig"),
        (PLAIN.replace(",", "\t"), "utf-16"),
        ("Étude 3\n\n" + PLAIN.replace(",", ";").replace("1.5", "1,5") + ";;;\n", "cp1252"),
        (
            "Animal ID,Arm,Visit,Day (d),Path,kg\n"
            "a,x,1,0,d0.npy\n,,2,1.5,d1.npy\n,,3,4,\nb,y,1,2,d2.npy",
            "ascii",
        ),
        ("file,time,subject,group\nd0.npy,0,a,x\nd2.npy,2,b,y\n.\\d1.npy,1.5, a ,X", "ascii"),
    ],
)
def test_spellings_of_one_table(subjects, table, encoding):
    a, b = subjects(table, encoding=encoding)[0]
    assert [(one.name, one.group) for one in (a, b)] == [("a", "x"), ("b", "y")]
    assert scans(a) == [(0, "d0.npy"), (1.5, "d1.npy")] and scans(b) == [(2, "d2.npy")]


@pytest.mark.parametrize("dates", ["2024-03-01 2024-03-14", "01/03/2024 14/03/2024", "45352 45365"])
def test_each_subjects_dates_count_from_its_own_first(subjects, dates):
    first, second = dates.split()
    a, b = subjects(f"id,date,file\na,{first},d0.npy\na,{second},d1.npy\nb,{second},d2.npy")[0]
    assert [scans(a)[1][0], scans(b)[0][0]] == [13, 0]
    assert a.settings()["model"]["time_origin"] == datetime(2024, 3, 1)


def test_placeholders_and_the_case_that_is_written(subjects, tmp_path):
    template = (
        BOX + '[known]\nxi = "{Map}"\nrho0 = "data/d{n}.npy"\n[[snapshots]]\nscale = "{gain}"\n'
    )
    template += 'time = 7\nfile = "another.npy"\n'
    table = (
        "subject;time;file;map;n;gain\na;1;d0.npy;d2.npy;1;0,5\na;2;d1.npy;;;\nb;1;d0.npy;0,2;2;"
    )
    a, b = subjects(table, template)[0]
    found = a.settings()
    assert [path.name for path in found["known"].values()] == ["d2.npy", "d1.npy"]
    assert [entry.get("scale") for entry in found["snapshots"]] == [0.5, None]
    assert scans(a) == [(1, "d0.npy"), (2, "d1.npy")] and b.settings()["known"]["xi"] == 0.2
    (folder := tmp_path / "out/a").mkdir(parents=True)
    (folder / "case.toml").write_text(a.as_case(folder, found))
    written, meant = (describe_inputs(s) for s in (read_settings(folder / "case.toml"), found))
    assert written["fingerprint"] == meant["fingerprint"]


def test_a_column_for_each_visit_and_a_table_for_each_subject(subjects):
    template = BOX + "".join(f'[[snapshots]]\ntime = {d}\nfile = "{{day {d}}}"\n' for d in (0, 3))
    a, b = subjects("rat,day 0,day 3\na,d0.npy,d1.npy\nb,,d2.npy", template)[0]
    assert scans(a) == [(0, "d0.npy"), (3, "d1.npy")] and scans(b) == [(3, "d2.npy")]
    template = BOX + '[table]\ntime = "t"\nposition = "x"\ndensity = "rho"'
    found = subjects("subject,file\na,d0.npy\nb,d1.npy", template)[0][1].settings()
    assert found["table"]["file"].name == "d1.npy" and "snapshots" not in found


@pytest.mark.parametrize(
    "table, words",
    [
        (PLAIN.replace("file", "fiel"), "no column 'file' (did you mean 'fiel'?)"),
        (PLAIN.replace("a,x,1.5", "a,y,1.5"), "line 2 has 'x' and line 3 has 'y'"),
        (PLAIN.replace("b,y", "b,"), "line 4: b has no group"),
        (PLAIN.replace("b,y", "A,y"), "differ only in letter case"),
        (PLAIN.replace("b,y", "a,x"), "only one subject"),
        (PLAIN.replace("1.5", "soon"), "line 3: column 'time' has 'soon'"),
        (PLAIN.replace("1.5", "1,5"), "line 3 has 5 cells"),
        ("id,date,file\na,01/03/2024,d0.npy\nb,02/03/2024,d1.npy", "ambiguous"),
    ],
)
def test_faults_of_a_table(subjects, table, words):
    with pytest.raises(tf.InputError, match=r"table\.csv.*" + re.escape(words)):
        subjects(table)


def test_an_accent_spelt_in_two_ways_is_one_subject(subjects):
    table = PLAIN.replace("a,x,0", "\u00e9,x,0").replace("a,x,1", "e\u0301,x,1")
    assert [len(one.rows) for one in subjects(table)[0]] == [2, 1]


def test_a_heading_in_another_unit_than_the_template_is_refused(subjects):
    template = BOX + '[model]\ntime_unit = "day"'
    assert scans(subjects(PLAIN.replace("time", "Time [d]"), template)[0][0])
    with pytest.raises(tf.InputError, match="lines 2, 3: .* time in day, and not in week"):
        subjects(PLAIN.replace("time", "Weeks"), template)[0][0].settings()


def test_names_of_case_files_and_their_groups(tmp_path):
    def names(*paths):
        return [one.name for one in subjects_of(list(map(Path, paths)), None)[0]]

    assert names("x/a.toml", "x/b.toml") == names("x/a/case.toml", "x/b/case.toml") == ["a", "b"]
    assert names("x/a/c.toml", "y/a/c.toml") == ["x/a/c.toml", "y/a/c.toml"]
    for paths, words in (("a.toml ./a.toml", "twice"), ("a.toml b.csv", "--subjects")):
        with pytest.raises(tf.InputError, match=words):
            names(*paths.split())
    (tmp_path / "g.csv").write_text("subject,case,group\none,a.toml,x\ntwo,b.toml,y")
    two = subjects_of([], tmp_path / "g.csv")[0][1]
    assert (two.name, two.path, two.group) == ("two", tmp_path / "b.toml", "y")


def test_a_tasks_place_in_a_slurm_array():
    def task(**given):
        return Task.of({f"SLURM_ARRAY_TASK_{key}": str(value) for key, value in given.items()})

    assert task() == (0, 1) and task(ID=5, COUNT=3, MIN=1, MAX=5, STEP=2) == (2, 3)
    with pytest.raises(tf.InputError, match="one even range"):
        task(ID=1, COUNT=3, MIN=1, MAX=7, STEP=1)
