"""Readers of single values in a case file. Each returns the value or says what it wanted."""

import math
import os
import re
from collections.abc import Callable, Iterable
from datetime import date, datetime
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.io.images.formats import IMAGE_SUFFIXES, is_image, open_image
from tumor_fem.io.images.image import UNITS, unit_named
from tumor_fem.io.images.npy_and_tiff import ARRAY_SUFFIXES
from tumor_fem.io.mesh_files import FIELD_READERS
from tumor_fem.io.store.priors import priors_file
from tumor_fem.io.text import parse_date
from tumor_fem.model.formula_parser import Formula, names_in, spelt_out
from tumor_fem.model.laws import VARIABLES

#: Takes the value and the case file's folder.
Reader = Callable[[Any, Path], Any]

FIELD_SUFFIXES = (*ARRAY_SUFFIXES, *FIELD_READERS, *IMAGE_SUFFIXES)
#: As [domain] tissues, this takes them from the template of that name.
TEMPLATE = "icbm152"
#: The parts of a box's boundary.
SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")


def suggestion(word: str, options: Iterable[str]) -> str:
    options = list(options)
    close = get_close_matches(word, options, 1)
    return f"did you mean {close[0]!r}?" if close else f"the choices are {', '.join(options)}"


def spelling(word: str) -> str:
    """A key or choice, whatever its letter case and whichever mark parts its words."""
    return "_".join(word.casefold().replace("-", " ").replace("_", " ").split())


def limit(value: Any, _: Path) -> float:
    """A number or ±inf."""
    try:
        if isinstance(value, bool) or math.isnan(found := float(value)):
            raise ValueError
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"must be a number such as 0.5, not {value!r}") from None
    return found


def number(value: Any, folder: Path) -> float:
    if math.isinf(found := limit(value, folder)):
        raise InputError("must be finite")
    return found


def positive(value: Any, folder: Path) -> float:
    if (found := number(value, folder)) <= 0:
        raise InputError(f"must be positive, not {value!r}")
    return found


def not_negative(value: Any, folder: Path) -> float:
    if (found := number(value, folder)) < 0:
        raise InputError(f"cannot be negative, and is {value!r}")
    return found


def whole(least: int) -> Reader:
    def read(value: Any, folder: Path) -> int:
        if (found := number(value, folder)) != int(found) or found < least:
            raise InputError(f"must be a whole number from {least} up, not {value!r}")
        return int(found)

    return read


def label(value: Any, folder: Path) -> int | str:
    """A label's number or name."""
    named = isinstance(value, str) and re.search(r"[^\d\s.,;+-]", value)
    return text(value, folder) if named else whole(1)(value, folder)


def unit(value: Any, folder: Path) -> str:
    if (found := unit_named(text(value, folder))) is None:
        raise InputError(f"cannot be {value!r}; the choices are {', '.join(UNITS)}")
    return found


def flag(value: Any, _: Path) -> bool:
    if str(value).strip().casefold() not in ("true", "false"):
        raise InputError(f"must be true or false, not {value!r}")
    return str(value).strip().casefold() == "true"


def text(value: Any, _: Path) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"must be text in quotes, not {value!r}")
    return value.strip()


def calendar(value: Any, folder: Path) -> datetime:
    return parse_date(value.isoformat() if isinstance(value, date) else text(value, folder))


def moment(value: Any, folder: Path) -> float | datetime:
    """A time from 0 on, or a date."""
    try:
        found = number(value, folder)
    except InputError:
        if not isinstance(value, date | str) or re.fullmatch(r"[\d\s]*,\d*", str(value)):
            raise
        return calendar(value, folder)
    if re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d", str(value)):
        raise InputError(f"{value} looks like a date; write it with dashes, or add .0 for a number")
    return not_negative(found, folder)


def plane(value: Any, folder: Path) -> tuple[int, float]:
    axis, _, level = text(value, folder).casefold().partition("=")
    if axis.strip() not in ("x", "y", "z") or not level:
        raise InputError(f'must name a plane in world coordinates, such as "z=10", not {value!r}')
    return "xyz".index(axis.strip()), number(level, folder)


def choice(*options: str) -> Reader:
    known = {spelling(option): option for option in options}

    def read(value: Any, folder: Path) -> str:
        word = spelling(text(value, folder))
        if word not in known:
            raise InputError(f"cannot be {value!r}; {suggestion(word, options)}")
        return known[word]

    return read


def many(reader: Reader, most: int | None = None) -> Reader:
    """A list, for which a single value may stand."""

    def read(value: Any, folder: Path) -> list:
        values = value if isinstance(value, list) else [value]
        if not 1 <= len(values) <= (most or len(values)):
            raise InputError(f"needs at least 1 and at most {most} values" if most else "is empty")
        return [reader(entry, folder) for entry in values]

    return read


def interval(reader: Reader) -> Reader:
    def read(value: Any, folder: Path) -> list[float]:
        if not isinstance(value, list) or len(value) != 2:
            raise InputError(f"needs [low, high], not {value!r}")
        low, high = (reader(entry, folder) for entry in value)
        if not low < high:
            raise InputError(f"needs [low, high] with low < high, not {value!r}")
        return [low, high]

    return read


def box(value: Any, folder: Path) -> list[list[float]]:
    flat = isinstance(value, list) and value and not isinstance(value[0], list)
    return many(interval(number), 3)([value] if flat else value, folder)


def transform(value: Any, folder: Path) -> list[list[float]]:
    """A 4 × 4 matrix by rows, which neither flattens nor mirrors."""
    rows = value if isinstance(value, list) else []
    if len(rows) != 4 or any(not isinstance(row, list) or len(row) != 4 for row in rows):
        raise InputError("must be a 4 × 4 matrix, written as a list of its four rows")
    matrix = [[number(entry, folder) for entry in row] for row in rows]
    if not np.allclose(matrix[3], [0, 0, 0, 1]):
        raise InputError("needs [0, 0, 0, 1] as its last row, and the shift in its last column")
    if np.linalg.det(matrix) <= 0:
        raise InputError("mirrors or flattens the image; it must map RAS to RAS coordinates")
    return matrix


def path_of(name: str, folder: Path) -> Path:
    """As any system writes it."""
    return folder / os.path.expanduser(name.strip().replace("\\", "/"))


def file(value: Any, folder: Path) -> Path:
    name = text(value, folder)
    try:
        path = path_of(name, folder)
        if path.is_file() or (path.is_dir() and is_image(path)):
            return path
        neighbours = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"names {name!r}, which cannot be opened: {error}") from None
    same = [other for other in neighbours if other.casefold() == path.name.casefold()]
    close = [n for n in same or get_close_matches(path.name, neighbours, 1) if n != path.name]
    hint = f"; did you mean {close[0]!r}?" if close else ""
    cause = "is a folder with no DICOM files" if path.is_dir() else "does not exist"
    raise InputError(f"names {path}, which {cause}{hint}")


def cohort(value: Any, folder: Path) -> Path:
    return priors_file(path_of(text(value, folder), folder))


def image(value: Any, folder: Path) -> Path:
    """An array's file, or an image whose header is sound and has one volume."""
    if (path := file(value, folder)).suffix.casefold() not in ARRAY_SUFFIXES:
        open_image(path)
    return path


def tissues(value: Any, folder: Path) -> str | list[Path]:
    """The template's name, or files."""
    names = value if isinstance(value, list) else [value]
    word = re.sub(r"[\s_-]", "", str(names[0])).casefold() if len(names) == 1 else ""
    if word == TEMPLATE:
        return TEMPLATE
    try:
        return many(file)(value, folder)
    except InputError as error:
        if not re.fullmatch(r"(icbm|mni|template|atlas)\w*", word):
            raise
        raise InputError(f'{error}. The template is called "{TEMPLATE}"') from None


def formula(*variables: str) -> Reader:
    """A number, or a formula in x, y, z and these variables."""

    def read(value: Any, folder: Path) -> float | str:
        if not isinstance(value, str):
            return number(value, folder)
        try:
            return number(value, folder)
        except InputError:
            return Formula(value, ("x", "y", "z", *variables)).text

    return read


def law(value: Any, _: Path) -> str:
    """A formula in which any name may be a parameter."""
    written = text(value, _)
    return Formula(written, (*VARIABLES, *names_in(written))).text


def number_or_law(value: Any, folder: Path) -> float | str:
    return law(value, folder) if isinstance(value, str) else number(value, folder)


def columns(value: Any, folder: Path) -> str | dict[str, str]:
    """A column's name, or those of several by the formula of the species that each shows."""
    if not isinstance(value, dict):
        return text(value, folder)
    if not value:
        raise InputError("must name one or more columns")
    return {law(shows, folder): text(column, folder) for shows, column in value.items()}


def or_name(reader: Reader) -> Reader:
    """Such a number, or else the name of a parameter."""

    def read(value: Any, folder: Path) -> float | str:
        if isinstance(value, str) and names_in(value) == [name := spelt_out(value.strip())]:
            return name
        return reader(value, folder)

    return read


def diffusion(value: Any, folder: Path) -> Any:
    """A field, or else a law."""
    try:
        return field("rho")(value, folder)
    except InputError:
        if not isinstance(value, str) or value.strip().casefold().endswith(FIELD_SUFFIXES):
            raise
        return law(value, folder)


def field(*variables: str) -> Reader:
    """A number, a formula, a file, or a table of numbers by tissue."""

    def read(value: Any, folder: Path) -> Any:
        if isinstance(value, dict):
            return {whole(-1)(tag, folder): number(entry, folder) for tag, entry in value.items()}
        if isinstance(value, str) and value.strip().casefold().endswith(FIELD_SUFFIXES):
            return file(value, folder)
        try:
            return formula(*variables)(value, folder)
        except InputError:
            # DICOM comes in folders, and in files of any name.
            if isinstance(value, str) and value.strip() and os.path.exists(folder / value.strip()):
                return file(value, folder)
            raise

    return read


def boundary(value: Any, folder: Path) -> float | str | dict[int | str, float | str]:
    """One value, or a table of them by a box's side or a facet's tag."""
    if not isinstance(value, dict):
        return _boundary_value(value, folder)
    parts = [int(key) if key.strip().isdecimal() else choice(*SIDES)(key, folder) for key in value]
    if not parts or len(set(parts)) < len(parts):
        raise InputError("must name one or more parts, and each once")
    return {p: _boundary_value(v, folder) for p, v in zip(parts, value.values(), strict=True)}


def whole_boundary(value: Any, folder: Path) -> float | str:
    if isinstance(value, dict):
        raise InputError('must be "no-flux" or one value; only [model] boundary goes by parts')
    return _boundary_value(value, folder)


def _boundary_value(value: Any, folder: Path) -> float | str:
    if isinstance(value, str) and get_close_matches(spelling(value), ["no_flux"]):
        return choice("no-flux")(value, folder)
    return formula("t")(value, folder)


def petsc_options(value: Any, folder: Path) -> dict[str, str]:
    """Options as on PETSc's command line: "-pc_type gamg -ksp_monitor"."""
    options: dict[str, str] = {}
    key = None
    for word in text(value, folder).split():
        if word.startswith("-") and word[1:2].isalpha():
            options[key := word[1:]] = ""
        elif key is None:
            raise InputError(f'must look like "-pc_type gamg", and {word!r} follows no option')
        else:
            options[key], key = word, None
    return options
