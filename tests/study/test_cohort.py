"""Whole runs of a small cohort: what is written, kept, shared and refused."""

import csv
import json
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
from support import FRONT, ROOT, front_model, launch, run

import tumor_fem as tf
from tumor_fem.study import backtests, subject_folder

pytestmark = pytest.mark.slow
TEMPLATE = """\
domain = {box = [0, 1], cells = 30, unit = "mm"}
model = {diffusion = 0.005, time_unit = "day"}
unknowns = {mu = "constant", xi = "constant"}
errors = {smooth = 0, shift = 0, warp = 0}
solver = {time_step = 0.25}
"""
RATES = {"a": 1.0, "b": 1.3, "c": 1.6}
WORDS = "cohort", "template.toml", "--subjects", "subjects.csv", "--out", "study", "--quiet"
STORED = ROOT / "tests/data/cohort_v1"


@pytest.fixture(scope="module")
def finished_study(tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("cohort"), ["subject,time,file"]
    points, random = np.linspace(0, 1, 31)[:, None], np.random.default_rng(0)
    for name, mu in RATES.items():
        states = tf.simulate(front_model(30), mu, mu, FRONT, [0, 1, 2], refine=1)
        for day, values in enumerate(tf.values_at(states, points)):
            np.save(folder / f"{name}{day}.npy", values + random.normal(0, 0.01, 31))
            rows.append(f"{name},{day},{name}{day}.npy")
    (folder / "template.toml").write_text(TEMPLATE)
    (folder / "subjects.csv").write_text("\n".join(rows) + "\n")
    tf.cohort(folder / "template.toml", folder / "study", subjects=folder / "subjects.csv")
    return folder


@pytest.fixture
def study(finished_study, tmp_path, monkeypatch):
    """The summary of a finished study, in a copy of whose folder the test runs."""
    monkeypatch.chdir(shutil.copytree(finished_study, tmp_path / "copy"))
    return summary()


def summary():
    return json.loads(Path("study/summary.json").read_text())


def table():
    with open("study/cohort.csv") as stream:
        return {row["subject"]: row for row in csv.DictReader(stream)}


def kept():
    return [one["subject"] for one in summary()["subjects"] if one["kept"]]


def test_the_table_and_the_stored_formats(study):
    for name, row in table().items():
        assert float(row["mu"]) == pytest.approx(RATES[name], rel=0.05)
        assert float(row["mu_low"]) < float(row["mu"]) < float(row["mu_high"])
        assert row["status"] == "pooled" and float(row["lowest_dice"]) > 0.9
    low, high = study["population"]["mu"]["mean"]["interval"]
    assert 0.3 < low < 1.3 < high < 5
    old = json.loads((STORED / "summary.json").read_text())
    assert old["format_version"] == study["format_version"] == 1 and old.keys() <= study.keys()
    assert old["subjects"][0].keys() <= study["subjects"][0].keys()
    stored, new = tf.load_cohort(STORED), tf.load_cohort("study")
    assert stored.levels == new.levels and stored.mean == pytest.approx(new.mean, abs=0.05)


def test_a_rerun_fits_only_what_changed_and_a_failure_stops_nothing(study, command):
    before = Path("study/population.json").read_bytes()
    assert "3 of the fits had not changed" in command(*WORDS)
    assert Path("study/population.json").read_bytes() == before

    np.save("b2.npy", 1.01 * np.load("b2.npy"))
    Path("c1.npy").rename("away.npy")
    np.save("zero.npy", np.zeros(31))
    with open("subjects.csv", "a") as stream:
        stream.write("../d,0,zero.npy\n../d,1,a1.npy\n")
    output = command(*WORDS)
    assert output.startswith("2 of 4 subjects were pooled, without c and ../d.") and kept() == ["a"]
    assert "c1.npy, which does not exist" in table()["c"]["reason"]
    assert "zero.npy has no positive density" in output and not Path("study/d").exists()
    Path("away.npy").rename("c1.npy")
    command(*WORDS)
    assert kept() == ["a", "b", "c"] and table()["../d"]["status"] == "failed"


def test_case_files_of_which_one_has_another_unit_and_one_a_bug(study, command, monkeypatch):
    def broken(problem, *others):
        raise KeyError("oops")

    cases = [f"study/subjects/{name}/case.toml" for name in RATES]
    hours = Path(cases[0]).read_text().replace('"day"', '"h"')
    Path(cases[0]).write_text(hours)
    output = command("cohort", *cases, "--out", "study", "--quiet")
    assert "a is left out: It measures time in h, and not in day" in output and kept() == ["b", "c"]
    monkeypatch.setattr(subject_folder, "run_method", broken)
    output = command("cohort", *cases, "--out", "study", "--quiet", "--overwrite", status=2)
    assert output.count("KeyError: 'oops'") == 3 and table()["b"]["status"] == "pooled"
    assert tf.load_result("study/subjects/b").constants["mu"] == pytest.approx(1.3, rel=0.05)


def test_fits_that_are_not_trusted_are_listed_but_give_no_prior(study, command):
    for name in RATES:
        path = Path(f"study/subjects/{name}/summary.json")
        fit = json.loads(path.read_text())
        path.write_text(json.dumps(fit | {"verdict": {"trusted": False, "headline": "It misses."}}))
    assert command(*WORDS).startswith("0 of 3 subjects were pooled")
    row = table()["a"]
    assert (row["status"], row["mu_low"]) == ("not trusted", "") and float(row["mu"]) > 0
    assert not Path("study/population.json").exists()


def test_odd_visits_and_repeated_scans_are_named(study, command):
    with open("subjects.csv", "a") as stream:
        stream.write("".join(f"twin,{day},a{day}.npy\n" for day in range(3)))
    fit = json.loads((path := Path("study/subjects/b/summary.json")).read_text())
    path.write_text(json.dumps(fit | {"verdict": fit["verdict"] | {"faults": ["It is odd."]}}))
    output = command(*WORDS)
    assert "a and twin have the same scans" in output and "visits of b are at odds" in output


def test_other_output_is_not_replaced(study, command):
    output = command(*WORDS[:5], "study/subjects/a", status=2)
    assert "already holds summary.json" in output
    Path("study/cohort.csv").write_text("my notes")
    assert "cohort.csv is in the way" in command(*WORDS, "--overwrite", status=2)


def test_a_killed_run_goes_on_with_three_ranks(study):
    shutil.rmtree("study")
    process, deadline = launch("-m", "tumor_fem", *WORDS), time.monotonic() + 120
    while not Path("study/subjects/b/checkpoint/coefficients.npz").exists():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.002)
    process.kill()
    process.communicate()
    assert run("-m", "tumor_fem", *WORDS, ranks=3).count("All 3 subjects") == 1
    assert kept() == ["a"] and not [
        *Path("study").rglob("checkpoint"),
        *Path("study").glob(".task*"),
    ]
    for name, law in study["population"].items():
        for key in ("mean", "spread"):
            found = summary()["population"][name][key]["interval"]
            assert found == pytest.approx(law[key]["interval"], rel=1e-4)


def test_an_arrays_tasks_share_the_subjects_and_no_prior_sees_its_own(study, command, monkeypatch):
    for name in "ab":
        shutil.rmtree(f"study/subjects/{name}")
    pools, whole = [], backtests.Population
    monkeypatch.setattr(backtests, "Population", lambda own: pools.append(own) or whole(own))

    def task(number):
        for key, value in {"ID": number, "COUNT": 2}.items():
            monkeypatch.setenv(f"SLURM_ARRAY_TASK_{key}", str(value))
        return command(*WORDS, "--backtest", "--samples", 2, "--ahead", 1)

    assert "last task" in task(0) and not Path("study/subjects/b").exists()
    assert "submit it again" in task(1) and summary()["population"] == study["population"]
    assert "3 forecasts from 1 visit" in task(0) and "submit it again" not in task(1)
    rates = [
        [round(one.fit["pooled"]["estimates"]["mu"][0] / 0.3 - 3.3) for one in own] for own in pools
    ]
    assert rates == [[0, 2], [1, 2], [0, 1]]
    one, two = (found["predictions"] for found in summary()["backtests"]["scores"])
    assert list(one) == ["with the prior", "no change"]
    assert list(two) == ["with the prior", "without the prior", "no change", "uniform margin"]
    assert one["with the prior"]["l2_error"] < 0.5 * one["no change"]["l2_error"]
    old, new = (
        json.loads((f / "backtest_with_prior.json").read_text())
        for f in (STORED, Path("study/subjects/a"))
    )
    assert old["format_version"] == new["format_version"] and old.keys() <= new.keys()


@pytest.mark.parametrize(
    "old, new, words",
    [
        ('"day"', '"d"', "The fit converged"),
        (
            ', time_unit = "day"',
            "",
            "Only one of this case and the cohort in study states its unit",
        ),
        ('"day"', '"h"', "measures time in day, and not in h"),
        ('"mm"', '"um"', "measures length in mm, and not in um"),
        ("0.005", '"0.005 * rho"', "and not the built-in law of growth and diffusion = 0.005*rho"),
        ('"study"', '"study/subjects"', "holds no population.json"),
        ('"study"', '"study/summary.json"', "is not a cohort's population.json"),
        ('"study"', '"study", cohort_group = "x"', "no group 'x'; it has none"),
    ],
)
def test_a_case_that_names_the_cohort(study, command, old, new, words):
    text = TEMPLATE + 'prior = {cohort = "study"}\nsnapshots = [{time = 0, file = "a0.npy"}]'
    Path("new.toml").write_text(text.replace(old, new))
    if words.startswith("The fit"):
        assert words in command("reconstruct", "new.toml", "--out", "new")
        assert "3 earlier tumours" in Path("new/methods.txt").read_text()
    else:
        assert words in command("check", "new.toml", status=0 if words.startswith("Only") else 2)


def test_a_newer_or_damaged_prior_is_refused(tmp_path):
    stored = json.loads((STORED / "population.json").read_text())
    changes = {"upgrade": {"format_version": 2}, "damaged": {"all": stored["all"] | {"mean": [1]}}}
    for words, change in changes.items():
        (tmp_path / "population.json").write_text(json.dumps(stored | change))
        with pytest.raises(tf.InputError, match=words):
            tf.load_cohort(tmp_path)
