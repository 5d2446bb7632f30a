"""Read the formats that hold only surfaces."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.io.child_process import run_script
from tumor_fem.io.mesh_files.blocks import Block, RawMesh
from tumor_fem.io.mesh_files.patient_axes import header_space, in_ras

SURFACE_FORMATS = ".stl, .ply, .obj, .off, .gii or FreeSurfer's"
_FREESURFER_MAGIC = b"\xff\xff\xfe"


class Surface(NamedTuple):
    """Triangles in 3D, as a file gives them."""

    points: np.ndarray
    triangles: np.ndarray
    notes: tuple[str, ...]


def surface_reader(path: Path) -> tuple[str, Callable[[Path], RawMesh]] | None:
    """The name and reader of the file's format, if that format holds only surfaces."""
    suffix = path.suffix.lower()
    if suffix in (".stl", ".ply", ".obj"):
        return suffix[1:].upper(), _read_with_vtk
    if suffix == ".off":
        return "OFF", _read_off
    if path.name.lower().endswith((".gii", ".gii.gz")):
        return "GIFTI", _read_gifti
    # FreeSurfer's names, such as lh.pial, have no fixed suffix.
    with path.open("rb") as file:
        if file.read(3) == _FREESURFER_MAGIC:
            return "FreeSurfer geometry", _read_freesurfer
    return None


def _read_with_vtk(path: Path) -> RawMesh:
    try:
        found = run_script(Path(__file__).with_name("surface_script.py"), {"path": str(path)})
    except ChildProcessError:
        raise ValueError("VTK's reader gave up") from None
    notes: list[str] = []
    points = in_ras(found["points"], header_space(path), notes)
    return _triangles(points, found["faces"], *notes)


def _read_off(path: Path) -> RawMesh:
    """meshio refuses polygons, colours, and comments among the numbers."""
    text = re.sub(r"#.*", "", path.read_text(encoding="latin-1"))
    header = re.match(r"\s*\w*OFF\s+(\d+)\s+(\d+).*", text)
    if header is None:
        raise ValueError("the header is missing")
    count, faces = int(header[1]), int(header[2])
    rows = [row for line in text[header.end() :].splitlines() if (row := line.split())]
    if len(rows) < count + faces:
        raise ValueError(f"{len(rows)} lines for {count} points and {faces} faces")
    fans = [
        (row[1], row[i], row[i + 1])
        for row in rows[count : count + faces]
        for i in range(2, int(row[0]))
    ]
    return _triangles(np.array([row[:3] for row in rows[:count]]), np.array(fans))


def _read_gifti(path: Path) -> RawMesh:
    from nibabel.gifti import GiftiImage

    image = GiftiImage.from_filename(path)
    points, faces = (image.get_arrays_from_intent(kind) for kind in ("pointset", "triangle"))
    if len(points) != 1 or len(faces) != 1:
        raise InputError("this GIFTI file does not hold one set of points and one of triangles")
    return _triangles(points[0].data, faces[0].data)


def _read_freesurfer(path: Path) -> RawMesh:
    from nibabel.freesurfer import read_geometry

    points, faces, volume = read_geometry(path, read_metadata=True)
    if "cras" not in volume or not str(volume["valid"]).startswith("1"):
        return _triangles(points, faces, "has no c_ras offset, so it may not line up with images")
    offset = ", ".join(f"{value:.4g}" for value in volume["cras"])
    note = f"moved by its c_ras offset ({offset}) into scanner coordinates"
    return _triangles(points + volume["cras"], faces, note)


def _triangles(points: np.ndarray, faces: np.ndarray, *notes: str) -> RawMesh:
    block = Block("triangle", np.array(faces).astype(np.int64).reshape(-1, 3))
    return RawMesh(np.array(points).astype(np.float64), [block], list(notes))
