"""Values at points of the mesh's space, from any kind of file. Serial."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tumor_fem.case.frame import Frame, pixel_keys
from tumor_fem.case.placing import is_grid, is_moved, like_the_first, read_placed
from tumor_fem.case.schema import MOTION_KEYS, Settings
from tumor_fem.errors import InputError, blamed_on
from tumor_fem.io.images.formats import IMAGE_FORMATS
from tumor_fem.io.images.grids import Cloud, Grid, padded, voxel_indices
from tumor_fem.io.images.image import Image
from tumor_fem.io.mesh_files import FIELD_READERS, read_point_field
from tumor_fem.limits import check_voxels


@dataclass(frozen=True)
class Samples:
    """One value for each of the layout's points; NaN where nothing was measured."""

    layout: Grid | Cloud
    values: np.ndarray
    notes: tuple[str, ...] = ()

    def noted(self, *notes: str) -> "Samples":
        return replace(self, notes=(*self.notes, *notes))

    @property
    def image(self) -> Image | None:
        """The header of the image that they came from."""
        return self.layout.image if isinstance(self.layout, Grid) else None

    def marks(self, grid: Grid, among: np.ndarray | None = None) -> np.ndarray:
        """Which points of a grid lie where this image is 1: of them all, or of those `among`."""
        assert isinstance(self.layout, Grid)
        inside = grid.flatten(np.ones(grid.shape, bool)) if among is None else among.copy()
        if grid.key() == self.layout.key():
            return inside & (self.values == 1)
        inside[inside] = self.layout.nearest(self.values, grid.points(inside)) == 1
        return inside


def read_samples(path: Path, options: Settings, frame: Frame) -> Samples:
    """A field that belongs with the domain, such as a dose, a tissue or a coefficient."""
    if not is_grid(path):
        return read_cloud(path, options, frame)
    image = read_placed(path, options, frame)
    image = image if is_moved(options) else like_the_first(image, path, frame)
    return image_samples(image, frame, str(path))


def image_samples(image: Image, frame: Frame, name: str) -> Samples:
    if image.closed:
        with blamed_on(name):
            image = padded(image, _to_cover(image, frame, name))
    grid = Grid.of_image(image, frame.dim, frame.cut, name)
    values = grid.flatten(image.data)
    check_voxels(len(values), name, frame.copies)
    return Samples(grid, values, image.notes)


def read_cloud(path: Path, options: Settings, frame: Frame) -> Samples:
    """A field on the vertices of a mesh file."""
    if path.suffix.casefold() not in FIELD_READERS or "frame" in options:
        raise InputError(
            f"{path}: a field is a {IMAGE_FORMATS} image, a .npy or TIFF file, or one XDMF, VTU "
            "or VTK field"
        )
    if pixel_keys(options):
        raise InputError(f"{path} holds its own coordinates, so it takes no pixel_size or origin")
    if unused := options.keys() & {*MOTION_KEYS, "channel", "outside", "voxel_size"}:
        raise InputError(f"{path} is no image, so it takes no {min(unused)}")
    notes: list[str] = []
    points, values = read_point_field(path, options.get("field"), notes)
    if np.ptp(points[:, frame.dim :], axis=0).max(initial=0) > 1e-9 * np.ptp(points, axis=0).max():
        raise InputError(f"{path} has more dimensions than the {frame.dim}D mesh")
    return Samples(Cloud(points[:, : frame.dim]), values, tuple(notes))


def _to_cover(image: Image, frame: Frame, name: str) -> np.ndarray:
    """The indices of the mesh's corners; or before there is a mesh, of a margin and the slice."""
    if frame.corners is not None:
        return voxel_indices(image, frame.corners, frame.cut, name)
    last = np.array(image.extent) - 1
    margin = [-2 * (last > 0), last + 2 * (last > 0)]
    if frame.cut is None or image.plain:
        return np.array(margin)
    middle = np.delete(image.corners.mean(axis=0, keepdims=True), frame.cut[0], axis=1)
    return np.vstack([*margin, voxel_indices(image, middle, frame.cut, name)])
