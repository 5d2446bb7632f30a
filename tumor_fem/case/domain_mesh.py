"""Mesh arrays for a [domain] that names a file, made finer around the tumour. Serial."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from tumor_fem.case.burden import shows_tumour
from tumor_fem.case.field_files import image_samples
from tumor_fem.case.frame import Frame
from tumor_fem.case.outlines import labels_of
from tumor_fem.case.placing import is_grid, like_the_first, read_placed
from tumor_fem.case.schema import Settings
from tumor_fem.case.snapshots import read_snapshot
from tumor_fem.errors import InputError
from tumor_fem.io.images.grids import Grid, Slice, plane_frame
from tumor_fem.io.images.image import Image
from tumor_fem.io.images.labels import region_labels
from tumor_fem.io.mesh_files import MeshArrays, Surface, read_mesh_or_surface
from tumor_fem.io.meshing import Sizing, mesh_labels, mesh_surface
from tumor_fem.io.store.mesh_cache import remembered
from tumor_fem.progress_lines import Listener, counted

type Mesher = Callable[[np.ndarray, np.ndarray, Sizing, str, Listener | None], MeshArrays]


def read_mask(domain: Settings, frame: Frame) -> Image | None:
    """The domain's mask as labels. Beside a mesh, an image of any values will do."""
    if "mask" not in domain:
        return None
    path, threshold = domain["mask"], domain.get("threshold")
    image, notes = read_placed(path, {}, frame), list[str]()
    if "mesh" in domain and threshold is None:
        labels = labels_of(np.abs(image.data), path, notes, lenient=True)
    else:
        labels = region_labels(image.data, str(path), threshold, notes)
    return replace(image, data=labels).noted(*notes)


def domain_arrays(
    domain: Settings,
    mask: Image | None,
    snapshots: Sequence[Settings],
    frame: Frame,
    progress: Listener | None = None,
    afresh: bool = False,
) -> MeshArrays:
    """Read the domain's mesh, or make one from its mask or surface.

    Unless it is made `afresh`, a mesh is taken from the cache of meshes, or else kept there.
    """
    notes = list(mask.notes if mask else ())

    def sizing(dim: int) -> Sizing:
        found = [np.empty((0, dim))]
        for entry in counted(progress, "Finding the tumour", snapshots):
            samples = read_snapshot(entry, replace(frame, dim=dim))
            found.append(samples.layout.points(shows_tumour(samples)))
            # Those of a case's visits are given when they are read for the fit.
            notes.extend(() if "time" in entry else samples.notes)
        points = np.concatenate(found)
        return Sizing(domain.get("size"), points if len(points) else None, domain.get("fine_size"))

    def made(mesher: Mesher, arrays: tuple[np.ndarray, np.ndarray], dim: int) -> MeshArrays:
        sizes = sizing(dim)
        make = partial(mesher, *arrays, sizes, name, progress)
        return make() if afresh else remembered(make, [*arrays, *vars(sizes).values()], name)

    name = str(domain.get("mesh") or domain["mask"])
    if mask is not None and "mesh" not in domain:
        labels, affine = _in_mesh_axes(mask, frame.cut, name)
        mesh = made(mesh_labels, (labels, affine), labels.ndim)
    elif isinstance(found := read_mesh_or_surface(domain["mesh"]), Surface):
        mesh = made(mesh_surface, (found.points, found.triangles), 3)
        notes.extend(found.notes)
    elif domain.keys() & {"size", "fine_size"}:
        raise InputError(f"{name} is a volume mesh already, so it takes no size")
    else:
        mesh = found
    if "tissues" in domain:
        frame = replace(frame, dim=mesh.points.shape[1])
        mesh = replace(mesh, tags=_tissue_tags(mesh, domain["tissues"], frame, notes))
    return replace(mesh, notes=(*notes, *mesh.notes))


def _in_mesh_axes(image: Image, cut: Slice | None, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The labels and their affine: whole, flat, or resampled on a slice."""
    labels, affine, long = image.data, image.affine, np.array(image.data.shape) > 1
    if cut is None and long.all():
        return labels, affine
    if image.plain and long.all():
        raise InputError(f"{name} is a stack of pixels, and only an image in the world has a slice")
    frame = plane_frame(image, 2, cut, name)
    if cut is None or image.plain:
        return labels.squeeze(), np.vstack(
            [frame @ affine[:3, [*np.flatnonzero(long), 3]], [0, 0, 1]]
        )
    axis, level = cut
    corners, step = image.corners @ frame.T, image.spacing.min()
    shape = tuple(np.ceil(np.ptp(corners, axis=0) / step).astype(int))
    plane = Grid(shape, corners.min(axis=0) + step / 2, step * np.eye(2))
    whole = Grid(labels.shape, affine[:3, 3], affine[:3, :3])
    found = np.nan_to_num(whole.nearest(labels, np.insert(plane.points(), axis, level, axis=1)))
    if not found.any():
        raise InputError(f"{name} is empty on the slice at {'xyz'[axis]} = {level:g}")
    flat = np.vstack([np.column_stack([plane.axes, plane.origin]), [0, 0, 1]])
    return found.astype(int).reshape(shape), flat


def _tissue_tags(
    mesh: MeshArrays, paths: Sequence[Path], frame: Frame, notes: list[str]
) -> np.ndarray:
    """Each cell's label in one label image, or the number from 1 of its likeliest map."""
    centres, found = mesh.points[mesh.cells].mean(axis=1), []
    for path in paths:
        if not is_grid(path):
            raise InputError(f"{path}: a tissue map must be an image")
        image = like_the_first(read_placed(path, {}, frame), path, frame)
        if len(paths) == 1:
            image = replace(image, data=region_labels(image.data, str(path), None, notes))
        samples = image_samples(image, frame, str(path))
        assert isinstance(samples.layout, Grid)
        notes.extend(samples.notes)
        found.append(np.nan_to_num(samples.layout.nearest(samples.values, centres)))
    tags = found[0] if len(paths) == 1 else np.argmax(found, axis=0) + 1
    labelled = np.max(found, axis=0) > 0
    if labelled.mean() < 0.5:
        raise InputError(
            f"{paths[0]}: the tissue maps cover only {labelled.mean():.0%} of the mesh's cells"
        )
    return tags[labelled][KDTree(centres[labelled]).query(centres)[1]].astype(np.int32)
