"""Starting points for a sweep's solves, from the solves before them."""

import numpy as np
from scipy.linalg import lapack

from tumor_fem.function_space import Space
from tumor_fem.parallel import summed

_MEMORY = 8
# Inputs are compared at about this many vertices.
_SAMPLE = 3000
# Combinations of the past whose squares are below this share of its steps' are rounding.
_RIDGE = 1e-13


class Guesses:
    """Learns a smooth map from its last few pairs of input and output, of `size` local values.

    The step to a new input is fitted by the steps between the earlier ones, and the output takes
    the same combination of its own steps, as in Anderson's acceleration. Collective.
    """

    def __init__(self, space: Space, size: int) -> None:
        self._comm, self._count = space.comm, 0
        self._sample = np.arange(0, space.owned, max(space.vertex_count // _SAMPLE, 1))
        self._inputs = np.zeros((_MEMORY, len(self._sample)))
        self._outputs = np.zeros((_MEMORY, size))
        self._gram = np.zeros((_MEMORY, _MEMORY))
        self._input: np.ndarray | None = None
        self._output = np.zeros(size)

    def guess(self, given: np.ndarray) -> np.ndarray:
        """The output to expect, which is zero at first. `learn` must follow."""
        last, self._input = self._input, given[self._sample]
        if last is None:
            return self._output
        step, slot, known = self._input - last, self._count % _MEMORY, min(self._count, _MEMORY)
        sums = summed(self._comm, np.append(self._inputs @ step, step @ step))
        ridge = (_RIDGE * self._gram.trace() + 1e-300) * np.eye(_MEMORY)
        weights = lapack.dposv(self._gram + ridge, sums[:-1])[1]
        sums[slot], self._count = sums[-1], self._count + 1
        self._inputs[slot], self._gram[slot], self._gram[:, slot] = step, sums[:-1], sums[:-1]
        return self._output + weights[:known] @ self._outputs[:known]

    def learn(self, output: np.ndarray) -> None:
        if self._count:
            np.subtract(output, self._output, out=self._outputs[(self._count - 1) % _MEMORY])
        self._output = output
