"""A tumour at a known place, written as scanners and viewers would, and read back by `check`."""

from functools import partial

import nibabel
import numpy as np
import pydicom
import pytest
from imagecodecs import jpeg2k_encode, jpeg8_encode, jpegls_encode
from nibabel.affines import apply_affine, from_matvec
from pydicom import uid
from scipy.spatial.transform import Rotation

import tumor_fem as tf
from tumor_fem.report.check_page import check_summary

CENTRE = np.array([12.0, -8.0, 6.0])
BOX = "[domain]\nbox = [[-30, 30], [-30, 30], [-30, 30]]\ncells = [6, 6, 6]\n"
SLICE = '[domain]\nmask = "brain.nii"\nslice = "z=6"\nsize = 7\nfine_size = 7\n'
OUTLINE = 'kind = "segmentation"\nthreshold = 0.2\n'
LPS = np.diag([-1.0, -1, 1, 1])
#: The integral of `blob` with its default width.
BURDEN = 0.8 * (2 * np.pi * 16) ** 1.5
PATIENT = {"PatientName": "Quenneville^Ysolde", "PatientID": "77103952"}


class Voxels:
    """A grid about the origin."""

    def __init__(self, axes, shape):
        self.shape, self.affine = shape, from_matvec(axes, -axes @ (np.array(shape) - 1) / 2)
        self.points = apply_affine(self.affine, np.moveaxis(np.indices(shape), 0, -1))

    def blob(self, width=4, centre=CENTRE):
        return 0.8 * np.exp(-np.sum((self.points - centre) ** 2, axis=-1) / (2 * width**2))

    def ball(self, radius, centre=CENTRE):
        return 1.0 * (np.linalg.norm(self.points - centre, axis=-1) < radius)


CUBE = Voxels(2 * np.eye(3), (32, 32, 32))
OBLIQUE = Voxels(
    Rotation.from_euler("xyz", [14, -9, 11], degrees=True).as_matrix() * [2, -2.5, 5], (44, 36, 18)
)


def nifti(path, data, affine=CUBE.affine, unit=None):
    image = nibabel.Nifti1Image(np.asarray(data, np.float32), affine)
    image.header.set_xyzt_units(unit)
    nibabel.save(image, path)


def nrrd(path, data, affine=CUBE.affine, space="left-posterior-superior", extra=""):
    """With a fourth axis first, if there is one, as 3D Slicer writes its layers."""
    affine = LPS @ affine if space.startswith("left") else affine
    *steps, origin = (f"({','.join(map(str, column))})" for column in affine[:3].T)
    layers = data.ndim - 3
    header = (
        f"NRRD0004\ntype: float\nendian: little\ndimension: {data.ndim}\nspace: {space}\n"
        f"sizes: {' '.join(map(str, data.shape))}\nkinds: {'list ' * layers}domain domain domain\n"
        f"space directions: {'none ' * layers}{' '.join(steps)}\nspace origin: {origin}\n"
        f"encoding: raw\n{extra}"
    )
    voxels = data.astype("<f4").tobytes("F")
    if path.suffix == ".nhdr":
        path.with_suffix(".raw").write_bytes(voxels)
        header, voxels = header + f"data file: {path.stem}.raw\n", b""
    path.write_bytes(f"{header}\n".encode() + voxels)


def dataset(frames, affine, kind=uid.MRImageStorage, **tags):
    """Whole numbers indexed [x, y, frame], whose first frame lies where `affine` says."""
    affine, found = LPS @ affine, pydicom.Dataset()
    spacing = np.linalg.norm(affine[:3, :2], axis=0)
    found.set_pixel_data(np.rint(frames).T.squeeze().astype("u2"), "MONOCHROME2", 16)
    found.update(
        PATIENT
        | {"SOPClassUID": kind, "Modality": "MR", "SeriesInstanceUID": "2.25.1", "SeriesNumber": 4}
        | {"StudyDate": "20240301", "PixelSpacing": [*spacing[::-1].round(6)]}
        | {"ImageOrientationPatient": [*(affine[:3, :2] / spacing).T.ravel().round(6)]}
        | {"ImagePositionPatient": [*affine[:3, 3].round(4)]}
        | tags
    )
    return found


def item(**tags):
    (found := pydicom.Dataset()).update(tags)
    return found


def enhanced(volumes, affine, order=None):
    """One file of whole numbers indexed [x, y, slice, time], with its frames in this order."""
    indices = np.array(list(np.ndindex(volumes.shape[2:])))[np.s_[:] if order is None else order]
    file = dataset(volumes[:, :, *indices.T], affine, uid.EnhancedMRImageStorage)
    size, turn = (file.pop(key).value for key in ("PixelSpacing", "ImageOrientationPatient"))
    shared = item(PixelMeasuresSequence=[item(PixelSpacing=size)])
    shared.PlaneOrientationSequence = [item(ImageOrientationPatient=turn)]
    places = apply_affine(LPS @ affine, np.outer(indices[:, 0], [0, 0, 1])).round(4)
    file.SharedFunctionalGroupsSequence = [shared]
    file.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[*place])],
            FrameContentSequence=[item(DimensionIndexValues=[1, *(index + 1).tolist()])],
        )
        for place, index in zip(places, indices, strict=True)
    ]
    del file.ImagePositionPatient
    return file


CODECS = {
    "12-bit JPEG": (uid.JPEGExtended12Bit, partial(jpeg8_encode, level=100, bitspersample=12)),
    "lossless JPEG": (uid.JPEGLosslessSV1, partial(jpeg8_encode, lossless=True, bitspersample=16)),
    "JPEG-LS": (uid.JPEGLSLossless, jpegls_encode),
    "JPEG 2000": (uid.JPEG2000Lossless, partial(jpeg2k_encode, codecformat="j2k")),
}


def compress(file, codec):
    if codec == "RLE":
        return file.compress(uid.RLELossless)
    frames = np.frombuffer(file.PixelData, "<u2").reshape(-1, file.Rows, file.Columns)
    file.file_meta.TransferSyntaxUID, encode = CODECS[codec]
    file.PixelData = pydicom.encaps.encapsulate([bytes(encode(frame)) for frame in frames])
    file["PixelData"].VR, file["PixelData"].is_undefined_length = "OB", True


def dicom(folder, data, affine=CUBE.affine, change=lambda _: None, **tags):
    """Files named after the patient and out of order, each with a slope of its own."""
    folder.mkdir(exist_ok=True)
    paths = []
    for k in range(data.shape[2]):
        slope = float(f"{(1 + k % 3) * (np.ptp(data) or 1) / 30000:.6g}")
        low = float(f"{data.min() - slope:.6g}")
        place = affine @ from_matvec(np.eye(3), [0, 0, k])
        scaled = {"RescaleSlope": slope, "RescaleIntercept": low}
        one = dataset((data[..., [k]] - low) / slope, place, **scaled, **tags)
        change(one)
        paths.append(folder / f"QUENNEVILLE_YSOLDE.{one.SeriesNumber}.{37 * k % 101}")
        one.save_as(paths[-1], enforce_file_format=True)
    return paths


def visit(name, extra="", time=0):
    when = "" if time is None else f"time = {time}\n"
    return f'[[snapshots]]\n{when}file = "{name}"\n{extra}\n'


def load(folder, text):
    (folder / "case.toml").write_text(text)
    return tf.load_case(folder / "case.toml")


def read(folder, text):
    """What check.json would hold, with the warnings as one text without the folder's name."""
    summary = check_summary(load(folder, text))
    return summary | {"warnings": "\n".join(summary["warnings"]).replace(f"{folder}/", "")}


def centre_of_start(case):
    space = case.domain.space
    return np.average(space.points, 0, space.mass * case.unknowns["rho0"].value.x.array)


def assert_holds(summary, burden=BURDEN, centre=CENTRE, rel=0.01, near=0.05):
    assert summary["snapshots"]
    for scan in summary["snapshots"]:
        assert scan["burden"] == pytest.approx(burden, rel=rel), scan
        assert scan["centre"] == pytest.approx(centre, abs=near), scan
