"""Unknowns as a few coefficients each, from which their fields follow."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import linalg, sparse

from tumor_fem.function_space import Space
from tumor_fem.inverse.auto.fields.bounds import Link
from tumor_fem.inverse.auto.fields.priors import Prior
from tumor_fem.inverse.banks import Banks
from tumor_fem.inverse.splines import Lattice
from tumor_fem.parallel import summed


@dataclass(frozen=True, eq=False)
class Block:
    """One unknown. Its coefficients are c = link(latent), and its field is offset + basis @ c.

    Attributes:
        basis: local vertices by coefficients.
        size: a change in the coefficients beyond which no linear model of the data holds.
        banks: the lattice's splines as cut at the mesh's gaps, if they are.
        labels: the names of the coefficients that are constants, which come first.
        least_level: the size below which the prior does not take the field's level seriously.
        log_unit: if not 0, the coefficients are logarithms, in units of this.
        pattern: a known factor on the field, if it is fitted by its logarithm.
        times_mu: True for a ξ that is given as ξ/μ, so that the capacity need not vary with μ.
    """

    name: str
    basis: sparse.csr_array
    prior: Prior
    size: float
    link: Link = Link()
    lattice: Lattice | None = None
    banks: Banks | None = None
    labels: tuple[str, ...] = ()
    offset: np.ndarray | float = 0.0
    least_level: float = 0.0
    log_unit: float = 0.0
    times_mu: bool = False
    pattern: np.ndarray | float = 1.0

    @property
    def nodes(self) -> np.ndarray:
        """The centres of a field's functions, without the remainder."""
        nodes = cast(Lattice, self.lattice).nodes
        return nodes[self.banks.splines] if self.banks else nodes

    def plain(self, coefficients: np.ndarray) -> np.ndarray:
        """The values that coefficients, or their sums, stand for."""
        if not self.log_unit:
            return coefficients
        return np.exp(np.clip(coefficients / self.log_unit, -100, 100))

    def field(self, latent: np.ndarray) -> np.ndarray:
        return self.offset + self.pattern * self.plain(self.basis @ self.link(latent))

    def tangent(self, latent: np.ndarray) -> sparse.csr_array:
        """The field's derivative in the coefficients."""
        if not self.log_unit:
            return self.basis
        return sparse.diags_array(self.field(latent) / self.log_unit) @ self.basis

    def level(self, latent: np.ndarray) -> float:
        """The size that the prior's variation is judged against."""
        if self.log_unit or self.name == "rho0":
            return self.least_level
        return float(np.hypot(self.least_level, np.mean(self.link(latent))))


class Blocks:
    """The unknowns of one stage, whose latents begin one vector that every rank holds."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self.blocks = {block.name: block for block in blocks}
        counts = [block.basis.shape[1] for block in self.blocks.values()]
        self.parts, self.size = dict(zip(self.blocks, slices(counts), strict=True)), sum(counts)
        self.linear = all(block.link.linear for block in self.blocks.values())
        #: Weights under which a squared step is the sum of each block's relative mean square.
        self.metric = np.repeat(
            [1 / (n * b.size**2) for n, b in zip(counts, self.blocks.values(), strict=True)], counts
        )

    def __iter__(self) -> Iterator[tuple[Block, slice]]:
        return zip(self.blocks.values(), self.parts.values(), strict=True)

    def link(self, latent: np.ndarray) -> np.ndarray:
        """Rows of the coefficients, and their first and second derivatives in the latent."""
        return np.hstack([block.link.derivatives(latent[part]) for block, part in self])

    def fields(self, latent: np.ndarray) -> dict[str, np.ndarray]:
        own = {block.name: block.field(latent[part]) for block, part in self}
        return own | {b.name: own[b.name] * own["mu"] for b, _ in self if b.times_mu}

    def tangents(self, latent: np.ndarray) -> dict[str, sparse.csr_array]:
        """Each field's derivative in all the coefficients."""
        identity, found = sparse.eye_array(self.size, format="csr"), {}
        for block, part in self:
            found[block.name] = block.tangent(latent[part]) @ identity[part]
            if block.times_mu:
                ratio, mu = (self.blocks[n].field(latent[self.parts[n]]) for n in ("xi", "mu"))
                found["xi"] = sparse.diags_array(mu) @ found["xi"]
                found["xi"] += sparse.diags_array(ratio) @ found["mu"]
        return found


def slices(counts: Iterable[int]) -> list[slice]:
    """The parts of a vector that is made of pieces of these lengths."""
    ends = np.cumsum([0, *counts], dtype=int).tolist()
    return [slice(*pair) for pair in zip(ends, ends[1:], strict=False)]


def gram(left: sparse.csr_array, weights: np.ndarray, right: sparse.csr_array) -> sparse.csr_array:
    """leftᵀ diag(weights) right."""
    return left.T.tocsr() @ (sparse.diags_array(weights) @ right)


def nearest_coefficients(space: Space, basis: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """The L² projection of local values. Collective."""
    matrix = summed(space.comm, gram(basis, space.mass_share, basis).toarray())
    moments = summed(space.comm, (space.mass_share * values) @ basis)
    # Splines that barely touch the mesh stay near the local mean of the values.
    shares = matrix.sum(axis=1) + 1e-12 * matrix.max()
    means, ridge = moments / shares, 1e-6 * matrix.max()
    shifted = matrix + ridge * np.eye(len(matrix))
    return means + linalg.solve(shifted, moments - matrix @ means, assume_a="pos")
