"""Matrices on a state of several species, from a P1 block for each pair that is coupled."""

from collections.abc import Collection, Mapping
from itertools import chain

import numpy as np

from tumor_fem.model.states import States
from tumor_fem.solvers.pattern import Derivative, Pattern, Sparsity

#: The numbers of the species of a block's rows, and of its columns.
type Pair = tuple[int, int]


class Blocks(Sparsity):
    """The symmetric pattern that holds the `wide` blocks whole, and the `nodal` ones' diagonals."""

    def __init__(
        self, states: States, pattern: Pattern, wide: Collection[Pair], nodal: Collection[Pair]
    ) -> None:
        self._states, count = states, states.count
        if count == 1:
            super().__init__(states, pattern.rows, pattern.columns)
            return
        vertices = np.arange(pattern.space.size)
        whole = {(i, j): (count * pattern.rows + i, count * pattern.columns + j) for i, j in wide}
        diagonals = {(i, j): (count * vertices + i, count * vertices + j) for i, j in nodal}
        rows, columns = np.hstack([*chain(whole.values(), diagonals.values())]).astype(np.int64)
        keys = np.unique([rows * states.size + columns, columns * states.size + rows])
        super().__init__(states, *np.array(np.divmod(keys, states.size), np.int32))
        self._whole, self._diagonals = (
            {pair: self.find(*spots).astype(np.intp) for pair, spots in blocks.items()}
            for blocks in (whole, diagonals)
        )

    def joined(self, blocks: Mapping[Pair, Derivative]) -> Derivative:
        count = self._states.count
        if count == 1:
            return blocks.get((0, 0), Derivative())
        needed = any(i != j or block.entries is not None for (i, j), block in blocks.items())
        diagonal, entries = np.zeros(self._states.size), np.zeros(len(self.rows) * needed)
        for (i, j), block in blocks.items():
            if block.entries is not None:
                entries[self._whole[i, j]] = block.entries
            if block.diagonal is not None and i == j:
                diagonal[i::count] = block.diagonal
            elif block.diagonal is not None:
                entries[self._diagonals[i, j]] += block.diagonal
        return Derivative(diagonal, entries if needed else None)
