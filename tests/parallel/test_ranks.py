import json
from pathlib import Path

import numpy as np
import pytest
from support import run

FIGURES = Path(__file__).with_name("figures.py")


@pytest.mark.parametrize("group, tolerance", [("sweeps", 1e-9), ("data", 1e-6), ("fits", 2e-3)])
def test_one_and_three_ranks_agree(tmp_path, group, tolerance):
    for ranks in (1, 3):
        run(FIGURES, group, tmp_path / f"{ranks}.json", ranks=ranks)
    one, three = (json.loads((tmp_path / f"{n}.json").read_text()) for n in (1, 3))
    assert one and one.keys() == three.keys()
    for name, expected in one.items():
        assert three[name] == pytest.approx(expected, abs=tolerance * np.abs(expected).max()), name


def test_commands_agree_on_three_ranks(command, case, simulated, tmp_path):
    made, out = tmp_path / "made", tmp_path / "three"
    run("-m", "tumor_fem", "simulate", simulated.parent / "plan.toml", "--out", made, ranks=3)
    assert np.load(made / "d2.npy") == pytest.approx(np.load(case.parent / "d2.npy"), rel=1e-7)
    output = run("-m", "tumor_fem", "reconstruct", case, "--out", out, ranks=3)
    assert output.count("Results are in") == 1
    command("reconstruct", case, "--out", tmp_path / "one")
    for name in ("mu.npy", "xi.npy", "rho0.npy"):
        assert np.load(out / name) == pytest.approx(np.load(tmp_path / "one" / name), abs=2e-3)


def test_bad_file_gives_one_message_and_every_rank_exits_2(case):
    (case.parent / "d1.npy").write_text("not an array")
    script = (
        "from tumor_fem.cli import main; from mpi4py import MPI;"
        f"codes = MPI.COMM_WORLD.allgather(main(['check', {str(case)!r}])); assert codes == [2] * 3"
    )
    output = run("-c", script, ranks=3)
    assert output.count("error:") == 1 and "d1.npy" in output
