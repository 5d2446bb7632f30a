"""The parameters that a case's formulas and treatments name, and the keys that they then have."""

from dataclasses import replace

from tumor_fem.case import values as read
from tumor_fem.case.schema import KIND, PRIOR, SCHEMA, Section, Settings
from tumor_fem.errors import InputError, close_name
from tumor_fem.inverse.unknowns import DEFAULT_KINDS
from tumor_fem.model.equation import CROWDING, DIFFUSION, RATE
from tumor_fem.model.laws import check_name, parameters_of
from tumor_fem.model.species import prefixes
from tumor_fem.model.treatment import Chemotherapy, Radiotherapy

_RATES = RATE, CROWDING
# By section, the keys that may hold a name.
_PLACES = {
    "model": ("growth", DIFFUSION, "exponent"),
    "radiotherapy": Radiotherapy.RATES,
    "chemotherapy": Chemotherapy.RATES,
}
#: The sections that have a key for each parameter, and how its value is read.
SECTIONS: dict[str, read.Reader | Section] = {
    "unknowns": KIND,
    "known": read.field(),
    "guess": read.field(),
    "bounds": read.interval(read.limit),
    "prior": PRIOR,
    "simulate": read.field(),
}


def _section(name: str) -> Section:
    section = SCHEMA.keys[name]
    assert isinstance(section, Section)
    return section


#: The part of the schema that must be read first, since it decides the keys of the `SECTIONS`.
NAMING = Section(
    {"species": SCHEMA.keys["species"]}
    | {
        name: Section({k: _section(name).keys[k] for k in keys}, (), _section(name).repeated)
        for name, keys in _PLACES.items()
    }
)


def named_in(settings: Settings) -> dict[str, str]:
    """Each parameter that is not built in, with the first key that holds it."""
    found: dict[str, str] = {}
    for section, keys in _PLACES.items():
        entries = settings.get(section) or []
        label = f"[[{section}]]" if isinstance(entries, list) else f"[{section}]"
        for entry in entries if isinstance(entries, list) else [entries]:
            for key in keys:
                for name in parameters_of(entry.get(key), key):
                    found.setdefault(name, f"{label} {key}")
    species = settings.get("species") or {}
    for owner, entry in species.items():
        for key in ("growth", DIFFUSION):
            for name in parameters_of(entry.get(key), key):
                found.setdefault(name, f"[species.{owner}] {key}")
    others = (*_built_in(settings), *species)
    return {name: place for name, place in found.items() if name not in others}


def _built_in(settings: Settings) -> tuple[str, ...]:
    return () if "species" in settings or "growth" in (settings.get("model") or {}) else _RATES


def starts_in(settings: Settings) -> list[str]:
    """The keys that stand for the initial densities."""
    return list(settings.get("species") or ["rho0"])


def parameters_in(settings: Settings) -> list[str]:
    """All the model's coefficients but the diffusivity."""
    return [*_built_in(settings), *named_in(settings)]


def schema_for(naming: Settings) -> Section:
    """That of a case whose `NAMING` part is this."""
    names, sections = tuple(named_in(naming)), dict(SCHEMA.keys)
    absent, species = set(_RATES) - set(_built_in(naming)), naming.get("species") or {}
    if "species" in naming:
        names, absent = (*names, *species), set(DEFAULT_KINDS)
    # The names in a formula that is at fault are not known, so their keys cannot be judged.
    unread = (naming.get("model") or {}).get("growth", "") is None
    unread |= naming.get("species", {}) is None or any(None in e.values() for e in species.values())
    for label, reader in SECTIONS.items():
        section = _section(label)
        keys = {key: item for key, item in section.keys.items() if key not in absent}
        sections[label] = replace(
            section,
            keys=dict.fromkeys(names, reader) | keys,
            required=tuple(key for key in section.required if key not in absent),
            named=tuple(name for name in names if name not in keys),
            lenient=unread,
        )
    return replace(SCHEMA, keys=sections)


def parameter_faults(settings: Settings) -> list[str]:
    """Names that cannot be used or are not declared, and declarations that disagree."""
    faults, named = [], named_in(settings)
    given = {label: settings.get(label) or {} for label in SECTIONS}
    for name, place in named.items():
        try:
            check_name(name, prefixes=prefixes(starts_in(settings)).values())
        except InputError as error:
            faults.append(f"{place}: {error}")
            continue
        if not any(name in given[label] for label in ("unknowns", "known", "simulate")):
            others = [
                other
                for other in (*named, "rho", *(settings.get("species") or ()))
                if other != name
            ]
            hint = "; write exp(x) for e^x" if name == "e" else close_name(name, others)
            faults.append(
                f"{place} holds the name {name!r}, which is under neither [unknowns] nor [known]"
                + hint
            )
        elif given["simulate"] and name not in given["simulate"] | given["known"]:
            faults.append(f"[simulate] needs the true value of {name}, which is not known")
    for name in [*parameters_in(settings), *starts_in(settings)]:
        kind = given["unknowns"].get(name)
        if name in given["known"] and (kind or "known") != "known":
            faults.append(f"{name} is in both [known] and [unknowns]")
        elif name in given["known"] and name in given["guess"]:
            faults.append(f"{name} is in both [known] and [guess]")
        elif name not in given["known"] and kind == "known":
            faults.append(f"[unknowns] marks {name} as known, so [known] must give its value")
    return faults


def true_values(settings: Settings) -> Settings:
    """Those from which [simulate] starts. A named parameter's is by default its known one."""
    starts = {name: own.get("start") for name, own in settings.get("species", {}).items()}
    values = starts | settings.get("known", {}) | settings["simulate"]
    return {name: values[name] for name in (*parameters_in(settings), *starts_in(settings))}
