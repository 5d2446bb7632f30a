"""A cohort's subjects: from their case files, or from a template and a table. Serial."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomlkit

from tumor_fem.case import values as read
from tumor_fem.case.notices import paths_in
from tumor_fem.case.parsing import checked, parse, read_settings
from tumor_fem.case.schema import Settings
from tumor_fem.errors import InputError, blamed_on
from tumor_fem.io.subject_table import Visit, read_subjects
from tumor_fem.model.cohort_prior import mismatch

_PLACEHOLDER = re.compile(r"\{\s*([^{}]*?)\s*\}")


@dataclass(frozen=True)
class Subject:
    """`path` is its case file, or else the template, which its `rows` of the `table` fill in."""

    name: str
    path: Path
    group: str = ""
    table: Path | None = None
    rows: tuple[Visit, ...] = ()

    def settings(self) -> Settings:
        if not self.rows:
            return read_settings(self.path)
        given, lines = self._filled(), ", ".join(str(row.line) for row in self.rows)
        with blamed_on(f"{self.table}, line{'s' * (len(self.rows) > 1)} {lines}"):
            settings = checked(given, self.path)
            if fault := mismatch(settings, {"time_unit": self.rows[0].time_unit}):
                raise InputError(f"{self.path} {fault} as this table's heading says")
        return settings

    def as_case(self, folder: Path, settings: Settings) -> str:
        """The text of a case file in this folder that has this subject's `settings`."""
        paths = {*paths_in(settings)}

        def moved(text: str) -> str:
            if (path := read.path_of(text, self.path.parent)) not in paths:
                return text
            return Path(os.path.relpath(os.path.abspath(path), folder.resolve())).as_posix()

        return tomlkit.dumps(_with_texts(self._filled(), moved))

    def _filled(self) -> Settings:
        """An entry of [[snapshots]] is repeated for each row. Other keys need one value for all."""
        template = _template(self.path, {name for row in self.rows for name in row.cells})
        entries, snapshots = template.pop("snapshots", []), list[Settings]()
        for row in self.rows:
            found = (_with_texts(entry, self._filler([row])) for entry in entries)
            snapshots += [entry for entry in found if "file" in entry and entry not in snapshots]
        return _with_texts(template, self._filler(self.rows)) | (
            {"snapshots": snapshots} if snapshots else {}
        )

    def _filler(self, rows: Sequence[Visit]) -> Callable[[str], str | None]:
        """What fills a text's placeholders. If a cell is blank it gives None, and the key goes."""
        table = self.table or self.path

        def filled(text: str) -> str | None:
            with blamed_on(table):
                cells = {name: _one_value(rows, name) for name in _PLACEHOLDER.findall(text)}
            if not all(cells.values()):
                return None
            found = _PLACEHOLDER.sub(lambda match: cells[match[1]], text)
            beside = read.path_of(found, table.parent)
            whole = _PLACEHOLDER.fullmatch(text.strip())
            if whole and (whole[1] == "file" or os.path.isfile(beside)):
                return os.path.relpath(
                    beside.parent.resolve() / beside.name, self.path.parent.resolve()
                )
            return found

        return filled


def subjects_of(cases: Sequence[Path], table: Path | None) -> tuple[list[Subject], list[str]]:
    """They come with notes on how the table was read."""
    if tables := [path for path in cases if path.suffix.casefold() in (".csv", ".tsv")]:
        raise InputError(f"{tables[0]} is no case file; give a table of subjects after --subjects")
    subjects, notes = (_of_cases(cases), []) if table is None else _of_table(cases, table)
    if len(subjects) < 2:
        raise InputError(
            f"{table} has only one subject, and a cohort needs two or more"
            if table
            else "a cohort needs two or more case files, or a template and --subjects"
        )
    names: dict[str, str] = {}
    for subject in subjects:
        if (other := names.setdefault(subject.name.casefold(), subject.name)) != subject.name:
            raise InputError(
                f"{table or subject.path}: the subjects {other!r} and {subject.name!r} differ only "
                "in letter case; spell them alike, or rename one"
            )
    return subjects, notes


def _of_cases(paths: Sequence[Path]) -> list[Subject]:
    """Each is named by its file, or else by its folder, or else by as much as tells them apart."""
    whole = [Path(os.path.abspath(path)) for path in paths]
    if twice := [path for k, path in enumerate(paths) if whole[k] in whole[:k]]:
        raise InputError(f"{twice[0]} is given twice")
    shared = len(os.path.commonprefix([path.parent.parts for path in whole]))
    choices = zip(
        *((p.stem, p.parent.name, "/".join(p.parts[shared:])) for p in whole), strict=True
    )
    names = next((names for names in choices if len(set(names)) == len(names)), ())
    return list(map(Subject, names, paths))


def _of_table(cases: Sequence[Path], table: Path) -> tuple[list[Subject], list[str]]:
    if len(cases) > 1:
        raise InputError(f"a table of subjects goes with one template, not with {len(cases)}")
    named = [*_placeholders(parse(cases[0]))] if cases else []
    rows, notes = read_subjects(table, "file" if cases else "case", named)
    by_subject, groups, found = dict[str, list[Visit]](), dict[str, str](), []
    for row in rows:
        by_subject.setdefault(row.cells["subject"], []).append(row)
        if group := row.cells.get("group"):
            row.cells["group"] = groups.setdefault(group.casefold(), group)
    for name, own in by_subject.items():
        with blamed_on(table):
            if not (group := _one_value(own, "group")) and groups:
                raise InputError(f"line {own[0].line}: {name} has no group, though others have")
            path = cases[0] if cases else read.path_of(_one_value(own, "case"), table.parent)
        found.append(Subject(name, path, group, table, tuple(own) if cases else ()))
    return found, notes


def _one_value(rows: Sequence[Visit], column: str) -> str:
    """A subject's, which one of its rows is enough to give; empty if none does."""
    lines = {row.cells[column]: row.line for row in reversed(rows) if column in row.cells}
    if len(lines) > 1:
        (one, first), (other, second), *_ = sorted(lines.items(), key=lambda item: item[1])
        raise InputError(
            f"{rows[0].cells['subject']} must have one {column}, but line {first} has {one!r} and "
            f"line {second} has {other!r}"
        )
    return next(iter(lines), "")


def _template(path: Path, columns: set[str]) -> Settings:
    """The table's file and time replace the template's own, unless those have placeholders."""
    template = {read.spelling(key): section for key, section in parse(path).items()}

    def tabled(entry: Any, *keys: str) -> Any:
        if not isinstance(entry, dict):
            raise InputError(f"{path}: [[snapshots]] and [table] must be sections with keys")
        own = {read.spelling(key): value for key, value in entry.items()}
        return own | {
            key: f"{{{key}}}"
            for key in keys
            if key in columns and not any(_placeholders(own.get(key)))
        }

    if "table" in template and "snapshots" not in template:
        return template | {"table": tabled(template["table"], "file")}
    entries = template.get("snapshots", {})
    entries = entries if isinstance(entries, list) else [entries]
    return template | {"snapshots": [tabled(entry, "time", "file") for entry in entries]}


def _placeholders(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield from _PLACEHOLDER.findall(value)
    elif isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _placeholders(part)


def _with_texts(value: Any, change: Callable[[str], str | None]) -> Any:
    """A copy with each text changed, and without the keys and items that became None."""
    if isinstance(value, list):
        return [item for one in value if (item := _with_texts(one, change)) is not None]
    if isinstance(value, dict):
        changed = {key: _with_texts(one, change) for key, one in value.items()}
        return {key: one for key, one in changed.items() if one is not None}
    return change(value) if isinstance(value, str) else value
