"""How each unknown is represented, and what is assumed of it. All is collective.

Each function gives a block, and its latent for a guessed field.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import cast

import numpy as np
from scipy import linalg, sparse

from tumor_fem.inverse.auto.fields.blocks import Block, gram, nearest_coefficients
from tumor_fem.inverse.auto.fields.bounds import Link
from tumor_fem.inverse.auto.fields.priors import Prior, field_prior, rough_prior
from tumor_fem.inverse.auto.scans.layout import Layout
from tumor_fem.inverse.banks import banks_of
from tumor_fem.inverse.splines import Lattice
from tumor_fem.inverse.unknowns import NO_BOUNDS
from tumor_fem.model.fields import with_borders
from tumor_fem.parallel import largest, summed, total

Part = tuple[Block, np.ndarray]
_UNBOUNDED = Link()
#: A latent so far below 0 that the share of a restart is nil, and no gradient reaches it.
NO_RESTART = -1.0

# How far the logarithm of each level may stray from its first guess,
_LOG_DOUBT = {"mu": 1.5, "xi": 1.5, "diffusion": 2.5}
# and that of the capacity μ/ξ, which varies from place to place this share as much as a rate does.
_CAPACITY_DOUBT, _CAPACITY_VARIATION = 0.5, 0.2
# A value that is held near its guess strays, and a rate varies, by this share as much.
_HELD = 0.15
# A level of which nothing is assumed strays this many times as far.
_VAGUE = 4
# The logarithm of a tumour's density varies this many times as much as that of a rate,
_SEED_VARIATION = 5.0
# and is this far below its peak where the scans show none.
_NO_CELLS = 20.0
# Its first guess follows a scan to this share of the peak in each cell of the lattice.
_SEED_DOUBT, _SEED_STEPS = 0.01, 6


def coefficients(layout: Layout, guess: Mapping[str, np.ndarray], held: bool = False) -> list[Part]:
    """The unknown ones among μ, ξ and the diffusivity. With `held`, μ and ξ stay near the guess.

    An invading tumour's rates are positive, so that no wall or blow-up can lie in its way.
    """
    problem, parts = layout.problem, dict[str, Part]()
    invading, share = layout.invasive and problem.model.reaction == "growth", _HELD if held else 1
    for name in problem.sought:
        unknown, level = problem.unknowns[name], layout.tumour_mean(guess[name])
        free = unknown.bounds is NO_BOUNDS or unknown.bounds == (0, np.inf)
        if name == "diffusion":
            with np.errstate(divide="ignore"):
                low, high = np.log(unknown.bounds)
            link = Link(low, high, min(0.03, (high - low) / 20))
            # A front trades it against μ. Without one, the guess is no more than a place to start.
            doubt = _LOG_DOUBT[name] * (1 if layout.hidden_tail else _VAGUE)
            parts[name] = logarithm(layout, name, guess[name], 1.0, doubt, link)
        elif not (invading and free and level > 0):
            parts[name] = _linear(layout, name, guess[name])
        elif name == "xi" and unknown.kind == "field" and "mu" in parts and parts["mu"][0].log_unit:
            ratio = guess["xi"] / parts["mu"][0].field(parts["mu"][1])
            parts[name] = _xi_over_mu(layout, ratio, level, share)
        else:
            block, latent = logarithm(layout, name, guess[name], level, share * _LOG_DOUBT[name])
            parts[name] = replace(block, least_level=share * level), latent
    return list(parts.values())


def _xi_over_mu(layout: Layout, ratio: np.ndarray, unit: float, share: float) -> Part:
    problem = layout.problem
    if "xi" not in problem.given and all(0 < (o.threshold or 0) < 1 for o in problem.snapshots):
        # Outlines cannot show the capacity, and such thresholds are shares of it.
        ratio, share = np.ones_like(ratio), _HELD
    block, latent = logarithm(layout, "xi", ratio, unit, share * _CAPACITY_DOUBT)
    return replace(block, times_mu=True, least_level=_CAPACITY_VARIATION * unit), latent


def density(layout: Layout, guess: np.ndarray) -> Part:
    """ρ₀."""
    problem = layout.problem
    peak = largest(problem.comm, layout.space.smooth(problem.density_at(problem.first_time)))
    low, high = problem.unknowns["rho0"].bounds
    free = problem.unknowns["rho0"].kind == "field" and (low, high) == (0, np.inf)
    if layout.hidden_tail and free:
        return seed(layout, guess)
    link = Link(low, high, min(0.1 * peak, (high - low) / 20))
    block = _block(layout, "rho0", float(link.inverse(layout.tumour_mean(guess))), peak, peak, link)
    latent = link.inverse(nearest_coefficients(layout.space, block.basis, guess))
    return replace(block, least_level=peak), latent


def correction(layout: Layout, offset: np.ndarray) -> Part:
    """Stage 1's starting state, as a correction to `offset` that the data alone decide."""
    peak = largest(layout.space.comm, offset)
    prior = rough_prior(layout.states, 0.3 * peak)
    block = Block("rho0", layout.state_basis, prior, peak, lattice=layout.states, offset=offset)
    return block, prior.mean


def restart_share(layout: Layout) -> Part:
    """A few visits can hardly tell the model's error from the scan's, so the prior takes a side.

    A sheer edge leaves no doubt where it lies, so such a scan is believed unless the data object.
    With any other, the share vanishes unless they call for it.
    """
    basis = sparse.csr_array(np.ones((layout.space.size, 1)))
    mean, std = (1.3, 0.1) if layout.step.sheer else (NO_RESTART, 0.4)
    prior = Prior(np.array([mean]), np.array([[std]]))
    first = mean if layout.step.sheer else 0.5
    return Block("restart", basis, prior, 0.7, Link(0, 1, 0.03)), np.array([first])


def _block(
    layout: Layout, name: str, centre: float, doubt: float, size: float, link: Link, unit: float = 0
) -> Block:
    """Constants or a field, whose latent's level is `centre` to within `doubt`.

    With a `unit` the latent is a logarithm, and tissues differ by about a factor of e.
    """
    unknown = layout.problem.unknowns[name]
    if unknown.kind != "field":
        pieces = layout.problem.pieces(name)
        shares, factor = np.array(list(pieces.values())).T, _VAGUE * doubt * np.eye(len(pieces))
        if unit:
            factor = np.column_stack([np.full(len(pieces), doubt), unit * np.eye(len(pieces))])
        if name == "diffusion":
            # A mesh smears the jump between two tissues, so the flux across it is unknown too.
            shares, means = with_borders(layout.space, shares)
            factor = np.hstack([means @ factor, unit * np.eye(len(means))[:, len(pieces) :]])
        basis, prior = sparse.csr_array(shares), Prior(np.full(len(factor), centre), factor)
        return Block(name, basis, prior, size, link, labels=tuple(pieces), log_unit=unit)
    lattice = layout.lattice(name, bool(unit))
    follows = name != "rho0" and unknown.prior == "smooth"
    banks = banks_of(lattice, layout.space) if follows else None
    basis = banks.basis if banks else lattice.basis(layout.space.points)
    trend = Prior(np.full(basis.shape[1], centre), np.full((basis.shape[1], 1), doubt))
    prior = field_prior(lattice, unknown, trend, size, bool(unit), banks)
    return Block(name, basis, prior, size, link, lattice, banks, least_level=unit, log_unit=unit)


def _linear(layout: Layout, name: str, guess: np.ndarray) -> Part:
    problem, level = layout.problem, layout.tumour_mean(guess)
    scale, bounds = problem.scales[name], problem.unknowns[name].bounds
    # A negative ξ would let a growing tumour blow up.
    positive = bounds is NO_BOUNDS and name == "xi" and problem.model.reaction == "growth"
    low, high = (0, np.inf) if positive else bounds
    size = max(abs(level), 0.02 * scale)
    link = Link(low, high, min(0.03 * size, (high - low) / 20))
    block = _block(layout, name, float(link.inverse(level)), 2 * max(size, scale), size, link)
    latent = link.inverse(nearest_coefficients(layout.space, block.basis, guess))
    return replace(block, least_level=0.02 * scale, size=max(size, scale)), latent


def logarithm(
    layout: Layout, name: str, guess: np.ndarray, unit: float, doubt: float, link: Link = _UNBOUNDED
) -> Part:
    """The logarithm is in units of the field's own level, so that its prior's settings are too."""
    level = layout.tumour_mean(guess)
    centre = float(link.inverse(unit * np.log(level)))
    block = _block(layout, name, centre, unit * doubt, unit, link, unit)
    logs = unit * np.log(np.maximum(guess, 1e-3 * level))
    latent = link.inverse(nearest_coefficients(layout.space, block.basis, logs))
    if name == "diffusion" and len(block.labels) > 1:
        # Tissues stray from the ratios given, or unreached fluid would pass for brain.
        block.prior.mean += np.round(latent - centre, 9)
    return block, latent


def seed(layout: Layout, guess: np.ndarray) -> Part:
    """A density whose logarithm varies about that of a Gaussian, of any height, place and shape.

    The tumour's future lies in a tail far below the noise, which only such a prior can supply.
    """
    space, lattice = layout.space, layout.lattice("rho0", True)
    scan, guess = guess, space.smooth(guess)
    peak = unit = largest(space.comm, guess)
    dense = guess > 0.3 * peak
    weights = space.mass_share * dense / (space.mean(dense) * space.volume)
    centre = summed(space.comm, weights @ space.points)
    offsets = space.points - centre
    covariance = summed(space.comm, offsets.T * weights @ offsets)
    covariance += layout.fronts.spacing**2 * np.eye(space.dim)
    places = np.linalg.solve(np.linalg.cholesky(1.5 * covariance), (lattice.nodes - centre).T)
    bends = [0.25 * a * b for a, b in combinations_with_replacement(places, 2)]
    shapes = np.column_stack([np.ones(places.shape[1]), *places, *bends])
    logs = -0.5 * np.sum(places**2, axis=0)
    if lattice.partial:
        logs, shapes = np.append(logs, -_NO_CELLS), np.pad(shapes, ((0, 1), (0, 0)))
    trend = Prior(unit * (np.log(peak) + logs), unit * shapes)

    size, basis = _SEED_VARIATION * unit, lattice.basis(space.points)
    prior = field_prior(lattice, layout.problem.unknowns["rho0"], trend, size, True)
    block = Block("rho0", basis, prior, size, lattice=lattice, least_level=size, log_unit=unit)
    return block, trend.mean if layout.outlined_start else _nearest_seed(layout, block, scan)


def _nearest_seed(layout: Layout, block: Block, density: np.ndarray) -> np.ndarray:
    """The latent that the prior and this density agree on, by damped Gauss-Newton steps."""
    space, prior = layout.space, block.prior
    factor = prior.factor(prior.belief(block.least_level).start())
    z, cell = np.zeros(factor.shape[1]), np.prod(cast(Lattice, block.lattice).spacing)
    weights = space.mass_share / cell / (_SEED_DOUBT * block.log_unit) ** 2

    def cost(z: np.ndarray) -> float:
        """Squares, but flatter where the field is below half the density, as `wanted` is."""
        field = block.field(prior.mean + factor @ z)
        errors = np.where(field < density / 2, density**2 / 2 - field**2, (density - field) ** 2)
        return total(space.comm, weights @ errors) + z @ z

    for _ in range(_SEED_STEPS):
        latent = prior.mean + factor @ z
        field, tangent = block.field(latent), block.tangent(latent)
        # No step asks for more than a factor of e.
        wanted = np.minimum(density - field, field)
        curvature = summed(space.comm, gram(tangent, weights, tangent).toarray())
        pull = summed(space.comm, (weights * wanted) @ tangent) @ factor - z
        step = linalg.solve(np.eye(len(z)) + factor.T @ curvature @ factor, pull, assume_a="pos")
        # The tail has no weight in the curvature, so a full step can raise it far above the peak.
        before = cost(z)
        while cost(z + step) > before:
            step /= 2
        z += step
    return prior.mean + factor @ z
