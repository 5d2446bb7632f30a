"""What one visit fixes, with its uncertainty: places, lengths and ratios. Collective."""

from typing import Any, cast

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from tumor_fem.inverse.auto.defaults import Defaults
from tumor_fem.inverse.auto.uncertainty.posterior import Z95, Posterior
from tumor_fem.inverse.auto.uncertainty.resolution import Resolution
from tumor_fem.inverse.one_visit.seeds import Seeds
from tumor_fem.model.equation import DIFFUSION, RATE
from tumor_fem.model.fields import tissue_shares
from tumor_fem.parallel import summed, total
from tumor_fem.solvers.bundles import Region, sensitivities

_DRAWS = 64
# A tissue is reported if it holds this share of the tumour, judged away from its borders.
_LEAST_SHARE, _PURITY = 0.01, 12


def density_std(posterior: Posterior) -> np.ndarray:
    """That of the grown density, from posterior draws that the tangent equation carries."""
    fit, space = posterior.fit, posterior.space
    draws = posterior.draws[: 2 * _DRAWS : 2].T
    moves = {name: sparse.csr_array(t @ draws) for name, t in posterior.tangents.items()}
    region, times = Region(fit.objective.sweeper, np.ones(space.size, bool)), fit.point.times
    std = np.zeros(space.size)
    for _, changes in sensitivities(region, moves, fit.fields(), times, [len(times) - 1]):
        std[region.rows] = np.sqrt(np.mean(changes**2, axis=1))
    return space.spread(std)


def widened(posterior: Posterior, share: float) -> np.ndarray:
    """A factor of (1 − share) Σ_posterior + share Σ_prior, since a wrong model teaches less."""
    prior = posterior.fit.ask(
        lambda laplace: linalg.block_diag(*laplace.covariances.unknowns.blocks)
    )
    return np.hstack([np.sqrt(1 - share) * posterior.spread, np.sqrt(share) * prior])


def origins(posterior: Posterior, spread: np.ndarray, density: np.ndarray) -> dict[str, Any]:
    """Their places, RMS errors and shares of the cells nearest to them, the largest share first."""
    seeds = cast(Seeds, posterior.parameters.named["rho0"])
    part = posterior.parameters.parts["rho0"]
    space, variances = posterior.space, np.sum(spread[part] ** 2, axis=1)
    places = seeds.places(posterior.coefficients[part])
    errors = seeds.width * np.sqrt(seeds.rows(variances)[:, 1:].sum(axis=1))
    nearest = cdist(space.points, places).argmin(axis=1)
    cells = summed(space.comm, np.bincount(nearest, space.mass_share * density, len(places)))
    order = np.argsort(-cells)
    found = {"origins": places, "origin_errors": errors, "origin_shares": cells / cells.sum()}
    return {key: values[order].tolist() for key, values in found.items()}


def lengths(defaults: Defaults, posterior: Posterior, spread: np.ndarray) -> dict[str, Any]:
    """The summary's constants, intervals and warnings, from geometric means over the tumour."""
    space, problem, fields = defaults.space, defaults.problem, posterior.fields
    resolution = Resolution(defaults, fields)
    rates, moving = {RATE: fields[RATE], DIFFUSION: resolution.gamma}, resolution.gamma > 0

    def mean_log(name: str, weights: np.ndarray) -> np.ndarray:
        """The mean, and then its change with each of the posterior's independent variables."""
        value = total(space.comm, weights @ np.log(np.where(moving, rates[name], 1)))
        slope = (weights / np.where(moving, fields[name], 1)) @ posterior.tangents[name]
        return np.append(value, summed(space.comm, slope) @ spread)

    logs, diffusions, whole = {}, {}, space.mean(defaults.tumour) * space.volume
    for label, share in _tissues(defaults).items():
        weights = space.mass_share * defaults.tumour * moving * share
        if (volume := total(space.comm, weights)) > _LEAST_SHARE * whole:
            rate, diffusion = (mean_log(name, weights / volume) for name in rates)
            # The mesh's own spreading passes for part of the diffusivity.
            mesh = resolution.reach(moving * share) / Z95
            rate, diffusions[label] = np.append(rate, 0), np.append(diffusion, mesh)
            logs[f"thickness{label}"] = (diffusions[label] - rate) / 2
            logs[f"run{label}"] = (diffusions[label] + rate) / 2
            logs[f"run{label}"][0] += np.log(2)
    if problem.unknowns["diffusion"].kind == "per-tissue" and diffusions:
        fastest = max(diffusions, key=lambda label: diffusions[label][0])
        others = (label for label in diffusions if label != fastest)
        logs |= {
            f"diffusion{label}/diffusion{fastest}": diffusions[label] - diffusions[fastest]
            for label in others
        }
    reach = {name: Z95 * np.linalg.norm(row[1:]) * np.array([-1, 1]) for name, row in logs.items()}
    return {
        "constants": {name: float(np.exp(row[0])) for name, row in logs.items()},
        "intervals": {name: np.exp(row[0] + reach[name]).tolist() for name, row in logs.items()},
        "warnings": resolution.warnings(moving),
    }


def _tissues(defaults: Defaults) -> dict[str, np.ndarray]:
    space, tissues = defaults.space, defaults.problem.model.tissues
    shares = tissue_shares(space, tissues, "diffusion") if tissues else {}
    if len(shares) < 2:
        return {"": np.ones(space.size)}
    return {f"[{tag}]": share**_PURITY for tag, share in shares.items()}
