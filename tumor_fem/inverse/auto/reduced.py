"""The linearised model projected onto a lattice's splines, and the Gauss-Newton Hessian from it.

One forward solve gives the trajectory. The operator's derivatives along it are averaged over a
dozen long steps and projected, and rank 0 then carries all the sensitivities at once as one dense
matrix. The cost hardly grows with the mesh or with the number of observations.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from tumor_fem.inverse.auto.blocks import Blocks, gram
from tumor_fem.inverse.auto.priors import square_root
from tumor_fem.inverse.objective import Misfit, Weighted
from tumor_fem.inverse.sampling import Sampler
from tumor_fem.parallel import only_root
from tumor_fem.solvers.pattern import Derivative
from tumor_fem.solvers.sweeps import DIAGONAL, REACH, Fields, Sweeper

# A long step ends once it spans this share of the whole time, or this share of the time so far
# (sensitivities change fastest at first), or once the state has changed by this share.
_OF_WHOLE, _OF_ELAPSED, _OF_STATE = 1 / 8, 0.45, 0.35
# Up to this many snapshots each end a long step; more are moved to the nearest end, like frames.
_MOST_FORCED = 12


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
            self._mass[np.diag_indices_from(self._mass)] += 1e-8 * self._mass.max()

    def _project(self, derivative: Derivative, basis: sparse.csr_array) -> Any:
        """The Galerkin projection, on rank 0."""
        matrix = sparse.csr_array((self._space.size,) * 2)
        if derivative.entries is not None:
            matrix = self._sweeper.pattern.matrix(derivative.entries)
        if derivative.diagonal is not None:
            matrix = matrix + sparse.diags_array(derivative.diagonal)
        return self._space.comm.reduce((self._tests @ (matrix @ basis)).toarray())

    def information(self, terms: list[tuple[Sampler, np.ndarray]]) -> Any:
        """On rank 0, the matrix of Σ weight · (sampled state)² in the splines' coefficients."""
        return self._information(terms, self._states)

    def _information(self, terms: list[tuple[Sampler, np.ndarray]], basis: sparse.csr_array) -> Any:
        weights: dict[Sampler, Any] = defaultdict(float)
        for sampler, weight in terms:
            weights[sampler] = weights[sampler] + weight
        matrix = np.zeros((basis.shape[1],) * 2)
        for sampler, weight in weights.items():
            sampled = sampler.matrix @ basis
            matrix += gram(sampled, weight, sampled)
        return self._space.comm.reduce(matrix)

    def at_start(self, blocks: Blocks) -> np.ndarray:
        """The sensitivity matrix Y of `sensitivities` at the first time."""
        rows = self._states.shape[1] if self._space.comm.rank == 0 else 0
        carried = np.zeros((rows, blocks.size))
        if "rho0" in blocks.parts:
            mass = Derivative(diagonal=self._space.mass_share)
            moments = self._project(mass, blocks.blocks["rho0"].basis)
            if rows:
                carried[:, blocks.parts["rho0"]] = np.linalg.solve(self._mass, moments)
        return carried

    def sensitivities(
        self, blocks: Blocks, fields: Fields, times: np.ndarray, forced: Collection[int], first: int
    ) -> Iterator[tuple[int, np.ndarray, Any]]:
        """Yield (node, state, Y) at every node. Y is None but at the end of a long step.

        There, on rank 0, it is the derivative of the state's spline coefficients in the blocks'
        coefficients; on other ranks it is empty. `forced` nodes end a step. Steps are graded from
        node `first` on.
        """
        sweeper, space, comm = self._sweeper, self._space, self._space.comm
        names = ["rho", *(name for name in blocks.blocks if name != "rho0")]
        bases = {"rho": self._states} | {block.name: block.basis for block, _ in blocks}
        carried = self.at_start(blocks)
        sweeper.set_coefficients(fields)
        begin, anchor = times[0], fields["rho0"]
        sums = dict.fromkeys(names, Derivative())
        for node, step in enumerate(sweeper.advance(fields["rho0"], list(times)), 1):
            # These weights are the scheme's own quadrature rule.
            for stage, share in zip(step.stages(), (1 - DIAGONAL, DIAGONAL), strict=True):
                sweeper.implicit.move_to(*stage)
                for name in names:
                    weight = share * (step.end - step.begin)
                    sums[name] += sweeper.operator.derivative(name) * weight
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
            integrals = {name: self._project(sums[name], bases[name]) for name in names}
            pieces = int(np.ceil(span / max(1.01 * elapsed, span / 4) - 1e-9))
            only_root(comm, partial(self._cross, carried, blocks, integrals, pieces))
            yield node, step.state, carried
            begin, anchor, sums = step.end, step.state, dict.fromkeys(names, Derivative())

    def _cross(self, carried: np.ndarray, blocks: Blocks, integrals: Fields, pieces: int) -> None:
        """Advance the sensitivities in place, by `pieces` SDIRK steps."""
        tau = DIAGONAL / pieces
        inverse = np.linalg.inv(self._mass + tau * integrals["rho"])
        damping = _flushed(inverse @ self._mass)
        pushes = np.zeros_like(carried)
        for name, part in blocks.parts.items():
            if name != "rho0":
                pushes[:, part] = _flushed(-tau * (inverse @ integrals[name]))
        for _ in range(pieces):
            middle = damping @ carried + pushes
            carried[:] = damping @ (carried + REACH * (middle - carried)) + pushes

    def hessian(self, blocks: Blocks, misfit: Misfit, fields: Fields) -> Any:
        """The misfit's Gauss-Newton Hessian in the blocks' coefficients, on rank 0."""
        times, comm = misfit.times, self._space.comm
        hessian = np.zeros((blocks.size if comm.rank == 0 else 0,) * 2)
        if "rho0" in blocks.parts:
            at_start = _linearised(misfit.terms.get(0, []), fields["rho0"])
            direct = self._information(at_start, blocks.blocks["rho0"].basis)
            if comm.rank == 0:
                hessian[blocks.parts["rho0"], blocks.parts["rho0"]] = direct

        later = sorted(misfit.terms.keys() - {0})
        forced = {node for node in later if any(not o.window for o, _ in misfit.terms[node])}
        forced = {later[0], *(forced if len(forced) <= _MOST_FORCED else ())}

        def add(sensitivity: np.ndarray, terms: list[tuple[Sampler, np.ndarray]]) -> None:
            if terms:
                information = self.information(terms)
                only_root(
                    comm, lambda: np.add(hessian, sandwich(sensitivity, information), out=hessian)
                )

        # Observations between two ends wait to learn which end is nearer.
        waiting: list[tuple[float, list]] = []
        last_terms: list[tuple[Sampler, np.ndarray]] = []
        last_time, last = -np.inf, np.empty(0)
        for node, state, carried in self.sensitivities(blocks, fields, times, forced, later[0]):
            waiting.append((times[node], _linearised(misfit.terms.get(node, []), state)))
            if carried is not None:
                middle = (last_time + times[node]) / 2 * (1 - 1e-9)
                add(last, last_terms + [t for time, ts in waiting if time < middle for t in ts])
                last_terms = [term for time, terms in waiting if time >= middle for term in terms]
                last_time, last, waiting = times[node], carried.copy(), []
        add(last, last_terms)
        return hessian


def sandwich(sensitivity: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Yᵀ G Y, through a factor of G, which is small where little is observed."""
    if not information.any():
        return np.zeros((sensitivity.shape[1],) * 2)
    half = _flushed(square_root(information).T) @ sensitivity
    return half.T @ half


def _linearised(terms: list[Weighted], state: np.ndarray) -> list[tuple[Sampler, np.ndarray]]:
    return [(o.sampler, weights * o.gain(o.predict(state)) ** 2) for o, weights in terms]


def _flushed(matrix: np.ndarray) -> np.ndarray:
    """Without entries so small that products of them would be denormal, which is slow."""
    matrix[np.abs(matrix) < 1e-30 * np.abs(matrix).max()] = 0
    return matrix
