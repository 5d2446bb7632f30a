"""The folders that `--out` and `--result` name. All is collective."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tumor_fem.case.case_file import CaseFile
from tumor_fem.case.loading import Case
from tumor_fem.cli.terminal import WORLD
from tumor_fem.io.store.destination import Destination
from tumor_fem.io.store.inputs import input_files
from tumor_fem.io.store.results import Gathered
from tumor_fem.parallel import from_root, only_root

DESIGN = "design.json"


def guard_output(
    folder: Path, kind: str, overwrite: bool, names: Iterable[str], *inputs: Any
) -> Destination:
    """Refuse before the work is done, if files of these names could not be written.

    `inputs` are the paths that the run reads, alone or within settings.
    """
    destination = Destination(
        folder, kind, overwrite, from_root(WORLD, lambda: input_files(*inputs))
    )
    only_root(WORLD, lambda: destination.check(names))
    return destination


def result_files(result: Path | None) -> list[Path]:
    """What a run must leave alone in the folder of the result that it reads."""
    return [path for path in result.glob("*") if path.name != DESIGN] if result else []


def open_case(file: CaseFile, result: Path | None, holdout: bool = False) -> Case:
    """The case, on the mesh of the result if one is named."""
    return file.open(holdout, lambda: Gathered.read(result).mesh if result else None)
