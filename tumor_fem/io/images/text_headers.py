"""What NRRD and MetaImage share: a text header, often typed by hand, and voxels for ITK to decode.

ITK refuses or misreads a header for a stray space or a line out of order. So the header is read
here, and ITK gets a clean one that says only how the voxels are stored.
"""

import codecs
import glob
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tumor_fem.errors import InputError

# Voxels may follow a header with no line break for gigabytes.
_LONGEST_LINE = 2**20
# What word processors put in place of plain quotes, spaces and minus signs.
_PLAIN = str.maketrans("“”\u00a0\u2212", '"" -')


def header_lines(path: Path) -> Iterator[str]:
    """The file's lines, without the spaces round them, for as long as they are asked for."""
    with path.open("rb") as file:
        wide = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    with path.open(encoding="utf-16" if wide else "utf-8-sig", errors="surrogateescape") as file:
        while line := file.readline(_LONGEST_LINE):
            yield line.strip()


def bad_header(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path} cannot be read as an image: {cause}. Correct the header, or export it again"
    )


def numbers_in(
    fields: Mapping[str, str], key: str, count: int, path: Path, default: float | None = None
) -> np.ndarray:
    """So many numbers, in which "none" is NaN. With no default, the key is required."""
    if key not in fields and default is not None:
        return np.full(count, default, dtype=float)
    if key not in fields:
        raise bad_header(path, f"its header has no {key}")
    words = re.findall(r"[^\s(),]+", plain(fields[key]).casefold().replace("none", "nan"))
    try:
        return np.array(words, dtype=float).reshape(count)
    except ValueError:
        raise bad_header(path, f"{key} needs {count} number(s), not {fields[key]!r}") from None


def counts_in(fields: Mapping[str, str], key: str, count: int, path: Path) -> list[int]:
    found = numbers_in(fields, key, count, path)
    if not np.all((found >= 1) & (found < np.inf) & (found == found.round())):
        raise bad_header(path, f"{key} needs whole numbers from 1 up, not {fields[key]!r}")
    return [int(number) for number in found]


def plain(text: str) -> str:
    return text.translate(_PLAIN)


def named_files(path: Path, value: str, later: Sequence[str]) -> list[Path]:
    """The data files of a header: one name, a LIST of the later lines, or a numbered pattern."""
    if re.fullmatch(r"LIST(\s+\d+D?)?", value, re.I):
        names = list(filter(None, later))
    elif found := re.fullmatch(r"(.*%\d*d\S*)((?:\s+-?\d+){0,4})", value):
        first, last, step = [*map(int, found[2].split()), None, None, None][:3]
        if first is None or last is None:
            pattern = re.sub(r"%\d*d", "[0-9]*", glob.escape(found[1]))
            names = sorted(glob.glob(pattern, root_dir=path.parent), key=lambda n: (len(n), n))
            names = names[names.index(found[1] % first) :] if first is not None else names
        else:
            step = step or 1
            names = [found[1] % k for k in range(first, last + np.sign(step), step)]
    else:
        names = [value.strip('"')]
    if not names:
        raise bad_header(path, f"it finds no data file for {value!r}")
    return [path.parent / name for name in names]


def read_voxels(path: Path, header: str, files: Sequence[Path], suffix: str) -> np.ndarray:
    """The values in the order in which they are stored.

    `header` ends where its list of `files` begins. With no files, `path` is read as it is.
    """
    import SimpleITK

    if missing := [file for file in files if not file.is_file()]:
        raise bad_header(path, f"its data file {missing[0]} does not exist")
    with TemporaryDirectory() as name, _silenced():
        # Links spare the header from quoting names.
        links = [Path(name, f"{k}.data") for k in range(len(files))]
        for link, file in zip(links, files, strict=True):
            link.symlink_to(file.resolve())
        clean = Path(name, "header" + suffix)
        clean.write_text(header + "".join(f"{link.name}\n" for link in links))
        try:
            image = SimpleITK.ReadImage(str(clean if files else path))
        except RuntimeError as error:
            # Teem's last line has the cause, if that is in the header.
            if found := re.search(r"(couldn't parse|.* require endian).*", str(error), re.M):
                raise bad_header(path, re.sub(r"^\[nrrd\] \w+: ", "", found[0])) from None
            raise ValueError("its voxels are damaged, or fewer than its header says") from None
    return SimpleITK.GetArrayFromImage(image).ravel().astype(float, casting="same_kind")


@contextmanager
def _silenced() -> Iterator[None]:
    """ITK's libraries print their complaints themselves, on the process's standard error."""
    sys.stderr.flush()
    usual = os.dup(2)
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(usual, 2)
        os.close(usual)
