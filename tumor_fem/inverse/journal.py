"""Where a running fit reports its progress and keeps what it needs to go on after a kill."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tumor_fem.inverse.optimiser import Function, Stage

#: Numbers, text, lists and arrays by name, the same on all ranks or needed on rank 0 alone.
Record = dict[str, Any]


class Journal:
    """Reports to a callable and keeps nothing. `Checkpoints` adds the keeping."""

    def __init__(self, progress: Callable[[str], None] | None = None) -> None:
        self.say = progress or (lambda _: None)

    def report(self, stage: Stage) -> None:
        self.say(f"{stage.name}: iteration {stage.iterations}, objective {stage.history[-1]:.6g}")

    def recall(self, key: str) -> Record | None:
        """What was last kept under a key. Collective."""
        return None

    def keep(self, key: str, record: Callable[[], Record], always: bool = False) -> None:
        """Store a record, unless one was stored a moment ago and `always` is off. Collective."""


class Replayed:
    """A function of a short vector, whose evaluations are kept in a journal under `key`.

    A resumed optimiser asks for the same points again and gets them without a solve, so it comes
    to its last iterate with all that it had learned. `tag` tells one descent from another.
    """

    def __init__(self, function: Function, journal: Journal, key: str, tag: str) -> None:
        self._function, self._journal, self._key, self._tag = function, journal, key, tag
        record = journal.recall(key)
        self._rows = list(record["rows"]) if record and record["tag"] == tag else []

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        for row in self._rows:
            if np.linalg.norm(row[: len(x)] - x) <= 1e-7 * np.linalg.norm(x):
                return float(row[len(x)]), row[len(x) + 1 :]
        value, gradient = self._function(x)
        self._rows.append(np.concatenate([x, [value], gradient]))
        self._journal.keep(self._key, lambda: {"tag": self._tag, "rows": np.array(self._rows)})
        return value, gradient
