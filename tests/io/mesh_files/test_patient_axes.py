"""Files that declare their axes, written with the calls that 3D Slicer makes."""

import numpy as np
import pytest
import pyvista
from vtkmodules.vtkIOGeometry import vtkSTLWriter
from vtkmodules.vtkIOLegacy import vtkDataSetWriter
from vtkmodules.vtkIOPLY import vtkPLYWriter

from tumor_fem.io.mesh_files import read_mesh_or_surface, read_point_field

CUBE = pyvista.Cube(center=(3, 5, 7)).triangulate()


def slicer_file(path, dataset, space="LPS", binary=True):
    title, dataset = f"3D Slicer output. SPACE={space}", dataset.copy()
    if path.suffix in (".vtp", ".vtu"):
        dataset.field_data["SPACE"] = [space]
        dataset.save(path, binary=binary)
    elif path.suffix == ".obj":
        dataset.save(path)
        path.write_text(f"# {title}\n\n{path.read_text()}")
    else:
        writer = {".stl": vtkSTLWriter, ".ply": vtkPLYWriter, ".vtk": vtkDataSetWriter}[
            path.suffix
        ]()
        writer.AddComment(f"SPACE={space}") if path.suffix == ".ply" else writer.SetHeader(title)
        writer.SetFileType(2 if binary else 1)
        writer.SetFileName(str(path))
        writer.SetInputData(dataset)
        writer.Write()
    return path


@pytest.mark.parametrize(
    ("suffix", "binary"),
    [("stl", True), ("stl", False), ("ply", True), ("obj", False), ("vtk", True), ("vtp", True)],
)
def test_lps_surfaces(tmp_path, suffix, binary):
    shape = CUBE.strip() if suffix.startswith("vt") else CUBE
    path = slicer_file(tmp_path / f"a.{suffix}", shape, binary=binary)
    surface = read_mesh_or_surface(path)
    assert len(surface.triangles) == 12
    assert surface.points.mean(axis=0) == pytest.approx([-3, -5, 7])
    (note,) = surface.notes
    assert note.startswith(f"{path}: declares SPACE=LPS")


@pytest.mark.parametrize("suffix", ["vtk", "vtu"])
@pytest.mark.parametrize(("space", "sign"), [("LPS", -1), ("RAS", 1)])
def test_volume_meshes_and_their_fields(tmp_path, suffix, space, sign):
    grid = pyvista.ImageData(dimensions=(2, 2, 2), origin=(3, 5, 7)).to_tetrahedra(
        pass_cell_ids=False
    )
    grid.clear_data()
    grid.point_data["x"] = grid.points[:, 0]
    path, notes = slicer_file(tmp_path / f"a.{suffix}", grid, space, binary=False), []
    mesh, (points, values) = read_mesh_or_surface(path), read_point_field(path, notes=notes)
    np.testing.assert_array_equal(mesh.points, grid.points * [sign, sign, 1])
    np.testing.assert_array_equal(points, mesh.points)
    np.testing.assert_array_equal(values, grid.points[:, 0])
    assert len(notes) == (space == "LPS") and set(notes) <= set(mesh.notes)
