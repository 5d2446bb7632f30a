"""Which route `make setup` takes, on systems and with programs that are only simulated."""

import shutil
import subprocess

import pytest
from support import ROOT

# It makes an environment with a Python that records its arguments, and a hook as compilers have.
CONDA = """
echo "${0##*/} $*" >>log
mkdir -p "$4/conda-meta" "$4/bin" "$4/etc/conda/activate.d"
printf '#!/bin/sh\\necho "python $*" >>log' >"$4/bin/python"
chmod +x "$4/bin/python"
echo 'export CC=own-cc' >"$4/etc/conda/activate.d/cc.sh"
"""
UNSUITED = [("Darwin arm64", ""), ("Linux aarch64", "glibc 2.39"), ("Linux x86_64", "glibc 2.28")]


@pytest.fixture
def shell(tmp_path):
    clone, tools = tmp_path / "a clone", tmp_path / "tools"
    shutil.copytree(ROOT / "scripts", clone / "scripts")
    tools.mkdir()
    for name in ("bash", "cat", "chmod", "dirname", "find", "mkdir", "sort"):
        (tools / name).symlink_to(shutil.which(name))

    def call(system, libc, programs=(), line="bash scripts/setup.sh"):
        scripts = {"uname": f"echo {system}", "getconf": f"echo {libc}"}
        for name, text in (scripts | dict.fromkeys(programs, CONDA)).items():
            (tools / name).write_text(f"#!/bin/sh\n{text}")
            (tools / name).chmod(0o755)
        options = {"cwd": clone, "env": {"PATH": str(tools)}, "capture_output": True, "text": True}
        done = subprocess.run([tools / "bash", "-c", line], **options)
        log = (clone / "log").read_text() if (clone / "log").exists() else ""
        return done.returncode, done.stdout + done.stderr, log.replace(f"{clone}/", "")

    return call


@pytest.mark.parametrize(
    "system, program", [*zip(UNSUITED, ("conda", "mamba", "micromamba"), strict=True)]
)
def test_conda_is_taken_where_the_wheel_cannot_run(shell, system, program):
    status, said, _ = shell(*system)
    assert status == 1 and "DOLFINx's wheel" in said and "Install Miniforge" in said
    status, _, log = shell(*system, [program])
    assert status == 0 and f"{program} env create --prefix .venv --file environment.yml" in log
    assert "pip install" in log and "--no-deps" in log
    assert "env update" in shell(*system)[2]
    entered = (
        "source .venv/bin/activate; echo $CC; command -v python; deactivate; command -v python"
    )
    assert shell(*system, line=entered)[1].endswith("a clone/.venv/bin/python\n")
    assert shell(*system, line=entered)[1].splitlines()[:-1] == ["own-cc"]


def test_the_wheel_is_taken_where_it_runs_unless_conda_is_asked_for(shell):
    system = "Linux x86_64", "glibc 2.34", ["conda"]
    status, said, log = shell(*system)
    assert status == 1 and "the C compiler 'gcc' is missing" in said and not log
    assert "env create" in shell(*system, "ROUTE=conda bash scripts/setup.sh")[2]
    assert "made by the conda route" in shell(*system, "ROUTE=wheel bash scripts/setup.sh")[1]
