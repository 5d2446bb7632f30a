"""Mesh files as the usual tools write them, whole and damaged."""

import itertools
import re

import meshio
import numpy as np
import pytest
from support import ROOT, run, unit_mesh

from tumor_fem.errors import InputError
from tumor_fem.function_space import space_of
from tumor_fem.io.dolfinx_mesh import gather_mesh
from tumor_fem.io.mesh_files import (
    SurfaceOnly,
    check_mesh,
    read_mesh_arrays,
    read_point_field,
    write_mesh,
)
from tumor_fem.io.mesh_files.abaqus_includes import included_files

# Two tetrahedra of volumes 1/6 and 1/3 that share a face.
POINTS = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]])
TETS = np.array([[0, 1, 2, 3], [1, 2, 3, 4]])
SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3]])
NODES = "*Node\n10, 0,0,0\n20, 1,0,0\n30, 0,1,0\n40, 0,0,1\n** apex\n*NODE, nset=b\n7, 1,1,1\n"
ELEMENTS = "*Element, type=C3D4, elset=all\n1, 10,20,30,40\n2, 20,30,40,7\n"


def save(path, points=POINTS, cells=(("tetra", TETS),), **options):
    meshio.write_points_cells(path, points, list(cells), **options)
    return path


def text_file(path, text):
    path.write_text(text)
    return path


def polydata(path, points, polygons):
    lines = ["# vtk DataFile Version 2.0", "test", "ASCII", "DATASET POLYDATA"]
    lines += [f"POINTS {len(points)} float", *(" ".join(map(str, p)) for p in points)]
    lines += [f"POLYGONS {len(polygons)} {sum(len(p) + 1 for p in polygons)}"]
    lines += [" ".join(map(str, [len(p), *p])) for p in polygons]
    return text_file(path, "\n".join(lines) + "\n")


def refusal(path, cause, reader=read_mesh_arrays):
    with pytest.raises(InputError, match=cause) as caught:
        reader(path)
    assert str(caught.value).count(f"{path}: ") == 1
    return caught.value


def noted(mesh, words):
    return any(words in note for note in mesh.notes)


def tag_volumes(mesh):
    return {
        tag: pytest.approx(check_mesh(mesh.points, mesh.cells[mesh.tags == tag], None, "").volume)
        for tag in np.unique(mesh.tags).tolist()
    }


def gmsh_boxes(path, version=4.1, binary=0, groups=(), order=1, save_all=0):
    """Adjacent boxes of volumes 1 and 2."""
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
        gmsh.model.occ.addBox(1, 0, 0, 2, 1, 1)
        gmsh.model.occ.removeAllDuplicates()
        gmsh.model.occ.synchronize()
        for tag, volumes in groups:
            gmsh.model.addPhysicalGroup(3, volumes, tag)
        options = {"MshFileVersion": version, "Binary": binary, "ElementOrder": order}
        for key, value in (options | {"SaveAll": save_all, "MeshSizeMin": 1}).items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path


@pytest.mark.parametrize(("version", "binary"), list(itertools.product([2.2, 4.1], [0, 1])))
@pytest.mark.parametrize("groups", [[], [(5, [1]), (8, [2])], [(8, [1, 2]), (5, [1])]])
def test_gmsh(tmp_path, version, binary, groups):
    mesh = read_mesh_arrays(gmsh_boxes(tmp_path / "m.msh", version, binary, groups))
    assert mesh.volume == pytest.approx(3)
    if groups:
        assert tag_volumes(mesh) == {5: 1, 8: 2}
    else:
        assert mesh.tags is None
        assert noted(mesh, "surface or line cell")


def test_gmsh_with_only_some_entities_in_groups(tmp_path):
    mesh = read_mesh_arrays(gmsh_boxes(tmp_path / "m.msh", groups=[(5, [1])], save_all=1))
    assert tag_volumes(mesh) == {5: 1, 0: 2}
    assert noted(mesh, "in no group")


@pytest.mark.parametrize("suffix", ["msh", "inp", "vtk"])
def test_second_order_cells_are_reduced(tmp_path, suffix):
    linear = read_mesh_arrays(gmsh_boxes(tmp_path / "linear.msh"))
    mesh = read_mesh_arrays(gmsh_boxes(tmp_path / f"m.{suffix}", order=2))
    assert (len(mesh.points), mesh.volume) == (len(linear.points), pytest.approx(3))
    assert noted(mesh, "to their corners")


@pytest.mark.parametrize("suffix", ["xdmf", "vtu", "vtk", "mesh", "meshb"])
def test_mixed_cells_with_tags_and_upper_case_suffix(tmp_path, suffix):
    cells = [("triangle", TRIANGLES[:1]), ("tetra", TETS)]
    path = save(tmp_path / f"m.{suffix}", cells=cells, cell_data={"region": [[9], [3, 4]]})
    mesh = read_mesh_arrays(path.rename(path.with_suffix(f".{suffix.upper()}")))
    assert mesh.cells.tolist() == TETS.tolist()
    assert mesh.tags.tolist() == [3, 4]
    assert (mesh.points.dtype, mesh.cells.dtype, mesh.tags.dtype) == ("f8", "i8", "i4")
    assert noted(mesh, "ignored 1 surface")


@pytest.mark.parametrize("storage", ["XML", "Binary"])
def test_xdmf_without_hdf5(tmp_path, storage):
    assert read_mesh_arrays(save(tmp_path / "m.xdmf", data_format=storage)).volume == 0.5


def test_ambiguous_tags_are_not_guessed(tmp_path):
    mesh = read_mesh_arrays(save(tmp_path / "m.vtu", cell_data={"a": [[1, 2]], "b": [[3, 4]]}))
    assert mesh.tags is None
    assert noted(mesh, "'a', 'b'")


def test_abaqus_with_two_node_blocks_and_sets(tmp_path):
    sets = "*Elset, elset=white\n2,\n*Elset, elset=grey, generate\n1, 1, 1\n"
    mesh = read_mesh_arrays(text_file(tmp_path / "m.inp", NODES + ELEMENTS + sets))
    assert tag_volumes(mesh) == {1: 1 / 3, 2: 1 / 6}
    assert noted(mesh, "1 = WHITE, 2 = GREY")


def test_dolfin_xml_domains(tmp_path):
    path = save(tmp_path / "m.xml")
    assert read_mesh_arrays(path).tags is None
    domains = """<domains><mesh_value_collection type="uint" dim="2" size="1">
      <value cell_index="0" local_entity="1" value="99"/></mesh_value_collection>
      <mesh_value_collection type="uint" dim="3" size="2">
      <value cell_index="1" local_entity="0" value="6"/>
      <value cell_index="0" local_entity="0" value="2"/></mesh_value_collection></domains>"""
    path.write_text(path.read_text().replace("</mesh>", domains + "</mesh>"))
    assert tag_volumes(read_mesh_arrays(path)) == {2: 1 / 6, 6: 1 / 3}


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("m.mesh", "4\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n1\n1 1 2 3 4\n0\n", "Netgen"),
        ("m.inp", NODES + ELEMENTS.replace(",7", ",8"), "points that do not exist"),
        ("m.inp", NODES + NODES + ELEMENTS, "more than once"),
        ("m.inp", NODES + ELEMENTS + "*Include, input=more.inp\n", "INCLUDE"),
        ("m.inp", NODES + ELEMENTS + "*Instance, name=a\n5, 0, 0\n", "moves"),
        ("m.stl", "solid", "tumor-fem mesh"),
        ("m.txt", "0", "unknown mesh format"),
    ],
)
def test_refusals_name_the_cause(tmp_path, name, text, cause):
    refusal(text_file(tmp_path / name, text), cause)


@pytest.mark.parametrize("suffix", ["msh", "xdmf", "vtu", "vtk", "mesh", "meshb", "inp", "xml"])
def test_damaged_files_give_one_quiet_error(tmp_path, suffix, capfd):
    path = tmp_path / f"m.{suffix}"
    refusal(path, "no such file")
    whole = (gmsh_boxes(path) if suffix == "msh" else save(path)).read_bytes()
    capfd.readouterr()
    for content in (b"", b"no mesh\n", bytes(range(256)), whole[: len(whole) // 2], whole[:-18]):
        path.write_bytes(content)
        refusal(path, "empty" if not content else None)
    assert capfd.readouterr() == ("", "")


def test_vtk_text_cut_inside_its_last_number(tmp_path):
    path = save(tmp_path / "m.vtk", cell_data={"region": [[13, 14]]}, binary=False)
    assert read_mesh_arrays(path).tags.tolist() == [13, 14]
    refusal(text_file(path, path.read_text().rstrip()[:-1]), "truncated")


def test_a_parser_that_prints_and_exits(tmp_path, monkeypatch, capfd):
    def give_up(path):
        print("cannot read")
        raise SystemExit(1)

    path = gmsh_boxes(tmp_path / "m.msh")
    monkeypatch.setattr(meshio.gmsh, "read", give_up)
    refusal(path, "not valid gmsh")
    assert capfd.readouterr() == ("", "")


def test_damaged_or_missing_h5(tmp_path):
    path, heavy = save(tmp_path / "m.xdmf"), tmp_path / "m.h5"
    heavy.write_bytes(heavy.read_bytes()[:900])
    refusal(path, "m.h5 cannot be read")
    heavy.unlink()
    refusal(path, "m.h5 is missing")


@pytest.mark.parametrize("suffix", ["xdmf", "vtu", "vtk", "mesh"])
def test_unusable_cells(tmp_path, suffix):
    path = tmp_path / f"m.{suffix}"
    cube = np.vstack([SQUARE, SQUARE + np.array([0, 0, 1])])
    refusal(save(path, SQUARE, [("quad", [[0, 1, 2, 3]])]), "quadrilateral")
    refusal(save(path, cube, [("hexahedron", [np.arange(8)])]), "hexahedron")
    refusal(save(path, POINTS[:4]), "points that do not exist")
    refusal(save(path, np.where(POINTS == 1, np.nan, POINTS)), "NaN")
    error = refusal(save(path, POINTS, [("triangle", TRIANGLES)]), "tumor-fem mesh")
    assert isinstance(error, SurfaceOnly)


def test_polygons_that_are_tetrahedra(tmp_path):
    mesh = read_mesh_arrays(polydata(tmp_path / "m.vtk", POINTS, TETS))
    assert mesh.volume == pytest.approx(0.5)
    assert noted(mesh, "polygons as tetrahedra")


@pytest.mark.parametrize("warp", [0, 0.4])
def test_true_quadrilaterals_are_refused(tmp_path, warp):
    points = [[x, y, warp * x * y] for x in range(3) for y in range(3)]
    quads = [[i, i + 3, i + 4, i + 1] for i in (0, 1, 3, 4)]
    refusal(polydata(tmp_path / "m.vtk", points, quads), "quadrilateral")


@pytest.mark.parametrize("z", [0, 2.5])
def test_flat_mesh_is_cut_to_two_columns(tmp_path, z):
    mesh = read_mesh_arrays(polydata(tmp_path / "m.vtk", SQUARE + np.array([0, 0, z]), TRIANGLES))
    assert mesh.points.tolist() == SQUARE[:, :2].tolist()
    assert noted(mesh, f"z = {z}")


@pytest.mark.parametrize("scale", [1e-9, 1, 1e6])
def test_repairs(scale):
    points = scale * np.vstack([[np.nan] * 3, POINTS, [1, 1, 0]])
    cells = np.array([[2, 1, 3, 4], [2, 3, 4, 5], [5, 4, 3, 2], [1, 2, 3, 6]])
    mesh = check_mesh(points, cells, np.array([1, 2, 2, 3]), "brain")
    assert mesh.cells.tolist() == TETS.tolist()
    assert mesh.tags.tolist() == [1, 2]
    assert mesh.volume / scale**3 == pytest.approx(0.5)
    assert mesh.notes == (
        "brain: removed 1 zero-volume cell(s)",
        "brain: removed 1 duplicate cell(s)",
        "brain: reordered the corners of 1 inverted cell(s)",
        "brain: removed 2 unused point(s)",
    )
    assert cells[0].tolist() == [2, 1, 3, 4]
    assert check_mesh(mesh.points, mesh.cells, mesh.tags, "brain").notes == ()


@pytest.mark.parametrize(
    ("points", "cells", "tags", "cause"),
    [
        (np.vstack([POINTS[:4], [0.1] * 3]), TETS, None, "tangled"),
        (SQUARE, [[0, 1, 2, 3]], None, "zero volume"),
        (POINTS, TETS - 1, None, "do not exist"),
        (POINTS, TETS[:0], None, "no cells"),
        (POINTS, TETS, [1], "1 tissue tags for 2 cells"),
        (POINTS, TETS, [1, 1.5], "whole numbers"),
        (POINTS, [[0, 4]], None, "x axis"),
    ],
)
def test_arrays_beyond_repair(points, cells, tags, cause):
    with pytest.raises(InputError, match=f"^brain: .*{cause}"):
        check_mesh(points, cells, tags, "brain")


def test_unmerged_points_are_reported():
    mesh = check_mesh(POINTS[TETS.ravel()], np.arange(8).reshape(2, 4), None, "brain")
    assert noted(mesh, "3 point(s) coincide")


@pytest.mark.parametrize(
    ("points", "cells"), [([[0], [1], [3]], [[0, 1], [1, 2]]), (SQUARE, TRIANGLES), (POINTS, TETS)]
)
def test_written_meshes_open_everywhere(tmp_path, points, cells):
    from mpi4py import MPI

    from dolfinx.io import XDMFFile
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    mesh, path = check_mesh(points, cells, [4, 7], "m"), tmp_path / "m.xdmf"
    values = np.append(np.nan, np.arange(1, len(points)) / 3)
    write_mesh(path, mesh, {"rho/K": values})

    again = read_mesh_arrays(path)
    for part in ("points", "cells", "tags"):
        np.testing.assert_array_equal(getattr(again, part), getattr(mesh, part), strict=True)
    where, field = read_point_field(path)
    assert where.shape == (len(points), 3)
    np.testing.assert_array_equal(field, values)

    assert meshio.read(path).cell_data["tissue"][0].tolist() == [4, 7]
    with XDMFFile(MPI.COMM_SELF, path, "r") as file:
        topology = file.read_mesh().topology
    assert (topology.dim, topology.index_map(topology.dim).size_global) == (len(cells[0]) - 1, 2)
    reader = vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.Update()
    assert reader.GetOutputDataObject(0).GetCellData().GetArray("tissue").GetRange() == (4, 7)


def test_write_refusals(tmp_path):
    mesh = check_mesh(POINTS, TETS, None, "m")
    refusal(tmp_path / "m.vtu", "written as .xdmf", lambda path: write_mesh(path, mesh))
    refusal(tmp_path / "m.xdmf", "5 points", lambda path: write_mesh(path, mesh, {"u": [1]}))
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("times", [[0.0], [0.0, 2.5]])
def test_dolfinx_tags_and_functions(tmp_path, times):
    from mpi4py import MPI

    import dolfinx

    domain = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    domain.name = "brain"
    domain.topology.create_connectivity(1, 2)
    left = dolfinx.mesh.locate_entities(domain, 2, lambda x: x[0] < 0.26)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, ("P", 1)), name="rho")
    u.interpolate(lambda x: x[0] + 2 * x[1])
    path = tmp_path / "m.xdmf"
    with dolfinx.io.XDMFFile(domain.comm, path, "w") as file:
        file.write_mesh(domain)
        for dim, entities in ((1, np.arange(3, dtype=np.int32)), (2, left)):
            tags = dolfinx.mesh.meshtags(domain, dim, entities, np.full_like(entities, 3 + dim))
            tags.name = f"tags{dim}"
            file.write_meshtags(tags, domain.geometry)
        for time in times:
            file.write_function(u, time)

    mesh = read_mesh_arrays(path)
    assert tag_volumes(mesh) == {5: 0.25, 0: 0.75}
    assert mesh.points[mesh.cells[mesh.tags == 5], 0].max() == pytest.approx(0.25)
    if len(times) > 1:
        refusal(path, r"several time steps \('0', '2.5'\)", read_point_field)
        return
    with dolfinx.io.VTKFile(domain.comm, tmp_path / "u.pvd", "w") as file:
        file.write_function(u)
    for source in (path, next(tmp_path.glob("*.vtu"))):
        points, values = read_point_field(source)
        np.testing.assert_allclose(values, points @ [1, 2, 0], atol=1e-12)
        assert read_mesh_arrays(source).volume == pytest.approx(1)


@pytest.mark.parametrize("suffix", ["xdmf", "vtu", "vtk"])
def test_choosing_a_field(tmp_path, suffix):
    fields = {"a": np.arange(5.0), "b": np.array([1, np.nan, 3, 4, 5]), "velocity": POINTS}
    path = save(tmp_path / f"m.{suffix}", point_data=fields)
    points, values = read_point_field(path, "b")
    np.testing.assert_array_equal(points, POINTS)
    np.testing.assert_array_equal(values, fields["b"])
    refusal(path, "one of 'a', 'b'$", read_point_field)
    refusal(path, "named 'c'", lambda path: read_point_field(path, "c"))
    refusal(save(path), "no scalar field", read_point_field)


def test_a_write_that_runs_out_of_room_gives_one_message(tmp_path):
    write_mesh(tmp_path / "big.xdmf", gather_mesh(space_of(unit_mesh(2, 60))))
    script = """
import resource, signal, sys
import tumor_fem.cli.commands.mesh
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
sys.exit(tumor_fem.cli.main(["mesh", "big.xdmf", "--out", "out/copy.xdmf"]))
"""
    assert "copy.xdmf: cannot be written" in run("-c", script, cwd=tmp_path, status=2)
    assert not list(tmp_path.glob("out/*"))


def test_abaqus_includes(tmp_path):
    (tmp_path / "Parts").mkdir()
    texts = {
        "Parts/All nodes.inp": "*Node, input=first.txt\n*include,input=apex.inp",
        "first.txt": "10, 0,0,0\n20, 1,0,0\n30, 0,1,0\n40, 0,0,1",
        "Parts/apex.inp": "7, 1,1,1\n",
        "steel.inp": "*Material, name=steel\n*Elastic\n2e5, 0.3\n",
    }
    files = [text_file(tmp_path / name, text) for name, text in texts.items()]
    text = f'*INCLUDE, INPUT="Parts\\All nodes.inp"\n{ELEMENTS}*Include, input=steel.inp\n'
    path = text_file(tmp_path / "m.inp", text + "*Step\n*Include, input=loads.inp\n")
    mesh = read_mesh_arrays(path)
    assert mesh.volume == pytest.approx(0.5) and noted(mesh, "missing loads.inp")
    assert included_files(path) == files
    text_file(files[-1], "*Include, input=m.inp\n")
    refusal(path, "includes itself")


def test_xmf_is_written_and_read(tmp_path):
    write_mesh(path := tmp_path / "m.xmf", check_mesh(POINTS, TETS, None, "m"), {"u": POINTS[:, 0]})
    assert read_mesh_arrays(path).volume == pytest.approx(0.5)
    assert read_point_field(path)[1].tolist() == POINTS[:, 0].tolist()


def test_binary_medit_in_upper_case(tmp_path):
    path = save(tmp_path / "m.meshb").rename(tmp_path / "M.MESHB")
    assert read_mesh_arrays(path).volume == pytest.approx(0.5)


def test_meshio_is_reached_only_through_its_package():
    sources = "".join(path.read_text() for path in (ROOT / "tumor_fem").rglob("*.py"))
    assert not re.findall(r"(?:from|import) meshio\.\S+|meshio[.\w]*\._\w+", sources)
