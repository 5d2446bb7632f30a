"""Read Abaqus input files. meshio keeps only the last *Node block and mixes up element sets."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.io.mesh_files.abaqus_includes import whole_text
from tumor_fem.io.mesh_files.blocks import Block, RawMesh, positions, tags_from_groups, with_tags

# Patterns for the start of an element type, with its shape and number of nodes.
_PLANE = r"(?:D?C(?:PS|PEG?|AX|2D)|M3D|R3D|SFM3D|D?S)"
_ELEMENTS = (
    (r"[DA]?C3D4", "tetra", 4),
    (r"[DA]?C3D10", "tetra", 10),
    (r"[DA]?C3D5", "pyramid", 5),
    (r"[DA]?C3D6", "wedge", 6),
    (r"[DA]?C3D15", "wedge", 15),
    (r"[DA]?C3D8", "hexahedron", 8),
    (r"[DA]?C3D20", "hexahedron", 20),
    (rf"{_PLANE}3|STRI3", "triangle", 3),
    (rf"{_PLANE}6|STRI65", "triangle", 6),
    (rf"{_PLANE}4", "quad", 4),
    (rf"{_PLANE}8", "quad", 8),
    (r"T[23]D2|DC1D2|B[23][13]", "line", 2),
    (r"T[23]D3|DC1D3|B[23]2", "line", 3),
)
# These add or move nodes and elements, so skipping them would give another mesh. An *Include is
# left only if its file's name could not be made out.
_UNSUPPORTED = ("INCLUDE", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")

type _Section = tuple[str, dict[str, str], str]


def read_abaqus(path: Path) -> RawMesh:
    """Read the nodes, elements and element sets of a flat or single-part input file."""
    notes: list[str] = []
    text = whole_text([path], [], notes)
    sections = list(_sections(text))
    _refuse_unsupported(sections)
    labels, points = _nodes(sections)
    elements = [
        _elements(options, body, labels)
        for keyword, options, body in sections
        if keyword == "ELEMENT" and body.strip()
    ]
    if not elements:
        raise InputError("the file has no *Element block")
    if sections[-1][0] in ("ELEMENT", "ELSET") and not text.endswith("\n"):
        notes.append("the last line is not ended, so check that the file is complete")
    dim = max(block.dim for _, block in elements)
    top = [block for _, block in elements if block.dim == dim]
    numbers = np.concatenate([each for each, block in elements if block.dim == dim])
    tags = _tags(sections, [each for each, _ in elements], numbers, notes)
    return RawMesh(points, with_tags(top, tags) + [b for _, b in elements if b.dim < dim], notes)


def _sections(text: str) -> Iterator[_Section]:
    """Yield each keyword with its options and data lines. Abaqus ignores letter case."""
    for chunk in re.sub(r"\n\*\*.*", "", "\n" + text).split("\n*")[1:]:
        line, _, body = chunk.partition("\n")
        keyword, *options = line.upper().split(",")
        pairs = (option.partition("=") for option in options)
        yield keyword.strip(), {key.strip(): value.strip(' "') for key, _, value in pairs}, body


def _refuse_unsupported(sections: list[_Section]) -> None:
    keywords = [keyword for keyword, _, _ in sections]
    advice = "export one flat input file, without parts and assemblies"
    if keywords.count("PART") > 1 or keywords.count("INSTANCE") > 1:
        raise InputError(f"the Abaqus file has several parts or instances; {advice}")
    for keyword, options, body in sections:
        moves = keyword in ("INSTANCE", "SYSTEM") and body.strip()
        curved = options.get("SYSTEM", "R") != "R"
        if keyword in _UNSUPPORTED or moves or (keyword in ("NODE", "ELEMENT") and curved):
            raise InputError(
                f"Abaqus *{keyword} that includes, generates or moves the mesh "
                f"is not supported; {advice}"
            )


def _nodes(sections: list[_Section]) -> tuple[np.ndarray, np.ndarray]:
    tables, in_assembly = [], False
    for keyword, _, body in sections:
        # Nodes after the instance are reference points, numbered apart from the mesh.
        in_assembly |= keyword == "END INSTANCE"
        if keyword == "NODE" and body.strip() and not in_assembly:
            table = np.loadtxt(body.replace(",", " ").splitlines(), ndmin=2)[:, :4]
            tables.append(table)
    if not tables:
        raise InputError("the file has no *Node block")
    width = max(table.shape[1] for table in tables)
    table = np.concatenate([np.pad(t, ((0, 0), (0, width - t.shape[1]))) for t in tables])
    labels = table[:, 0].astype(np.int64)
    if repeats := len(labels) - len(np.unique(labels)):
        raise InputError(f"{repeats} node number(s) are defined more than once")
    return labels, table[:, 1:]


def _elements(options: dict[str, str], body: str, labels: np.ndarray) -> tuple[np.ndarray, Block]:
    name = options.get("TYPE", "")
    matches = [(kind, size) for pattern, kind, size in _ELEMENTS if re.match(pattern, name)]
    if not matches:
        raise InputError(f"the Abaqus element type '{name}' is not supported")
    kind, size = matches[0]
    numbers = np.fromstring(body.replace(",", " "), dtype=np.int64, sep=" ")
    if len(numbers) % (size + 1):
        raise InputError(f"a block of {name} elements is truncated or has a short line")
    table = numbers.reshape(-1, size + 1)
    cells = positions(labels, table[:, 1:])
    if kind == "line" and size == 3:
        cells = cells[:, [0, 2, 1]]  # Abaqus lists the middle node second.
    return table[:, 0], Block(kind, cells)


def _element_sets(sections: list[_Section], blocks: list[np.ndarray]) -> dict[str, np.ndarray]:
    sets: dict[str, np.ndarray] = {}
    remaining = iter(blocks)
    for keyword, options, body in sections:
        if keyword == "ELEMENT" and body.strip():
            parts = [next(remaining)]
        elif keyword == "ELSET":
            words = body.upper().replace(",", " ").replace('"', "").split()
            if "GENERATE" in options:
                rows = [line.replace(",", " ").split() for line in body.splitlines()]
                ranges = [[*map(int, row), 1][:3] for row in rows if row]
                known = np.concatenate(blocks)
                parts = [
                    known[(known >= first) & (known <= last) & ((known - first) % step == 0)]
                    for first, last, step in ranges
                ]
            else:
                parts = [np.array([int(w) for w in words if w.isdigit()], dtype=np.int64)]
                parts += [sets[word] for word in words if word in sets]
        else:
            continue
        if name := options.get("ELSET"):
            sets[name] = np.concatenate([sets.get(name, np.zeros(0, dtype=np.int64)), *parts])
    return sets


def _tags(
    sections: list[_Section], blocks: list[np.ndarray], numbers: np.ndarray, notes: list[str]
) -> np.ndarray | None:
    """Number the element sets from 1, preferring those most likely to stand for materials."""
    sets = {
        name: np.flatnonzero(np.isin(numbers, members))
        for name, members in _element_sets(sections, blocks).items()
    }
    with_material = {o.get("ELSET") for k, o, _ in sections if k.endswith(" SECTION")}
    internal = {o.get("ELSET") for _, o, _ in sections if "INTERNAL" in o}
    listed = {o.get("ELSET") for k, o, _ in sections if k == "ELSET"} - internal
    for family in (with_material, listed, set(sets) - internal):
        names = [name for name in sets if name in family and len(sets[name])]
        if names and len(np.unique(np.concatenate([sets[n] for n in names]))) == len(numbers):
            break
    if names:
        legend = ", ".join(f"{tag} = {name}" for tag, name in enumerate(names, 1))
        notes.append(f"numbered the element sets as tissue tags: {legend}")
    return tags_from_groups({i: sets[n] for i, n in enumerate(names, 1)}, len(numbers), notes)
