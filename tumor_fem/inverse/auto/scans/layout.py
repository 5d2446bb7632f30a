"""What a problem's scans show, and the lattices laid over it. All is collective."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from tumor_fem.inverse.auto.curvature.front_model import FrontModel
from tumor_fem.inverse.auto.curvature.reduced_model import MOST_VISITS, ReducedModel
from tumor_fem.inverse.auto.fields.blocks import Blocks, nearest_coefficients
from tumor_fem.inverse.auto.scans.detail import lattice_for
from tumor_fem.inverse.auto.scans.noise import estimate_noise
from tumor_fem.inverse.auto.scans.outlines import Step, split_at_outlines, step_at_outlines
from tumor_fem.inverse.problem import Problem
from tumor_fem.inverse.splines import Lattice, lattice_over
from tumor_fem.limits import MAX_SPLINES
from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import largest, total
from tumor_fem.solvers.level_sets import Fronts, distance_from

#: Splines by dimension: for a coefficient, for ρ₀ and for the linearised state.
COEFFICIENT_SPLINES = {1: 70, 2: 490, 3: 380}
DENSITY_SPLINES = {1: 140, 2: 900, 3: 800}
STATE_SPLINES = {1: 200, 2: 900, 3: 1100}
# ρ₀ takes up to this many times as many where crowding the lines cannot give the detail alone.
_FOR_DETAIL = {1: 1, 2: 1, 3: 1.75}
# Those of logarithms, which need fewer: of a coefficient, of the capacity and of ρ₀.
_LOG_COEFFICIENT, _LOG_CAPACITY = {1: 28, 2: 196, 3: 250}, {1: 28, 2: 196, 3: 64}
_LOG_DENSITY = {1: 56, 2: 360, 3: 600}
# Those of an error. Only a front turns fine ones into wrong rates; elsewhere they pass for noise.
_FRONT_ERROR, _OTHER_ERROR = {1: 70, 2: 490, 3: 220}, {1: 70, 2: 122, 3: 42}
# An outline is averaged under each of those splines, so they also bound the detail that it gives.
_OUTLINE_ERROR = {1: 70, 2: 490, 3: 380}
# Below this share of its peak, a snapshot is taken to show no tumour.
_FAINT = 0.005
# An invading tumour starts in at most this share of the mesh, and grows by at least this factor.
_SMALL_START, _GROWTH = 0.3, 1.2
# Lattices reach this share of the tumour's width beyond it; those of coefficients, into the
# tissue that a forecast will cross.
_MARGIN, _AHEAD = 0.08, 0.25


class Layout:
    """A problem's data as `auto` reads them, their white noise, and the region that they inform.

    Attributes:
        observations: the problem's, with each outlined scan split in two.
        errors: the model's, with what the scans settle before any fit filled in.
        step: how the density falls at the scans' outlines.
        shown: by the time of each visit, the local vertices that show tumour.
        tumour, origin: the local vertices that show tumour in any snapshot, and in the first.
        invasive: True if the tumour starts in a small part of the mesh and invades the rest.
        outlined_start: True if the first visit shows outlines, and no density.
        hidden_tail: True if it grows from densities that the first visit does not show.
    """

    def __init__(self, problem: Problem, resolution: float = 1, everywhere: bool = False) -> None:
        """`resolution` scales the numbers of splines; `everywhere` spreads them over the mesh."""
        self.problem, self.space, self._resolution = problem, problem.space, resolution
        space, times = self.space, sorted({o.time for o in problem.snapshots})
        self.fronts = Fronts(space)
        self.errors = problem.model.errors
        self.step = Step() if self.errors.hidden_below == 0 else step_at_outlines(problem)
        if self.errors.hidden_below is None:
            self.errors = replace(self.errors, hidden_below=self.step.level)
        if self.step.sheer and self.errors.smooth is None:
            self.errors = replace(self.errors, smooth=0.0)
        if len(times) > MOST_VISITS:
            self.errors = replace(self.errors, smooth=0.0, shift=0.0, warp=0.0, restart=0.0)
        self.observations = split_at_outlines(
            problem.observations, self.errors.hidden_below or 0, self.step.sheer
        )
        self.noise = dict(zip(self.observations, estimate_noise(self.observations), strict=True))

        self.shown = {time: self._shows_tumour(time) for time in times}
        self.tumour, self.origin = np.any(list(self.shown.values()), axis=0), self.shown[times[0]]
        self.width = (space.mean(self.tumour) * space.volume) ** (1 / space.dim)
        before, after = (space.mean(problem.density_at(times[k])) for k in (0, -1))
        grows = after > _GROWTH * before or bool(problem.model.treatments)
        self.invasive = problem.one_visit or (grows and space.mean(self.origin) < _SMALL_START)
        self.outlined_start = self.scans_at(times[0])[0].threshold is not None
        self.hidden_tail = self.invasive or self.outlined_start
        if self.errors.restart is None and not self.hidden_tail:
            # A start that is free in every detail would use restarts to undo its own noise.
            self.errors = replace(self.errors, restart=0.0)
        self._region = self._around(self.tumour | everywhere, _MARGIN)

        fields = [name for name, unknown in problem.unknowns.items() if unknown.kind == "field"]
        # The state is resolved in step with the most finely resolved field.
        finer = max(
            ((problem.unknowns[n].splines or self._usual(n)) / self._usual(n) for n in fields),
            default=1,
        )
        most = min(finer * STATE_SPLINES[space.dim], MAX_SPLINES)
        self.states = lattice_over(space, self._region, int(resolution * most))
        self.state_basis = self.states.basis(space.points)

        near = max(total(space.comm, o.sampler.matrix @ self._region) for o in problem.snapshots)
        usual = _OUTLINE_ERROR if any(o.threshold for o in self.observations) else _FRONT_ERROR
        most = (usual if self.hidden_tail else _OTHER_ERROR)[space.dim]
        most = min(most, self._coarse(self._region), near / 2)
        self.error_lattice = replace(
            lattice_over(space, self._region, int(most) + 1), partial=False
        )
        self.error_basis = self.error_lattice.basis(space.points)
        self.rows_per_error_spline = near / self.error_basis.shape[1]

    def linearised(self, blocks: Blocks) -> ReducedModel | FrontModel:
        """The state's splines cannot follow a front, a cavity's wall or a lattice that crowds."""
        crowded = any(block.lattice and not block.lattice.even for block, _ in blocks)
        sharp = self.hidden_tail or crowded or self.problem.cavities.times
        return self._on_vertices if sharp else self._on_splines

    @cached_property
    def _on_splines(self) -> ReducedModel:
        return ReducedModel(self.problem.sweeper, self.state_basis)

    @cached_property
    def _on_vertices(self) -> FrontModel:
        # A fit that overshoots the scans needs a wider margin, but in 3D that triples the work.
        near = self._around(self._region, (_AHEAD - _MARGIN) * (self.space.dim < 3))
        return FrontModel(self.problem.sweeper, near)

    def tumour_mean(self, values: np.ndarray) -> float:
        """The mean over the tumour; of True and False, the share of its volume that is marked."""
        return self.space.mean(values * self.tumour) / self.space.mean(self.tumour)

    def scans_at(self, time: float) -> list[Observation]:
        return [o for o in self.observations if o.time == time and not o.window]

    def _vertex_noise(self, time: float) -> np.ndarray | float:
        scan = self.scans_at(time)[0]
        if scan.threshold is not None:
            return 0.0
        reach = scan.sampler.reach
        return self.noise[scan] / np.sqrt(np.where(reach > 0, np.maximum(reach, 0.5), 1))

    def _shows_tumour(self, time: float) -> np.ndarray:
        smoothed = self.space.smooth(self.problem.density_at(time), 3)
        peak, trough = (largest(self.space.comm, side * smoothed) for side in (1, -1))
        # Smooth noise hides from the estimate of white noise, but shows as negative densities.
        noise = np.maximum(1.5 * self._vertex_noise(time), 1.2 * trough)
        return smoothed > np.clip(noise, _FAINT * peak, 0.3 * peak)

    def _around(self, marked: np.ndarray, margin: float) -> np.ndarray:
        """Leaving out less than half of the mesh would gain little resolution."""
        if self.space.mean(marked) <= 0.5:
            marked = distance_from(self.space, marked) <= margin * self.width
        return marked | (self.space.mean(marked) > 0.5)

    def _coarse(self, region: np.ndarray) -> float:
        """How many splines of twice the mesh's spacing cover a region, with their rim."""
        count = total(self.space.comm, region[: self.space.owned])
        return (count ** (1 / self.space.dim) / 2 + 3) ** self.space.dim

    def _usual(self, name: str) -> int:
        fine = name == "rho0" or self.problem.unknowns[name].prior == "tv"
        return (DENSITY_SPLINES if fine else COEFFICIENT_SPLINES)[self.space.dim]

    def lattice(self, name: str, logarithm: bool) -> Lattice:
        """The lattice of an unknown field, or of its logarithm, which needs less detail."""
        unknown, most = self.problem.unknowns[name], float(self._usual(name))
        if name == "rho0":
            # The hidden tail that later visits grow from lies wherever they reach.
            region = self._region if logarithm else self._around(self.origin, 0)
        else:
            region = self._around(self._region, _AHEAD - _MARGIN)
        if logarithm and unknown.prior != "tv":
            capacity = name == "xi" and "mu" in self.problem.sought
            usual = _LOG_CAPACITY if capacity else _LOG_COEFFICIENT
            usual = _LOG_DENSITY if name == "rho0" else usual
            most = min(usual[self.space.dim], self._coarse(region))
        most = self._resolution * (unknown.splines or most)
        # An outline shows no detail, and a window's frames are too many to follow on the vertices.
        plain = self.outlined_start or (self.problem.window and not self.hidden_tail)
        if name != "rho0" or unknown.prior != "smooth" or plain:
            return lattice_over(self.space, region, int(most), 1 if unknown.prior == "tv" else 2)
        gain = 1 if logarithm or unknown.splines else _FOR_DETAIL[self.space.dim]
        first = self.problem.density_at(self.problem.first_time)
        return lattice_for(self.space, first, region, int(most), int(gain * most))

    def denoised(self, time: float) -> np.ndarray:
        """A snapshot, with detail finer than the lattice only where it beats the noise."""
        space, density = self.space, self.problem.density_at(time)
        if self.scans_at(time)[0].threshold is not None:
            return np.maximum(density, 0)
        smooth = self.state_basis @ nearest_coefficients(space, self.state_basis, density)
        power = space.smooth((density - smooth) ** 2, 3)
        noise = 3 * self._vertex_noise(time) ** 2
        share = np.maximum(power - noise, 0) / np.maximum(power, np.finfo(float).tiny)
        return smooth + share * (density - smooth)
