"""Read XDMF files. meshio reads only files of one grid, which rules out most from FEniCS."""

import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.io.mesh_files.blocks import (
    Block,
    RawMesh,
    choose_field,
    listing,
    positions,
    tags_from_groups,
)
from tumor_fem.io.mesh_files.checks import is_whole, row_keys
from tumor_fem.io.mesh_files.xdmf_data import read_data

# By the first three letters of the topology type, which has many spellings.
_SHAPES = {
    "edg": "line",
    "tri": "triangle",
    "tet": "tetra",
    "qua": "quad",
    "hex": "hexahedron",
    "wed": "wedge",
    "pyr": "pyramid",
}
_POLY = {"polyvertex": "vertex", "polyline": "line", "polygon": "polygon"}
_CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "tetra": 4}
# Cell codes of a mixed topology. Codes up to 3 are followed by their number of nodes.
_MIXED = {
    1: ("vertex", 0),
    2: ("line", 0),
    3: ("polygon", 0),
    4: ("triangle", 3),
    5: ("quad", 4),
    6: ("tetra", 4),
    7: ("pyramid", 5),
    8: ("wedge", 6),
    9: ("hexahedron", 8),
    34: ("line", 3),
    36: ("triangle", 6),
    37: ("quad", 8),
    38: ("tetra", 10),
    48: ("hexahedron", 20),
}


@dataclass(frozen=True)
class _Grid:
    """A uniform grid, with its links to other grids followed."""

    name: str
    geometry: Element
    topology: Element
    attributes: list[Element]
    time: str | None
    repeats: bool  # a time step after the first


def read_xdmf(path: Path) -> RawMesh:
    """Read the mesh, with cell attributes from its own grid and from grids of mesh tags."""
    grids = [grid for grid in _grids(path) if not grid.repeats]
    blocks = [_blocks(grid, path) for grid in grids]
    dims = [max((block.dim for block in each), default=0) for each in blocks]
    top = [i for i, dim in enumerate(dims) if dim == max(dims)]
    main = max(top, key=lambda i: sum(len(block.cells) for block in blocks[i]))
    raw = RawMesh(_points(grids[main], path), blocks[main])
    for i in top:
        if i != main:
            same = grids[i].geometry is grids[main].geometry or np.array_equal(
                _points(grids[i], path), raw.points
            )
            if not (same and _attach(raw, blocks[i], dims[i])):
                names = listing(grids[k].name for k in (main, i))
                raise InputError(f"the file holds several meshes ({names}); save one alone")
    return raw


def read_xdmf_grids(path: Path) -> list[RawMesh]:
    """Each grid by itself, as DOLFINx gives the facets' tags one of their own."""
    return [RawMesh(_points(g, path), _blocks(g, path)) for g in _grids(path) if not g.repeats]


def read_xdmf_field(
    path: Path, name: str | None, _notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and one scalar attribute on them."""
    fields: dict[str, list[tuple[_Grid, Element]]] = {}
    for grid in _grids(path):
        for attribute in grid.attributes:
            if attribute.get("ItemType") == "FiniteElementFunction":
                raise InputError("this is a DOLFIN checkpoint; save it with XDMFFile.write")
            kind = attribute.get("AttributeType", attribute.get("Type", "Scalar"))
            if attribute.get("Center", "Node") == "Node" and kind == "Scalar":
                fields.setdefault(attribute.get("Name", ""), []).append((grid, attribute))
    name = choose_field(fields, name)
    if len(fields[name]) > 1:
        steps = listing(grid.time or grid.name for grid, _ in fields[name])
        raise InputError(f"'{name}' has several time steps ({steps}); save one in each file")
    grid, attribute = fields[name][0]
    return _points(grid, path), read_data(attribute, path)


def _grids(path: Path) -> list[_Grid]:
    root = ElementTree.parse(path).getroot()
    later_steps = {
        step
        for grid in root.iter("Grid")
        if grid.get("CollectionType") == "Temporal"
        for later in grid.findall("Grid")[1:]
        for step in later.iter("Grid")
    }
    grids = [
        _Grid(
            grid.get("Name", ""),
            _part(root, grid, "Geometry"),
            _part(root, grid, "Topology"),
            grid.findall("Attribute"),
            next((time.get("Value") for time in grid.findall("Time")), None),
            grid in later_steps,
        )
        for grid in root.iter("Grid")
        if grid.get("GridType", "Uniform") == "Uniform"
    ]
    if not grids:
        raise InputError("the file has no XDMF grid")
    return grids


def _part(root: Element, grid: Element, tag: str) -> Element:
    """A grid's own geometry or topology, or the one that it links to in the same file."""
    own = grid.find(tag)
    if own is not None and "Reference" not in own.attrib:
        return own
    if own is not None:
        links = [f"{own.get('Reference')} {own.text}"]
    else:
        includes = [e for e in grid if e.tag.endswith("include") and not e.get("href")]
        links = [include.get("xpointer", "") for include in includes]
    for link in links:
        # Writers point to a grid by name, or else to the first one.
        named = re.search(r"@Name=['\"](.*?)['\"]", link)
        for other in root.iter("Grid"):
            if named is None or other.get("Name") == named[1]:
                for part in other.iter(tag):
                    if "Reference" not in part.attrib:
                        return part
    raise InputError(f"the grid '{grid.get('Name', '')}' has no {tag} in this file")


def _points(grid: _Grid, path: Path) -> np.ndarray:
    layout = grid.geometry.get("GeometryType", grid.geometry.get("Type", "XYZ")).upper()
    if layout not in ("X", "XY", "XYZ"):
        raise InputError(f"the XDMF geometry type {layout} is not supported")
    points = read_data(grid.geometry, path).astype(np.float64)
    return points if points.ndim == 2 else points.reshape(-1, len(layout))


def _blocks(grid: _Grid, path: Path) -> list[Block]:
    name = grid.topology.get("TopologyType", grid.topology.get("Type", ""))
    kind = _POLY.get(name.lower(), _SHAPES.get(name.lower()[:3]))
    if kind is None and name.lower() != "mixed":
        raise InputError(f"the XDMF topology type '{name}' is not supported")
    nodes = read_data(grid.topology, path)
    if not is_whole(nodes):
        raise InputError("the topology holds numbers that are not whole")
    nodes = nodes.astype(np.int64) - int(grid.topology.get("BaseOffset", "0"))
    if kind is None:
        runs = _split_mixed(nodes.ravel())
    elif nodes.ndim == 2:
        runs = [(kind, nodes)]
    else:
        size = grid.topology.get("NodesPerElement") or re.sub(r"\D", "", name)
        runs = [(kind, nodes.reshape(-1, int(size or _CORNERS.get(kind, 1))))]
    if any(cells.shape[1] < _CORNERS.get(shape, 0) for shape, cells in runs):
        raise InputError(f"the {name} cells have too few nodes")

    ends = np.cumsum([len(cells) for _, cells in runs])
    blocks = [Block(shape, cells) for shape, cells in runs]
    for attribute in grid.attributes:
        if attribute.get("Center") == "Cell":
            label, values = attribute.get("Name", ""), read_data(attribute, path)
            if len(values) != ends[-1]:
                raise InputError(f"'{label}' has {len(values)} values for {ends[-1]} cells")
            for block, part in zip(blocks, np.split(values, ends[:-1]), strict=True):
                block.data[label] = part
    return blocks


def _split_mixed(nodes: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Cut a mixed topology into runs of one kind. meshio knows no second-order cells in one."""
    runs, start = [], 0
    while start < len(nodes):
        code = int(nodes[start])
        if code not in _MIXED:
            raise InputError(f"the XDMF cell type {code} is not supported")
        kind, size = _MIXED[code]
        head = 1 if size else 2
        width = head + (size or max(int(nodes[start + 1]), 1))
        # The window bounds the work for each run when kinds alternate.
        count = min((len(nodes) - start) // width, 4096)
        if count == 0:
            raise InputError("the mixed topology is truncated")
        rows = nodes[start : start + count * width].reshape(count, width)
        alike = (rows[:, :head] == rows[0, :head]).all(axis=1)
        count = count if alike.all() else int(alike.argmin())
        runs.append((kind, rows[:count, head:]))
        start += count * width
    return runs


def _attach(raw: RawMesh, others: list[Block], dim: int) -> bool:
    """Copy another grid's tags to the mesh, or return False if its cells are not the mesh's.

    DOLFINx writes mesh tags with their own list of cells, in any order and maybe not all.
    """
    own, others = [b for b in raw.blocks if b.dim == dim], [b for b in others if b.dim == dim]
    corners = np.concatenate([block.cells[:, : dim + 1] for block in own + others])
    keys = row_keys(np.sort(corners, axis=1))
    ends = np.cumsum([len(block.cells) for block in own])
    where = positions(keys[: ends[-1]], keys[ends[-1] :])
    if (where < 0).any():
        return False
    for name in others[0].data:
        values = np.concatenate([block.data[name].ravel() for block in others])
        if len(values) != len(where) or not is_whole(values):
            continue
        tags = np.zeros(ends[-1], dtype=np.int64)
        tags[where] = values
        if len(where) < ends[-1]:
            groups = {int(tag): where[values == tag] for tag in np.unique(values)}
            tags = np.asarray(tags_from_groups(groups, ends[-1], raw.notes))
        for block, part in zip(own, np.split(tags, ends[:-1]), strict=True):
            block.data.setdefault(name, part)
    return True
