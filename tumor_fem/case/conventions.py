"""What the labels of the BraTS challenges mean, by year, and those of the Medical Decathlon."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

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
DECATHLON = "decathlon"
# Its brain tumours are BraTS's, with necrosis and non-enhancing tumour as one label.
_DECATHLON: Regions = _BRATS[2023] | {"oedema": (1,), "necrosis": (2,), "core": (2, 3)}
ALIASES = {"wt": "whole", "tc": "core", "et": "enhancing", "edema": "oedema"}
ALIASES |= {f"whole_{word}": "whole" for word in ("tumour", "tumor")}
ALIASES |= {f"{word}_core": "core" for word in ("tumour", "tumor")}


def convention(value: Any, folder: Path) -> str:
    """Read a name such as "BraTS 2021"."""
    name = read.spelling(read.text(value, folder)).replace("_", "")
    if re.fullmatch(r"(medical)?(segmentation)?decathlon|msd", name):
        return DECATHLON
    if not re.fullmatch(r"brats(201[3-9]|202[0-5])?", name):
        raise InputError(
            f'must be "brats", one from "brats2013" to "brats2025", or "{DECATHLON}", not {value!r}'
        )
    return name


def regions(name: str, present: set[int]) -> Regions:
    """Without a year, the enhancing tumour is whichever of 3 and 4 the file holds."""
    if name == DECATHLON:
        return _DECATHLON
    if year := name.removeprefix("brats"):
        return _BRATS[max(first for first in _BRATS if first <= int(year))]
    if {3, 4} <= present:
        raise InputError(
            "it holds both 3 and 4, whose meanings depend on the year. Give convention = "
            '"brats2024" if 4 is a resection cavity, or "brats2015" if it is enhancing tumour; '
            "if it is not from BraTS, give the labels as numbers"
        )
    return _BRATS[2017 if 4 in present else 2023]


def mix_up_notes(name: str, region: str, labels: np.ndarray, path: Path) -> list[str]:
    """BraTS and the Decathlon swap labels 1 and 2, but the oedema always lies outermost."""
    present = set(np.unique(labels).tolist()) - {0}
    one, other = (
        present.intersection(known.get(region, ())) for known in (_BRATS[2023], _DECATHLON)
    )
    if one == other or not {1} < present <= {1, 2, 3}:
        return []
    inner = min(present - {1})
    encloses = _exposure(labels, 1) > _exposure(labels, inner)
    if encloses and name != DECATHLON:
        return [
            f"In {path}, label 1 encloses label {inner}, as the Medical Decathlon's oedema does, "
            f'but is read as BraTS\'s necrosis. If it is oedema, give convention = "{DECATHLON}".'
        ]
    if not encloses and name == DECATHLON:
        return [
            f"In {path}, label {inner} encloses label 1, as in BraTS, but label 1 is read as the "
            'Medical Decathlon\'s oedema. If it is necrosis, give convention = "brats2023".'
        ]
    return []


def _exposure(labels: np.ndarray, label: int) -> float:
    """The share of the voxels round a label that are unlabelled."""
    (box,) = ndimage.find_objects((labels > 0).view(np.uint8))
    part = np.pad(labels[box], [(int(count > 1),) * 2 for count in labels.shape])
    around = ndimage.binary_dilation(part == label) & (part != label)
    return float(np.mean(part[around] == 0))
