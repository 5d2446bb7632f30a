"""The coordinates that all of a case's files are brought into. Serial."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from tumor_fem.case.schema import Settings
from tumor_fem.case.voxel_sizes import Correction
from tumor_fem.errors import InputError
from tumor_fem.io.images.formats import is_image, read_header
from tumor_fem.io.images.grids import Grid, Slice
from tumor_fem.io.images.image import Image
from tumor_fem.io.images.npy_and_tiff import read_calibration
from tumor_fem.io.images.registration import Motion
from tumor_fem.io.images.template_fit import TemplateFit


@dataclass(frozen=True, eq=False)
class Frame:
    """What a reader needs to know of the case.

    Attributes:
        dim: the mesh's; 0 until that is known.
        box: the grid of a box's vertices.
        corners: those of the mesh's bounding box, once there is a mesh.
        unit: of length, if the case or any of its files states one.
        first: the name and header of the domain's mask or anatomy, or else of the first scan.
        pixels: the `pixel_size` and `origin` of arrays that have none of their own.
        corrections: the voxel sizes that the domain and the snapshots give.
        anatomies: the earliest snapshot that names each anatomy. Others go onto the first's.
        motions: for each anatomy registered so far. Only rank 0 reads files, so only it has them.
        fits: likewise the template's place in the image that it was registered to.
        copies: how many ranks of this machine hold each image.
    """

    dim: int = 0
    box: Grid | None = None
    cut: Slice | None = None
    corners: np.ndarray | None = None
    unit: str | None = None
    first: tuple[Path, Image] | None = None
    pixels: Settings = field(default_factory=dict)
    corrections: list[Correction] = field(default_factory=list)
    anatomies: dict[Path, Settings] = field(default_factory=dict)
    motions: dict[Path, Motion] = field(default_factory=dict)
    copies: int = 1
    fits: dict[Path, TemplateFit] = field(default_factory=dict)


def frame_of(domain: Settings, snapshots: list[Settings], copies: int = 1) -> Frame:
    """The domain's mask or anatomy sets the unit, or else the earliest snapshot that states one."""
    scans = sorted(snapshots, key=lambda scan: scan.get("time", 0))
    frame = Frame(cut=domain.get("slice"), copies=copies)
    for scan in scans:
        if "anatomy" in scan:
            frame.anatomies.setdefault(scan["anatomy"], scan)
    paths = [domain[key] for key in ("mask", "anatomy") if key in domain]
    paths += [scan["file"] for scan in scans]
    headers = [(path, read_header(path)) for path in dict.fromkeys(paths) if is_image(path)]
    given = [(domain, *header) for header in headers[:1]]
    given += [(scan, *header) for scan in scans for header in headers if header[0] == scan["file"]]
    frame.corrections.extend(Correction(*one) for one in given if "voxel_size" in one[0])
    if "voxel_size" in domain and not headers:
        raise InputError(
            "[domain] voxel_size corrects an image's header; for pixels, give pixel_size"
        )
    units = [domain.get("unit"), *(header.unit for _, header in headers)]
    if "box" in domain:
        box = Grid.of_box(domain["box"], tuple(count + 1 for count in domain["cells"]))
        frame = replace(frame, dim=len(box.shape), box=box)
    elif sized := [entry for entry in (domain, *scans) if "pixel_size" in entry]:
        frame = replace(frame, pixels=pixel_keys(sized[0]) | pixel_keys(domain))
    else:
        frame = replace(frame, pixels=pixel_keys(domain))
        units += [found.unit for path in paths if (found := read_calibration(path))]
    return replace(frame, unit=next(filter(None, units), None), first=next(iter(headers), None))


def pixel_keys(entry: Settings) -> Settings:
    """Those that place an array."""
    return {key: entry[key] for key in ("pixel_size", "origin") if key in entry}
