"""The Hessian of a sharp front, from the tangents at every step on the vertices near it."""

from collections.abc import Collection, Mapping

import numpy as np
from scipy import sparse

from tumor_fem.inverse.auto.curvature.rows import Rows, error_products, information
from tumor_fem.inverse.auto.evidence.arrowhead import Arrow
from tumor_fem.parallel import summed
from tumor_fem.solvers.bundles import Region, Tangents, sensitivities
from tumor_fem.solvers.sweeps import Fields, Sweeper


class FrontModel:
    """Sensitivities that vanish beyond the marked local vertices. The ranks share all the work."""

    def __init__(self, sweeper: Sweeper, marked: np.ndarray) -> None:
        self._region, self._comm = Region(sweeper, marked), sweeper.space.comm

    def hessian(
        self,
        tangents: Tangents,
        fields: Fields,
        times: np.ndarray,
        rows: Mapping[int, list[Rows]],
        scans: Collection[int],
    ) -> Arrow:
        """The Gauss-Newton Hessian of the rows at each node. Collective."""
        start = tangents.get("rho0", sparse.csr_array(next(iter(tangents.values())).shape))
        corner = information(rows.get(0, []), start).toarray()
        visits = [(e.toarray(), b) for e, b in error_products(rows.get(0, []), start)]
        for node, states in sensitivities(self._region, tangents, fields, times, rows):
            near = [item.on(self._region.rows) for item in rows[node]]
            corner += information(near, states)
            visits += error_products(near, states)
        edges, blocks = ([summed(self._comm, visit[k]) for visit in visits] for k in (0, 1))
        return Arrow(summed(self._comm, corner + corner.T) / 2, edges, blocks)
