"""Matrices on a state of several species, from a P1 block for each pair that is coupled."""

from collections.abc import Collection, Mapping

import numpy as np

from tumor_fem.model.states import States
from tumor_fem.solvers.pattern import Derivative, Pattern, Sparsity

#: The numbers of the species of a block's rows, and of its columns.
type Pair = tuple[int, int]


class Blocks(Sparsity):
    """The symmetric pattern of the `wide` blocks, with links for those that are only diagonals."""

    def __init__(
        self, states: States, pattern: Pattern, wide: Collection[Pair], linked: Collection[Pair]
    ) -> None:
        count = states.count
        if count == 1:
            super().__init__(states, pattern.rows, pattern.columns)
            return
        wide, self._linked = (sorted({*own, *((j, i) for i, j in own)}) for own in (wide, linked))
        spots = _within(wide, count * np.array([pattern.rows, pattern.columns]))
        order = np.lexsort(spots[::-1])
        super().__init__(states, *spots[:, order])
        self._places = dict(
            zip(wide, np.argsort(order).reshape(-1, len(pattern.rows)), strict=True)
        )
        vertices = np.arange(pattern.space.size, dtype=np.int32)
        self.links = _within(self._linked, count * np.array([vertices, vertices]))
        self._last: tuple[dict[Pair, np.ndarray], np.ndarray] = {}, np.empty(0)

    def joined(self, blocks: Mapping[Pair, Derivative]) -> Derivative:
        count, size = self.layout.count, self.layout.size
        if count == 1:
            return blocks.get((0, 0), Derivative())
        diagonal, links = np.zeros(size), None
        for (i, j), block in blocks.items():
            if block.diagonal is not None and i == j:
                diagonal[i::count] = block.diagonal
            elif block.diagonal is not None:
                links = np.zeros((len(self._linked), size // count)) if links is None else links
                links[self._linked.index((i, j))] = block.diagonal
        wide = {pair: block.entries for pair, block in blocks.items() if block.entries is not None}
        entries = self._entries(wide) if wide else None
        return Derivative(diagonal, entries, None if links is None else links.ravel())

    def _entries(self, wide: dict[Pair, np.ndarray]) -> np.ndarray:
        """A flux that has not changed gives the very same array, which need not be placed again."""
        before, entries = self._last
        if wide.keys() != before.keys() or any(wide[pair] is not before[pair] for pair in wide):
            entries = np.zeros(len(self.rows))
            for pair, values in wide.items():
                entries[self._places[pair]] = values
            self._last = wide, entries
        return entries

    def mirrored(self, links: np.ndarray) -> np.ndarray:
        """Those of the transposed matrix."""
        order = [self._linked.index((j, i)) for i, j in self._linked]
        return links.reshape(len(order), -1)[order].ravel()


def _within(pairs: Collection[Pair], spots: np.ndarray) -> np.ndarray:
    """The rows and columns of these spots of the first block, in each of some blocks in turn."""
    return np.hstack([spots[:, :0], *(spots + np.array([[i], [j]], np.int32) for i, j in pairs)])
