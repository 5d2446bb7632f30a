"""Solve the tangent-linear model for hundreds of directions, on part of a mesh. Collective.

The tangents are the columns of a dense matrix, of which each rank holds its own vertices' rows.
They are solved in blocks of columns (*bundles*) that fit the processor's cache, in single
precision, which is three times as fast as PETSc's dense products.
"""

from collections.abc import Collection, Iterator, Mapping

from mpi4py import MPI

import numpy as np
from dolfinx import common, la
from scipy import sparse
from scipy.linalg import blas

from tumor_fem.errors import SolveError
from tumor_fem.parallel import largest, summed
from tumor_fem.solvers.sweeps import REACH, Fields, Sweeper

#: Each field's derivative in some coefficients: local vertices by coefficients.
Tangents = Mapping[str, sparse.csr_array]
#: A dense block of `_WIDTH` of those columns, for just the fields that they change.
Bundle = dict[str, np.ndarray]

_WIDTH = 64
# By dimension, a stage's relative residual may be this many times √(the solver's tolerance). The
# remaining error depends on the partition and shows in the posterior, so 1D, being cheap, is
# tighter.
_SLACK = {1: 1, 2: 30, 3: 30}
_MOST_ITERATIONS = 2000
# Tangents are scaled to about 1, and kept above this, since denormal numbers are slow.
_NIL = 1e-12


class Region:
    """A state's free values at the marked local vertices. The owned ones come first in `rows`."""

    def __init__(self, sweeper: Sweeper, marked: np.ndarray) -> None:
        self.sweeper, states = sweeper, sweeper.states
        self.rows = np.flatnonzero(states.each(marked) & sweeper.implicit.free)
        self._owned = int(np.searchsorted(self.rows, states.owned))
        # Only the rows that are on several ranks are exchanged.
        copies = states.spread(states.collect(np.ones(states.size)))
        self._shared = np.flatnonzero(copies[self.rows] > 1)
        mine, ghosts = np.split(self.rows[self._shared], [np.sum(self._shared < self._owned)])
        numbers = np.zeros(states.size)
        numbers[mine] = (states.comm.exscan(len(mine)) or 0) + np.arange(len(mine))
        theirs = states.spread(numbers)[ghosts].astype(np.int64)
        owners = states.index_map.owners[(ghosts - states.owned) // states.count]
        layout = common.IndexMap(states.comm, len(mine), theirs, owners, 0)
        self._exchange = la.vector(layout, _WIDTH, np.float32)
        self._buffer = self._exchange.array.reshape(-1, _WIDTH)

    def whole(self, additive: np.ndarray) -> np.ndarray:
        """Sum an additive block over the ranks and update its ghosts, in place."""
        if self.sweeper.space.comm.size > 1:
            self._buffer[:] = additive[self._shared]
            self._exchange.scatter_reverse(la.InsertMode.add)
            self._exchange.scatter_forward()
            additive[self._shared] = self._buffer
        return additive

    def dots(self, *pairs: tuple[np.ndarray, np.ndarray]) -> list[float]:
        mine = [np.vdot(a[: self._owned], b[: self._owned]) for a, b in pairs]
        return summed(self.sweeper.space.comm, np.array(mine, dtype=float)).tolist()


def sensitivities(
    region: Region, tangents: Tangents, fields: Fields, times: np.ndarray, nodes: Collection[int]
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each of these nodes of the time grid, with ∂ρ/∂coefficients there on the region.

    Each yielded array is overwritten by the next.
    """
    sweeper, rows, comm = region.sweeper, region.rows, region.sweeper.space.comm
    start, tangents = sweeper.states.start(fields), sweeper.states.lifted(tangents)
    whole = {**fields, "rho0": start}
    sizes = {name: largest(comm, np.abs(whole[name])) or 1.0 for name in ["rho0", *tangents]}
    bundles, scales = _bundled(comm, {name: t / sizes[name] for name, t in tangents.items()})
    nil = np.full((len(rows), _WIDTH), _NIL, np.float32)
    carried = [nil + bundle["rho0"][rows] if "rho0" in bundle else nil for bundle in bundles]
    rates, found = [0 * nil] * len(bundles), np.empty((len(rows), _WIDTH * len(bundles)))
    gains = {name: sizes[name] / sizes["rho0"] for name in tangents if name != "rho0"}
    sweeper.set_coefficients(fields)
    for node, step in enumerate(sweeper.advance(start, list(times)), 1):
        first, second = (_Stage(region, gains, *stage) for stage in step.stages())
        for k, (bundle, change) in enumerate(zip(bundles, carried, strict=True)):
            if step.kept is not None:
                change = nil + _column(step.kept[rows]) * change
            move = first.move(change, float(step.tau) * rates[k], bundle)
            base = change + float(REACH) * move
            move = second.move(base, move, bundle)
            carried[k], rates[k] = base + move, move / float(step.tau)
        if node in nodes:
            np.concatenate(carried, axis=1, out=found)
            found[:, : len(scales)] *= sizes["rho0"] * scales
            yield node, found[:, : len(scales)]


def _bundled(comm: MPI.Comm, tangents: Tangents) -> tuple[list[Bundle], np.ndarray]:
    """The tangents in blocks, with each column divided by its largest entry; and those entries."""
    peaks = np.max([abs(tangent).max(axis=0).toarray() for tangent in tangents.values()], axis=0)
    scales = np.maximum(summed(comm, peaks, MPI.MAX), 1e-300)
    bundles: list[Bundle] = [{} for _ in range(0, len(scales), _WIDTH)]
    for name, tangent in tangents.items():
        columns = _single(tangent @ sparse.diags_array(1 / scales)).tocsc()
        columns.resize(columns.shape[0], len(bundles) * _WIDTH)
        for k, bundle in enumerate(bundles):
            if (part := columns[:, k * _WIDTH : (k + 1) * _WIDTH]).nnz:
                bundle[name] = part.toarray("C")
    return bundles, scales


class _Stage:
    """One implicit stage of the tangent equation, scaled so that its diagonal is 1."""

    def __init__(
        self, region: Region, gains: Mapping[str, float], state: np.ndarray, time: float, tau: float
    ) -> None:
        sweeper, rows, states = region.sweeper, region.rows, region.sweeper.states
        sweeper.implicit.move_to(state, time, tau)

        def slope(name: str) -> sparse.csr_array:
            return (sweeper.operator.derivative(name) * tau).matrix(sweeper.blocks)

        matrix = slope("rho") + sparse.diags_array(states.mass_share)
        diagonal = states.spread(states.collect(matrix.diagonal()))[rows]
        scale = np.maximum(diagonal, 0.1 * states.spread(states.mass)[rows]) ** -0.5
        left = sparse.csr_array((scale, (np.arange(len(rows)), rows)), (len(rows), states.size))
        self._region, self._scale = region, _column(scale)
        self._matrix = _single(left @ matrix @ left.T)
        self._mass = _column(scale * states.mass_share[rows])
        self._sources = {name: _single(gain * left @ slope(name)) for name, gain in gains.items()}
        self._tolerance = _SLACK[sweeper.space.dim] * sweeper.solver.tolerance**0.5

    def move(self, base: np.ndarray, guess: np.ndarray, bundle: Bundle) -> np.ndarray:
        """The stage's solution less `base`, by conjugate residuals on all the columns as one."""
        region, start = self._region, base + guess
        start /= self._scale
        residual = self._mass * base
        residual -= self._matrix @ start
        for name, source in self._sources.items():
            if name in bundle:
                residual -= source @ bundle[name]
        residual = region.whole(residual)
        size, left = region.dots((start, start), (residual, residual))
        wanted, found = self._tolerance**2 * max(size, left), np.zeros_like(residual)
        for count in range(_MOST_ITERATIONS):
            if not left > wanted:
                break
            pushed = region.whole(self._matrix @ residual)
            if count == 0:
                direction, image = residual.copy(), pushed
            else:
                overlap, square = region.dots((pushed, image), (image, image))
                direction *= -overlap / square
                direction += residual
                image = _add(pushed, -overlap / square, image)
            along, square = region.dots((residual, image), (image, image))
            _add(found, along / square, direction)
            _add(residual, -along / square, image)
            left = region.dots((residual, residual))[0]
        if not left <= wanted:
            raise SolveError("the linearised model is singular; set a shorter time_step")
        # With a unit diagonal, adding the last residual is a free Jacobi iteration.
        found += residual
        found *= self._scale
        found += guess
        return found


def _add(target: np.ndarray, factor: float, other: np.ndarray) -> np.ndarray:
    """target += factor · other, in one pass."""
    if target.size:
        blas.saxpy(other.ravel(), target.ravel(), a=factor)
    return target


def _column(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float32)[:, None]


def _single(matrix: sparse.sparray) -> sparse.csr_array:
    matrix = sparse.csr_array(matrix)
    matrix.data[np.abs(matrix.data) < _NIL * np.abs(matrix.data).max(initial=0)] = 0
    return matrix.astype(np.float32)
