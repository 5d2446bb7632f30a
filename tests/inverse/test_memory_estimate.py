"""The estimate of a reconstruction's memory."""

from support import unit_mesh

import tumor_fem as tf
from tumor_fem.function_space import space_of
from tumor_fem.inverse.memory_estimate import expected_memory
from tumor_fem.inverse.problem import Problem


def test_a_front_in_3d_adds_memory_for_the_vertices_behind_it():
    model = tf.Model(unit_mesh(3, 12))
    space = space_of(model.mesh)

    def expected(reach):
        density = space.function(1.0 * (space.points[:, 0] < reach))
        scans = [tf.Observation.from_function(time, density) for time in (1, 2)]
        return expected_memory(Problem(model, scans))

    assert expected(0.2) > expected(0.05) > expected(2)
