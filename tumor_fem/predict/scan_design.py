"""Rank scan times and window placements by the uncertainty that they would leave."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import linalg, sparse
from threadpoolctl import threadpool_limits

from tumor_fem.errors import InputError, as_solve_errors
from tumor_fem.inverse.auto.coefficients import coefficients, guessed
from tumor_fem.inverse.auto.defaults import Defaults
from tumor_fem.inverse.auto.first_state import at_first_visit
from tumor_fem.inverse.auto.hessian.assembly import choose_sensitivities, sandwich
from tumor_fem.inverse.auto.parameters import Parameters
from tumor_fem.inverse.auto.priors import Factor
from tumor_fem.inverse.auto.scans.noise import typical_size
from tumor_fem.inverse.auto.stages import reconstruct_auto
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.problem import Problem
from tumor_fem.inverse.result import Result
from tumor_fem.inverse.splines import gram
from tumor_fem.inverse.unknowns import Unknown
from tumor_fem.model.equation import Model
from tumor_fem.observations.observation import Observation
from tumor_fem.observations.sampling import Sampler
from tumor_fem.parallel import bounding_box, from_root, only_root, summed, total
from tumor_fem.predict.simulation import states_at
from tumor_fem.solvers.bundles import Tangents
from tumor_fem.solvers.options import Solver
from tumor_fem.solvers.sweeps import Fields
from tumor_fem.solvers.timegrid import choose_times, distinct_stops, node_of

# Ranking needs no fine detail, and its cost is cubic in the number of splines. It takes this
# share of the usual number.
_RESOLUTION = 0.5
_CANDIDATES, _SHOWN, _MOST_SCANS = 14, 5, 30
# By default, times up to this multiple of the case's own span are considered.
_HORIZON = 10
# Nearly exact data are no guide to a real scan, which is then taken to have this noise ratio.
_PLANNING_NOISE = 0.01
_FRAMES = 100

#: The standard deviation of one value's noise, in a view of a local state.
type NoiseLaw = Callable[[Sampler, np.ndarray], float]


@dataclass(frozen=True)
class Plan:
    """A set of scans, and the expected relative L² error of each unknown coefficient."""

    times: list[float]
    window: list[list[float]] | None
    errors: dict[str, float]

    @property
    def score(self) -> float:
        return sum(self.errors.values())


@dataclass(frozen=True)
class Design:
    """The case's own snapshots, the best scan times, and the best of those with each window.

    Both lists have the best plan first.
    """

    current: Plan
    scans: list[Plan]
    windows: list[Plan]


def design(
    model: Model,
    observations: Iterable[Observation],
    unknowns: Mapping[str, str | Unknown] | None = None,
    *,
    scans: int,
    latest: float | None = None,
    noise: float | None = None,
    result: Result | None = None,
    solver: Solver | None = None,
    progress: Callable[[str], None] | None = None,
) -> Design:
    """Plan a study like this one with `scans` snapshots, from its first time to `latest`.

    The model is linearised about `result`, or about a new reconstruction. `noise` is the planned
    noise-to-signal ratio; by default the observations' own noise is assumed. Collective.
    """
    problem, journal = Problem(model, observations, unknowns, solver), Journal(progress)
    first, own = problem.first_time, sorted({snapshot.time for snapshot in problem.snapshots})
    latest = first + _HORIZON * (own[-1] - first) if latest is None else latest
    if not problem.sought:
        raise InputError("design ranks plans for the coefficients, and all of them are known")
    if not problem.one_density:
        raise InputError("design plans scans of the density of one species")
    if any(snapshot.threshold for snapshot in problem.snapshots):
        raise InputError("design plans scans of density, and this case has segmentations")
    if not 2 <= scans <= _MOST_SCANS:
        raise InputError(f"the number of scans must be from 2 to {_MOST_SCANS}, not {scans}")
    if not first < latest < np.inf or not (noise is None or 0 < noise < np.inf):
        raise InputError(f"the latest time must come after {first:g}, and the noise be positive")
    spans = np.geomspace(0.02, 1, max(_CANDIDATES, 2 * scans)) * (latest - first)
    digits = 1 - np.floor(np.log10(spans)).astype(int)
    rounded = [min(round(first + span, n), latest) for span, n in zip(spans, digits, strict=True)]
    stops = distinct_stops(first, [*rounded, *own])
    with threadpool_limits(1), as_solve_errors():
        result = result or reconstruct_auto(problem, journal)
        journal.say("ranking plans")
        problem = Problem(result.fitted(model), problem.observations, unknowns, solver)
        study = _Study(problem, result, stops, latest, noise)
        return from_root(problem.comm, partial(study.rank, scans, own, latest))


class _Study:
    """On rank 0, each candidate scan's and window's Fisher information on the whitened unknowns."""

    def __init__(
        self,
        problem: Problem,
        result: Result,
        stops: list[float],
        latest: float,
        noise: float | None,
    ) -> None:
        space, sweeper, first = problem.space, problem.sweeper, problem.first_time
        defaults = Defaults(problem)
        fields = result.fields_on(problem.model)
        lead = choose_times(sweeper, fields, result.summary["start_time"], [first], 1e-3)
        fields["rho0"] = states_at(sweeper, fields, lead, [first])[0]
        unknowns = coefficients(defaults, _RESOLUTION)
        point = guessed(defaults, unknowns, fields)
        parameters = Parameters([*unknowns, *at_first_visit(defaults, fields, _RESOLUTION)], fields)
        tangents, priors = (
            parameters.linearised(parameters.joined(point))[1],
            {p.name: p.prior for p, _ in parameters},
        )
        theta = {
            f"{n}.{key}": hyper.start for n, p in priors.items() for key, hyper in p.hypers.items()
        }
        for name, chosen in result.summary.get("priors", {}).items():
            # The prior of ξ = μ / K is on log K, so its hyperparameters do not suit a ξ by itself.
            if name in problem.sought and ("relative" in chosen) == (
                parameters.named[name].link.kind == "log"
            ):
                theta |= {
                    f"{name}.{key}": chosen[key] for key in priors[name].hypers if key in chosen
                }
        self._stops, self._factor = stops, linalg.block_diag(*Factor(priors, theta, {}).blocks)
        self._norms = {}
        for name in problem.sought:
            used = slice(parameters.parts[name].stop)
            basis = tangents[name][:, used]
            mass = summed(
                space.comm, gram(basis, space.mass_share * defaults.tumour, basis).toarray()
            )
            size = space.norm(fields[name] * defaults.tumour) or 1.0
            self._norms[name] = (self._factor[used], mass / size**2)
        self._boxes = _window_boxes(defaults)
        self._measure(problem, parameters, tangents, fields, latest, _noise_law(defaults, noise))

    def _views(self, problem: Problem) -> list[Sampler]:
        """Where a scan measures, and then where each window does."""
        vertices, views = Sampler.at_vertices(problem.space), [problem.snapshots[0].sampler]
        for low, high in (np.array(box).T for box in self._boxes):
            margin = 1e-9 * (high - low)
            inside = (vertices.points >= low - margin) & (vertices.points <= high + margin)
            views.append(vertices.select(inside.all(axis=1)))
        return views

    def _measure(
        self,
        problem: Problem,
        parameters: Parameters,
        tangents: Tangents,
        fields: Fields,
        latest: float,
        law: NoiseLaw,
    ) -> None:
        comm, sweeper, stops, views = (
            problem.comm,
            problem.sweeper,
            self._stops,
            self._views(problem),
        )
        times = choose_times(sweeper, fields, stops[0], stops, 1e-3)
        later, states = (
            [node_of(times, stop) for stop in stops[1:]],
            states_at(sweeper, fields, times, stops),
        )
        # A front may have left the mesh by the last time, so the projection must suit every one.
        chosen, _ = choose_sensitivities(
            sweeper, parameters, tangents, fields, states, times, later
        )
        # The window's frames are spread evenly in time, and each candidate stands for those nearby.
        frames = np.gradient(np.minimum(stops, latest)) * (len(problem.window) or _FRAMES)
        frames /= latest - stops[0]
        windows = np.zeros((len(self._boxes), parameters.size, parameters.size))
        self._scans: list[Any] = []

        def grams(basis: sparse.csr_array) -> list[sparse.csr_array]:
            sampled = (view.matrix @ basis for view in views)
            return [gram(s, view.counts, s) for s, view in zip(sampled, views, strict=True)]

        def add(index: int, squares: Sequence[np.ndarray]) -> None:
            """With this rank's share of Yᵀ Y for each view, Y being its values' sensitivities."""
            precisions = [law(view, states[index]) ** -2 for view in views]
            self._scans.append(self._whitened(comm, precisions[0] * squares[0]))
            for window, precision, square in zip(windows, precisions[1:], squares[1:], strict=True):
                window += frames[index] * precision * square

        add(0, [matrix.toarray() for matrix in grams(tangents["rho0"])])
        weights = [chosen.pooled(matrix, True) for matrix in grams(chosen.basis)]
        for nodes, found in chosen.sensitivities(tangents, fields, times, later):
            squares = [sandwich(found, matrix) for matrix in weights]
            for node in nodes:
                add(1 + later.index(node), squares)
        self._windows = [self._whitened(comm, window) for window in windows]

    def _whitened(self, comm: MPI.Comm, share: np.ndarray) -> Any:
        """Lᵀ H L on rank 0, from the ranks' shares of H."""
        whole = summed(comm, share)
        return only_root(comm, lambda: self._factor.T @ whole @ self._factor)

    def _plan(self, chosen: Sequence[int], window: int | None = None) -> Plan:
        precision = np.eye(self._factor.shape[1]) + sum(self._scans[k] for k in chosen)
        precision += 0 if window is None else self._windows[window]
        triangle, errors = linalg.cholesky(precision, lower=True), {}
        for name, (factor, mass) in self._norms.items():
            spread = linalg.solve_triangular(triangle, factor.T, lower=True)
            errors[name] = float(np.sqrt(np.sum((spread @ mass) * spread)))
        box = None if window is None else self._boxes[window]
        return Plan([float(self._stops[k]) for k in chosen], box, errors)

    def rank(self, scans: int, own: list[float], latest: float) -> Design:
        """Start from evenly spread scans, and exchange one at a time while that helps."""
        allowed = [k for k, stop in enumerate(self._stops) if stop <= latest]
        best = tuple(sorted({allowed[round(k)] for k in np.linspace(0, len(allowed) - 1, scans)}))
        plans, before = {best: self._plan(best)}, None
        while best != before:
            before = best
            for position in range(len(best)):
                rest = set(best) - {best[position]}
                for trial in (tuple(sorted({*rest, k})) for k in allowed if k not in rest):
                    plans[trial] = plans.get(trial) or self._plan(trial)
                best = min(plans, key=lambda key: plans[key].score)
        windows = [self._plan(best, k) for k in range(len(self._boxes))]
        current = self._plan([node_of(np.array(self._stops), time) for time in own])
        ranked = [sorted(group, key=lambda plan: plan.score) for group in (plans.values(), windows)]
        return Design(current, ranked[0][:_SHOWN], ranked[1])


def _noise_law(defaults: Defaults, ratio: float | None) -> NoiseLaw:
    """The noise in a planned view of a state: constant or in proportion, as the case's own is."""
    comm = defaults.space.comm
    snapshots = [o for o in defaults.problem.snapshots]
    sizes = np.array([typical_size(snapshot) for snapshot in snapshots])
    noise = np.array([defaults.noise[snapshot] for snapshot in snapshots])
    shares = noise / sizes
    if ratio is None and np.median(shares) < 0.1 * _PLANNING_NOISE:
        ratio = _PLANNING_NOISE
    if ratio is None and shares.std() / shares.mean() > noise.std() / noise.mean():
        return lambda *_: float(np.median(noise))
    ratio = ratio or float(np.median(shares))

    def proportional(view: Sampler, state: np.ndarray) -> float:
        size = np.sqrt(total(comm, (view.matrix @ state) ** 2) / max(total(comm, len(view.ids)), 1))
        # No instrument follows a signal all the way down to nothing.
        return float(ratio * max(size, 0.1 * sizes.min()))

    return proportional


def _window_boxes(defaults: Defaults) -> list[list[list[float]]]:
    """Boxes half as wide as the tumour, or as wide as the case's window, spread over the tumour."""
    space, window = defaults.space, defaults.problem.window
    low, high = bounding_box(space.comm, space.points[defaults.tumour])
    width = (
        np.ptp(bounding_box(space.comm, window[0].sampler.points), axis=0)
        if window
        else (high - low) / 2
    )
    places = list(product((0, 0.5, 1) if space.dim < 3 else (0, 1), repeat=space.dim))
    corners = [low + np.array(p) * (high - low - width) for p in {*places, (0.5,) * space.dim}]
    return sorted(np.column_stack([corner, corner + width]).tolist() for corner in corners)
