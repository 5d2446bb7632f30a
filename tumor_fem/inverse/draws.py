"""Turn a result's stored posterior draws into vertex values."""

from collections.abc import Mapping

import numpy as np
from dolfinx.mesh import MeshTags

from tumor_fem.inverse.auto.lattice import Lattice
from tumor_fem.model.fields import tissue_shares
from tumor_fem.space import Space


class Draws:
    """Departures from the estimate of "mu", "xi", "diffusion", "rho0" and "start". Collective."""

    def __init__(
        self, stored: Mapping[str, np.ndarray], space: Space, tissues: MeshTags | None
    ) -> None:
        self._parts, self.count = {}, 0
        for name in (key.removesuffix("/draws") for key in stored if key.endswith("/draws")):
            moves = stored[f"{name}/draws"]
            if f"{name}/active" in stored:
                low, spacing, degree, active, partial = (
                    stored[f"{name}/{key}"]
                    for key in ("low", "spacing", "degree", "active", "partial")
                )
                basis = Lattice(low, spacing, int(degree), active, bool(partial)).basis(
                    space.points
                )
            elif moves.shape[1] == 1:
                basis = np.ones((space.size, 1))
            else:
                basis = np.array(list(tissue_shares(space, tissues, name).values())).T
            self._parts[name], self.count = (basis, moves), len(moves)

    def __getitem__(self, index: int) -> dict[str, np.ndarray]:
        return {name: basis @ moves[index] for name, (basis, moves) in self._parts.items()}
