"""Read VTU, VTP and legacy VTK files with VTK, which knows variants that meshio does not."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.io.mesh_files.blocks import Block, RawMesh, choose_field
from tumor_fem.io.mesh_files.checks import cell_determinants, facet_keys, row_keys
from tumor_fem.io.mesh_files.patient_axes import header_space, in_ras

# VTK's numbers for linear, quadratic and Lagrange cells.
_CELL_TYPES = {
    "vertex": (0, 1, 2),
    "line": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "tetra": (10, 24, 71),
    "polygon": (6, 7),
    "quad": (8, 9, 23, 28, 70),
    "hexahedron": (11, 12, 25, 29, 72),
    "wedge": (13, 26, 32, 73),
    "pyramid": (14, 27),
    "polyhedron": (42,),
}
_KINDS = {number: kind for kind, numbers in _CELL_TYPES.items() for number in numbers}
_POLYLINE = 4


def read_vtk(path: Path) -> RawMesh:
    """Read an unstructured grid, or polygons that are triangles or really tetrahedra."""
    import pyvista

    dataset = _load(path)
    # 3D Slicer's surfaces are often strips of triangles.
    if isinstance(dataset, pyvista.PolyData) and (
        dataset.n_strips or path.suffix.lower() == ".vtp"
    ):
        dataset = dataset.triangulate(pass_lines=True)
    notes: list[str] = []
    points = _points(dataset, path, notes)
    data = {name: np.array(values) for name, values in dataset.cell_data.items()}
    if isinstance(dataset, pyvista.PolyData):
        return _from_polydata(dataset, points, data, notes)
    if not isinstance(dataset, pyvista.UnstructuredGrid):
        raise InputError("this is a structured grid of quadrilateral or hexahedron cells")
    return RawMesh(points, _blocks(dataset.GetCells(), np.array(dataset.celltypes), data), notes)


def read_vtk_field(path: Path, name: str | None, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and one scalar array on them."""
    dataset = _load(path)
    fields = {
        key: values
        for key, values in dataset.point_data.items()
        if values.size == dataset.n_points and values.dtype.kind in "fiub"
    }
    return _points(dataset, path, notes), np.array(fields[choose_field(fields, name)])


def _points(dataset: Any, path: Path, notes: list[str]) -> np.ndarray:
    space = header_space(path) if path.suffix.lower() == ".vtk" else ""
    if not space and "SPACE" in dataset.field_data:
        space = "".join(map(str, np.ravel(dataset.field_data["SPACE"])))
    return in_ras(np.array(dataset.points, dtype=np.float64), space, notes)


def _load(path: Path) -> Any:
    import pyvista
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLPolyDataReader, vtkXMLUnstructuredGridReader

    reader: Any
    if path.suffix.lower() == ".vtu":
        reader = vtkXMLUnstructuredGridReader()
    elif path.suffix.lower() == ".vtp":
        reader = vtkXMLPolyDataReader()
    else:
        _refuse_cut_number(path)
        reader = vtkDataSetReader()
        reader.ReadAllScalarsOn()
    reader.SetFileName(str(path))
    # VTK reports a damaged file only in its log, and returns whatever it had read by then.
    with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as log:
        reader.Update()
    if log.events:
        raise ValueError(re.sub(r"\(0x\w+\)", "", log.events[0].alert))
    output = reader.GetOutput()
    if output is None or output.GetNumberOfPoints() == 0:
        raise InputError("the file is truncated or has no points")
    return pyvista.wrap(output, validate=False)


def _refuse_cut_number(path: Path) -> None:
    """Legacy text has no end marker, so VTK would take the stump of a last number as whole."""
    with path.open("rb") as file:
        is_text = re.search(rb"(?im)^ASCII\s", file.read(1024))
        file.seek(-1, os.SEEK_END)
        if is_text and file.read().isdigit():
            raise InputError(
                "the file stops inside a line, so it may be truncated; "
                "if it is complete, add a line break at its end"
            )


def _blocks(cell_array: Any, types: np.ndarray, data: dict[str, np.ndarray]) -> list[Block]:
    offsets, nodes = _arrays(cell_array)
    sizes = np.diff(offsets)
    if len(sizes) != len(types):
        raise ValueError(f"{len(types)} cell types for {len(sizes)} cells")
    blocks = []
    for number in np.unique(types).tolist():
        for size in np.unique(sizes[types == number]).tolist():
            kind = _KINDS.get(number, f"VTK type {number} (unknown)")
            if number == _POLYLINE:
                kind = "line" if size == 2 else "polyline"
            chosen = (types == number) & (sizes == size)
            cells = nodes[offsets[:-1][chosen, None] + np.arange(size)]
            block = Block(kind, cells, {name: values[chosen] for name, values in data.items()})
            if kind in ("line", "triangle", "tetra") and size <= block.dim:
                raise ValueError(f"{kind} cells with {size} points")
            blocks.append(block)
    return blocks


def _arrays(cell_array: Any) -> tuple[np.ndarray, np.ndarray]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    if cell_array is None or cell_array.GetNumberOfCells() == 0:
        return np.zeros(1, dtype=np.int64), np.zeros(0, dtype=np.int64)
    offsets, nodes = cell_array.GetOffsetsArray(), cell_array.GetConnectivityArray()
    return vtk_to_numpy(offsets).astype(np.int64), vtk_to_numpy(nodes).astype(np.int64)


def _from_polydata(
    dataset: Any, points: np.ndarray, data: dict[str, np.ndarray], notes: list[str]
) -> RawMesh:
    # Cell data run through vertices, lines and polygons in that order.
    first_line = dataset.GetNumberOfVerts()
    first_polygon = first_line + dataset.GetNumberOfLines()
    line_data = {name: values[first_line:first_polygon] for name, values in data.items()}
    blocks = _blocks(dataset.GetLines(), np.full(first_polygon - first_line, _POLYLINE), line_data)
    sizes = np.diff(_arrays(dataset.GetPolys())[0])
    types = np.select([sizes == 3, sizes == 4], [5, 9], 7)
    for block in _blocks(
        dataset.GetPolys(), types, {n: v[first_polygon:] for n, v in data.items()}
    ):
        if block.kind == "quad" and _are_tetrahedra(points, block.cells):
            notes.append(f"read {len(block.cells)} four-point VTK polygons as tetrahedra")
            blocks.append(Block("tetra", block.cells, block.data))
        else:
            blocks.append(block)
    return RawMesh(points, blocks, notes)


def _are_tetrahedra(points: np.ndarray, cells: np.ndarray) -> bool:
    """Tetrahedra meet in three points and quadrilaterals in two, however warped they are."""
    if cells.min() < 0 or cells.max() >= len(points):
        raise InputError("some polygons refer to points that do not exist")
    cells = cells[np.unique(row_keys(np.sort(cells, axis=1)), return_index=True)[1]]
    _, facet, uses = np.unique(facet_keys(cells), return_inverse=True, return_counts=True)
    has_neighbour = (uses[facet].reshape(cells.shape) > 1).any(axis=1)
    _, flat = cell_determinants(points, cells)
    return bool(has_neighbour.mean() > 0.9 and flat.mean() < 0.5)
