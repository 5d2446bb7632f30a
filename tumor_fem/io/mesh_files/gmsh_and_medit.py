"""Read gmsh and Medit files through meshio, covering the cases it misses.

The gmsh library is not used, because it runs any file it does not recognise as a script.
meshio's per-format readers are called directly, because `meshio.read` exits on failure.
"""

import re
import tempfile
from pathlib import Path
from typing import Any, BinaryIO

import meshio
import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.io.mesh_files.blocks import Block, RawMesh, tags_from_groups, with_tags


def read_gmsh(path: Path) -> RawMesh:
    """Read a .msh file, with physical groups as tags."""
    content = path.read_bytes()
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)", content)
    if header is None:
        raise InputError("not a gmsh 2.2 or 4.1 file: it has no $MeshFormat section")
    if b"$EndElements" not in content:
        raise InputError("the gmsh file is truncated or has no elements: $EndElements is missing")
    if b"\n$PartitionedEntities" in content:
        raise InputError("the gmsh mesh is partitioned; save it without partitions")
    start, end = content.find(b"\n$Entities"), content.find(b"$EndEntities")
    if header[1] != b"4.1" or start < 0:
        return _from_meshio(meshio.gmsh.read(path))

    # meshio fails when only some entities are in physical groups, and keeps one group of
    # several. So it gets a copy without the entities, whose groups are read here.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(content[:start] + content[end + len(b"$EndEntities") :])
        raw = _from_meshio(meshio.gmsh.read(copy))
    with path.open("rb") as file:
        file.seek(start + 1)
        file.readline()
        physical = _physical_groups(file, header[2] == b"1", f"u{int(header[3])}")
    return _tag_by_entity(raw, physical)


def read_medit(path: Path) -> RawMesh:
    """Read a .mesh or .meshb file, with references as tags."""
    if path.suffix.lower() == ".meshb":
        # meshio tells binary from text by a lower-case suffix.
        with tempfile.TemporaryDirectory() as folder:
            link = Path(folder, "mesh.meshb")
            link.symlink_to(path.resolve())
            return _from_meshio(meshio.medit.read(link))
    content = path.read_bytes()
    if b"MeshVersionFormatted" not in content:
        if re.match(rb"\s*(mesh3d|\d+\s)", content):
            raise InputError("this is a Netgen mesh, not a Medit one; export it as Gmsh2 Format")
        if content.startswith(b"MFEM"):
            raise InputError("this is an MFEM mesh, not a Medit one; export it as VTK")
        raise InputError("not a Medit file: it has no MeshVersionFormatted line")
    if not re.search(rb"\sEnd\b", content[-4096:]):
        raise InputError("the Medit file is truncated: its closing End is missing")
    with path.open(encoding="latin-1") as text:
        return _from_meshio(meshio.medit.read(text))


def _from_meshio(mesh: Any) -> RawMesh:
    blocks = [
        Block(block.type, block.data, {name: data[i] for name, data in mesh.cell_data.items()})
        for i, block in enumerate(mesh.cells)
    ]
    return RawMesh(np.asarray(mesh.points, dtype=np.float64), blocks)


def _physical_groups(file: BinaryIO, binary: bool, size_t: str) -> dict[tuple[int, int], list[int]]:
    """Map (dimension, entity) to physical tags, from the body of an $Entities section."""

    def take(dtype: str, count: int = 1) -> list[Any]:
        return np.fromfile(file, dtype, count, sep="" if binary else " ").tolist()

    groups = {}
    for dim, count in enumerate(take(size_t, 4)):
        for _ in range(count):
            (entity,) = take("i4")
            take("f8", 6 if dim else 3)  # bounding box
            groups[dim, entity] = take("i4", take(size_t)[0])
            if dim:
                take("i4", take(size_t)[0])  # bounding entities
    return groups


def _tag_by_entity(raw: RawMesh, physical: dict[tuple[int, int], list[int]]) -> RawMesh:
    """Tag the cells, and then their facets."""
    dim, notes = max((block.dim for block in raw.blocks), default=0), list[str]()
    blocks = _tagged(raw, dim, physical, notes) + _tagged(raw, dim - 1, physical, [])
    return RawMesh(raw.points, blocks + [b for b in raw.blocks if b.dim < dim - 1], notes)


def _tagged(
    raw: RawMesh, dim: int, physical: dict[tuple[int, int], list[int]], notes: list[str]
) -> list[Block]:
    blocks = [block for block in raw.blocks if block.dim == dim]
    if not blocks:
        return []
    entities = np.concatenate([block.data["gmsh:geometrical"] for block in blocks])
    members: dict[int, list[int]] = {}
    for entity in np.unique(entities).tolist():
        for tag in physical.get((dim, entity), []):
            members.setdefault(abs(tag), []).append(entity)  # The sign is an orientation.
    groups = {tag: np.flatnonzero(np.isin(entities, each)) for tag, each in members.items()}
    tags = tags_from_groups(groups, len(entities), notes)
    return blocks if tags is None else with_tags(blocks, tags)
