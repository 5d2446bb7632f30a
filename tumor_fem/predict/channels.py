"""What a forecast reports on: the sum of the species, and then each of several. Collective."""

from collections.abc import Callable, Mapping

import numpy as np

from tumor_fem.errors import InputError, listed
from tumor_fem.inverse.result import Result
from tumor_fem.model.species import prefixes, with_sum
from tumor_fem.model.views import SUM, Views
from tumor_fem.model.weak_form import Equation
from tumor_fem.parallel import largest
from tumor_fem.solvers.contours import volume_above

#: The density that counts as tumour: one for all, or one for each name. The sum's is "rho".
type Threshold = float | Mapping[str, float] | None


class Channels:
    """Each is a row of vertex values.

    Attributes:
        prefixes: by the name of each, what its fields' names begin with.
        cells: whether each is cells, and so moves with the tumour's edge.
        levels: the density that counts as tumour in each; by default half its peak in `now`.
    """

    def __init__(self, equation: Equation, now: np.ndarray, threshold: Threshold) -> None:
        self._equation, self.prefixes = equation, with_sum(equation.model.names)
        self.cells = np.array([equation.views.share(name) > 0 for name in self.prefixes])
        given = (
            threshold if isinstance(threshold, Mapping) else dict.fromkeys(self.prefixes, threshold)
        )
        if strange := given.keys() - self.prefixes.keys():
            raise InputError(
                f"a threshold is for {listed(self.prefixes)}, not for {min(strange)!r}"
            )
        halves = [0.5 * largest(equation.space.comm, row) for row in self.of(now)]
        pairs = zip(self.prefixes, halves, strict=True)
        self.levels = [given.get(name) or half or halves[0] for name, half in pairs]

    def of(self, state: np.ndarray) -> np.ndarray:
        return np.array([self._equation.views[name].of(state) for name in self.prefixes])

    def named(self, rows: np.ndarray, name: str) -> dict[str, np.ndarray]:
        return {
            prefix + name: row for prefix, row in zip(self.prefixes.values(), rows, strict=True)
        }

    def measures(self, rows: np.ndarray, time: float) -> list[tuple[float, float]]:
        """The volume and the burden of each."""
        space, tissue = self._equation.space, self._equation.cavities.tissue_at(time)
        return [
            (volume_above(space, row, level, tissue), space.integral(row))
            for row, level in zip(rows, self.levels, strict=True)
        ]

    def displaced(self, rows: np.ndarray, move: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Move the cells' channels one by one, and scale the species to add up to their sum again.

        The first axis of `rows` is the channel's.
        """
        found = rows.copy()
        whole, *species = (move(row) for row in rows[self.cells])
        parts = np.maximum(species, np.finfo(float).tiny).reshape(-1, *whole.shape)
        found[self.cells] = [whole, *(whole * (part / parts.sum(axis=0)) for part in parts)]
        return found


def predicted(found: Result, views: Views, shows: str, index: int) -> np.ndarray:
    """What a scan would show at a forecast's time of this index."""
    if shows == SUM:
        return found.arrays[f"density_{index}"]
    parts = [found.arrays[f"{p}density_{index}"] for p in prefixes(views.species).values()]
    return np.array(views[shows].of(np.column_stack(parts).ravel()))


def volume_curve(found: Result, shows: str) -> dict:
    """A forecast's volumes of the sum or of a species. It has none of other formulas."""
    return {SUM: found.summary, **found.summary["by_species"]}.get(shows, {}).get("volume", {})


def of_channels(levels: Mapping[str, float | None], views: Views) -> dict[str, float]:
    """Those of some thresholds by formula that a forecast can take."""
    return {n: level for n, level in levels.items() if level and n in with_sum(views.species)}
