"""Diffusion tensor images. Serial."""

from pathlib import Path

import numpy as np

from tumor_fem.case.field_files import Samples
from tumor_fem.case.frame import Frame
from tumor_fem.case.placing import like_the_first, read_placed
from tumor_fem.errors import InputError
from tumor_fem.io.images.grids import Grid, plane_frame
from tumor_fem.io.images.image import FROM_LPS
from tumor_fem.limits import check_voxels

#: For each tool, where it stores each entry of the 3 × 3 tensor among its six volumes.
LAYOUTS = {
    "fsl": [[0, 1, 2], [1, 3, 4], [2, 4, 5]],
    "dipy": [[0, 1, 3], [1, 2, 4], [3, 4, 5]],
    "ants": [[0, 1, 3], [1, 2, 4], [3, 4, 5]],
    "mrtrix": [[0, 3, 4], [3, 1, 5], [4, 5, 2]],
}
_AXES = {"fsl": "fsl", "dipy": "voxel", "ants": "voxel", "mrtrix": "world"}
# Noise can make an eigenvalue negative; none is left below this share of their mean.
_LEAST_EIGENVALUE = 0.02


def read_tensor(path: Path, layout: str | None, axes: str | None, frame: Frame) -> list[Samples]:
    """The entries, row by row, in the mesh's axes, scaled so that the eigenvalues average 1.

    Voxels with no tensor are isotropic. A file that states its layout and axes needs neither.
    """
    image = like_the_first(read_placed(path, {}, frame, components=6), path, frame)
    if image.tensor_frame is not None or layout is None:
        if layout not in (None, "fsl"):
            image = image.noted(f"{path} states its own layout, so leave `tensor_layout` out.")
        layout = "fsl"
    if axes is None and _AXES[layout] == "voxel" and np.linalg.det(image.affine) > 0:
        image = image.noted(
            f"The tensors of {path} are taken in its voxels' axes. If they were fitted from FSL's "
            'b-vectors, as dcm2niix and BIDS give them, set tensor_axes = "fsl", or fibres are '
            'mirrored; otherwise set "voxel".'
        )
    grid = Grid.of_image(image, frame.dim, frame.cut, str(path))
    stored = np.column_stack([grid.flatten(image.data[..., k]) for k in range(6)])
    check_voxels(3 * len(stored), path, frame.copies)
    tensors = np.nan_to_num(stored)[:, LAYOUTS[layout]]
    means = np.trace(tensors, axis1=1, axis2=2) / 3
    present = means > 0
    sizes, vectors = np.linalg.eigh(tensors[present] / means[present, None, None])
    if not present.any() or np.mean(sizes[:, 0] < 0) > 0.3:
        raise InputError(
            f'{path} holds no valid tensors when read as tensor_layout = "{layout}"; '
            f"the choices are {', '.join(LAYOUTS)}"
        )
    sizes = np.maximum(sizes, _LEAST_EIGENVALUE)
    sizes /= sizes.mean(axis=1, keepdims=True)
    to_mesh = plane_frame(image, frame.dim, frame.cut, str(path))
    own = None if axes else image.tensor_frame
    to_world = _to_world(image.affine, axes or _AXES[layout]) if own is None else own
    vectors = to_mesh @ to_world @ vectors
    turned = np.tile(np.eye(frame.dim), (len(tensors), 1, 1))
    turned[present] = (vectors * sizes[:, None, :]) @ vectors.transpose(0, 2, 1)
    return [Samples(grid, entry, image.notes) for entry in turned.reshape(len(turned), -1).T]


def _to_world(affine: np.ndarray, axes: str) -> np.ndarray:
    """FSL's axes are the voxels', made left-handed."""
    if axes in ("world", "lps"):
        return np.eye(3) if axes == "world" else FROM_LPS[:3, :3]
    left, _, right = np.linalg.svd(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    rotation = left @ right
    return rotation * [-1, 1, 1] if axes == "fsl" and np.linalg.det(rotation) > 0 else rotation
