"""Meshes of masks and surfaces have the right volume, tags, sizes and shapes."""

import json
import signal

import nibabel
import numpy as np
import pytest
import pyvista

from tumor_fem.errors import InputError
from tumor_fem.io.mesh_files import (
    MeshArrays,
    SurfaceOnly,
    read_mesh_arrays,
    read_surface,
    write_mesh,
)
from tumor_fem.io.meshing import (
    Sizing,
    as_labels,
    describe_quality,
    mesh_file,
    mesh_labels,
    quality_report,
)
from tumor_fem.io.meshing.surfaces import closed_surface

CUBE = pyvista.Cube(x_length=2, y_length=2, z_length=2).triangulate()
CORNERS, FACES = np.array(CUBE.points, dtype=float), np.array(CUBE.regular_faces)


def radii(count, dim):
    return np.linalg.norm(np.indices((count,) * dim) - (count - 1) / 2, axis=0)


def ring():
    """Label 3 from radius 12 to 30, and label 7 from there to 45."""
    return np.array([0, 3, 7, 0])[np.digitize(radii(101, 2), [12, 30, 45])]


def centres(mesh):
    return mesh.points[mesh.cells].mean(axis=1)


def edge_lengths(mesh):
    corners = mesh.points[mesh.cells]
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).mean(axis=1)


def write_off(path, points, faces):
    rows = [" ".join(map(str, row)) for row in (*points, *([len(f), *f] for f in faces))]
    path.write_text("\n".join(["OFF", f"{len(points)} {len(faces)} 0", *rows, ""]))
    return path


def read_closed(path, notes):
    return closed_surface(*read_surface(path, notes), str(path), notes)


def test_ring_keeps_its_hole_and_tissues_and_drops_an_island():
    labels = ring()
    labels[0, 0] = 3
    mesh = mesh_labels(labels, np.eye(3), Sizing(size=3), "ring")
    report = quality_report(mesh)
    radius = np.linalg.norm(mesh.points - 50, axis=1)
    assert (radius.min(), radius.max()) == pytest.approx((12, 45), abs=0.6)
    assert report["tissues"]["3"]["volume"] == pytest.approx((labels == 3).sum(), rel=0.03)
    assert report["tissues"]["7"]["volume"] == pytest.approx((labels == 7).sum(), rel=0.03)
    assert report["pieces"] == 1
    assert report["angle"]["min"] > 25
    assert report["positive_edge_share"] < 0.005
    assert mesh.notes[0].startswith("ring: dropped 1 island")


def test_default_size_and_separate_pieces():
    mask = (ring() > 0) | (radii(101, 2) < 6)
    mesh = mesh_labels(mask, np.eye(3), Sizing(), "mask")
    assert mesh.tags is None
    assert len(mesh.points) == pytest.approx(4000, rel=0.15)
    assert mesh.volume == pytest.approx(mask.sum(), rel=0.01)
    assert quality_report(mesh)["pieces"] == 2


def test_refinement_in_metres_under_a_flipped_oblique_affine():
    affine = np.array([[-0.8e-3, 1.2e-3, 0.3], [0.6e-3, 1.6e-3, -0.1], [0, 0, 1]])
    spot = (affine @ [50, 80, 1])[:2]
    tumour = spot + np.random.default_rng(1).uniform(-5e-3, 5e-3, (100_000, 2))
    mesh = mesh_labels(ring(), affine, Sizing(6e-3, tumour, 1e-3), "ring")
    distance = np.linalg.norm(centres(mesh) - spot, axis=1)
    assert mesh.volume == pytest.approx(2e-6 * np.count_nonzero(ring()), rel=0.01)
    assert np.median(edge_lengths(mesh)[distance < 6e-3]) == pytest.approx(1e-3, rel=0.1)
    assert np.median(edge_lengths(mesh)[distance > 30e-3]) == pytest.approx(6e-3, rel=0.1)


def test_hollow_ball_is_meshed_well_repeatably_and_without_side_effects(
    tmp_path, monkeypatch, capfd
):
    monkeypatch.chdir(tmp_path)
    handler = signal.getsignal(signal.SIGINT)
    radius = radii(24, 3)
    labels = (radius > 5) * (radius < 11) * (1 + (np.arange(24) >= 12))
    affine = np.diag([-1e-3, 1e-3, 1e-3, 1])
    mesh, again = (mesh_labels(labels, affine, Sizing(4e-3), "ball") for _ in range(2))
    assert np.array_equal(mesh.points, again.points) and np.array_equal(mesh.cells, again.cells)
    assert mesh.volume == pytest.approx(1e-9 * np.count_nonzero(labels), rel=0.03)
    distance = 1e3 * np.linalg.norm(mesh.points - [-0.0115, 0.0115, 0.0115], axis=1)
    assert (distance.min(), distance.max()) == pytest.approx((5, 11), abs=0.8)
    assert np.mean(mesh.tags == 1 + (centres(mesh)[:, 2] > 0.0115)) > 0.97
    assert quality_report(mesh)["radius_ratio"]["min"] > 0.3
    assert capfd.readouterr() == ("", "")
    assert list(tmp_path.iterdir()) == []
    assert signal.getsignal(signal.SIGINT) is handler


def test_surface_is_filled_and_refined(tmp_path):
    CUBE.save(tmp_path / "cube.stl")
    tumour = np.random.default_rng(0).uniform(0.6, 1, (500, 3))
    mesh = mesh_file(tmp_path / "cube.stl", Sizing(0.6, tumour, 0.2))
    distance = np.linalg.norm(centres(mesh) - 1, axis=1)
    assert mesh.volume == pytest.approx(8, rel=0.03)
    assert np.median(edge_lengths(mesh)[distance < 0.4]) == pytest.approx(0.2, rel=0.3)
    assert np.median(edge_lengths(mesh)[distance > 2.4]) == pytest.approx(0.6, rel=0.3)


@pytest.mark.parametrize("name", ["a.ply", "a.obj", "a.vtk", "a.OFF", "a.surf.gii", "lh.pial"])
def test_surface_formats(tmp_path, name):
    path, centre = tmp_path / name, np.zeros(3)
    if name == "a.OFF":
        write_off(path, CORNERS, FACES)
    elif name == "a.surf.gii":
        arrays = [(CORNERS.astype("f4"), "pointset"), (FACES.astype("i4"), "triangle")]
        nibabel.GiftiImage(darrays=[nibabel.gifti.GiftiDataArray(*a) for a in arrays]).to_filename(
            path
        )
    elif name == "lh.pial":
        centre = np.array([5.0, -18.0, 2.0])
        volume = dict(head=[2, 0, 20], valid="1", filename="T1.mgz", volume=[256] * 3, cras=centre)
        volume |= dict(zip(("xras", "yras", "zras"), np.eye(3), strict=True), voxelsize=[1] * 3)
        nibabel.freesurfer.write_geometry(path, CORNERS, FACES, volume_info=volume)
    else:
        CUBE.save(path)
    with pytest.raises(SurfaceOnly):
        read_mesh_arrays(path)
    surface = read_closed(path, [])
    assert surface.volume == pytest.approx(8)
    assert surface.bounds == pytest.approx(np.array([centre - 1, centre + 1]))

    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=name):
        mesh_file(path, Sizing())


def test_off_with_polygons_colours_and_comments(tmp_path):
    corners = "".join(f"{x} {y} {z} 255 0 0 255\n" for x, y, z in np.ndindex(2, 2, 2))
    faces = ["0 1 3 2", "4 6 7 5", "0 4 5 1", "2 3 7 6", "0 2 6 4", "1 5 7 3"]
    quads = "".join(f"4 {face} 0.5 0.5 0.5\n" for face in faces)
    (tmp_path / "a.off").write_text(f"COFF 8 6 0\n{corners}# faces\n{quads}")
    assert read_closed(tmp_path / "a.off", []).volume == pytest.approx(1)


def test_obj_with_a_normal_for_each_face(tmp_path):
    lines = [f"v {x} {y} {z}" for x, y, z in CORNERS] + ["vn 0 0 1"] * len(FACES)
    lines += [f"f {a}//{k} {b}//{k} {c}//{k}" for k, (a, b, c) in enumerate(FACES + 1, 1)]
    (tmp_path / "a.obj").write_text("\n".join([*lines, ""]))
    assert read_closed(tmp_path / "a.obj", []).volume == pytest.approx(8)


def test_inner_shell_is_a_cavity_however_faces_are_turned(tmp_path):
    faces = np.vstack([FACES, FACES + 8])
    faces[::3] = faces[::3, ::-1]
    path = write_off(tmp_path / "a.off", np.vstack([CORNERS, CORNERS / 2]), faces)
    assert read_closed(path, []).volume == pytest.approx(7)


def test_open_surface_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"a\.off: .*not closed.* 3 open edge"):
        mesh_file(write_off(tmp_path / "a.off", CORNERS, FACES[1:]), Sizing())


def test_surface_that_touches_itself_is_accepted_with_a_note(tmp_path):
    points, faces = np.vstack([CORNERS, CORNERS + [2, 2, 0]]), np.vstack([FACES, FACES + 8])
    notes = []
    assert read_closed(write_off(tmp_path / "a.off", points, faces), notes).volume == (
        pytest.approx(16)
    )
    assert "touches itself at 1 edge" in notes[0]


def test_volume_mesh_is_read_as_it_is(tmp_path):
    write_mesh(tmp_path / "a.xdmf", MeshArrays(np.eye(4, 3, -1), np.array([[0, 1, 2, 3]])), {})
    assert mesh_file(tmp_path / "a.xdmf", Sizing(0.01)).cells.shape == (1, 4)


@pytest.mark.parametrize(
    ("sizing", "message"),
    [
        (Sizing(1e-3), "size 0.001 would give about .* over the limit"),
        (Sizing(1e-300), "over the limit"),
        (Sizing(3, np.argwhere(ring()), 1e-3), "fine_size 0.001 would give"),
        (Sizing(0.1), "GB; raise size"),
        (Sizing(-1), "size must be a positive length"),
        (Sizing(2, None, 3), "fine_size 3 exceeds size 2"),
        (Sizing(2, np.array([[500.0, 0]])), r"\[500, 500\] x \[0, 0\], lies outside .*\[5.5, 94.5"),
        (Sizing(2, np.zeros((1, 3))), "finite and 2D"),
    ],
)
def test_bad_sizes_are_refused(monkeypatch, sizing, message):
    monkeypatch.setattr("tumor_fem.limits.machine_memory", lambda: 2**30)
    with pytest.raises(InputError, match=f"^ring: .*{message}"):
        mesh_labels(ring(), np.eye(3), sizing, "ring")


def test_masks_and_labels_are_recognised():
    assert as_labels(np.array([[np.nan, 2.0001], [0, 255]]), "a").tolist() == [[0, 2], [0, 255]]
    assert as_labels(np.array([[0, 0.25]]), "a").tolist() == [[0, 1]]
    assert as_labels(np.array([[np.nan, 0.5, 0.6]]), "a", 0.5).tolist() == [[0, 0, 1]]
    atlas = np.kron(np.arange(400).reshape(20, 20), np.ones((4, 4)))
    assert np.array_equal(as_labels(atlas, "a"), atlas)


@pytest.mark.parametrize(
    ("data", "threshold", "cause"),
    [
        (np.zeros((4, 4)), None, "empty"),
        (np.full((4, 4), np.nan), None, "empty"),
        (np.ones((4, 4)), 1, "empty"),
        (np.exp(-radii(9, 3)), None, "probability map"),
        (np.random.default_rng(0).poisson(80, (20, 20, 20)), None, "intensity image"),
    ],
)
def test_other_images_are_refused(data, threshold, cause):
    with pytest.raises(InputError, match=f"^a.nii: .*{cause}.*`threshold`"):
        as_labels(data, "a.nii", threshold)


def test_quality_of_a_regular_tetrahedron():
    points = np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    report = json.loads(json.dumps(quality_report(MeshArrays(points, np.array([[0, 1, 2, 3]])))))
    assert report["volume"] == pytest.approx(8 / 3)
    assert report["edge_length"]["median"] == pytest.approx(8**0.5)
    assert report["radius_ratio"]["min"] == pytest.approx(1)
    assert report["angle"] == pytest.approx({"min": 70.5288, "max": 70.5288})
    assert report["positive_edge_share"] == 0


def test_quality_of_two_obtuse_triangles_and_of_intervals():
    points = np.array([[-(3**0.5), 0], [3**0.5, 0], [0, 1], [0, -1]])
    report = quality_report(MeshArrays(points, np.array([[0, 1, 2], [1, 0, 3]]), np.array([1, 2])))
    assert report["angle"] == pytest.approx({"min": 30, "max": 120})
    assert report["positive_edge_share"] == pytest.approx(1 / 5)
    assert report["tissues"]["2"] == pytest.approx({"cells": 1, "volume": 3**0.5})
    assert describe_quality(report)[0] == "4 vertices and 2 triangles in one piece; area 3.464"
    line = MeshArrays(np.array([[0.0], [1], [3]]), np.array([[0, 1], [1, 2]]))
    assert describe_quality(quality_report(line))[-1] == "edge length 1 to 2, median 1.5"


FIN = np.array([[*FACES[0, :2], 16], [16, *FACES[0, 1::-1]]])


@pytest.mark.parametrize(
    ("faces", "dropped"),
    [
        ([FACES, FIN], 1),
        ([FACES, FACES[:, ::-1], FIN], 1),
        ([FACES, FACES[:1, ::-1], FIN, FIN], 1),
        ([FACES, FACES[:3]], 0),
        ([FACES, FACES[:3, ::-1]], 0),
        ([FACES, FACES[:, ::-1]], 0),
    ],
)
def test_repeated_faces(faces, dropped):
    points, notes = np.vstack([CORNERS, CORNERS, [5, 6, 7]]), []
    assert closed_surface(points, np.vstack(faces), "a", notes).volume == pytest.approx(8)
    assert notes == ["dropped 1 pair(s) of faces that lay back to back"] * dropped


def test_walls_between_parts_cancel():
    # A mirror image shares its wall's diagonal, and must be turned to face outwards.
    points = np.vstack([CORNERS, CORNERS * [-1, 1, 1] + [2, 0, 0]])
    surface = closed_surface(points, np.vstack([FACES, FACES[:, ::-1] + 8]), "a", [])
    assert (surface.volume, surface.area) == pytest.approx((16, 40))


def test_an_open_two_sided_surface_is_refused():
    with pytest.raises(InputError, match="3 open edge"):
        closed_surface(CORNERS, np.vstack([FACES[1:], FACES[1:, ::-1]]), "a", [])
