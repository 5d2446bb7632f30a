"""The errors that all the values of one visit share, as linear terms with Gaussian priors.

scan = ρ + smooth + |∇ρ| warp + ∇ρ · shift + white noise
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tumor_fem.inverse.auto.curvature.rows import Patterns
from tumor_fem.inverse.auto.fields.priors import ErrorPrior, Prior
from tumor_fem.inverse.auto.misfit.overlaps import overlap_of
from tumor_fem.inverse.auto.misfit.segmentations import edge_of
from tumor_fem.inverse.auto.scans.layout import Layout
from tumor_fem.inverse.splines import PATCHES_ACROSS
from tumor_fem.model.scan_errors import ScanErrors
from tumor_fem.observations.observation import Observation
from tumor_fem.observations.sampling import Sampler
from tumor_fem.parallel import largest
from tumor_fem.solvers.level_sets import NODES, WEIGHTS, gradient

# The search starts from errors of this share of the tumour's density, and of its width.
_FIRST_NOISE, _FIRST_DISPLACEMENT = 0.05, 0.02
# The model has had no time to err by the first visit, which keeps at least this much variance.
_LEAST_VARIANCE = 0.1
# A sheer edge that is a voxel out of place changes a value by the whole density, so values are
# trusted only to this share of it.
_SHEER_DOUBT = 1.3
# A state is flat where its slope is below this share of the steepest.
_FLAT = 1e-4


class Linear(NamedTuple):
    """What the scans' rows make of the errors, near one solution.

    Attributes:
        patterns: each scan's rows by its visit's errors.
        rest: the variance in each row that neither those nor white noise account for.
        fronts: the slope at each row, for the scans that measure an invading front.
    """

    patterns: dict[Observation, Patterns]
    rest: dict[Observation, np.ndarray]
    fronts: dict[Observation, np.ndarray]


class Visits:
    """The visits among a stage's observations, and the priors of the errors not ruled out."""

    def __init__(
        self, layout: Layout, observations: Sequence[Observation], given: ScanErrors
    ) -> None:
        self._layout, lattice = layout, layout.error_lattice
        # Generous errors keep the fit of a front nearly linear. Other fits are so anyway.
        share = 1 if layout.hidden_tail else 0.1
        noise = share * _FIRST_NOISE * layout.problem.scales["rho0"]
        displacement = share * _FIRST_DISPLACEMENT * layout.width
        measured = any(o.threshold is None and not o.window for o in observations)
        # No outline is ever exact.
        drawn = any(o.threshold for o in observations)
        # A warp finer than the lattice would stand in for smooth noise.
        candidates = {
            "smooth": ErrorPrior(lattice, noise, given.smooth, given.smooth_length),
            "warp": ErrorPrior(
                lattice, displacement, given.warp, given.warp_length, not drawn, 1.0
            ),
            "shift": ErrorPrior(layout.space.dim, displacement, given.shift),
        }
        self.priors: dict[str, Prior] = {
            name: prior
            for name, prior in candidates.items()
            if getattr(given, name) != 0 and (measured or name != "smooth")
        }
        self.size = sum(len(prior.mean) for prior in self.priors.values())
        self._may_stray = given.warp != 0
        self._scans = [o for o in observations if not o.window]
        self.times = sorted({o.time for o in self._scans if self.priors})

    def scales(self, restart: float) -> np.ndarray:
        """Each visit's errors beside the typical ones: the model's share grows with the gap."""
        visits = list(self._layout.shown)
        gaps = dict(zip(visits, np.diff(visits, prepend=visits[0]), strict=True))
        usual = (visits[-1] - visits[0]) / max(len(visits) - 1, 1)
        relative = np.array([gaps[time] / usual if usual else 1 for time in self.times])
        return np.sqrt(np.maximum(1 - restart + restart * relative, _LEAST_VARIANCE))

    def rows(self, states: Mapping[float, np.ndarray], errors: ScanErrors) -> Linear:
        """About these states. A segmentation gives way to the rows of its edge. Collective."""
        layout, patterns, rest, fronts = self._layout, {}, {}, {}
        reach = np.hypot(errors.warp or 0, errors.shift or 0)
        patch = float(layout.error_lattice.spacing.min()) / PATCHES_ACROSS
        # A front strays from patch to patch as an outline does, and takes all their rows with it.
        together = layout.rows_per_error_spline / PATCHES_ACROSS**layout.space.dim
        scales = dict(zip(self.times, self.scales(errors.restart or 0), strict=True))
        for scan in self._scans:
            state, measured = states[scan.time], scan.threshold is None
            tissue = layout.problem.cavities.tissue_at(scan.time)
            if measured:
                rows, sample = scan, scan.sampler.matrix
                moved = scales.get(scan.time, 0) * reach
                rest[rows] = sample @ self._unmodelled(state, moved, tissue)
                # Values at a sheer edge flip with any displacement, which no linear term describes.
                gradients = sample @ gradient(layout.space, state) * (not layout.step.sheer)
                slopes = np.linalg.norm(gradients, axis=1)
                if layout.hidden_tail and self._may_stray:
                    fronts[rows] = slopes
                    rest[rows] += together * (slopes * (errors.warp or 0)) ** 2
            else:
                about = layout.error_basis, patch, errors.warp or 0, tissue
                alone = layout.problem.one_visit
                edge = overlap_of(scan, state) if alone else edge_of(scan, state, *about)
                rows, slopes, gradients = edge.rows, edge.slopes, edge.gradients
                rest[rows] = edge.variances
            if self.priors:
                patterns[rows] = self._patterns(rows.sampler, measured, slopes, gradients, errors)
        return Linear(patterns, rest, fronts)

    def _patterns(
        self,
        sampler: Sampler,
        measured: bool,
        slopes: np.ndarray,
        gradients: np.ndarray,
        errors: ScanErrors,
    ) -> Patterns:
        """An error that has vanished, and a displacement where the state is flat, do nothing."""
        sample, splines = sampler.matrix, self._layout.error_basis
        if sampler.pooled:
            sample, splines = sparse.eye_array(len(slopes)), sampler.of(splines)
        steep = slopes > _FLAT * largest(self._layout.space.comm, slopes)
        factors = {
            "smooth": (sample * float(measured), splines),
            "warp": (sparse.diags_array(steep * slopes) @ sample, splines),
            "shift": (sparse.csr_array(gradients), sparse.eye_array(gradients.shape[1])),
        }
        lifts = [factors[name][0] * (getattr(errors, name) != 0) for name in self.priors]
        lift = sparse.hstack([sparse.csr_array(part) for part in lifts], "csr")
        lift.eliminate_zeros()
        return Patterns(lift, sparse.block_diag([factors[name][1] for name in self.priors], "csr"))

    def _unmodelled(self, state: np.ndarray, reach: float, tissue: np.ndarray) -> np.ndarray:
        """The variance at each vertex that no linear term stands for, at this displacement."""
        layout, fronts = self._layout, self._layout.fronts
        if layout.step.sheer:
            return np.full(len(state), (_SHEER_DOUBT * layout.step.dense) ** 2)
        changes = np.array([fronts.widen(state, reach * node, tissue) - state for node in NODES])
        curved = WEIGHTS @ (changes - np.outer(NODES, (WEIGHTS * NODES) @ changes)) ** 2
        # At the brain's surface, or a cavity's, a displaced voxel shows fluid.
        surface = 1.0 * (layout.space.smooth(1.0 * ~tissue) > 0)
        surface[layout.space.boundary] = 1
        surface *= min(2 * reach / fronts.spacing, 1)
        lost = state * fronts.widen(surface, reach)
        # Where the model has no tumour, the outline has already counted the difference.
        unreached = 3 * np.maximum((layout.errors.hidden_below or -np.inf) - state, 0)
        return curved + lost**2 + unreached**2
