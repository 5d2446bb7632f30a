"""Checkpoints of format version 1, as release 0.1.0 left them, go on to a result.

`auto` was stopped within its joint refinement, and `paper` within its second stage.
"""

import shutil

import numpy as np
import pytest
from support import ROOT

import tumor_fem as tf
from tumor_fem.io.store.archive import read_archive, write_archive
from tumor_fem.io.store.checkpoints import Checkpoints


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(ROOT / "tests/data/checkpoint_v1", tmp_path / "stored")


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_stored_checkpoint_resumes(command, stored, method):
    path, out = stored / f"{method}.toml", stored / method
    assert "Resuming" in command("reconstruct", path, "--out", out, "--method", method, "--resume")
    assert not (out / "checkpoint").exists()
    case, resumed = tf.load_case(path), tf.load_result(out)
    whole = tf.reconstruct(
        case.model, case.observations, case.unknowns, method=method, solver=case.solver
    )
    for name, found in resumed.arrays_on(case.domain.space, ["mu", "xi", "rho0"]).items():
        # Wide enough for a checkpoint that serves only as a warm start.
        assert found == pytest.approx(whole.arrays[name], abs=0.02 * whole.arrays[name].max())


@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_later_stored_checkpoint_ends_in_a_result(command, stored, version):
    """Only version 4 has today's unknowns, and so goes on where it stopped."""
    out = shutil.copytree(ROOT / f"tests/data/checkpoint_v{version}", stored / "later")
    output = command("reconstruct", stored / "auto.toml", "--out", out, "--resume")
    assert (
        ("coefficients: starting again" in output)
        == ("coefficients: round" in output)
        == (version < 4)
    )
    assert "joint refinement: round" in output and not (out / "checkpoint").exists()
    truth = 1.5 + 0.5 * np.sin(3 * np.linspace(0, 1, 17))
    assert np.load(out / "mu.npy") == pytest.approx(truth, rel=0.1)


def test_a_stage_whose_splines_have_changed_starts_again(command, stored):
    out = shutil.copytree(ROOT / "tests/data/checkpoint_v4", stored / "later")
    record, arrays = read_archive(out / "checkpoint/coefficients.npz")
    write_archive(
        out / "checkpoint/coefficients.npz", record, arrays | {"now/coefficients": np.ones(3)}
    )
    output = command("reconstruct", stored / "auto.toml", "--out", out, "--resume")
    assert "coefficients: starting again" in output and "coefficients: round 1" in output


def test_a_stored_checkpoint_is_discarded_whole(stored):
    journal = Checkpoints(stored / "auto", {}, tf.box_mesh([[0, 1]], [4]).comm, None)
    assert journal.found()
    journal.discard()
    assert list((stored / "auto").iterdir()) == []
