import numpy as np
import pytest
import tifffile

from tumor_fem.errors import InputError
from tumor_fem.io.images.npy_and_tiff import read_array

STACK = np.arange(210).reshape(5, 6, 7)


@pytest.mark.parametrize("dtype", ["u1", ">i4", "f2", ">f8"])
@pytest.mark.parametrize("order", "CF")
def test_npy(tmp_path, dtype, order):
    np.save(tmp_path / "a.npy", STACK.astype(dtype, order=order))
    np.testing.assert_array_equal(read_array(tmp_path / "a.npy"), STACK.astype(float), strict=True)


def test_nan_is_kept(tmp_path):
    np.save(tmp_path / "a.npy", [1, np.nan])
    np.testing.assert_array_equal(read_array(tmp_path / "a.npy"), [1, np.nan])


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.array([{}, 1]), "Python objects"),
        ([1j], "complex"),
        (["1"], "text"),
        ([[0, 1], [np.inf, 2]], r"infinite at index \[1, 0\]"),
        ([], "no grid"),
        (3.0, "no grid"),
    ],
)
def test_unusable_values(tmp_path, values, cause):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(InputError, match=f"a.npy .*{cause}"):
        read_array(tmp_path / "a.npy")


@pytest.mark.parametrize(("side", "cause"), [(999, "cut short"), (10**6, "past the limit")])
def test_header_is_checked_before_allocating(tmp_path, side, cause):
    with open(tmp_path / "a.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (side,) * 3}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match=cause):
        read_array(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"", "empty"), (b"1,2\n", "not a .npy"), (b"PK\x03\x04", "npz"), (b"\x93NUMPY\1", "damaged")],
)
def test_other_content(tmp_path, data, cause):
    (tmp_path / "a.npy").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_array(tmp_path / "a.npy")


def write_slices(path, **options):
    for image in STACK.astype("u2"):
        tifffile.imwrite(path, image, append=True, **options)


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}, {"imagej": True}])
@pytest.mark.parametrize("values", [STACK, STACK[0]], ids=["stack", "image"])
def test_tiff(tmp_path, values, options):
    tifffile.imwrite(tmp_path / "a.tif", values.astype("u2"), **options)
    np.testing.assert_array_equal(read_array(tmp_path / "a.tif"), values.astype(float), strict=True)


def test_tiff_written_slice_by_slice(tmp_path):
    write_slices(tmp_path / "a.tif")
    np.testing.assert_array_equal(read_array(tmp_path / "a.tif"), STACK)


def test_truncated_tiff_never_loses_slices(tmp_path):
    write_slices(tmp_path / "a.tif", metadata=None)
    data = (tmp_path / "a.tif").read_bytes()
    for length in range(4, len(data), 13):
        (tmp_path / "cut.tif").write_bytes(data[:length])
        with pytest.raises(InputError, match="cut short|damaged"):
            read_array(tmp_path / "cut.tif")


def test_colour_tiff(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[..., :3].astype("u1"), photometric="rgb")
    with pytest.raises(InputError, match="channel = 0 to 2, or save it alone as greyscale"):
        read_array(tmp_path / "a.tif")
    np.testing.assert_array_equal(read_array(tmp_path / "a.tif", channel=1), STACK[..., 1])
