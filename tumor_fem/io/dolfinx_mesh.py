"""Between mesh arrays on rank 0 and distributed DOLFINx meshes. All functions are collective."""

import math
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph
from dolfinx import mesh as meshes

from tumor_fem.errors import InputError
from tumor_fem.function_space import Space, gather_by_id, space_of, with_symmetry
from tumor_fem.io.mesh_files import MeshArrays, read_mesh_arrays
from tumor_fem.io.partition import ranks_of_cells
from tumor_fem.limits import check_mesh_size
from tumor_fem.model.fields import cell_tags
from tumor_fem.parallel import bulk, only_root

_CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
# With fewer cells than this for each rank, the partitioner can leave a rank empty or fail.
_LEAST_CELLS_PER_RANK = 4


def _check_cell_count(count: int, dim: int, comm: MPI.Comm) -> None:
    check_mesh_size(count, dim, comm)
    if comm.size > 1 and count < _LEAST_CELLS_PER_RANK * comm.size:
        raise InputError(
            f"a mesh of {count} cells is too small for {comm.size} ranks; "
            "use fewer ranks or a finer mesh"
        )


def box_mesh(
    box: Sequence[Sequence[float]],
    cells: Sequence[int],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    symmetry: str | None = None,
) -> meshes.Mesh:
    """A simplex mesh of a box, given as [low, high] and a number of cells for each axis.

    With a `symmetry`, "radial" or "spherical", a 1D box is the radius of a disc or a ball.
    """
    if not (1 <= len(box) == len(cells) <= 3 and min(cells) >= 1):
        raise InputError("a box needs [low, high] and a positive count of cells for 1 to 3 axes")
    if not all(low < high for low, high in box):
        raise InputError(f"each axis of the box {list(box)} must be [low, high], with low < high")
    _check_cell_count(math.prod(cells) * math.factorial(len(cells)), len(cells), comm)
    corners, unghosted = np.array(box, dtype=float).T, meshes.GhostMode.none
    if len(cells) == 1:
        mesh = meshes.create_interval(comm, cells[0], corners[:, 0], ghost_mode=unghosted)
    else:
        create = meshes.create_rectangle if len(cells) == 2 else meshes.create_box
        mesh = create(comm, list(corners), list(cells), ghost_mode=unghosted)
    return with_symmetry(mesh, symmetry)


def distribute(
    arrays: MeshArrays | None, comm: MPI.Comm, symmetry: str | None = None
) -> tuple[meshes.Mesh, meshes.MeshTags | None]:
    """The mesh and tissue tags of arrays that rank 0 holds."""
    about = arrays and (arrays.points.shape[1], len(arrays.cells), arrays.tags)
    dim, count, tags = bulk(comm).bcast(about)
    _check_cell_count(count, dim, comm)
    points = np.empty((0, dim)) if arrays is None else arrays.points
    cells = np.empty((0, dim + 1), dtype=np.int64) if arrays is None else arrays.cells
    element = basix.ufl.element("Lagrange", _CELL_NAMES[dim], 1, shape=(dim,))
    cells, partitioner = np.ascontiguousarray(cells), _partitioner(arrays, comm)
    mesh = meshes.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)
    with_symmetry(mesh, symmetry)
    if tags is None:
        return mesh, None
    mine = tags[space_of(mesh).cell_ids].astype(np.int32)
    return mesh, meshes.meshtags(mesh, dim, np.arange(len(mine), dtype=np.int32), mine)


def _partitioner(arrays: MeshArrays | None, comm: MPI.Comm) -> Callable | None:
    """None for DOLFINx's own."""
    ranks = only_root(comm, lambda: ranks_of_cells(arrays, comm.size) if arrays else None)
    if comm.bcast(ranks is None):
        return None
    mine = np.empty(0, dtype=np.int32) if ranks is None else ranks
    links = graph.adjacencylist(mine, np.arange(len(mine) + 1, dtype=np.int32))
    return lambda *_: links._cpp_object


def read_mesh(
    path: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD
) -> tuple[meshes.Mesh, meshes.MeshTags | None]:
    """A volume mesh from a file, and its tissue tags if it has any."""
    return distribute(only_root(comm, lambda: read_mesh_arrays(Path(path))), comm)


def gather_mesh(space: Space, tissues: meshes.MeshTags | None = None) -> MeshArrays | None:
    """The whole mesh on rank 0, in the order of `Space.gather`; None elsewhere."""
    ids, points = space.gather(space.ids), space.gather(space.points)
    cells = gather_by_id(space.comm, space.cell_ids, space.ids[space.cells])
    tags = None
    if tissues is not None:
        tags = gather_by_id(space.comm, space.cell_ids, cell_tags(space, tissues))
    return None if ids is None else MeshArrays(points, np.searchsorted(ids, cells), tags, ())
