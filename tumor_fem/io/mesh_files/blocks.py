"""What a file holds before any checks, and the choice of cells and tissue tags from it.

Readers raise `InputError` with the cause alone; `__init__.py` adds the name of the file.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.io.mesh_files.checks import MeshArrays, is_whole

SIMPLICES = ("vertex", "line", "triangle", "tetra")
DIMENSIONS = {shape: dim for dim, shape in enumerate(SIMPLICES)} | {
    "polyline": 1,
    "quad": 2,
    "polygon": 2,
}
PLAIN_NAMES = {"quad": "quadrilateral", "tetra": "tetrahedron"}

# In order of preference, for a file with several integer cell arrays.
TAG_NAMES = ("tissue", "gmsh:physical", "medit:ref", "subdomains", "cell_tags", "mesh_tags")
BOOKKEEPING = ("gmsh:geometrical", "gmsh:dim_tags", "vtkGhost", "vtkOriginal")
#: What the note calls the cells that are not of a mesh's own dimension.
LOWER_CELLS = "surface or line cell(s)"


@dataclass(frozen=True)
class Block:
    """Cells of one kind, named as meshio names them, with their corners in the first columns."""

    kind: str
    cells: np.ndarray
    data: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def shape(self) -> str:
        return re.sub(r"\d+$", "", self.kind)

    @property
    def dim(self) -> int:
        return DIMENSIONS.get(self.shape, 3)


@dataclass(frozen=True)
class RawMesh:
    """Points and cells as a file gives them."""

    points: np.ndarray
    blocks: list[Block]
    notes: list[str] = field(default_factory=list)


def select_cells(raw: RawMesh) -> MeshArrays:
    """The cells of highest dimension with their tags, still unchecked, and notes on the choice."""
    blocks = [block for block in raw.blocks if len(block.cells) and block.dim > 0]
    if not blocks:
        raise InputError("the file has no cells")
    dim = max(block.dim for block in blocks)
    top = [block for block in blocks if block.dim == dim]
    if others := {PLAIN_NAMES.get(b.shape, b.shape) for b in top if b.shape not in SIMPLICES}:
        raise InputError(
            f"the mesh has {' and '.join(sorted(others))} cells; "
            "only intervals, triangles and tetrahedra are supported"
        )
    notes = list(raw.notes)
    if count := sum(len(block.cells) for block in blocks if block.dim < dim):
        notes.append(f"ignored {count} {LOWER_CELLS} beside the {dim}D cells")
    if count := sum(len(block.cells) for block in top if block.cells.shape[1] > dim + 1):
        notes.append(f"reduced {count} second-order or higher cell(s) to their corners")
    cells = np.concatenate([block.cells[:, : dim + 1] for block in top])
    tags = _select_tags(top, notes)
    return MeshArrays(raw.points, cells, tags, tuple(notes))


def facet_points(raw: RawMesh, dim: int) -> dict[int, np.ndarray]:
    """For each tag on the facets of a mesh of this dimension, the points of those facets."""
    blocks = [block for block in raw.blocks if block.shape == SIMPLICES[dim - 1] and block.data]
    if not blocks or (tags := _select_tags(blocks, [])) is None:
        return {}
    corners = np.concatenate([block.cells[:, :dim] for block in blocks])
    # A flat mesh has lost the axis along which it has no extent.
    axes = np.sort(np.argsort(np.ptp(raw.points, axis=0) == 0, kind="stable")[:dim])
    return {int(t): raw.points[np.unique(corners[tags == t])][:, axes] for t in np.unique(tags)}


def _select_tags(blocks: list[Block], notes: list[str]) -> np.ndarray | None:
    candidates = {}
    for name in blocks[0].data:
        if name.startswith(BOOKKEEPING) or not all(name in block.data for block in blocks):
            continue
        values = np.concatenate([block.data[name].ravel() for block in blocks])
        if name in ("gmsh:physical", "medit:ref") and not values.any():
            continue  # These formats write zero to mean "no group".
        is_scalar = len(values) == sum(len(block.cells) for block in blocks)
        if name == "tissue" or (is_scalar and is_whole(values)):
            candidates[name] = values
    if len(candidates) <= 1:
        return next(iter(candidates.values()), None)
    for name in TAG_NAMES:
        if name in candidates:
            notes.append(f"took tissue tags from '{name}', out of {listing(candidates)}")
            return candidates[name]
    notes.append(f"took no tissue tags: rename one of {listing(candidates)} to 'tissue'")
    return None


def tags_from_groups(
    groups: dict[int, np.ndarray], count: int, notes: list[str]
) -> np.ndarray | None:
    """Turn the cell indices of each tag into a tag per cell. Smaller groups win overlaps."""
    groups = {tag: members for tag, members in groups.items() if len(members)}
    if not groups:
        return None
    spare = max(groups) + 1 if 0 in groups else 0
    tags, memberships = np.full(count, spare), np.zeros(count, dtype=int)
    for tag in sorted(groups, key=lambda tag: -len(groups[tag])):
        tags[groups[tag]] = tag
        memberships[groups[tag]] += 1
    if shared := np.count_nonzero(memberships > 1):
        notes.append(f"{shared} cell(s) in several groups got the tag of the smallest")
    if untagged := np.count_nonzero(memberships == 0):
        notes.append(f"{untagged} cell(s) in no group got the tag {spare}")
    return tags


def with_tags(blocks: list[Block], tags: np.ndarray | None) -> list[Block]:
    """Share out tags that run through all of `blocks`."""
    if tags is None:
        return [Block(block.kind, block.cells) for block in blocks]
    parts = np.split(tags, np.cumsum([len(block.cells) for block in blocks])[:-1])
    return [Block(b.kind, b.cells, {"tissue": t}) for b, t in zip(blocks, parts, strict=True)]


def positions(labels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of `wanted` stands in `labels`, or -1."""
    order = np.argsort(labels)
    found = order[np.searchsorted(labels[order], wanted).clip(max=len(labels) - 1)]
    return np.where(labels[found] == wanted, found, -1)


def choose_field(names: Iterable[str], name: str | None) -> str:
    """Return the vertex field that is meant, or raise an error that lists the choices."""
    names = [each for each in names if each == name or not each.startswith(BOOKKEEPING)]
    if not names:
        raise InputError("the file has no scalar field on its vertices")
    if name is None and len(names) > 1:
        raise InputError(f"the file has several vertex fields; name one of {listing(names)}")
    if name is not None and name not in names:
        raise InputError(f"no scalar vertex field is named '{name}'; there is {listing(names)}")
    return names[0] if name is None else name


def listing(names: Iterable[str], most: int = 20) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [f"'{name}'" for name in names]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if quoted[most:] else "")
