"""Dose maps: where the dose lands, and how much of it."""

import numpy as np
import pytest
from nibabel.affines import from_matvec
from pydicom import uid
from scans import BOX, BURDEN, CENTRE, CUBE, Voxels, compress, dataset, item, load, nifti

import tumor_fem as tf
from tumor_fem.io.store.inputs import input_files

PLAN = BOX.replace("6, 6, 6", "15, 15, 15") + "[[radiotherapy]]\ntimes = [1, 2, 3]\nalpha = 0.1\n"
FIELD = Voxels(np.diag([2.0, 2, 3]), (18, 18, 12))


def dose_of(folder, keys):
    """The integral and the centre of the share, and the warnings."""
    case = load(folder, PLAN + keys)
    space, share = case.domain.space, case.model.treatments[0].dose_map.x.array
    weights = space.mass * share
    return weights.sum(), weights @ space.points / weights.sum(), " ".join(case.domain.notes)


def test_rtdose_becomes_a_share_of_the_doses_and_is_zero_beyond_its_grid(tmp_path):
    affine = FIELD.affine + np.outer([*CENTRE, 0], [0, 0, 0, 1])
    tags = {"Modality": "RTDOSE", "DoseUnits": "GY", "DoseGridScaling": 1e-3}
    tags["GridFrameOffsetVector"] = [3.0 * k for k in range(12)]
    file = dataset(np.full(FIELD.shape, 6e3), affine, uid.RTDoseStorage, **tags)
    file.save_as(tmp_path / "RD.dcm", enforce_file_format=True)
    keys = 'dose_map = "RD.dcm"\ndoses = '
    amount, centre, warnings = dose_of(tmp_path, keys + "2")
    assert amount == pytest.approx(36**3, rel=0.03) and centre == pytest.approx(CENTRE, abs=0.4)
    assert not warnings
    assert "10 times the prescribed dose of 0.6" in dose_of(tmp_path, keys + "0.2")[2]
    assert dose_of(tmp_path, keys + "0.2\nprescribed = 6")[0] == pytest.approx(amount)


def test_a_map_in_gray_that_does_not_say_so_is_named(tmp_path):
    nifti(tmp_path / "dose.nii", 75 * CUBE.blob(8))
    keys = 'dose_map = "dose.nii"\ndoses = 2\n'
    assert "divide it by the prescribed dose" in dose_of(tmp_path, keys)[2]
    amount, centre, warnings = dose_of(tmp_path, keys + "prescribed = 60")
    assert amount == pytest.approx(10 * BURDEN, rel=0.04) and not warnings
    assert centre == pytest.approx(CENTRE, abs=0.4)
    case = load(tmp_path, PLAN + "doses = 2\ndose_map = 60")
    assert case.model and "a dose of 2 becomes 120" in case.domain.notes[0]


#: 6 Gy at its peak, which is three doses of 2.
GRAY = 7.5 * CUBE.blob(8)
KEYS = 'dose_map = "dose"\ndoses = 2\n'


def rtdose(path, gray, affine=CUBE.affine, beam=None, plan="2.25.5", codec=None, **tags):
    reference = item(ReferencedSOPInstanceUID=plan)
    if beam:
        beams = [item(ReferencedBeamNumber=beam)]
        group = item(ReferencedFractionGroupNumber=1, ReferencedBeamSequence=beams)
        reference.ReferencedFractionGroupSequence = [group]
    usual = {"Modality": "RTDOSE", "DoseUnits": "GY", "DoseGridScaling": 1e-3}
    usual |= {"DoseSummationType": "BEAM" if beam else "PLAN", "DoseType": "PHYSICAL"}
    usual |= {"GridFrameOffsetVector": [*affine[2, 2] * np.arange(gray.shape[2])]}
    usual |= {"ReferencedRTPlanSequence": [reference]}
    file = dataset(1e3 * gray, affine, uid.RTDoseStorage, **usual | tags)
    if codec:
        compress(file, codec)
    path.parent.mkdir(exist_ok=True)
    file.save_as(path, enforce_file_format=True)


def assert_whole(folder, keys=KEYS):
    """The map holds `GRAY`. Returns the warnings."""
    amount, centre, warnings = dose_of(folder, keys)
    assert amount == pytest.approx(10 * BURDEN, rel=0.04)
    assert centre == pytest.approx(CENTRE, abs=0.4)
    return warnings


@pytest.mark.parametrize("codec", ["lossless JPEG", "JPEG-LS", "JPEG 2000", "RLE"])
def test_a_compressed_dose_keeps_its_scaling(tmp_path, codec):
    rtdose(tmp_path / "dose/RD", GRAY, codec=codec)
    assert not assert_whole(tmp_path)


def test_a_folders_beams_are_summed_whatever_their_grids(tmp_path):
    rtdose(tmp_path / "dose/1", GRAY[:22] / 2, beam=1)
    rtdose(tmp_path / "dose/2", GRAY[22:] / 2, CUBE.affine @ from_matvec(np.eye(3), [22, 0, 0]), 2)
    coarse = Voxels(np.diag([3.0, 3, 2.5]), (25, 23, 28))
    rtdose(tmp_path / "dose/3", 3.75 * coarse.blob(8), coarse.affine, 3)
    (tmp_path / "dose/copy").write_bytes((tmp_path / "dose/1").read_bytes())
    assert not assert_whole(tmp_path)
    assert {tmp_path / f"dose/{k}" for k in "123"} <= set(input_files(tmp_path / "dose"))
    case = load(tmp_path, PLAN + KEYS)
    assert case.model and "is the sum of its 3 files" in case.domain.remarks[0]

    amount, _, warnings = dose_of(tmp_path, KEYS.replace('"dose"', '"dose/3"'))
    assert amount == pytest.approx(5 * BURDEN, rel=0.04) and "only part of the plan" in warnings

    rtdose(tmp_path / "dose/plan", GRAY)
    assert not assert_whole(tmp_path)


@pytest.mark.parametrize(
    "other",
    [{"beam": 1}, {"beam": 2, "plan": "2.25.6"}, {"beam": 2, "DoseType": "EFFECTIVE"}],
    ids=["one beam twice", "two plans", "two types"],
)
def test_doses_that_do_not_add_up_to_a_plan_are_refused(tmp_path, other):
    rtdose(tmp_path / "dose/1", GRAY, beam=1)
    rtdose(tmp_path / "dose/2", GRAY, **other)
    with pytest.raises(tf.InputError, match="dose of beam 1.1.*Beams are summed if"):
        dose_of(tmp_path, KEYS)


def test_an_effective_dose_is_named_and_a_difference_refused(tmp_path):
    rtdose(tmp_path / "dose/RD", GRAY, DoseType="EFFECTIVE")
    assert "is an effective dose" in assert_whole(tmp_path)
    rtdose(tmp_path / "dose/RD", GRAY, DoseType="ERROR")
    with pytest.raises(tf.InputError, match="holds a difference between doses"):
        dose_of(tmp_path, KEYS)


@pytest.mark.parametrize("gaps", [[2] * 18 + [4] * 6, [3] * 10 + [2] * 6 + [5] * 4])
def test_uneven_planes_are_interpolated(tmp_path, gaps):
    heights = np.cumsum([0.0, *gaps])
    along = np.exp(-((heights - 31 - CENTRE[2]) ** 2) / 128)
    gray = (GRAY.max(axis=2) / GRAY.max())[..., None] * 6 * along
    rtdose(tmp_path / "dose/RD", gray, GridFrameOffsetVector=[*heights])
    assert not assert_whole(tmp_path)
