"""Fill a closed boundary with cells, and check that they keep its volume."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.io.child_process import run_script
from tumor_fem.io.mesh_files.checks import MeshArrays, cell_determinants, check_mesh
from tumor_fem.io.meshing.boundary import Boundary, connected_rows
from tumor_fem.io.meshing.polygons import polygons
from tumor_fem.io.meshing.sizing import SizeField, background

VOLUME_TOLERANCE = 0.025
# How far the boundary may move at each attempt, relative to the first.
ATTEMPTS = (1.0, 0.5, 0.25)
# fTetWild meshes the whole bounding box. If the domain fills less than this share of it, the cells
# outside, which are thrown away, may grow to OUTSIDE_SIZE times the coarse size.
SPARSE = 0.2
OUTSIDE_SIZE = 4.0


def fill(boundary: Boundary, sizes: SizeField, name: str, notes: list[str]) -> MeshArrays:
    """Triangles from gmsh or tetrahedra from fTetWild, with `notes` attached."""
    for slack in ATTEMPTS:
        mesh = _attempt(boundary, sizes, slack, name)
        error = mesh.volume / boundary.volume - 1
        if abs(error) <= VOLUME_TOLERANCE:
            mesh = _without_crumbs(mesh, notes)
            return replace(mesh, notes=tuple(f"{name}: {note}" for note in notes))
    raise InputError(
        f"{name}: the mesh misses the enclosed volume by {100 * error:+.1f}%; "
        "the boundary crosses itself, or is too thin for this size"
    )


def _attempt(boundary: Boundary, sizes: SizeField, slack: float, name: str) -> MeshArrays:
    # The meshers have absolute tolerances, so they work in units of the coarse size.
    origin, unit = boundary.bounds.mean(axis=0), sizes.coarse
    # A wide envelope lets fTetWild drop small facets; a thin domain needs a narrow one.
    envelope = slack * min(0.15 * unit, 0.5 * sizes.fine, 0.2 * boundary.volume / boundary.area)
    sparse = boundary.volume < SPARSE * np.ptp(boundary.bounds, axis=0).prod()
    if boundary.points.shape[1] == 2:
        boundary, sparse = polygons(boundary, sizes, slack, name), False
    job = {
        "points": (boundary.points - origin) / unit,
        "facets": boundary.facets,
        "shells": boundary.shells(),
        "envelope": envelope / unit,
        "largest": OUTSIDE_SIZE if sparse else 1.0,
    }
    if sparse or sizes.tumour is not None:
        wanted = _growing_outside(boundary, sizes) if sparse else sizes
        points, cells = background(wanted, boundary.bounds)
        job["size_points"], job["size_cells"] = (points - origin) / unit, cells
        job["sizes"] = wanted(points) / unit
    try:
        made = run_script(Path(__file__).with_name("mesher_script.py"), job)
    except ChildProcessError as error:
        raise InputError(f"{name}: the mesher failed ({error})") from None
    return check_mesh(origin + unit * made["points"], made["cells"], None, name)


def _growing_outside(boundary: Boundary, sizes: SizeField) -> Callable[[np.ndarray], np.ndarray]:
    import pyvista

    surface = pyvista.PolyData.from_regular_faces(boundary.points, boundary.facets)

    def wanted(points: np.ndarray) -> np.ndarray:
        distance = pyvista.PolyData(points).compute_implicit_distance(surface)["implicit_distance"]
        return np.clip(np.array(distance), sizes(points), OUTSIDE_SIZE * sizes.coarse)

    return wanted


def _without_crumbs(mesh: MeshArrays, notes: list[str]) -> MeshArrays:
    """Drop the few loose cells that are left where a thin part pinches off."""
    piece = connected_rows(mesh.cells)
    volumes = np.bincount(piece, cell_determinants(mesh.points, mesh.cells)[0])
    loose = ((np.bincount(piece) < 4) & (volumes < 1e-3 * volumes.sum()))[piece]
    if not loose.any():
        return mesh
    notes.append(f"dropped {loose.sum()} loose cell(s)")
    used, cells = np.unique(mesh.cells[~loose], return_inverse=True)
    return MeshArrays(mesh.points[used], cells.reshape(-1, mesh.cells.shape[1]))
