"""What is to be recovered, and what is assumed of it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from tumor_fem.errors import InputError, close_name
from tumor_fem.limits import MAX_SPLINES
from tumor_fem.model.equation import COEFFICIENTS, Model
from tumor_fem.model.fields import FieldLike
from tumor_fem.model.laws import by_names

KINDS = ("field", "constant", "per-tissue", "known")
PRIORS = ("smooth", "h1", "tv")
DEFAULT_KINDS = dict.fromkeys(COEFFICIENTS, "field") | {"diffusion": "known", "rho0": "field"}
#: The default. ξ and a named parameter then stay positive, unlike under a given (-inf, inf).
NO_BOUNDS = (-np.inf, np.inf)


@dataclass(frozen=True)
class Unknown:
    """How one of the model's coefficients, or rho0, or a species' start, is treated.

    Attributes:
        kind: "field", "constant", "per-tissue" or "known".
        value: the starting guess, or the value if known. Diffusion takes the model's. A parameter
            that the user named needs one, for its scale.
        bounds: (low, high); rho0 and diffusion are never negative, nor by default a named one.
        prior: for a field, "smooth" (Gaussian, with a length), "h1" or "tv" (sharp edges).
        length, std: the smooth prior's correlation length and standard deviation. Constants take
            `std` too; for the diffusivity it is that of the logarithm.
        weight: of the "h1" or "tv" penalty. Whichever of the three is None is chosen from the data.
        splines: the most splines for a field, in place of the usual number; at a cubic cost.
        mean: the level on which the prior is centred; by default from the data, or a named
            parameter's guess.
    """

    kind: str = "field"
    value: FieldLike | None = None
    bounds: tuple[float, float] = NO_BOUNDS
    prior: str = "smooth"
    length: float | None = None
    std: float | None = None
    weight: float | None = None
    splines: int | None = None
    mean: float | None = None


def complete(given: Mapping[str, str | Unknown] | None, model: Model) -> dict[str, Unknown]:
    """Those of the model's coefficients and starts, checked, with the defaults filled in."""
    names = [*model.coefficients, *model.starts]
    given = _with_starts(by_names(given or {}, [*names, *model.species]), model)
    named, unknowns = model.named, {}
    for name in named:
        if name not in given:
            raise InputError(
                f"{named[name]} holds the name {name!r}, which is not declared"
                f"{close_name(name, [*given, *model.names])}. Give it among the unknowns, if need "
                "be as Unknown('known', value)"
            )
    for name in given:
        if name not in names:
            usable = ", ".join([*model.coefficients, *(model.species or model.starts)])
            raise InputError(f"unknown {name!r}: no law uses it; the names are {usable}")
    for name in names:
        role = "rho0" if name in model.starts else name
        item = given[name] if name in given else DEFAULT_KINDS[role]
        if not isinstance(unknown := Unknown(item) if isinstance(item, str) else item, Unknown):
            raise InputError(f"unknown {name!r}: give a kind or an Unknown, not {item!r}")
        unknown = _with_scale(unknown) if name in named else unknown
        if fault := _fault(role, unknown):
            raise InputError(f"unknown {name!r}: {fault}")
        if name in named and unknown.value is None:
            raise InputError(f"the parameter {name!r} needs a guess, which gives it its scale")
        if role in ("rho0", "diffusion"):
            unknown = replace(unknown, bounds=(max(unknown.bounds[0], 0.0), unknown.bounds[1]))
        unknowns[name] = unknown
    return unknowns


def _with_starts(given: dict[str, str | Unknown], model: Model) -> dict[str, str | Unknown]:
    """A species' name stands for its initial density, which a `start` makes known."""
    for (name, species), start in zip(model.species.items(), model.starts, strict=False):
        if name in given:
            given[start] = given.pop(name)
        if species.start is None:
            continue
        own = given.get(start, Unknown())
        if not isinstance(own, Unknown) or (own.kind, own.value) not in (
            ("field", None),
            ("known", species.start),
        ):
            raise InputError(f"{name} has a start, so it cannot be given among the unknowns too")
        given[start] = replace(own, kind="known", value=species.start)
    return given


def _with_scale(unknown: Unknown) -> Unknown:
    """A named parameter is positive by default. A mean, or its bounds' middle, can be its guess."""
    if unknown.kind == "known":
        return unknown
    low, high = bounds = (0.0, np.inf) if unknown.bounds is NO_BOUNDS else unknown.bounds
    guess = unknown.mean if unknown.value is None else unknown.value
    if guess is None and high - low < np.inf:
        guess = float(np.sqrt(low * high)) if low > 0 else (low + high) / 2
    return replace(unknown, bounds=bounds, value=guess)


def check_guess(name: str, unknown: Unknown, least: float, most: float) -> None:
    """Of a named parameter, whose guess spans these values."""
    low, high = unknown.bounds
    if least < low or most > high:
        raise InputError(
            f"the guess of {name}, {least if least < low else most:g}, lies outside its bounds "
            f"[{low:g}, {high:g}]" + ". A parameter is positive by default" * (low == 0 > least)
        )
    signed_and_bounded = low < 0 and high - low < np.inf
    if not (least or most or unknown.mean or unknown.std or signed_and_bounded):
        raise InputError(f"the guess of {name} is 0, which gives it no scale; guess its size")


def _fault(name: str, unknown: Unknown) -> str | None:
    low, high = unknown.bounds
    settings = (unknown.length, unknown.std, unknown.weight)
    if unknown.kind not in KINDS:
        return f"the kind must be one of {', '.join(KINDS)}, not {unknown.kind!r}"
    if unknown.prior not in PRIORS:
        return f"the prior must be one of {', '.join(PRIORS)}, not {unknown.prior!r}"
    if not low < high or (name in ("rho0", "diffusion") and high <= 0):
        return f"the bounds [{low:g}, {high:g}] leave no room"
    if name == "diffusion" and unknown.value is not None:
        return "its value or starting guess is the model's diffusion"
    if name != "diffusion" and unknown.kind == "known" and unknown.value is None:
        return "it is marked as known, but no value is given"
    if any(setting is not None and not 0 < setting < np.inf for setting in settings):
        return "a prior's length, std and weight must be positive"
    least = max(low, 0) if name in ("rho0", "diffusion") else low
    if unknown.mean is not None and not least < unknown.mean < high:
        return f"the prior's mean must lie between {least:g} and {high:g}"
    if unknown.splines is not None and not 30 <= unknown.splines <= MAX_SPLINES:
        return f"splines must be from 30 to {MAX_SPLINES}"
    if unknown.prior != "smooth" and (unknown.length or unknown.std):
        return f"the {unknown.prior} prior takes a weight, not a length or std"
    return None
