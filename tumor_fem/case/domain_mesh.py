"""Mesh arrays for a [domain] that names a file, made finer around the tumour. Serial."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from tumor_fem.case.burden import shows_tumour
from tumor_fem.case.frame import Frame
from tumor_fem.case.outlines import labels_of
from tumor_fem.case.placing import read_placed
from tumor_fem.case.schema import Settings
from tumor_fem.case.snapshots import read_snapshot
from tumor_fem.case.tissues import Shown, file_tags, fitted_template, template_tags
from tumor_fem.case.values import TEMPLATE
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
    """The domain's mask as labels. Beside a mesh, an image of any values will do.

    A domain that has only an anatomy takes the template's brain.
    """
    if "anatomy" in domain and not domain.keys() & {"mask", "mesh"}:
        return fitted_template(domain, None, frame).brain()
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
    # A fault here should not wait for the meshing.
    fit = fitted_template(domain, mask, frame) if domain.get("tissues") == TEMPLATE else None

    @cache
    def tumour(index: int, dim: int) -> Shown:
        samples = read_snapshot(snapshots[index], replace(frame, dim=dim))
        # Those of a case's visits are given when they are read for the fit.
        notes.extend(() if "time" in snapshots[index] else samples.notes)
        return Shown(samples.layout, shows_tumour(samples))

    def sizing(dim: int) -> Sizing:
        indices = counted(progress, "Finding the tumour", range(len(snapshots)))
        points = np.concatenate([np.empty((0, dim)), *(tumour(k, dim).points() for k in indices)])
        return Sizing(domain.get("size"), points if len(points) else None, domain.get("fine_size"))

    def made(mesher: Mesher, arrays: tuple[np.ndarray, np.ndarray], dim: int) -> MeshArrays:
        sizes = sizing(dim)
        make = partial(mesher, *arrays, sizes, name, progress)
        return make() if afresh else remembered(make, [*arrays, *vars(sizes).values()], name)

    name = str(domain.get("mesh") or domain.get("mask") or domain["anatomy"])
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
    dim = mesh.points.shape[1]
    if fit is not None:
        first = [tumour(index, dim) for index in _first_visit(snapshots)]
        mesh = replace(mesh, tags=template_tags(mesh, fit, frame.cut, first, notes))
    elif "tissues" in domain:
        mesh = replace(
            mesh, tags=file_tags(mesh, domain["tissues"], replace(frame, dim=dim), notes)
        )
    return replace(mesh, notes=(*notes, *mesh.notes))


def _first_visit(snapshots: Sequence[Settings]) -> list[int]:
    """Its snapshots' indices. Those without a time are in the order of their visits."""
    times = [entry.get("time", index) for index, entry in enumerate(snapshots)]
    return [index for index, time in enumerate(times) if time == min(times)]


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
