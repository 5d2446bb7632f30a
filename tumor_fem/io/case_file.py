"""The case file's sections and keys, and a reader that reports all of a file's faults at once."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tumor_fem.errors import InputError
from tumor_fem.inverse.unknowns import DEFAULT_KINDS, PRIORS
from tumor_fem.io import case_values as read
from tumor_fem.io.text import read_text

Settings = dict[str, Any]


@dataclass(frozen=True)
class Section:
    keys: dict[str, "read.Reader | Section"]
    required: tuple[str, ...] = ()
    repeated: bool = False


_FIELDS = {name: read.field() for name in ("mu", "xi", "rho0")}
_KIND = read.choice("field", "constant", "per-tissue", "known")
_PRIOR = Section(
    {
        "kind": read.choice(*PRIORS),
        "length": read.positive,
        "std": read.positive,
        "weight": read.positive,
        "splines": read.whole(1),
    }
)

SCHEMA = Section(
    {
        "domain": Section(
            {"box": read.box, "cells": read.many(read.whole(1), 3), "mesh": read.file}
        ),
        "model": Section(
            {
                "reaction": read.choice("growth", "decay"),
                "diffusion": read.field("rho"),
                "boundary": read.boundary,
            }
        ),
        "unknowns": Section(dict.fromkeys(DEFAULT_KINDS, _KIND)),
        "known": Section(dict(_FIELDS)),
        "guess": Section(dict(_FIELDS)),
        "bounds": Section(dict.fromkeys(DEFAULT_KINDS, read.interval(read.limit))),
        "prior": Section(dict.fromkeys(DEFAULT_KINDS, _PRIOR)),
        "snapshots": Section(
            {
                "time": read.not_negative,
                "file": read.file,
                "field": read.text,
                "noise": read.positive,
            },
            required=("time", "file"),
            repeated=True,
        ),
        "window": Section(
            {
                "file": read.file,
                "box": read.box,
                "times": read.many(read.not_negative),
                "noise": read.positive,
            },
            required=("file", "box", "times"),
        ),
        "table": Section(
            {
                "file": read.file,
                "time": read.text,
                "position": read.many(read.text, 3),
                "density": read.text,
                "decimal": read.choice(".", ","),
                "noise": read.positive,
            },
            required=("file", "time", "position", "density"),
        ),
        "simulate": Section(
            {
                **_FIELDS,
                "times": read.many(read.not_negative),
                "noise": read.not_negative,
                "seed": read.whole(0),
                "refine": read.whole(0),
                "window_box": read.box,
                "window_times": read.many(read.not_negative),
            },
            required=("mu", "xi", "rho0", "times"),
        ),
        "solver": Section(
            {
                "time_step": read.positive,
                "tolerance": read.positive,
                "memory_mb": read.positive,
                "petsc": read.petsc_options,
            }
        ),
    },
    required=("domain",),
)

# What word processors put in place of plain quotes, spaces and minus signs.
_PLAIN = str.maketrans("“”„‘’\u00a0\u2212", '"""\'\' -')
_GREEK = {"μ": "mu", "ξ": "xi", "ρ0": "rho0", "ρ₀": "rho0"}


def read_settings(path: Path) -> Settings:
    """The checked contents of a case file, with keys in lower case and paths resolved."""
    faults: list[str] = []
    settings = _read_section(_parse(path), SCHEMA, "", path.parent, faults)
    faults += _conflicts(settings)
    if len(faults) == 1:
        raise InputError(f"{path}: {faults[0]}")
    if faults:
        raise InputError(f"{path} has {len(faults)} faults:" + "".join(f"\n  {f}" for f in faults))
    return settings


def _parse(path: Path) -> Settings:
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
        key = read.spelling(written)
        key = _GREEK.get(key, key)
        label = f"{name} {key}" if name else f"[{key}]"
        reader = section.keys.get(key)
        if reader is None:
            hint = _hint(key, section)
            meant |= {other for other in section.keys if hint == f"did you mean {other!r}?"}
            faults.append(f"{name or 'the file'} has an unknown key {written!r}; {hint}")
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


def _read_tables(value: Any, section: Section, label: str, folder: Path, faults: list[str]) -> Any:
    tables = value if isinstance(value, list) and section.repeated else [value]
    if not all(isinstance(table, dict) for table in tables):
        faults.append(f"{label} must be a section with keys of its own, written once")
        return None
    if not section.repeated:
        return _read_section(value, section, label, folder, faults)
    return [
        _read_section(table, section, f"[{label}] number {count}", folder, faults)
        for count, table in enumerate(tables, 1)
    ]


def _hint(key: str, section: Section) -> str:
    hint = read.suggestion(key, section.keys)
    homes = [
        f"[{name}]"
        for name, other in SCHEMA.keys.items()
        if isinstance(other, Section) and key in other.keys
    ]
    if homes and not hint.startswith("did you"):
        return f"it belongs in {' or '.join(homes)}"
    return hint


def _conflicts(settings: Settings) -> list[str]:
    """Faults that lie between keys."""
    faults = []
    domain = settings.get("domain")
    if domain is not None:
        if len(domain.keys() & {"box", "mesh"}) != 1:
            faults.append("[domain] needs exactly one of box (with cells) and mesh")
        elif ("box" in domain) != ("cells" in domain):
            faults.append("[domain] box and cells go together")
        elif domain.get("box") and domain["cells"] and len(domain["box"]) != len(domain["cells"]):
            faults.append("[domain] cells needs one number for each axis of the box")
    unknowns, known = settings.get("unknowns") or {}, settings.get("known") or {}
    for name in _FIELDS:
        if name in known and (unknowns.get(name) or "known") != "known":
            faults.append(f"{name} is in both [known] and [unknowns]")
        elif name in known and name in (settings.get("guess") or {}):
            faults.append(f"{name} is in both [known] and [guess]")
        elif name not in known and unknowns.get(name) == "known":
            faults.append(f"[unknowns] marks {name} as known, so [known] must give its value")
    simulate = settings.get("simulate") or {}
    if ("window_box" in simulate) != ("window_times" in simulate):
        faults.append("[simulate] window_box and window_times go together")
    return faults
