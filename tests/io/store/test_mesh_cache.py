"""Commands on one case share its mesh, and no state of the cache changes what they do."""

import os

import nibabel
import numpy as np
import pytest
import pyvista

import tumor_fem as tf
from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.io.store import mesh_cache
from tumor_fem.io.store.mesh_cache import LIMIT_VARIABLE, remembered


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv(LIMIT_VARIABLE)
    return tmp_path / "cache/tumor_fem/meshes"


def is_made(*inputs, name="a"):
    """Whether a mesh for these inputs has to be made. Either way it must come back whole."""
    mesh = MeshArrays(np.eye(3, 2), np.array([[0, 1, 2]]), np.array([7]), (f"{name}: mended",))
    calls = []
    found = remembered(lambda: calls.append(1) or mesh, inputs, name)
    np.testing.assert_equal(vars(found), vars(mesh))
    return bool(calls)


def test_every_input_and_the_mesher_count_but_not_the_name(monkeypatch):
    grid = np.arange(4).reshape(2, 2)
    others = [(grid.T, None), (grid.ravel(), None), (grid, 1.0), (grid, 2.0), (None, grid)]
    assert all(is_made(*inputs) for inputs in [(grid, None), *others])
    assert not is_made(np.asfortranarray(grid), None, name="moved")
    monkeypatch.setattr(mesh_cache, "_mesher_version", lambda: b"newer")
    assert is_made(grid, None)


def test_only_the_owner_can_read_it_and_no_name_is_kept(folder):
    folder.mkdir(parents=True, mode=0o755)
    is_made(1, name="Jane Doe")
    (file,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, file.stat().st_mode & 0o777) == (0o700, 0o600)
    assert b"mended" in file.read_bytes() and b"Jane" not in file.read_bytes()


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda data: data[:500], lambda data: data.replace(b"\xf0?", b"\xf1?")],
    ids=["empty", "cut", "one number"],
)
def test_a_damaged_mesh_is_replaced(folder, damage):
    is_made(1)
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert is_made(1) and not is_made(1)


def test_a_full_disk_or_no_folder_only_costs_time(folder, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(mesh_cache, "write_archive", full)
    assert is_made(1) and list(folder.iterdir()) == []
    monkeypatch.setenv("XDG_CACHE_HOME", os.devnull)
    assert is_made(1)


def test_the_least_recently_used_and_the_abandoned_go(folder, monkeypatch):
    assert is_made(1) and is_made(2)
    size = next(folder.iterdir()).stat().st_size
    (folder / "killed.partial").touch()
    for file in folder.iterdir():
        os.utime(file, (0, 0))
    monkeypatch.setenv(LIMIT_VARIABLE, str(2.5 * size / 2**20))
    assert not is_made(1) and is_made(3) and len(list(folder.iterdir())) == 2
    assert not is_made(1) and is_made(2)


def test_it_can_be_turned_off(folder, monkeypatch):
    monkeypatch.setenv(LIMIT_VARIABLE, "0")
    assert is_made(1) and is_made(1) and not folder.exists()
    monkeypatch.setenv(LIMIT_VARIABLE, "1 GB")
    with pytest.raises(tf.InputError, match=f"{LIMIT_VARIABLE} must be a number .* not '1 GB'"):
        is_made(1)


@pytest.mark.parametrize("domain", ['mask = "mask.nii"', 'mesh = "cube.stl"'])
def test_a_case_is_meshed_again_only_if_its_mesh_would_change(tmp_path, domain):
    def save(name, data):
        nibabel.save(nibabel.Nifti1Image(data, np.eye(4)), tmp_path / name)

    def load(time=0, size=3):
        scan = f'snapshots = [{{time = {time}, file = "scan.nii"}}]'
        text = f"domain = {{{domain}, size = {size}, fine_size = 2}}\n{scan}"
        (tmp_path / "case.toml").write_text(text)
        lines = []
        case = tf.load_case(tmp_path / "case.toml", progress=lines.append)
        return "Meshing" in {line.step for line in lines}, case.domain.space.points

    save("mask.nii", np.ones((10, 10, 10)))
    pyvista.Box([0, 9] * 3).triangulate().save(tmp_path / "cube.stl")
    save("scan.nii", np.pad(np.ones((2, 2, 2)), (0, 8)))
    (first, points), (second, again) = load(), load(time=5)
    assert first and not second and np.array_equal(points, again)
    assert load(size=2.5)[0]
    save("scan.nii", np.pad(np.ones((2, 2, 2)), (8, 0)))
    assert load()[0]
