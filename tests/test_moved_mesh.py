"""A mesh that is moved after use gives the new geometry's answer, or a refusal."""

import numpy as np
import pytest
from support import TRUTH, observe, run, unit_mesh, write_case

import tumor_fem as tf
from tumor_fem.function_space import space_of

CONSTANTS = {"mu": "constant", "xi": "constant"}


def test_a_model_follows_its_mesh():
    used, fresh = (tf.Model(unit_mesh(2, 4), diffusion=0.01) for _ in range(2))
    tf.simulate(used, **TRUTH, times=[0.1])
    ends = []
    for model in (used, fresh):
        model.mesh.geometry.x[:] *= 0.1
        assert space_of(model.mesh).volume == pytest.approx(0.01)
        ends.append(tf.values_at(tf.simulate(model, **TRUTH, times=[0.1]), [[0.03, 0.06]]))
    assert ends[0] == pytest.approx(ends[1])


def test_what_was_placed_or_fitted_before_the_move_is_refused():
    model = tf.Model(unit_mesh(1, 10), diffusion=0.01)
    scans = observe(model, times=[0, 0.5, 1], refine=0)
    result = tf.reconstruct(model, scans, CONSTANTS, method="paper")
    model.mesh.geometry.x[:] *= 0.1
    mixed = [*observe(model, times=[0, 0.5], refine=0), scans[-1]]
    for job in (tf.reconstruct, tf.hold_out, tf.backtest):
        with pytest.raises(tf.InputError, match="moved since the snapshot at time 1 "):
            job(model, mixed, CONSTANTS)
    with pytest.raises(tf.InputError, match="moved since the result"):
        tf.forecast(model, result, [2])
    assert tf.values_at([result.rho0], [0.04]) == pytest.approx(0.7)
    model.mesh.geometry.x[:] *= 10
    assert np.isfinite(tf.forecast(model, result, [2]).arrays["density_0"]).all()


def test_a_case_whose_mesh_is_moved_is_refused(tmp_path):
    case = tf.load_case(write_case(tmp_path))
    case.model.mesh.geometry.x[:] += 0.5
    with pytest.raises(tf.InputError, match="mesh has been moved"):
        tf.reconstruct(case.model, case.observations)


def test_a_move_that_only_one_rank_sees():
    script = """
from tumor_fem.function_space import MPI, space_of
from dolfinx.mesh import create_unit_interval
mesh = create_unit_interval(MPI.COMM_WORLD, 30)
space_of(mesh)
mesh.geometry.x[mesh.geometry.x[:, 0] > 0.99, 0] = 2
assert abs(space_of(mesh).volume - 2) < 1e-12
"""
    run("-c", script, ranks=2)
