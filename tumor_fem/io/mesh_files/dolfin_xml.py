"""Read legacy DOLFIN XML meshes. meshio drops their domains and cannot read intervals."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.io.mesh_files.blocks import Block, RawMesh, tags_from_groups, with_tags

_CELLS = {"interval": ("line", 1), "triangle": ("triangle", 2), "tetrahedron": ("tetra", 3)}


def read_dolfin_xml(path: Path) -> RawMesh:
    """Read a mesh, with tags from its domains or from dolfin-convert's file beside it."""
    elements = _elements(path)
    mesh = next((attributes for tag, attributes in elements if tag == "mesh"), None)
    if mesh is None:
        raise InputError("not a DOLFIN XML mesh: it has no <mesh> element")
    cell_type = mesh["celltype"]
    if cell_type not in _CELLS:
        raise InputError(f"{cell_type} cells are not supported")
    kind, dim = _CELLS[cell_type]
    axes, corners = "xyz"[: int(mesh["dim"])], [f"v{i}" for i in range(dim + 1)]

    vertices: list[float] = []
    cells: list[int] = []
    sizes, rest = {}, []
    for tag, attributes in elements:
        if tag == "vertex":
            vertices.extend(float(attributes[key]) for key in ("index", *axes))
        elif tag == cell_type:
            cells.extend(int(attributes[key]) for key in ("index", *corners))
        elif tag in ("vertices", "cells"):
            sizes[tag] = int(attributes["size"])
        elif tag == "domains":
            rest = list(elements)
    points = _in_order(np.reshape(vertices, (-1, len(axes) + 1)), sizes["vertices"], "vertices")
    block = Block(kind, _in_order(np.reshape(cells, (-1, dim + 2)), sizes["cells"], "cells"))

    notes = []
    groups = _groups(iter(rest), dim, len(block.cells))
    beside = path.with_name(f"{path.stem}_physical_region.xml")
    if not groups and beside.is_file():
        try:
            groups = _groups(_elements(beside), dim, len(block.cells))
        except (ElementTree.ParseError, KeyError, ValueError) as error:
            raise InputError(f"cannot read the tags in {beside.name}: {error}") from error
        if groups:
            notes.append(f"took tissue tags from {beside.name}")
    tags = tags_from_groups(groups, len(block.cells), notes)
    return RawMesh(points, with_tags([block], tags), notes)


def _elements(path: Path) -> Iterator[tuple[str, dict[str, str]]]:
    with path.open("rb") as file:
        for _, element in ElementTree.iterparse(file, events=("start",)):
            yield element.tag, dict(element.attrib)
            element.clear()


def _in_order(table: np.ndarray, size: int, what: str) -> np.ndarray:
    """Sort rows by the index in their first column, and drop it."""
    table = table[np.argsort(table[:, 0])]
    if len(table) != size or (table[:, 0] != np.arange(size)).any():
        raise InputError(f"the file declares {size} {what} but does not list each of them once")
    return table[:, 1:]


def _groups(
    elements: Iterator[tuple[str, dict[str, str]]], dim: int, count: int
) -> dict[int, np.ndarray]:
    groups: dict[int, list[int]] = {}
    on_cells = False
    for tag, attributes in elements:
        if tag in ("mesh_value_collection", "mesh_function"):
            on_cells = attributes.get("dim") == str(dim)
        elif on_cells and tag in ("value", "entity"):
            cell = int(attributes["cell_index" if tag == "value" else "index"])
            if not 0 <= cell < count:
                raise InputError(f"a tag is given for cell {cell}, which does not exist")
            groups.setdefault(int(attributes["value"]), []).append(cell)
    return {tag: np.array(cells) for tag, cells in groups.items()}
