"""All the priors of one stage as one Gaussian law, with one vector θ of settings. Serial."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tumor_fem.inverse.auto.evidence.arrowhead import Arrow, Condensed
from tumor_fem.inverse.auto.evidence.diagonal import Diagonal
from tumor_fem.inverse.auto.fields.blocks import Blocks, slices
from tumor_fem.inverse.auto.fields.priors import Belief, Prior


@dataclass(frozen=True)
class Term:
    """One prior: its part of the shared latent, or of each visit's, and its part of θ."""

    prior: Prior
    part: slice
    settings: slice
    per_visit: bool


@dataclass(frozen=True)
class Factor:
    """L, which is `shared` for the unknowns and a multiple of `own` for each visit's errors."""

    shared: Diagonal
    own: Diagonal
    scales: np.ndarray

    def _visits(self, vector: np.ndarray, axis: int) -> zip:
        rest = vector[self.shared.shape[axis] :]
        parts = np.split(rest, len(self.scales)) if len(self.scales) else []
        return zip(self.scales, parts, strict=True)

    def apply(self, z: np.ndarray) -> np.ndarray:
        own = (scale * self.own.apply(part) for scale, part in self._visits(z, 1))
        return np.concatenate([self.shared.apply(z), *own])

    def pull(self, vector: np.ndarray) -> np.ndarray:
        own = (scale * self.own.pull(part) for scale, part in self._visits(vector, 0))
        return np.concatenate([self.shared.pull(vector), *own])

    def solve(self, vector: np.ndarray) -> np.ndarray:
        return np.concatenate([self.shared.solve(vector), self.solve_own(vector)])

    def solve_own(self, vector: np.ndarray) -> np.ndarray:
        """The part of `solve` that belongs to the visits."""
        own = (self.own.solve(part) / scale for scale, part in self._visits(vector, 0))
        return np.concatenate([vector[:0], *own])

    def condense(self, hessian: Arrow) -> Condensed:
        """With the visits' errors integrated out under their priors."""
        edges = zip(self.scales, hessian.edges, strict=True)
        blocks = zip(self.scales, hessian.blocks, strict=True)
        return Condensed.of(
            hessian.corner,
            [scale * self.own.pull(edge) for scale, edge in edges],
            [scale**2 * self.own.around(block) for scale, block in blocks],
        )


class Hierarchy:
    """The latent holds the blocks' values, then each visit's `errors`, which `scales` size.

    What is believed of the blocks' settings depends on their present levels in `latent`.
    """

    def __init__(
        self, blocks: Blocks, errors: Mapping[str, Prior], scales: np.ndarray, latent: np.ndarray
    ) -> None:
        self.blocks, self.scales = blocks, scales
        priors = {block.name: block.prior for block, _ in blocks} | dict(errors)
        sizes = [len(prior.mean) for prior in errors.values()]
        parts = [*blocks.parts.values(), *slices(sizes)]
        beliefs = [block.prior.belief(block.level(latent[part])) for block, part in blocks]
        beliefs += [prior.belief(0.0) for prior in errors.values()]
        settings = slices(len(belief.centre) for belief in beliefs)
        self.terms = {
            name: Term(prior, parts[k], settings[k], name in errors)
            for k, (name, prior) in enumerate(priors.items())
        }
        self.belief, self._own_size = Belief.joined(beliefs), sum(sizes)
        #: Which entries of θ are the sizes of errors.
        self.error_sizes = np.isin(
            range(len(self.belief.centre)), [self.terms[name].settings.start for name in errors]
        )
        means = [block.prior.mean for block, _ in blocks]
        self.mean = np.concatenate([*means, np.zeros(len(scales) * self._own_size)])

    def places(self, term: Term) -> list[tuple[slice, float]]:
        """Each part of the latent that a term governs, with the factor on its covariance there."""
        if not term.per_visit:
            return [(term.part, 1.0)]
        starts = self.blocks.size + self._own_size * np.arange(len(self.scales))
        return [
            (slice(start + term.part.start, start + term.part.stop), scale**2)
            for start, scale in zip(starts, self.scales, strict=True)
        ]

    def link(self, latent: np.ndarray) -> np.ndarray:
        """Rows of the coefficients, and their first and second derivatives in the latent."""
        own = latent[self.blocks.size :]
        return np.hstack([self.blocks.link(latent), [own, np.ones_like(own), np.zeros_like(own)]])

    def factor(self, theta: np.ndarray, latent: np.ndarray) -> Factor:
        for block, part in self.blocks:
            block.prior.adapt(latent[part])
        shared, own = (
            [t.prior.factor(theta[t.settings]) for t in self.terms.values() if t.per_visit == kind]
            for kind in (False, True)
        )
        return Factor(Diagonal(shared), Diagonal(own), self.scales)
