"""A density that is fixed on tagged parts of the boundary, in Python and from files."""

import gmsh
import numpy as np
import pytest
from dolfinx.io import XDMFFile
from support import tagged_sides, unit_mesh

import tumor_fem as tf
from tumor_fem.function_space import space_of

CASE = """
[model]
growth = "0"
boundary = {BOUNDARY}
[simulate]
rho0 = 0
times = [30]
[solver]
time_step = 1
"""


@pytest.mark.parametrize("dim, refine", [(1, 1), (2, 1), (3, 0)])
def test_two_held_sides_give_a_linear_profile_between_them(dim, refine):
    mesh = unit_mesh(dim, 4)
    boundary = {1: 0.2, 2: lambda x, t: t / 30}
    model = tf.Model(mesh, growth="0", diffusion=1e5, boundary=boundary, facets=tagged_sides(mesh))
    found = tf.simulate(model, rho0=0, times=[30], refine=refine, solver=tf.Solver(10)).arrays[0]
    assert found == pytest.approx(0.2 + 0.8 * space_of(mesh).points[:, 0], abs=1e-5)


def test_one_held_side_converges_at_second_order():
    errors = []
    for cells in (6, 12):
        mesh = unit_mesh(2, cells)
        model = tf.Model(mesh, boundary={1: 0, 2: "no-flux"}, facets=tagged_sides(mesh))
        found = tf.simulate(model, 0, 0, "sin(pi * x / 2)", [0.3], solver=tf.Solver(0.01))[0]
        errors.append(tf.relative_error(found, "sin(pi * x / 2) * exp(-0.3 * pi^2 / 4)"))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)


def test_parts_that_are_not_tagged_are_refused():
    mesh = unit_mesh(2, 4)
    for facets, message in [
        (None, "no tags on its facets"),
        (tagged_sides(mesh), r"part 3, but the facets' tags are \[1, 2\]"),
        (tagged_sides(unit_mesh(2, 4)), "facets of the model's mesh"),
    ]:
        with pytest.raises(tf.InputError, match=message):
            tf.simulate(tf.Model(mesh, boundary={3: 0}, facets=facets), 1, 1, 1, [1])


def write_xdmf(path):
    mesh = unit_mesh(2, 4)
    with XDMFFile(mesh.comm, path, "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(tagged_sides(mesh), mesh.geometry)


def write_gmsh(path):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        for dim, entity, tag in ((2, 1, 7), (1, 4, 1), (1, 2, 2)):
            gmsh.model.addPhysicalGroup(dim, [entity], tag)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


@pytest.mark.parametrize("source", ["box", "square.xdmf", "square.msh"])
def test_a_case_names_a_boxs_sides_or_a_files_tags(source, command, tmp_path):
    domain, parts = "box = [[0, 1], [0, 1]], cells = [4, 4]", ("XMin", "xmax")
    if source != "box":
        (write_xdmf if source.endswith("xdmf") else write_gmsh)(tmp_path / source)
        domain, parts = f'mesh = "{source}"', (1, 2)
    text = f"domain = {{{domain}}}" + CASE.replace("BOUNDARY", '{} = 0.2, {} = "1"'.format(*parts))
    (tmp_path / "case.toml").write_text(text)
    assert "ignored" not in command("simulate", tmp_path / "case.toml", "--out", tmp_path / "made")
    made = tf.load_case(tmp_path / "made/case.toml")
    (scan,) = made.observations
    assert scan.values == pytest.approx(0.2 + 0.8 * scan.sampler.points[:, 0], abs=1e-6)
    assert np.unique(made.model.facets.values).tolist() == [0, 1]
    (tmp_path / "case.toml").write_text(text.replace(f"{parts[1]} = ", "5 = "))
    assert "names the part 5, but the parts are" in command(
        "check", tmp_path / "case.toml", status=2
    )
