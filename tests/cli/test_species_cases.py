"""Species in a case file, through the commands."""

import json
import re

import numpy as np
import pytest
from support import FRONT, RIM_AND_CORE

import tumor_fem as tf

DOMAIN = 'domain = {box = [[0, 1]], cells = [30], symmetry = "radial"}\n'
MODEL = f"""{DOMAIN}
species.p = {{diffusion = 0.005, growth = "{RIM_AND_CORE["p"].growth}"}}
species.n = {{diffusion = 0, growth = "{RIM_AND_CORE["n"].growth}"}}
unknowns = {{r = "constant", k = "constant"}}
guess = {{r = 1, k = 1}}
errors = {{smooth = 0, shift = 0, warp = 0}}
solver = {{time_step = 0.4}}
radiotherapy = [{{times = [1.2], doses = 1, alpha = 0.1, kills = "p"}}]
"""
PLAN = f"""{MODEL}
[simulate]
r = 2
k = 0.5
p = "{FRONT}"
n = "0.2 * exp(-40 * x^2)"
times = [0, 0.8, 1.6]
shows = ["p + n", "n"]
noise = 0.01
refine = 1
"""
SCANS = """
snapshots = [{time = 0, file = "d.npy", shows = "p"}, {time = 1, file = "d.npy", shows = "p"}]
"""


@pytest.fixture
def simulated(command, tmp_path):
    (tmp_path / "plan.toml").write_text(PLAN)
    command("simulate", tmp_path / "plan.toml", "--out", tmp_path / "made")
    return tmp_path / "made/case.toml"


def test_from_a_simulation_to_a_backtest_and_a_held_out_scan(command, simulated, tmp_path):
    output = command("check", simulated, "--out", tmp_path / "check")
    for words in ("radial symmetry", "volume 3.14159", "species p and n", "it kills p", "npy (n)"):
        assert words in output
    assert "Warning" not in output

    assert "Scans of p:" in command("backtest", simulated, "--out", tmp_path / "b", "--samples", 2)
    summary = json.loads((tmp_path / "b/summary.json").read_text())
    assert (summary["shows"], list(summary["by_species"])) == ("rho", ["n", "p"])
    assert summary["by_species"]["p"]["scores"]["forecast"]["l2_error"] < 0.05
    assert "Scans of n" in (tmp_path / "b/backtest.html").read_text()
    assert (tmp_path / "b/figures/scores.csv").read_text().count("(p),") == 3

    output = command("forecast", simulated, "--holdout", "--samples", 0, "--out", tmp_path / "h")
    assert output.count("held out") == 3
    truth = np.load(simulated.with_name("d5.npy"))
    assert np.load(tmp_path / "h/n_density_0.npy") == pytest.approx(truth, abs=0.02)
    assert "for n" in (tmp_path / "h/methods.txt").read_text()
    assert "n_density" in (tmp_path / "h/series.xdmf").read_text()


def test_a_tables_columns_say_what_they_show(tmp_path):
    rows = [f"{t},{x / 10},{1 + t},{x}" for t in (0, 1) for x in range(11)]
    (tmp_path / "t.csv").write_text("\n".join(["T,X,All,Dead", *rows]))
    table = '[table]\nfile = "t.csv"\ntime = "T"\nposition = "X"\n'
    table += 'density = {"n + p" = "All", n = "Dead"}'
    (tmp_path / "case.toml").write_text(MODEL + table)
    seen = tf.load_case(tmp_path / "case.toml").observations
    found = [(o.time, o.shows, o.values.max()) for o in seen]
    assert found == [(0, "rho", 1), (1, "rho", 2), (0, "n", 10), (1, "n", 10)]


@pytest.mark.parametrize(
    "old, new, said",
    [
        ("", "", r"shows 'p', and so nothing of n.*\[species.n\] start"),
        ('shows = "p"}]', 'shows = "P + q"}]', r"number 2 shows names 'P' \(did you mean 'p'"),
        ('shows = "p"}]', 'shows = "1 - p"}]', r"d.npy: cannot show '1 - p'"),
        ('kills = "p"', 'kills = "q"', "kills names 'q', but the species are p and n"),
        ("diffusion = 0,", "", r"\[species.n\] needs the key 'diffusion'"),
        ("diffusion = 0,", "diffusion = 0, strat = 0,", "did you mean 'start'"),
        ("species.n", "species.t", "a species cannot be called 't'"),
        ("guess =", "model.diffusion = 1\nguess =", r"diffusion cannot go with \[species\]"),
        ("guess =", "known.rho0 = 1\nguess =", "their names stand for their starts"),
        ("guess =", "species.diffusion = 1\nguess =", r"needs a section for each name"),
        ('"k * p', '"kk * p', r"\[species.n\] growth holds the name 'kk'"),
        ("[[0, 1]]", "[[-1, 1]]", "symmetry makes a box a radius"),
    ],
)
def test_faults_name_the_file_and_the_key(command, tmp_path, old, new, said):
    np.save(tmp_path / "d.npy", np.linspace(1, 0, 31))
    (tmp_path / "case.toml").write_text((MODEL + SCANS).replace(old, new))
    output = command("check", tmp_path / "case.toml", "--quiet", status=2)
    assert "case.toml" in output and re.search(said, output)


@pytest.mark.parametrize(
    "old, new",
    [("diffusion = 0,", "diffusion = 0, start = 0,"), ("guess =", "prior.n.mean = 0.1\nguess =")],
)
def test_either_remedy_for_an_unseen_species_makes_the_case_ready(command, tmp_path, old, new):
    np.save(tmp_path / "d.npy", np.linspace(1, 0, 31))
    (tmp_path / "case.toml").write_text((MODEL + SCANS).replace(old, new))
    assert "Warning" not in command("check", tmp_path / "case.toml")
