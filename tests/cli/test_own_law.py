"""Every command, on a case with its own law and a treatment to fit."""

import numpy as np
import pytest
from support import FRONT, observe

import tumor_fem as tf
from tumor_fem.cli import main

PLAN = f"""
domain = {{box = [[0, 1]], cells = [40]}}
model = {{growth = "r * rho * (1 - (rho / K)^2)", diffusion = "D"}}
chemotherapy = [{{times = [1.25], doses = 1, efficacy = "f", half_life = 1}}]
known = {{D = 0.005}}
guess = {{r = 1, K = 1, f = 0.1}}
errors = {{smooth = 0, shift = 0, warp = 0}}
solver = {{time_step = 0.34}}
[simulate]
r = "1 + x"
K = 0.8
f = 0.5
rho0 = "{FRONT}"
times = [0, 1, 2, 3]
noise = 0.01
refine = 1
"""


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    """In place of the shared one, so that `case` is a copy of this."""
    folder = tmp_path_factory.mktemp("own")
    (folder / "plan.toml").write_text(PLAN)
    assert main(["simulate", str(folder / "plan.toml"), "--out", str(folder / "made")]) == 0
    return folder / "made"


def test_a_fit_is_checked_saved_forecast_and_planned_from(case, command, tmp_path):
    burden = np.load(case.parent / "d2.npy") @ np.r_[0.5, np.ones(39), 0.5] / 40
    case.write_text(case.read_text() + f"[burden]\ntimes = 2\nvalues = {burden}\nnoise = 0.01\n")
    checked, fit = command("check", case, "--gradient"), tmp_path / "fit"
    assert "r field, K constant" in checked and "Burdens: 1" in checked
    assert checked.count("order 2.0") + checked.count("order 1.9") == 4
    assert "K = 0.8" in command("reconstruct", case, "--out", fit)
    assert {"r.npy", "r_std.npy", "r_informed.npy", "f.npy"} < {path.name for path in fit.iterdir()}
    assert not (fit / "mu.npy").exists()
    assert np.load(fit / "r.npy")[8:24] == pytest.approx(1 + np.arange(8, 24) / 40, rel=0.1)
    page = (fit / "report.html").read_text()
    assert "(rho / K)^2" in page and 'id="burdens"' in page and "ξ" not in page
    assert tf.load_result(fit).plot().axes

    plan = tmp_path / "plan.toml"
    plan.write_text('chemotherapy = [{times = [3], doses = 3, efficacy = "f", half_life = 1}]')
    ahead = "forecast", case, "--result", fit, "--times", 4, "--samples", 0, "--treatment", plan
    command(*ahead, "--out", tmp_path / "ahead")
    assert np.load(tmp_path / "ahead/density_0.npy").max() < 0.6
    plan.write_text(plan.read_text().replace('"f"', '"F"'))
    assert "without the parameter 'F'" in command(*ahead, "--out", tmp_path / "no", status=2)
    assert "K " in command("design", case, "--result", fit, "--scans", 2, "--latest", 4)


def test_the_papers_method_fits_the_parameters(case):
    loaded = tf.load_case(case)
    unknowns = loaded.unknowns | {"r": tf.Unknown("known", "1 + x")}
    # It starts from the first snapshot as it is, so that one's noise would bias it.
    exact = {"r": "1 + x", "K": 0.8, "f": 0.5, "D": 0.005, "rho0": FRONT}
    result = tf.reconstruct(
        loaded.model,
        observe(loaded.model, exact, [0, 1, 2, 3], steps=20),
        unknowns,
        method="paper",
        solver=loaded.solver,
    )
    assert result.constants == pytest.approx({"K": 0.8, "f": 0.5}, rel=0.1)


def test_one_visit_takes_the_laws_shape_whatever_its_rate():
    mesh = tf.box_mesh([[0, 1]], [60])
    states = tf.simulate(tf.Model(mesh, diffusion=2e-3), 6, 6, "exp(-500 * (x - 0.45)^2) / 5", [1])
    scans = [tf.Observation.from_function(0, states[0]).with_noise(0.01)]
    model = tf.Model(mesh, growth="r * rho * (1 - rho / K)", diffusion="D")
    unknowns = {"K": tf.Unknown("known", 1), "D": tf.Unknown("known", 7)}
    found = tf.infiltration(model, scans, unknowns | {"r": tf.Unknown("constant", 0.01)})
    assert found.summary["origins"] == [pytest.approx([0.45], abs=0.02)]
    assert found.constants["thickness"] == pytest.approx(np.sqrt(2e-3 / 6), rel=0.3)
    assert any("r stayed as guessed" in warning for warning in found.warnings)
    with pytest.raises(tf.InputError, match="laws without t"):
        tf.infiltration(tf.Model(mesh, growth="rho * t"), scans)


def test_a_comparison_refuses_other_data_and_writes_nothing(case, command, tmp_path):
    other, out = case.with_name("other.toml"), tmp_path / "out"
    other.write_text(case.read_text().replace("d3.npy", "d2.npy"))
    output = command("compare", case, other, "--out", out, status=2)
    assert "their data differ" in output and "d3.npy and" in output and "other.toml" in output
    assert "given twice" in command("compare", case, case, "--out", out, status=2)
    assert not out.exists()
