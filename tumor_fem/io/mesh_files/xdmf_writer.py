"""Write a mesh in the subset of XDMF that ParaView, meshio and DOLFINx all read."""

from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.io.mesh_files.checks import MeshArrays

_TOPOLOGIES = {2: "Polyline", 3: "Triangle", 4: "Tetrahedron"}


def write_mesh(
    path: Path, mesh: MeshArrays, point_data: dict[str, np.ndarray] | None = None
) -> None:
    """Write `path` (.xdmf) and a .h5 file beside it, with one value per point in each field.

    The grid is named "mesh", and tags are its cell attribute "tissue".
    """
    import h5py

    path = Path(path)
    if path.suffix.lower() != ".xdmf":
        raise InputError(f"{path}: meshes are written as .xdmf")
    if ":" in path.name:
        raise InputError(f"{path}: XDMF cannot refer to a data file with ':' in its name")
    heavy = path.with_suffix(".h5")
    root, arrays = _describe(path, heavy.name, mesh, point_data or {})
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with h5py.File(heavy, "w") as file:
            for dataset, values in arrays.items():
                file[dataset] = values
        ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error}") from error


def _describe(
    path: Path, heavy: str, mesh: MeshArrays, point_data: dict[str, np.ndarray]
) -> tuple[Element, dict[str, np.ndarray]]:
    """Return the XML tree and the datasets that it refers to."""
    root = Element("Xdmf", Version="3.0")
    grid = SubElement(SubElement(root, "Domain"), "Grid", Name="mesh", GridType="Uniform")
    arrays: dict[str, np.ndarray] = {}

    def add(tag: str, dataset: str, values: np.ndarray, **attributes: str) -> None:
        arrays[dataset] = values
        SubElement(
            SubElement(grid, tag, attributes),
            "DataItem",
            Dimensions=" ".join(map(str, values.shape)),
            NumberType="Float" if values.dtype.kind == "f" else "Int",
            Precision=str(values.itemsize),
            Format="HDF",
        ).text = f"{heavy}:/{dataset}"

    count, corners = mesh.cells.shape
    add(
        "Topology",
        "topology",
        mesh.cells.astype(np.int64),
        TopologyType=_TOPOLOGIES[corners],
        NumberOfElements=str(count),
        NodesPerElement=str(corners),
    )
    # XDMF has no one-dimensional geometry.
    points = np.pad(mesh.points, ((0, 0), (0, int(mesh.points.shape[1] == 1))))
    add("Geometry", "geometry", points.astype(np.float64), GeometryType="XYZ"[: points.shape[1]])
    if mesh.tags is not None:
        tags = mesh.tags.astype(np.int32)
        add("Attribute", "tissue", tags, Name="tissue", AttributeType="Scalar", Center="Cell")
    for i, (name, field) in enumerate(point_data.items()):
        values = np.asarray(field, dtype=np.float64)
        if values.shape not in ((len(points),), (len(points), 1)):
            raise InputError(
                f"{path}: the field '{name}' has shape {values.shape} for {len(points)} points"
            )
        # Datasets are numbered because a field's name may hold '/' or ':'.
        add(
            "Attribute",
            f"field{i}",
            values.ravel(),
            Name=name,
            AttributeType="Scalar",
            Center="Node",
        )
    indent(root)
    return root, arrays
