"""Make simplex meshes from label images and closed surfaces. Serial: call these on one rank."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from tumor_fem.io.images.labels import as_labels
from tumor_fem.io.mesh_files import MeshArrays, read_mesh_or_surface
from tumor_fem.io.meshing.filling import announce, fill
from tumor_fem.io.meshing.labels import Voxels
from tumor_fem.io.meshing.outline import smooth_outline
from tumor_fem.io.meshing.quality import describe_quality, quality_report
from tumor_fem.io.meshing.sizing import Sizing, size_field
from tumor_fem.io.meshing.surfaces import closed_surface
from tumor_fem.progress_lines import Listener

__all__ = ["Sizing", "as_labels", "describe_quality", "mesh_file", "mesh_labels", "quality_report"]


def mesh_labels(
    labels: np.ndarray,
    affine: np.ndarray,
    sizing: Sizing,
    name: str,
    progress: Listener | None = None,
) -> MeshArrays:
    """Mesh the non-zero voxels of a 2D or 3D label array, tagging cells by their majority label.

    `affine` is (d + 1, d + 1) and maps voxel centres to the world. Messages start with `name`.
    """
    notes: list[str] = []
    voxels = Voxels.cropped(labels, affine, name)
    sizes = size_field(sizing, voxels.volume, voxels.bounds, name, notes)
    announce(progress, name)
    mesh = fill(smooth_outline(voxels, sizes, name, notes), sizes, name, notes, progress)
    return replace(mesh, tags=voxels.majority(mesh))


def mesh_file(path: Path, sizing: Sizing, progress: Listener | None = None) -> MeshArrays:
    """Read a volume mesh as it is, or fill a closed surface with tetrahedra."""
    found = read_mesh_or_surface(Path(path))
    if isinstance(found, MeshArrays):
        return found
    mesh = mesh_surface(found.points, found.triangles, sizing, str(path), progress)
    return replace(mesh, notes=found.notes + mesh.notes)


def mesh_surface(
    points: np.ndarray,
    triangles: np.ndarray,
    sizing: Sizing,
    name: str,
    progress: Listener | None = None,
) -> MeshArrays:
    notes: list[str] = []
    surface = closed_surface(points, triangles, name, notes)
    sizes = size_field(sizing, surface.volume, surface.bounds, name, notes)
    announce(progress, name)
    return fill(surface.without_specks(sizes, notes), sizes, name, notes, progress)
