"""Named unknowns, each a few coefficients from which its field follows."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import sparse

from tumor_fem.inverse.auto.block_diagonal import slices
from tumor_fem.inverse.auto.priors import Prior
from tumor_fem.inverse.banks import Banks
from tumor_fem.inverse.links import Link
from tumor_fem.inverse.splines import Lattice
from tumor_fem.solvers.sweeps import Fields


@dataclass(frozen=True, eq=False)
class Parameter:
    """A field  pattern · link(offset + basis @ c),  with a Gaussian prior on the coefficients c.

    Attributes:
        basis: a matrix with a row for each local vertex and a column for each coefficient.
        scale: a change in the coefficients over which the model is roughly linear.
        lattice, banks: a field's splines, and the connected parts of their supports in the mesh.
        labels: for constants, the names of the first coefficients.
        times: (name, f), to multiply this field by f of an earlier parameter's, as in ξ = f(μ) / K.
    """

    name: str
    basis: sparse.csr_array
    prior: Prior
    scale: float
    link: Link = Link()
    lattice: Lattice | None = None
    banks: Banks | None = None
    labels: tuple[str, ...] = ()
    offset: np.ndarray | float = 0.0
    pattern: np.ndarray | float = 1.0
    times: tuple[str, Link] | None = None

    @property
    def nodes(self) -> np.ndarray:
        """The centres of a field's splines."""
        nodes = cast(Lattice, self.lattice).nodes
        return nodes[self.banks.splines] if self.banks else nodes

    def field(self, coefficients: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """The local values, and their derivative in the coefficients."""
        values, slopes = self.link(self.offset + self.basis @ coefficients)
        return self.pattern * values, scaled_rows(self.pattern * slopes, self.basis)


class Parameters:
    """The unknowns of one stage as one vector, which every rank holds, and the `known` fields."""

    def __init__(self, parameters: Iterable[Parameter], known: Fields) -> None:
        self.named, self.known = {p.name: p for p in parameters}, known
        counts = [p.basis.shape[1] for p in self.named.values()]
        self.parts, self.size = dict(zip(self.named, slices(counts), strict=True)), sum(counts)
        self.mean = np.concatenate([p.prior.mean for p in self.named.values()])
        scales = np.array([p.scale for p in self.named.values()])
        #: metric @ step² is the sum over the parameters of mean((step / scale)²).
        self.metric = np.repeat(1 / (counts * scales**2), counts)

    def __iter__(self) -> Iterator[tuple[Parameter, slice]]:
        return zip(self.named.values(), self.parts.values(), strict=True)

    def split(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        return {name: vector[part] for name, part in self.parts.items()}

    def joined(self, pieces: Mapping[str, np.ndarray]) -> np.ndarray:
        """The vector with these pieces, and otherwise the priors' means."""
        return np.concatenate([pieces.get(p.name, p.prior.mean) for p, _ in self])

    def fields(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        return self.linearised(vector)[0]

    def constants(self, vector: np.ndarray) -> dict[str, float]:
        """The values of the parameters that are not fields, by their labels."""
        values = {p.name: p.link(vector[part][: len(p.labels)])[0] for p, part in self}
        found: dict[str, float] = {}
        for p in (p for p in self.named.values() if p.labels):
            factor = p.times[1](values[p.times[0]])[0] if p.times else 1
            found |= dict(zip(p.labels, (factor * values[p.name]).tolist(), strict=True))
        return found

    def linearised(
        self, vector: np.ndarray
    ) -> tuple[dict[str, np.ndarray], dict[str, sparse.csr_array]]:
        """All the fields, and each unknown one's derivative in the whole vector."""
        fields, tangents = dict(self.known), dict[str, sparse.csr_array]()
        for parameter, part in self:
            values, own = parameter.field(vector[part])
            entries = own.data, own.indices + part.start, own.indptr
            tangent = sparse.csr_array(entries, (len(values), self.size))
            if parameter.times:
                other, function = parameter.times
                factor, slope = function(fields[other])
                tangent = scaled_rows(factor, tangent)
                if other in tangents:
                    tangent += scaled_rows(values * slope, tangents[other])
                values = values * factor
            fields[parameter.name], tangents[parameter.name] = values, tangent
        return fields, tangents

    def stiffness(self, vector: np.ndarray, gradients: Fields) -> np.ndarray:
        """This rank's share of the Hessian term ∂J/∂field · link″, which Gauss-Newton omits.

        Its positive part is lumped onto the diagonal. At an active bound link′ vanishes, and this
        is the only curvature from the data. `gradients` are additive arrays of ∂J/∂field.
        """
        found = np.zeros(self.size)
        for p, part in self:
            bend = p.pattern * p.link.bend(p.offset + p.basis @ vector[part]) * (not p.times)
            found[part] = np.maximum(gradients[p.name] * bend, 0) @ abs(p.basis)
        return found


def scaled_rows(factors: np.ndarray, matrix: sparse.csr_array) -> sparse.csr_array:
    """diag(factors) @ matrix."""
    entries = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
