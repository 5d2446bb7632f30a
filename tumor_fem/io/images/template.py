"""The ICBM152 template of the adult brain (Fonov et al. 2009, 2011), from nilearn. Serial."""

from dataclasses import dataclass, replace
from functools import cache, reduce
from importlib.util import find_spec
from pathlib import Path

import nibabel
import numpy as np
from nibabel.affines import from_matvec

from tumor_fem.errors import InputError
from tumor_fem.io.images.image import Image

GREY, WHITE, FLUID = 1, 2, 3
TISSUE_NAMES = {GREY: "grey matter", WHITE: "white matter", FLUID: "fluid"}
#: The edge in mm of the voxels that the template is used at.
VOXEL = 2.0
_FILE = "datasets/data/mni_icbm152_{}_tal_nlin_sym_09a_converted.nii.gz"


@dataclass(frozen=True, eq=False)
class Template:
    """In mm: a T1 image with no skull, and each voxel's share of brain and of each tissue."""

    t1: Image
    brain: Image
    tissues: dict[int, Image]


def load_template() -> Template:
    if (spec := find_spec("nilearn")) is None or spec.origin is None:
        raise InputError("the template of tissues comes with nilearn; run pip install nilearn")
    return _template_in(Path(spec.origin).parent)


def coarsened(image: Image, voxel: float) -> Image:
    """Means over blocks of voxels, whose edges come near this length. NaN counts as 0."""
    data = image.data
    steps = np.clip(
        np.round(voxel / image.spacing), 1, np.maximum(np.array(data.shape) // 4, 1)
    ).astype(int)
    for axis, step in enumerate(steps):
        rows, end = np.moveaxis(data, axis, 0), data.shape[axis] // step * step
        parts = (np.fmax(rows[k:end:step], 0, dtype=np.float32) for k in range(step))
        data = np.moveaxis(reduce(np.add, parts) / np.float32(step), 0, axis)
    affine = image.affine @ from_matvec(np.diag(steps), (steps - 1) / 2)
    return Image(data, affine, data.shape, unit=image.unit)


@cache
def _template_in(package: Path) -> Template:
    t1, grey, white = (_read(package, part) for part in ("t1", "gm", "wm"))
    brain = replace(t1, data=t1.data > 0)
    t1, brain, grey, white = (coarsened(image, VOXEL) for image in (t1, brain, grey, white))
    fluid = replace(brain, data=np.maximum(brain.data - grey.data - white.data, 0))
    return Template(t1, brain, {GREY: grey, WHITE: white, FLUID: fluid})


def _read(package: Path, part: str) -> Image:
    """From 0 to 1. nilearn's loaders take seconds to import, so they are the second choice."""
    if (path := package / _FILE.format(part)).is_file():
        stored = nibabel.Nifti1Image.from_filename(path)
    else:
        from nilearn import datasets

        stored = getattr(datasets, f"load_mni152_{part}_template".replace("_t1", ""))()
    data = stored.get_fdata(dtype=np.float32)
    return Image(data / data.max(), stored.affine, data.shape, unit="mm")
