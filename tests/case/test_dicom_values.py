"""A DICOM series gives the same values however they are compressed and scaled."""

import numpy as np
import pydicom
import pytest
from pydicom import uid
from scans import BOX, CODECS, CUBE, assert_holds, compress, dataset, enhanced, item, read, visit

import tumor_fem as tf

#: A density of 1 is stored as 4000, within 12 bits.
STORED = np.rint(4000 * CUBE.blob())


def written(folder, file):
    file.save_as(folder / "a.dcm", enforce_file_format=True)
    return read(folder, BOX + visit("a.dcm"))


def volume(stored=STORED, **tags):
    file = enhanced(stored[..., None], CUBE.affine)
    file.update(tags)
    return file


@pytest.mark.parametrize("shown", ["MONOCHROME1", "MONOCHROME2"])
@pytest.mark.parametrize("codec", [None, "RLE", *CODECS])
def test_compression_and_the_way_of_display_change_nothing(tmp_path, codec, shown):
    file = volume(PhotometricInterpretation=shown, RescaleSlope=0.00025)
    if codec == "12-bit JPEG":
        file.BitsStored, file.HighBit = 12, 11
    if codec:
        compress(file, codec)
    assert_holds(summary := written(tmp_path, file))
    assert not summary["warnings"]


@pytest.mark.parametrize("bits", [13, 16])
@pytest.mark.parametrize("codec", ["lossless JPEG", "JPEG-LS", "JPEG 2000"])
def test_negative_values_survive_a_stream_without_signs(tmp_path, codec, bits):
    tags = {"PixelRepresentation": 1, "BitsStored": bits, "HighBit": bits - 1}
    file = volume((STORED - 1000) % 2**bits, RescaleSlope=0.00025, RescaleIntercept=0.25, **tags)
    compress(file, codec)
    assert_holds(written(tmp_path, file))


def mapping(low=0, high=4095, unit="1", **tags):
    tags |= {"RealWorldValueFirstValueMapped": low, "RealWorldValueLastValueMapped": high}
    found = item(MeasurementUnitsCodeSequence=[item(CodeValue=unit)], **tags)
    for key in ("RealWorldValueFirstValueMapped", "RealWorldValueLastValueMapped"):
        found[key].VR = "US"
    return found


def line(slope, intercept=0.0, **others):
    return mapping(RealWorldValueSlope=slope, RealWorldValueIntercept=intercept, **others)


MAPPINGS = {
    "a line": (STORED + 40, [line(0.00025, -0.01)]),
    "a line with too short a range": (STORED, [line(0.00025, high=255)]),
    "a second unit": (STORED, [line(0.00025, high=255), line(0.025, unit="%")]),
    "two pieces": (
        np.where(STORED > 1000, 2 * STORED, STORED),
        [line(0.00025, high=1000), line(0.000125, low=1001, high=9000)],
    ),
    "a table": (
        5 + 400 * np.sqrt(CUBE.blob()),
        [mapping(5, 405, RealWorldValueLUTData=[*np.linspace(0, 1, 401) ** 2])],
    ),
}


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("kind", MAPPINGS)
def test_a_real_world_value_mapping_is_applied(tmp_path, kind, shared):
    file = volume(MAPPINGS[kind][0])
    holder = file.SharedFunctionalGroupsSequence[0] if shared else file
    holder.RealWorldValueMappingSequence = MAPPINGS[kind][1]
    assert_holds(summary := written(tmp_path, file))
    assert not summary["warnings"]


def test_each_frame_may_have_its_own_mapping(tmp_path):
    gains = 1 + np.arange(32) % 3
    file = volume(STORED * gains)
    for group, gain in zip(file.PerFrameFunctionalGroupsSequence, gains, strict=True):
        group.RealWorldValueMappingSequence = [line(0.00025 / gain, high=65535)]
    assert_holds(written(tmp_path, file))


@pytest.mark.parametrize("slope", [0.00025, 2])
def test_a_rescaling_beside_a_mapping_is_not_applied_too(tmp_path, slope):
    file = volume(RescaleSlope=slope, RealWorldValueMappingSequence=[line(0.00025)])
    assert_holds(summary := written(tmp_path, file))
    assert ("a rescaling that gives other values" in summary["warnings"]) == (slope == 2)


def test_a_stream_that_is_cut_short_or_of_no_known_kind_is_refused(tmp_path):
    compress(file := dataset(STORED[..., [18]], CUBE.affine), "lossless JPEG")
    (frame,) = pydicom.encaps.generate_frames(file.PixelData, number_of_frames=1)
    file.PixelData = pydicom.encaps.encapsulate([frame[:-40]])
    with pytest.raises(tf.InputError, match="a.dcm is cut short or damaged"):
        written(tmp_path, file)
    file.file_meta.TransferSyntaxUID = uid.MPEG2MPML
    with pytest.raises(tf.InputError, match="a.dcm is stored as MPEG2.*Export it uncompressed"):
        written(tmp_path, file)
