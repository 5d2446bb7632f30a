"""Visit the steps of a trajectory backwards within a memory budget."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from checkpoint_schedules import (
    Copy,
    EndReverse,
    Forward,
    Move,
    MultistageCheckpointSchedule,
    Reverse,
)


class _HasState(Protocol):
    @property
    def state(self) -> np.ndarray: ...


def reversed_steps[S: _HasState](
    advance: Callable[[np.ndarray, int, int], Iterator[S]], start: np.ndarray, count: int, room: int
) -> Iterator[tuple[int, S]]:
    """Yield (node, the step that ends there) from the last node to node 1.

    `advance(state, first, last)` yields the steps between two nodes. A step holds two vectors, and
    `room` vectors may be kept. If they do not all fit, a binomial schedule recomputes them.
    """
    if 2 * count <= max(room, 2):
        steps = list(advance(start, 0, count))
        while steps:
            yield len(steps), steps.pop()
        return

    state, checkpoints = start, {}
    for action in MultistageCheckpointSchedule(count, min(max(room - 2, 1), count - 1), 0):
        if isinstance(action, Forward):
            if action.write_ics:
                checkpoints[action.n0] = state
            step = deque(advance(state, action.n0, action.n1), maxlen=1)[0]
            state = step.state
        elif isinstance(action, Reverse):
            yield action.n1, step
        elif isinstance(action, Copy):
            state = checkpoints[action.n]
        elif isinstance(action, Move):
            state = checkpoints.pop(action.n)
        elif isinstance(action, EndReverse):
            return
