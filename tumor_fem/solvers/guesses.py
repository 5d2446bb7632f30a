"""Initial guesses for the implicit stages M(U − w) + τ R(U) = 0, from the solves before them."""

import numpy as np
from scipy.linalg import lapack

from tumor_fem.function_space import Layout
from tumor_fem.parallel import summed, total

_MEMORY = 8
# States are compared at about this many of their values.
_SAMPLE = 3000
# The ridge of the least-squares fit, relative to the trace of its Gram matrix.
_RIDGE = 1e-13
# The history is dropped if τ changes by more than this factor, or w by more than its own norm.
_ALIKE = 4


class Guesses:
    """Learns the rate (U − w)/τ of a stage as a function of w, both of `size` local values.

    The newest increment of w is fitted by least squares with the last few increments, and the rate
    changes by the same combination of its own increments, as in Anderson acceleration. Collective.
    """

    def __init__(self, layout: Layout, size: int) -> None:
        self._comm, self._size, self._tau, vertices = layout.comm, size, np.inf, layout.index_map
        stride = max(vertices.size_global * layout.count // _SAMPLE, 1)
        self._sample = layout.places(np.arange(0, vertices.size_local, stride))
        self._sampled, self._rate = np.zeros(len(self._sample)), np.zeros(size)

    def forget(self) -> None:
        self._tau = np.inf

    def guess(self, base: np.ndarray, tau: float) -> np.ndarray:
        """The U to expect from w = `base`. `learn` must follow."""
        sampled, ratio = base[self._sample], tau / self._tau
        step = sampled - self._sampled
        self._base, self._sampled, self._tau = base, sampled, tau
        if 1 / _ALIKE < ratio < _ALIKE and total(self._comm, sampled @ sampled - step @ step) > 0:
            return base + tau * (self._rate + self._change(step))
        self._count, self._rate = 0, np.zeros(self._size)
        self._steps = np.zeros((_MEMORY, len(self._sample)))
        self._changes = np.zeros((_MEMORY, self._size))
        self._gram = np.zeros((_MEMORY, _MEMORY))
        return base

    def learn(self, solved: np.ndarray) -> None:
        rate = (solved[: self._size] - self._base) / self._tau
        if self._count:
            np.subtract(rate, self._rate, out=self._changes[(self._count - 1) % _MEMORY])
        self._rate = rate

    def _change(self, step: np.ndarray) -> np.ndarray | float:
        """The predicted change of the rate for this increment of w."""
        slot, known = self._count % _MEMORY, min(self._count, _MEMORY)
        sums = summed(self._comm, np.append(self._steps @ step, step @ step))
        ridge = (_RIDGE * self._gram.trace() + 1e-300) * np.eye(_MEMORY)
        weights = lapack.dposv(self._gram + ridge, sums[:-1])[1]
        sums[slot], self._count = sums[-1], self._count + 1
        self._steps[slot], self._gram[slot], self._gram[:, slot] = step, sums[:-1], sums[:-1]
        change = weights[:known] @ self._changes[:known]
        # A stable stage changes U − w by no more than w changes. A larger prediction comes from
        # explicit dependence on time, such as a dose, which the fit has attributed to w; it is
        # discarded.
        moved = self._tau * change[self._sample]
        return change if total(self._comm, moved @ moved) <= sums[-1] else 0.0
