"""An inverse problem: a model, its observations and its unknowns, checked against each other."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from tumor_fem.errors import InputError, listed
from tumor_fem.inverse.optimiser import try_optimiser
from tumor_fem.inverse.series import in_order, unseen_species
from tumor_fem.inverse.unknowns import Unknown, check_guess, complete
from tumor_fem.inverse.unused_settings import Unused, unused_settings, unused_warnings
from tumor_fem.model.equation import Model
from tumor_fem.model.fields import tissue_shares, vertex_values
from tumor_fem.model.views import SUM
from tumor_fem.observations.gaps import fill_gaps
from tumor_fem.observations.observation import Observation
from tumor_fem.observations.volumes import by_formula
from tumor_fem.parallel import extremes, largest, total
from tumor_fem.solvers.first_values import check_first_values
from tumor_fem.solvers.options import Solver
from tumor_fem.solvers.sweeps import Fields, Sweeper
from tumor_fem.solvers.timegrid import distinct_stops


class Problem:
    """Everything that a method works from. Construction and all methods are collective."""

    def __init__(
        self,
        model: Model,
        observations: Iterable[Observation],
        unknowns: Mapping[str, str | Unknown] | None = None,
        solver: Solver | None = None,
        one_visit: bool = False,
        compared: bool = False,
        pooled: bool = False,
    ) -> None:
        """With `one_visit`, the unit of time is the tumour's age, so one snapshot is enough.

        If it is `compared` with other models, its evidence must be more exact than its estimates.
        If it is `pooled` in a cohort, its result must say what its data alone tell of each level.
        """
        self.model, self.one_visit, self.compared, self.pooled = model, one_visit, compared, pooled
        self.sweeper = Sweeper(model, solver)
        self.unknowns = complete(unknowns, model)
        self.space, self.cavities = self.sweeper.space, self.sweeper.equation.cavities
        self.comm = self.space.comm
        self.states, self.views = self.sweeper.states, self.sweeper.equation.views
        observations = list(observations)
        for observation in observations:
            observation.check_on(self.space)
        ordered = in_order(observations, self.views)
        #: The observations of ∫ ρ dx, which are not among the `observations`.
        self.burdens = [o for o in ordered if o.burden]
        self.observations = [self._clear_of_cavities(o) for o in ordered if not o.burden]
        self.snapshots = [o for o in self.observations if not o.window]
        self.window = [o for o in self.observations if o.window]
        #: The coefficients that stage 1 recovers.
        self.sought = [name for name in model.coefficients if self.unknowns[name].kind != "known"]
        #: The species' initial densities that are not known.
        self.open_starts = [name for name in model.starts if self.unknowns[name].kind != "known"]
        #: The snapshots by what they show. The first formula, the `lead`, stands for the tumour.
        self.series = by_formula(self.snapshots)
        self._check()

        self.first_time, self.lead = self.snapshots[0].time, self.snapshots[0].shows
        first = [shows for shows, scans in self.series.items() if scans[0].time == self.first_time]
        #: The starts of the species that the first visit does not decide.
        self.unseen = unseen_species(model, [self.views[shows] for shows in first], self.unknowns)
        #: The gaps between the times of the snapshots and of any later observations.
        self.gaps = len({o.time for o in ordered if o.time > self.first_time})
        self.duration = (ordered[-1].time - self.first_time) or (
            model.cohort.span if model.cohort else self.first_time
        )
        #: The values and guesses that the user gave, as local arrays.
        self.given = {
            name: vertex_values(unknown.value, self.space, name, model.tissues)
            for name, unknown in self.unknowns.items()
            if unknown.value is not None
        } | {"diffusion": self.sweeper.equation.known_diffusion}
        by_logarithm = "diffusion" in self.sought and not one_visit
        if by_logarithm and largest(self.comm, self.given["diffusion"] <= 0):
            raise InputError("an unknown diffusion needs a positive starting guess everywhere")
        for name in (name for name in model.named if name in self.sought):
            check_guess(name, self.unknowns[name], *extremes(self.comm, self.given[name]))

        self._densities: dict[tuple[float, str], np.ndarray] = {}
        #: The greatest density that any snapshot shows.
        self.peak = max(
            largest(self.comm, np.abs(self.density_at(o.time, o.shows))) for o in self.snapshots
        )
        if model.cohort:
            model.cohort.check(model.described() | {"peaks": [self.peak] * 2})
        #: By the names of the starts, the densities that the first visit's scans give, as they are.
        self.first_seen = self.starts_from({s: self.density_at(self.first_time, s) for s in first})
        self.sweeper.equation.set_peak(self.peak)
        times = sorted({o.time for o in ordered if o.time >= self.first_time})
        check_first_values(self.sweeper, {**self.given, **self.first_seen}, times)
        self.sweeper.try_options(self.duration / 50, self.given)
        self._warnings = try_optimiser(self.comm, self.sweeper.solver.overrides(("tao_",)))
        #: The user's settings that were left out when this problem was made, and why.
        self.left_out: Unused = {}

    @property
    def summed(self) -> bool:
        """Whether small errors of the time steps add up: over all values, or over subjects."""
        return self.compared or self.pooled

    @property
    def one_density(self) -> bool:
        """Whether there is one species, and every snapshot shows its density itself."""
        return self.states.count == 1 and list(self.series) == [SUM]

    @property
    def warnings(self) -> list[str]:
        """Those of the default method."""
        return self.warnings_under("auto")

    def warnings_under(self, method: str) -> list[str]:
        """Of the settings and the PETSc options that have no effect on this method."""
        return self.setting_warnings(method) + self.sweeper.implicit.warnings + self._warnings

    def setting_warnings(self, method: str = "auto") -> list[str]:
        """One that names every setting that this method does not use, if there are any."""
        unused = unused_settings(
            self.model, self.observations + self.burdens, self.unknowns, method, self.unseen
        )
        return unused_warnings(unused | self.left_out)

    def starts_from(self, shown: Mapping[str, np.ndarray], guesses: Fields | None = None) -> Fields:
        """Each species' density at the first visit, if its formulas have these vertex values.

        A species that they leave open is as known, or else has its prior mean in the tumour's
        shape. `guesses` are densities that may change to match.
        """
        lead, mean = shown[self.lead].clip(0), self.space.mean
        fields, held = dict.fromkeys(self.model.starts, lead / len(self.model.cells)), []
        for name in self.model.starts:
            if name not in self.open_starts and (name in self.unseen or not self.first_time):
                fields[name] = self.given[name]
            elif name in self.unseen:
                fields[name] = self.unknowns[name].mean * lead * mean(lead) / mean(lead**2)
            # What is known of time 0 does not bind a later visit.
            held.append(name in self.unseen if name in self.open_starts else not self.first_time)
        guess = self.states.start({**fields, **(guesses or {})})
        return self.states.as_start(self.views.matching(shown, guess, np.array(held)))

    def density_at(self, time: float, shows: str | None = None) -> np.ndarray:
        """The snapshot at a time, on all the vertices. It is zero in any cavity.

        It is the one that `shows` this formula, or else the first of that time.
        """
        return self.continued_at(time, shows) * self.cavities.tissue_at(time)

    def continued_at(self, time: float, shows: str | None = None) -> np.ndarray:
        """The same, but continued across any cavity as across other gaps in the data."""
        shows = shows or next(o.shows for o in self.snapshots if o.time == time)
        if (key := (time, shows)) not in self._densities:
            snapshots = [o for o in self.series[shows] if o.time == time]
            if snapshots[0].threshold is None:
                self._densities[key] = self._on_vertices(snapshots[0])
            else:
                # Only a guess: the threshold at the outline, a little more inside, a tail outside.
                shares = [self.space.smooth(self._on_vertices(o, 0), 3) for o in snapshots]
                levels = [
                    (o.threshold or 0) * np.minimum(2 * s, 1.25)
                    for o, s in zip(snapshots, shares, strict=True)
                ]
                self._densities[key] = np.max(levels, axis=0)
        return self._densities[key]

    def _on_vertices(self, snapshot: Observation, sharpenings: int = 3) -> np.ndarray:
        sampler = snapshot.sampler
        values = sampler.to_vertices(snapshot.values)
        # Averaging onto vertices blurs. Adding back the averaged residual undoes most of that.
        for _ in range(sharpenings):
            values += sampler.to_vertices(snapshot.values - sampler.matrix @ np.nan_to_num(values))
        return fill_gaps(self.sweeper.pattern, values)

    def pieces(self, name: str) -> dict[str, np.ndarray]:
        """For an unknown that is not a field, the basis function of each of its constants."""
        if self.unknowns[name].kind == "constant":
            return {name: np.ones(self.space.size)}
        shares = tissue_shares(self.space, self.model.tissues, name)
        return {f"{name}[{tag}]": share for tag, share in shares.items()}

    def _clear_of_cavities(self, seen: Observation) -> Observation:
        """A cavity shows fluid, not cells, and the mesh cannot place its wall within a cell."""
        if not self.cavities.any_before(seen.time):
            return seen
        return seen.select(seen.sampler.matrix @ ~self.cavities.tissue_at(seen.time) == 0)

    def _check(self) -> None:
        for observation in self.observations:
            if not total(self.comm, len(observation.values)):
                raise InputError(f"{observation.name} has no finite value inside the mesh")
        for snapshot in self.snapshots:
            # A tumour may shrink below a segmentation's threshold, but it must be seen at first.
            # So may an operation leave none to see, and one species of several may be absent.
            may_vanish = snapshot.threshold or self.cavities.any_before(snapshot.time)
            may_vanish = may_vanish or self.views.share(snapshot.shows) < 1
            needed = not may_vanish or snapshot is self.snapshots[0]
            if needed and largest(self.comm, snapshot.values) <= 0:
                when = "" if self.one_visit else f" at time {snapshot.time:g}"
                raise InputError(
                    f"{snapshot.name} has no positive density inside the mesh{when}: "
                    "it is all zero or negative"
                )
        for shows, threshold in dict.fromkeys((o.shows, o.threshold) for o in self.snapshots):
            _check_distinct([o for o in self.series[shows] if o.threshold == threshold])
        for shows in dict.fromkeys(o.shows for o in self.window):
            _check_distinct([o for o in self.window if o.shows == shows])
        times = {snapshot.time for snapshot in self.snapshots}
        followed = any(burden.time > min(times, default=0) for burden in self.burdens)
        one_will_do = self.one_visit or followed or self.model.cohort or not self.sought
        if len(times) < (1 if one_will_do else 2):
            names = ", ".join(dict.fromkeys(o.name for o in self.snapshots)) or "none"
            other = ". For one visit, use `tumor-fem infiltration`, or give [prior] cohort"
            raise InputError(
                "too few snapshots: at least two at different times are needed"
                f"{', or one before the burdens' * bool(self.burdens)}; "
                f"given: {names}{other * bool(times and not self.pooled)}"
            )
        if not self.views.share(first := self.snapshots[0].shows):
            raise InputError(f"the first visit must show cells, and it shows only {first!r}")
        if not self.open_starts and min(times) == 0:
            start = "the start of every species" if self.model.species else "rho0"
            raise InputError(
                f"{start} is given as known, but {self.snapshots[0].name} is at time 0 and is rho0 "
                f"already; leave {'out what it shows' if self.model.species else 'rho0 out'}, or "
                "set an earlier time_origin"
            )
        if not self.sought and (not self.open_starts or min(times) == 0):
            names = listed([*self.model.coefficients, *self.model.starts])
            raise InputError(f"nothing is left to recover: {names} are all known")


def _check_distinct(observations: Sequence[Observation]) -> None:
    for earlier, later in zip(observations, observations[1:], strict=False):
        stops = distinct_stops(earlier.time, [later.time, 2 * observations[-1].time])
        if later.time not in stops[1:]:
            raise InputError(
                f"{earlier.name} and {later.name} are both at time {later.time:g}; "
                "keep one, or correct the time or what it `shows`"
            )
