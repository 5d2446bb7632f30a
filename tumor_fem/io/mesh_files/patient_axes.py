"""Turn files that declare SPACE=LPS, as 3D Slicer's do, into the RAS of the images."""

import re
from pathlib import Path

import numpy as np

_HEADER_BYTES = 2048


def header_space(path: Path) -> str:
    """What the title or comments at the top of an STL, PLY, OBJ or legacy VTK file declare."""
    with path.open("rb") as file:
        found = re.search(rb"(?i)\bSPACE=(LPS|RAS)", file.read(_HEADER_BYTES))
    return found[1].decode() if found else ""


def in_ras(points: np.ndarray, space: str, notes: list[str]) -> np.ndarray:
    """The points, given in a declared space or none."""
    if space.upper() != "LPS":
        return points
    notes.append("declares SPACE=LPS, so x and y were negated to give RAS, as images are read")
    return points * [-1, -1, 1] + 0.0  # The sum clears the sign of a zero.
