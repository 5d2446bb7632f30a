"""What a fit found and what it assumed, in plain words and with units."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from tumor_fem.io.store.results import Gathered
from tumor_fem.report.units import DENSITY, Units
from tumor_fem.report.wording import number, species_of, stated_kinds, symbol

#: For each quantity, its name and its meaning.
_FOUND = {
    "front_speed": (
        "Front speed",
        "how fast the tumour's edge moved outwards between the visits, on average; it need not be "
        "the speed 2√(γμ) of a fully developed wave",
    ),
    "mu": ("Growth rate μ", "how fast cells multiply where they have room"),
    "xi": ("Saturation ξ", "how crowding slows growth, which stops at the density μ/ξ"),
    "diffusion": ("Diffusivity", "how fast cells spread into the tissue around them"),
    "capacity": ("Capacity μ/ξ", "the density at which growth stops"),
    "rho0": ("Initial density ρ₀", "the density at time 0"),
    "thickness": (
        "Front thickness",
        "√(γ/μ): beyond the outline, the density falls by a factor of e over about this distance",
    ),
    "run": ("Distance run", "2√(γμ) times the tumour's age: how far its front has travelled"),
}
_DECAY_RATE = ("Decay rate μ", "how fast cells are lost at low density")
#: For each key of the case file, what it is and the quantity whose unit it has.
_ASSUMED = {
    "model.exponent": ("Dependence of diffusion on density: the power κ in γ ∝ ρ^κ", ""),
    "model.capacity": ("Carrying capacity: the highest density that the tissue holds", "density"),
    "model.front_thickness": (
        "Thickness of the front: beyond the visible edge, the density falls by a factor of e over "
        "this distance",
        "length",
    ),
    "snapshots.noise": ("Noise of one measured value, as a standard deviation", "density"),
    "errors.hidden_below": ("Detection limit: lower densities read as zero", "density"),
    "errors.restart": ("Nudging: the share of the way that the model is moved to each scan", ""),
}
_PRIOR = {
    "mean": "{}: the value expected before the fit (prior mean)",
    "std": "{}: the variation from place to place expected before the fit (prior SD)",
}


class Finding(NamedTuple):
    key: str
    name: str
    meaning: str
    value: str
    interval: str


class Assumption(NamedTuple):
    """`key` is as in the summary, and `setting` as in the case file."""

    key: str
    name: str
    value: str
    reason: str

    @property
    def setting(self) -> str:
        section, _, name = self.key.rpartition(".")
        return f"[[{section}]] {name}" if section == "snapshots" else f"[{section}] {name}"


def findings(summary: Mapping[str, Any], units: Units) -> list[Finding]:
    """The front's speed, the constants, and the means of the fields that do not vary."""
    values = {key: summary[key] for key in ["front_speed"] if summary.get(key) is not None}
    values |= summary.get("constants") or {}
    intervals, found = summary.get("intervals") or {}, []
    rows = [(key, value, intervals.get(key), "") for key, value in values.items()]
    for key, (mean, *ends) in (summary.get("uniform") or {}).items():
        rows.append(
            (key, mean, ends, ". This is its mean: the scans cannot resolve any variation in it")
        )
    for key, value, ends, remark in rows:
        (name, meaning), unit = described(key, summary), units.unit(key)
        if key in summary.get("poorly_determined", ()):
            name += " (poorly determined)"
        interval = " to ".join(number(end, ".3g") for end in ends or ())
        found.append(Finding(key, name, meaning + remark, _amount(value, unit), interval))
    return found


def assumptions(result: Gathered, units: Units) -> list[Assumption]:
    """What the user fixed, and then what the fit took for granted unless told."""
    found = list(_given(result, units))
    for key, item in (result.summary.get("assumptions") or {}).items():
        name, like = _ASSUMED.get(key, (key, ""))
        if key == "model.capacity" and any(
            "growth" in law for law in result.summary.get("laws") or ()
        ):
            name = "Scale of density for the start's front and for outlines; not the law's own"
        if prior := re.fullmatch(r"prior\.(\w+)\.(mean|std)", key):
            name, like = _PRIOR[prior[2]].format(described(prior[1], result.summary)[0]), prior[1]
        # One visit has no time: its rates are per age of the tumour.
        ageless = "origins" in result.summary
        unit = (Units(units.dim, units.length_unit, "tumour age") if ageless else units).unit(like)
        found.append(Assumption(key, name, _amount(item["value"], unit), item["reason"]))
    return found


def _given(result: Gathered, units: Units) -> Iterator[Assumption]:
    summary = result.summary
    if levels := sorted({o.get("threshold") or 0 for o in summary.get("observations") or ()} - {0}):
        yield Assumption(
            "snapshots.threshold",
            "Density at a segmentation's outline",
            f"{', '.join(number(level, '.3g') for level in levels)} ({DENSITY})",
            "given with the scans",
        )
    settings = (summary.get("provenance") or {}).get("settings")
    for name in (n for n, kind in stated_kinds(summary).items() if kind == "known"):
        section, value = "model" if name == "diffusion" else "known", "as given"
        given = (settings or {}).get(section, {}).get(name)
        # A law of diffusion in ρ is no field, so only a case's own numbers can be quoted for it.
        if name in result.arrays and (
            section == "known" or settings and not isinstance(given, str)
        ):
            ends = (number(end(result.arrays[name]), ".3g") for end in (np.min, np.max))
            value = f"{' to '.join(dict.fromkeys(ends))} {units.unit(name)}"
        title = described(name, summary)[0]
        lone = (summary.get("species") or [""])[0] * (name == "rho0")
        key = f"species.{own}.start" if (own := species_of(name) or lone) else f"{section}.{name}"
        yield Assumption(key, title, value, "held fixed, and not fitted")


def described(key: str, summary: Mapping[str, Any]) -> tuple[str, str]:
    """For keys such as "mu", "mu[2]" and "diffusion[1]/diffusion[2]"."""
    stem, tissues = key.partition("[")[0], re.findall(r"\[(.*?)\]", key)
    name, meaning = _FOUND.get(stem, (symbol(stem), ""))
    if stem in summary.get("parameters", ()):
        name, meaning = f"Parameter {stem}", "as the model's equation names it"
    elif species := species_of(stem) or (stem if stem in (summary.get("species") or ()) else ""):
        name, meaning = f"Initial density of {species}", _FOUND["rho0"][1]
    elif stem == "mu" and summary.get("reaction") == "decay":
        name, meaning = _DECAY_RATE
    if len(tissues) == 2:
        return f"{name} in tissue {tissues[0]} over that in tissue {tissues[1]}", "a ratio"
    return name + "".join(f" in tissue {tag}" for tag in tissues), meaning


def _amount(value: float | None, unit: str) -> str:
    return f"{number(value, '.3g')} {f'({unit})' if unit == DENSITY else unit}".strip()
