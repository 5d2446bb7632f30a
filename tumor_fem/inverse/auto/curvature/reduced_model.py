"""The linearised model in a basis of states, and the Gauss-Newton Hessian from it.

One forward solve gives the trajectory. The operator's derivatives along it are projected, and
rank 0 carries all the sensitivities at once as one dense matrix. A smooth solution needs only a
lattice's splines and a dozen long steps, whatever the mesh.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from tumor_fem.inverse.auto.curvature.rows import (
    Rows,
    error_products,
    information,
    symmetric_product,
)
from tumor_fem.inverse.auto.evidence.arrowhead import Arrow
from tumor_fem.model.equation import COEFFICIENTS
from tumor_fem.parallel import largest, only_root
from tumor_fem.solvers.bundles import Tangents
from tumor_fem.solvers.direct import Factored
from tumor_fem.solvers.pattern import Derivative
from tumor_fem.solvers.sweeps import DIAGONAL, REACH, Fields, Restart, Sweeper

# A long step ends once it spans this share of the whole time, or this share of the time so far
# (sensitivities change fastest at first), or once the state has changed by this share.
_OF_WHOLE, _OF_ELAPSED, _OF_STATE = 1 / 8, 0.45, 0.35
#: Up to this many visits each end a long step; more are moved to the nearest end, like frames.
MOST_VISITS = 24

#: The operator's derivatives by name, times a stage's τ.
Derivatives = dict[str, Derivative]


class ReducedModel:
    """Sensitivities in the span of `states`, local vertices by functions. All is collective."""

    def __init__(self, sweeper: Sweeper, states: sparse.csr_array) -> None:
        self._sweeper, self._space = sweeper, sweeper.space
        self._states = sparse.csr_array(sparse.diags_array(sweeper.implicit.free * 1.0) @ states)
        self._tests = self._states.T.tocsr()
        self._mass = self._project(Derivative(diagonal=self._space.mass_share), self._states)
        if self._mass is not None:
            # Splines that the mesh cannot tell apart would make the matrix singular. Much less
            # than this, and rounding in the Hessian would show in the result.
            self._mass += 1e-8 * self._mass.max() * sparse.eye_array(states.shape[1])

    def _project(self, derivative: Derivative, basis: sparse.csr_array) -> Any:
        """The sparse Galerkin projection, on rank 0."""
        matrix = derivative.matrix(self._sweeper.pattern)
        return self._space.comm.reduce(self._tests @ (matrix @ basis))

    def _moments(self, values: np.ndarray | float, basis: sparse.csr_array) -> Any:
        return self._project(Derivative(diagonal=values * self._space.mass_share), basis)

    def information(self, rows: list[Rows], basis: sparse.csr_array | None = None) -> Any:
        """On rank 0, the sparse matrix of Σ weight · (sampled state)², in the states or `basis`."""
        return self._space.comm.reduce(information(rows, self._states if basis is None else basis))

    def at_start(self, tangents: Tangents) -> np.ndarray:
        """The sensitivity matrix Y of `sensitivities` at the first time."""
        moments = self._moments(1.0, _of_start(tangents))
        found = only_root(self._space.comm, lambda: Factored(self._mass).solve(moments.toarray()))
        return np.empty((0, 0)) if found is None else found

    def sensitivities(
        self,
        tangents: Tangents,
        fields: Fields,
        times: np.ndarray,
        forced: Collection[int],
        first: int,
    ) -> Iterator[tuple[int, np.ndarray, Any]]:
        """Yield (node, state, Y) at every node. Y is None but at the end of a long step.

        There, on rank 0, it is the derivative of the state's coefficients in the blocks'; on other
        ranks it is empty. `forced` nodes end a step, and must include any restarts. Steps are
        graded from node `first` on.
        """
        sweeper, space = self._sweeper, self._space
        names = ["rho", *(name for name in tangents if name in COEFFICIENTS)]
        carried = self.at_start(tangents)
        sweeper.set_coefficients(fields)
        begin, anchor = times[0], fields["rho0"]
        sums = dict.fromkeys(names, Derivative())
        for node, step in enumerate(sweeper.advance(fields["rho0"], list(times)), 1):
            if step.restart:
                self._restart(carried, step.restart, tangents)
            stages = []
            for stage in step.stages():
                sweeper.implicit.move_to(*stage)
                stages.append({n: sweeper.operator.derivative(n) * step.tau for n in names})
            # These weights are the scheme's own quadrature rule.
            sums = {
                n: sums[n] + stages[0][n] * (1 - DIAGONAL) + stages[1][n] * DIAGONAL for n in names
            }
            span, elapsed = (step.end - begin) * (1 + 1e-6), begin - times[0]
            size = max(space.norm(anchor), space.norm(step.state))
            if not (
                node in forced
                or node == len(times) - 1
                or span >= _OF_WHOLE * (times[-1] - times[0])
                or (node >= first and span >= _OF_ELAPSED * elapsed)
                or space.norm(step.state - anchor) > _OF_STATE * size
            ):
                yield node, step.state, None
                continue
            least = max(span / max(1.01 * elapsed, span / 4), self._growth(sums["rho"]))
            pieces = int(np.ceil(least - 1e-9))
            self._cross(carried, {n: sums[n] * (1 / pieces) for n in names}, tangents, pieces)
            yield node, step.state, carried
            begin, anchor, sums = step.end, step.state, dict.fromkeys(names, Derivative())

    def _growth(self, jacobian: Derivative) -> float:
        """The most e-folds of growth in a long step. An implicit step overstates more than one."""
        space, diagonal = self._space, jacobian.diagonal
        rates = 0 if diagonal is None else -space.collect(diagonal) / space.mass
        return largest(space.comm, rates) / DIAGONAL

    def _restart(self, carried: np.ndarray, restart: Restart, tangents: Tangents) -> None:
        kept = self._moments(restart.kept, self._states)
        share = self._moments(restart.gap, tangents["restart"]) if "restart" in tangents else 0

        def move() -> None:
            carried[:] = Factored(self._mass).solve(kept @ carried + share)

        only_root(self._space.comm, move)

    def _cross(
        self, carried: np.ndarray, derivatives: Derivatives, tangents: Tangents, count: int
    ) -> None:
        """Advance the sensitivities in place by SDIRK steps whose stages are all alike."""
        bases = {"rho": self._states, **tangents}
        slope, *sources = (self._project(d, bases[name]) for name, d in derivatives.items())

        def cross() -> None:
            matrix, source = Factored(self._mass + slope), sum(s.toarray() for s in sources)

            def stage(base: np.ndarray) -> np.ndarray:
                pushed = self._mass @ base
                pushed -= source
                return matrix.solve(pushed)

            for _ in range(count):
                carried[:] = stage(carried + REACH * (stage(carried) - carried))

        only_root(self._space.comm, cross)

    def hessian(
        self,
        tangents: Tangents,
        fields: Fields,
        times: np.ndarray,
        rows: Mapping[int, list[Rows]],
        scans: Collection[int],
    ) -> Arrow:
        """The Gauss-Newton Hessian of the rows at each node, on rank 0.

        `scans` are the nodes that hold snapshots.
        """
        # The start is seen directly, with whatever detail it has.
        direct = self.information(rows.get(0, []), _of_start(tangents))
        corner = np.empty((0, 0)) if direct is None else direct.toarray()
        visits = [(e.toarray(), b) for e, b in self._errors(rows.get(0, []), _of_start(tangents))]

        def add(sensitivity: np.ndarray, seen: list[Rows]) -> None:
            if seen and (found := self.information(seen)) is not None:
                np.add(corner, sandwich(sensitivity, found), out=corner)

        later = sorted(rows.keys() - {0})
        forced = {later[0], *(scans if len(scans) <= MOST_VISITS else ())}
        # Observations between two ends wait to learn which end is nearer.
        waiting: list[tuple[float, list[Rows]]] = []
        last_rows: list[Rows] = []
        last_time, last = -np.inf, np.empty(0)
        for node, _, carried in self.sensitivities(tangents, fields, times, forced, later[0]):
            waiting.append((times[node], rows.get(node, [])))
            if carried is not None:
                middle = (last_time + times[node]) / 2 * (1 - 1e-9)
                add(last, last_rows + [r for time, rs in waiting if time < middle for r in rs])
                last_rows = [r for time, rs in waiting if time >= middle for r in rs]
                last_time, last, waiting = times[node], carried.copy(), []
                found = self._errors(rows.get(node, []), self._states)
                visits += [(edge @ carried, block) for edge, block in found]
        add(last, last_rows)
        return Arrow(corner, [edge for edge, _ in visits], [block for _, block in visits])

    def _errors(self, rows: list[Rows], basis: sparse.csr_array) -> list[tuple[Any, np.ndarray]]:
        """On rank 0, the products of a visit's errors with `basis` and with themselves, if any."""
        found = [[*map(self._space.comm.reduce, pair)] for pair in error_products(rows, basis)]
        return [(edge, block) for edge, block in found if edge is not None]


def sandwich(sensitivity: np.ndarray, information: sparse.csr_array) -> np.ndarray:
    """Yᵀ G Y, on just the rows of Y that are observed."""
    seen = np.flatnonzero(information.diagonal())
    return symmetric_product(sensitivity[seen], information[seen] @ sensitivity)


def _of_start(tangents: Tangents) -> sparse.csr_array:
    return tangents.get("rho0", sparse.csr_array(next(iter(tangents.values())).shape))
