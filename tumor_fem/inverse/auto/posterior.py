"""The Laplace approximation about a finished fit: standard deviations, intervals and draws."""

from functools import cached_property

import numpy as np
from scipy import sparse

from tumor_fem.inverse.auto.fit import Fit
from tumor_fem.inverse.result import Result
from tumor_fem.parallel import from_root

DRAWS = 200
SEED = 0
_Z95 = 1.96


class Posterior:
    """A Gaussian law for a fit's latent. Construction and `draws` are collective."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.blocks = fit, fit.blocks
        self.latent = fit.state.latent
        #: Rows by independent standard normal variables.
        self.spread = fit.posterior_spread()
        self._std = np.maximum(np.linalg.norm(self.spread, axis=1), 1e-150)
        # Near a bound a link is far from straight, so its chord over ±2σ stands for its slope.
        high, low = (self.blocks.link(self.latent + k * self._std)[0] for k in (2, -2))
        self._scaled = self.spread * ((high - low) / (4 * self._std))[:, None]

    def covariance(self, name: str, other: str, latent: bool = False) -> np.ndarray:
        """Between two unknowns, or their latents, at each local vertex."""
        rows = self.spread if latent else self._scaled
        matrix = rows[self.blocks.parts[name]] @ rows[self.blocks.parts[other]].T
        return at_vertices(self.blocks.blocks[name].basis, matrix, self.blocks.blocks[other].basis)

    def std(self, name: str) -> np.ndarray:
        return np.sqrt(np.maximum(self.covariance(name, name), 0))

    def constants(self) -> dict[str, tuple[float, float, float]]:
        """Each constant with the ends of its 95% interval."""
        rows = [self.blocks.link(self.latent + k * self._std)[0] for k in (0, -_Z95, _Z95)]
        return {
            label: (float(value), float(low), float(high))
            for block, part in self.blocks
            for label, (value, low, high) in zip(block.labels, np.array(rows).T[part], strict=False)
        }

    @cached_property
    def _latent_draws(self) -> np.ndarray:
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
        """Departures of a block's coefficients from the estimate, and its lattice if it has one."""
        block, part = self.blocks.blocks[name], self.blocks.parts[name]
        value, gain, _ = block.link.derivatives(self.latent[part])
        shifts = self._latent_draws[:, part]
        moves = gain * shifts if linear else block.link(self.latent[part] + shifts) - value
        stored = {} if block.lattice is None else vars(block.lattice)
        return {"draws": moves} | {key: np.asarray(item) for key, item in stored.items()}


def at_vertices(left: sparse.csr_array, matrix: np.ndarray, right: sparse.csr_array) -> np.ndarray:
    """The diagonal of left @ matrix @ rightᵀ."""
    chunks = (slice(begin, begin + 4000) for begin in range(0, left.shape[0], 4000))
    return np.concatenate([right[c].multiply(left[c] @ matrix).sum(axis=1) for c in chunks])


def add_uncertainty(result: Result, main: Posterior, sources: dict[str, Posterior]) -> None:
    """Add standard deviations, constants with intervals, priors and draws to a result.

    `sources` has the posterior of each unknown; `main` is the one that holds the result's start.
    """
    summary = result.summary
    summary |= {"intervals": {}, "priors": {}}
    for name in ("mu", "xi", "rho0"):
        result.arrays[f"{name}_std"] = np.zeros(main.fit.space.size)
    for name, posterior in sources.items():
        result.arrays[f"{name}_std"] = posterior.std(name)
        block = posterior.blocks.blocks[name]
        for label in block.labels:
            summary["constants"][label], *summary["intervals"][label] = posterior.constants()[label]
        if described := block.prior.describe(posterior.fit.thetas()[name]):
            summary["priors"][name] = described | {"splines": block.basis.shape[1]}
        result.posterior |= {f"{name}/{key}": item for key, item in posterior.draws(name).items()}
    if "rho0" in main.blocks.parts:
        result.posterior |= {f"start/{key}": item for key, item in main.draws("rho0", True).items()}
