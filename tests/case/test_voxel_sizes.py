"""A header that has lost its voxel size, and the key that gives it back."""

import nibabel
import numpy as np
import pytest
import SimpleITK
from nibabel.affines import from_matvec
from scans import (
    CENTRE,
    OUTLINE,
    Voxels,
    assert_holds,
    centre_of_start,
    dicom,
    load,
    nifti,
    read,
    visit,
)

import tumor_fem as tf

GRID = Voxels(np.diag([2.0, 1.5, 3]), (30, 40, 20))
SIZE = "voxel_size = [2, 1.5, 3]\n"
LOST = from_matvec(np.eye(3), GRID.affine[:3, 3])
BOX = "[domain]\nbox = [[-30, 30], [-30, 30], [-30, 30]]\ncells = [10, 10, 10]\n"


def test_the_key_corrects_a_scan_and_all_that_copied_its_header(tmp_path):
    nifti(tmp_path / "a.nii", GRID.blob(), LOST)
    nifti(tmp_path / "b.nii", GRID.blob(), LOST)
    nifti(tmp_path / "mask.nii", GRID.ball(17), LOST)
    nifti(tmp_path / "right.nii", GRID.blob(), GRID.affine)
    text = BOX + '[known]\nrho0 = "b.nii"\n' + visit("a.nii", SIZE + 'mask = "mask.nii"')
    text += visit("b.nii", time=1) + visit("right.nii", time=2)
    assert_holds(summary := read(tmp_path, text))
    assert not summary["warnings"]
    case = load(tmp_path, text)
    assert centre_of_start(case) == pytest.approx(CENTRE, abs=0.5)
    assert case.observations
    case.grid.write(tmp_path / "out", case.grid.points()[:, 0])
    assert nibabel.load(tmp_path / "out.nii.gz").affine == pytest.approx(LOST)


def test_a_visits_own_size_comes_first_and_another_position_is_named(tmp_path):
    other = Voxels(np.diag([2.0, 1.5, 1.5]), (30, 40, 39))
    nifti(tmp_path / "a.nii", GRID.blob(), LOST)
    nifti(tmp_path / "b.nii", other.blob(), LOST)
    nifti(tmp_path / "mask.nii", other.ball(17), LOST)
    later = visit("b.nii", 'voxel_size = [2, 1.5, 1.5]\nmask = "mask.nii"', 1)
    assert_holds(read(tmp_path, BOX + SIZE + visit("a.nii") + later))
    nifti(tmp_path / "c.nii", GRID.blob(), from_matvec(np.eye(3), [-9, -9, -9]))
    warnings = read(tmp_path, BOX + SIZE + visit("a.nii") + visit("c.nii", time=1))["warnings"]
    assert "c.nii states the voxel size that is corrected for a.nii" in warnings


def test_the_domain_and_the_mesh_command_take_it(tmp_path, command):
    nifti(tmp_path / "brain.nii", GRID.ball(27, 0), LOST)
    nifti(tmp_path / "a.nii", GRID.ball(8), LOST)
    domain = '[domain]\nmask = "brain.nii"\nslice = "z=4.5"\nsize = 4\nfine_size = 4\n' + SIZE
    summary, area = read(tmp_path, domain + visit("a.nii", OUTLINE)), np.pi * (27**2 - 4.5**2)
    assert_holds(summary, 2 * 1.5 * GRID.ball(8)[..., 11].sum(), CENTRE[:2], near=0.3)
    assert summary["mesh"]["volume"] == pytest.approx(area, rel=0.03)
    flags = "--slice", "z=4.5", "--size", 4, "--voxel-size", 2, 1.5, 3
    command("mesh", tmp_path / "brain.nii", *flags, "--out", tmp_path / "m.xdmf")
    meshed = load(tmp_path, '[domain]\nmesh = "m.xdmf"').domain.space
    assert meshed.volume == pytest.approx(area, rel=0.03)


def without_pixdim(path):
    image = nibabel.Nifti1Image(GRID.blob(), None)
    image.header.set_qform(LOST, 1)
    image.header["pixdim"][1:4] = 0
    nibabel.save(image, path)


def with_a_blank_sform(path):
    image = nibabel.Nifti1Image(GRID.blob(), LOST)
    image.header.set_zooms((2, 1.5, 3))
    nibabel.save(image, path)


def without_spacing(path):
    image = SimpleITK.GetImageFromArray(GRID.blob().T)
    image.SetDirection(np.diag([-1.0, -1, 1]).ravel())
    image.SetOrigin(LOST[:3, 3] * [-1, -1, 1])
    SimpleITK.WriteImage(image, path)
    path.write_text(path.read_text().replace("ElementSpacing = 1 1 1\n", ""))


@pytest.mark.parametrize(
    "name, write",
    [("a.nii", without_pixdim), ("a.nii", with_a_blank_sform), ("a.mhd", without_spacing)],
)
def test_a_header_that_shows_its_loss_is_named(tmp_path, name, write):
    write(tmp_path / name)
    assert "`voxel_size`" in read(tmp_path, BOX + visit(name))["warnings"]
    assert_holds(summary := read(tmp_path, BOX + visit(name, SIZE)))
    assert not summary["warnings"]


def test_a_series_without_a_pixel_size_needs_the_key(tmp_path):
    dicom(tmp_path / "a", GRID.blob(), GRID.affine, PixelSpacing=None)
    with pytest.raises(tf.InputError, match="a does not give its pixels' size; give `voxel_size`"):
        read(tmp_path, BOX + visit("a"))
    assert_holds(read(tmp_path, BOX + visit("a", SIZE)))


def test_the_key_is_refused_where_it_cannot_apply(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((11, 11, 11)))
    nifti(tmp_path / "a.nii", GRID.blob(), LOST)
    for text, words in {
        BOX + visit("a.npy", SIZE): "a.npy has no header.*give pixel_size",
        BOX + SIZE + visit("a.npy"): "voxel_size corrects an image's header",
        BOX + visit("a.nii", "voxel_size = [2, 1.5]"): "needs a number an axis",
    }.items():
        with pytest.raises(tf.InputError, match=words):
            read(tmp_path, text)
