"""Treatments. Doses kill cells at a rate that is one UFL expression; surgery removes them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import batched
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import ufl
from dolfinx.mesh import MeshTags
from ufl.core.expr import Expr

from tumor_fem.errors import InputError
from tumor_fem.function_space import Space
from tumor_fem.model.fields import FieldLike, vertex_values
from tumor_fem.parallel import largest

# A fraction of radiation lasts this share of the shortest gap in its schedule.
_PULSE = 1e-3
# One time step may lower the logarithm of the density by at most this during a fraction.
_MOST_KILL = 0.12


@dataclass(frozen=True)
class Schedule:
    """Doses at times. A scan at the time of a dose shows the tumour just before it.

    Attributes:
        doses: one for each time, or one for all.
        kills: the name of the species that it kills, or several; by default all cells.
    """

    #: The settings for which the name of a parameter may stand.
    RATES: ClassVar[tuple[str, ...]] = ()
    #: Those of them that the kill rate divides by.
    DIVISORS: ClassVar[tuple[str, ...]] = ()

    times: Sequence[float]
    doses: float | Sequence[float]
    kills: str | Sequence[str] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        times, doses = np.array(self.times, dtype=float), np.ravel(self.doses).astype(float)
        name = type(self).__name__.lower()
        if times.ndim != 1 or len(doses) not in (1, len(times)):
            raise InputError(f"{name} has {times.size} times but {len(doses)} doses")
        numbers: dict[str, Any] = {
            key: value
            for key, value in vars(self).items()
            if isinstance(value, Real) or (key in self.RATES and not isinstance(value, str))
        }
        for key in self.DIVISORS:
            if key in numbers and numbers[key] <= 0:
                raise InputError(f"{name}: {key} must be positive")
        if not all(0 <= number < np.inf for number in (*times, *doses, *numbers.values())):
            raise InputError(f"{name}: times, doses and rates must be finite and not negative")
        if len(set(times)) < len(times):
            raise InputError(f"{name} has two doses at one time; add them up, or correct the time")
        if self.kills is not None and not self.kills:
            raise InputError(f"{name} must kill at least one species")

    def victims(self, cells: Sequence[str]) -> list[str]:
        """The names of the species that it kills, in a model that has these kinds of cell."""
        named = [self.kills] if isinstance(self.kills, str) else self.kills
        return list(dict.fromkeys(named or cells))

    @property
    def parameters(self) -> list[str]:
        return [name for key in self.RATES if isinstance(name := getattr(self, key), str)]

    def _rates(self, values: Mapping[str, Any]) -> list[Any]:
        """The `RATES`, with these values for those that are named."""
        given = (getattr(self, key) for key in self.RATES)
        return [values[rate] if isinstance(rate, str) else rate for rate in given]

    @property
    def _duration(self) -> float:
        gaps = np.diff(np.unique([0, *self.times]))
        return _PULSE * float(gaps.min() if len(gaps) else 1)

    def amounts(self) -> np.ndarray:
        return np.broadcast_to(np.ravel(self.doses), len(self.times)).astype(float)

    def given_at(self) -> list[float]:
        """The times of the doses that are not 0."""
        return np.array(self.times, dtype=float)[self.amounts() > 0].tolist()

    def before(self, time: float) -> Self:
        """The same treatment without the doses from `time` on."""
        return replace(self, doses=list(self.amounts() * (np.array(self.times) < time)))


@dataclass(frozen=True)
class Radiotherapy(Schedule):
    """Each fraction of dose d leaves the share exp(−αd − βd²) of the cells: linear-quadratic.

    Attributes:
        alpha: α, per unit of dose, or the name of a parameter.
        alpha_beta: the ratio α/β, in units of dose, or a name.
        dose_map: the share of each dose that a place receives.
    """

    RATES = ("alpha", "alpha_beta")
    DIVISORS = ("alpha_beta",)

    alpha: float | str
    alpha_beta: float | str = 10.0
    dose_map: FieldLike = 1.0

    def level(self, time: float) -> float:
        """The dose being given just before `time`."""
        progress = (time - np.array(self.times)) / self._duration
        return float(self.amounts() @ ((progress > 1e-4) & (progress <= 1 + 1e-4)))

    def kill_rate(self, dose: Expr, values: Mapping[str, Any]) -> Expr:
        alpha, alpha_beta = self._rates(values)
        return alpha * dose * (1 + dose / alpha_beta) / self._duration

    def breaks(self, largest_share: float, sizes: Mapping[str, float]) -> list[float]:
        """Times that steps must land on, for parameters of these sizes."""
        kills = self.kill_rate(self.amounts() * largest_share, sizes) * self._duration
        return [
            float(time + self._duration * share)
            for time, kill in zip(self.times, kills, strict=True)
            if kill > 0
            for share in np.linspace(0, 1, int(min(kill / _MOST_KILL, 500)) + 2)
        ]


@dataclass(frozen=True)
class Chemotherapy(Schedule):
    """Cells die at `efficacy` times the drug's level, which each dose raises and which decays.

    Attributes:
        efficacy: the death rate per unit of dose, or the name of a parameter.
        half_life: of the drug, or a name.
        dose_map: the share of each dose that reaches a place.
    """

    RATES = ("efficacy", "half_life")
    DIVISORS = ("half_life",)

    efficacy: float | str
    half_life: float | str
    dose_map: FieldLike = 1.0

    def level(self, time: float) -> float:
        """The drug's level just before `time`."""
        ages = (time - np.array(self.times)) / self.half_life
        return float(self.amounts() @ np.where(ages > 1e-7, 0.5 ** np.abs(ages), 0))

    def level_for(self, time: Expr, half_life: Expr) -> Expr:
        """The same in UFL, for a half-life that is a parameter."""
        doses = zip(map(float, self.times), self.amounts().tolist(), strict=True)
        terms = [
            ufl.conditional(
                time > given + 1e-4 * self._duration,
                dose * ufl.exp((given - time) * np.log(2) / half_life),
                0,
            )
            for given, dose in doses
        ]
        # Adding in pairs keeps the expression shallow enough for UFL's recursion.
        while len(terms) > 1:
            terms = [sum(pair) for pair in batched(terms, 2)]
        return sum(terms)

    def kill_rate(self, level: Expr, values: Mapping[str, Any]) -> Expr:
        return self._rates(values)[0] * level

    def breaks(self, _: float, sizes: Mapping[str, float]) -> list[float]:
        """Times that steps must land on: each dose, and a few more so that none is skipped."""
        given = np.sort(self.given_at())
        after = given[:, None] + self._rates(sizes)[1] * np.array([0, 2, 6, 14])
        return after[after < np.append(given[1:], np.inf)[: len(given), None]].tolist()


@dataclass(frozen=True)
class Surgery:
    """Removes the cells in a cavity, whose wall no cell crosses afterwards.

    Attributes:
        time: a scan at this time shows the tumour just before the operation.
        cavity: a field that exceeds ½ inside it.
    """

    time: float
    cavity: FieldLike

    def __post_init__(self) -> None:
        if not 0 <= self.time < np.inf:
            raise InputError(f"surgery: the time must be 0 or later, not {self.time}")

    def given_at(self) -> list[float]:
        return [float(self.time)]

    def before(self, time: float) -> Self | None:
        return self if self.time < time else None

    def removed(self, space: Space, tissues: MeshTags | None = None) -> np.ndarray:
        """Which local vertices lie in the cavity. Collective."""
        inside = vertex_values(self.cavity, space, "the cavity", tissues) > 0.5
        if not largest(space.comm, inside):
            raise InputError(
                f"the cavity of the surgery at time {self.time:g} holds no vertex of the mesh; "
                "check its place and its labels, or make the mesh finer"
            )
        return inside


Treatment = Radiotherapy | Chemotherapy | Surgery
