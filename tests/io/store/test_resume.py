"""Kills, full disks and stored results."""

import errno
import hashlib
import json
import os
import random
import shutil
import signal
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import psutil
import pytest
from support import ROOT, launch, run

import tumor_fem as tf
from tumor_fem.case.case_file import CaseFile
from tumor_fem.io.mesh_files import MeshArrays, write_mesh
from tumor_fem.io.store import archive, checkpoints, results
from tumor_fem.io.store.checkpoints import Checkpoints
from tumor_fem.io.store.staging import finish_pending, sole_use, staged

FIELDS = ("mu", "xi", "rho0")
STORED = ROOT / "tests/data/result_v1"


class Killed(BaseException):
    pass


def die_at(monkeypatch, count):
    """End the run at the count-th record, just after it is stored."""
    keep, calls = Checkpoints.keep, iter(range(1, 10**6))

    def keep_then_die(self, key, record, always=False):
        keep(self, key, record, True)
        if next(calls) == count:
            raise Killed

    monkeypatch.setattr(Checkpoints, "keep", keep_then_die)


def interrupt(command, monkeypatch, count, *arguments):
    with monkeypatch.context() as patch, pytest.raises(Killed):
        die_at(patch, count)
        command("reconstruct", *arguments)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def assert_same(found, expected, tolerance):
    for name in FIELDS:
        ours, theirs = (np.load(folder / f"{name}.npy") for folder in (found, expected))
        assert ours == pytest.approx(theirs, abs=tolerance * theirs.max())


@pytest.mark.slow
def test_a_run_stopped_after_every_record_ends_the_same(
    command, case, finished, tmp_path, monkeypatch
):
    stops = 0
    while stops < 99:
        with monkeypatch.context() as patch:
            die_at(patch, 1)
            try:
                command("reconstruct", case, "--out", tmp_path / "parts", "--resume")
                break
            except Killed:
                stops += 1
    assert 10 < stops < 99
    assert_same(tmp_path / "parts", finished, 1e-6)
    assert not (tmp_path / "parts/checkpoint").exists()
    assert "already finished" in command(
        "reconstruct", case, "--out", tmp_path / "parts", "--resume"
    )


@pytest.mark.slow
def test_the_paper_method_resumes_on_three_ranks(command, case, tmp_path, monkeypatch):
    penalties = "".join(f"[prior.{name}]\nweight = 1e-4\n" for name in FIELDS)
    case.write_text(case.read_text() + penalties + "[solver]\ntime_step = 2\n")
    command("reconstruct", case, "--out", tmp_path / "whole", "--method", "paper")
    arguments = (case, "--out", tmp_path / "parts", "--method", "paper")
    interrupt(command, monkeypatch, 25, *arguments)
    text = run("-m", "tumor_fem", "reconstruct", *arguments, "--resume", ranks=3)
    assert "coefficients: iteration 23," in text
    assert_same(tmp_path / "parts", tmp_path / "whole", 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("number, before, after", [(signal.SIGKILL, 3, 1), (signal.SIGTERM, 1, 3)])
def test_a_real_kill_resumes_on_other_ranks(coarse, tmp_path, number, before, after):
    case, finished = coarse
    out = shutil.copytree(finished, tmp_path / "parts")
    arguments = ("-m", "tumor_fem", "reconstruct", case, "--out", out)
    with launch(*arguments, "--overwrite", ranks=before) as process:
        while not (out / "checkpoint/coefficients.npz").exists() and process.poll() is None:
            time.sleep(0.005)
        time.sleep(random.Random(number).uniform(0, 0.05))
        for victim in [*psutil.Process(process.pid).children(recursive=True), process]:
            victim.send_signal(number)
        assert "PETSC ERROR" not in "".join(process.communicate(timeout=60))
    assert contents(out) == contents(finished)
    assert "Resuming" in run(*arguments, "--resume", ranks=after)
    assert_same(out, finished, 1e-5)


def test_a_checkpoint_of_another_run_is_refused(command, case, tmp_path, monkeypatch):
    arguments = ("reconstruct", case, "--out", tmp_path / "out")
    interrupt(command, monkeypatch, 3, *arguments[1:])
    assert "--resume" in command(*arguments, status=2)
    assert "method = auto" in command(*arguments, "--resume", "--method", "paper", status=2)
    moved = shutil.copytree(case.parent, tmp_path / "moved") / "case.toml"
    np.save(case.parent / "d1.npy", 1.001 * np.load(case.parent / "d1.npy"))
    assert "another case" in command(*arguments, "--resume", status=2)
    assert "Resuming" in command("reconstruct", moved, "--out", tmp_path / "out", "--resume")


def test_a_damaged_checkpoint_is_named(command, case, tmp_path, monkeypatch):
    interrupt(command, monkeypatch, 3, case, "--out", tmp_path / "out")
    path = tmp_path / "out/checkpoint/coefficients.npz"
    path.write_bytes(path.read_bytes()[:2000])
    text = command("reconstruct", case, "--out", tmp_path / "out", "--resume", status=2)
    assert "coefficients.npz is damaged" in text


@pytest.mark.slow
@pytest.mark.parametrize("module", [checkpoints, results])
def test_a_full_disk_loses_nothing(command, coarse, tmp_path, monkeypatch, module):
    case, finished = coarse
    out = shutil.copytree(finished, tmp_path / "out")
    earlier = contents(out)

    def fill_up(path, *arguments):
        archive.write_archive(path, *arguments)
        if "run" not in path.name:
            os.truncate(path, 100)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(module, "write_archive", fill_up)
        assert "No space left" in command(
            "reconstruct", case, "--out", out, "--overwrite", status=2
        )
    assert contents(out) == earlier
    command("reconstruct", case, "--out", out, "--resume")
    assert contents(out).keys() == earlier.keys() and contents(out)["mu.npy"] == earlier["mu.npy"]


def test_a_kill_while_files_move_is_finished_by_the_next_reader(tmp_path, monkeypatch):
    for name in ("a", "b", "stale"):
        (tmp_path / name).write_text("old")
    replace = os.replace

    def die_at_b(source, target):
        if Path(target).name == "b":
            raise Killed
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(os, "replace", die_at_b)
        with staged(tmp_path, stale=["stale"]) as staging:
            for name in ("a", "b"):
                (staging / name).write_text("new")
    finish_pending(tmp_path)
    assert contents(tmp_path) == {"a": b"new", "b": b"new"}


def test_two_runs_cannot_share_a_folder(command, case, tmp_path):
    with sole_use(tmp_path / "out", tf.load_case(case).domain.comm):
        assert "another run" in command("reconstruct", case, "--out", tmp_path / "out", status=2)


def test_a_result_records_how_it_was_made(finished):
    summary = json.loads((finished / "summary.json").read_text())
    made = summary["provenance"]
    assert summary["format_version"] == 4 and made["seed"] == 0
    assert made["settings"]["model"]["diffusion"] == 0.01 and "petsc" in made["versions"]
    assert [len(digest) for digest in made["input_hashes"].values()] == [64] * 4


def test_the_stored_version_1_result_opens_whole():
    result, expected = tf.load_result(STORED), json.loads((STORED / "expected.json").read_text())
    assert {name: values.sum() for name, values in result.arrays.items()} == pytest.approx(
        expected["sums"]
    )
    assert result.constants == pytest.approx(expected["constants"])
    assert next(result.samples(1))["mu"].x.array.sum() == pytest.approx(expected["first_draw"])
    ahead = tf.forecast(tf.Model(result.mesh, diffusion=0.01), result, [3.0], samples=4)
    assert ahead.arrays["density_0"].sum() == pytest.approx(expected["forecast"], rel=1e-3)


def test_the_stored_version_2_result_opens_whole():
    stored = STORED.with_name("result_v2")
    result, expected = tf.load_result(stored), json.loads((stored / "expected.json").read_text())
    sums = {name: result.arrays[name].sum() for name in expected["sums"]}
    assert sums == pytest.approx(expected["sums"]) and result.summary["errors"]["restart"] == 0.5
    assert next(result.samples(1))["xi"].x.array.sum() == pytest.approx(expected["first_draw"])
    ahead = tf.forecast(tf.Model(result.mesh, diffusion=0.3), result, [90], samples=4)
    assert ahead.arrays["density_0"].sum() == pytest.approx(expected["forecast"], rel=1e-3)


def test_the_stored_version_3_result_opens_whole():
    """Its μ has splines that are cut at a gap, and its ρ₀ an uneven lattice."""
    stored = STORED.with_name("result_v3")
    result, expected = tf.load_result(stored), json.loads((stored / "expected.json").read_text())
    assert {n: result.arrays[n].sum() for n in expected["sums"]} == pytest.approx(expected["sums"])
    draw, y = next(result.samples(1)), result.space.points[:, 1]
    for name, moment in expected["first_draw"].items():
        assert (draw[name].x.array - result.arrays[name]) @ y == pytest.approx(moment)
    ahead = tf.forecast(tf.Model(result.mesh, diffusion=0.003), result, [3], samples=4)
    assert ahead.arrays["density_0"].sum() == pytest.approx(expected["forecast"], rel=1e-3)


def test_the_stored_version_4_result_opens_whole():
    """Its draws have links, its ξ follows μ, and it holds the state at the last scan."""
    stored = STORED.with_name("result_v4")
    result, expected = tf.load_result(stored), json.loads((stored / "expected.json").read_text())
    assert {n: result.arrays[n].sum() for n in expected["sums"]} == pytest.approx(expected["sums"])
    draw = {name: field.x.array.sum() for name, field in next(result.samples(1)).items()}
    assert {name: draw[name] for name in expected["first_draw"]} == pytest.approx(
        expected["first_draw"]
    )
    ahead = tf.forecast(
        tf.Model(result.mesh, diffusion=0.05), result, [2], threshold=0.3, samples=4
    )
    assert ahead.arrays["density_0"].sum() == pytest.approx(expected["forecast"], rel=1e-3)
    assert ahead.summary["observed_volume"]["values"] == pytest.approx(expected["observed"])


def test_a_newer_format_is_refused(tmp_path):
    archive.write_archive(tmp_path / "result.npz", {"format_version": 5}, {})
    with pytest.raises(tf.InputError, match="format version 5"):
        tf.load_result(tmp_path)


def test_the_data_beside_an_xmf_is_fingerprinted_and_a_released_run_is_still_known(tmp_path):
    def case_file(length):
        points = np.linspace(0, length, 9)[:, None]
        cells = np.column_stack([np.arange(8), np.arange(1, 9)])
        write_mesh(tmp_path / "m.xmf", MeshArrays(points, cells, None, ()))
        return CaseFile(tmp_path / "case.toml", MPI.COMM_WORLD)

    (tmp_path / "case.toml").write_text('domain = {mesh = "m.xmf"}')
    first = case_file(1).inputs["fingerprint"]
    assert case_file(1).made(first) and not case_file(2).made(first)
    # Release 0.1.0 hashed the .xmf alone.
    alone = hashlib.sha256((tmp_path / "m.xmf").read_bytes()).hexdigest()
    released = hashlib.sha256(json.dumps({"domain": {"mesh": alone}}).encode()).hexdigest()
    assert case_file(2).made(released)
