"""Decide how each unknown of a problem is represented. All is collective."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from tumor_fem.inverse.auto.blocks import Block, nearest_coefficients
from tumor_fem.inverse.auto.lattice import Lattice, lattice_over
from tumor_fem.inverse.auto.links import Link
from tumor_fem.inverse.auto.noise import estimate_noise
from tumor_fem.inverse.auto.priors import Prior, field_prior, rough_prior
from tumor_fem.inverse.auto.reduced import ReducedModel
from tumor_fem.inverse.observations import Observation
from tumor_fem.inverse.problem import Problem
from tumor_fem.limits import MAX_SPLINES
from tumor_fem.parallel import largest, total

#: Splines by dimension: for a coefficient, for ρ₀ and for the linearised state.
COEFFICIENT_SPLINES = {1: 70, 2: 490, 3: 380}
DENSITY_SPLINES = {1: 140, 2: 900, 3: 800}
STATE_SPLINES = {1: 200, 2: 900, 3: 1100}
# Below this share of its peak, a snapshot is taken to show no tumour.
_FAINT = 0.005
# An invading tumour starts in at most this share of the mesh, and grows by at least this factor.
_SMALL_START, _GROWTH = 0.3, 1.2


class Layout:
    """The noise in a problem's data, the region that they inform, and the blocks of unknowns."""

    def __init__(self, problem: Problem, resolution: float = 1, everywhere: bool = False) -> None:
        """`resolution` scales the numbers of splines; `everywhere` spreads them over the mesh."""
        self.problem, self.space, self._resolution = problem, problem.space, resolution
        self.noise = dict(
            zip(problem.observations, estimate_noise(problem.observations), strict=True)
        )
        self._shown = {o: self._shows_tumour(o) for o in problem.snapshots}
        #: The local vertices that the tumour reaches in some snapshot.
        self.tumour = np.any(list(self._shown.values()), axis=0)
        self._region = self._or_everywhere(self.tumour | everywhere)
        first = [shown for o, shown in self._shown.items() if o.time == problem.first_time]
        self._origin = self._or_everywhere(np.any(first, axis=0))
        before, after = (
            self.space.mean(problem.density_at(problem.snapshots[k].time)) for k in (0, -1)
        )
        grows = after > _GROWTH * before or bool(problem.model.treatments)
        #: True if the tumour starts in a small part of the mesh and invades the rest.
        self.invasive = grows and self.space.mean(self._origin) < _SMALL_START
        fields = [name for name, unknown in problem.unknowns.items() if unknown.kind == "field"]
        # The state is resolved in step with the most finely resolved field.
        most = max(
            (self._most_splines(name) / self._usual_splines(name) for name in fields), default=1
        )
        most = min(most * STATE_SPLINES[self.space.dim], MAX_SPLINES)
        self.states = lattice_over(self.space, self._region, int(resolution * most))
        self.state_basis = self.states.basis(self.space.points)

    @cached_property
    def reduced(self) -> ReducedModel:
        return ReducedModel(self.problem.sweeper, self.state_basis)

    def _vertex_noise(self, snapshot: Observation) -> np.ndarray:
        reach = snapshot.sampler.reach
        return (
            (snapshot.threshold is None)
            * self.noise[snapshot]
            / np.sqrt(np.where(reach > 0, np.maximum(reach, 0.5), 1))
        )

    def _shows_tumour(self, snapshot: Observation) -> np.ndarray:
        smoothed = self.space.smooth(self.problem.density_at(snapshot.time), 3)
        peak = largest(self.space.comm, smoothed)
        level = np.clip(1.5 * self._vertex_noise(snapshot), _FAINT * peak, 0.3 * peak)
        return smoothed > level

    def _or_everywhere(self, region: np.ndarray) -> np.ndarray:
        """Leaving out less than half of the mesh would gain little resolution."""
        return region | (self.space.mean(region) > 0.5)

    def block(
        self, name: str, guess: np.ndarray, as_field: bool = False
    ) -> tuple[Block, np.ndarray]:
        """The block of a coefficient or of ρ₀, and its latent for a guessed field."""
        problem, space, unknown = self.problem, self.space, self.problem.unknowns[name]
        level = total(space.comm, (space.mass * (guess * self.tumour)[: space.owned]))
        level /= space.mean(self.tumour) * space.volume
        link, size, vague = self._scales(name, level)
        centre = float(link.inverse(np.array(level)))
        if unknown.kind != "field" and not as_field:
            pieces = problem.pieces(name)
            basis = sparse.csr_array(np.array(list(pieces.values())).T)
            prior = Prior(np.full(len(pieces), centre), 4 * vague * np.eye(len(pieces)))
            block = Block(name, basis, prior, link, labels=tuple(pieces))
        else:
            lattice = self._lattice(name)
            if name == "rho0" and self.invasive and self.states.partial:
                # Most of the mesh stays healthy to the end, so it held no cells at first.
                lattice = replace(lattice, partial=False)
            basis = lattice.basis(space.points)
            prior = field_prior(lattice, unknown, centre, vague, size)
            least = size if name in ("rho0", "diffusion") else 0.02 * problem.scales[name]
            block = Block(name, basis, prior, link, lattice, least_level=least)
        coefficients = nearest_coefficients(space, basis, guess)
        if name == "rho0" and self.invasive and block.lattice is not None:
            return block, _with_tail(block, coefficients)
        return block, link.inverse(
            np.maximum(coefficients, 1e-3 * level) if link.log else coefficients
        )

    def _scales(self, name: str, level: float) -> tuple[Link, float, float]:
        """The link, the latent's typical size, and how far its common level may stray."""
        problem = self.problem
        low, high = problem.unknowns[name].bounds
        if name == "diffusion":
            with np.errstate(divide="ignore"):
                low, high = np.log([low, high])
            return Link(low, high, min(0.03, (high - low) / 20), log=True), 1.0, 2.5
        if name == "rho0":
            size = largest(problem.comm, self.space.smooth(problem.density_at(problem.first_time)))
            return Link(low, high, min(0.1 * size, (high - low) / 20)), size, size
        size = max(abs(level), 0.02 * problem.scales[name])
        link = Link(low, high, min(0.03 * size, (high - low) / 20))
        return link, size, 2 * max(size, problem.scales[name])

    def _usual_splines(self, name: str) -> int:
        fine = name == "rho0" or self.problem.unknowns[name].prior == "tv"
        return (DENSITY_SPLINES if fine else COEFFICIENT_SPLINES)[self.space.dim]

    def _most_splines(self, name: str) -> int:
        return self.problem.unknowns[name].splines or self._usual_splines(name)

    def _lattice(self, name: str) -> Lattice:
        region = self._origin if name == "rho0" else self._region
        degree = 1 if self.problem.unknowns[name].prior == "tv" else 2
        return lattice_over(
            self.space, region, int(self._resolution * self._most_splines(name)), degree
        )

    def start_block(self, offset: np.ndarray) -> tuple[Block, np.ndarray]:
        """Stage 1's starting state, as a correction to `offset` that the data alone decide."""
        prior = rough_prior(self.states, 0.3 * largest(self.space.comm, offset))
        block = Block("rho0", self.state_basis, prior, lattice=self.states, offset=offset)
        return block, prior.mean

    def denoised_start(self) -> np.ndarray:
        """The first snapshot, with detail finer than the lattice only where it beats the noise."""
        space, snapshot = self.space, self.problem.snapshots[0]
        density = self.problem.density_at(snapshot.time)
        smooth = self.state_basis @ nearest_coefficients(space, self.state_basis, density)
        power = space.smooth((density - smooth) ** 2, 3)
        noise = 3 * self._vertex_noise(snapshot) ** 2
        share = np.maximum(power - noise, 0) / np.maximum(power, np.finfo(float).tiny)
        return smooth + share * (density - smooth)


def _with_tail(block: Block, coefficients: np.ndarray) -> np.ndarray:
    """The latent of a tumour's dense part, falling steadily away from it.

    Noise in the tail would otherwise grow into tumours of its own.
    """
    assert block.lattice is not None
    nodes, latent = block.lattice.nodes, block.link.inverse(coefficients)
    # Splines at the mesh's edge can have wild coefficients, so the peak is not taken from them.
    dense = coefficients[: len(nodes)] > min(
        1.5 * block.link.softness, 0.9 * coefficients[: len(nodes)].max()
    )
    distance = KDTree(nodes[dense]).query(nodes)[0] / block.lattice.spacing.mean()
    tail = block.link.inverse(np.array(block.link.softness)) - 1.5 * block.link.softness * distance
    latent[: len(nodes)] = np.where(dense, latent[: len(nodes)], tail)
    latent[len(nodes) :] = tail.min()
    return latent
