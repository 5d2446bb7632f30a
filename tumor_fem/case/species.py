"""The rules between a case's [species] and the keys that name them."""

from collections.abc import Iterator

from tumor_fem.case.schema import Settings
from tumor_fem.errors import InputError, close_name, listed
from tumor_fem.model.formula_parser import names_in, spelt_out
from tumor_fem.model.species import check_species_name
from tumor_fem.model.views import SUM


def species_faults(settings: Settings) -> list[str]:
    """A value that is at fault itself is None here."""
    if (species := settings.get("species", {})) is None:
        return []
    faults = [*_of_sections(settings, species)]
    for place, name in _uses(settings):
        if name not in (species or [SUM]) and (name != SUM or place.endswith("kills")):
            known = f"the species are {listed(species)}" if species else "the case has no [species]"
            faults.append(f"{place} names {name!r}{close_name(name, species)}, but {known}")
    return faults


def _of_sections(settings: Settings, species: Settings) -> Iterator[str]:
    model, simulate = settings.get("model") or {}, settings.get("simulate") or {}
    for key in ("growth", "diffusion", "exponent", "reaction") if species else ():
        if key in model:
            yield f"[model] {key} cannot go with [species]; write it into each species' laws"
    for name, entry in species.items():
        try:
            check_species_name(name, len(species))
        except InputError as error:
            yield f"[species.{name}]: {error}"
        homes = [key for key in ("unknowns", "known", "guess") if name in (settings.get(key) or {})]
        if "start" in entry and homes:
            yield f"[species.{name}] has a start, so {name} cannot be in [{homes[0]}] too"
        if simulate and not ("start" in entry or name in simulate or "known" in homes):
            yield f"[simulate] needs the key {name!r}: that species' density at time 0"


def _uses(settings: Settings) -> Iterator[tuple[str, str]]:
    """Each name that must be a species', after the key that holds it."""
    formulas = [(f"[{key}] shows", settings.get(key) or {}) for key in ("window", "burden")]
    for count, entry in enumerate(settings.get("snapshots") or [], 1):
        place = f"[[snapshots]] number {count} shows"
        formulas += [(place, own) for own in (entry, *(entry.get("outlines") or ()))]
    texts = [(place, entry.get("shows") or "") for place, entry in formulas]
    if isinstance(columns := (settings.get("table") or {}).get("density"), dict):
        texts += [("[table] density", text) for text in columns]
    simulated = (settings.get("simulate") or {}).get("shows") or ()
    for place, text in [*texts, *(("[simulate] shows", text) for text in simulated)]:
        yield from ((place, name) for name in names_in(text))
    for kind in ("radiotherapy", "chemotherapy"):
        for entry in settings.get(kind) or ():
            yield from ((f"[[{kind}]] kills", spelt_out(name)) for name in entry.get("kills") or ())
