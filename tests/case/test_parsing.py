"""Seeded property tests of the case reader and time grid, and cases as people save them."""

from contextlib import suppress

import numpy as np
import pytest
import tomlkit
from hypothesis import given, settings
from hypothesis import strategies as st

import tumor_fem as tf
from tumor_fem import limits
from tumor_fem.case.parsing import read_settings
from tumor_fem.case.schema import SCHEMA
from tumor_fem.solvers.timegrid import even_times, node_of

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)
CLEAN = """# größe
[domain]
box = [[0, 1]]
cells = [4]

[model]
boundary = "no-flux"
diffusion = "0.5 - x / 4"

[unknowns]
mu = "per-tissue"

[[snapshots]]
time = 2024-03-14
file = "scans/d.npy"
"""
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "letter case": CLEAN.replace("[domain]", "[Domain]").replace("cells", "CELLS").encode(),
    "choices": CLEAN.replace("no-flux", "No Flux").replace("per-tissue", "Per_Tissue").encode(),
    "curly quotes": CLEAN.replace('= "', "= “").replace('"\n', "”\n").encode(),
    "date in words": CLEAN.replace("2024-03-14", '"14 March 2024"').encode(),
    "German date": CLEAN.replace("2024-03-14", '"14.03.2024"').encode(),
    "backslashes": CLEAN.replace('"scans/d.npy"', "'scans\\d.npy'").encode(),
    "single values": CLEAN.replace("[[0, 1]]", "[0, 1.0]").replace("[4]", '"4"').encode(),
    "one bracket": CLEAN.replace("[[snapshots]]", "[snapshots]").encode(),
}
leaves = st.one_of(
    st.integers(-(2**62), 2**62),
    st.floats(),
    st.booleans(),
    st.dates(),
    st.times(),
    st.text(max_size=12),
    st.sampled_from(
        ["scans/d.npy", "x + 1", "z=1", "no-flux", "adc", "2024-01-02", "known", 1, 0.5]
    ),
)
values = st.recursive(
    leaves,
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
    ),
    max_leaves=5,
)
KEYS = [(name, key) for name, section in SCHEMA.keys.items() for key in section.keys]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("case")
    (folder / "scans").mkdir()
    np.save(folder / "scans/d.npy", np.ones(5))
    return folder / "case.toml"


def read(path, data):
    path.write_bytes(data)
    return read_settings(path)


@pytest.mark.parametrize("way", SAVED)
def test_other_ways_of_saving_read_the_same(path, way):
    assert SAVED[way] != CLEAN.encode()
    assert read(path, SAVED[way]) == read(path, CLEAN.encode())


@settings(seeded, max_examples=400)
@given(st.dictionaries(st.sampled_from(KEYS), values, min_size=1, max_size=3))
def test_any_values_are_read_or_refused_by_file_name(path, changes):
    case = {"domain": {"box": [0, 1], "cells": 4}, "snapshots": {"time": 1, "file": "scans/d.npy"}}
    for (section, key), value in changes.items():
        case.setdefault(section, {})[key] = value
    try:
        found = read(path, tomlkit.dumps(case).encode())
    except tf.InputError as error:
        assert str(path) in str(error)
    else:
        assert all(0 <= entry["time"] < np.inf for entry in found["snapshots"])


@seeded
@given(st.integers(0, len(CLEAN)), st.integers(0, 8), st.binary(max_size=4))
def test_any_damage_is_read_or_refused(path, start, length, patch):
    data = CLEAN.encode()
    with suppress(tf.InputError):
        assert "domain" in read(path, data[:start] + patch + data[start + length :])


@seeded
@given(st.lists(st.floats(0, 1), min_size=1, max_size=8), st.floats(0.01, 2), st.integers(-9, 9))
def test_time_grids_land_on_every_stop_with_short_steps(shares, step, power):
    unit = 10.0**power
    stops = [unit * (0.3 + share) for share in [*shares, 1]]
    times = even_times(0.3 * unit, stops, step * unit)
    assert times[0] == 0.3 * unit and times[-1] == pytest.approx(max(stops), rel=1e-8)
    assert 0 < np.diff(times).min() <= np.diff(times).max() <= step * unit * (1 + 1e-8)
    assert all(abs(times[node_of(times, stop)] - stop) <= 1.1e-9 * unit for stop in stops)
    assert len(times) <= 2 + len(stops) + 1 / step


@pytest.mark.parametrize(
    "text, message",
    [
        ("domain = {box = [[0, 1], [0, 1]], cells = [99999, 99999]}", "use fewer cells"),
        ("domain = {box = [[0, 1], [0, 1]], cells = [9000, 9000]}", "this machine has"),
        ("domain = {box = [0, 1], cells = 4}\nsolver = {time_step = 1e-9}", "longer time_step"),
        (
            'domain = {box = [0, 1], cells = 4}\nmodel = {diffusion = "'
            + "sin(" * 60
            + "x"
            + ")" * 60
            + '"}',
            "40",
        ),
    ],
)
def test_limits_say_what_to_change(command, tmp_path, monkeypatch, text, message):
    monkeypatch.setattr(limits, "machine_memory", lambda: 8 * 2**30)
    (tmp_path / "c.toml").write_text(text + "\nsimulate = {mu = 1, xi = 1, rho0 = 1, times = [1]}")
    assert message in command("simulate", tmp_path / "c.toml", "--out", tmp_path / "o", status=2)


def test_check_prints_the_expected_memory(command, case, monkeypatch):
    assert "Expected memory: 0.3 GB" in command("check", case)
    monkeypatch.setattr(limits, "machine_memory", lambda: 2**27)
    assert "more machines" in command("check", case, status=2)
