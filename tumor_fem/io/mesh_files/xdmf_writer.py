"""Write a mesh in the subset of XDMF that ParaView, meshio and DOLFINx all read."""

from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
from meshio.xdmf.main import XdmfWriter

from tumor_fem.errors import InputError
from tumor_fem.io.mesh_files.blocks import SIMPLICES
from tumor_fem.io.mesh_files.checks import MeshArrays


class _ClosingWriter(XdmfWriter):
    """meshio leaves its HDF5 file to the garbage collector, which cannot report a full disk."""

    def __init__(self, path: Path, mesh: meshio.Mesh) -> None:
        try:
            super().__init__(path, mesh, compression=None)
        finally:
            if hasattr(self, "h5_file"):
                self.h5_file.close()


def write_mesh(
    path: Path, mesh: MeshArrays, point_data: dict[str, np.ndarray] | None = None
) -> None:
    """Write `path` (.xdmf) and a .h5 file beside it, with one value per point in each field.

    The grid is named "mesh", and tags are its cell attribute "tissue".
    """
    path, (count, dim) = Path(path), mesh.points.shape
    if path.suffix.lower() != ".xdmf":
        raise InputError(f"{path}: meshes are written as .xdmf")
    if ":" in path.name:
        raise InputError(f"{path}: XDMF cannot refer to a data file with ':' in its name")
    fields = {name: np.asarray(field, np.float64) for name, field in (point_data or {}).items()}
    for name, field in fields.items():
        if field.shape not in ((count,), (count, 1)):
            raise InputError(
                f"{path}: the field '{name}' has shape {field.shape} for {count} points"
            )
    whole = meshio.Mesh(
        # XDMF has no one-dimensional geometry.
        np.pad(mesh.points, ((0, 0), (0, int(dim == 1)))).astype(np.float64),
        [(SIMPLICES[mesh.cells.shape[1] - 1], mesh.cells.astype(np.int64))],
        {name: field.ravel() for name, field in fields.items()},
        {} if mesh.tags is None else {"tissue": [mesh.tags.astype(np.int32)]},
    )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _ClosingWriter(path, whole)
        # meshio cannot name the grid, and DOLFINx looks for this name.
        tree = ElementTree.parse(path)
        next(tree.iter("Grid")).attrib = {"Name": "mesh", "GridType": "Uniform"}
        ElementTree.indent(tree)
        tree.write(path, encoding="utf-8", xml_declaration=True)
    except (OSError, RuntimeError) as error:  # h5py raises the second on closing.
        raise InputError(f"{path}: cannot be written: {error}") from error
