"""Read and write mesh files as plain arrays. Serial: call these on one rank."""

import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import replace
from pathlib import Path
from warnings import catch_warnings

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.io.images.formats import IMAGE_FORMATS
from tumor_fem.io.mesh_files.abaqus import read_abaqus
from tumor_fem.io.mesh_files.blocks import RawMesh, facet_points, select_cells
from tumor_fem.io.mesh_files.checks import MeshArrays, SurfaceOnly, check_mesh, surface_only
from tumor_fem.io.mesh_files.dolfin_xml import read_dolfin_xml
from tumor_fem.io.mesh_files.gmsh_and_medit import read_gmsh, read_medit
from tumor_fem.io.mesh_files.surface_formats import SURFACE_FORMATS, Surface, surface_reader
from tumor_fem.io.mesh_files.vtu_and_vtk import read_vtk, read_vtk_field
from tumor_fem.io.mesh_files.xdmf import read_xdmf, read_xdmf_field, read_xdmf_grids
from tumor_fem.io.mesh_files.xdmf_writer import write_mesh

__all__ = [
    "MeshArrays",
    "SurfaceOnly",
    "check_mesh",
    "read_mesh_arrays",
    "read_point_field",
    "read_surface",
    "write_mesh",
]

_MESH_READERS: dict[str, tuple[str, Callable[[Path], RawMesh]]] = {
    ".msh": ("gmsh", read_gmsh),
    ".xdmf": ("XDMF", read_xdmf),
    ".xmf": ("XDMF", read_xdmf),
    ".vtu": ("VTU", read_vtk),
    ".vtp": ("VTP", read_vtk),
    ".vtk": ("legacy VTK", read_vtk),
    ".mesh": ("Medit", read_medit),
    ".meshb": ("binary Medit", read_medit),
    ".inp": ("Abaqus", read_abaqus),
    ".xml": ("DOLFIN XML", read_dolfin_xml),
}
FIELD_READERS = {
    ".xdmf": read_xdmf_field,
    ".xmf": read_xdmf_field,
    ".vtu": read_vtk_field,
    ".vtp": read_vtk_field,
    ".vtk": read_vtk_field,
}


def read_mesh_arrays(path: Path) -> MeshArrays:
    """Read, check and repair a mesh. Any fault is an `InputError` that names the file."""
    if _surface_format(Path(path)):
        raise surface_only(str(path))
    return _checked(_unchecked(Path(path)), path)


def read_mesh_or_surface(path: Path) -> MeshArrays | Surface:
    """As `read_mesh_arrays`, but a surface comes back unchecked instead of being refused."""
    found = _unchecked(path)
    with suppress(SurfaceOnly):
        if not _surface_format(path):
            return _checked(found, path)
    return Surface(found.points, found.cells, _named(found.notes, path))


def read_surface(path: Path, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The unchecked points and triangles of a file for which `SurfaceOnly` was raised."""
    found = _unchecked(path)
    notes.extend(_named(found.notes, path))
    return found.points, found.cells


def read_facet_points(path: Path, dim: int) -> dict[int, np.ndarray]:
    """For each tag that a file gives the facets of a mesh, the points of those facets."""
    if (suffix := _existing(path).suffix.lower()) not in _MESH_READERS:
        raise InputError(f"{path}: facets' tags are read from {', '.join(_MESH_READERS)} files")
    file_format, reader = _MESH_READERS[suffix]
    with _reading(path, file_format):
        grids = read_xdmf_grids(path) if reader is read_xdmf else [reader(path)]
        return {tag: points for raw in grids for tag, points in facet_points(raw, dim).items()}


def read_point_field(
    path: Path, name: str | None = None, notes: list[str] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points (n, 3) and values (n,) of a scalar vertex field. Values may be NaN.

    `notes` gains what the user should hear of the file.
    """
    path, found = _existing(path), list[str]()
    suffix = path.suffix.lower()
    if suffix not in FIELD_READERS:
        raise InputError(f"{path}: vertex fields are read from {', '.join(FIELD_READERS)} files")
    with _reading(path, _MESH_READERS[suffix][0]):
        points, values = FIELD_READERS[suffix](path, name, found)
        if values.size != len(points):
            raise InputError(f"the field has {values.size} values for {len(points)} points")
        if not np.isfinite(points).all():
            raise InputError("some points have NaN or infinite coordinates")
        points = np.pad(points.astype(np.float64), ((0, 0), (0, 3 - points.shape[1])))
    if notes is not None:
        notes += _named(found, path)
    return points, values.astype(np.float64).ravel()


def _surface_format(path: Path) -> tuple[str, Callable[[Path], RawMesh]] | None:
    if _existing(path).suffix.lower() in _MESH_READERS:
        return None
    with _reading(path, "mesh data"):
        return surface_reader(path)


def _unchecked(path: Path) -> MeshArrays:
    if not (known := _surface_format(path) or _MESH_READERS.get(path.suffix.lower())):
        raise InputError(
            f"{path}: unknown mesh format; use one of {', '.join(_MESH_READERS)}, "
            f"or for a surface {SURFACE_FORMATS}. A mask to mesh is a {IMAGE_FORMATS} image, or a "
            "TIFF or .npy file"
        )
    file_format, reader = known
    with _reading(path, file_format):
        return select_cells(reader(path))


def _checked(found: MeshArrays, path: Path) -> MeshArrays:
    mesh = check_mesh(found.points, found.cells, found.tags, str(path))
    return replace(mesh, notes=_named(found.notes, path) + mesh.notes)


def _named(notes: Iterable[str], path: Path) -> tuple[str, ...]:
    return tuple(f"{path}: {note}" for note in notes)


def _existing(path: Path) -> Path:
    path = Path(path)
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
        if path.stat().st_size == 0:
            raise InputError(f"{path}: the file is empty")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    return path


@contextmanager
def _reading(path: Path, file_format: str) -> Iterator[None]:
    """Keep parsers quiet, and turn whichever way they fail into one error naming the file."""
    try:
        chatter = io.StringIO()
        with redirect_stdout(chatter), redirect_stderr(chatter), catch_warnings(action="ignore"):
            yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except PermissionError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except ImportError:
        raise  # A broken installation is not the file's fault.
    except (Exception, SystemExit) as error:
        detail = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(":")[:200]
        raise InputError(
            f"{path}: not valid {file_format}; it may be truncated or damaged ({detail})"
        ) from error
