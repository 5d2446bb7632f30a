"""The one place that looks at the data in order to choose, and records what it chose. Collective.

Each choice varies continuously with the data, and gives way to a key of the case file.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.inverse.auto.priors import Hyper, Independent, Prior, Smooth, Theta
from tumor_fem.inverse.auto.scans.censoring import Zeros, zeros_of
from tumor_fem.inverse.auto.scans.detail import lattice_for
from tumor_fem.inverse.auto.scans.noise import estimate_noise, typical_size
from tumor_fem.inverse.auto.scans.outlines import Outline
from tumor_fem.inverse.auto.scans.visits import Measured, Outlined, Visit
from tumor_fem.inverse.problem import Problem
from tumor_fem.inverse.splines import Lattice, lattice_over
from tumor_fem.model.equation import OpenExponent
from tumor_fem.model.growth_curve import saturation
from tumor_fem.observations.observation import Observation, scrambled
from tumor_fem.observations.volumes import ball_radius, by_formula
from tumor_fem.parallel import total
from tumor_fem.solvers.level_sets import Fronts, distance_from

#: By dimension, the splines of a coefficient. The dense algebra is cubic in their number.
SPLINES = {1: 70, 2: 300, 3: 250}
# ρ₀ is seen almost directly, so it has this many times as many.
_DETAIL = 2.7
# The scans' errors share this many splines of each kind, over all the visits.
_ERROR_SPLINES = 2000
# Lattices reach this share of the tumour's radius beyond it; those of coefficients, further into
# the tissue that a forecast will cross.
_MARGIN, _AHEAD = 0.15, 0.4
# No mesh is taken to be more exact than this share of the signal, however exact the data.
_MESH_ERROR = 1e-3
# Where the scans do not show them: a scan's noise-to-signal ratio, and a front's thickness as a
# share of the tumour's radius.
_USUAL_NOISE, _USUAL_THICKNESS = 0.05, 1 / 6
#: The `noise` of a segmentation that is as exact as its voxels.
OUTLINE_NOISE = 0.3
# The capacity is taken to be this many times the highest density seen.
_HEADROOM = 1.1
# Two estimates of one noise can differ by this factor.
_BY_CHANCE = 1.2
# A time step errs by at least the first share of the solution, and at most the second.
_TIME_TOLERANCES = (2e-5, 1e-2)
# An error that hides in the noise of each value still adds up in the evidence, and over a cohort's
# subjects. So they allow this share of it, which takes four times the steps.
_IF_SUMMED = 1 / 16


class Defaults:
    """What a fit assumes of one problem.

    Attributes:
        record: by its key in the case file, each choice's `value`, `reason`, and if it was `given`.
        noise: the white noise of each observation of density.
        burden_noise: that of each burden.
        noise_keys: by what densities show, the hyperparameter that is a factor on their noise.
        zeros_in, zeros: what the densities' zeros stand for: by formula, and for the first.
        all_visits, visits: one for each time and formula, and those of the leading formula.
        outlines: that of each segmentation, and of each scan that falls to zero in a step.
        tumour, radius: the local vertices that any visit shows, and the radius of a ball as large.
        capacity, thickness: the densest packing, and the length of the start's unseen tail.
        shows_front: False if each visit has only one outline, which says nothing of that length.
        gradual: 1 − b / capacity, if the tumour ends in a step of height b. It scales the prior
            variation of the coefficients, which would otherwise imitate the sharp front by peaks
            wherever a visit caught it.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.space, self.fronts = problem, problem.space, Fronts(problem.space)
        self.record: dict[str, dict[str, Any]] = {}
        model, measured = problem.model, [o for o in problem.observations if not o.threshold]
        if not (isinstance(model.exponent, str) or model.species):
            exponent = None if isinstance(model.exponent, OpenExponent) else model.exponent
            reason = "diffusion is linear unless the case says otherwise"
            self.assume("model.exponent", exponent, 0, reason)
        self.noise = self._noise(measured)
        formulas = dict.fromkeys(o.shows for o in sorted(measured, key=lambda o: o.window))
        self.noise_keys = {s: f"noise of {s}" if k else "noise" for k, s in enumerate(formulas)}
        self.burden_noise = {o: o.noise or _USUAL_NOISE * o.values[0] for o in problem.burdens}
        self._mesh_errors = {o: _MESH_ERROR * typical_size(o) for o in measured}
        densities = by_formula(measured)
        # The first formula's come last, so that the record is of them.
        self.zeros_in = {key: self._zeros(scans) for key, scans in reversed(densities.items())}
        self.zeros = next((self.zeros_in[shows] for shows in densities), Zeros())
        self.outlines = {
            o: Outline(self._drawn(o), self.fronts, problem.cavities.tissue_at(o.time))
            for o in problem.snapshots
            if o.threshold or (self.zeros_in[o.shows].step and not o.sampler.scattered)
        }
        groups = groupby(problem.snapshots, lambda o: (o.time, o.shows))
        self.all_visits = [self._visit(list(scans)) for _, scans in groups]
        self.visits = [visit for visit in self.all_visits if visit.scan.shows == problem.lead]
        if not total(problem.comm, self.visits[0].shown):
            name = problem.snapshots[0].name
            raise InputError(f"the tumour in {name} holds no vertex; make the mesh finer")
        self._of_cells = [v for v in self.all_visits if problem.views.share(v.scan.shows)]
        self.tumour = np.any([visit.shown for visit in self._of_cells], axis=0)
        self.radius = self._radius(self.tumour)
        self._distance = distance_from(self.space, self.tumour)
        firsts = [visit.shown for visit in self._of_cells if visit.time == problem.first_time]
        self.shown_at_first = np.any(firsts, axis=0)
        from_first = distance_from(self.space, self.shown_at_first)
        self._around_first = from_first <= _MARGIN * self.radius
        self.has_density = any(isinstance(visit, Measured) for visit in self._of_cells)
        scanned = [visit for visit in self.all_visits if isinstance(visit, Measured)]
        self._lumping = {visit.scan: self._lumping_error(visit) for visit in scanned}
        self.capacity = self._capacity()
        self.shows_front = self.has_density or any(v.thickness(self.capacity) for v in self.visits)
        self.thickness = self._thickness()
        self.gradual = max(1 - self.zeros.drop / self.capacity, 1 - 1 / _HEADROOM)
        if problem.states.count == 1:
            reason = "the model is not reset to each scan; only a forecast starts from the last one"
            self.assume("errors.restart", model.errors.restart, 0, reason)

    def at(self, time: float) -> list[Visit]:
        return [visit for visit in self.all_visits if visit.time == time]

    def assume(self, key: str, given: float | None, chosen: float, reason: str) -> float:
        """The user's value if there is one, and otherwise that chosen for this reason."""
        value = float(chosen if given is None else given)
        reason = reason if given is None else "given in the case"
        self.record[key] = {"value": value, "given": given is not None, "reason": reason}
        return value

    def _noise(self, scans: Sequence[Observation]) -> dict[Observation, float]:
        if not scans:
            return {}
        blind = _USUAL_NOISE * max(map(typical_size, scans))
        unknown = [o for o in scans if not o.noise]
        found = dict(zip(unknown, np.nan_to_num(estimate_noise(unknown), nan=blind), strict=True))
        noise = {o: float(o.noise or found[o]) for o in scans}
        usual = float(np.median(list(noise.values())))
        reason = "the median over the scans of their scatter about local polynomials"
        self.assume("snapshots.noise", None if unknown else usual, usual, reason)
        return noise

    def _zeros(self, scans: Sequence[Observation]) -> Zeros:
        given, free = self.problem.model.errors.hidden_below, self.problem.sweeper.free
        noise = float(np.median([np.hypot(self.noise[o], self._mesh_errors[o]) for o in scans]))
        found = Zeros(given, 1.0) if given else zeros_of(scans, noise, free)
        reason = "the density at which the scans fall to zero, unless the tumour itself ends there"
        self.assume("errors.hidden_below", given, found.limit, reason)
        return replace(found, hidden=0.0) if given == 0 else found

    def _drawn(self, scan: Observation) -> Observation:
        """A segmentation, or where a scan of density is not zero."""
        if scan.threshold:
            return scan
        level = self.zeros_in[scan.shows].level
        return replace(scan, values=scan.shown, threshold=level, noise=None, nonzero=None)

    def _visit(self, scans: Sequence[Observation]) -> Visit:
        if scans[0].threshold:
            return Outlined(self.problem, self.fronts, [self.outlines[o] for o in scans])
        noise, limit = self.noise[scans[0]], self.zeros_in[scans[0].shows].limit
        return Measured(self.problem, self.fronts, scans[0], noise, limit)

    def _lumping_error(self, visit: Measured) -> float:
        """The white noise that is as strong, in each pattern of a field, as the mesh's own error.

        That is about half the change from lumped to consistent mass, and does not average out.
        """
        space, rows = self.space, visit.scan.sampler
        density = space.smooth(visit.density, 2)
        errors = rows.matrix @ (self.tumour * (density - space.smooth(density))) / 2
        return float(np.sqrt(total(space.comm, rows.counts * errors**2) / SPLINES[space.dim]))

    def _radius(self, marked: np.ndarray) -> float:
        return float(ball_radius(np.array(self.space.integral(marked)), self.space.body_dim))

    def _capacity(self) -> float:
        highest = max((outline.level for outline in self.outlines.values()), default=0.0)
        found = max(1.0, _HEADROOM * highest)
        reason = "outlines cannot show it, so thresholds are taken as shares of it"
        equation = self.problem.sweeper.equation
        if self.has_density:
            found = _HEADROOM * max(highest, *(v.peak for v in self._of_cells))
            reason = f"{_HEADROOM} times the highest density seen"
        elif not equation.model.logistic and (full := saturation(equation, highest)):
            found, reason = full, "the law, as known or guessed, stops growing there"
        capacity = self.assume("model.capacity", self.problem.model.capacity, found, reason)
        if capacity <= highest:
            raise InputError(
                f"the capacity, {capacity:g}, must exceed every threshold, and one is {highest:g}"
            )
        return capacity

    def _thickness(self) -> float:
        first, reason = self.visits[0], "that of the front in the first visit"
        if not (found := first.thickness(self.capacity)):
            found = _USUAL_THICKNESS * self._radius(first.shown)
            reason = "the first visit does not show it, so it is a sixth of the tumour's radius"
        given = self.problem.model.front_thickness
        return self.assume("model.front_thickness", given, min(found, self.radius), reason)

    def tumour_mean(self, values: np.ndarray) -> float:
        """The mean over the tumour; of True and False, the share of its volume that is marked."""
        return self.space.mean(values * self.tumour) / self.space.mean(self.tumour)

    def _rows_in_tumour(self, scan: Observation) -> float:
        return total(self.space.comm, scan.sampler.matrix @ self.tumour)

    def _lattice(self, region: np.ndarray, most: float) -> Lattice:
        """A mesh shows no feature narrower than two of its cells, so no more splines than that."""
        across = total(self.space.comm, region[: self.space.owned]) ** (1 / self.space.dim)
        return lattice_over(self.space, region, int(min(most, (across / 2 + 3) ** self.space.dim)))

    def lattice(self, name: str, share: float = 1.0) -> Lattice:
        """That of a field, with this share of the usual splines unless the case gives a number.

        ρ₀'s lies on the first visit's tumour, and has more lines where that has detail.
        """
        unknown, usual = self.problem.unknowns[name], share * SPLINES[self.space.dim]
        region = self._distance <= _AHEAD * self.radius
        if is_start := name in self.problem.model.starts:
            region, usual = self._around_first, _DETAIL * usual
        if unknown.prior == "tv":
            return lattice_over(self.space, region, unknown.splines or int(2 * usual), 1)
        if is_start and unknown.prior == "smooth" and self.has_density:
            first = self.problem.density_at(self.problem.first_time)
            counts = [unknown.splines or int(n * usual) for n in (1, 2)]
            return lattice_for(self.space, first, region, *counts)
        if unknown.splines:
            return lattice_over(self.space, region, unknown.splines)
        return self._lattice(region, usual)

    def start_lattice(self, name: str, share: float = 1.0) -> Lattice:
        """That of the start's correction. The first visit itself supplies the finer detail."""
        given = self.problem.unknowns[name].splines
        return self._lattice(self._around_first, given or 2 * share * SPLINES[self.space.dim])

    def error_model(self) -> tuple[Lattice, dict[str, Prior]]:
        """The splines of the scans' correlated errors, and the priors of those not ruled out.

        The search starts from generous errors, which keep a fit nearly linear while it is far off.
        Their priors lie far below that, so an error that the data do not show dies away.
        Many visits leave each few splines. Large errors would then free only the broadest patterns,
        and the fit would be judged by detail that errs just as much. So they are limited in step.
        """
        given, dim = self.problem.model.errors, self.space.dim
        rows = max(map(self._rows_in_tumour, self.problem.snapshots))
        splines = min(SPLINES[dim], _ERROR_SPLINES / len(self.all_visits))
        odds = splines / max(SPLINES[dim] - splines, 1e-9)
        lattice = self._lattice(self._distance <= _MARGIN * self.radius, min(splines, rows))
        spacing, peak = float(lattice.spacing.min()), max(v.peak for v in self.all_visits)

        def size(scale: float, value: float | None) -> Hyper:
            return Hyper(scale / 2e5, 2.5, value, scale / 10, most=scale / 10 * odds)

        usual = Hyper(1.5 * spacing, 0.7)
        warp, reach = size(self.radius, given.warp), replace(usual, given=given.warp_length)
        if self.outlines:
            # No outline is drawn exactly, and one may be drawn too wide or too narrow all round.
            reach = replace(reach, spread=1.2, first=self.radius)
            warp = replace(warp, median=self.radius / 20, spread=1.0)

        def field(std: Hyper, length: Hyper) -> Prior:
            level = Prior(np.zeros(len(lattice.nodes)), np.empty((len(lattice.nodes), 0)))
            return Smooth(level, lattice.nodes, std, length)

        shift = size(self.radius, given.shift)
        priors = {
            "smooth": field(size(peak, given.smooth), replace(usual, given=given.smooth_length)),
            "warp": field(warp, reach),
            "shift": Independent(np.zeros(dim), np.empty((dim, 0)), std=shift),
        }
        return lattice, {
            name: prior
            for name, prior in priors.items()
            if getattr(given, name) != 0 and (self.zeros_in or name != "smooth")
        }

    def white(self, scan: Observation) -> float:
        """An observation's white noise, with the mesh's error.

        Beside a true step, an edge that is a voxel out of place changes a value by up to all of it.
        """
        step = self.zeros_in[scan.shows].drop / 2 if scan in self.outlines else 0.0
        mesh = self._mesh_errors[scan] + self._lumping.get(scan, 0)
        return float(np.linalg.norm([self.noise[scan], mesh, step]))

    def redundancy(self, lattice: Lattice) -> float:
        """How many of the rows under a cell of the lattice count as one measurement.

        Noise that is smooth, but too fine for the errors' splines, does not average out. It shows
        as more scatter among rows that lie further apart, which white noise would not have.
        """
        space, scans = self.space, [o for o in self.problem.snapshots if not o.threshold]
        if not scans or self.problem.model.errors.smooth == 0:
            return 1.0
        scan, volume = [*by_formula(scans).values()][0][-1], space.mean(self.tumour) * space.volume
        most = self._rows_in_tumour(scan) * lattice.spacing.prod() / volume
        sparse = scan.select(scrambled(scan.sampler.ids, 1) * most < 2**space.dim)
        near, far = (
            np.hypot(estimate_noise([o])[0], self._mesh_errors[scan]) for o in (scan, sparse)
        )
        return float(np.clip(np.nan_to_num((far / near / _BY_CHANCE) ** 2), 1, max(most, 1)))

    def noise_factors(self) -> dict[str, Hyper]:
        """The factors on the white noise of each formula's densities, of outlines and of burdens.

        None can take it below what is known of it: a given noise, or the mesh's error.
        """
        found = {}
        for shows, key in self.noise_keys.items():
            scans = [o for o in self.noise if o.shows == shows]
            # The share of each white noise that is only an estimate, and may fall.
            estimated = min(self.noise[o] * (not o.noise) / self.white(o) for o in scans)
            first = max(float(np.median([_first_noise(o) / self.white(o) for o in scans])), 1.0)
            found[key] = Hyper(1.0, 1.5, None, first, float(np.sqrt(1 - estimated**2)))
        of_burdens = 1.0 if any(o.noise for o in self.burden_noise) else _MESH_ERROR / _USUAL_NOISE
        return found | {
            "outline_noise": Hyper(1.0, 0.3, None, 2.0, 1.0),
            "burden_noise": Hyper(1.0, 1.5, None, 2.0, of_burdens),
        }

    def slack(self) -> float:
        """How many times less exact than for exact data the implicit solves may be.

        Their errors grow with the tumour wherever it starts from a faint tail.
        """
        filled = self.space.mean(self.visits[0].shown)
        return (self.time_tolerance({}) / _TIME_TOLERANCES[0]) ** filled

    def time_tolerance(self, theta: Theta) -> float:
        """A relative error of the time steps that hides in the errors of any scan."""
        patterns = SPLINES[self.space.dim]
        # An outline is rounded to its grain.
        ratios = [np.inf, *(o.grain / np.sqrt(12) / self.radius for o in self.outlines.values())]
        for scan in self.noise:
            noise = (
                theta.get(self.noise_keys[scan.shows], 1)
                * self.white(scan)
                / (typical_size(scan) or 1e-300)
            )
            count = total(self.space.comm, scan.sampler.counts)
            ratios.append(noise * min(patterns / count, 1) ** 0.5)
        for burden, noise in self.burden_noise.items():
            ratios.append(theta.get("burden_noise", 1) * noise / max(burden.values[0], noise))
        drift = theta.get("warp.std", 0) / self.radius / 20
        share = _IF_SUMMED if self.problem.summed else 1
        return float(np.clip(share * (min(ratios) / 4 + drift), *_TIME_TOLERANCES))


def _first_noise(scan: Observation) -> float:
    """The noise that a fit starts from. Negative values are errors, however smooth they are."""
    negative = replace(scan, values=np.minimum(scan.values, 0))
    return max(_USUAL_NOISE * typical_size(scan), typical_size(negative))
