"""Write a mesh in the subset of XDMF that ParaView, meshio and DOLFINx all read.

meshio's writer leaves its HDF5 file to the garbage collector, which cannot report a full disk.
"""

from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.io.mesh_files.checks import MeshArrays

_TOPOLOGIES = {2: "Polyline", 3: "Triangle", 4: "Tetrahedron"}


def write_mesh(
    path: Path, mesh: MeshArrays, point_data: dict[str, np.ndarray] | None = None
) -> None:
    """Write `path` (.xdmf or .xmf) and a .h5 file beside it, with a value per point in each field.

    The grid is named "mesh", and tags are its cell attribute "tissue".
    """
    path, count = Path(path), len(mesh.points)
    if path.suffix.lower() not in (".xdmf", ".xmf"):
        raise InputError(f"{path}: meshes are written as .xdmf or .xmf")
    if ":" in path.name:
        raise InputError(f"{path}: XDMF cannot refer to a data file with ':' in its name")
    fields = {name: np.asarray(field, np.float64) for name, field in (point_data or {}).items()}
    for name, field in fields.items():
        if field.shape not in ((count,), (count, 1)):
            raise InputError(
                f"{path}: the field '{name}' has shape {field.shape} for {count} points"
            )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with h5py.File(path.with_suffix(".h5"), "w") as heavy:
            tree = _store(mesh, fields, heavy)
        ElementTree.indent(tree)
        tree.write(path, encoding="utf-8", xml_declaration=True)
    except (OSError, RuntimeError) as error:  # h5py raises the second on closing.
        raise InputError(f"{path}: cannot be written: {error}") from error


def _store(
    mesh: MeshArrays, fields: dict[str, np.ndarray], heavy: h5py.File
) -> ElementTree.ElementTree:
    """Put the arrays into the HDF5 file, and give the XML that points to them."""
    root = ElementTree.Element("Xdmf", Version="3.0")
    domain = ElementTree.SubElement(root, "Domain")
    grid = ElementTree.SubElement(domain, "Grid", Name="mesh", GridType="Uniform")

    def add(tag: str, values: np.ndarray, **attributes: str) -> None:
        name = f"data{len(grid)}"
        heavy[name] = values
        ElementTree.SubElement(
            ElementTree.SubElement(grid, tag, attributes),
            "DataItem",
            DataType="Float" if values.dtype.kind == "f" else "Int",
            Dimensions=" ".join(map(str, values.shape)),
            Format="HDF",
            Precision=str(values.itemsize),
        ).text = f"{Path(heavy.filename).name}:/{name}"

    # XDMF has no one-dimensional geometry.
    points = np.pad(mesh.points, ((0, 0), (0, int(mesh.points.shape[1] == 1))))
    add("Geometry", points.astype(np.float64), GeometryType="XYZ"[: points.shape[1]])
    count, corners = mesh.cells.shape
    add(
        "Topology",
        mesh.cells.astype(np.int64),
        TopologyType=_TOPOLOGIES[corners],
        NumberOfElements=str(count),
        NodesPerElement=str(corners),
    )
    for name, field in fields.items():
        add("Attribute", field.ravel(), Name=name, AttributeType="Scalar", Center="Node")
    if mesh.tags is not None:
        tags = mesh.tags.astype(np.int32)
        add("Attribute", tags, Name="tissue", AttributeType="Scalar", Center="Cell")
    return ElementTree.ElementTree(root)
