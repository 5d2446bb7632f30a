"""How far each observation can be trusted: its own noise, and the error of the discretisation."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product

import numpy as np
import ufl
from scipy.spatial import KDTree
from scipy.special import gammaincinv

from tumor_fem.form_cache import compiled
from tumor_fem.observations.observation import Observation, scrambled
from tumor_fem.observations.sampling import Sampler
from tumor_fem.parallel import summed, total
from tumor_fem.solvers.sweeps import Fields, Sweeper
from tumor_fem.solvers.timegrid import node_of

# By dimension: the degree of the polynomial fitted to each patch, and the patch's size.
_PATCH = {1: (4, 9), 2: (4, 37), 3: (3, 57)}
_PATCHES = 600
# With no usable patch, the fit starts from this share of the data's size and goes by residuals.
_BLIND_GUESS = 0.05
#: A segmentation has no scatter to go by. With this noise, each of its voxels counts once.
OUTLINE_NOISE = 0.3
#: The mesh's error may be this many times its estimate.
MESH_DOUBT = 3
# The solver's tolerance for that estimate.
_FOR_AN_ESTIMATE = 3e-6


class _Patches:
    """Neighbourhoods of a sample of rows, chosen alike on any partition."""

    def __init__(self, sampler: Sampler) -> None:
        space, comm = sampler.space, sampler.space.comm
        degree, size = _PATCH[space.dim]
        rows = int(total(comm, len(sampler.ids)))
        self.usable = rows >= size
        if not self.usable:
            return
        points = (sampler.points - space.low) / np.max(space.high - space.low)
        picked = scrambled(sampler.ids, 0) < _PATCHES / rows
        order = np.argsort(np.concatenate(comm.allgather(sampler.ids[picked])))
        centres = np.concatenate(comm.allgather(points[picked]))[order]

        # Each rank offers its rows nearest to the centres; twice as many as needed, for ties.
        self._offered = np.empty(0, dtype=int)
        if len(points):
            nearest = KDTree(points).query(centres, min(2 * size, len(points)))[1]
            self._offered = np.unique(nearest)
        ids, counts, pool = (
            np.concatenate(comm.allgather(values[self._offered]))
            for values in (sampler.ids, sampler.counts, points)
        )
        distance, near = KDTree(pool).query(centres, min(2 * size, len(pool)))
        ranking = np.lexsort((ids[near], np.round(distance, 9)), axis=1)[:, :size]
        self._members = np.take_along_axis(near, ranking, axis=1)
        self._weights, self._comm = np.sqrt(counts[self._members]), comm

        offsets = pool[self._members] - centres[:, None]
        offsets /= np.maximum(np.abs(offsets).max(axis=(1, 2), keepdims=True), 1e-12)
        powers = [p for p in product(range(degree + 1), repeat=space.dim) if sum(p) <= degree]
        tables = np.polynomial.polynomial.polyvander(offsets, degree)
        design = np.prod([tables[:, :, a, p] for a, p in enumerate(np.transpose(powers))], axis=0)
        vectors, sizes, _ = np.linalg.svd(design * self._weights[:, :, None], full_matrices=False)
        spanned = sizes > 1e-7 * sizes[:, :1]
        self._smooth = vectors * spanned[:, None, :]
        freedom = size - spanned.sum(axis=1)
        self._median = 2 * gammaincinv(freedom / 2, 0.5)

    def variances(self, values: np.ndarray) -> np.ndarray:
        """One estimate for each patch, whose median is the noise's variance."""
        if not self.usable:
            return np.empty(0)
        patches = np.concatenate(self._comm.allgather(values[self._offered]))[self._members]
        weighted = patches * self._weights
        parts = np.einsum("pij,pi->pj", self._smooth, weighted)
        squares = np.sum((weighted - np.einsum("pij,pj->pi", self._smooth, parts)) ** 2, axis=1)
        # A patch of equal values is masked or clipped, and says nothing of the noise.
        return (squares / self._median)[np.ptp(patches, axis=1) > 0]


def estimate_noise(observations: Sequence[Observation]) -> np.ndarray:
    """The standard deviation of one measurement in each observation, as given or estimated.

    The estimate is the scatter about local polynomials, so it owes nothing to the model. The rows
    of one table share an estimate. Collective.
    """
    patches: dict[Sampler, _Patches] = {}
    pools: dict[object, list[np.ndarray]] = defaultdict(list)
    keys = [(o.sampler.scattered and o.source) or o for o in observations]
    for observation, key in zip(observations, keys, strict=True):
        if observation.noise is None and observation.threshold is None:
            if observation.sampler not in patches:
                patches[observation.sampler] = _Patches(observation.sampler)
            pools[key].append(patches[observation.sampler].variances(observation.values))
    sizes = [typical_size(o) for o in observations if o.threshold is None]
    blind = _BLIND_GUESS * max(sizes, default=1.0)
    pooled = {key: np.concatenate(pool) for key, pool in pools.items()}
    found = {key: np.sqrt(np.median(pool)) if len(pool) else blind for key, pool in pooled.items()}
    pairs = zip(observations, keys, strict=True)
    return np.array([o.noise or found.get(key, OUTLINE_NOISE) for o, key in pairs])


def outline_doubt(scan: Observation) -> float:
    """The factor by which a noise that the user gave scales a segmentation's variances."""
    return ((scan.noise or OUTLINE_NOISE) / OUTLINE_NOISE) ** 2


def typical_size(observation: Observation) -> float:
    """The root mean square of the values. Collective."""
    comm, values = observation.sampler.space.comm, observation.values
    return float(np.sqrt(total(comm, values**2) / total(comm, len(values))))


def discretisation_errors(
    sweeper: Sweeper, fields: Fields, times: np.ndarray, observations: Sequence[Observation]
) -> np.ndarray:
    """For each observation, the mesh's error as a sum of squares over its measurements.

    Lumped and consistent mass err by about as much in opposite directions. Half the change from
    one to the other, carried along by the linearised equation, estimates the error. Collective.
    """
    space, operator = sweeper.space, sweeper.operator
    u, v = ufl.TrialFunction(space.functions), ufl.TestFunction(space.functions)
    consistent = sweeper.pattern.matrix(sweeper.pattern.assemble(compiled(u * v * ufl.dx)))
    nodes = np.array([node_of(times, o.time) for o in observations])
    squares, error = np.zeros(len(observations)), np.zeros(space.size)
    sweeper.set_coefficients(fields)
    for node, step in enumerate(sweeper.advance(fields["rho0"], list(times)), 1):
        sweeper.implicit.move_to(*step.stages()[1])
        rate = space.spread(space.collect(operator.parts[0].residual()) / space.mass)
        rate *= sweeper.implicit.free
        push = 0.5 * (consistent @ rate - space.mass_share * rate)
        with sweeper.implicit.no_finer_than(_FOR_AN_ESTIMATE):
            error = sweeper.linear_step(step, error, [push, push])
        for index in np.flatnonzero(nodes == node).tolist():
            observation = observations[index]
            change = observation.predict(step.state + error) - observation.predict(step.state)
            squares[index] = observation.sampler.counts @ change**2
    return summed(space.comm, squares)
