"""The Hessian from the state's sensitivities: exact ones, or a Galerkin projection of them."""

from collections import defaultdict
from collections.abc import Collection, Iterator

import numpy as np
from scipy import sparse

from tumor_fem.inverse.auto.defaults import SPLINES
from tumor_fem.inverse.auto.hessian.galerkin import Galerkin
from tumor_fem.inverse.auto.laplace import Hessian
from tumor_fem.inverse.auto.objective import Objective
from tumor_fem.inverse.splines import gram, lattice_over, nearest_coefficients
from tumor_fem.parallel import largest, summed, total
from tumor_fem.solvers.bundles import Region, Tangents, sensitivities
from tumor_fem.solvers.sweeps import Fields, Sweeper
from tumor_fem.solvers.timegrid import node_of

# Where the solution stays below this share of its peak, its sensitivities are left out.
_UNREACHED = 3e-4
# The projection has this many times a coefficient's usual splines, or as many as any parameter.
_STATE_SPLINES = 3
# It serves if the vertices are this many times as many and it misses under this share of a tangent.
_WORTHWHILE, _MISSED = 4, 0.1
# Columns that a dense product takes at once.
_BAND = 256


class Exact:
    """Sensitivities on the marked local vertices, of which each rank carries its own."""

    def __init__(self, sweeper: Sweeper, marked: np.ndarray) -> None:
        self._region = Region(sweeper, marked)
        self.basis = sparse.eye_array(sweeper.space.size, format="csr")[:, self._region.rows]

    def pooled(self, matrix: sparse.csr_array, square: bool) -> sparse.csr_array:
        return matrix

    def sensitivities(
        self, tangents: Tangents, fields: Fields, times: np.ndarray, nodes: Collection[int]
    ) -> Iterator[tuple[list[int], np.ndarray]]:
        for node, found in sensitivities(self._region, tangents, fields, times, nodes):
            yield [node], found


class Curvature:
    """Makes the Hessians of one objective, in the cheapest way that is accurate. Collective."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._space = objective, objective.sweeper.space
        self._tangents: Exact | Galerkin | None = None

    def at(self, coefficients: np.ndarray, times: np.ndarray) -> tuple[Hessian, list[np.ndarray]]:
        """The Hessian, and the solution at each observation's time."""
        objective, terms = self._objective, self._objective.likelihoods
        states = objective.states(coefficients, times)
        fields, tangents = objective.parameters.linearised(coefficients)
        shares = [
            np.abs(s) / (largest(objective.comm, np.abs(s)) or 1) for s in (fields["rho0"], *states)
        ]
        marked = self._space.smooth(1.0 * (np.max(shares, axis=0) > _UNREACHED)) > 0
        projection = self._projection(marked, coefficients, times)
        chosen, missed = projection or (Exact(objective.sweeper, marked), 0.0)
        self._tangents, size, at_node = chosen, objective.parameters.size, defaultdict(list)
        for k, term in enumerate(terms):
            at_node[node_of(times, term.scan.time)].append(k)
        own = np.zeros((len(objective.noises), size, size))
        with_errors = np.zeros((*objective.grams.shape[:2], size))

        def add(nodes: list[int], basis: sparse.csr_array, found: np.ndarray | None) -> None:
            """For the sensitivities basis @ found, or the basis alone."""

            def times_them(matrix: sparse.csr_array) -> np.ndarray:
                product = matrix @ basis
                return product.toarray() if found is None else chosen.pooled(product, False) @ found

            weights: dict[int, sparse.csr_array] = {}
            for k in (k for node in nodes for k in at_node[node]):
                term, jacobian = terms[k], terms[k].linearised(states[k])[1]
                if k in objective.scans:
                    with_errors[objective.scans.index(k)] = times_them(term.products(jacobian))
                group = objective.groups[k]
                if term.pooled:
                    rows = summed(term.comm, times_them(jacobian)) / term.comm.size
                    own[group] += rows.T * term.weights @ rows
                else:
                    weights[group] = gram(jacobian, term.weights, jacobian) + weights.get(group, 0)
            for group, matrix in weights.items():
                matrix = basis.T.tocsr() @ (matrix @ basis)
                if found is None:
                    own[group] += matrix.toarray()
                else:
                    own[group] += sandwich(found, chosen.pooled(matrix, True))

        # The start is seen directly, with whatever detail it has.
        add([0], tangents.get("rho0", sparse.csr_array((self._space.size, size))), None)
        for nodes, found in chosen.sensitivities(tangents, fields, times, at_node.keys() - {0}):
            add(nodes, chosen.basis, found)
        # No smooth error can absorb the part of the sensitivities that a projection misses.
        own = summed(objective.comm, own + own.mT) / 2 * (1 + missed**2)
        return Hessian(own, summed(objective.comm, with_errors)), states

    def _projection(
        self, marked: np.ndarray, coefficients: np.ndarray, times: np.ndarray
    ) -> tuple[Galerkin, float] | None:
        """One on splines over the marked vertices, if it misses only a small share of a tangent."""
        objective, space, parameters = self._objective, self._space, self._objective.parameters
        count = max(_STATE_SPLINES * SPLINES[space.dim], *(p.basis.shape[1] for p, _ in parameters))
        if total(space.comm, marked[: space.owned]) < _WORTHWHILE * count:
            return None
        splines = lattice_over(space, marked, count).basis(space.points)
        galerkin = Galerkin(objective.sweeper, splines)
        fields, tangents = parameters.linearised(coefficients)
        step = np.random.default_rng(0).standard_normal(parameters.size) / parameters.metric**0.5
        direction = {name: tangent @ step for name, tangent in tangents.items()}
        *_, (_, change) = objective.sweeper.tangent(fields, list(times), direction)
        nearest = galerkin.basis @ nearest_coefficients(space, galerkin.basis, change)
        missed = space.norm(change - nearest) / space.norm(change)
        return (galerkin, missed) if missed < _MISSED else None


def sandwich(sensitivity: np.ndarray, weights: sparse.csr_array) -> np.ndarray:
    """Yᵀ G Y, on just the rows of Y that are observed, and by only half of its products."""
    seen = np.flatnonzero(weights.diagonal())
    left, right = sensitivity[seen], weights[seen] @ sensitivity
    found = np.empty((left.shape[1],) * 2)
    for first in range(0, len(found), _BAND):
        band = slice(first, first + _BAND)
        found[band, first:] = left[:, band].T @ right[:, first:]
        found[band.stop :, band] = found[band, band.stop :].T
    return found
