"""Images in a case: placement, kinds of observation, dates, tissues and tensors."""

import json

import nibabel
import numpy as np
import pytest
import tifffile
from scipy.spatial.transform import Rotation

import tumor_fem as tf
from tumor_fem.function_space import space_of
from tumor_fem.model.fields import cell_values

CENTRE = np.array([4.0, -3.0, 2.0])
CUBE = "[domain]\nbox = [[-16, 16], [-16, 16], [-16, 16]]\ncells = [8, 8, 8]\n"
TURN = Rotation.from_euler("xyz", [20, -15, 30], degrees=True).as_matrix()
AXES = {
    "plain": np.eye(3) * 1.5,
    "flipped": np.diag([-1.5, 1.5, -1.5])[:, [2, 0, 1]],
    "oblique": TURN * 1.5,
    "anisotropic": np.diag([1.0, 1.2, 3.0]),
}


def write(path, function, axes=AXES["plain"], reach=29, dtype=np.float32):
    """Sample a function of world points on a grid that is centred on the origin."""
    shape = np.ceil(2 * reach / np.linalg.norm(axes, axis=0)).astype(int)
    affine = nibabel.affines.from_matvec(axes, -axes @ (shape - 1) / 2)
    points = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    nibabel.save(nibabel.Nifti1Image(np.asarray(function(points), dtype), affine), path)
    return points


def blob(time):
    """Grows at rate 0.03 and diffuses with γ = 0.4, far from saturation."""
    variance = 16 + 0.8 * time
    height = 0.1 * np.exp(0.03 * time) * (16 / variance) ** 1.5
    return lambda p: height * np.exp(-0.5 * np.sum((p - CENTRE) ** 2, axis=-1) / variance)


def load(folder, text):
    (folder / "case.toml").write_text(text)
    return tf.load_case(folder / "case.toml")


def scan(name, time=1, extra=""):
    return f'[[snapshots]]\ntime = {time}\nfile = "{name}"\n{extra}\n'


@pytest.mark.slow
def test_every_affine_gives_the_same_physical_answer(command, tmp_path):
    found = {}
    for name, axes in AXES.items():
        text = CUBE.replace("8, 8, 8", "14, 14, 14") + "[model]\ndiffusion = 0.2\n[known]\nxi = 0\n"
        text += '[unknowns]\nmu = "constant"\ndiffusion = "constant"\n[solver]\ntime_step = 5\n'
        # The second visit is always on another grid than the first.
        points = write(tmp_path / "a.nii.gz", blob(0), axes)
        write(tmp_path / "b.nii", blob(15), axes[::-1])
        text += scan("a.nii.gz", "2024-02-20") + scan("b.nii", '"6 March 2024"')
        (tmp_path / "case.toml").write_text(text)
        command(
            "reconstruct", tmp_path / "case.toml", "--method", "paper", "--out", tmp_path / name
        )
        summary = json.loads((tmp_path / name / "summary.json").read_text())
        assert summary["snapshot_times"] == [0, 15] and summary["time_origin"] == "2024-02-20"
        image = nibabel.load(tmp_path / name / "rho0.nii.gz")
        assert image.affine == pytest.approx(nibabel.load(tmp_path / "a.nii.gz").affine)
        density = np.nan_to_num(image.get_fdata())
        assert np.tensordot(density, points, 3) / density.sum() == pytest.approx(CENTRE, abs=0.15)
        found[name] = summary["constants"]
    assert found["flipped"] == pytest.approx(found["plain"], rel=1e-5)
    for constants in found.values():
        assert constants == pytest.approx(found["plain"], rel=0.02)
        assert constants == pytest.approx({"mu": 0.03, "diffusion": 0.4}, rel=0.1)


def test_fine_voxels_are_averaged_not_sampled(tmp_path):
    random = np.random.default_rng(0)
    write(tmp_path / "a.nii", lambda p: 1 + random.normal(size=p.shape[:3]), np.eye(3) / 2, 16)
    (seen,) = load(tmp_path, CUBE + scan("a.nii")).observations
    assert seen.sampler.counts.sum() == 64**3 and np.std(seen.values) < 0.15


@pytest.mark.slow
def test_missing_voxels_are_unobserved_and_results_are_floats(command, tmp_path):
    write(tmp_path / "a.nii", lambda p: 100 + 0 * p[..., 0], dtype=np.int16)
    write(tmp_path / "b.nii", lambda p: np.where(p[..., 0] < 1, 120, np.nan))
    write(tmp_path / "c.nii", lambda p: 144 + 0 * p[..., 0], reach=9)
    text = CUBE + '[known]\nxi = 0\n[unknowns]\nmu = "constant"\n[solver]\ntime_step = 0.2\n'
    load(tmp_path, text + scan("a.nii", 0) + scan("b.nii", 1) + scan("c.nii", 2))
    command("reconstruct", tmp_path / "case.toml", "--method", "paper", "--out", tmp_path / "out")
    warnings = " ".join(json.loads((tmp_path / "out/summary.json").read_text())["warnings"])
    assert "b.nii leaves 44% of the mesh unobserved" in warnings and "c.nii leaves 76%" in warnings
    image = nibabel.load(tmp_path / "out/mu.nii.gz")
    assert image.get_data_dtype() == np.float32 and np.isnan(image.get_fdata()[0, 0, 0])
    assert image.get_fdata()[19, 19, 19] == pytest.approx(np.log(1.2), rel=1e-3)


@pytest.mark.parametrize("box, span", [("-0.02, 0.02", "[-0.02, 0.02]"), ("90, 99", "[90, 99]")])
def test_other_units_or_no_overlap_give_both_boxes(tmp_path, box, span):
    write(tmp_path / "a.nii", blob(0))
    with pytest.raises(tf.InputError) as error:
        _ = load(tmp_path, CUBE.replace("-16, 16", box) + scan("a.nii")).observations
    assert all(text in str(error.value) for text in ("a.nii", span, "[-28.5, 28.5]"))


def test_series_needs_a_frame_and_damage_is_named(tmp_path):
    write(tmp_path / "a.nii.gz", lambda p: np.stack([1 + 0 * p[..., 0], 2 + 0 * p[..., 0]], -1))
    assert load(tmp_path, CUBE + scan("a.nii.gz", 1, "frame = 1")).observations[
        0
    ].values == pytest.approx(2)
    with pytest.raises(tf.InputError, match="4D series of 2"):
        _ = load(tmp_path, CUBE + scan("a.nii.gz")).observations
    (tmp_path / "a.nii.gz").write_bytes((tmp_path / "a.nii.gz").read_bytes()[:300])
    with pytest.raises(tf.InputError, match="a.nii.gz cannot be read"):
        _ = load(tmp_path, CUBE + scan("a.nii.gz", 1, "frame = 1")).observations


def test_adc_becomes_cellularity_inside_its_mask(tmp_path):
    write(tmp_path / "adc.nii", lambda p: 1200 + 0 * p[..., 0])
    write(tmp_path / "roi.nii", lambda p: p[..., 0] > 0, AXES["oblique"])
    keys = 'kind = "adc"\nmask = "roi.nii"\nadc_water = 3000\nadc_min = 600'
    (seen,) = load(tmp_path, CUBE + scan("adc.nii", 1, keys)).observations
    x = seen.sampler.points[:, 0]
    assert seen.values[x > 4] == pytest.approx(0.75) and seen.values[x < -4] == pytest.approx(0)
    keys = keys.replace("3000", "3e-3").replace("600", "6e-4")
    with pytest.raises(tf.InputError, match="in the image's units"):
        _ = load(tmp_path, CUBE + scan("adc.nii", 1, keys)).observations


def test_labels_become_thresholds(tmp_path):
    write(tmp_path / "seg.nii", lambda p: np.digitize(p[..., 0], [0, 8]), np.eye(3), 16, np.uint8)
    keys = 'kind = "segmentation"\nthreshold = '
    text = CUBE + scan("seg.nii", 1, keys + "0.16") + scan("seg.nii", 1, keys + "0.8\nlabels = [2]")
    outer, core = load(tmp_path, text).observations
    assert (outer.threshold, core.threshold) == (0.16, 0.8)
    shares = [np.average(o.values, weights=o.sampler.counts) for o in (outer, core)]
    assert shares == pytest.approx([0.5, 0.25])


@pytest.mark.parametrize("suffix", [".tif", ".npy"])
def test_microscopy_stack_gives_2d_snapshots(tmp_path, suffix):
    x, y = np.meshgrid(np.arange(40) * 5 + 2.5, np.arange(20) * 5 + 2.5, indexing="ij")
    stack = np.array([k * (x + 10 * y) for k in (2, 4)]).astype(np.uint16)
    np.save(tmp_path / "cells.npy", stack)
    tifffile.imwrite(tmp_path / "cells.tif", stack.transpose(0, 2, 1))
    text = "domain = {box = [[0, 200], [0, 100]], cells = [10, 5]}\n[[snapshots]]\n"
    text += f'file = "cells{suffix}"\ntimes = [0, 12]\npixel_size = 5\nscale = 0.5'
    for k, seen in enumerate(load(tmp_path, text).observations, 1):
        assert seen.values == pytest.approx(k * seen.sampler.points @ [1, 10])
    assert seen.time == 12
    with pytest.raises(tf.InputError, match="not a stack of 3"):
        _ = load(tmp_path, text.replace("[0, 12]", "[0, 1, 2]")).observations


def test_slice_of_a_mask_is_meshed_tagged_and_refined(command, tmp_path):
    write(tmp_path / "brain.nii", lambda p: np.linalg.norm(p, axis=-1) < 25, AXES["oblique"])
    write(tmp_path / "left.nii", lambda p: 0.9 * (p[..., 0] < 10))
    write(tmp_path / "right.nii", lambda p: 0.5 + 0 * p[..., 0], AXES["flipped"])
    write(tmp_path / "a.nii", blob(0), AXES["flipped"])
    text = '[domain]\nmask = "brain.nii"\nslice = "z=2"\nsize = 4\nfine_size = 1\n'
    case = load(tmp_path, text + 'tissues = ["left.nii", "right.nii"]\n' + scan("a.nii"))
    space, (seen,) = space_of(case.model.mesh), case.observations
    assert space.volume == pytest.approx(np.pi * (25**2 - 4), rel=0.03)
    centres = space.points[space.cells].mean(axis=1)
    clear = np.abs(centres[:, 0] - 10) > 1
    assert (case.model.tissues.values == 1 + (centres[:, 0] > 10))[clear].all()
    away = np.linalg.norm(centres - CENTRE[:2], axis=1)
    assert np.median(space.cell_volumes[away < 5]) < 0.3 * np.median(space.cell_volumes[away > 24])
    assert np.average(seen.sampler.points, 0, seen.values) == pytest.approx(CENTRE[:2], abs=0.3)

    out = tmp_path / "mesh.xdmf"
    assert "triangles" in command("mesh", tmp_path / "brain.nii", "--slice", "z=2", "--out", out)
    assert space_of(tf.read_mesh(out)[0]).volume == pytest.approx(space.volume, rel=0.02)
    assert "--overwrite" in command("mesh", tmp_path / "brain.nii", "--out", out, status=2)
    assert "threshold" in command("mesh", tmp_path / "a.nii", "--out", out, "--overwrite", status=2)


# Columns are where a step along each voxel axis leads in the world.
RAS, LAS = np.diag([3, 3, 3]), np.diag([-3, 3, 3])
SAGITTAL = [[0, 0, 4], [2, 0, 0], [0, 3, 0]]
TILTED = [[1.8, -4, 0], [2.4, 3, 0], [0, 0, 2]]


@pytest.mark.parametrize(
    "layout, axes, six",
    [
        ("mrtrix", RAS, [11, 14, 19, 2, 3, 6]),
        ("mrtrix", TILTED, [11, 14, 19, 2, 3, 6]),
        ("dipy", RAS, [11, 2, 14, 3, 6, 19]),
        ("dipy", LAS, [11, -2, 14, -3, 6, 19]),
        ("dipy", SAGITTAL, [14, 6, 19, 2, 3, 11]),
        ("dipy", TILTED, [14.84, 0.88, 10.16, 6.6, 1.2, 19]),
        ("fsl", LAS, [11, -2, -3, 14, 6, 19]),
        ("fsl", RAS, [11, -2, -3, 14, 6, 19]),
        ("fsl", SAGITTAL, [14, -6, -2, 19, 3, 11]),
        ("fsl", TILTED, [14.84, -0.88, -6.6, 10.16, 1.2, 19]),
    ],
)
def test_one_fibre_is_found_however_its_tensor_was_stored(tmp_path, layout, axes, six):
    """Water moves 2.4 times as freely along (1, 2, 3) in the world as across it."""
    write(tmp_path / "dti.nii", lambda p: np.full((*p.shape[:3], 6), six) / 1e4, np.array(axes))
    case = load(tmp_path, CUBE + f'[model]\ntensor = "dti.nii"\ntensor_layout = "{layout}"')
    sizes, directions = np.linalg.eigh(cell_values(case.model.tensor).reshape(-1, 3, 3))
    assert np.abs(directions[:, :, -1] @ [1, 2, 3]) == pytest.approx(np.sqrt(14))
    assert sizes[:, 1:] / sizes[:, :1] - [1, 2.4] == pytest.approx(0, abs=1e-5)
    assert sizes.mean(axis=1) == pytest.approx(1)


def test_the_masks_voxels_are_read_once(tmp_path, monkeypatch):
    write(tmp_path / "brain.nii", lambda p: np.linalg.norm(p, axis=-1) < 25)
    calls, whole = [], nibabel.Nifti1Image.get_fdata
    monkeypatch.setattr(nibabel.Nifti1Image, "get_fdata", lambda i: calls.append(i) or whole(i))
    load(tmp_path, '[domain]\nmask = "brain.nii"\nslice = "z=2"\nsize = 9')
    assert len(calls) == 1


def test_a_mask_that_is_no_image_is_listed_with_the_other_faults(tmp_path):
    (tmp_path / "brain.nii").write_text("no image")
    with pytest.raises(tf.InputError, match="(?s)2 faults.*brain.nii cannot be read.*size"):
        load(tmp_path, '[domain]\nmask = "brain.nii"\nsize = -1')


def test_voxels_outside_the_mask_stay_out_of_the_fit(tmp_path):
    def tissue(p):
        return (np.linalg.norm(p, axis=-1) < 25) & (np.linalg.norm(p[..., :2] - 0.75, axis=-1) > 1)

    write(tmp_path / "brain.nii", tissue)
    write(tmp_path / "a.nii", tissue, AXES["flipped"])
    case = load(
        tmp_path,
        '[domain]\nmask = "brain.nii"\nslice = "z=2"\nsize = 9\nfine_size = 8\n' + scan("a.nii"),
    )
    assert case.observations[0].values == pytest.approx(1)


def test_dates_count_from_the_origin(tmp_path):
    np.save(tmp_path / "d.npy", np.ones(5))
    text = "domain = {box = [0, 1], cells = 4}\n" + scan("d.npy", "2024-03-01T12:00:00")
    doses = "[[radiotherapy]]\ntimes = [2024-03-04]\ndoses = 2\nalpha = 0.1\n"
    case = load(tmp_path, text + doses + '[model]\ntime_origin = "2024/02/27"')
    assert case.observations[0].time == 3.5 and case.model.treatments[0].times == [6]
    faults = {
        scan("d.npy", 7): "time_origin",
        scan("d.npy", '"01/02/2024"'): "2024-02-01",
        doses.replace("03-04", "01-04"): "before time 0",
    }
    for fault, message in faults.items():
        with pytest.raises(tf.InputError, match=message):
            load(tmp_path, text + fault)
