"""A cache of forms that is locked, damaged or unwritable does not stop a run."""

import os
import tempfile

import pytest
import ufl
from dolfinx import fem, jit
from support import run, unit_mesh

from tumor_fem import form_cache
from tumor_fem.errors import InputError


@pytest.fixture
def area(tmp_path, monkeypatch):
    """Compiles and assembles a form as a new process would, with `tmp_path` as the cache."""
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (tmp_path, ""))
    monkeypatch.setattr(form_cache, "_PATIENCE", 1)
    form = 1 * ufl.dx(domain=unit_mesh(2, 1))

    def assemble():
        monkeypatch.setattr(form_cache, "_bypassed", set())
        return fem.assemble_scalar(form_cache.compiled(form))

    return assemble


def test_a_lock_is_left_to_its_owner_until_it_is_old(area, tmp_path):
    area()
    (lock,) = tmp_path.glob("*.c")
    for file in set(tmp_path.iterdir()) - {lock}:
        file.unlink()
    assert area() == pytest.approx(1)
    assert list(tmp_path.iterdir()) == [lock]
    os.utime(lock, (0, 0))
    assert area() == pytest.approx(1)
    assert not lock.exists()


def test_nowhere_to_compile_gives_the_remedy(area, tmp_path, monkeypatch):
    tmp_path.rmdir()
    tmp_path.touch()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    form_cache._own_folder.cache_clear()
    with pytest.raises(InputError, match="set XDG_CACHE_HOME"):
        area()


def test_two_ranks_without_a_home(tmp_path):
    script = """
import tumor_fem
from dolfinx import mesh
from mpi4py import MPI
from tumor_fem.function_space import space_of
assert abs(space_of(mesh.create_unit_interval(MPI.COMM_WORLD, 9)).volume - 1) < 1e-12
"""
    # Nothing can be made below a file, even by root.
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"), os.devnull)
    run("-c", script, ranks=2, env=places | {"TMPDIR": str(tmp_path)})
    assert not list(tmp_path.glob("tumor_fem*"))
