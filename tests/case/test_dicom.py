"""DICOM series: their geometry, dates and damage, and the patient's privacy."""

from datetime import date

import numpy as np
import pydicom
import pytest
from nibabel.affines import from_matvec
from pydicom import uid
from scans import (
    BOX,
    BURDEN,
    CENTRE,
    CUBE,
    OBLIQUE,
    PATIENT,
    Voxels,
    assert_holds,
    dataset,
    dicom,
    enhanced,
    item,
    load,
    read,
    visit,
)
from support import run

import tumor_fem as tf
from tumor_fem.io.images.formats import read_image
from tumor_fem.io.images.writing import write_dicom
from tumor_fem.io.store.inputs import input_files

UP = from_matvec(np.eye(3), [0, 0, 8])
TILTED = Voxels(np.array([[2, 0, 0], [0, 2, 1.3], [0, 0, -4]]), (32, 46, 17))


def test_a_tilted_gantry_shears_the_stack(tmp_path):
    dicom(tmp_path / "ct", TILTED.blob(), TILTED.affine)
    assert_holds(read(tmp_path, BOX + visit("ct")))


@pytest.mark.parametrize("codec", ["JPEG", "JPEG2000"])
def test_compressed_slices(tmp_path, codec):
    """Another library compresses them, in a process of its own since it changes the locale."""
    write_dicom(tmp_path / "mr", 1e4 * OBLIQUE.blob() - 50, OBLIQUE.affine, date(2024, 3, 1))
    script = f"""
import pathlib, SimpleITK
writer = SimpleITK.ImageFileWriter()
writer.KeepOriginalImageUIDOn(), writer.UseCompressionOn(), writer.SetCompressor("{codec}")
for path in pathlib.Path("mr").iterdir():
    writer.SetFileName(str(path))
    writer.Execute(SimpleITK.ReadImage(path))
"""
    run("-c", script, cwd=tmp_path)
    assert pydicom.dcmread(tmp_path / "mr/000.dcm").file_meta.TransferSyntaxUID.is_compressed
    image = read_image(tmp_path / "mr")
    # The slices come back in the order of their normal, which is the reverse.
    assert image.affine @ [0, 0, 17, 1] == pytest.approx(OBLIQUE.affine[:, 3], abs=1e-4)
    assert (image.data[..., ::-1] == np.rint(1e4 * OBLIQUE.blob() - 50)).all()


def test_one_file_of_many_frames(tmp_path):
    file = enhanced(1e4 * OBLIQUE.blob()[..., None], OBLIQUE.affine)
    file.SharedFunctionalGroupsSequence[0].PixelValueTransformationSequence = [
        item(RescaleSlope=1e-4)
    ]
    file.save_as(tmp_path / "IM1", enforce_file_format=True)
    assert_holds(read(tmp_path, BOX + visit("IM1")))


def test_shuffled_frames_follow_their_dimension_indices(tmp_path):
    centres, widths = [CENTRE, -CENTRE, CENTRE / 2], np.array([4, 3, 5])
    volumes = 1e4 * np.stack([*map(CUBE.blob, widths, centres)], axis=-1)
    order = np.random.default_rng(0).permutation(3 * 32)
    enhanced(volumes, CUBE.affine, order).save_as(tmp_path / "IM1", enforce_file_format=True)
    text = BOX + visit("IM1", "times = [0, 1, 2]\nscale = 1e-4", None)
    scans = read(tmp_path, text)["snapshots"]
    assert [s["burden"] for s in scans] == pytest.approx(BURDEN * (widths / 4) ** 3, rel=0.01)
    assert np.array([s["centre"] for s in scans]) == pytest.approx(np.array(centres), abs=0.05)


def test_a_series_uid_for_each_slice_makes_one_volume(tmp_path):
    def anonymise(file):
        file.SeriesInstanceUID, file.StudyInstanceUID = uid.generate_uid(), uid.generate_uid()

    paths = dicom(tmp_path / "a", CUBE.blob(), change=anonymise)
    for name in ("a", f"a/{paths[3].name}"):
        assert_holds(summary := read(tmp_path, BOX + visit(name)))
        assert "have different series UIDs" in summary["warnings"]
    assert set(paths) <= set(input_files(paths[3]))


def test_single_slices_of_several_visits_stay_apart(tmp_path):
    flat = Voxels(np.diag([2.0, 2, 5]), (32, 32, 1))
    for k in range(3):
        tags = {"StudyDate": f"2024030{k + 1}", "SeriesInstanceUID": f"2.25.{k + 1}"}
        place = from_matvec(np.eye(3), [0, 0, k]) @ flat.affine
        file = dataset(1e4 * (k + 1) * flat.blob(), place, **tags)
        file.save_as(tmp_path / f"{k}.dcm", enforce_file_format=True)
    text = "domain = {box = [[-30, 30], [-30, 30]], cells = [6, 6]}\n" + visit("1.dcm")
    assert_holds(read(tmp_path, text), 8e4 * flat.blob().sum(), CENTRE[:2])
    with pytest.raises(tf.InputError, match="MR number 4 of 1 file.s. 3 times. If an anonymiser"):
        read_image(tmp_path)


SAGITTAL = CUBE.affine[:, [1, 2, 0, 3]]
STRAYS = {
    "marked": (SAGITTAL, {"ImageType": ["DERIVED", "SECONDARY", "LOCALIZER"]}),
    "marked, in the stack's plane": (CUBE.affine, {"ImageType": ["ORIGINAL", "LOCALIZER"]}),
    "marked, in another series": (SAGITTAL, {"ImageType": "LOCALIZER", "SeriesNumber": 1}),
    "unmarked": (SAGITTAL, {}),
    "with no place": (CUBE.affine, {"ImageOrientationPatient": None, "PixelSpacing": None}),
}


@pytest.mark.parametrize("kind", STRAYS)
def test_a_localiser_is_left_out_by_its_number(tmp_path, kind):
    dicom(tmp_path / "a", CUBE.blob())
    stray = dataset(
        np.full((32, 32, 1), 500), STRAYS[kind][0], InstanceNumber=77, **STRAYS[kind][1]
    )
    stray.save_as(tmp_path / "a/0", enforce_file_format=True)
    assert_holds(summary := read(tmp_path, BOX + visit("a")))
    assert "which are left out: instance number 77." in summary["warnings"]


def test_two_stacks_in_a_series_are_refused(tmp_path):
    dicom(tmp_path / "a", CUBE.blob())
    dicom(tmp_path / "a/other", CUBE.blob()[..., :3], SAGITTAL)
    with pytest.raises(tf.InputError, match="several sizes or directions.*folder of its own"):
        read(tmp_path, BOX + visit("a"))


@pytest.mark.parametrize("word", ["MOSAIC", "VFRAME"])
def test_a_mosaic_is_refused_with_its_remedy(tmp_path, word):
    file = dataset(np.ones((64, 64, 1)), CUBE.affine, ImageType=["ORIGINAL", "PRIMARY", "M", word])
    del file.ImagePositionPatient
    file.save_as(tmp_path / "a.dcm", enforce_file_format=True)
    with pytest.raises(tf.InputError, match="a.dcm holds colours or mosaics.*dcm2niix"):
        read(tmp_path, BOX + visit("a.dcm"))


@pytest.mark.parametrize("other", ["20240301", None])
@pytest.mark.parametrize("blank", ["19000101", "00010101", "20000101", "18991230", "99991231"])
def test_a_blank_date_is_refused_by_name(tmp_path, blank, other):
    dicom(tmp_path / "a", CUBE.blob()[..., 8:28], CUBE.affine @ UP, StudyDate=other or blank)
    dicom(tmp_path / "b", CUBE.blob()[..., 8:28], CUBE.affine @ UP, StudyDate=blank)
    day = f"{blank[:4]}-{blank[4:6]}-{blank[6:]}"
    with pytest.raises(tf.InputError, match=f"b is dated {day}, .*anonymiser's blank; give its"):
        load(tmp_path, BOX + visit("b", time=None) + visit("a", time=None))
    text = BOX + visit("a", time="2024-03-01") + visit("b", time="2024-04-01")
    assert_holds(summary := read(tmp_path, text))
    assert summary["snapshots"][1]["time"] == 31 and "dated" not in summary["warnings"]


def test_dates_that_were_shifted_to_start_on_the_first_of_january_are_used(tmp_path):
    dicom(tmp_path / "a", CUBE.blob(), StudyDate="20000101")
    dicom(tmp_path / "b", CUBE.blob(), StudyDate="20000210")
    summary = read(tmp_path, BOX + visit("a", time=None) + visit("b", time=None))
    assert [scan["time"] for scan in summary["snapshots"]] == [0, 40]
    assert summary["warnings"].startswith("a is dated 2000-01-01, which may be an anonymiser's")


def test_a_series_gives_its_date_unless_the_case_does(tmp_path):
    dicom(tmp_path / "a", CUBE.blob())
    dicom(
        tmp_path / "b",
        CUBE.blob(),
        StudyDate="20240410",
        SeriesDate="20240902",
        ContentDate="19000101",
    )
    summary = read(tmp_path, BOX + visit("b", time=None) + visit("a", time=None))
    assert [(s["time"], s["date"]) for s in summary["snapshots"]] == [
        (0, "2024-03-01"),
        (40, "2024-04-10"),
    ]
    summary = read(tmp_path, BOX + visit("a", time=None) + visit("b", time="2024-04-20"))
    assert summary["snapshots"][1]["time"] == 50 and "b is dated 2024-04-10" in summary["warnings"]
    dicom(tmp_path / "c", CUBE.blob(), StudyDate="")
    with pytest.raises(tf.InputError, match="needs the key 'time' for .*c, which has no date"):
        load(tmp_path, BOX + visit("c", time=None))


def test_two_series_in_a_folder_and_one_named_by_a_file(tmp_path):
    wanted = dicom(tmp_path / "all", CUBE.blob())
    dicom(tmp_path / "all", CUBE.blob(4, -CENTRE), SeriesInstanceUID="2.25.9", SeriesNumber=7)
    (tmp_path / "all/notes.txt").write_text("no image")
    with pytest.raises(tf.InputError, match="2 DICOM series: MR number 4 of 32.*number 7 of 32"):
        load(tmp_path, BOX + visit("all"))
    assert_holds(summary := read(tmp_path, BOX + visit(f"all/{wanted[5].name}")))
    assert "holds the patient's name" in summary["warnings"]


def test_volumes_follow_their_tag_and_copies_count_once(tmp_path):
    for place, width in ((2, 5), (1, 4)):
        for path in dicom(tmp_path / "a", CUBE.blob(width), TemporalPositionIdentifier=place):
            for copy in "xy":
                path.with_name(f"{copy}{width * 7 % 5}{path.name}").write_bytes(
                    path.read_bytes()[132:]
                )
            path.unlink()
    assert_holds(read(tmp_path, BOX + visit("a", "frame = 0")))


def test_two_patients_are_told_apart_without_their_numbers(tmp_path):
    dicom(tmp_path / "a", CUBE.blob())
    dicom(tmp_path / "b", CUBE.blob(), PatientID="5501")
    warnings = read(tmp_path, BOX + visit("a") + visit("b", time=1))["warnings"]
    assert (
        warnings == "a and b have different patients' numbers. Check that they are of one patient."
    )


def test_a_missing_slice_is_unobserved_and_moves_no_other(tmp_path):
    dicom(tmp_path / "a", CUBE.blob())[3].unlink()
    assert_holds(summary := read(tmp_path, BOX + visit("a")))
    assert "a lacks 1 of its 32 slices" in summary["warnings"]


@pytest.mark.parametrize("length", [140, 400, 1500])
def test_a_damaged_slice_is_numbered_and_not_named(tmp_path, length):
    last = dicom(tmp_path / "a", CUBE.blob())[-1]
    last.write_bytes(last.read_bytes()[:length])
    with pytest.raises(tf.InputError, match=r"a: DICOM file number \d+.*export it again") as error:
        read(tmp_path, BOX + visit("a"))
    assert "QUENN" not in str(error.value)


def test_no_output_names_the_patient(command, tmp_path):
    flat = Voxels(np.diag([4.0, 4, 5]), (16, 16, 1))
    for k in range(3):
        dicom(
            tmp_path / f"v{k}",
            0.1 * 1.2**k + flat.blob(9),
            flat.affine,
            StudyDate=f"2024030{k + 1}",
        )
    text = "domain = {box = [[-30, 30], [-30, 30]], cells = [6, 6]}\nknown = {xi = 0}\n"
    text += 'unknowns = {mu = "constant"}\n' + "".join(visit(f"v{k}", time=None) for k in range(3))
    (case := tmp_path / "case.toml").write_text(text)
    said = command("check", case, "--out", tmp_path / "out/check")
    said += command("reconstruct", case, "--method", "paper", "--out", tmp_path / "out/fit")
    files = [path for path in (tmp_path / "out").rglob("*") if path.is_file()]
    texts = [said.encode(), *(path.read_bytes() for path in files)]
    texts.append(np.load(tmp_path / "out/fit/result.npz")["record"].tobytes())
    assert len(files) > 10 and b"v0" in texts[-1]
    for word in (*PATIENT["PatientName"].split("^"), PATIENT["PatientID"]):
        assert not any(word.lower().encode() in text.lower() for text in texts)


def test_a_changed_slice_changes_the_fingerprint_and_a_new_name_does_not(tmp_path):
    def fingerprint():
        return load(tmp_path, BOX + visit("a")).inputs["fingerprint"]

    paths, first = dicom(tmp_path / "a", CUBE.blob()), fingerprint()
    paths[0].rename(tmp_path / "a/other")
    assert fingerprint() == first
    paths[1].write_bytes(paths[1].read_bytes()[:-1] + b"\1")
    assert fingerprint() != first
