"""What is shipped works away from the checkout, and the lists of dependencies agree."""

import re
import shutil
import subprocess
import tomllib
import zipfile

import pytest
from support import PLAN, ROOT, run

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def names(requirements):
    return {re.match(r"[\w-]+", line)[0].lower().replace("_", "-") for line in requirements}


@pytest.mark.slow
def test_wheel_works_from_an_empty_folder(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("needs a git checkout")
    listing = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT, text=True)
    tracked = [name for name in listing.split("\0") if (ROOT / name).is_file()]
    source, target, empty = (tmp_path / name for name in ("source", "target", "empty"))
    for name in tracked:
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, source / name)

    run("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source, cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in tracked if name.startswith("tumor_fem/")} <= {*archive.namelist()}
    run("-m", "pip", "install", "--no-deps", "--no-index", "--target", target, wheel)

    empty.mkdir()
    away = {"cwd": empty, "env": {"PYTHONPATH": str(target)}}
    imported = run("-c", "import tumor_fem; print(tumor_fem.__file__)", **away)
    assert imported.strip() == str(target / "tumor_fem" / "__init__.py")

    command = target / "bin" / "tumor-fem"
    assert run(command, "--version", **away).strip() == PROJECT["version"]
    assert "tumor-fem reconstruct" in run(command, "example", "example", **away)
    run(command, "check", "example/case.toml", **away)
    (empty / "plan.toml").write_text(PLAN)
    run(command, "simulate", "plan.toml", "--out", "line", **away)
    run(command, "reconstruct", "line/case.toml", "--out", "fit", **away)
    assert "<style" in (empty / "fit" / "report.html").read_text()


def test_every_dependency_is_pinned():
    pins = re.findall(r"^\S+==", (ROOT / "constraints.txt").read_text(), re.MULTILINE)
    extras = PROJECT["optional-dependencies"].values()
    assert names(sum(extras, PROJECT["dependencies"])) <= names(pins)


def test_conda_environment_has_every_dependency():
    entries = re.findall(r"^ +- (\S+)", (ROOT / "environment.yml").read_text(), re.MULTILINE)
    on_conda = {
        "dolfinx-solver-real": "fenics-dolfinx",
        "gmsh": "python-gmsh",
        "matplotlib": "matplotlib-base",
        "build": "python-build",
    }
    needed = names(sum(PROJECT["optional-dependencies"].values(), PROJECT["dependencies"]))
    assert {on_conda.get(name, name) for name in needed} <= names(entries)


def test_citation_names_this_version():
    assert f"\nversion: {PROJECT['version']}\n" in (ROOT / "CITATION.cff").read_text()
