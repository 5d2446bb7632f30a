"""The tangent equation, projected onto a basis of smooth states.

One forward solve gives the trajectory. The operator's derivatives along it are projected, and
rank 0 carries all the sensitivities at once as one dense matrix. A smooth solution needs only a
lattice's splines and a dozen long steps, whatever the mesh.
"""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from tumor_fem.parallel import only_root
from tumor_fem.solvers.bundles import Tangents
from tumor_fem.solvers.direct import Factored
from tumor_fem.solvers.pattern import Derivative
from tumor_fem.solvers.sweeps import DIAGONAL, REACH, Fields, Sweeper, steepest_growth

# A long step ends once it spans this share of the whole time, or this share of the time so far
# (sensitivities change fastest at first), or once the state has changed by this share. It also
# ends at an observation, unless the one before is nearer than a quarter of that.
_OF_WHOLE, _OF_ELAPSED, _OF_STATE = 1 / 8, 0.45, 0.35

#: The operator's derivatives by name, times a stage's τ.
Derivatives = dict[str, Derivative]


class Galerkin:
    """Each species' sensitivities in the span of some splines at the vertices. Collective."""

    def __init__(self, sweeper: Sweeper, splines: sparse.csr_array) -> None:
        self._sweeper, self._states = sweeper, sweeper.states
        basis = sparse.kron(splines, sparse.eye_array(sweeper.states.count), "csr")
        self.basis = sparse.csr_array(sparse.diags_array(sweeper.implicit.free * 1.0) @ basis)
        self._tests = self.basis.T.tocsr()
        self._mass = self._project(Derivative(diagonal=self._states.mass_share), self.basis)
        if self._mass is not None:
            # Splines that the mesh cannot tell apart would make the matrix singular. Much less
            # than this, and rounding in the Hessian would show in the result.
            self._mass += 1e-8 * self._mass.max() * sparse.eye_array(basis.shape[1])

    def _project(self, derivative: Derivative, basis: sparse.csr_array) -> Any:
        """The sparse Galerkin projection, on rank 0."""
        matrix = derivative.matrix(self._sweeper.blocks)
        return self._states.comm.reduce(self._tests @ (matrix @ basis))

    def _moments(self, values: np.ndarray | float, basis: sparse.csr_array) -> Any:
        return self._project(Derivative(diagonal=values * self._states.mass_share), basis)

    def pooled(self, matrix: sparse.csr_array, square: bool) -> sparse.csr_array:
        """The ranks' sum of a matrix that acts on Y, on rank 0. The others hold no rows of Y."""
        found = self._states.comm.reduce(matrix)
        return sparse.csr_array((0 if square else matrix.shape[0], 0)) if found is None else found

    def _at_start(self, tangents: Tangents) -> np.ndarray:
        """Y at the first time."""
        start = tangents.get("rho0", sparse.csr_array(next(iter(tangents.values())).shape))
        moments = self._moments(1.0, start)
        found = only_root(self._states.comm, lambda: Factored(self._mass).solve(moments.toarray()))
        return np.empty((0, start.shape[1])) if found is None else found

    def sensitivities(
        self, tangents: Tangents, fields: Fields, times: np.ndarray, nodes: Collection[int]
    ) -> Iterator[tuple[list[int], np.ndarray]]:
        """Yield Y at the end of each long step, with those of the `nodes` that are nearest to it.

        Y is the derivative of the state's coefficients in the parameters'.
        """
        waiting, last, before = sorted(nodes), np.empty(0), -np.inf
        for time, carried in self._long_steps(tangents, fields, times, waiting.copy()):
            middle = (before + time) / 2 * (1 - 1e-9)
            if nearer := [node for node in waiting if times[node] < middle]:
                yield nearer, last
            waiting, last, before = waiting[len(nearer) :], carried.copy(), time
        yield waiting, last

    def _long_steps(
        self, tangents: Tangents, fields: Fields, times: np.ndarray, nodes: list[int]
    ) -> Iterator[tuple[float, np.ndarray]]:
        sweeper, states = self._sweeper, self._states
        tangents, start = states.lifted(tangents), states.start(fields)
        names = ["rho", *(name for name in tangents if name in sweeper.equation.coefficients)]
        carried = self._at_start(tangents)
        sweeper.set_coefficients(fields)
        begin, anchor = times[0], start
        jumps = [*sweeper.restarts, *sweeper.equation.cavities.times]
        sums = dict.fromkeys(names, Derivative())
        for node, step in enumerate(sweeper.advance(start, list(times)), 1):
            if step.kept is not None:
                self._keep(carried, step.kept)
            stages = []
            for stage in step.stages():
                sweeper.implicit.move_to(*stage)
                stages.append({n: sweeper.operator.derivative(n) * step.tau for n in names})
            # These weights are the scheme's own quadrature rule.
            sums = {
                n: sums[n] + stages[0][n] * (1 - DIAGONAL) + stages[1][n] * DIAGONAL for n in names
            }
            span, elapsed = (step.end - begin) * (1 + 1e-6), begin - times[0]
            size = max(states.norm(anchor), states.norm(step.state))
            gap = step.end - max([times[k] for k in nodes if k < node], default=-np.inf)
            longest = min(_OF_WHOLE * (times[-1] - times[0]), _OF_ELAPSED * elapsed)
            if not (
                (node in nodes and 4 * gap > longest)
                or node == len(times) - 1
                or any(abs(step.end - moment) <= 1e-9 * moment for moment in jumps)
                or span >= _OF_WHOLE * (times[-1] - times[0])
                or (node >= nodes[0] and span >= _OF_ELAPSED * elapsed)
                or states.norm(step.state - anchor) > _OF_STATE * size
            ):
                continue
            # An implicit step overshoots if its length times the growth rate exceeds 1.
            growth = steepest_growth(states, sums["rho"]) / DIAGONAL
            least = max(span / max(1.01 * elapsed, span / 4), growth)
            pieces = int(np.ceil(least - 1e-9))
            self._cross(carried, {n: sums[n] * (1 / pieces) for n in names}, tangents, pieces)
            yield step.end, carried
            begin, anchor, sums = step.end, step.state, dict.fromkeys(names, Derivative())

    def _keep(self, carried: np.ndarray, shares: np.ndarray) -> None:
        """Multiply the sensitivities by local shares, as nudging and surgery do."""
        kept = self._moments(shares, self.basis)
        only_root(
            self._states.comm,
            lambda: np.copyto(carried, Factored(self._mass).solve(kept @ carried)),
        )

    def _cross(
        self, carried: np.ndarray, derivatives: Derivatives, tangents: Tangents, count: int
    ) -> None:
        """Advance the sensitivities in place by SDIRK steps whose stages are all alike."""
        bases = {"rho": self.basis, **tangents}
        slope, *sources = (self._project(d, bases[name]) for name, d in derivatives.items())

        def cross() -> None:
            matrix, source = Factored(self._mass + slope), sum(s.toarray() for s in sources)

            def stage(base: np.ndarray) -> np.ndarray:
                pushed = self._mass @ base
                pushed -= source
                return matrix.solve(pushed)

            for _ in range(count):
                carried[:] = stage(carried + REACH * (stage(carried) - carried))

        only_root(self._states.comm, cross)
