"""Which files a run may replace or remove: those that an earlier run recorded, and no input.

A hidden record in the folder holds the hash of each file written, so that a file which the user
has since replaced is the user's, and a copy of the folder is as good as the folder. Serial.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tumor_fem.errors import InputError
from tumor_fem.io.store.legacy_outputs import unrecorded_outputs
from tumor_fem.io.store.staging import check_writable, finish_pending, staged, staged_names

RECORD = ".tumor-fem.json"
_FORMAT_VERSION = 1

#: For each file's path within the folder, its "kind" and its "sha256".
Entries = dict[str, dict[str, str]]


@dataclass(frozen=True)
class Destination:
    """A folder that is to take one kind of output, such as a result or a simulated case.

    With `overwrite`, the new output takes the place of all earlier output of its kind.
    """

    folder: Path
    kind: str
    overwrite: bool = False
    inputs: Sequence[Path] = ()

    def check(self, names: Iterable[str]) -> None:
        """Raise unless files of these names may be written."""
        check_writable(self.folder)
        self._check(list(names), _read_record(self.folder))

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """Yield a scratch folder, whose files are checked, recorded and moved in together."""
        entries = _read_record(self.folder)
        stale: list[str] = []
        with staged(self.folder, stale) as staging:
            yield staging
            names = staged_names(staging)
            stale += self._check(names, entries)
            kept = {name: entry for name, entry in entries.items() if entry["kind"] != self.kind}
            files = kept | {name: _entry(staging / name, self.kind) for name in names}
            record = {"format_version": _FORMAT_VERSION, "files": files}
            (staging / RECORD).write_text(json.dumps(record, indent=1) + "\n")

    def _check(self, names: list[str], entries: Entries) -> list[str]:
        """Raise at the first obstacle; otherwise give the earlier files that are to go."""

        def recorded(name: str) -> bool:
            path, entry = self.folder / name, entries.get(name)
            return entry is not None and path.is_file() and entry == _entry(path, entry["kind"])

        taken = [name for name in names if os.path.lexists(self.folder / name)]
        for name in taken:
            if self._is_input(name):
                raise InputError(
                    f"{self.folder / name} is an input of this run, and the output would replace "
                    "it; choose another --out"
                )
            if not recorded(name):
                raise not_ours(self.folder / name)
        for parent in {(self.folder / name).parent for name in names}:
            if os.path.lexists(parent) and not parent.is_dir():
                raise not_ours(parent)
        same_kind = (name for name, entry in entries.items() if entry["kind"] == self.kind)
        others = [n for n in same_kind if n not in taken and recorded(n) and not self._is_input(n)]
        if (taken or others) and not self.overwrite:
            raise InputError(
                f"{self.folder} already holds {(taken or others)[0]}; choose another --out, or "
                "pass --overwrite"
            )
        return others

    def _is_input(self, name: str) -> bool:
        # Compared as files, since links and letter case give one file many paths.
        path = self.folder / name
        return path.exists() and any(os.path.exists(i) and path.samefile(i) for i in self.inputs)


def not_ours(path: Path) -> InputError:
    return InputError(
        f"{path} is in the way of this run's output. No earlier run wrote it, or it has changed "
        "since, so even --overwrite leaves it alone; move it, or choose another --out"
    )


def _entry(path: Path, kind: str) -> dict[str, str]:
    with path.open("rb") as stream:
        return {"kind": kind, "sha256": hashlib.file_digest(stream, "sha256").hexdigest()}


def _read_record(folder: Path) -> Entries:
    finish_pending(folder)
    path = folder / RECORD
    if not path.exists():
        return {name: _entry(folder / name, kind) for name, kind in unrecorded_outputs(folder)}
    try:
        record = json.loads(path.read_bytes())
        if (version := record["format_version"]) == _FORMAT_VERSION:
            return {
                name: {"kind": entry["kind"], "sha256": entry["sha256"]}
                for name, entry in record["files"].items()
                if not Path(name).is_absolute() and ".." not in Path(name).parts
            }
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise InputError(
            f"{path}, the list of earlier output, is damaged; delete it, or choose another --out"
        ) from None
    raise InputError(
        f"{path} has format version {version}, and this tumor_fem reads version "
        f"{_FORMAT_VERSION}; upgrade tumor_fem, or choose another --out"
    )
