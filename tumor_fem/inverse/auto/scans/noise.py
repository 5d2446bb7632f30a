"""The white noise in a scan, from the scan alone."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gammaincinv

from tumor_fem.observations.observation import Observation, scrambled
from tumor_fem.observations.sampling import Sampler
from tumor_fem.parallel import total

# By dimension: the degree of the polynomial fitted to each patch, and the patch's size.
_PATCH = {1: (4, 9), 2: (4, 37), 3: (3, 57)}
_PATCHES = 600


class _Patches:
    """Nearest-neighbour patches around a sample of measurements, the same on any partition."""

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

        # Each rank offers its points nearest to the centres; twice as many as needed, for ties.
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


def estimate_noise(scans: Sequence[Observation]) -> np.ndarray:
    """The standard deviation of one measurement in each scan of density; NaN with too few data.

    It is the median scatter about local polynomial fits, so it does not depend on the model. Zeros
    have no scatter and are left out. All the times of one column share an estimate. Collective.
    """
    patches: dict[Sampler, _Patches] = {}
    pools: dict[object, list[np.ndarray]] = defaultdict(list)
    keys = [(o.sampler.scattered and o.source and (o.source, o.shows)) or o for o in scans]
    for scan, key in zip(scans, keys, strict=True):
        shown = scan.select(scan.shown > 1 - 1e-9)
        if shown.sampler not in patches:
            patches = {shown.sampler: _Patches(shown.sampler)}
        pools[key].append(patches[shown.sampler].variances(shown.values))
    pooled = {key: np.concatenate(pool) for key, pool in pools.items()}
    return np.sqrt([np.median(pooled[key]) if len(pooled[key]) else np.nan for key in keys])


def typical_size(observation: Observation) -> float:
    """The root mean square of the values. Collective."""
    comm, values = observation.sampler.space.comm, observation.values
    return float(np.sqrt(total(comm, values**2) / total(comm, len(values))))
