"""What the labels of the BraTS challenges mean, by year."""

import re
from pathlib import Path
from typing import Any

from tumor_fem.case import values as read
from tumor_fem.errors import InputError

Regions = dict[str, tuple[int, ...]]

_SHARED: Regions = {"necrosis": (1,), "oedema": (2,)}
#: By the first year in which they held.
_BRATS: dict[int, Regions] = {
    2013: _SHARED | {"enhancing": (4,), "core": (1, 3, 4), "whole": (1, 2, 3, 4)},
    2017: _SHARED | {"enhancing": (4,), "core": (1, 4), "whole": (1, 2, 4)},
    2023: _SHARED | {"enhancing": (3,), "core": (1, 3), "whole": (1, 2, 3)},
    2024: _SHARED | {"enhancing": (3,), "core": (1, 3), "whole": (1, 2, 3), "cavity": (4,)},
}
ALIASES = {"wt": "whole", "tc": "core", "et": "enhancing", "edema": "oedema"}
ALIASES |= {f"whole_{word}": "whole" for word in ("tumour", "tumor")}
ALIASES |= {f"{word}_core": "core" for word in ("tumour", "tumor")}


def convention(value: Any, folder: Path) -> str:
    """Read a name such as "BraTS 2021"."""
    name = read.spelling(read.text(value, folder)).replace("_", "")
    if not re.fullmatch(r"brats(201[3-9]|202[0-5])?", name):
        raise InputError(f'must be "brats", or one from "brats2013" to "brats2025", not {value!r}')
    return name


def regions(name: str, present: set[int]) -> Regions:
    """Without a year, the enhancing tumour is whichever of 3 and 4 the file holds."""
    if year := name.removeprefix("brats"):
        return _BRATS[max(first for first in _BRATS if first <= int(year))]
    if {3, 4} <= present:
        raise InputError(
            "it holds both 3 and 4, whose meanings depend on the year. Give convention = "
            '"brats2024" if 4 is a resection cavity, or "brats2015" if it is enhancing tumour; '
            "if it is not from BraTS, give the labels as numbers"
        )
    return _BRATS[2017 if 4 in present else 2023]
