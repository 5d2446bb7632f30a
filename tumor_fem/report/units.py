"""The units in which a run's lengths, times and coefficients are shown."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tumor_fem.case.timeline import TIME_WORDS
from tumor_fem.function_space import SYMMETRIES
from tumor_fem.report.wording import moment, number, power_text, species_of

MEASURES = {1: "length", 2: "area", 3: "volume"}
#: A density is in whatever unit the scans' values and thresholds are.
DENSITY = "data units"


@dataclass(frozen=True)
class Units:
    """Those of a summary. Each has a wording for when the case does not state it."""

    dim: int
    length_unit: str | None = None
    time_unit: str | None = None
    origin: str | None = None
    exponent: float | str = 0.0
    assumed: bool = False
    named: tuple[str, ...] = ()
    symmetry: str | None = None

    @classmethod
    def of(cls, summary: Mapping[str, Any], dim: int) -> "Units":
        origin = summary.get("time_origin")
        time = "day" if origin else summary.get("time_unit")
        length = summary.get("unit") or summary.get("assumed_unit")
        assumed = length != summary.get("unit")
        named = tuple(summary.get("parameters") or ())
        exponent, symmetry = summary.get("exponent") or 0.0, summary.get("symmetry")
        return cls(dim, length, time, origin, exponent, assumed, named, symmetry)

    @property
    def body_dim(self) -> int:
        return SYMMETRIES[self.symmetry] if self.symmetry else self.dim

    @property
    def length(self) -> str:
        return "µm" if self.length_unit == "um" else self.length_unit or "mesh units"

    @property
    def measure(self) -> str:
        """What a region's size is called in this dimension."""
        return MEASURES[self.body_dim]

    @property
    def volume(self) -> str:
        return self.length + ("", "²", "³")[self.body_dim - 1]

    @property
    def time(self) -> str:
        return (
            f"{self.time_unit}s" if self.time_unit in TIME_WORDS else self.time_unit or "time units"
        )

    def per_time(self, unit: str = "") -> str:
        if unit and self.time_unit:
            return f"{unit}/{self.time_unit}"
        return f"{unit} per {self.time_unit or 'unit of time'}".strip()

    def unit(self, name: str) -> str:
        """Of a field or a constant, such as "mu" or "thickness[2]".

        A ratio has none, and that of a parameter that the user named is not known.
        """
        power = f" per density^{power_text(self.exponent)}" if self.exponent else ""
        known = {
            "mu": self.per_time(),
            "xi": f"{self.per_time()} per unit of density",
            "diffusion": self.per_time(f"{self.length}²") + power,
            "front_speed": self.per_time(self.length),
            **dict.fromkeys(("thickness", "run", "length"), self.length),
            **dict.fromkeys(("rho0", "density", "capacity"), DENSITY),
        }
        stem = "rho0" if species_of(stem := name.partition("[")[0]) else stem
        return "" if "/" in name or stem in self.named else known.get(stem, "")

    def moment(self, time: float | None) -> str:
        if self.origin or not self.time_unit:
            return moment(time, self.origin)
        if self.time_unit in TIME_WORDS:
            return f"{self.time_unit} {number(time, 'g')}"
        return f"{moment(time, None)} {self.time_unit}"

    def missing(self, timed: bool = True) -> str:
        """Sentences on the units that are not known, with the keys that set them."""
        keys = {"length": "[domain] unit"} if not self.length_unit else {}
        keys |= {"time": "[model] time_unit"} if timed and not self.time_unit else {}
        guessed = f"The images state no unit, so {self.length} is assumed ([domain] unit)."
        absent = f"No unit of {' or '.join(keys)} is stated; set {' and '.join(keys.values())}."
        return " ".join([guessed] * self.assumed + [absent] * bool(keys))


def labelled(quantity: str, unit: str) -> str:
    """As on an axis, or at the head of a column."""
    return f"{quantity} ({unit})" if unit else quantity
