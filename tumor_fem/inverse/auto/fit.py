"""One stage, as two nested minimisations. All is collective.

At fixed hyperparameters, TAO's BFGS lowers the objective, in variables that the Gauss-Newton
Hessian whitens. The hyperparameters then move, and stay only if the evidence has risen.
"""

import time
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field, replace
from typing import cast

import numpy as np

from tumor_fem.errors import SolveError
from tumor_fem.inverse.auto.evidence import SETTLED, more_probable
from tumor_fem.inverse.auto.hessian.assembly import Curvature
from tumor_fem.inverse.auto.laplace import Hessian, Laplace, Linear
from tumor_fem.inverse.auto.objective import Covariances, Evaluation, Objective
from tumor_fem.inverse.auto.priors import Theta
from tumor_fem.inverse.auto.whitening import Whitening, projected
from tumor_fem.inverse.journal import Journal, Record
from tumor_fem.inverse.optimiser import Stage, Stopping, minimise
from tumor_fem.parallel import from_root, only_root, summed
from tumor_fem.progress_lines import Advance

# The distance to the minimum, in posterior standard deviations for each effective degree of
# freedom: at which hyperparameters may move, and at which the stage ends.
_NEAR, _CONVERGED = 0.5, 0.03
#: At the minimum itself, a gain in log evidence of two standard deviations reopens the search.
REOPENS = 4 * SETTLED
# BFGS goes on this long before the Hessian is made again, and a stage has this many such runs.
_ITERATIONS, _MOST_RUNS = 12, 60
# A Hessian serves until the solution moves by this share, or the unknowns by this many scales.
_STATE_MOVED, _UNKNOWNS_MOVED = 0.1, 0.4


@dataclass(frozen=True)
class Point:
    """Where a stage stands. It is the same on every rank and any partition.

    Attributes:
        pilot: the coefficients that an adaptive prior follows.
        times: the time grid.
        anchor, anchor_times: the coefficients and the grid at which the Hessian is taken.
        tolerance: that for which the grid was last found to suit the solution; 0 if it was not.
    """

    coefficients: np.ndarray
    theta: Theta
    pilot: np.ndarray
    times: np.ndarray
    anchor: np.ndarray
    anchor_times: np.ndarray
    tolerance: float = 0.0


@dataclass
class Progress(Stage):
    """A stage's record.

    Attributes:
        rounds: for each value of the hyperparameters and each time grid that was tried, the
            `objective` at each iterate, the `log_evidence` at the last, and whether it was `kept`.
            A round that outgrows its grid is not judged, nor is the last, which finishes the best.
        settled: True while the best hyperparameters are being finished; a large gain undoes it.
        reach: how many of the parameters' scales a first step may span.
    """

    rounds: list[dict] = field(default_factory=list)
    runs: int = 0
    settled: bool = False
    reach: float = 1.0


class Fit:
    """Minimises an objective. `tolerance` gives the time steps' allowed error at any θ.

    A grid is kept until it is wrong by half, but if the fit is `strict`, the last one is made for
    the estimate.

    Attributes:
        point, here: where it stands, and the objective's evaluation there.
        covariances: on rank 0, those at the present hyperparameters.
        anchor_states: the solution about which the Hessian was taken.
    """

    def __init__(
        self,
        name: str,
        objective: Objective,
        tolerance: Callable[[Theta], float],
        journal: Journal,
        strict: bool = False,
    ) -> None:
        self.objective, self.parameters, self.comm = objective, objective.parameters, objective.comm
        self.stage, self._tolerance, self._journal = Progress(name), tolerance, journal
        self._curvature, self._best = Curvature(objective), cast(Point | None, None)
        self._hessians: list[tuple[np.ndarray, Hessian, list[np.ndarray]]] = []
        self.covariances: Covariances | None = None
        self._strict, self._done = strict, False

    def run(self, starts: Iterable[np.ndarray], theta: Theta | None = None) -> "Fit":
        """From the journal's record, or else from the best of some coefficients."""
        stage, clock = self.stage, time.perf_counter()
        self._journal.say(Advance(stage.name, 0, f"{stage.name}: linearising the model"))
        if not self._resume():
            first = {key: hyper.start for key, hyper in self.objective.hypers.items()}
            self._begin(starts, first | dict(theta or {}))
        stage, before = self.stage, self.stage.seconds
        while not self._done:
            self._advance()
            stage.seconds = before + time.perf_counter() - clock
            self._journal.keep(stage.name, self._record, always=True)
        self._journal.say(Advance(stage.name, 1, f"{stage.name}: done"))
        return self

    def ask[T](self, question: Callable[[Laplace], T]) -> T:
        """Put a question to the Laplace approximation at the present point, on rank 0."""
        return from_root(self.comm, lambda: question(cast(Laplace, self._laplace)))

    def _log_evidence(self, distance: float) -> float:
        """With the minimum at this distance. The linear model's own may lie beyond a bound."""
        minimum = self.here.value + (self._z @ self._z - distance**2) / 2
        return float(self.ask(lambda laplace: laplace.log_evidence + laplace.minimum) - minimum)

    @property
    def log_evidence(self) -> float:
        return self.stage.rounds[-1]["log_evidence"]

    def fields(self) -> dict[str, np.ndarray]:
        return self.parameters.fields(self.point.coefficients)

    def _grid(self, coefficients: np.ndarray, theta: Theta) -> np.ndarray:
        return self.objective.grid(coefficients, self._tolerance(theta))

    def _begin(self, starts: Iterable[np.ndarray], theta: Theta) -> None:
        first, *others = {start.tobytes(): start for start in starts}.values()
        times = self._grid(first, theta)
        point = Point(first, theta, first, times, first, times)
        covariances = self._covariances_at(point)

        def value(start: np.ndarray) -> tuple[float, float]:
            """An outline's misfit has no gradient once the model's edge has vanished, so the
            start with the fewest such misfits is the best, whatever its objective."""
            try:
                here = self.objective.evaluate(start, times, covariances, adjoint=False)
            except SolveError:
                return np.inf, np.inf
            sloped = summed(self.comm, np.array([1.0 * s.any() for s in here.slopes.values()]))
            return int(np.count_nonzero(here.squares[sloped == 0])), here.value

        best = min([first, *others], key=value) if others else first
        tolerance = self._tolerance(theta) * (best is first)
        self.stand_at(replace(point, coefficients=best, anchor=best, tolerance=tolerance))
        self._new_round(self.point, self._laplace)

    def _covariances_at(self, point: Point) -> Covariances | None:
        """On rank 0."""
        old = self.covariances
        same = old and old.theta == point.theta and np.array_equal(old.pilot, point.pilot)
        self.covariances = only_root(
            self.comm,
            lambda: old if old and same else Covariances(self.objective, point.theta, point.pilot),
        )
        return self.covariances

    def stand_at(self, point: Point, here: Evaluation | None = None) -> None:
        """Evaluate the objective and its Laplace approximation."""
        covariances = cast(Covariances, self._covariances_at(point))
        self.stage.evaluations += here is None
        self.here = here or self.objective.evaluate(point.coefficients, point.times, covariances)
        self.point = point
        known = [item for item in self._hessians if np.array_equal(item[0], point.anchor)]
        if not known:
            self._laplace = None
            keep = (self._best or point).anchor
            self._hessians = [item for item in self._hessians if np.array_equal(item[0], keep)]
            known = [(point.anchor, *self._curvature.at(point.anchor, point.anchor_times))]
            self._hessians += known
        _, hessian, self.anchor_states = known[0]
        model = Linear(self.here, self.objective.by_factor(self.here, point.times), hessian)
        self._laplace = only_root(self.comm, lambda: Laplace(model, covariances))

    def _hessian_holds(self, here: Evaluation) -> bool:
        norm, step = self.objective.sweeper.states.norm, here.coefficients - self.point.anchor
        pairs = zip(here.wholes, self.anchor_states, strict=True)
        moved = [norm(now - then) > _STATE_MOVED * norm(then) for now, then in pairs]
        return not any(moved) and self.parameters.metric @ step**2 < _UNKNOWNS_MOVED**2

    def _advance(self) -> None:
        """One run of BFGS, or one move of the hyperparameters."""
        stage, z = self.stage, self._z
        whitening = only_root(self.comm, lambda: Whitening(cast(Laplace, self._laplace), z))
        distance, freedom = self.comm.bcast(whitening and (whitening.distance, whitening.freedom))
        tolerance = (_CONVERGED if stage.settled else _NEAR) * np.sqrt(max(freedom, 1))
        stage.converged, spent = bool(distance <= tolerance), stage.runs >= _MOST_RUNS
        if stage.converged:
            stage.reason = "the gradient is below its tolerance"
        elif spent:
            stage.reason = "the iteration limit was reached"
        elif self._descend(cast(Whitening, whitening), tolerance / 2):
            return
        evidence = stage.rounds[-1]["log_evidence"] = self._log_evidence(distance)
        earlier = [entry["log_evidence"] for entry in stage.rounds[:-1] if entry["kept"]]
        rose = not earlier or evidence > earlier[-1]
        # A search is reopened only from a minimum that it has not already been tried from.
        reopens = stage.converged and rose and stage.rounds[-1]["objective"]
        if not (reopens if stage.settled else stage.converged or stage.iterations):
            self._done = True
        elif rose:
            self._propose(np.inf if spent else REOPENS if stage.settled else SETTLED)
        else:
            stage.rounds[-1]["kept"] = False
            self._retreat(self.point.theta)

    def _propose(self, worth: float) -> None:
        """Try better hyperparameters if they promise this much evidence; else finish with these."""
        stage = self.stage
        better = only_root(self.comm, lambda: more_probable(cast(Laplace, self._laplace), worth))
        gain = self.ask(lambda laplace: cast(Laplace, better).log_evidence - laplace.log_evidence)
        if gain < worth and stage.settled:
            self._done = True
            return
        self._best, stage.rounds[-1]["kept"], stage.settled = self.point, True, False
        if gain < worth:
            return self._settle()
        theta = self.comm.bcast(better and better.covariances.theta)
        self._try(replace(self.point, theta=theta, pilot=self.point.coefficients), better)

    def _try(self, point: Point, laplace: Laplace | None) -> None:
        try:
            self._new_round(self._regridded(point), laplace)
        except SolveError:
            self.stage.rounds.append(_round() | {"kept": False})
            self._retreat(point.theta)

    def _retreat(self, refused: Theta) -> None:
        """Go back to the best hyperparameters; the first time, try halfway to those refused."""
        best = cast(Point, self._best)
        if sum(entry["kept"] is False for entry in self.stage.rounds) == 1:
            theta = {key: float(np.sqrt(value * refused[key])) for key, value in best.theta.items()}
            self.stand_at(replace(best, theta=theta))
            return self._try(self.point, self._laplace)
        self.stand_at(best)
        self._z = self.whitened()
        self._settle()

    def _settle(self) -> None:
        self.stage.settled, point = True, self._regridded(self.point, self._strict)
        self.stage.rounds.append(_round())
        if point.times is not self.point.times:
            self.stand_at(point)

    def _regridded(self, point: Point, strict: bool = False) -> Point:
        """With a new grid, if the number of time steps that it needs has changed by half."""
        tolerance = self._tolerance(point.theta)
        if not strict and point.tolerance / 2 < tolerance < 2 * point.tolerance:
            return point
        point = replace(point, tolerance=tolerance)
        times = self._grid(point.coefficients, point.theta)
        ratio = len(times) / len(point.times)
        serves = np.array_equal(times, point.times) if strict else 0.5 < ratio < 1.5
        return point if serves else replace(point, times=times)

    def _new_round(self, point: Point, laplace: Laplace | None) -> None:
        """Change to the variables of a new prior, whose range need not hold the coefficients."""
        z, coefficients = from_root(self.comm, lambda: projected(cast(Laplace, laplace)))
        self.covariances = laplace.covariances if laplace else None
        self.stand_at(replace(point, coefficients=coefficients))
        self._z = z
        self.stage.rounds.append(_round())

    def whitened(self) -> np.ndarray:
        """The present coefficients as the variables z."""
        shift = self.point.coefficients - self.parameters.mean
        return self.ask(lambda laplace: laplace.covariances.unknowns.solve(shift))

    def _descend(self, whitening: Whitening, tolerance: float) -> bool:
        """Run BFGS, with each rank holding a share of the variables. False if it cannot go on."""
        comm, stage, origin, start = self.comm, self.stage, self._z, self.here
        damped = from_root(comm, lambda: whitening.damp(stage.reach))
        mine = np.array_split(np.arange(len(origin)), comm.size)[comm.rank]
        latest: dict[bytes, tuple[np.ndarray, Evaluation]] = {}

        def at(part: np.ndarray) -> tuple[np.ndarray, Evaluation]:
            x = np.concatenate(comm.allgather(part))
            if not x.any():
                return origin, start
            if x.tobytes() not in latest:
                z, coefficients = from_root(comm, lambda: whitening.at(x))
                stage.evaluations += 1
                latest.clear()
                here = self.objective.evaluate(coefficients, self.point.times, self.covariances)
                latest[x.tobytes()] = z, here
            return latest[x.tobytes()]

        def function(part: np.ndarray) -> tuple[float, np.ndarray]:
            z, here = at(part)
            slope = from_root(comm, lambda: whitening.gradient(here, z))
            return here.value + z @ z / 2, slope[mine]

        run, options = Stage(stage.name), self.objective.sweeper.solver.overrides(("tao_",))
        # A damped step is the first of a long way, over which the Hessian will not hold.
        stopping = Stopping(_ITERATIONS // (3 if damped else 1), tolerance)
        before = stage.evaluations
        found = minimise(
            comm, function, np.zeros(len(mine)), run, stopping, newton_scaled=True, options=options
        )
        # The reach grows while the line search takes nearly every step whole.
        if stage.evaluations - before > run.iterations + 1:
            stage.reach = max(stage.reach / 3, 1)
        elif damped:
            stage.reach *= 3
        values = stage.rounds[-1]["objective"]
        values += run.history[bool(values) :]
        stage.history = [value for entry in stage.rounds for value in entry["objective"]]
        stage.iterations += run.iterations
        stage.runs += 1
        stage.reason = run.reason
        share = stage.runs / (stage.runs + 4)
        line = f"{stage.name}: round {len(stage.rounds)}, iteration {stage.iterations}"
        self._journal.say(Advance(stage.name, share, f"{line}, objective {values[-1]:.6g}"))

        self._z, here = at(found)
        fresh = np.array_equal(self.point.anchor, here.coefficients)
        holds = run.converged and self._hessian_holds(here)
        point = replace(self.point, coefficients=here.coefficients)
        if not (holds or fresh):
            point = self._regridded(replace(point, tolerance=0.0))
            point = replace(point, anchor=here.coefficients, anchor_times=point.times)
        if point.times is not self.point.times:
            stage.rounds.append(_round())
        self.stand_at(point, here if point.times is self.point.times else None)
        if here is start and run.converged:
            stage.reason = f"TAO stopped far from the minimum: {run.reason}"
        return here is not start or not (fresh or holds)

    def _record(self) -> Record:
        points = {"now": self.point, "best": self._best}
        found = {f"{n}/{k}": v for n, at in points.items() if at for k, v in vars(at).items()}
        return found | {"stage": asdict(self.stage), "done": self._done}

    def _resume(self) -> bool:
        if not (record := self._journal.recall(self.stage.name)):
            return False
        if len(record.get("now/coefficients", ())) != self.parameters.size:
            self._journal.say(
                f"{self.stage.name}: starting again, since the checkpoint has other unknowns"
            )
            return False
        now, best = (
            {k.partition("/")[2]: v for k, v in record.items() if k.startswith(n)}
            for n in ("now/", "best/")
        )
        self._best, self._done = Point(**best) if best else None, record["done"]
        self.stand_at(Point(**now))
        self.stage, self._z = Progress(**record["stage"]), self.whitened()
        return True


def _round() -> dict:
    return {"objective": [], "log_evidence": None, "kept": None}
