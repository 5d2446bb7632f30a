"""The manual's examples run, its links work, and it names every key, flag and function."""

import json
import re
import shlex

import nibabel
import numpy as np
import pytest
from support import ROOT

import tumor_fem as tf
from tumor_fem.case.schema import SCHEMA, Section
from tumor_fem.cli.arguments import build_parser


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def blocks(name, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", page(name), re.S | re.M)
    assert found
    return found


def run_commands(command, name):
    lines = "".join(blocks(name, "sh")).splitlines()
    return "".join(command(*shlex.split(line)[1:]) for line in lines)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["api", "architecture"])
def test_python_examples(name):
    for code in blocks(name, "python"):
        assert "assert" in code
        exec(code, {})


def test_command_and_case_examples(command, tmp_path):
    assert "Warning" not in run_commands(command, "commands")
    found, truth = (np.load(f"first/{name}/mu.npy") for name in ("fit", "truth"))
    assert np.linalg.norm(found - truth) < 0.1 * np.linalg.norm(truth)
    (tmp_path / "first/other.toml").write_text(blocks("case-file", "toml")[0])
    assert "xi constant" in command("check", "first/other.toml")


def test_tutorial_on_flat_scans(command, tmp_path):
    model = tf.Model(tf.box_mesh([[-40, 40]] * 2, [50, 50]), diffusion=0.15)
    states = tf.simulate(model, 0.025, 0.025, "0.5 * exp(-((x - 9)^2 + y^2) / 50)", [0, 50, 106])
    points = np.moveaxis(np.mgrid[-39.5:40, -39.5:40], 0, -1)
    noise = 0.01 * np.random.default_rng(0).normal(size=(3, 80 * 80))
    images = {f"visit{k}": v for k, v in enumerate(tf.values_at(states, points) + noise, 1)}
    images["brain"] = 1.0 * (np.linalg.norm(points, axis=-1) < 38)
    affine = nibabel.affines.from_matvec(np.eye(3), [-39.5, -39.5, 20])
    for name, values in images.items():
        nibabel.save(nibabel.Nifti1Image(values.reshape(80, 80, 1), affine), f"{name}.nii.gz")
    for name, text in zip(("case", "plan"), blocks("tutorial", "toml"), strict=True):
        (tmp_path / f"{name}.toml").write_text(text)
    run_commands(command, "tutorial")
    assert tf.load_result("fit").constants["diffusion"] == pytest.approx(0.15, rel=0.2)
    tested = json.loads((tmp_path / "test/summary.json").read_text())
    assert tested["scores"]["forecast"]["dice"] > 0.9
    treated, untreated = (tf.load_result(f).arrays["density_0"].sum() for f in ("treated", "ahead"))
    assert treated < 0.8 * untreated
    assert (tmp_path / "fit/report.html").exists() and (tmp_path / "fit/mu_std.nii.gz").exists()


def test_references_are_complete():
    def keys(section):
        for key, reader in section.keys.items():
            yield from keys(reader) if isinstance(reader, Section) else [key]

    assert [key for key in keys(SCHEMA) if f"`{key}`" not in page("case-file")] == []
    assert [name for name in tf.__all__ if f"`{name}" not in page("api")] == []
    commands = build_parser()._subparsers._group_actions[0].choices
    flags = {a.option_strings[0] for c in commands.values() for a in c._actions if a.option_strings}
    assert [word for word in {*flags, *commands} - {"-h"} if word not in page("commands")] == []


def test_links_lead_somewhere():
    for path in [ROOT / "README.md", *ROOT.glob("docs/*.md"), ROOT / "docker/README.md"]:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", path.read_text()):
            linked = path.parent / target if target else path
            assert linked.exists(), (path.name, target)
            if anchor:
                titles = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
                slugs = [
                    re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
                ]
                assert anchor in slugs, (path.name, anchor)
