"""An observation's share in a Hessian. Results are this rank's share of a sum; all is collective.

Rows far outnumber vertices, so products go through the vertices first.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from tumor_fem.inverse.auto.fields.blocks import gram
from tumor_fem.observations.sampling import Sampler

# Columns that a sparse and a dense product take at once.
_AT_A_TIME, _BAND = 32, 256


@dataclass(frozen=True)
class Patterns:
    """A scan's rows by its visit's errors, as the product of two factors that are far sparser."""

    lift: sparse.csr_array
    basis: sparse.csr_array

    def __matmul__(self, errors: np.ndarray) -> np.ndarray:
        return self.lift @ (self.basis @ errors)

    def pull(self, slopes: np.ndarray) -> np.ndarray:
        """The transpose's product."""
        return slopes @ self.lift @ self.basis


@dataclass(frozen=True)
class Rows:
    """One observation's rows, their weights, and its visit's errors if it has any."""

    sampler: Sampler
    weights: np.ndarray
    patterns: Patterns | None = None

    def on(self, vertices: np.ndarray) -> "Rows":
        """For states that are given on these local vertices, and are zero on the others."""
        return replace(self, sampler=replace(self.sampler, matrix=self.sampler.matrix[:, vertices]))


def information(rows: Iterable[Rows], states: Any) -> Any:
    """The matrix of Σ weight · (sampled state)², in a sparse or dense basis of states."""
    weights: dict[Sampler, Any] = defaultdict(float)
    for item in rows:
        weights[item.sampler] = weights[item.sampler] + item.weights
    found, on_vertices = (sparse.csr_array((size, size)) for size in states.shape[::-1])
    for sampler, weight in weights.items():
        if sampler.pooled:
            sampled = sampler.of(states)
            found = found + sampled.T @ (sparse.diags_array(weight) @ sampled)
        else:
            on_vertices += gram(sampler.matrix, weight, sampler.matrix)
    weighted = _chain([on_vertices], states)
    if sparse.issparse(states):
        return found + states.T @ weighted
    return found + symmetric_product(states, weighted)


def symmetric_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """leftᵀ right, for a product known to be symmetric, of which only about half is computed."""
    found = np.empty((left.shape[1],) * 2)
    for first in range(0, len(found), _BAND):
        band = slice(first, first + _BAND)
        found[band, first:] = left[:, band].T @ right[:, first:]
        found[band, band] = (found[band, band] + found[band, band].T) / 2
        found[band.stop :, band] = found[band, band.stop :].T
    return found


def error_products(rows: Iterable[Rows], states: Any) -> list[tuple[Any, Any]]:
    """The products of one visit's errors with `states` and with themselves, if it has errors."""
    edges, blocks = [], []
    for item in rows:
        if item.patterns is not None:
            used = np.flatnonzero(np.bincount(item.patterns.lift.indices))
            lift, basis = item.patterns.lift[:, used], item.patterns.basis[used]
            weighted, tests = (lift.T @ sparse.diags_array(item.weights)).tocsr(), basis.T.tocsr()
            crossed = weighted @ item.sampler.matrix * item.sampler.copies
            edges.append(_chain([crossed, tests], states))
            blocks.append(_chain([weighted @ lift, tests], basis.toarray()))
    return [(sum(edges), sum(blocks))] if edges else []


def _chain(matrices: list[sparse.csr_array], states: Any) -> Any:
    """Each matrix applied in turn. Dense states go a few at a time, so as to stay in the cache."""
    if sparse.issparse(states):
        return reduce(lambda product, matrix: matrix @ product, matrices, states)
    found = np.empty((matrices[-1].shape[0], states.shape[1]))
    for first in range(0, states.shape[1], _AT_A_TIME):
        part = states[:, first : first + _AT_A_TIME]
        for matrix in matrices:
            part = matrix @ part
        found[:, first : first + _AT_A_TIME] = part
    return found
