"""The densities of all the species as one array, with those of each vertex side by side."""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np
from scipy import sparse

from tumor_fem.function_space import Layout, Space


class States(Layout):
    """The layout of a blocked P1 space, with the lumped mass of the whole body. Collective.

    Attributes:
        starts: for each species, the name of the field that holds its density at the first time.
    """

    def __init__(self, space: Space, starts: Sequence[str], counted: Sequence[bool]) -> None:
        """`counted` says of each species whether it is cells."""
        super().__init__(space.index_map, space.comm, len(starts))
        self.space, self.starts, self._counted = space, tuple(starts), counted
        self.mass_share = self.each(space.mass_share * space.weights)
        self.mass = self.collect(self.mass_share)

    def each(self, values: np.ndarray) -> np.ndarray:
        """The same vertex values for every species. The result may alias them."""
        return values if self.count == 1 else np.repeat(values, self.count)

    def join(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """A state from the vertex values of each species, which it may alias."""
        if self.count == 1:
            return parts[0]
        state = np.empty(self.count * len(parts[0]))
        for part, values in zip(self.split(state), parts, strict=True):
            part[:] = values
        return state

    def split(self, state: np.ndarray) -> list[np.ndarray]:
        """Views of each species' values."""
        return [state[k :: self.count] for k in range(self.count)]

    def total(self, state: np.ndarray) -> np.ndarray:
        """The sum of all the components, which may alias the state."""
        first, *others = self.split(state)
        return sum(others, first)

    def cells(self, state: np.ndarray) -> np.ndarray:
        """Likewise of the species that are cells."""
        first, *others = compress(self.split(state), self._counted)
        return sum(others, first)

    def start(self, fields: Mapping[str, np.ndarray]) -> np.ndarray:
        """The state that some fields hold as `starts`. A species that they lack is 0."""
        zero = np.zeros(self.space.size)
        return self.join([fields.get(name, zero) for name in self.starts])

    def as_start(self, state: np.ndarray) -> dict[str, np.ndarray]:
        """The inverse of `start`."""
        return dict(zip(self.starts, self.split(state), strict=True))

    def labelled(self, state: np.ndarray, name: str) -> dict[str, np.ndarray]:
        """As a result holds it: the sum by this name, and each species with its prefix."""
        own = {key.removesuffix("rho0") + name: v for key, v in self.as_start(state).items()}
        return {name: self.cells(state)} | {key: np.ascontiguousarray(v) for key, v in own.items()}

    def lifted(self, tangents: Mapping[str, sparse.csr_array]) -> dict[str, sparse.csr_array]:
        """Matrices with a row for each vertex, as matrices with a row for each value of a state.

        Those of the `starts` add up to one, named "rho0". A coefficient's rows are repeated for
        every species, as `Operator.derivative` expects.
        """
        found: dict[str, sparse.csr_array] = {}
        for name, tangent in tangents.items():
            own = [name == start or name not in self.starts for start in self.starts]
            rows = sparse.csr_array(sparse.kron(tangent, sparse.csr_array(np.c_[own] * 1.0), "csr"))
            key = "rho0" if name in self.starts else name
            found[key] = found[key] + rows if key in found else rows
        return found
