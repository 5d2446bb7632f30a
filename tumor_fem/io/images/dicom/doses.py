"""What an RTDOSE is the dose of, and the sum of a plan's beams."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from nibabel.affines import apply_affine, from_matvec

from tumor_fem.errors import InputError, listed
from tumor_fem.io.images.image import Stored, resampled

if TYPE_CHECKING:
    from pydicom import Dataset

# The values of DoseSummationType for a dose that is only part of a plan's.
_PARTS = ("BEAM", "BEAM_SESSION", "BRACHY", "BRACHY_SESSION", "CONTROL_POINT")
# Those for a dose that may be all of it.
_GROUPS = ("FRACTION", "FRACTION_SESSION")


def is_dose(file: "Dataset") -> bool:
    return file.get("Modality") == "RTDOSE"


def beams_of(file: "Dataset") -> tuple[str, ...]:
    """The beams that a part of a plan's dose comes from, as far as it says."""
    if _summation(file) not in (*_PARTS, *_GROUPS):
        return ()
    found = []
    for plan in file.get("ReferencedRTPlanSequence") or []:
        for group in plan.get("ReferencedFractionGroupSequence") or []:
            number = int(group.get("ReferencedFractionGroupNumber") or 0)
            beams = group.get("ReferencedBeamSequence") or []
            own = [f"{number}.{int(beam.get('ReferencedBeamNumber') or 0)}" for beam in beams]
            found += own or [str(number)] * (_summation(file) in _GROUPS)
    return tuple(found) or ("?",)


def dose_kind(file: "Dataset") -> str:
    """Such as "effective dose of beam 1.2", in none of the file's own words."""
    kind = {"EFFECTIVE": "effective ", "ERROR": "error in the "}.get(_type(file), "")
    if not (beams := beams_of(file)):
        return f"{kind}dose of a plan"
    part = "beam" if _summation(file) in _PARTS else "fraction group"
    return f"{kind}dose of " + (f"a {part}" if beams == ("?",) else f"{part} {listed(beams)}")


def parts_of_plan(series: list[list["Dataset"]]) -> list[list["Dataset"]]:
    """Of several series, the plan's dose, or else those that add up to it; none if in doubt."""
    firsts = [one[0] for one in series]
    if not all(map(is_dose, firsts)) or len(set(map(_plans_of, firsts))) > 1:
        return []
    if wholes := [one for one in series if not beams_of(one[0])]:
        return wholes if len(wholes) == 1 else []
    beams = [beam for file in firsts for beam in beams_of(file) if beam != "?"]
    kinds = {(_summation(file), _type(file), file.get("DoseUnits")) for file in firsts}
    return series if len(kinds) == 1 and len(set(beams)) == len(beams) else []


def dose_notes(file: "Dataset", parts: int, path: Path) -> list[str]:
    if _type(file) == "ERROR":
        raise InputError(f"{path} holds a difference between doses; export the plan's dose")
    notes = []
    if _type(file) == "EFFECTIVE":
        notes.append(
            f"{path} is an effective dose (DoseType EFFECTIVE), weighted for its biological "
            "effect, but is used as a physical one. Export that, or choose `alpha` to suit."
        )
    if parts == 1 and _summation(file) in _PARTS:
        notes.append(
            f"{path} is the dose of a beam (DoseSummationType {_summation(file)}), so may be only "
            "part of the plan. Name the plan's dose, or a folder of all its beams, to be summed."
        )
    return notes


def summed(parts: list[Stored]) -> Stored:
    """On the first one's grid, widened to hold them all. Each is 0 beyond its own edges."""
    first = parts[0].image
    if len(parts) == 1:
        return parts[0]
    corners = np.concatenate([part.image.corners for part in parts])
    indices = apply_affine(np.linalg.inv(first.affine), corners).round(2)
    low, high = np.floor(indices.min(axis=0) + 0.5), np.ceil(indices.max(axis=0) - 0.5)
    shape = tuple(int(count) for count in high - low + 1)
    affine = first.affine @ from_matvec(np.eye(3), low)

    image = replace(first, affine=affine, shape=shape, parts=len(parts))

    def voxels() -> np.ndarray:
        doses = (replace(part.image, data=part.voxels()[..., 0]) for part in parts)
        return np.asarray(sum(resampled(dose, image) for dose in doses))[..., None]

    return Stored(image, max(part.volumes for part in parts), voxels)


def _summation(file: "Dataset") -> str:
    return str(file.get("DoseSummationType") or "").upper()


def _type(file: "Dataset") -> str:
    return str(file.get("DoseType") or "PHYSICAL").upper()


def _plans_of(file: "Dataset") -> tuple[str, ...]:
    plans = file.get("ReferencedRTPlanSequence") or []
    return tuple(str(plan.get("ReferencedSOPInstanceUID")) for plan in plans)
