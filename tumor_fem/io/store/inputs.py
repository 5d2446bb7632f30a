"""The files that a run reads, which its output must never touch. Serial."""

import os
import re
from pathlib import Path
from typing import Any


def input_files(*sources: Any) -> list[Path]:
    """Every path among these settings, lists and paths, with the data files of any XDMF file."""
    found = []
    for source in sources:
        if isinstance(source, Path):
            found += [source, *_data_files(source)]
        elif isinstance(source, dict | list):
            found += input_files(*(source.values() if isinstance(source, dict) else source))
    return found


def _data_files(path: Path) -> list[Path]:
    if path.suffix.casefold() not in (".xdmf", ".xmf") or not os.path.isfile(path):
        return []
    items = re.findall(r"<DataItem[^>]*>([^<]*)<", path.read_text(errors="replace"))
    # An item is "file:dataset", the name of a binary file, or the numbers themselves.
    named = (path.parent / (item.rpartition(":")[0] or item).strip() for item in items)
    return list(filter(os.path.isfile, named))
