"""The fine cells of a graded mesh are shared among the ranks as evenly as all its cells are."""

import numpy as np
import pytest
from support import graded_square, unit_mesh

from tumor_fem.function_space import space_of
from tumor_fem.io.dolfinx_mesh import gather_mesh
from tumor_fem.io.partition import ranks_of_cells


@pytest.mark.parametrize("count", [2, 3, 4])
def test_every_rank_gets_its_share_of_the_fine_cells(count):
    mesh = graded_square(40)
    ranks = ranks_of_cells(mesh, count)
    areas = np.abs(np.linalg.det(np.diff(mesh.points[mesh.cells], axis=1)))
    fine = np.bincount(ranks[areas < np.median(areas)])
    assert np.ptp(np.bincount(ranks)) <= 1 and len(fine) == count
    assert fine.max() < 1.2 * fine.mean()


def test_an_even_mesh_is_left_to_dolfinx():
    assert ranks_of_cells(gather_mesh(space_of(unit_mesh(2, 10))), 2) is None
