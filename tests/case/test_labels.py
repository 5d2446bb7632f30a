"""One rule for labels in every role, and the choice among them."""

import nibabel
import numpy as np
import pytest
from scans import (
    BOX,
    CENTRE,
    CUBE,
    OUTLINE,
    SLICE,
    Voxels,
    assert_holds,
    load,
    nifti,
    nrrd,
    read,
    visit,
)
from scipy import ndimage

import tumor_fem as tf

BALL = CUBE.ball(11)
NESTED = np.select([CUBE.ball(r) > 0 for r in (6, 12, 17)], [1, 4, 2], 0)
# Moved by less than half a voxel, so that the nearest voxel's label is still its own.
NUDGE = (0.3, -0.2, 0.1)
SPOILT = {
    "0 to 255": lambda mask: 255 * mask,
    "below 1": lambda mask: mask / 255,
    "linear": lambda mask: ndimage.shift(mask, NUDGE, order=1),
    "cubic": lambda mask: ndimage.shift(mask, NUDGE, order=3),
    "linear, 8 bits": lambda mask: np.rint(ndimage.shift(255 * mask, NUDGE, order=1)),
    "along one axis, 8 bits": lambda mask: np.rint(ndimage.shift(255 * mask, (0.3, 0, 0), order=1)),
    "linear, below 1": lambda mask: ndimage.shift(0.4 * mask, NUDGE, order=1),
    "cubic, label 4": lambda mask: ndimage.shift(4 * mask, NUDGE, order=3),
}


def volume(inside):
    return 8.0 * np.count_nonzero(inside)


def scaled(path, labels):
    """As nibabel stores floats under an 8-bit header."""
    image = nibabel.Nifti1Image(labels.astype("f4"), CUBE.affine)
    image.set_data_dtype("u1")
    nibabel.save(image, path)


@pytest.mark.parametrize("way", SPOILT)
def test_a_spoilt_mask_gives_the_clean_outline_in_every_role(tmp_path, way):
    nifti(tmp_path / "brain.nii", SPOILT[way](BALL))
    nifti(tmp_path / "ones.nii", np.ones(CUBE.shape))
    roles = visit("brain.nii", OUTLINE) + visit("ones.nii", 'mask = "brain.nii"', 1)
    summary = read(tmp_path, BOX + roles)
    assert_holds(summary, volume(BALL), rel=0.02, near=0.1)
    assert ("after resampling" in summary["warnings"]) == (way not in ("0 to 255", "below 1"))
    summary = read(
        tmp_path, SLICE.replace("7", "3") + 'tissues = "brain.nii"\n' + visit("ones.nii")
    )
    assert summary["mesh"]["volume"] == pytest.approx(4 * BALL[:, :, 18].sum(), rel=0.03)
    assert summary["snapshots"][0]["centre"] == pytest.approx(CENTRE[:2], abs=0.3)


@pytest.mark.parametrize("way, rel", [("scaled", 1e-9), ("resampled", 0.03)])
def test_several_labels_survive_scaling_and_resampling(tmp_path, way, rel):
    if way == "scaled":
        scaled(tmp_path / "brain.nii", NESTED)
    else:
        nifti(tmp_path / "brain.nii", ndimage.shift(1.0 * NESTED, NUDGE, order=1))
    for labels in ([1], [1, 4], [1, 2, 4]):
        summary = read(tmp_path, BOX + visit("brain.nii", f"{OUTLINE}labels = {labels}"))
        assert_holds(summary, volume(np.isin(NESTED, labels)), rel=rel, near=0.15)
    assert set(load(tmp_path, SLICE.replace("7", "3")).model.tissues.values) == {1, 2, 4}


def test_thin_layers_small_masks_and_ties_keep_their_volume(tmp_path):
    thin = np.select([CUBE.ball(r) > 0 for r in (8, 11, 14)], [1, 4, 2], 0)
    nifti(tmp_path / "a.nii", ndimage.shift(1.0 * thin, NUDGE, order=1))
    # No voxel of the middle layer is left pure, so its edge is known to a quarter of a voxel.
    for labels, radius in (([1, 4], 11), ([1, 2, 4], 14)):
        summary = read(tmp_path, BOX + visit("a.nii", f"{OUTLINE}labels = {labels}"))
        assert_holds(
            summary, volume(np.isin(thin, labels)), rel=(1 + 0.5 / radius) ** 3 - 1, near=0.6
        )
    for height in (1, 255):
        small = CUBE.ball(3.5, CENTRE + 1)
        nifti(tmp_path / "a.nii", ndimage.shift(height * small, NUDGE, order=1))
        assert_holds(read(tmp_path, BOX + visit("a.nii", OUTLINE)), volume(small), CENTRE + 1)
        nifti(tmp_path / "a.nii", ndimage.shift(height * BALL, (0.5, 0, 0), order=1))
        summary = read(tmp_path, BOX + visit("a.nii", OUTLINE))
        assert_holds(summary, volume(BALL), CENTRE + [1, 0, 0], near=0.1)


def test_labels_that_cannot_be_mended_are_named(tmp_path):
    nifti(tmp_path / "a.nii", np.rint(ndimage.shift(1.0 * NESTED, (0.4, 0.3, 0.4), order=1)))
    assert "broken skin of label 1" in read(tmp_path, BOX + visit("a.nii", OUTLINE))["warnings"]
    nifti(tmp_path / "a.nii", CUBE.ball(13) + CUBE.ball(10.5))
    assert not read(tmp_path, BOX + visit("a.nii", OUTLINE + "labels = [1, 2]"))["warnings"]
    nifti(tmp_path / "a.nii", 1 - BALL)
    assert "may be inverted" in read(tmp_path, BOX + visit("a.nii", OUTLINE))["warnings"]


def test_a_density_is_no_segmentation_and_is_a_mask_only_with_a_warning(tmp_path):
    nifti(tmp_path / "a.nii", CUBE.blob(6))
    with pytest.raises(tf.InputError, match="a.nii is marked as a segmentation, but does not hold"):
        read(tmp_path, BOX + visit("a.nii", OUTLINE))
    summary = read(tmp_path, BOX + visit("a.nii", 'mask = "a.nii"'))
    assert_holds(summary, 8 * CUBE.blob(6)[CUBE.blob(6) > 0.5].sum())
    assert "a.nii does not look like a mask" in summary["warnings"]


def test_a_label_that_is_absent_is_named_with_those_present(command, tmp_path):
    nifti(tmp_path / "a.nii", np.where(NESTED == 4, 3, NESTED))
    summary = read(tmp_path, BOX + visit("a.nii", OUTLINE + "labels = [1, 4]"))
    assert_holds(summary, volume(NESTED == 1))
    assert (
        "a.nii has no voxel of the label 4 that is asked for; it holds 1, 2, 3"
        in summary["warnings"]
    )
    load(tmp_path, BOX + "".join(visit("a.nii", OUTLINE + "labels = 4", time) for time in (0, 1)))
    assert "it holds 1, 2, 3" in command(
        "reconstruct", tmp_path / "case.toml", "--out", tmp_path / "o", status=2
    )


def test_labels_choose_within_a_mask_of_several_organs(tmp_path):
    nifti(tmp_path / "a.nii", np.ones(CUBE.shape))
    nifti(tmp_path / "organs.nii", 3 * BALL + CUBE.ball(11, -CENTRE))
    summary = read(tmp_path, BOX + visit("a.nii", 'mask = "organs.nii"'))
    assert_holds(summary, 2 * volume(BALL), [0, 0, 0])
    assert "organs.nii holds several labels, 1, 3, and all count" in summary["warnings"]
    assert_holds(
        read(tmp_path, BOX + visit("a.nii", 'mask = "organs.nii"\nlabels = 3')), volume(BALL)
    )


BRATS = 'outlines = [{labels = "whole", threshold = 0.16}, {labels = "TC", threshold = 0.8}]\n'


@pytest.mark.parametrize(
    "enhancing, convention",
    [(4, ""), (3, ""), (4, "brats2015"), (4, "BraTS 2020"), (3, "brats2023"), (3, "brats2024")],
)
def test_one_entry_gives_the_outlines_of_brats_by_name(tmp_path, enhancing, convention):
    cavity = 4 * CUBE.ball(5, -CENTRE) * (convention == "brats2024")
    nifti(tmp_path / "a.nii", np.where(NESTED == 4, enhancing, NESTED) + cavity)
    keys = BRATS + f'convention = "{convention}"' * bool(convention)
    summary = read(tmp_path, BOX + visit("a.nii", keys))
    found = [(scan["threshold"], scan["volume"]) for scan in summary["snapshots"]]
    assert found == pytest.approx(np.array([(0.16, volume(NESTED)), (0.8, volume(CUBE.ball(12)))]))
    assert summary["snapshots"][1]["centre"] == pytest.approx(CENTRE) and not summary["warnings"]


def test_a_convention_that_does_not_fit_is_named(tmp_path):
    nifti(tmp_path / "a.nii", NESTED)
    warnings = read(tmp_path, BOX + visit("a.nii", BRATS + 'convention = "brats2023"'))["warnings"]
    assert 'a.nii holds 4, which convention = "brats2023" does not have' in warnings
    nifti(tmp_path / "a.nii", np.where(NESTED == 2, 3, NESTED))
    warnings = read(tmp_path, BOX + visit("a.nii", BRATS + 'convention = "brats2015"'))["warnings"]
    assert "at 0.8 in a.nii has 100% of the volume of that at 0.16" in warnings
    nifti(tmp_path / "a.nii", NESTED + 3 * CUBE.ball(5, -CENTRE))
    with pytest.raises(tf.InputError, match="a.nii: it holds both 3 and 4"):
        read(tmp_path, BOX + visit("a.nii", BRATS))
    nifti(tmp_path / "a.nii", NESTED)
    with pytest.raises(tf.InputError, match="no label named 'hole'; did you mean 'whole'"):
        read(tmp_path, BOX + visit("a.nii", BRATS.replace("whole", "hole")))


@pytest.mark.parametrize("layered", [False, True])
def test_slicers_segments_by_name_and_number(tmp_path, layered):
    """Slicer puts segments that overlap into layers, each of which counts from 1."""
    core, names = CUBE.ball(7), ["Oedema", "Tumor core"]
    data = np.stack([BALL, core]) if layered else BALL + core
    tags = "".join(
        f"Segment{k}_ID:=Segment_{k}\nSegment{k}_Name:={name}\nSegment{k}_Layer:={k * layered}\n"
        f"Segment{k}_LabelValue:={1 if layered else k + 1}\n"
        for k, name in enumerate(names)
    )
    nrrd(tmp_path / "a.seg.nrrd", data, extra=tags)
    oedema = BALL if layered else BALL - core
    for labels, inside in {
        '"tumor core"': core,
        "2": core,
        '"Oedema"': oedema,
        "[1, 2]": BALL,
    }.items():
        summary = read(tmp_path, BOX + visit("a.seg.nrrd", f"{OUTLINE}labels = {labels}"))
        assert_holds(summary, volume(inside))
        if inside is oedema and not layered:
            assert summary["warnings"].startswith("a.seg.nrrd has holes")
            assert "\n" not in summary["warnings"]
        else:
            assert not summary["warnings"]
    with pytest.raises(tf.InputError, match="no segment 'whole'; the choices are Oedema, Tumor"):
        read(tmp_path, BOX + visit("a.seg.nrrd", OUTLINE + 'labels = "whole"'))


def test_outside_a_tight_crop_is_healthy(tmp_path):
    whole = nibabel.Nifti1Image(BALL, CUBE.affine)
    nibabel.save(whole, tmp_path / "whole.nii")
    nibabel.save(whole.slicer[ndimage.find_objects(BALL.astype(int))[0]], tmp_path / "tight.nii")
    nibabel.save(whole.slicer[10:, :22, 8:], tmp_path / "loose.nii")

    def seen(name, keys=""):
        summary = read(tmp_path, BOX + visit(name, OUTLINE + keys))
        assert_holds(summary, volume(BALL))
        return summary["snapshots"][0]["values"], summary["warnings"]

    count, warnings = seen("tight.nii")
    assert count == seen("whole.nii")[0] and "tight.nii is cropped to its labels" in warnings
    assert seen("tight.nii", 'outside = "unobserved"')[0] == 10**3
    assert (
        'of the mesh unobserved. If it was cropped around the tumour, give outside = "zero"'
        in seen("loose.nii")[1]
    )
    assert seen("loose.nii", 'outside = "zero"') == (count, "")


def test_a_crop_that_misses_the_slice_is_empty_there(tmp_path):
    nifti(tmp_path / "brain.nii", CUBE.ball(29, 0))
    small = Voxels(2 * np.eye(3), (5, 5, 5))
    nifti(tmp_path / "a.nii", small.ball(5, 0), small.affine + np.eye(4, k=1) * [0, 0, 0, -12])
    (scan,) = read(tmp_path, SLICE + visit("a.nii", OUTLINE))["snapshots"]
    assert scan["burden"] == 0 and scan["values"] > 500


@pytest.mark.parametrize(
    "keys, fault",
    [
        ("labels = 3", 'labels, which goes with kind = "segmentation" or a mask'),
        (BRATS + "threshold = 0.2", "every threshold and label within them"),
        (BRATS + 'kind = "density"', 'threshold, which goes with kind = "segmentation"'),
        ('outlines = [{labels = "core"}]', "outlines number 1 needs the key 'threshold'"),
        (BRATS + 'convention = "brats2040"', 'one from "brats2013" to "brats2025"'),
    ],
)
def test_keys_that_do_not_go_together(tmp_path, keys, fault):
    nifti(tmp_path / "a.nii", NESTED)
    with pytest.raises(tf.InputError, match=fault):
        load(tmp_path, BOX + visit("a.nii", keys))


@pytest.mark.parametrize("layers", [(2, 3, 1), (0, 3, 1), (1, 3, 2)])
def test_the_decathlons_labels_are_told_from_brats_by_which_lies_outside(tmp_path, layers):
    """From the inside out. Without necrosis, the core is all enhancing."""
    labels = np.select([CUBE.ball(r) > 0 for r in (6, 12, 17)], [layers[0] or 3, *layers[1:]], 0)
    nifti(tmp_path / "a.nii", labels)
    right, wrong = ("decathlon", "brats2023")[:: 1 if layers[2] == 1 else -1]

    def outline(region, convention):
        keys = f'{OUTLINE}labels = "{region}"\nconvention = "{convention}"'
        return read(tmp_path, BOX + visit("a.nii", keys))

    assert_holds(summary := outline("core", right), volume(CUBE.ball(12)))
    assert not summary["warnings"]
    assert f'give convention = "{right}"' in outline("core", wrong)["warnings"]
    assert_holds(summary := outline("whole", wrong), volume(labels))
    assert not summary["warnings"]
