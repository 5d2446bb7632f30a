"""Unknowns as a few coefficients each:  field = offset + basis @ link(latent)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from tumor_fem.inverse.auto.lattice import Lattice
from tumor_fem.inverse.auto.links import Link
from tumor_fem.inverse.auto.priors import Prior
from tumor_fem.parallel import summed
from tumor_fem.solvers.sweeps import Fields
from tumor_fem.space import Space


@dataclass(frozen=True, eq=False)
class Block:
    """One unknown.

    Attributes:
        basis: local vertices by coefficients.
        labels: the coefficients' names, if they are constants.
        least_level: the size below which the prior does not take the field's level seriously.
    """

    name: str
    basis: sparse.csr_array
    prior: Prior
    link: Link = Link()
    lattice: Lattice | None = None
    labels: tuple[str, ...] = ()
    offset: np.ndarray | float = 0.0
    least_level: float = 0.0


class Blocks:
    """The unknowns of one stage, whose coefficients are joined into one vector on every rank."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self.blocks = {block.name: block for block in blocks}
        ends = np.cumsum([0, *(block.basis.shape[1] for block in self.blocks.values())])
        self.parts = {name: slice(*ends[k : k + 2]) for k, name in enumerate(self.blocks)}
        self.size = int(ends[-1])

    def __iter__(self) -> Iterator[tuple[Block, slice]]:
        return zip(self.blocks.values(), self.parts.values(), strict=True)

    def link(self, latent: np.ndarray) -> np.ndarray:
        """Rows of the coefficients, and their first and second derivatives in the latent."""
        return np.hstack([block.link.derivatives(latent[part]) for block, part in self])

    def fields(self, latent: np.ndarray) -> dict[str, np.ndarray]:
        return {b.name: b.offset + b.basis @ b.link(latent[part]) for b, part in self}

    def pull_back(self, space: Space, gradient: Fields) -> np.ndarray:
        """The gradient in the coefficients, from that in the owned values. Collective."""
        ghosts = (0, space.size - space.owned)
        parts = [np.pad(gradient[block.name], ghosts) @ block.basis for block, _ in self]
        return summed(space.comm, np.concatenate(parts))


def gram(left: sparse.csr_array, weights: np.ndarray, right: sparse.csr_array) -> np.ndarray:
    """leftᵀ diag(weights) right, dense."""
    scaled = right.copy()
    scaled.data *= np.repeat(weights, np.diff(right.indptr))
    return (left.T.tocsr() @ scaled).toarray()


def nearest_coefficients(space: Space, basis: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """The L² projection of local values. Collective."""
    matrix = summed(space.comm, gram(basis, space.mass_share, basis))
    moments = summed(space.comm, (space.mass_share * values) @ basis)
    # Splines that barely touch the mesh stay near the local mean of the values.
    shares = matrix.sum(axis=1) + 1e-12 * matrix.max()
    means, ridge = moments / shares, 1e-6 * matrix.max()
    shifted = matrix + ridge * np.eye(len(matrix))
    return means + linalg.solve(shifted, moments - matrix @ means, assume_a="pos")
