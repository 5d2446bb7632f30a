"""One Gaussian likelihood for each observation, fixed by the data before the fit.

An observation's residuals are  r(ρ) = P e + white noise.  The columns of P are the basis functions
(modes) of a visit's correlated errors, and their amplitudes e have a Gaussian prior.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from tumor_fem.inverse.auto.parameters import scaled_rows
from tumor_fem.inverse.auto.scans.outlines import Outline
from tumor_fem.inverse.splines import Lattice
from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import summed, total
from tumor_fem.solvers.contours import mean_shares_above, shares_above

# A front is nearly linear in logit(ρ / capacity), so its level set is interpolated in that. The
# logit is continued linearly below the first of these fractions of the capacity, where numerical
# oscillations dominate, and within the second of the capacity, which the solution may exceed.
_LOGIT_ENDS = (1e-4, 0.05)
# The enclosed volume is averaged over levels this far to either side in the logit, which makes it
# differentiable. That is a fifth of a front's thickness.
_BLUR = 0.2


class Likelihood(ABC):
    """This rank's residuals of one observation. Construction is collective.

    Attributes:
        sampler, modes: P = sampler @ modes; `modes` is None with white noise alone.
        weights: W, the inverse variances of the white noise. The noise factor s makes that W / s².
        noise: the key of s among the hyperparameters.
        count: the number of independent measurements on all ranks.
        pooled: True if each residual is a sum over the ranks. Every rank then holds all the
            residuals, with the weights divided by the number of ranks, and the true Jacobian is the
            mean of the ranks' Jacobians.
    """

    pooled = False
    noise: str

    def __init__(
        self,
        scan: Observation,
        sampler: sparse.csr_array,
        variances: np.ndarray,
        counts: np.ndarray,
        modes: Mapping[str, sparse.csr_array],
    ) -> None:
        self.comm = scan.sampler.space.comm
        share = 1 / self.comm.size if self.pooled else 1
        self.scan, self.sampler, self.weights = scan, sampler, share / variances
        self.count = share * total(self.comm, counts)
        self.normaliser = share * total(self.comm, counts @ np.log(2 * np.pi * variances)) / 2
        self.modes = sparse.hstack(list(modes.values()), "csr") if modes else None

    @abstractmethod
    def linearised(self, state: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """The residuals of a local state, and their derivative in it. Collective."""

    def errors(self, amplitudes: np.ndarray) -> np.ndarray:
        """P e."""
        return self.sampler @ (self.modes @ amplitudes)

    def moments(self, residuals: np.ndarray) -> np.ndarray:
        """This rank's share of Pᵀ W r."""
        return (self.weights * residuals) @ self.sampler @ self.modes

    def products(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """This rank's share of Pᵀ W times a matrix with a row for each residual."""
        assert self.modes is not None
        return self.modes.T.tocsr() @ (scaled_rows(self.weights, self.sampler).T.tocsr() @ matrix)

    @cached_property
    def gram(self) -> np.ndarray:
        """Pᵀ W P. Collective at first use."""
        return summed(self.comm, (self.products(self.sampler) @ self.modes).toarray())


class Values(Likelihood):
    """Densities, with the residuals ρ − value at each measurement.

    A measurement that includes zeros has its weight multiplied by 1 − `hidden`, so censored zeros
    (`hidden` = 1) drop out. The number of independent measurements is divided by `redundancy`,
    which allows for correlated noise by raising the fitted noise. Measurements that touch no `free`
    vertex see only the Dirichlet value, and are left out.
    """

    def __init__(
        self,
        scan: Observation,
        free: np.ndarray,
        noise: float,
        hidden: float,
        redundancy: float,
        modes: Mapping[str, sparse.csr_array],
        key: str,
    ) -> None:
        """`key` is that of its noise factor."""
        self.noise = key
        rows, trust = scan.sampler, 1 - hidden * (scan.shown < 1 - 1e-9)
        used = (trust > 0) & (rows.matrix @ free > 0)
        self._values, variances = scan.values[used], noise**2 / (rows.counts * trust)[used]
        # Zeros have no scatter of their own by which to judge the noise.
        counts = (scan.shown * trust)[used] / redundancy
        super().__init__(scan, rows.matrix[used], variances, counts, modes)

    def linearised(self, state: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        return self.sampler @ state - self._values, self.sampler


class Total(Likelihood):
    """A burden, with the one residual ∫ ρ dx − value."""

    pooled, noise = True, "burden_noise"

    def __init__(self, scan: Observation, noise: float) -> None:
        rows = scan.sampler.space.comm.size * scan.sampler.matrix
        super().__init__(scan, rows, np.array([noise**2]), np.ones(1), {})

    def linearised(self, state: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        return self.scan.predict(state) - self.scan.values, self.sampler


class Edge(Likelihood):
    """A segmentation, as the normal distance from each segment of its outline to the model's edge.

    Every cell is assigned to the nearest segment. Within a segment's cells, the residual is (volume
    where ρ > threshold − segmented volume) / the segment's area. It is thus nearly linear in a
    displacement of any size, and a part that has vanished or appeared counts in full.
    """

    pooled, noise = True, "outline_noise"

    def __init__(
        self,
        outline: Outline,
        lattice: Lattice,
        capacity: float,
        inflation: float,
        modes: Mapping[str, sparse.csr_array],
    ) -> None:
        """The lattice cuts the outline into segments.

        `inflation` is a factor on the standard deviation of the white noise, which is otherwise
        that of rounding to the outline's resolution: grain / √12.
        """
        scan, contour, space = outline.scan, outline.contour, outline.scan.sampler.space
        cell = float(lattice.spacing.min()) ** (space.dim - 1)
        everywhere = np.ones([len(line) for line in lattice.lines], bool)
        hats = Lattice(lattice.lines, 1, everywhere, False)
        middles = contour.pieces @ space.points
        pieces = scaled_rows(contour.areas, hats.basis(middles)).T
        areas = summed(space.comm, pieces.sum(axis=1))
        used = areas > 1e-9 * cell
        if outline.area:
            owners = hats.basis(outline.nearest(space.points[space.cells].mean(axis=1)))[:, used]
        else:
            # With no outline, the whole mesh counts as one segment.
            owners, areas[0], used[0] = sparse.csr_array(np.ones((len(space.cells), 1))), cell, True
        # The added area damps the residual of a tiny segment, which may be nearest to much volume.
        counts, areas = areas[used] / cell, areas[used] + cell / 20
        self.area = outline.area
        self._volumes = space.cell_volumes * np.isfinite(outline.shares[space.cells]).all(axis=1)
        volumes = scaled_rows(self._volumes, owners)
        self._rows, self._capacity = volumes @ sparse.diags_array(1 / areas), capacity
        self._level = float(self._logit(np.array(outline.level))[0])
        self._drawn = shares_above(space, np.nan_to_num(outline.shares), 0.5)[0]
        means = scaled_rows(1 / areas, (pieces @ contour.pieces).tocsr()[used])
        modes = {name: space.comm.allreduce(means @ mode) for name, mode in modes.items()}
        if "warp" in modes and outline.area:
            # The mean displacement is divided by √(number of segments): an outline's volume is more
            # certain than its shape, since the segments' errors average out. Otherwise the fit
            # would be biased towards shrinking, as missing a thin part costs only its small volume.
            mean = areas / areas.sum() @ modes["warp"] * (1 - max(counts.sum(), 1) ** -0.5)
            modes["warp"] = sparse.csr_array(modes["warp"] - mean)
        variances = (inflation * outline.grain) ** 2 / 12 * cell / areas
        super().__init__(scan, sparse.eye_array(len(areas), format="csr"), variances, counts, modes)

    def _logit(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (low, high), room = self._capacity * np.array(_LOGIT_ENDS), self._capacity - state
        slope = 1 / np.hypot(low, state) + 1 / np.hypot(high, room)
        return np.arcsinh(state / low) - np.arcsinh(room / high), slope

    def linearised(self, state: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        logits, slope = self._logit(state)
        levels = self._level - _BLUR, self._level + _BLUR
        inside, cut, change = mean_shares_above(self.scan.sampler.space, logits, *levels)
        residuals = summed(self.comm, (inside - self._drawn) @ self._rows)
        in_logits = change.T.tocsr() @ self._rows[cut]
        return residuals, scaled_rows(self.comm.size * slope, in_logits).T.tocsr()

    def volume_between(self, state: np.ndarray) -> float:
        """The volume of the symmetric difference of the segmented and model tumours. Collective."""
        inside = shares_above(self.scan.sampler.space, self._logit(state)[0], self._level)[0]
        return total(self.comm, self._volumes @ np.abs(inside - self._drawn))
