import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
from support import PLAN, ROOT, run

FIGURES = Path(__file__).with_name("figures.py")


@pytest.mark.slow
@pytest.mark.parametrize(
    "groups",
    [
        "sweeps data fits front ahead own_law compared cohort",
        "real_scans operated one_visit fine_noise odd_visits species",
    ],
)
def test_one_and_three_ranks_agree(tmp_path, groups):
    """Several groups share a run, since starting the ranks takes as long as some of them do."""
    for ranks in (1, 3):
        run(FIGURES, tmp_path, *groups.split(), ranks=ranks)
    for group in groups.split():
        tolerance = {"sweeps": 1e-9, "data": 1e-6}.get(group, 1e-4)
        one, three = (json.loads((tmp_path / f"{group}.{n}").read_text()) for n in (1, 3))
        assert one and one.keys() == three.keys()
        for name, expected in one.items():
            slack = tolerance * np.abs(expected).max()
            assert three[name] == pytest.approx(expected, abs=slack), (group, name)


@pytest.mark.slow
def test_commands_agree_on_three_ranks(coarse, simulated, tmp_path):
    case, finished = coarse
    made, out = tmp_path / "made", tmp_path / "three"
    run("-m", "tumor_fem", "simulate", simulated.parent / "plan.toml", "--out", made, ranks=3)
    assert np.load(made / "d2.npy") == pytest.approx(np.load(case.parent / "d2.npy"), rel=1e-7)
    output = run("-m", "tumor_fem", "reconstruct", case, "--out", out, ranks=3)
    assert output.count("Results are in") == 1
    assert {path.name for path in out.glob("*.npy")} == {p.name for p in finished.glob("*.npy")}
    for name in ("mu.npy", "xi.npy", "rho0.npy"):
        assert np.load(out / name) == pytest.approx(np.load(finished / name), abs=2e-3)


def test_bad_file_gives_one_message_and_every_rank_exits_2(case):
    (case.parent / "d1.npy").write_text("not an array")
    script = (
        "from tumor_fem.cli import main; from mpi4py import MPI;"
        f"codes = MPI.COMM_WORLD.allgather(main(['check', {str(case)!r}])); assert codes == [2] * 3"
    )
    output = run("-c", script, ranks=3)
    assert output.count("error:") == 1 and "d1.npy" in output


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 3])
def test_a_breakdown_of_the_algebra_gives_one_message_and_exit_1(case, tmp_path, ranks):
    script = f"""
from tumor_fem.cli import main
from mpi4py import MPI
import numpy, scipy.linalg

def broken(*_, **__):
    raise numpy.linalg.LinAlgError("no convergence")

for home, name in (scipy.linalg, "cholesky"), (numpy.linalg, "eigh"):
    whole = getattr(home, name)
    setattr(home, name, broken)
    status = main(["reconstruct", {str(case)!r}, "--out", {str(tmp_path)!r} + "/" + name])
    assert MPI.COMM_WORLD.allgather(status) == [1] * {ranks}
    setattr(home, name, whole)
"""
    assert run("-c", script, ranks=ranks).count("error:") == 2
    assert not list(tmp_path.glob("*/result.npz"))


@pytest.mark.slow
def test_messy_and_bad_inputs_end_alike_on_one_and_three_ranks(tmp_path):
    x, y = np.mgrid[0:1:9j, 0:1:9j]
    np.save(tmp_path / "d.npy", 1 + x)
    np.save(tmp_path / "zero.npy", 0 * x)
    np.save(tmp_path / "corner.npy", np.where(x + y < 0.2, 1, np.nan))
    ramp = np.repeat(np.arange(1.0, 21)[:, None], 20, axis=1)
    nibabel.save(
        nibabel.Nifti1Image(ramp, np.diag([-0.05, 0.05, 1, 1]) + np.eye(4, k=3)), tmp_path / "a.nii"
    )
    nibabel.save(nibabel.Nifti1Image(ramp, np.diag([50, 50, 1, 1])), tmp_path / "far.nii")
    (tmp_path / "junk.msh").write_text("$MeshFormat\nnonsense")
    (tmp_path / "t.csv").write_text("Title\n\nT;X;Y;RHO\n0;0,1;0,1;1,5\n1;0,9;0,2;2,5\n", "utf-16")
    square = "domain = {box = [[0, 1], [0, 1]], cells = [8, 8]}\n"

    def scans(second, time=2):
        return f'snapshots = [{{time = 1, file = "d.npy"}}, {{time = {time}, file = "{second}"}}]'

    good = {
        "corner": square + scans("corner.npy"),
        "image": square + scans("a.nii"),
        "table": square
        + 'table = {file = "t.csv", time = "t", position = ["x", "y"], density = "rho"}',
        "gmsh": f'domain = {{mesh = "{ROOT / "meshes/brain.msh"}"}}\n'
        + PLAN[PLAN.index("[simulate]") :],
    }
    bad = {
        "zero": square + scans("zero.npy"),
        "units": square + scans("far.nii"),
        "equal": square + scans("d.npy", 1),
        "missing": square + scans("none.npy"),
        "mesh": 'domain = {mesh = "junk.msh"}',
        "key": square + 'model = {reacton = "growth"}',
        "undefined": square + scans("d.npy") + '\nguess = {mu = "log(x + y)"}',
        "negative": square + scans("d.npy") + '\nmodel = {diffusion = "x + y - 0.1"}',
    }
    for name, text in (good | bad | {"tiny": "domain = {box = [0, 1], cells = 2}"}).items():
        (tmp_path / f"{name}.toml").write_text(text)
    outputs = []
    for ranks in (1, 3):
        outputs.append(run(FIGURES.with_name("bad_inputs.py"), tmp_path, ranks=ranks))
        statuses = json.loads((tmp_path / "statuses.json").read_text())
        assert statuses == {name: [0 if name in good else 2] * ranks for name in statuses}
        assert outputs[-1].count("error:") == len(bad) + 1
    assert "too small for 3 ranks" in outputs[1]
    one, three = (
        [line for line in o.splitlines() if line.startswith(("Snap", "Warn"))] for o in outputs
    )
    assert one == three and len(one) > 6


@pytest.mark.parametrize("ranks", [1, 3])
def test_arrays_pass_the_limit_on_a_message(ranks):
    run(FIGURES.with_name("large_messages.py"), ranks=ranks)
