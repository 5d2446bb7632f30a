import numpy as np
import pytest
from support import unit_mesh

from tumor_fem.function_space import space_of
from tumor_fem.solvers.level_sets import Fronts


@pytest.mark.parametrize("dim, cells", [(1, 20), (2, 20), (3, 10)])
@pytest.mark.parametrize("distance", [-0.1, 0.1])
def test_widening_converges(dim, cells, distance):
    errors = []
    for count in (cells, 2 * cells):
        space = space_of(unit_mesh(dim, count))
        radius = np.linalg.norm(space.points - 0.5, axis=1)
        profile = lambda r: 1 / (1 + np.exp((r - 0.3) / 0.05))  # noqa: E731
        exact = profile(np.maximum(radius - distance, 0))
        errors.append(space.norm(Fronts(space).widen(profile(radius), distance) - exact))
    assert errors[1] < 0.75 * errors[0]
