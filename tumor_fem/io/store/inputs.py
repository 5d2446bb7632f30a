"""The files that a run reads, which its output must never touch. Serial."""

import os
import re
from pathlib import Path
from typing import Any

from tumor_fem.io.images.formats import image_files
from tumor_fem.io.mesh_files.abaqus_includes import included_files


def input_files(*sources: Any) -> list[Path]:
    """Every path among these settings, lists and paths, with the files that each draws on."""
    found = []
    for source in sources:
        if isinstance(source, Path):
            found += [source, *data_files(source)]
        elif isinstance(source, dict | list):
            found += input_files(*(source.values() if isinstance(source, dict) else source))
    return found


def data_files(path: Path) -> list[Path]:
    """The other files that are read with this one, or as this folder."""
    if path.suffix.casefold() not in (".xdmf", ".xmf") or not os.path.isfile(path):
        return image_files(path) + included_files(path)
    items = re.findall(r"<DataItem[^>]*>([^<]*)<", path.read_text(errors="replace"))
    # An item is "file:dataset", the name of a binary file, or the numbers themselves.
    named = (path.parent / (item.rpartition(":")[0] or item).strip() for item in items)
    return list(filter(os.path.isfile, named))
