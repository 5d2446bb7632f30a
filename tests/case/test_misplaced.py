"""Files that disagree on where they are, and tumour that would be dropped in silence."""

import nibabel
import numpy as np
import pytest
from scans import (
    BOX,
    BURDEN,
    CENTRE,
    CUBE,
    OBLIQUE,
    OUTLINE,
    SLICE,
    assert_holds,
    load,
    nifti,
    read,
    visit,
)

import tumor_fem as tf
from tumor_fem.io.dolfinx_mesh import gather_mesh
from tumor_fem.io.mesh_files import write_mesh
from tumor_fem.model.fields import cell_values

MOVED = CUBE.affine + np.outer([6, -4, 2, 0], [0, 0, 0, 1])
MIRROR = [-1, 1, 1]
#: The qform and sform with their codes, where the centre then lands, and the warning.
HEADERS = {
    "lost": ((None, 0), (None, 0), CENTRE * MIRROR, "no sform or qform"),
    "stale": ((CUBE.affine, 1), (MOVED, 2), CENTRE + [6, -4, 2], "an sform and a qform that dis"),
    "mirrored": ((None, 0), (np.diag([*MIRROR, 1]) @ CUBE.affine, 2), CENTRE * MIRROR, "mirrored"),
}


def spoilt(path, data, qform, sform):
    image = nibabel.Nifti1Image(data, CUBE.affine)
    image.set_qform(*qform)
    image.set_sform(*sform)
    nibabel.save(image, path)


@pytest.mark.parametrize("fault", HEADERS)
def test_a_masks_header_is_honoured_and_its_fault_named(tmp_path, fault):
    *forms, centre, words = HEADERS[fault]
    nifti(tmp_path / "a.nii", np.ones(CUBE.shape))
    spoilt(tmp_path / "m.nii", CUBE.ball(9), *forms)
    summary = read(tmp_path, BOX + visit("a.nii", 'mask = "m.nii"'))
    assert_holds(summary, 8 * CUBE.ball(9).sum(), centre)
    assert words in summary["warnings"]
    assert "m.nii has the shape of a.nii but another affine" in summary["warnings"]


@pytest.mark.parametrize(
    "role",
    [
        'tissues = "x.nii"',
        'background = "x.nii"',
        '[model]\ndiffusion = "x.nii"',
        '[[chemotherapy]]\ntimes = 1\ndoses = 1\nefficacy = 1\nhalf_life = 1\ndose_map = "x.nii"',
    ],
)
def test_every_role_gets_the_same_notes(tmp_path, role):
    nifti(tmp_path / "brain.nii", CUBE.ball(22, 0))
    spoilt(tmp_path / "x.nii", np.ones(CUBE.shape), *HEADERS["stale"][:2])
    warnings = read(tmp_path, SLICE + role)["warnings"]
    assert "x.nii has an sform and a qform that disagree" in warnings
    assert "x.nii has the shape of brain.nii but another affine" in warnings


def test_a_mask_that_misses_its_scan_is_refused_by_name(tmp_path):
    nifti(tmp_path / "a.nii", CUBE.blob())
    nifti(tmp_path / "m.nii", CUBE.ball(9), CUBE.affine + np.eye(4, k=3) * 200)
    with pytest.raises(tf.InputError, match=r"^\S*m.nii lies wholly outside its scan"):
        read(tmp_path, BOX + visit("a.nii", 'mask = "m.nii"'))


def test_a_mask_on_another_grid_is_fine_until_it_hides_the_tumour(tmp_path):
    nifti(tmp_path / "a.nii", CUBE.blob())
    nifti(tmp_path / "m.nii", OBLIQUE.ball(17), OBLIQUE.affine)
    assert_holds(summary := read(tmp_path, BOX + visit("a.nii", 'mask = "m.nii"')))
    assert not summary["warnings"]
    nifti(tmp_path / "m.nii", OBLIQUE.ball(17, CENTRE * MIRROR), OBLIQUE.affine)
    summary = read(tmp_path, BOX + visit("a.nii", 'mask = "m.nii"'))
    assert summary["snapshots"][0]["burden"] < 0.1 * BURDEN
    assert "100% of the densest part of a.nii lies outside its mask" in summary["warnings"]


@pytest.mark.parametrize("keys", ["", OUTLINE])
def test_the_share_of_a_tumour_outside_the_mesh_or_mask_is_given(tmp_path, keys):
    tumour = CUBE.ball(9) if keys else CUBE.blob()
    nifti(tmp_path / "a.nii", tumour)
    summary = read(tmp_path, BOX.replace("[[-30, 30]", "[[-30, 12]") + visit("a.nii", keys))
    assert summary["snapshots"][0]["burden"] == pytest.approx(4 * tumour.sum())
    assert "50% of the tumour in a.nii lies outside the mesh" in summary["warnings"]
    write_mesh(tmp_path / "m.xdmf", gather_mesh(load(tmp_path, BOX).domain.space))
    nifti(tmp_path / "half.nii", CUBE.points[..., 0] < 12)
    masked = read(tmp_path, '[domain]\nmesh = "m.xdmf"\nmask = "half.nii"\n' + visit("a.nii", keys))
    assert masked["warnings"] == summary["warnings"]
    assert masked["snapshots"][0]["centre"] == pytest.approx(summary["snapshots"][0]["centre"])


def test_visits_that_do_not_overlap_are_named_and_growth_is_not(tmp_path):
    nifti(tmp_path / "a.nii", CUBE.blob(3))
    nifti(tmp_path / "b.nii", CUBE.blob(8, CENTRE + 2))
    nifti(tmp_path / "c.nii", CUBE.blob(4, CENTRE * MIRROR))
    summary = read(tmp_path, BOX + "".join(visit(f"{n}.nii", time=k) for k, n in enumerate("abc")))
    assert summary["snapshots"][2]["centre"] == pytest.approx(CENTRE * MIRROR, abs=0.01)
    (warning,) = summary["warnings"].splitlines()
    assert "b.nii and c.nii overlap by only 0%" in warning and "registration" in warning


@pytest.mark.parametrize("handed", [1, -1])
@pytest.mark.parametrize(
    "keys, fsl_axes, shape",
    [
        ('tensor_layout = "dipy"\ntensor_axes = "fsl"', True, (6,)),
        ('tensor_layout = "dipy"\ntensor_axes = "voxel"', False, (6,)),
        ('tensor_layout = "ants"\ntensor_axes = "voxel"', False, (1, 6)),
        ('tensor_layout = "ants"\ntensor_axes = "fsl"', True, (1, 6)),
    ],
)
def test_order_and_axes_of_tensors_are_chosen_apart(tmp_path, handed, keys, fsl_axes, shape):
    """The fibre runs at 45°, along (1, 1, 0) in the world. FSL's x always runs to the left."""
    xy = -1 if fsl_axes else handed
    six = np.broadcast_to(np.reshape([2, xy, 2, 0, 0, 1], shape), (*CUBE.shape, *shape))
    nifti(tmp_path / "dti.nii", six, np.diag([handed, 1, 1, 1]) @ CUBE.affine)
    text = BOX + '[model]\ntensor = "dti.nii"\n'
    case = load(tmp_path, text + keys)
    directions = np.linalg.eigh(cell_values(case.model.tensor).reshape(-1, 3, 3))[1]
    assert np.abs(directions[:, :, -1] @ [1, 1, 0]) == pytest.approx(np.sqrt(2))
    assert not case.domain.notes
    warnings = read(tmp_path, text + keys.partition("\n")[0])["warnings"]
    assert ("tensor_axes" in warnings) == (handed > 0)


def test_densities_on_other_scales_and_visits_left_unregistered_are_named(tmp_path):
    nifti(tmp_path / "a.nii", CUBE.blob())
    nifti(tmp_path / "b.nii", 100 * CUBE.blob())
    text = BOX + visit("a.nii", 'anatomy = "a.nii"') + visit("b.nii", time=1)
    warnings = read(tmp_path, text)["warnings"]
    assert "give one a `scale`" in warnings and "b.nii names no anatomy" in warnings
    assert_holds(summary := read(tmp_path, text + 'scale = 0.01\nanatomy = "a.nii"'))
    assert summary["warnings"].startswith("a.nii and b.nii name the same anatomy")
    assert "scale" not in summary["warnings"]
