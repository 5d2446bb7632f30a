"""The examples of today's manual run, and so do those of each release's."""

import json
import re
import shlex
from operator import itemgetter

import nibabel
import numpy as np
import pytest
from scans import nifti
from support import ROOT, run

import tumor_fem as tf
from tumor_fem.case.parsing import read_settings
from tumor_fem.io.images.template import load_template

pytestmark = pytest.mark.slow
MANUALS = {"today": ROOT / "docs", "0.1.0": ROOT / "tests/data/release_0.1.0"}
POINTS = np.moveaxis(np.mgrid[-39.5:40, -39.5:40], 0, -1)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def blocks(page, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)
    assert found
    return found


def each_manual(*pages):
    """Run a test on each manual, but once for those whose pages hold the same examples."""
    distinct = {}
    for name, folder in MANUALS.items():
        examples = [blocks(folder / page, "(?:python|sh|toml)") for page in pages]
        distinct.setdefault(repr(examples), pytest.param(folder, id=name))
    return pytest.mark.parametrize("manual", list(distinct.values()))


def save_flat(**images):
    affine = nibabel.affines.from_matvec(np.eye(3), [-39.5, -39.5, 20])
    for name, values in images.items():
        nibabel.save(nibabel.Nifti1Image(values.reshape(80, 80, 1), affine), f"{name}.nii.gz")


def command_lines(page):
    return [
        shlex.split(line, comments=True)[1:] for line in "".join(blocks(page, "sh")).splitlines()
    ]


@each_manual("api.md", "architecture.md")
@pytest.mark.parametrize("page", ["api.md", "architecture.md"])
def test_python_examples(manual, page):
    for code in blocks(manual / page, "python"):
        assert "assert" in code
        exec(code, {})


@each_manual("commands.md", "case-file.md")
def test_command_and_case_examples(manual, command, tmp_path):
    for words in command_lines(manual / "commands.md"):
        assert "Warning" not in command(*words)
    found, truth = (np.load(f"first/{name}/mu.npy") for name in ("fit", "truth"))
    assert np.linalg.norm(found - truth) < 0.1 * np.linalg.norm(truth)
    (tmp_path / "first/other.toml").write_text(blocks(manual / "case-file.md", "toml")[0])
    assert "xi constant" in command("check", "first/other.toml")


def tutorial_part(folder, index):
    """That on one patient, or that on a study."""
    parts = (MANUALS["today"] / "tutorial.md").read_text().split("## 7.")
    (folder / "part.md").write_text(parts[index])
    return folder / "part.md"


def test_the_tutorials_study(command, tmp_path, browser_page):
    page = tutorial_part(tmp_path, 1)
    for name, text in zip(("mouse", "new"), blocks(page, "toml"), strict=True):
        (tmp_path / f"{name}.toml").write_text(text)
    assert not any(["Warning" in command(*words) for words in command_lines(page)])
    assert (tmp_path / "mice/subjects.csv").read_text().startswith(*blocks(page, "text"))
    study = json.loads((tmp_path / "study/summary.json").read_text())
    low, high = study["population"]["mu"]["differences"][0]["interval"]
    assert low < -0.2 < high < 0
    assert all(
        s["predictions"]["with the prior"]["dice"] > 0.93 for s in study["backtests"]["scores"]
    )
    ahead = tf.load_result("new-ahead").summary
    area = np.sum(nibabel.load("mice/m7/day6.nii.gz").get_fdata() > ahead["threshold"]) / 16
    assert area / 2.5 < ahead["volume"]["low"][-1] < area < ahead["volume"]["high"][-1] < 2.5 * area
    shown = browser_page(tmp_path / "study/cohort.html")
    assert (
        shown.locator("#forest img").count() == shown.locator("#differences tbody tr").count() == 5
    )
    assert (
        tmp_path / "study" / shown.locator("#agreement a").first.get_attribute("href")
    ).is_file()
    assert shown.evaluate("document.documentElement.scrollWidth") <= 360
    exec(*blocks(MANUALS["today"] / "cohorts.md", "python"), {})


def test_the_tutorial_from_unregistered_scans(command, tmp_path):
    page = tutorial_part(tmp_path, 0)
    first, *others = command_lines(page)
    command(*first)
    for name, text in zip(("case", "plan"), blocks(page, "toml"), strict=True):
        (tmp_path / f"{name}.toml").write_text(text)
    assert not any(["Warning" in command(*words) for words in others])
    seen = json.loads((tmp_path / "check/check.json").read_text())["snapshots"]
    assert [scan["date"] for scan in seen] == ["2024-03-01", "2024-04-20", "2024-06-15"]
    assert [scan["centre"][0] for scan in seen] == pytest.approx([24] * 3, abs=1)
    tested = json.loads((tmp_path / "test/summary.json").read_text())
    assert tested["scores"]["forecast"]["dice"] > 0.95 and len(tested["registration"]) == 2
    treated, untreated = (tf.load_result(f).arrays["density_0"].sum() for f in ("treated", "ahead"))
    assert treated < 0.8 * untreated
    first, written = (nibabel.load(n) for n in ("visit1/labels.nii.gz", "ahead/density_0.nii.gz"))
    assert written.affine == pytest.approx(first.affine, abs=1e-4) and written.shape == first.shape

    (entry,) = blocks(MANUALS["today"] / "scans.md", "toml")
    outlined = tmp_path / "outlined.toml"
    outlined.write_text(blocks(page, "toml")[0].partition("[[snapshots]]")[0] + entry)
    assert [seen.threshold for seen in tf.load_case(outlined).observations] == [0.16, 0.6]


def test_the_page_on_a_law_of_ones_own(command, tmp_path, browser_page):
    page = MANUALS["today"] / "own-law.md"
    plan, treatment = blocks(page, "toml")
    (tmp_path / "plan.toml").write_text(plan)
    simulate, fit, compare = command_lines(page)
    assert "Warning" not in command(*simulate) + command(*fit)
    truth = {"r": 0.08, "K": 1.5, "D": 400, "lag": 10}
    assert tf.load_result("fit").constants == pytest.approx(truth, rel=0.1)
    assert np.load("fit/K.npy") == pytest.approx(1.5, rel=0.1) and np.load("fit/K_std.npy").all()
    methods = (tmp_path / "fit/methods.txt").read_text()
    assert "(1 - exp(-t / lag))" in methods and "held fixed" not in methods

    case = (tmp_path / "assay/case.toml").read_text()
    plain = re.sub(r"^lag.*\n", "", case, flags=re.M).replace(" * (1 - exp(-t / lag))", "")
    (tmp_path / "assay/plain.toml").write_text(plain)
    output = command(*compare, "--quiet", "--samples", 0, "--ahead", 1)
    assert output.startswith("The data prefer assay/case.toml")
    summary = json.loads((tmp_path / "ranking/summary.json").read_text())
    best, other = summary["models"]
    assert (summary["format_version"], best["case"], other["case"]) == (1, *compare[1:3])
    assert best["constants"] == pytest.approx(truth, rel=0.1) and other["behind"] > 5
    assert best["backtest"]["forecasts"] == 2
    stored = json.loads((ROOT / "tests/data/comparison_v1/summary.json").read_text())
    for pick in (dict, itemgetter("verdict"), lambda found: found["models"][0]):
        assert pick(stored).keys() <= pick(summary).keys()
    shown = browser_page(tmp_path / "ranking/comparison.html")
    assert shown.locator("#ranking tbody th").all_inner_texts() == ["case.toml", "plain.toml"]
    assert shown.locator("#scores tbody tr").count() == 4
    assert shown.evaluate("document.documentElement.scrollWidth") <= 360

    (tmp_path / "assay/treated.toml").write_text(
        case[: case.index("[model]")] + treatment + case[case.index("[[snapshots]]") :]
    )
    assert "a constant" in command("check", "assay/treated.toml")
    exec(*blocks(page, "python"), {})


def test_the_page_on_several_species(command, tmp_path, browser_page):
    page = MANUALS["today"] / "species.md"
    example, fit, forecast = command_lines(page)
    command(*example)
    case, nutrient = blocks(page, "toml")
    (tmp_path / "case.toml").write_text(case)
    (tmp_path / "fed.toml").write_text(
        case.replace("[guess]", "[known]\nq = 1\n[guess]") + nutrient
    )
    assert read_settings(tmp_path / "fed.toml")["species"]["c"]["cells"] is False
    output = command(*fit, "--quiet")
    assert output.startswith("The fit converged and matches") and "last visit (n)" in output
    assert "(n):" in command(*forecast, "--samples", 2)
    whole, p, n = (
        np.nansum(nibabel.load(f"ahead/{prefix}density_0.nii.gz").get_fdata())
        for prefix in ("", "p_", "n_")
    )
    assert p + n == pytest.approx(whole, rel=1e-4) and n > p > 0
    for name, part in (
        ("fit/report.html", "#species img"),
        ("ahead/forecast.html", "#species-n img"),
    ):
        shown = browser_page(tmp_path / name)
        assert shown.locator(part).count() >= 5
        assert shown.evaluate("document.documentElement.scrollWidth") <= 360
    exec(*blocks(page, "python"), {})


def test_the_page_on_one_visit(command, tmp_path):
    template = load_template().t1
    t1, affine = template.data[::2, ::2, ::2], template.affine * [2, 2, 2, 1]
    points = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(t1.shape), 0, -1))
    origin = [28, -30, 30]
    radii = np.linalg.norm(points - origin, axis=-1)
    labels = np.select([radii < 6, radii < 10, radii < 16], [1, 4, 2]) * (t1 > 0)
    for name, values in {"t1": t1, "seg": labels, "recurrence": abs(radii - 15) < 3}.items():
        nifti(f"{name}.nii.gz", values, affine, "mm")
    page = MANUALS["today"] / "one-visit.md"
    (tmp_path / "case.toml").write_text(*blocks(page, "toml"))
    check, plain, scored = command_lines(page)
    assert "Warning" not in command(*check) and plain[:2] == scored[:2]
    command(*scored)
    summary = json.loads((tmp_path / "scored/summary.json").read_text())
    assert summary["origins"] == [pytest.approx(origin, abs=4)]
    assert min(summary["maps"]["coverage"].values()) > 0.9
    assert 'class="viewer"' in (tmp_path / "scored/infiltration.html").read_text()


def test_the_released_tutorial_on_flat_scans(command, tmp_path):
    manual = MANUALS["0.1.0"]
    model = tf.Model(tf.box_mesh([[-40, 40]] * 2, [50, 50]), diffusion=0.15)
    states = tf.simulate(model, 0.025, 0.025, "0.5 * exp(-((x - 9)^2 + y^2) / 50)", [0, 50, 106])
    noise = 0.01 * np.random.default_rng(0).normal(size=(3, 80 * 80))
    images = {f"visit{k}": v for k, v in enumerate(tf.values_at(states, POINTS) + noise, 1)}
    save_flat(**images, brain=1.0 * (np.linalg.norm(POINTS, axis=-1) < 38))
    for name, text in zip(("case", "plan"), blocks(manual / "tutorial.md", "toml"), strict=True):
        (tmp_path / f"{name}.toml").write_text(text)
    for words in command_lines(manual / "tutorial.md"):
        command(*words)
    assert tf.load_result("fit").constants["diffusion"] == pytest.approx(0.15, rel=0.2)
    tested = json.loads((tmp_path / "test/summary.json").read_text())
    assert tested["holdout"]["scores"]["forecast"]["dice"] > 0.9
    treated, untreated = (tf.load_result(f).arrays["density_0"].sum() for f in ("treated", "ahead"))
    assert treated < 0.8 * untreated
    assert (tmp_path / "fit/report.html").exists() and (tmp_path / "fit/mu_std.nii.gz").exists()


def test_the_released_commands_that_measure_accuracy_on_small_cases(case, tmp_path):
    case.write_text(case.read_text() + "[solver]\ntime_step = 0.7\n")
    scoring, experiment = command_lines(MANUALS["0.1.0"] / "accuracy.md")
    scoring[scoring.index("CASE_FOLDER")] = case.parent
    for script, *words in (scoring, [*experiment, "--cells", 8]):
        output = run(ROOT / script, *words, cwd=tmp_path)
        assert re.findall(r"(\w+): mu [\d.]+%", output) == ["paper", "auto"]


def test_mesh_examples_on_a_flat_mask(command, tmp_path):
    radii = np.linalg.norm(POINTS, axis=-1)
    save_flat(brain=1.0 * (radii < 38), visit1=1.0 * (radii < 9))
    for words in command_lines(MANUALS["today"] / "meshes.md"):
        command(*words)
        report = json.loads((tmp_path / words[-1]).with_suffix(".quality.json").read_text())
        assert report["volume"] == pytest.approx(np.pi * 38**2, rel=0.03)
