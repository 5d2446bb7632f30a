"""Visits are moved onto the first by their anatomy, on any number of ranks."""

import json

import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scans import (
    BOX,
    BURDEN,
    CENTRE,
    CUBE,
    OBLIQUE,
    OUTLINE,
    Voxels,
    assert_holds,
    dicom,
    load,
    nifti,
    nrrd,
    read,
    visit,
)
from scipy.spatial.transform import Rotation
from support import run

import tumor_fem as tf

STILL = np.eye(4)
POSE = from_matvec(Rotation.from_rotvec([6, -5, 6.2], degrees=True).as_matrix(), [6, 7, -3.8])
LUMPS = np.random.default_rng(1).uniform(-24, 24, (30, 3))


def head(points):
    lumps = sum(np.exp(-np.sum((points - lump) ** 2, axis=-1) / 40) for lump in LUMPS)
    return (0.4 + 0.5 * np.tanh(lumps)) * (np.linalg.norm(points / [30, 34, 28], axis=-1) < 1)


def scanned(grid, pose=STILL, seed=0):
    """The anatomy with noise, and the tumour, of a head in this pose."""
    noise = np.random.default_rng(seed).normal(0, 0.02, grid.shape)
    anatomy = head(apply_affine(np.linalg.inv(pose), grid.points)) + noise
    return anatomy, grid.blob(4, apply_affine(pose, CENTRE))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The second visit has moved, and has another grid, format and contrast."""
    folder = tmp_path_factory.mktemp("visits")
    first = Voxels(np.diag([2.0, 2, 5]), (40, 42, 15))
    anatomy, tumour = scanned(first)
    nifti(folder / "t1.nii", anatomy, first.affine)
    nifti(folder / "a.nii", tumour, first.affine)
    anatomy, tumour = scanned(OBLIQUE, POSE, 1)
    dicom(folder / "t2", np.abs(anatomy) ** 1.5 * 900, OBLIQUE.affine, StudyDate="20240331")
    nrrd(folder / "b.nrrd", tumour, OBLIQUE.affine)
    nifti(folder / "m.nii", OBLIQUE.ball(18, apply_affine(POSE, CENTRE)), OBLIQUE.affine)
    return folder


FIRST = visit("a.nii", 'anatomy = "t1.nii"', "2024-03-01")
SECOND = visit("b.nrrd", 'anatomy = "t2"\nmask = "m.nii"', None)


def test_all_of_a_visits_files_move_and_results_stay_on_the_first_grid(folder):
    dose = "[[chemotherapy]]\ntimes = 2024-03-09\ndoses = 1\nefficacy = 1\nhalf_life = 1\n"
    dose += 'dose_map = "b.nrrd"\nanatomy = "t2"\n'
    text = BOX + SECOND + FIRST + visit("m.nii", OUTLINE, "2024-03-31") + dose
    summary = read(folder, text)
    outline = summary["snapshots"].pop()
    assert_holds(summary, near=0.3)
    assert outline["centre"] == pytest.approx(CENTRE, abs=0.4) and outline["time"] == 30
    (motion,) = summary["registration"]
    assert np.abs(apply_affine(motion["transform"] @ POSE, LUMPS) - LUMPS).max() < 0.5
    assert motion["rotation"] == pytest.approx(10, abs=0.5) and not motion["doubtful"]
    assert "regist" not in summary["warnings"]
    case = load(folder, text)
    share, space = case.model.treatments[0].dose_map.x.array, case.domain.space
    assert np.average(space.points, 0, space.mass * share) == pytest.approx(CENTRE, abs=0.6)
    assert case.observations and case.grid.shape == (40, 42, 15)


def test_flat_images_are_registered_in_their_plane(tmp_path):
    flat = Voxels(np.eye(3), (90, 90, 1))
    pose = from_matvec(Rotation.from_euler("z", -9, degrees=True).as_matrix(), [7, -6, 0])
    for name, (anatomy, tumour) in {"a": scanned(flat), "b": scanned(flat, pose, 1)}.items():
        nifti(tmp_path / f"t{name}.nii", anatomy, flat.affine)
        nifti(tmp_path / f"{name}.nii", tumour, flat.affine)
    text = "domain = {box = [[-30, 30], [-30, 30]], cells = [6, 6]}\n"
    text += visit("a.nii", 'anatomy = "ta.nii"') + visit("b.nii", 'anatomy = "tb.nii"', 1)
    assert_holds(read(tmp_path, text), scanned(flat)[1].sum(), CENTRE[:2], near=0.2)


def test_another_head_is_doubted_and_a_blank_one_refused(folder):
    nifti(folder / "other.nii", head(CUBE.points[..., [1, 0, 2]]))
    nifti(folder / "c.nii", CUBE.blob())
    text = BOX + FIRST + visit("c.nii", 'anatomy = "other.nii"', "2024-05-01")
    summary = read(folder, text)
    assert "The registration of other.nii to t1.nii is doubtful" in summary["warnings"]
    assert summary["registration"][0]["doubtful"]
    nifti(folder / "other.nii", np.ones(CUBE.shape))
    with pytest.raises(tf.InputError, match="other.nii is blank"):
        read(folder, text)
    with pytest.raises(tf.InputError, match="a.nii is of the first visit.* needs an anatomy"):
        load(folder, text.replace('anatomy = "t1.nii"', ""))


def test_a_transform_of_the_users_moves_a_visit_and_its_dose(folder):
    onto = f"transform = {np.linalg.inv(POSE).tolist()}\n"
    dose = "[[chemotherapy]]\ntimes = 0.5\ndoses = 1\nefficacy = 1\nhalf_life = 1\n"
    text = BOX + visit("a.nii") + visit("b.nrrd", onto + 'mask = "m.nii"', 1)
    text += visit("b.nrrd", time=1).replace("b.nrrd", "m.nii") + OUTLINE
    text += f'{dose}dose_map = "b.nrrd"\n{onto}'
    summary = read(folder, text)
    assert summary["snapshots"].pop()["centre"] == pytest.approx(CENTRE, abs=0.3)
    assert_holds(summary)
    assert "first visit" not in summary["warnings"] and not summary["registration"]
    case = load(folder, text)
    share, space = case.model.treatments[0].dose_map.x.array, case.domain.space
    assert np.average(space.points, 0, space.mass * share) == pytest.approx(CENTRE, abs=0.6)


@pytest.mark.parametrize(
    "keys, words",
    [
        ("transform = [1, 0, 0]", "must be a 4 × 4 matrix"),
        (f"transform = {POSE.T.tolist()}", "the shift in its last column"),
        (f"transform = {np.diag([-1, 1, 1, 1]).tolist()}", "mirrors"),
        ('anatomy_mask = "m.nii"', "anatomy_mask goes with an anatomy"),
    ],
)
def test_a_faulty_transform_or_mask_is_refused(folder, keys, words):
    with pytest.raises(tf.InputError, match=words):
        load(folder, BOX + visit("a.nii") + visit("b.nrrd", keys, 1))


@pytest.fixture(scope="module")
def beside_phantoms(tmp_path_factory):
    """The head has turned a little between the visits, and larger phantoms have moved far."""
    folder, grid = tmp_path_factory.mktemp("phantoms"), Voxels(2.5 * np.eye(3), (84, 36, 32))
    pose = from_matvec(Rotation.from_euler("z", 4, degrees=True).as_matrix(), [1.5, -1, 1])
    for name, own, shift in (("a", STILL, 0), ("b", pose, [0, 7, 0])):
        anatomy, tumour = scanned(grid, own, ord(name))
        for side in (-1, 1):
            anatomy += 2 * head((grid.points - shift - [70 * side, 0, 0]) * side / 1.05)
        nifti(folder / f"t{name}.nii", anatomy, grid.affine)
        nifti(folder / f"{name}.nii", tumour, grid.affine)
    nifti(folder / "head.nii", CUBE.ball(36, 0))
    return folder


MASK = 'anatomy_mask = "head.nii"'


@pytest.mark.parametrize("masks", [("", ""), (MASK, ""), ("", MASK), (MASK, MASK)])
def test_phantoms_pull_a_registration_unless_a_mask_leaves_them_out(beside_phantoms, masks):
    text = BOX + visit("a.nii", f'anatomy = "ta.nii"\n{masks[0]}')
    summary = read(beside_phantoms, text + visit("b.nii", f'anatomy = "tb.nii"\n{masks[1]}', 1))
    assert summary["registration"][0]["doubtful"] != any(masks)
    if any(masks):
        assert_holds(summary, near=0.4)
        assert not summary["warnings"]
    else:
        assert "makes the tumour in b.nii overlap less" in summary["warnings"]
        assert "`anatomy_mask`, or your own `transform`" in summary["warnings"]


@pytest.mark.slow
def test_one_and_three_ranks_read_the_same(folder, command):
    (case := folder / "ranks.toml").write_text(BOX.replace("[[-30", "[[8") + FIRST + SECOND)
    said = command("check", case, "--out", folder / "1")
    words, plain = ("check", case, "--out", folder / "3"), {"PYTHONIOENCODING": "ascii"}
    assert run("-m", "tumor_fem", *words, ranks=3, env=plain).count("Registered") == 1
    one, three = (json.loads((folder / name / "check.json").read_text()) for name in "13")
    assert one["warnings"] == three["warnings"] != [] and "Registered" in said
    assert one["registration"] == three["registration"]
    for mine, theirs in zip(one["snapshots"], three["snapshots"], strict=True):
        assert 0.7 * BURDEN < mine["burden"] == pytest.approx(theirs["burden"], rel=1e-12)
        assert mine["centre"] == pytest.approx(theirs["centre"], rel=1e-12)
        assert mine["volume"] == pytest.approx(theirs["volume"], rel=1e-12)
