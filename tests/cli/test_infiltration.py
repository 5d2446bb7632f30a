"""`tumor-fem infiltration`: its files, its two maps and its page."""

import json

import nibabel
import numpy as np
import pytest
from scans import nifti
from scipy.spatial.distance import cdist
from support import PIXELS, grown_pixels, run

import tumor_fem as tf
from tumor_fem.cli import main

# Pixels of 1 × 2 mm, with x flipped.
PLACES = PIXELS[:, ::2]
AFFINE = np.array([[-1, 0, 0, 30], [0, 2, 0, -10], [0, 0, 1, 5], [0, 0, 0, 1.0]])
BRAIN = np.linalg.norm((PLACES - (40, 30)) / (38, 27), axis=-1) < 1
NOW, LATER = (density[:, ::2] for density in grown_pixels((24, 27), days=(170, 330)))
CASE = """
domain = {mask = "brain.nii", size = 7, fine_size = 2.5}
[[snapshots]]
time = 2024-03-01
file = "seg.nii"
outlines = [{ labels = "whole", threshold = 0.2 }, { labels = "core", threshold = 0.6 }]
"""


def image(folder, name):
    return nibabel.load(folder / f"{name}.nii.gz").get_fdata().squeeze()


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("one_visit")
    labels = np.select([NOW > 0.6, NOW > 0.2], [4, 2])
    for name, values in {"brain": BRAIN, "seg": labels, "later": LATER > 0.2}.items():
        nifti(home / f"{name}.nii", (BRAIN * values)[..., None], AFFINE, "mm")
    (home / "case.toml").write_text(CASE)
    words = [home / "case.toml", "--out", home / "fit", "--later", home / "later.nii"]
    assert main(["infiltration", *map(str, words)]) == 0
    return home


def test_the_two_maps_have_one_volume_and_are_scored(home):
    fit = home / "fit"
    summary, density = json.loads((fit / "summary.json").read_text()), image(fit, "density")
    assert summary["origins"] == [pytest.approx([30 - 23.5, 26.5 - 10], abs=1)]
    assert nibabel.load(fit / "density.nii.gz").affine == pytest.approx(AFFINE)
    assert np.isfinite(density[BRAIN]).all() and np.isfinite(image(fit, "density_std")[BRAIN]).all()
    maps = {name: image(fit, name) == 1 for name in ("uniform_margin", "equal_volume")}
    uniform, densest = maps.values()
    near = cdist(PLACES[BRAIN], PLACES[BRAIN & (NOW > 0.6)]).min(axis=1) <= 15
    assert np.array_equal(uniform[BRAIN], near) and not (uniform | densest)[~BRAIN].any()
    assert densest.sum() == uniform.sum() == summary["maps"]["volume"] / 2
    assert density[densest].min() >= density[BRAIN & ~densest].max()
    covered = {name: inside[BRAIN & (LATER > 0.2)].mean() for name, inside in maps.items()}
    assert summary["maps"]["coverage"] == pytest.approx(covered)
    assert 0.3 < covered["uniform_margin"] < 0.9
    page = (fit / "infiltration.html").read_text()
    assert "research comparison, and no treatment plan" in page and "but no rate" in page
    assert f"{covered['equal_volume']:.1%}" in page


def test_a_stored_result_is_saved_again_with_another_margin(home, tmp_path):
    (home / "other.toml").write_text(CASE + "[infiltration]\nmargin = 4\ncore = 0.1\n")
    tf.save_result(tf.load_result(home / "fit"), tmp_path, tf.load_case(home / "other.toml"))
    assert image(tmp_path, "density") == pytest.approx(image(home / "fit", "density"), nan_ok=True)
    core = BRAIN & (image(tmp_path, "density") > 0.1)
    near = cdist(PLACES[BRAIN], PLACES[core]).min(axis=1) <= 4
    assert np.array_equal(image(tmp_path, "uniform_margin")[BRAIN], near)
    assert "coverage" not in json.loads((tmp_path / "summary.json").read_text())["maps"]


def test_the_other_commands_point_to_it(home, command, tmp_path):
    assert "ready for `tumor-fem infiltration`" in command("check", home / "case.toml")
    refusal = command("reconstruct", home / "case.toml", "--out", tmp_path, status=2)
    assert "use `tumor-fem infiltration`" in refusal


def test_bad_input_is_refused_before_the_fit(home, case, command, tmp_path):
    nifti(home / "blank.nii", 0 * BRAIN[..., None], AFFINE)
    own = home / "case.toml"
    for words, arguments in {
        "use `tumor-fem reconstruct`": [case, "--out", tmp_path / "a"],
        "blank.nii marks no tumour": [own, "--out", tmp_path / "a", "--later", home / "blank.nii"],
        "--margin: must be positive": [own, "--out", tmp_path / "a", "--margin", 0],
        "pass --overwrite": [own, "--out", home / "fit"],
    }.items():
        output = command("infiltration", *arguments, status=2)
        assert words in output and "round 1" not in output


@pytest.mark.slow
def test_one_and_three_ranks_agree(home, tmp_path):
    words = home / "case.toml", "--out", tmp_path, "--later", home / "later.nii"
    assert run("-m", "tumor_fem", "infiltration", *words, ranks=3).count("Results are in") == 1
    for name, tolerance in {"density": 1e-4, "density_std": 1e-3, "uniform_margin": 0}.items():
        one, three = (image(folder, name)[BRAIN] for folder in (home / "fit", tmp_path))
        assert three == pytest.approx(one, abs=tolerance)
    one, three = (json.loads((f / "summary.json").read_text()) for f in (home / "fit", tmp_path))
    assert three["origins"] == [pytest.approx(*one["origins"], abs=1e-2)]
    assert three["maps"]["coverage"] == pytest.approx(one["maps"]["coverage"], abs=2e-3)
    assert three["intervals"]["run"] == pytest.approx(one["intervals"]["run"], rel=1e-3)
