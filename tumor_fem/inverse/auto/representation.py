"""Parameters and likelihoods, built from a problem's unknowns and its defaults. Collective."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import sparse

from tumor_fem.inverse.auto.defaults import OUTLINE_NOISE, Defaults
from tumor_fem.inverse.auto.likelihoods import Edge, Likelihood, Total, Values
from tumor_fem.inverse.auto.parameters import Parameter, scaled_rows
from tumor_fem.inverse.auto.priors import H1, Hyper, Prior, Smooth, TotalVariation
from tumor_fem.inverse.auto.scans.visits import Measured
from tumor_fem.inverse.banks import banks_of
from tumor_fem.inverse.links import Link
from tumor_fem.inverse.splines import Lattice, nearest_coefficients
from tumor_fem.model.fields import with_borders
from tumor_fem.observations.observation import Observation
from tumor_fem.solvers.level_sets import gradient

#: A priori, a field's standard deviation is this share of its scale,
VARIATION = 0.3
# and its correlation length this share of its lattice's extent.
_LENGTH = 0.2
# A coefficient that varied by a greater multiple of that would change sign freely, and mimic any
# error of the model.
_MOST_VARIATION = 2.0
# The standard deviation of the logarithm of a variation, and of its length.
_HYPER_STD = 0.5


def bounded(low: float, high: float, softness: float, kind: str = "identity") -> Link:
    return Link(kind, low, high, min(softness, (high - low) / 20))


def logarithmic(low: float, high: float) -> Link:
    """For a positive parameter within these bounds."""
    with np.errstate(divide="ignore"):
        return bounded(np.log(low), np.log(high), 0.03, "log")


def coefficient(
    defaults: Defaults,
    name: str,
    link: Link,
    level: tuple[float, float],
    scale: float,
    share: float = 1.0,
) -> Parameter:
    """Constants or a field, as the case says, whose latent varies on this `scale`.

    `level` is the mean and standard deviation of the latent's common level. A field has a `share`
    of the usual splines.
    """
    unknown, (mean, level_std) = defaults.problem.unknowns[name], level
    if unknown.kind != "field":
        pieces = defaults.problem.pieces(name)
        shares, count = np.array(list(pieces.values())).T, len(pieces)
        own = scale * np.eye(count)[:, : count * (count > 1)]
        trend = np.hstack([np.full((count, 1), level_std), own])
        prior = Prior(np.full(count, mean), unknown.std * np.eye(count) if unknown.std else trend)
        return Parameter(name, sparse.csr_array(shares), prior, scale, link, labels=tuple(pieces))
    lattice = defaults.lattice(name, share)
    is_start = name in defaults.problem.model.starts
    follows = not is_start and unknown.prior == "smooth"
    banks = banks_of(lattice, defaults.space) if follows else None
    basis = banks.basis if banks else lattice.basis(defaults.space.points)
    places = np.hstack([lattice.nodes[banks.splines], banks.detours]) if banks else lattice.nodes
    # A mean and a std together are the field's law at each point, which leaves its level no more.
    level_std *= unknown.mean is None or unknown.std is None
    prior = Prior(np.full(basis.shape[1], mean), np.full((basis.shape[1], 1), level_std))
    std = Hyper(VARIATION * scale, _HYPER_STD, unknown.std)
    length = Hyper(usual_length(lattice), _HYPER_STD, unknown.length)
    if is_start:
        # With too long a correlation length at first, the fit would take ρ₀'s detail from the
        # prior's smallest eigenvalues. So the search starts two standard deviations short.
        length = replace(length, first=length.median * np.exp(-2 * _HYPER_STD))
    else:
        usual = std.median * defaults.gradual
        std = replace(std, median=usual, most=_MOST_VARIATION * usual)
    if unknown.prior == "smooth":
        prior = Smooth(prior, places, std, length)
    else:
        penalty = H1 if unknown.prior == "h1" else TotalVariation
        prior = penalty(prior, lattice, std, unknown.weight)
    return Parameter(name, basis, prior, scale, link, lattice, banks)


def diffusivity(
    defaults: Defaults,
    level: float,
    level_std: float,
    given: np.ndarray,
    share: float,
    bounds: tuple[float, float] | None = None,
) -> Parameter:
    """It is fitted by its logarithm. The tissues' ratios have those in `given` as prior means."""
    link = logarithmic(*(bounds or defaults.problem.unknowns["diffusion"].bounds))
    latent = float(link.inverse(level, 1))
    found = coefficient(defaults, "diffusion", link, (latent, level_std), 1.0, share)
    if len(found.labels) < 2:
        return found
    logs, prior = np.log(given), found.prior
    ratios = nearest_coefficients(defaults.space, found.basis, logs - defaults.tumour_mean(logs))
    # A mesh smears the jump between two tissues, so the flux across it is unknown too.
    shares, means = with_borders(defaults.space, found.basis.toarray())
    trend = np.hstack([means @ prior.trend, np.eye(len(means))[:, len(found.labels) :]])
    prior = Prior(means @ (prior.mean + ratios.round(9)), trend)
    return replace(found, basis=sparse.csr_array(shares), prior=prior)


def nearest(
    defaults: Defaults, parameter: Parameter, values: np.ndarray, margin: float = 0.01
) -> np.ndarray:
    """The coefficients whose latent is nearest to that of local values."""
    latent = parameter.link.inverse(values / parameter.pattern, margin) - parameter.offset
    return nearest_coefficients(defaults.space, parameter.basis, latent)


def usual_length(lattice: Lattice) -> float:
    return _LENGTH * float(np.ptp(lattice.nodes, axis=0).max())


class Data:
    """The likelihood of each of a problem's observations, and the priors of their errors.

    A scan of density errs by  smooth + |∇ρ| warp + ∇ρ · shift,  with the scan's own gradient, and
    an outline by the same displacements along its normal. Frames and burdens have only white noise.
    """

    def __init__(self, defaults: Defaults) -> None:
        self._defaults, (lattice, self.errors) = defaults, defaults.error_model()
        self._splines = replace(lattice, partial=False).basis(defaults.space.points)
        self._lattice, self._redundancy = lattice, defaults.redundancy(lattice)
        self.likelihoods = [
            term for scan in defaults.problem.observations for term in self._of(scan)
        ]
        self.likelihoods += [Total(*item) for item in defaults.burden_noise.items()]

    def _of(self, scan: Observation) -> Iterator[Likelihood]:
        """A scan that is zero outside an outline is that outline, and its values."""
        defaults, space = self._defaults, self._defaults.space
        free, key = defaults.problem.sweeper.free, defaults.noise_keys.get(scan.shows, "")
        if scan.window:
            yield Values(scan, free, defaults.white(scan), 0.0, 1.0, {}, key)
        elif not scan.threshold:
            visit = next(cast(Measured, v) for v in defaults.all_visits if v.scan is scan)
            slopes = gradient(space, visit.density) * (space.smooth(1.0 * visit.shown) > 0)[:, None]
            noise, modes = defaults.white(scan), self._modes(1.0, slopes)
            hidden = defaults.zeros_in[scan.shows].hidden
            yield Values(scan, free, noise, hidden, self._redundancy, modes, key)
        if outline := defaults.outlines.get(scan):
            normals = gradient(space, np.nan_to_num(outline.shares))
            normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-6 / outline.grain
            inflation = (outline.scan.noise or OUTLINE_NOISE) / OUTLINE_NOISE
            yield Edge(
                outline, self._lattice, defaults.capacity, inflation, self._modes(0.0, normals)
            )

    def _modes(self, noisy: float, slopes: np.ndarray) -> dict[str, sparse.csr_array]:
        found = {
            "smooth": noisy * self._splines,
            "warp": scaled_rows(np.linalg.norm(slopes, axis=1), self._splines),
            "shift": sparse.csr_array(slopes),
        }
        return {name: found[name] for name in self.errors}
