"""The demos, each at its smallest."""

import json
import re

import numpy as np
import pytest
from scipy.io import savemat
from support import ROOT, one_line, run, unit_mesh

import tumor_fem as tf
from tumor_fem.function_space import space_of
from tumor_fem.io.dolfinx_mesh import gather_mesh
from tumor_fem.io.mesh_files import write_mesh

pytestmark = pytest.mark.slow
DEMOS = ROOT / "demos"


def test_brain_mri_in_quick_mode(tmp_path):
    assert "SIMULATED" in run(DEMOS / "brain_mri.py", "--quick", "--out", tmp_path / "out")
    verdict = json.loads((tmp_path / "out/verdict.json").read_text())
    dice = {name: scores["dice"] for name, scores in verdict["scores"].items()}
    assert dice["forecast"] > max(0.85, dice["no change"], dice["constant coefficients"])
    assert verdict["centre_mm"] < 3


def test_two_stage_on_another_mesh(tmp_path):
    write_mesh(tmp_path / "square.xdmf", gather_mesh(space_of(unit_mesh(2, 18))))
    run(DEMOS / "two_stage.py", "--mesh", tmp_path / "square.xdmf", "--out", tmp_path / "out")
    errors = json.loads((tmp_path / "out/errors.json").read_text())
    assert errors["mu"] < 0.05 and errors["xi"] < 0.05 and errors["rho0"] < 0.1
    assert (tmp_path / "out/comparison.png").exists()


def test_paper_experiment_three_is_flagged(tmp_path):
    output = run(DEMOS / "paper_experiments.py", "III", "--cells", 16, "--out", tmp_path)
    assert "cannot separate mu from xi" in output


def test_rat_glioma_on_a_synthetic_rat(tmp_path):
    rat, (rows, columns) = tmp_path / "rats/rat01", np.indices((15, 17))
    rat.mkdir(parents=True)
    savemat(rat / "skull_out.mat", {"skull_out": [[2, 1], [15, 1], [15, 12], [2, 12]]})
    for day in (0, 2, 4):
        share = 0.8 / (1 + np.exp(np.hypot(rows - 8, columns - 7) - 1.5 - day / 2))
        savemat(rat / f"tumor_t{day}.mat", {"tumor": 50970 * share * (share > 0.15)})
    output = run(DEMOS / "rat_glioma.py", rat.parent, "--samples", 2, "--out", tmp_path / "out")
    ours, margin, still = map(float, re.findall(r"Dice ([\d.]+), L²", output))
    assert min(ours, margin) > still > 0.6
    assert (tmp_path / "out/rat01/backtest/backtest.html").exists()


def test_scratch_assay_prefers_the_law_that_made_the_data(tmp_path):
    model = tf.Model(tf.box_mesh([[25, 1875]], [370]), diffusion="2000 * rho / 1.7e-3")
    start = "8e-4 * (1 + tanh((abs(x - 950) - 300) / 60)) / 2"
    states = tf.simulate(model, 0.05, 30.0, start, [0, 12, 24, 36, 48], refine=1)
    x = np.arange(25, 1900, 50)
    rows = [
        f"{time},{position},{value}"
        for time, values in zip(states.times, tf.values_at(states, x), strict=True)
        for position, value in zip(x, values, strict=True)
    ]
    (tmp_path / "assay.csv").write_text("\n".join(["Time,Position,AvgDens", *rows]))
    output = run(
        DEMOS / "scratch_assay.py", tmp_path / "assay.csv", "--picture", tmp_path / "p.png"
    )
    linear, porous = map(float, re.findall(r"at 48 h ([\d.]+)%", output))
    assert porous < 1 and porous < linear / 2


def test_cell_cycle_recovers_the_rates_of_a_simulated_tissue(tmp_path):
    onward, dividing = "0.6 * a * max(1 - rho / 5000, 0)", "0.45 * b * max(1 - rho / 5400, 0)"
    start = "1500 / (1 + exp(6 * (x - 1.5)))"
    species = {
        "a": tf.Species(0.002, f"2 * {dividing} - {onward}", start),
        "b": tf.Species(0.002, f"{onward} - {dividing}", start),
    }
    model = tf.Model(tf.box_mesh([[0, 3.9]], [200], symmetry="radial"), species=species)
    states = tf.simulate(model, times=[0, 8, 24], solver=tf.Solver(time_step=0.25))
    times, radii = np.meshgrid(states.times, np.arange(40) / 10, indexing="ij")
    columns = [times, radii, *(tf.values_at(states.of(name), radii[0]) for name in "ab")]
    table = np.reshape(columns, (4, -1)).T
    np.savetxt(tmp_path / "t.csv", table, delimiter=",", header="Hours,Radius,G1,SG2M", comments="")
    output = run(DEMOS / "cell_cycle.py", tmp_path / "t.csv", "--picture", tmp_path / "p.png")
    found = [float(value) for value in re.findall(r"^\w+ = (\S+)", output, re.M)]
    assert found == pytest.approx([0.002, 0.6, 0.45, 5000, 5400], rel=0.1)


def test_scipy_and_the_sampler_agree_with_the_fit(tmp_path):
    output = run(
        DEMOS / "sample_posterior.py", "--draws", 24, "--cells", 30, "--picture", tmp_path / "p.png"
    )
    theirs, ours = map(float, re.search(r"J = ([\d.]+) .* own is ([\d.]+)", output).groups())
    assert theirs == pytest.approx(ours, abs=0.02)
    assert float(re.search(r"band holds ([\d.]+)%", output)[1]) > 85
    least, most = map(float, re.search(r"deviation is ([\d.]+) to ([\d.]+) times", output).groups())
    assert 0.5 < least < most < 2.5


@pytest.mark.parametrize("words", [("two_stage.py", "--mesh"), ("scratch_assay.py",)])
def test_a_missing_file_gives_one_line(tmp_path, words):
    assert "absent" in one_line(DEMOS / words[0], *words[1:], "absent", ranks=2, cwd=tmp_path)
