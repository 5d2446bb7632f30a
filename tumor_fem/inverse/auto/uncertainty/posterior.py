"""The Laplace approximation about a finished fit: standard deviations, intervals and draws."""

from functools import cached_property

import numpy as np
from scipy import sparse

from tumor_fem.inverse.auto.descent.fit import Fit
from tumor_fem.inverse.auto.evidence.hyperparameters import spread
from tumor_fem.inverse.result import Result
from tumor_fem.model.fields import BORDER_REACH
from tumor_fem.parallel import from_root, summed, total

DRAWS = 200
SEED = 0
Z95 = 1.96
_CHUNK = 1000


class Posterior:
    """A Gaussian law for the latent of a fit's blocks. Construction and `draws` are collective."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.blocks = fit, fit.blocks
        self.latent = fit.state.latent[: fit.blocks.size]
        #: Rows by independent standard normal variables.
        self.spread = fit.ask(lambda posterior: spread(posterior, fit.state.theta))
        self._std = np.maximum(np.linalg.norm(self.spread, axis=1), 1e-150)
        # Near a bound a link is far from straight, so its chord over ±2σ stands for its slope.
        high, low = (self.blocks.link(self.latent + k * self._std)[0] for k in (2, -2))
        self._scaled = self.spread * ((high - low) / (4 * self._std))[:, None]
        self.tangents = self.blocks.tangents(self.latent)

    def std(self, name: str) -> np.ndarray:
        return np.sqrt(variances(self.tangents[name], self._scaled))

    def mean_over(self, name: str, region: np.ndarray) -> tuple[float, float, float]:
        """A field's mean over marked vertices, with the ends of its 95% interval. Collective."""
        space, unit = self.fit.layout.space, self.blocks.blocks[name].log_unit
        weights = space.mass_share * region / (space.mean(region) * space.volume)
        mean = total(space.comm, weights @ self.fit.fields()[name])
        std = np.linalg.norm(summed(space.comm, weights @ self.tangents[name]) @ self._scaled)
        reach = Z95 * std * np.array([-1, 1])
        low, high = (mean * np.exp(reach / mean) if unit else mean + reach).tolist()
        return mean, low, high

    def constants(self) -> dict[str, tuple[float, float, float]]:
        """Each constant with the ends of its 95% interval."""
        rows = np.array([self.blocks.link(self.latent + k * self._std)[0] for k in (0, -Z95, Z95)])
        return {
            label: (float(value), float(low), float(high))
            for block, part in self.blocks
            for label, (value, low, high) in zip(
                block.labels, block.plain(rows.T[part]), strict=False
            )
        }

    @cached_property
    def latent_draws(self) -> np.ndarray:
        def draw() -> np.ndarray:
            # The symmetric root of the correlation is the one that no pivot order or unit changes.
            unit = self.spread / self._std[:, None]
            sizes, vectors = np.linalg.eigh(unit.T @ unit)
            kept = sizes > 1e-12 * sizes[-1]
            normal = np.random.default_rng(SEED).standard_normal((DRAWS // 2, len(unit)))
            half = (normal @ unit @ vectors[:, kept] / np.sqrt(sizes[kept])) @ vectors[:, kept].T
            return np.stack([half, -half], axis=1).reshape(DRAWS, -1) @ self.spread.T

        return from_root(self.fit.comm, draw)

    def draws(self, name: str, linear: bool = False) -> dict[str, np.ndarray]:
        """A block's departures from the estimate, in the form that `inverse.draws` reads."""
        block, part = self.blocks.blocks[name], self.blocks.parts[name]
        value, gain, _ = block.link.derivatives(self.latent[part])
        shifts = self.latent_draws[:, part]
        moves = gain * shifts if linear else block.link(self.latent[part] + shifts) - value
        form: dict[str, object] = {"logarithm": bool(block.log_unit), "times_mu": block.times_mu}
        form["banks"] = block.banks is not None
        form |= block.lattice.stored() if block.lattice else {"reach": BORDER_REACH}
        stored = {"draws": moves / (block.log_unit or 1)} | form
        return {key: np.asarray(item) for key, item in stored.items()}


def variances(basis: sparse.csr_array, spread: np.ndarray) -> np.ndarray:
    """The diagonal of basis @ spread @ spreadᵀ @ basisᵀ."""
    used = np.unique(basis.indices)
    return at_vertices(basis[:, used], spread[used] @ spread[used].T)


def at_vertices(basis: sparse.csr_array, covariance: np.ndarray) -> np.ndarray:
    """The diagonal of basis @ covariance @ basisᵀ."""
    found = np.zeros(basis.shape[0])
    for begin in range(0, len(found), _CHUNK):
        # Vertices that are numbered together lie together, under few of the splines.
        rows = basis[begin : begin + _CHUNK]
        used = np.unique(rows.indices)
        rows = rows[:, used]
        found[begin : begin + _CHUNK] = rows.multiply(rows @ covariance[used][:, used]).sum(axis=1)
    return found.clip(0)


def add_uncertainty(result: Result, main: Posterior, sources: dict[str, Posterior]) -> None:
    """Add standard deviations, constants with intervals, priors and draws to a result.

    `sources` has the posterior of each unknown; `main` is the one that holds the result's start.
    """
    summary = result.summary
    summary |= {"intervals": {}, "priors": {}}
    for name in ("mu", "xi", "rho0"):
        result.arrays[f"{name}_std"] = np.zeros(main.fit.layout.space.size)
    for name, posterior in sources.items():
        result.arrays[f"{name}_std"] = posterior.std(name)
        block = posterior.blocks.blocks[name]
        for label in block.labels:
            summary["constants"][label], *summary["intervals"][label] = posterior.constants()[label]
        if described := block.prior.describe(posterior.fit.thetas()[name]):
            if block.log_unit and "std" in described:
                described["relative"] = float(described["std"]) / block.log_unit
            summary["priors"][name] = described | {"splines": block.basis.shape[1]}
        result.posterior |= {f"{name}/{key}": item for key, item in posterior.draws(name).items()}
    if "rho0" in main.blocks.parts:
        result.posterior |= {f"start/{key}": item for key, item in main.draws("rho0", True).items()}
