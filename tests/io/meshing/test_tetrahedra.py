"""Tetrahedra fill awkward solids: sharp, thin, slit, overlapping, or drawn with needles."""

import numpy as np
import pytest
import pyvista

from tumor_fem.errors import InputError
from tumor_fem.io.meshing import Sizing, mesh_labels, mesh_surface, quality_report
from tumor_fem.io.meshing.boundary import Boundary
from tumor_fem.io.meshing.sizing import SizeField
from tumor_fem.io.meshing.tetrahedra.flips import flipped
from tumor_fem.io.meshing.tetrahedra.shapes import POWER, Shapes, distortions, outer_faces
from tumor_fem.io.meshing.tetrahedra.solid import Solid


def arrays(shape):
    shape = shape.triangulate().clean()
    return np.array(shape.points, dtype=float), np.array(shape.regular_faces)


def filled(shape, size):
    return mesh_surface(*arrays(shape), Sizing(size), "shape")


@pytest.mark.parametrize(
    ("shape", "size"),
    [
        (pyvista.Tetrahedron(), 0.2),
        (pyvista.Cone(resolution=30), 0.12),
        (pyvista.Cube(z_length=0.05), 0.12),
        (pyvista.Cylinder(radius=0.03, resolution=24), 0.04),
        (pyvista.Sphere(radius=1e-4), 3e-5),
    ],
    ids=["corners", "tip", "plate", "needles", "tiny"],
)
def test_cells_keep_the_shape_and_are_no_slivers(shape, size):
    mesh = filled(shape, size)
    assert mesh.volume == pytest.approx(shape.triangulate().volume, rel=0.025)
    assert quality_report(mesh)["radius_ratio"]["min"] > 0.3
    assert quality_report(mesh)["pieces"] == 1 and mesh.notes == ()
    rim = pyvista.PolyData(mesh.points[np.unique(outer_faces(mesh.cells)[0])])
    gaps = rim.compute_implicit_distance(shape.triangulate())["implicit_distance"]
    assert np.abs(gaps).max() < 0.3 * size


def test_a_gap_of_half_an_edge_stays_open():
    pair = pyvista.Cube() + pyvista.Cube(center=(1.15, 0, 0))
    assert quality_report(filled(pair, 0.3))["pieces"] == 2


def test_parts_that_overlap_a_little_are_joined():
    pair = pyvista.Sphere() + pyvista.Sphere(center=(0.9, 0.013, 0))
    mesh = filled(pair, 0.15)
    assert quality_report(mesh)["pieces"] == 1
    assert mesh.volume == pytest.approx(2 * pyvista.Sphere().volume, rel=0.025)


def test_a_foil_is_refused_before_any_work():
    with pytest.raises(InputError, match="^shape: .* only about 1e-05 thick, so mesh a 2D slice"):
        filled(pyvista.Cube(z_length=1e-5), None)


def test_whole_numbers_as_sizes_and_progress_to_the_end():
    lines = []
    mesh = mesh_labels(np.ones((12, 12, 3)), np.diag([1, 1, 4, 1]), Sizing(3), "a", lines.append)
    assert mesh.volume == pytest.approx(12**3, rel=0.025)
    shares = [line.share for line in lines]
    assert shares == sorted(shares) and (shares[0], shares[-1]) == (0, 1) and len(set(shares)) > 4


def test_inside_of_a_cube_with_a_cavity():
    points, faces = arrays(pyvista.Cube())
    hollow = Boundary(np.vstack([points, points / 2]), np.vstack([faces, faces[:, ::-1] + 8]))
    solid = Solid(hollow, SizeField(0.1, 0.1))
    probes = np.random.default_rng(0).uniform(-0.6, 0.6, (2000, 3))
    reach = np.abs(probes).max(axis=1)
    assert np.array_equal(solid.contains(probes), (reach > 0.25) & (reach < 0.5))
    assert solid.areas.sum() == pytest.approx(hollow.area)


def test_forces_are_the_slope_of_the_energy():
    random, cell = np.random.default_rng(0), np.array([[0, 1, 2, 3]])
    points, step = np.eye(4, 3, -1) + 0.1 * random.normal(size=(4, 3)), random.normal(size=(4, 3))
    ahead, behind = (distortions(points + h * step, cell)[0] ** POWER for h in (1e-6, -1e-6))
    force, _ = Shapes(points, cell).forces()
    assert np.sum(force * step) == pytest.approx((behind - ahead) / 2e-6, rel=1e-6)


def test_three_flat_cells_round_an_edge_become_two():
    turns = 2 * np.pi * np.arange(3) / 3
    ring = np.column_stack([np.cos(turns), np.sin(turns), np.zeros(3)])
    points = np.vstack([ring, [0, 0, -1.4], [0, 0, 1.4]])
    cells = flipped(points, np.array([[3, 4, 0, 1], [3, 4, 1, 2], [3, 4, 2, 0]]), 1.0)
    assert distortions(points, cells) == pytest.approx([1, 1], abs=1e-3)
