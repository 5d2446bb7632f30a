"""NRRD and MetaImage in all their spaces, axes and units, and as people type them."""

import gzip

import numpy as np
import pytest
from scans import BOX, BURDEN, CENTRE, CUBE, OBLIQUE, assert_holds, load, read, visit
from support import one_line

import tumor_fem as tf
from tumor_fem.io.store.inputs import input_files
from tumor_fem.model.fields import cell_values

SIGNS = {"R": [1, 1, 1], "LA": [-1, 1, 1], "LP": [-1, -1, 1]}


def vectors(*rows):
    return " ".join("none" if row is None else f"({','.join(map(str, row))})" for row in rows)


def write(path, data, fields):
    text = f"NRRD0005\ntype: float\nendian: little\nencoding: raw\ndimension: {data.ndim}\n"
    text += f"sizes: {' '.join(map(str, data.shape))}\n{fields}\n\n"
    path.write_bytes(text.encode() + data.astype("<f4").tobytes("F"))


def placed(space="RAS", signs=(1, 1, 1), other=None, grid=OBLIQUE):
    """The fields that place a grid, with an axis that is not in space at index `other`."""
    *steps, origin = grid.affine[:3].T * signs
    if other is not None:
        steps.insert(other, None)
    return f"space: {space}\nspace directions: {vectors(*steps)}\nspace origin: {vectors(origin)}"


@pytest.mark.parametrize(
    "space, signs",
    [("RAS", "R"), ("left-anterior-superior", "LA"), ("las", "LA"), ("LPS", "LP")],
)
def test_each_anatomical_space(tmp_path, space, signs):
    write(tmp_path / "a.nrrd", OBLIQUE.blob(), placed(space, SIGNS[signs]))
    assert_holds(summary := read(tmp_path, BOX + visit("a.nrrd")))
    assert not summary["warnings"]


MOVIE = np.stack([OBLIQUE.blob(3, -CENTRE), OBLIQUE.blob()], axis=-1)


@pytest.mark.parametrize(
    "space, signs", [("right-anterior-superior-time", "R"), ("LAST", "LA"), ("LPST", "LP")]
)
def test_a_space_with_time(tmp_path, space, signs):
    *steps, origin = np.pad(OBLIQUE.affine[:3].T * SIGNS[signs], [(0, 0), (0, 1)])
    fields = f"space: {space}\nspace origin: {vectors(origin)}\n"
    fields += f'space units: "mm" "mm" "mm" "s"\nspace directions: {vectors(*steps)}'
    write(tmp_path / "a.nrrd", OBLIQUE.blob(), fields)
    write(tmp_path / "b.nrrd", MOVIE, fields + " (0,0,0,7)")
    assert_holds(summary := read(tmp_path, BOX + visit("a.nrrd") + visit("b.nrrd", "frame = 1", 1)))
    assert not summary["warnings"]


@pytest.mark.parametrize("axis, kind", [(0, "time"), (3, "time"), (2, "list"), (3, "domain")])
def test_a_time_axis_in_any_place(tmp_path, axis, kind):
    kinds = " ".join(np.insert(["domain"] * 3, axis, kind))
    write(tmp_path / "a.nrrd", np.moveaxis(MOVIE, 3, axis), f"kinds: {kinds}\n{placed(other=axis)}")
    assert_holds(read(tmp_path, BOX + visit("a.nrrd", "frame = 1")))


@pytest.mark.parametrize(
    "fields",
    [
        placed("RAS", [1, 0.1, 1000], grid=CUBE) + '\nspace units: "mm" "cm" "microns"',
        'spacings: -2 -0.2 2000\naxis mins: 32 3.2 -32000\nunits: "millimeters" "cm" "µm"',
        'axis mins: 31 3.1 -31\naxis maxs: -31 -3.1 31\ncenters: node node node\nunits: "mm" cm ""',
    ],
    ids=["in space", "by axis", "by the ends"],
)
def test_each_axis_has_its_own_unit(tmp_path, fields):
    write(tmp_path / "a.nrrd", CUBE.blob(), fields)
    assert_holds(summary := read(tmp_path, BOX + visit("a.nrrd")))
    assert summary["unit"] == "mm"


FIBRE = np.array([1, 2, 3]) / np.sqrt(14)


@pytest.mark.parametrize("keys", ["", 'tensor_layout = "fsl"'])
@pytest.mark.parametrize("frame", [None, np.array([[0, 1, 0], [0, 0, -1], [1, 0, 0]])])
@pytest.mark.parametrize("kind", ["3D-symmetric-matrix", "3D-masked-symmetric-matrix", "3D-matrix"])
def test_a_tensor_states_its_layout_and_axes(tmp_path, kind, frame, keys):
    """Each row of `frame` is one of the tensor's axes, in LPS."""
    fibre = (np.eye(3) if frame is None else frame) @ (FIBRE * SIGNS["LP"])
    tensor = np.eye(3) + 1.4 * np.outer(fibre, fibre)
    entries = tensor.ravel() if kind == "3D-matrix" else tensor[np.triu_indices(3)]
    entries = np.append([1] * ("masked" in kind), entries)
    fields = f"kinds: {kind} space space space\n{placed('LPS', SIGNS['LP'], 0)}"
    fields += "" if frame is None else f"\nmeasurement frame: {vectors(*frame)}"
    write(tmp_path / "dti.nrrd", np.multiply.outer(entries, np.ones(OBLIQUE.shape)), fields)
    case = load(tmp_path, BOX + f'[model]\ntensor = "dti.nrrd"\n{keys}')
    sizes, directions = np.linalg.eigh(cell_values(case.model.tensor).reshape(-1, 3, 3))
    assert np.abs(directions[:, :, -1] @ FIBRE) == pytest.approx(1)
    assert sizes[:, 2] / sizes[:, 0] == pytest.approx(2.4) and not case.domain.notes


RAW = CUBE.blob().astype("<f4").tobytes("F")
NHDR = (
    "NRRD0004\ntype: float\ndimension: 3\nsizes: 32 32 32\nendian: little\nencoding: raw\n"
    f"{placed(grid=CUBE)}\ndata file: my voxels.raw\n"
)
MHD = (
    "ObjectType = Image\nNDims = 3\nDimSize = 32 32 32\nElementType = MET_FLOAT\n"
    "TransformMatrix = -1 0 0 0 -1 0 0 0 1\nOffset = 31 31 -31\nElementSpacing = 2 2 2\n"
    "ElementDataFile = my voxels.raw\n"
)
HEADERS = {"a.nhdr": NHDR, "a.mhd": MHD}
TYPED = {
    "no last line break": lambda text: text.rstrip().encode(),
    "spaces and tabs round the lines": lambda text: text.replace("\n", " \t\n ").encode(),
    "blank lines": lambda text: text.replace("\n", "\n\n  \n").encode(),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "other letter case": lambda text: (
        text.title().replace("My Voxels.Raw", "my voxels.raw").encode()
    ),
    "the data file first": lambda text: "\n".join(
        [(lines := text.splitlines())[0], *lines[:0:-1]]
    ).encode(),
}


@pytest.mark.parametrize("way", TYPED)
@pytest.mark.parametrize("name", HEADERS)
def test_a_typed_header_is_read_and_its_data_file_protected(tmp_path, name, way):
    (tmp_path / "my voxels.raw").write_bytes(RAW)
    (tmp_path / name).write_bytes(TYPED[way](HEADERS[name]))
    assert_holds(summary := read(tmp_path, BOX + visit(name)))
    assert not summary["warnings"] and tmp_path / "my voxels.raw" in input_files(tmp_path / name)


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("name", HEADERS)
def test_a_file_for_each_slice(tmp_path, name, listed):
    files = [tmp_path / f"z{k + 1}.raw" for k in range(32)]
    for file, part in zip(files, np.split(np.frombuffer(RAW, "u1"), 32), strict=True):
        part.tofile(file)
    names = "\n".join(["LIST", *(file.name for file in files)]) if listed else "z%d.raw 1 32 1"
    (tmp_path / name).write_text(HEADERS[name].replace("my voxels.raw", names))
    assert_holds(read(tmp_path, BOX + visit(name)))
    assert set(files) <= set(input_files(tmp_path / name))


@pytest.mark.parametrize(
    "old, new, voxels",
    [
        ("encoding: raw", "encoding: gzip", gzip.compress(RAW)),
        ("encoding: raw", "encoding: text", " ".join(map(str, CUBE.blob().T.flat)).encode()),
        ("endian: little", "endian: big", CUBE.blob().astype(">f4").tobytes("F")),
        ("encoding: raw", "encoding: raw\nline skip: 1\nbyte skip: 3", b"a line\nabc" + RAW),
    ],
    ids=["gzip", "text", "big-endian", "skips"],
)
def test_voxels_after_a_typed_header_in_each_encoding(tmp_path, old, new, voxels):
    text = NHDR.replace(old, new).replace("data file: my voxels.raw", "").replace("\n", " \r\n")
    (tmp_path / "a.nrrd").write_bytes(text.encode() + voxels)
    assert_holds(read(tmp_path, BOX + visit("a.nrrd")), BURDEN)


@pytest.mark.parametrize(
    "name, old, new, words",
    [
        ("a.mhd", "DimSize = 32 32 32", "", "has no DimSize"),
        ("a.mhd", "32 32 32", "32 32", "DimSize needs 3 number"),
        ("a.mhd", "MET_FLOAT", "float", "needs an ElementType such as MET_FLOAT"),
        ("a.mhd", "32 32 32", "32 32 33", "fewer than its header says"),
        ("a.mhd", "my voxels", "others", "others.raw does not exist"),
        ("a.nhdr", "space origin", "space orign", "line 9 .*did you mean 'space origin'"),
        ("a.nhdr", "type: float", "type: real", "type .real"),
        ("a.nhdr", "endian: little", "", "endian"),
        ("a.nhdr", "32 32 32", "32 32 33", "fewer than its header says"),
        ("a.nhdr", "data file: my voxels.raw\n", "", "names no data file"),
    ],
)
def test_a_faulty_header_gets_its_cause_and_nothing_from_itk(
    tmp_path, capfd, name, old, new, words
):
    (tmp_path / "my voxels.raw").write_bytes(RAW)
    (tmp_path / name).write_text(HEADERS[name].replace(old, new))
    with pytest.raises(tf.InputError, match=f"{name} cannot be read as an image: .*{words}"):
        read(tmp_path, BOX + visit(name))
    assert capfd.readouterr() == ("", "")


def test_a_faulty_header_gives_one_line_on_three_ranks(tmp_path):
    (tmp_path / "my voxels.raw").write_bytes(RAW[:-8])
    (tmp_path / "a.mhd").write_text(MHD)
    (tmp_path / "case.toml").write_text(BOX + visit("a.mhd") + visit("a.mhd", time=1))
    assert "a.mhd" in one_line("-m", "tumor_fem", "check", tmp_path / "case.toml", ranks=3)
