"""Read a case file, and report all of its faults at once."""

import re
import tomllib
from datetime import datetime
from pathlib import Path
from typing import Any

from tumor_fem.case import values as read
from tumor_fem.case.entries import share_motions, single_entries
from tumor_fem.case.parameters import NAMING, parameter_faults, schema_for
from tumor_fem.case.schema import SCHEMA, SPECIES, Section, Settings, conflicts
from tumor_fem.case.species import species_faults
from tumor_fem.case.timeline import resolve_dates
from tumor_fem.errors import InputError
from tumor_fem.inverse.unknowns import DEFAULT_KINDS
from tumor_fem.io.text import read_text
from tumor_fem.model.equation import CROWDING, RATE
from tumor_fem.model.formula_parser import spelt_out

# What word processors put in place of plain quotes, spaces and minus signs.
_PLAIN = str.maketrans("“”„‘’\u00a0\u2212", '"""\'\' -')


def read_settings(path: Path, schema: Section = SCHEMA, origin: datetime | None = None) -> Settings:
    """The checked contents of a case file, with paths and dates resolved.

    Keys are in lower case, but for the names of parameters.
    """
    return checked(parse(path), path, schema, origin)


def checked(
    given: Settings, path: Path, schema: Section = SCHEMA, origin: datetime | None = None
) -> Settings:
    """The same, if the file held what is `given`."""
    faults: list[str] = []
    is_case = schema is SCHEMA
    if is_case:
        schema = schema_for(_read_section(given, NAMING, "", path.parent, []))
    settings = _read_section(given, schema, "", path.parent, faults)
    faults += conflicts(settings) + (
        parameter_faults(settings) + species_faults(settings) if is_case else []
    )
    if not faults:
        try:
            if "snapshots" in settings:
                stated = settings.get("model", {}).get("time_origin")
                settings["snapshots"] = single_entries(settings["snapshots"], stated)
            resolve_dates(settings, origin)
            share_motions(settings.get("snapshots", []))
        except InputError as error:
            faults.append(str(error))
    if len(faults) == 1:
        raise InputError(f"{path}: {faults[0]}")
    if faults:
        raise InputError(f"{path} has {len(faults)} faults:" + "".join(f"\n  {f}" for f in faults))
    return settings


def parse(path: Path) -> Settings:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError):
        text = text.translate(_PLAIN)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} nests its lists too deeply to be a case file") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()[:120]
        hint = ""
        if "\\" in line:
            hint = " Write paths with / in place of \\."
        elif re.search(r"=\s*-?\d+,\d", line):
            hint = " Write decimals with a point, as in 0.5."
        elif re.search(r"=\s*[^\s\"'\[{]*[^\s\d.\"'\[{]", line):
            hint = " Put text, formulas and dates in quotes."
        raise InputError(f"{path} is not valid TOML: {error}: {line!r}.{hint}") from None


def _read_section(
    given: Settings, section: Section, name: str, folder: Path, faults: list[str]
) -> Settings:
    """Keys whose values are at fault come back as None."""
    found: Settings = {}
    meant = set()
    for written, value in given.items():
        key, reader = _looked_up(written, section)
        label = f"{name} {key}" if name else f"[{key}]"
        if reader is None and section.lenient:
            continue
        if reader is None:
            hint = _hint(key, section)
            meant |= {other for other in section.keys if hint == f"did you mean {other!r}?"}
            unused = ", which no formula uses" * (section.named is not None)
            faults.append(f"{name or 'the file'} has an unknown key {written!r}{unused}; {hint}")
        elif key in found:
            faults.append(f"{label} is given twice")
        elif isinstance(reader, Section):
            found[key] = _read_tables(value, reader, label, folder, faults)
        else:
            try:
                found[key] = reader(value, folder)
            except InputError as error:
                found[key] = None
                faults.append(f"{label}: {error}")
    for key in section.required:
        if key not in found and key not in meant:
            faults.append(f"{name} needs the key {key!r}" if name else f"[{key}] is missing")
    return dict.fromkeys(meant) | found


def _looked_up(written: str, section: Section) -> tuple[str, read.Reader | Section | None]:
    """The key that is meant, and its reader if it has one. A parameter's keeps its letter case."""
    if (key := spelt_out(written.strip())) in (section.named or ()):
        return key, section.keys[key]
    key = spelt_out(read.spelling(written))
    cased = key in (section.named or ()) and key not in DEFAULT_KINDS
    return key, None if cased else section.keys.get(key)


def _read_tables(value: Any, section: Section, label: str, folder: Path, faults: list[str]) -> Any:
    tables = value if isinstance(value, list) and section.repeated else [value]
    if not all(isinstance(table, dict) for table in tables):
        faults.append(f"{label} must be a section with keys of its own, written once")
        return None
    if section.each:
        names = {spelt_out(name.strip()): table for name, table in value.items()}
        if (
            not names
            or len(names) < len(value)
            or not all(isinstance(t, dict) for t in names.values())
        ):
            faults.append(f"{label} needs a section for each name, once, as in {label[:-1]}.p]")
            return None
        return {
            name: _read_section(table, section.each, f"{label[:-1]}.{name}]", folder, faults)
            for name, table in names.items()
        }
    if not section.repeated:
        return _read_section(value, section, label, folder, faults)
    name = label if " " in label else f"[{label}]"
    return [
        _read_section(table, section, f"{name} number {count}", folder, faults)
        for count, table in enumerate(tables, 1)
    ]


def _hint(key: str, section: Section) -> str:
    if alike := [name for name in section.named or () if name.casefold() == key]:
        return f"did you mean {alike[0]!r}?"
    if section.named is not None and key in DEFAULT_KINDS and "rho0" not in section.keys:
        return "with [species], their names stand for their starts, and their laws name the rest"
    if section.named is not None and key in (RATE, CROWDING):
        return "[model] growth takes the place of the law that has it"
    hint = read.suggestion(key, section.keys)
    homes = [
        f"[{name}]"
        for name, other in SCHEMA.keys.items()
        if isinstance(other, Section) and key in other.keys
    ]
    if homes and section is not SPECIES and not hint.startswith("did you"):
        return f"it belongs in {' or '.join(homes)}"
    return hint
