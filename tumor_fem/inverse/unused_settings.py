"""Which of the settings that a user gave a fit does not use, and the warning that names them.

A setting is named by its key in the case file. One that asks for what happens anyway, such as an
error of size 0 that the method does not model, counts as used.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict

import numpy as np

from tumor_fem.errors import listed
from tumor_fem.inverse.unknowns import Unknown
from tumor_fem.model.equation import COEFFICIENTS, CROWDING, DIFFUSION, Model
from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import largest

#: Why each setting is not used, by its key.
type Unused = dict[str, str]

#: The attributes of `Unknown` that describe how a field varies from place to place.
_OF_FIELDS = ("prior", "length", "weight", "splines")
#: Whatever their values, these keys make the default method fit ξ by itself.
_UNTYING = {"[prior.mu] kind", "[prior.xi] kind", "[prior.xi] length", "[prior.xi] weight"}
_NOT_IN_PAPER = "--method paper has no model of the scans' errors, and no prior but an H¹ weight"


def unused_warnings(unused: Unused) -> list[str]:
    """One warning for all of them, or none."""
    keys = defaultdict(list)
    for key, why in unused.items():
        keys[why].append(key)
    if not keys:
        return []
    clauses = "; ".join(f"{listed(group)} ({why})" for why, group in keys.items())
    one = len(unused) == 1
    return [
        f"{'This setting is' if one else 'These settings are'} not used: {clauses}. "
        f"Remove {'it' if one else 'them'}, or change what is named in parentheses."
    ]


def given_keys(name: str, unknown: Unknown, is_start: bool = False) -> dict[str, str]:
    """For each attribute that differs from its default, the key that sets it."""
    lowest = 0 if is_start or name in ("rho0", DIFFUSION) else -np.inf
    keys = {}
    if unknown.value is not None:
        keys["value"] = f"[{'known' if unknown.kind == 'known' else 'guess'}] {name}"
    if tuple(unknown.bounds) != (lowest, np.inf):
        keys["bounds"] = f"[bounds] {name}"
    if unknown.prior != "smooth":
        keys["prior"] = f"[prior.{name}] kind"
    for key in ("mean", "length", "std", "weight", "splines"):
        if getattr(unknown, key) is not None:
            keys[key] = f"[prior.{name}] {key}"
    return keys


def unused_settings(
    model: Model,
    observations: Sequence[Observation],
    unknowns: Mapping[str, Unknown],
    method: str,
    unseen: Collection[str] = (),
) -> Unused:
    """Those of a fit by this method, whose first visit leaves some starts `unseen`. Collective."""
    snapshots, unused = [o for o in observations if not o.window], dict[str, str]()
    sought = [name for name in model.coefficients if unknowns[name].kind != "known"]
    species = dict(zip(model.starts, model.species or model.starts, strict=True))
    for key, unknown in unknowns.items():
        name, is_start = species.get(key, key), key in species
        keys = given_keys(name, unknown, is_start)
        if is_start and sought and method != "paper":
            # They serve the state at the first visit too, which is always fitted.
            keys.pop("splines", None)
        if is_start and unknown.kind != "known" and min(o.time for o in snapshots) == 0:
            keys |= {} if unknown.kind == "field" else {"kind": f"[unknowns] {name}"}
            keys = {k: v for k, v in keys.items() if key not in unseen or k not in ("mean", "std")}
            unused |= dict.fromkeys(keys.values(), "the first snapshot is at time 0, and is rho0")
        else:
            found = [*_of_unknown(name, unknown, method), *_under_cohort(name, unknown, model)]
            unused |= {keys[attribute]: why for attribute, why in found if attribute in keys}
    if method == "paper":
        return unused | _in_paper(model, observations, unknowns)
    if CROWDING in sought and model.reaction == "growth" and model.logistic:
        for key in unused.keys() & _UNTYING:
            unused[key] += "; at most, the key keeps xi from being fitted as mu over a capacity"
    return unused | _of_scans(model, snapshots) | _of_capacity(model, snapshots, sought)


def _of_unknown(name: str, unknown: Unknown, method: str) -> Iterator[tuple[str, str]]:
    """The attributes that such an unknown does not use, and why."""
    if unknown.kind == "known":
        yield from ((key, f"{name} is known") for key in ("bounds", "mean", "std", *_OF_FIELDS))
        return
    if method == "paper":
        yield from ((key, _NOT_IN_PAPER) for key in ("mean", "length", "std", "splines"))
        if unknown.prior == "tv":
            yield "prior", _NOT_IN_PAPER
    elif unknown.prior == "smooth":
        yield "weight", 'the prior\'s kind is not "h1" or "tv", and the method is not paper'
    if unknown.kind != "field":
        yield from ((key, f"{name} is {unknown.kind}, not a field") for key in _OF_FIELDS)


def _under_cohort(name: str, unknown: Unknown, model: Model) -> Iterator[tuple[str, str]]:
    """A named parameter's `std` also says that it is not fitted by its logarithm."""
    if model.cohort and any(level.parameter == name for level in model.cohort.levels):
        replaced = ["mean"] + ["std"] * (unknown.kind != "field" and name not in model.named)
        yield from ((key, "[prior] cohort takes its place") for key in replaced)


def _of_scans(model: Model, snapshots: Sequence[Observation]) -> Unused:
    errors, unused = asdict(model.errors), {}
    for name in ("smooth", "warp"):
        if errors[name] == 0 and errors[f"{name}_length"]:
            unused[f"[errors] {name}_length"] = f"{name} is 0"
    if all(o.threshold for o in snapshots):
        keys = [key for key in ("smooth", "smooth_length", "hidden_below") if errors[key]]
        unused |= {f"[errors] {key}": "the scans are outlines, not densities" for key in keys}
    return unused


def _of_capacity(model: Model, snapshots: Sequence[Observation], sought: Collection[str]) -> Unused:
    """It centres the priors of ξ and the diffusivity, and scales any outline or edge of zeros."""
    centres = {CROWDING, DIFFUSION} & set(sought) & set(model.built_in)
    if model.capacity is None or centres or model.errors.hidden_below:
        return {}
    if any(o.threshold or largest(model.mesh.comm, o.shown < 1) for o in snapshots):
        return {}
    return {
        "[model] capacity": "the growth law is the case's own"
        if not model.logistic
        else f"{CROWDING} is known"
    }


def _in_paper(
    model: Model, observations: Sequence[Observation], unknowns: Mapping[str, Unknown]
) -> Unused:
    keys = [f"[model] {key}" for key in ("capacity", "front_thickness") if getattr(model, key)]
    keys += [f"[errors] {key}" for key, value in asdict(model.errors).items() if value]
    scans = [o for o in observations if not o.burden]
    keys += [f"the noise of {'the window' if o.window else 'the scans'}" for o in scans if o.noise]
    unused = dict.fromkeys(keys, _NOT_IN_PAPER)
    rates_given = model.growth or all(unknowns[name].value is not None for name in COEFFICIENTS[:2])
    if rates_given and any(o.window for o in scans):
        unused["[window]"] = "--method paper reads it only to guess mu and xi, which are given"
    if len(scans) < len(observations):
        unused["[burden]"] = "--method paper fits snapshots alone"
    return unused
