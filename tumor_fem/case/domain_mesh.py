"""Mesh arrays for a [domain] that names a file, made finer around the tumour. Serial."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from tumor_fem.case.field_files import Frame, Samples, read_samples
from tumor_fem.case.schema import Settings
from tumor_fem.case.snapshots import read_snapshot
from tumor_fem.errors import InputError
from tumor_fem.io.images.grids import Grid, Slice, local_mean, plane_frame
from tumor_fem.io.images.image import Image
from tumor_fem.io.mesh_files import MeshArrays, read_mesh_or_surface
from tumor_fem.io.meshing import Sizing, as_labels, mesh_labels, mesh_surface

# The mesh is fine wherever a smoothed snapshot exceeds this share of its peak.
_TUMOUR_LEVEL = 0.1


def domain_arrays(
    domain: Settings, mask: Image | None, snapshots: Sequence[Settings]
) -> MeshArrays:
    """Read the domain's mesh, or make one from its mask or surface."""

    def sizing(dim: int) -> Sizing:
        frame = Frame(dim, cut=domain.get("slice"))
        found = [_tumour_points(read_snapshot(entry, frame)) for entry in snapshots]
        points = np.concatenate(found) if sum(map(len, found)) else None
        return Sizing(domain.get("size"), points, domain.get("fine_size"))

    if mask is not None and "mesh" not in domain:
        name = str(domain["mask"])
        labelled = replace(mask, data=as_labels(mask.data, name, domain.get("threshold")))
        labels, affine = _in_mesh_axes(labelled, domain.get("slice"), name)
        mesh = mesh_labels(labels, affine, sizing(labels.ndim), name)
        mesh = replace(mesh, notes=(*mask.notes, *mesh.notes))
    else:
        name, found = str(domain["mesh"]), read_mesh_or_surface(domain["mesh"])
        if isinstance(found, MeshArrays) and domain.keys() & {"size", "fine_size"}:
            raise InputError(f"{name} is a volume mesh already, so it takes no size")
        mesh = found if isinstance(found, MeshArrays) else mesh_surface(found, sizing(3), name)
    if "tissues" in domain:
        frame = Frame(mesh.points.shape[1], cut=domain.get("slice"))
        mesh = replace(mesh, tags=_tissue_tags(mesh, domain["tissues"], frame))
    return mesh


def _tumour_points(samples: Samples) -> np.ndarray:
    layout, values = samples.layout, samples.values
    if isinstance(layout, Grid):
        values = layout.flatten(local_mean(layout.unflatten(values)))
    values = np.nan_to_num(values)
    # Most of an image is healthy, so its negative values show how far the noise reaches.
    level = max(_TUMOUR_LEVEL * values.max(), min(-1.2 * values.min(), 0.5 * values.max()))
    return layout.points()[values > level]


def _in_mesh_axes(image: Image, cut: Slice | None, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The labels and their affine: whole, flat, or resampled on a slice."""
    labels, affine, long = image.data, image.affine, np.array(image.data.shape) > 1
    if cut is None and long.all():
        return labels, affine
    frame = plane_frame(image, 2, cut, name)
    if cut is None:
        return labels.squeeze(), np.vstack(
            [frame @ affine[:3, [*np.flatnonzero(long), 3]], [0, 0, 1]]
        )
    axis, level = cut
    corners = np.array(list(product(*((-0.5, n - 0.5) for n in labels.shape))))
    corners = (corners @ affine[:3, :3].T + affine[:3, 3]) @ frame.T
    step = np.linalg.norm(affine[:3, :3], axis=0).min()
    shape = tuple(np.ceil(np.ptp(corners, axis=0) / step).astype(int))
    plane = Grid(shape, corners.min(axis=0) + step / 2, step * np.eye(2))
    whole = Grid(labels.shape, affine[:3, 3], affine[:3, :3])
    found = np.nan_to_num(whole.nearest(labels, np.insert(plane.points(), axis, level, axis=1)))
    if not found.any():
        raise InputError(f"{name} is empty on the slice at {'xyz'[axis]} = {level:g}")
    flat = np.vstack([np.column_stack([plane.axes, plane.origin]), [0, 0, 1]])
    return found.astype(int).reshape(shape), flat


def _tissue_tags(mesh: MeshArrays, paths: Sequence[Path], frame: Frame) -> np.ndarray:
    """Each cell's label in one label image, or the number from 1 of its likeliest map."""
    centres, found = mesh.points[mesh.cells].mean(axis=1), []
    for path in paths:
        samples = read_samples(path, {}, frame)
        if not isinstance(samples.layout, Grid):
            raise InputError(f"{path}: a tissue map must be an image")
        if len(paths) == 1:
            as_labels(samples.layout.unflatten(samples.values), str(path))
        found.append(np.nan_to_num(samples.layout.nearest(samples.values, centres)))
    tags = np.round(found[0]) if len(paths) == 1 else np.argmax(found, axis=0) + 1
    labelled = np.max(found, axis=0) > 0
    if labelled.mean() < 0.5:
        raise InputError(
            f"{paths[0]}: the tissue maps cover only {labelled.mean():.0%} of the mesh's cells"
        )
    return tags[labelled][KDTree(centres[labelled]).query(centres)[1]].astype(np.int32)
