"""The Hessian from the state's sensitivities: exact ones, or a Galerkin projection of them."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

import numpy as np
from scipy import sparse

from tumor_fem.function_space import Layout
from tumor_fem.inverse.auto.defaults import SPLINES
from tumor_fem.inverse.auto.hessian.galerkin import Galerkin
from tumor_fem.inverse.auto.laplace import Hessian
from tumor_fem.inverse.auto.objective import Objective
from tumor_fem.inverse.auto.parameters import Parameters
from tumor_fem.inverse.splines import gram, lattice_over, nearest_coefficients
from tumor_fem.parallel import largest, summed, total
from tumor_fem.solvers.bundles import Region, Tangents, sensitivities
from tumor_fem.solvers.sweeps import Fields, Sweeper
from tumor_fem.solvers.timegrid import node_of

# Where the solution stays below this share of its peak, its sensitivities are left out.
_UNREACHED = 3e-4
# The projection has this many times a coefficient's usual splines, or as many as any parameter.
_STATE_SPLINES = 3
# It is used if there are this many vertices for each spline, and its relative error is under this.
_WORTHWHILE, _MISSED = 4, 0.1
# Columns that a dense product takes at once.
_BAND = 256


class Exact:
    """Sensitivities on the marked local vertices, of which each rank carries its own."""

    def __init__(self, sweeper: Sweeper, marked: np.ndarray) -> None:
        self._region = Region(sweeper, marked)
        self.basis = sparse.eye_array(sweeper.states.size, format="csr")[:, self._region.rows]

    def pooled(self, matrix: sparse.csr_array, square: bool) -> sparse.csr_array:
        return matrix

    def sensitivities(
        self, tangents: Tangents, fields: Fields, times: np.ndarray, nodes: Collection[int]
    ) -> Iterator[tuple[list[int], np.ndarray]]:
        for node, found in sensitivities(self._region, tangents, fields, times, nodes):
            yield [node], found


def choose_sensitivities(
    sweeper: Sweeper,
    parameters: Parameters,
    tangents: Tangents,
    fields: Fields,
    states: Sequence[np.ndarray],
    times: np.ndarray,
    nodes: Collection[int],
) -> tuple[Exact | Galerkin, float]:
    """The cheaper way that is accurate, and the relative error of its basis. Collective.

    Both cover the vertices that the start or any of the `states` reaches. The projection is chosen
    if it is much smaller, and its splines reproduce a random tangent at these `nodes` of the grid.
    """
    space, layout = sweeper.space, sweeper.states
    densities = (
        np.abs(d) for state in (layout.start(fields), *states) for d in layout.split(state)
    )
    shares = [density / (largest(space.comm, density) or 1) for density in densities]
    marked = space.smooth(1.0 * (np.max(shares, axis=0) > _UNREACHED)) > 0
    count = max(_STATE_SPLINES * SPLINES[space.dim], *(p.basis.shape[1] for p, _ in parameters))
    if total(space.comm, marked[: space.owned]) >= _WORTHWHILE * count:
        galerkin = Galerkin(sweeper, lattice_over(space, marked, count).basis(space.points))
        step = np.random.default_rng(0).standard_normal(parameters.size) / parameters.metric**0.5
        direction = {name: tangent @ step for name, tangent in tangents.items()}
        errors = [
            _projection_error(layout, galerkin.basis, change)
            for node, (_, change) in enumerate(sweeper.tangent(fields, list(times), direction))
            if node in nodes
        ]
        if max(errors) < _MISSED:
            return galerkin, max(errors)
    return Exact(sweeper, marked), 0.0


def _projection_error(space: Layout, basis: sparse.csr_array, state: np.ndarray) -> float:
    nearest = basis @ nearest_coefficients(space, basis, state)
    return space.norm(state - nearest) / space.norm(state)


class Curvature:
    """Makes the Hessians of one objective, in the cheapest way that is accurate. Collective."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._states = objective, objective.sweeper.states
        self._tangents: Exact | Galerkin | None = None

    def at(self, coefficients: np.ndarray, times: np.ndarray) -> tuple[Hessian, list[np.ndarray]]:
        """The Hessian, and the solution at each observation's time."""
        objective, terms = self._objective, self._objective.likelihoods
        states = objective.states(coefficients, times)
        fields, tangents = objective.parameters.linearised(coefficients)
        chosen, missed = choose_sensitivities(
            objective.sweeper,
            objective.parameters,
            tangents,
            fields,
            states,
            times,
            [len(times) - 1],
        )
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
                term, view = terms[k], objective.views[k]
                jacobian = view.chained(states[k], term.linearised(view.of(states[k]))[1])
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

        # At the first time the sensitivity is the start's own basis, which needs no projection.
        none = sparse.csr_array((self._states.size, size))
        add([0], self._states.lifted(tangents).get("rho0", none), None)
        for nodes, found in chosen.sensitivities(tangents, fields, times, at_node.keys() - {0}):
            add(nodes, chosen.basis, found)
        # The part of the sensitivities outside the splines' span is rough, so its share of the
        # curvature, missed², remains when the scans' smooth errors are integrated out.
        own = summed(objective.comm, own + own.mT) / 2 * (1 + missed**2)
        return Hessian(own, summed(objective.comm, with_errors)), states


def sandwich(sensitivity: np.ndarray, weights: sparse.csr_array) -> np.ndarray:
    """Yᵀ G Y, from the rows of Y that G weights. It is symmetric, so half is computed."""
    seen = np.flatnonzero(weights.diagonal())
    left, right = sensitivity[seen], weights[seen] @ sensitivity
    found = np.empty((left.shape[1],) * 2)
    for first in range(0, len(found), _BAND):
        band = slice(first, first + _BAND)
        found[band, first:] = left[:, band].T @ right[:, first:]
        found[band.stop :, band] = found[band, band.stop :].T
    return found
