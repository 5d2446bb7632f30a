"""What a scan shows: a formula of the species, at each vertex."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import ufl
from scipy import sparse

from tumor_fem.errors import InputError
from tumor_fem.function_space import Space
from tumor_fem.model.formula_parser import Formula
from tumor_fem.model.laws import LEAST_DENSITY
from tumor_fem.model.nodal import compile_nodal

#: The name of the sum of the species that are cells.
SUM = "rho"
# Gauss-Newton steps that match a formula which is not linear. One would do for a linear one.
_STEPS = 6
# A species that is absent may still take this share of a correction.
_LEAST_SHARE = 1e-3


class View:
    """A weighted sum of the species. `name` is the same for all formulas that are equal."""

    linear = True

    def __init__(self, name: str, weights: np.ndarray) -> None:
        self.name, self.weights = name, weights
        #: The number of the species that it shows by itself, or None.
        self.alone = int(weights.argmax()) if np.abs(weights).sum() == weights.max() == 1 else None

    def of(self, state: np.ndarray) -> np.ndarray:
        """Its vertex values, which may alias the state."""
        columns = state.reshape(-1, len(self.weights))
        return columns @ self.weights if self.alone is None else columns[:, self.alone]

    def slopes(self, state: np.ndarray) -> np.ndarray:
        """[vertex, species]: the derivatives of `of`."""
        return np.broadcast_to(self.weights, state.reshape(-1, len(self.weights)).shape)

    def pushed(self, state: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The change of its values, to first order in that of the state."""
        return np.sum(self.slopes(state) * change.reshape(-1, len(self.weights)), axis=1)

    def pulled(self, state: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """A derivative in its values, as one in the state."""
        return (self.slopes(state) * slope[:, None]).ravel()

    def chained(self, state: np.ndarray, matrix: sparse.csr_array) -> sparse.csr_array:
        """Likewise for each row of a matrix."""
        count = len(self.weights)
        entries = (matrix.data[:, None] * self.slopes(state)[matrix.indices]).ravel()
        columns = (count * matrix.indices[:, None] + np.arange(count, dtype=np.int32)).ravel()
        found = sparse.csr_array(
            (entries, columns, count * matrix.indptr), (matrix.shape[0], len(state))
        )
        found.eliminate_zeros()
        return found


class _Curved(View):
    """Any other formula. Its `weights` are only its slopes at some state."""

    linear = False

    def __init__(
        self, name: str, species: Sequence[str], cells: Sequence[str], space: Space
    ) -> None:
        functions = [space.function() for _ in species]
        self._arrays = [function.x.array for function in functions]
        positive = {
            n: ufl.max_value(f, LEAST_DENSITY) for n, f in zip(species, functions, strict=True)
        }
        symbols = {SUM: sum(positive[name] for name in cells)} | positive
        expression = Formula(name, symbols).to_ufl(symbols)
        self._value = compile_nodal(expression, space)
        self._slopes = [compile_nodal(ufl.diff(expression, f), space) for f in functions]
        self.name, self.alone, self.weights = name, None, np.zeros(len(species))

    def _set(self, state: np.ndarray) -> np.ndarray:
        for k, array in enumerate(self._arrays):
            array[:] = state[k :: len(self._arrays)]
        return np.zeros(len(array))

    def of(self, state: np.ndarray) -> np.ndarray:
        return self._set(state) + self._value()

    def slopes(self, state: np.ndarray) -> np.ndarray:
        zero = self._set(state)
        return np.column_stack([zero + slope() for slope in self._slopes])


class Views:
    """The view of each formula of some species. Looking one up is collective the first time."""

    def __init__(self, space: Space, species: Sequence[str], cells: Sequence[str] = ()) -> None:
        """`cells` are the species that count in the sum; by default all."""
        self._space, self.species, self.cells = space, species, cells or species
        units = zip(species, np.eye(len(species)), strict=True)
        self._known = {SUM: View(SUM, np.array([float(name in self.cells) for name in species]))}
        self._known |= {n: View(n, unit) if species[1:] else self._known[SUM] for n, unit in units}

    def __getitem__(self, formula: str) -> View:
        if formula not in self._known:
            self._known[formula] = self._made(formula)
        return self._known[formula]

    def share(self, formula: str) -> float:
        """How many of the kinds of cell a formula holds, from 0 for none to 1 for all."""
        return np.count_nonzero(self[formula].weights * self[SUM].weights) / len(self.cells)

    @cached_property
    def _probes(self) -> np.ndarray:
        """A few states of one vertex, of many sizes, at which unequal formulas would differ."""
        shares = np.random.default_rng(0).uniform(0.5, 1, (8, len(self.species)))
        return shares * np.geomspace(1e-3, 1e4, len(shares))[:, None]

    def _probed(self, view: View) -> np.ndarray:
        return np.array([view.of(np.tile(probe, self._space.size))[0] for probe in self._probes])

    def _made(self, formula: str) -> View:
        curved, size = _Curved(formula, self.species, self.cells, self._space), self._space.size
        values = self._probed(curved)
        empty = curved.of(np.zeros(size * len(self.species)))[0]
        if not (np.isfinite(values).all() and abs(empty) < 1e-12 * values.max()):
            raise InputError(
                f"cannot show {formula!r}: like a density, the formula must be 0 where there are "
                "no cells, and elsewhere defined and at times positive"
            )
        for view in self._known.values():
            if np.allclose(self._probed(view), values, rtol=1e-12, atol=0):
                return view
        curved.weights = curved.slopes(np.tile(self._probes[0], size))[0]
        linear = np.allclose(self._probes @ curved.weights, values, rtol=1e-12, atol=0)
        return View(formula, curved.weights) if linear else curved

    def matching(
        self, shown: Mapping[str, np.ndarray], guess: np.ndarray, held: np.ndarray | bool = False
    ) -> np.ndarray:
        """The state nearest to a guess in which formulas take these values, but never below 0.

        At each vertex it minimises Σ change² / density, so the species that the formulas do not
        tell apart keep their shares. Those marked as `held` do not change.
        """
        state, free = guess.copy(), ~np.broadcast_to(held, len(self.species))
        columns, left = state.reshape(-1, len(free)), {}
        for formula, values in shown.items():
            if (alone := (view := self[formula]).alone) is not None and free[alone]:
                columns[:, alone], free[alone] = values, False
            else:
                left[view] = values
        for _ in range(_STEPS * bool(left and free.any())):
            least = _LEAST_SHARE * np.abs(np.column_stack([columns, *left.values()])).max(axis=1)
            roots = np.sqrt(np.abs(columns) + least[:, None]) * free
            slopes = np.stack([view.slopes(state) * roots for view in left], axis=1)
            gaps = np.column_stack([values - view.of(state) for view, values in left.items()])
            columns += roots * np.einsum("vsk,vk->vs", np.linalg.pinv(slopes), gaps)
            columns[:, free] = np.maximum(columns[:, free], 2 * LEAST_DENSITY)
        return state
