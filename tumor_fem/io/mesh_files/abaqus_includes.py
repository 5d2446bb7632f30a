"""Put the files that an Abaqus input file names into its text."""

import re
from contextlib import suppress
from pathlib import Path

from tumor_fem.errors import InputError

_REFERENCE = re.compile(
    r'^\*(include|node|element) *(?:,.*)?, *input *= *(?:"(.+?)"|([^,\n]+)).*', re.I | re.M
)
_AFTER_THE_MESH = re.compile(r"^\*(step|end assembly)\b", re.I | re.M)


def included_files(path: Path) -> list[Path]:
    """The other files that an .inp file draws on, as far as they can be read; else none."""
    files: list[Path] = []
    if path.suffix.lower() == ".inp":
        with suppress(InputError, OSError):
            whole_text([path], files, [])
    return list(dict.fromkeys(files))


def whole_text(chain: list[Path], files: list[Path], notes: list[str]) -> str:
    """The text of the last of a chain of files that include each other. `files` gains the rest."""
    text = chain[-1].read_text(encoding="utf-8-sig", errors="replace")

    def insert(line: re.Match[str]) -> str:
        keyword, name = line[1].upper(), (line[2] or line[3]).strip().replace("\\", "/")
        # Abaqus looks in the job's folder; other programs look beside the including file.
        places = (file.parent / name for file in (chain[0], chain[-1]))
        if (found := next(filter(Path.is_file, places), None)) is None:
            if not _AFTER_THE_MESH.search(text, 0, line.start()):
                raise InputError(
                    f"*{keyword} names {name}, which is missing and may hold part of the mesh; "
                    "put it beside this file, or delete that line"
                )
            notes.append(f"read past the missing {name}, which comes after the mesh")
            return "**"
        if any(map(found.samefile, chain)):
            raise InputError(f"{name} includes itself; delete that *{keyword} line")
        files.append(found)
        start = "**" if keyword == "INCLUDE" else line[0]
        return f"{start}\n{whole_text([*chain, found], files, notes)}\n"

    return _REFERENCE.sub(insert, text)
