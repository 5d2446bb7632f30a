"""Every format puts the same tumour in the same place, in the case's unit."""

import nibabel
import numpy as np
import pytest
import SimpleITK
import tifffile
from scans import (
    BOX,
    BURDEN,
    CENTRE,
    CUBE,
    LPS,
    OBLIQUE,
    SLICE,
    assert_holds,
    centre_of_start,
    dicom,
    load,
    nifti,
    nrrd,
    read,
    visit,
)

import tumor_fem as tf
from tumor_fem.function_space import space_of
from tumor_fem.io.dolfinx_mesh import gather_mesh
from tumor_fem.io.mesh_files import write_mesh
from tumor_fem.io.store.inputs import input_files


def with_nibabel(kind):
    return lambda path, data, affine: nibabel.save(kind(data.astype("f4"), affine), path)


def meta_image(path, data, affine):
    affine = LPS @ affine
    image, spacing = SimpleITK.GetImageFromArray(data.T), np.linalg.norm(affine[:3, :3], axis=0)
    image.SetSpacing(spacing)
    image.SetDirection((affine[:3, :3] / spacing).ravel())
    image.SetOrigin(affine[:3, 3])
    SimpleITK.WriteImage(image, path, useCompression=True)


WRITERS = {
    "a.nii.gz": nifti,
    "a.hdr": with_nibabel(nibabel.Nifti1Pair),
    "a.img": with_nibabel(nibabel.Nifti1Pair),
    "a.mgz": with_nibabel(nibabel.MGHImage),
    "a.nrrd": nrrd,
    "a.nhdr": nrrd,
    "ras.NRRD": lambda *arguments: nrrd(*arguments, space="right-anterior-superior"),
    "a.mha": meta_image,
    "a.mhd": meta_image,
    "series": dicom,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_scan_and_a_field_land_in_place_and_results_go_back_there(tmp_path, name):
    WRITERS[name](tmp_path / name, OBLIQUE.blob(), OBLIQUE.affine)
    text = BOX + f'[known]\nrho0 = "{name}"\n' + visit(name)
    summary = read(tmp_path, text)
    assert_holds(summary)
    assert not summary["warnings"]
    case = load(tmp_path, text)
    assert centre_of_start(case) == pytest.approx(CENTRE, abs=0.5)
    assert case.observations
    case.grid.write(tmp_path / "out", case.grid.points()[:, 0])
    written = nibabel.load(tmp_path / "out.nii.gz")
    places = nibabel.affines.apply_affine(written.affine, np.indices(written.shape).T)
    assert pytest.approx(places[..., 0], abs=1e-3) == written.get_fdata().T
    assert sorted(places[..., 1].flat) == pytest.approx(
        sorted(OBLIQUE.points[..., 1].flat), abs=0.01
    )


@pytest.mark.parametrize(
    "name, other", [("a.hdr", "a.img"), ("a.nhdr", "a.raw"), ("a.mhd", "a.zraw")]
)
def test_the_file_that_holds_the_voxels_is_fingerprinted_and_protected(tmp_path, name, other):
    prints = set()
    for width in (4, 5):
        WRITERS[name](tmp_path / name, CUBE.blob(width), CUBE.affine)
        hashes = load(tmp_path, BOX + visit(name)).inputs["input_hashes"]
        prints.add(hashes[str(tmp_path / name)].partition("+")[2])
    assert len(prints) == 2 and tmp_path / other in input_files(tmp_path / name)


@pytest.mark.parametrize("name", ["a.img", "a.nrrd", "a.mha"])
def test_a_file_that_is_cut_short_is_named(tmp_path, name):
    WRITERS[name](tmp_path / name, CUBE.blob(), CUBE.affine)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:900])
    with pytest.raises(
        tf.InputError, match=f"{name} cannot be read as an image: .*export it again"
    ):
        read(tmp_path, BOX + visit(name))


def test_a_quaternion_that_rounding_made_too_long(tmp_path):
    flipped = np.diag([-1, 1, 1, 1]) @ CUBE.affine
    image = nibabel.Nifti1Image(CUBE.blob()[::-1], flipped)
    image.set_qform(flipped, 1)
    nibabel.save(image, tmp_path / "a.nii")
    with open(tmp_path / "a.nii", "r+b") as file:
        file.seek(260)
        file.write(np.array(1.0000003, "<f4").tobytes())
    assert_holds(summary := read(tmp_path, BOX + visit("a.nii")))
    assert not summary["warnings"]


def test_stated_units_are_converted_and_written_back(tmp_path):
    microns = np.diag([1e3, 1e3, 1e3, 1]) @ CUBE.affine
    nifti(tmp_path / "a.nii", CUBE.blob(), microns, "micron")
    nrrd(
        tmp_path / "b.nrrd",
        CUBE.blob(),
        np.diag([0.1, 0.1, 0.1, 1]) @ CUBE.affine,
        extra='space units: "cm" "cm" "cm"\n',
    )
    text = BOX + 'unit = "mm"\n' + visit("a.nii") + visit("b.nrrd", time=1)
    assert_holds(summary := read(tmp_path, text))
    assert summary["unit"] == "mm" and not summary["warnings"]

    nifti(tmp_path / "brain.nii", CUBE.ball(29, 0), unit="mm")
    case = load(tmp_path, SLICE + visit("a.nii"))
    assert case.observations and next(iter(case.readings.values())).centre == pytest.approx(
        CENTRE[:2], abs=0.05
    )
    case.grid.write(tmp_path / "out", case.grid.points()[:, 0])
    written = nibabel.load(tmp_path / "out.nii.gz")
    assert written.header.get_xyzt_units()[0] == "micron"
    assert written.affine == pytest.approx(microns)


def test_a_unit_that_the_numbers_belie_is_named_and_not_applied(tmp_path):
    nifti(tmp_path / "a.nii", CUBE.blob(), unit="mm")
    nifti(tmp_path / "b.nii", CUBE.blob(), unit="meter")
    assert_holds(summary := read(tmp_path, BOX + visit("a.nii") + visit("b.nii", time=1)))
    assert "b.nii says that it is in m, but its numbers match a.nii" in summary["warnings"]


def test_every_rank_and_every_format_is_budgeted(tmp_path, monkeypatch):
    nifti(tmp_path / "a.nii", CUBE.blob())
    np.save(tmp_path / "a.npy", CUBE.blob())
    tifffile.imwrite(tmp_path / "a.tif", CUBE.blob())
    for room, ranks, words in ((2**21, 1, "would take about"), (2**22, 8, "on 8 ranks")):
        monkeypatch.setattr("tumor_fem.limits.machine_memory", lambda room=room: room)
        monkeypatch.setattr("tumor_fem.case.case_file.ranks_on_machine", lambda _, n=ranks: n)
        for name, keys in {"a.nii": "", "a.npy": "pixel_size = 2", "a.tif": ""}.items():
            with pytest.raises(tf.InputError, match=f"{name}.*{words}"):
                read(tmp_path, BOX + visit(name, keys))
    monkeypatch.setattr("tumor_fem.case.case_file.ranks_on_machine", lambda _: 1)
    assert_holds(read(tmp_path, BOX + visit("a.nii")), BURDEN)


# 80 × 60 pixels of 5 µm, with a colony at x = 120 and y = 200.
Y, X = (np.indices((60, 80)) + 0.5) * 5
COLONY = np.round(250 * np.exp(-((X - 120) ** 2 + (Y - 200) ** 2) / 800)).astype("u1")
WELL = "[domain]\nbox = [[0, 400], [0, 300]]\ncells = [8, 6]\n"
BLANK, OTHER = 0 * COLONY, COLONY[::-1]
GREYS = np.random.default_rng(0).permutation(256)
TIFFS = {
    **{name: (COLONY, {"compression": name}, "") for name in ("lzw", "packbits", "zstd", "lzma")},
    "jpeg2000": (COLONY, {"compression": "jpeg2000", "tile": (32, 32)}, ""),
    "palette": (COLONY, {"colormap": np.tile(np.arange(256, dtype="u2")[::-1], (3, 1))}, ""),
    "shuffled greys": (
        np.argsort(GREYS).astype("u1")[COLONY],
        {"colormap": np.tile(257 * GREYS.astype("u2"), (3, 1))},
        "",
    ),
    "grey as RGBA": (np.dstack([COLONY] * 3 + [255 + BLANK]), {"photometric": "rgb"}, ""),
    "green alone": (np.dstack([BLANK, COLONY, BLANK]), {"photometric": "rgb"}, ""),
    "colours": (np.dstack([OTHER, BLANK, COLONY]), {"photometric": "rgb"}, "channel = 2"),
    "channels": (np.stack([OTHER, COLONY]), {"imagej": True}, "channel = 1"),
    "bare stack": (np.stack([COLONY, OTHER]), {"metadata": None}, "channel = 0"),
    "movie": (
        np.array([[OTHER, OTHER], [OTHER, COLONY]]),
        {"ome": True, "metadata": {"axes": "TCYX"}},
        "frame = 1\nchannel = 1",
    ),
}


def assert_colony(summary):
    assert_holds(summary, 25.0 * COLONY.sum(), [120, 200], rel=1e-3)


@pytest.mark.parametrize("kind", TIFFS)
def test_a_microscopes_tiff(tmp_path, kind):
    values, options, keys = TIFFS[kind]
    tifffile.imwrite(tmp_path / "a.tif", values, **options)
    assert_colony(summary := read(tmp_path, WELL + visit("a.tif", keys)))
    assert not summary["warnings"]
    if kind in ("colours", "channels", "movie"):
        with pytest.raises(tf.InputError, match="a.tif has . channel.*channel = 0 to"):
            read(tmp_path, WELL + visit("a.tif", keys.partition("channel")[0]))


CALIBRATED = {
    "imagej": {"imagej": True, "resolution": (0.2, 0.2), "metadata": {"unit": "micron"}},
    "ome": {
        "ome": True,
        "metadata": {"PhysicalSizeX": 5, "PhysicalSizeY": 5000, "PhysicalSizeYUnit": "nm"},
    },
    "per cm": {"resolution": (2000, 2000), "resolutionunit": "centimeter"},
}


@pytest.mark.parametrize("kind", CALIBRATED)
def test_a_stated_pixel_size_is_compared_with_the_one_used(tmp_path, kind):
    tifffile.imwrite(tmp_path / "a.tif", COLONY, **CALIBRATED[kind])
    assert not read(tmp_path, WELL + visit("a.tif"))["warnings"]
    doubled = WELL.replace("400", "800").replace("300", "600")
    stretched = read(tmp_path, doubled + visit("a.tif"))
    assert "pixels are 5 × 5 um, but they are read as 10 × 10" in stretched["warnings"]
    assert stretched["snapshots"][0]["centre"] == pytest.approx([240, 400], abs=0.1)
    assert_colony(read(tmp_path, doubled + visit("a.tif", "pixel_size = 5")))


@pytest.mark.parametrize(
    "resolution, metadata",
    [
        ((0.2, 0.2), {"spacing": 0.01, "zunit": "mm"}),
        ((0.2, 0.0002), {"spacing": 10, "yunit": "nm"}),
        ((2, 0.2), {"unit": "cm", "yunit": "mm"}),
    ],
    ids=["zunit", "yunit", "a spacing of 1"],
)
def test_each_axis_of_an_imagej_stack_has_its_own_unit(tmp_path, resolution, metadata):
    options = {"imagej": True, "resolution": resolution}
    options["metadata"] = {"unit": "micron", "axes": "ZYX"} | metadata
    tifffile.imwrite(tmp_path / "a.tif", np.stack([BLANK, BLANK, COLONY, BLANK]), **options)
    box = gather_mesh(space_of(tf.box_mesh([[0, 400], [0, 300], [0, 40]], [4, 3, 2])))
    write_mesh(tmp_path / "box.xdmf", box)
    unit = "mm" if "unit" in metadata else "um"
    summary = read(tmp_path, f'[domain]\nmesh = "box.xdmf"\nunit = "{unit}"\n' + visit("a.tif"))
    assert_holds(summary, 250.0 * COLONY.sum(), [120, 200, 25], rel=1e-3)
    assert not summary["warnings"]


def test_pixels_that_a_box_stretches_are_named(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", COLONY)
    warnings = read(tmp_path, WELL.replace("300", "400") + visit("a.tif"))["warnings"]
    assert "a.tif is stretched to fill the box, so its pixels are 5 × 6.667" in warnings


@pytest.mark.parametrize("options, keys", [({}, "pixel_size = 5"), (CALIBRATED["imagej"], "")])
def test_a_tiff_as_the_domains_mask(tmp_path, options, keys):
    tifffile.imwrite(
        tmp_path / "well.tif", 255 * (np.hypot(X - 150, Y - 160) < 135).astype("u1"), **options
    )
    tifffile.imwrite(tmp_path / "a.tif", COLONY, **options)
    summary = read(
        tmp_path, '[domain]\nmask = "well.tif"\nsize = 25\nfine_size = 25\n' + visit("a.tif", keys)
    )
    assert_colony(summary)
    assert summary["mesh"]["volume"] == pytest.approx(np.pi * 135**2, rel=0.02)
