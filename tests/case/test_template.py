"""Tissues from the template: its registration, the tags, their report, and bad input."""

import json
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import nibabel
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation
from support import one_line

import tumor_fem as tf
from tumor_fem.case.parsing import read_settings
from tumor_fem.cli import main
from tumor_fem.io.dolfinx_mesh import gather_mesh
from tumor_fem.io.images import template
from tumor_fem.io.images.grids import values_at
from tumor_fem.io.images.image import Image, resampled
from tumor_fem.io.images.template import FLUID, GREY, WHITE, load_template
from tumor_fem.io.images.template_fit import fit_template
from tumor_fem.report.check_page import check_summary
from tumor_fem.report.check_tissues import tissue_lines

SCALES = np.array([0.95, 0.88, 0.92])
MIDDLE = np.array([120.0, -60.0, 35.0])
TURN = Rotation.from_euler("xyz", [14, -6, 9], degrees=True).as_matrix()
#: From the template to the patient.
TRUTH = from_matvec(TURN * SCALES, MIDDLE - TURN * SCALES @ [0, -20, 0])
# An oblique, left-handed grid with unequal edges.
AXES = Rotation.from_euler("z", 12, degrees=True).as_matrix() * [-2.5, 2.5, 3.0]
SHAPE = (80, 92, 84)
GRID = from_matvec(AXES, MIDDLE - AXES @ [40, 46, 52])
VOXELS = apply_affine(GRID, np.indices(SHAPE).reshape(3, -1).T)
#: In the right lateral ventricle, and in the left.
VENTRICLES = apply_affine(TRUTH, [[12, -10, 23], [-12, -10, 23]])
LEVEL = round(VENTRICLES[:, 2].mean(), 1)
DOMAIN = '[domain]\ntissues = "ICBM152"\n'


def seen(image, points=VOXELS):
    return np.nan_to_num(values_at(image.moved(TRUTH), points))


@cache
def patient(kind):
    """A mask, a T1 image without its skull, or a head with a neck, shading and noise."""
    brain = seen(load_template().brain).reshape(SHAPE) > 0.5
    data = 1.0 * brain if kind == "mask" else seen(load_template().t1).reshape(SHAPE) ** 1.5
    if kind == "head":
        away = ndimage.distance_transform_edt(~brain, (2.5, 2.5, 3))
        x, y, z = apply_affine(np.linalg.inv(TRUTH), VOXELS).T.reshape(3, *SHAPE)
        neck = (np.hypot(x, y / 1.4) < 58) & (z < -20) & (away > 7)
        data = np.select([(away > 7) & (away < 14), neck], [1.1, 0.6], data) * (1 + x / 600)
        data = np.abs(data + np.random.default_rng(0).normal(0, 0.04, SHAPE))
    return Image(data, GRID, SHAPE)


def save(path, image, unit="mm"):
    stored = nibabel.Nifti1Image(image.data.astype(np.float32), image.affine)
    stored.header.set_xyzt_units(unit)
    nibabel.save(stored, path)


def case_file(folder, text):
    (folder / "case.toml").write_text(text)
    return folder / "case.toml"


def misplacement(matrix, truth=TRUTH):
    brain = load_template().brain
    points = apply_affine(brain.affine, np.argwhere(brain.data > 0.5)[::50])
    return np.linalg.norm(apply_affine(matrix, points) - apply_affine(truth, points), axis=1).mean()


def cells_of(case):
    """The centres in 3D, the tags, and the true tags."""
    mesh = gather_mesh(case.domain.space, case.domain.tissues)
    centres = mesh.points[mesh.cells].mean(axis=1)
    if cut := case.domain.frame.cut:
        centres = np.insert(centres, *cut, axis=1)
    centres *= 1000 if case.domain.frame.unit == "m" else 1
    shares = [seen(image, centres) for image in load_template().tissues.values()]
    return centres, mesh.tags, np.argmax(shares, axis=0) + 1


@pytest.mark.parametrize("kind", ["mask", "t1", "head"])
def test_a_known_affine_is_recovered(kind):
    fit = fit_template(patient(kind), "x.nii", outline=kind == "mask")
    assert misplacement(fit.matrix) < 1
    assert fit.scales == pytest.approx(SCALES, abs=0.02)
    assert fit.dice > 0.98 if kind == "mask" else fit.similarity > 0.8
    assert fit.notes == []


def test_a_header_that_is_back_to_front_and_states_no_unit_is_overruled():
    wrong = np.diag([0.1, -0.1, 0.1, 1])
    fit = fit_template(patient("mask").moved(wrong), "x.nii", outline=True)
    # The template is symmetric, so it cannot tell a mirror image from a half turn.
    assert misplacement(np.linalg.inv(wrong) @ fit.matrix, TRUTH * [-1, 1, 1, 1]) < 1
    (note,) = fit.notes
    assert (
        note.startswith("x.nii does not lie") and "front towards -y and the top towards +z" in note
    )


def test_a_slice_is_tagged_and_only_the_first_tumour_displaces_fluid(tmp_path):
    save(tmp_path / "brain.nii", patient("mask"))
    text = DOMAIN + f'mask = "brain.nii"\nslice = "z={LEVEL}"\nsize = 3\nfine_size = 3\n'
    for time, centre in reversed(list(enumerate(VENTRICLES))):
        ball = np.linalg.norm(VOXELS - centre, axis=1).reshape(SHAPE) < 10
        save(tmp_path / f"{time}.nii", Image(0.8 * ball, GRID, SHAPE))
        text += f'[[snapshots]]\ntime = {time}\nfile = "{time}.nii"\n'
    case = tf.load_case(path := case_file(tmp_path, text))
    assert case.settings["domain"]["tissues"] == "icbm152"
    centres, tags, truth = cells_of(case)
    first, later = (np.linalg.norm(centres - centre, axis=1) < 8 for centre in VENTRICLES)
    assert np.mean(tags == truth) > 0.88
    assert np.mean(truth[first] == FLUID) > 0.3 and FLUID not in tags[first]
    assert np.mean(tags[first & (truth == FLUID)] == WHITE) > 0.8
    assert np.mean(tags[later] == FLUID) > 0.3

    main(["check", str(path), "--out", str(tmp_path / "out")])
    summary = json.loads((tmp_path / "out/check.json").read_text())
    volumes = {tissue["name"]: tissue["volume"] for tissue in summary["tissues"]}
    assert list(volumes) == ["grey matter", "white matter", "fluid"]
    assert volumes["fluid"] == pytest.approx(case.domain.space.volume * np.mean(tags == 3), rel=0.1)
    assert sum(volumes.values()) == pytest.approx(summary["mesh"]["volume"])
    assert summary["template"]["transform"] == check_summary(case)["template"]["transform"]
    lines = tissue_lines(summary)
    assert lines[1].startswith("Tissue 2 (white matter): volume") and ": Dice " in lines[3]
    section = (tmp_path / "out/check.html").read_text().partition('id="tissues"')[2]
    assert "<img" in section.partition("</section>")[0] and "The fit is good" in section


def test_a_head_in_metres_is_enough_for_a_mesh(tmp_path):
    save(tmp_path / "t1.nii", patient("head").moved(np.diag([1e-3] * 3 + [1])), "meter")
    case = tf.load_case(case_file(tmp_path, DOMAIN + 'anatomy = "t1.nii"\nsize = 0.012'))
    brain = patient("mask").data.sum() * abs(np.linalg.det(GRID)) * 1e-9
    assert case.domain.space.volume == pytest.approx(brain, rel=0.04)
    _, tags, truth = cells_of(case)
    assert np.mean(tags == truth) > 0.75 and set(tags) == {GREY, WHITE, FLUID}


def test_the_mesh_command_takes_a_t1_image(tmp_path, capsys):
    save(tmp_path / "t1.nii", patient("t1"))
    flags = ["--tissues", "icbm152", "--slice", f"z={LEVEL}", "--size", "5"]
    main(["mesh", str(tmp_path / "t1.nii"), *flags, "--out", str(tmp_path / "m.xdmf")])
    assert "Registered the ICBM152 template" in capsys.readouterr().out
    report = json.loads((tmp_path / "m.quality.json").read_text())
    assert list(report["tissues"]) == ["1", "2", "3"]
    assert misplacement(np.array(report["template"]["transform"])) < 1


def clinical_head(scale):
    """A brain of little contrast in a bright scalp, on 6.5 mm slices that stop short of the crown.

    Also the map from the template.
    """
    truth = from_matvec(scale * TURN, [0, 0, 0])
    fine = Image(
        np.empty(0), from_matvec(np.diag([2, 2, 6.5 / 3]), [-110, -135, -75]), (110, 120, 66)
    )
    t1 = resampled(load_template().t1.moved(truth), fine)
    brain = resampled(load_template().brain.moved(truth), fine) > 0.5
    away = ndimage.distance_transform_edt(~brain, fine.spacing)
    data = np.select([brain, away < 6, away < 15], [0.3 + 0.15 * t1, 0.1, 1.0], 0)
    data = data.reshape(110, 120, 22, 3).mean(axis=3)
    data = np.abs(data + np.random.default_rng(0).normal(0, 0.015, data.shape))
    return Image(data, fine.affine @ from_matvec(np.diag([1, 1, 3]), [0, 0, 1]), data.shape), truth


@pytest.mark.parametrize("scale", [0.8, 0.9])
def test_a_clinical_head_gives_its_brain_and_not_its_scalp(scale):
    head, truth = clinical_head(scale)
    fit = fit_template(head, "x.nii", outline=False)
    assert misplacement(fit.matrix, truth) < 2.5 and not fit.notes
    brain = fit.brain()
    litres = brain.data.sum() * abs(np.linalg.det(brain.affine)) / 1e6
    assert litres == pytest.approx(1.887 * scale**3, rel=0.08)


def test_a_brain_of_a_heads_size_is_refused_and_its_mask_never_ready(tmp_path, command):
    swollen = from_matvec(1.22 * np.eye(3), -0.22 * MIDDLE)
    save(tmp_path / "t1.nii", patient("t1").moved(swollen))
    with pytest.raises(tf.InputError, match=r"no brain .*t1.nii.* it has 2.\d L.*SynthStrip"):
        tf.load_case(case_file(tmp_path, DOMAIN + 'anatomy = "t1.nii"'))
    save(tmp_path / "head.nii", patient("mask").moved(swollen))
    text = DOMAIN + f'mask = "head.nii"\nslice = "z={LEVEL}"\nsize = 12\n'
    text += "[simulate]\nmu = 0.1\nxi = 0.1\nrho0 = 0.1\ntimes = [1]\n"
    said = command("check", case_file(tmp_path, text))
    assert "SynthStrip" in said and "ready" not in said


def test_a_mask_that_is_no_brain_gets_a_warning_and_keeps_its_header():
    block = np.pad(np.ones((30, 40, 26)), 6)
    fit = fit_template(Image(block, np.diag([4, 4, 4, 1]), block.shape), "block.nii", outline=True)
    (note,) = fit.notes
    assert "fits block.nii poorly: the brains differ in shape" in note and fit.rotation < 45


@pytest.mark.parametrize(
    ("part", "scale", "words"),
    [
        (np.s_[:, :, 50:51], 1, "needs a whole brain in 3D"),
        (np.s_[:, :, 50:56], 1, "needs a whole human brain"),
        (np.s_[:], 0.1, "Check the file and its unit"),
        (np.s_[:], 10, "Check the file and its unit"),
    ],
)
def test_a_flat_or_wrongly_sized_mask_is_refused(tmp_path, part, scale, words):
    mask = patient("mask").moved(np.diag([scale] * 3 + [1]))
    save(tmp_path / "odd.nii", replace(mask, data=mask.data[part]))
    with pytest.raises(tf.InputError, match=f"odd.nii .*{words}"):
        tf.load_case(case_file(tmp_path, DOMAIN + 'mask = "odd.nii"'))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('mesh = "case.toml"\ntissues = "icbm152"', "needs an image to register to"),
        ('box = [0, 1]\ncells = 9\ntissues = "icbm152"', "does not apply"),
        ('anatomy = "t1.nii"', 'anatomy goes with tissues = "icbm152"'),
        ('mask = "t1.nii"\ntissues = "mni152"', 'The template is called "icbm152"'),
    ],
)
def test_keys_that_do_not_go_together_are_refused(tmp_path, keys, words):
    save(tmp_path / "t1.nii", patient("mask"))
    with pytest.raises(tf.InputError, match=words):
        read_settings(case_file(tmp_path, "[domain]\n" + keys))


def test_without_nilearn_one_line_says_what_to_install(tmp_path):
    save(tmp_path / "brain.nii", patient("mask"))
    path = case_file(tmp_path, DOMAIN + 'mask = "brain.nii"')
    script = "import sys; sys.modules['nilearn'] = None; import tumor_fem.cli as c; exit(c.main())"
    assert one_line("-c", script, "check", path, ranks=2).endswith("run pip install nilearn")


def test_the_files_that_are_read_are_those_of_nilearns_loaders(tmp_path):
    direct = template._read(Path(find_spec("nilearn").origin).parent, "t1")
    loaded = template._read(tmp_path, "t1")
    assert np.array_equal(direct.affine, loaded.affine)
    assert np.abs(direct.data - loaded.data).max() < 1e-6


def test_an_image_in_mm_serves_a_case_in_cm_with_diffusivities_to_match(tmp_path):
    save(tmp_path / "brain.nii", patient("mask"))
    text = f'{DOMAIN}mask = "brain.nii"\nunit = "cm"\nslice = "z={LEVEL / 10}"\nsize = 0.5\n'
    diffusion = tf.load_case(case_file(tmp_path, text)).model.diffusion
    assert diffusion == pytest.approx({GREY: 2e-4, WHITE: 1e-3, FLUID: 1e-5})
