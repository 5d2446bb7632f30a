"""What a cohort of earlier tumours says of a new one, and whether it applies to it. Serial."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tumor_fem.errors import InputError, listed

#: A law and its units, by some of these keys: reaction, exponent, laws and species, as in a fit's
#: summary; unit and time_unit, if stated; and peaks, the least and the greatest peak density.
type Kind = Mapping[str, Any]

# Scans state no unit of density. Tumours of one kind peak within this factor of each other, and the
# nearest two units, shares and percentages, are five times as far apart.
_OTHER_DENSITY = 20.0
#: The units of time that have a short name.
SHORT_FOR = {"s": "second", "min": "minute", "h": "hour", "hr": "hour", "d": "day", "wk": "week"}
UNITS = {"unit": "length", "time_unit": "time"}


class Level(NamedTuple):
    """One number of a `parameter`: a constant, its value in a tissue, or a field's mean."""

    name: str
    parameter: str
    logarithmic: bool


@dataclass(frozen=True, eq=False)
class CohortPrior:
    """A Gaussian law for a new tumour's levels, or for the logarithms of those that have them.

    Attributes:
        clock: how the levels change with the logarithm of the speed at which the whole law runs.
        variations: by a level's name, its field's usual standard deviation from place to place.
        wander: the standard deviation of that logarithm from one gap between visits to the next.
        scatter, scatter_gaps: the same as measured, with the scans' noise, and how many gaps of a
            new tumour that knowledge is worth.
        gap, span: the subjects' mean time between visits, and from the first to the last.
        source: what messages call it.
    """

    levels: tuple[Level, ...]
    mean: np.ndarray
    covariance: np.ndarray
    clock: np.ndarray
    variations: Mapping[str, float]
    wander: float
    scatter: float
    scatter_gaps: float
    gap: float
    span: float
    subjects: int
    kind: Kind
    source: str = "the cohort"

    def check(self, kind: Kind) -> None:
        """Refuse a tumour of another law or unit."""
        if fault := mismatch(self.kind, kind):
            raise InputError(
                f"{self.source} cannot be the prior, since it {fault}. Fit the cohort with this "
                "law and these units, or leave it out"
            )

    def mean_of(self, parameter: str) -> float:
        """Over a parameter's levels; 0 if it has none."""
        own = [
            m for m, one in zip(self.mean, self.levels, strict=True) if one.parameter == parameter
        ]
        return float(np.mean(own or 0))


def mismatch(theirs: Kind, ours: Kind) -> str | None:
    """How the first differs from the second, in what both of them state."""
    if "laws" in ours and (one := _law(theirs)) != (other := _law(ours)):
        return f"has {one}, and not {other}"
    for key, quantity in UNITS.items():
        one, other = (SHORT_FOR.get(u := (k.get(key) or "").casefold(), u) for k in (theirs, ours))
        if one and other and one != other:
            return f"measures {quantity} in {theirs[key]}, and not in {ours[key]}"
    if "peaks" in ours:
        (low, high), (least, most) = theirs["peaks"], ours["peaks"]
        if least > _OTHER_DENSITY * high or low > _OTHER_DENSITY * most:
            return f"has densities up to {high:.3g}, and not {most:.3g}, as if in another unit"
    return None


def _law(kind: Kind) -> str:
    terms = [f"{key} = {''.join(law.split())}" for key, law in sorted(kind["laws"].items())]
    if not (kind["species"] or "growth" in kind["laws"]):
        terms.insert(0, f"the built-in law of {kind['reaction']}")
    return listed(terms + [f"exponent = {kind['exponent']}"] * bool(kind["exponent"]))
