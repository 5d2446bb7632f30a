"""Open a case file: its settings first, and then its mesh."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from tumor_fem.case.backgrounds import background_notes
from tumor_fem.case.domain import Domain
from tumor_fem.case.domain_mesh import domain_arrays, read_mask
from tumor_fem.case.frame import frame_of
from tumor_fem.case.loading import Case
from tumor_fem.case.parsing import read_settings
from tumor_fem.case.provenance import describe_inputs, released_fingerprint
from tumor_fem.case.schema import Settings
from tumor_fem.case.unused_keys import unused_keys
from tumor_fem.case.visit_notes import visit_notes
from tumor_fem.errors import blamed_on
from tumor_fem.inverse.unused_settings import unused_warnings
from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.limits import ranks_on_machine
from tumor_fem.parallel import from_root, only_root
from tumor_fem.progress_lines import Listener


def _time(entry: Settings) -> float:
    return entry["time"]


def load_case(
    path: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD, *, progress: Listener | None = None
) -> Case:
    """Read a case file, and read or make its mesh. Collective."""
    return CaseFile(Path(path), comm, progress).open()


class CaseFile:
    """A case's checked settings and the hashes of its files, without its mesh. Collective."""

    def __init__(
        self,
        path: Path,
        comm: MPI.Comm,
        progress: Listener | None = None,
        read: Callable[[Path], Settings] = read_settings,
    ) -> None:
        self._path, self._comm, self._progress = path, comm, progress
        self.settings = from_root(comm, lambda: read(path))
        self.inputs = from_root(comm, lambda: describe_inputs(self.settings))
        about = self.settings["domain"], self.settings.get("snapshots", []), ranks_on_machine(comm)
        with blamed_on(path):
            self._frame = from_root(comm, lambda: frame_of(*about))

    def backtest_options(self) -> dict[str, Any]:
        """The keys of [forecast] that also hold for a backtest."""
        given = self.settings.get("forecast", {})
        return {key: given[key] for key in ("threshold", "samples") if key in given}

    def made(self, fingerprint: object) -> bool:
        """Whether a stored run with this fingerprint was of this case and these files."""
        return fingerprint == self.inputs["fingerprint"] or fingerprint == from_root(
            self._comm, lambda: released_fingerprint(self.settings, self.inputs)
        )

    def open(
        self,
        holdout: bool = False,
        stored: Callable[[], MeshArrays | None] = lambda: None,
        scans: list[Settings] | None = None,
    ) -> Case:
        """The case on the mesh that `stored` gives rank 0, or else on its own.

        A new mesh is fine around `scans`: by default all, or with `holdout` all but the last.
        """
        domain, every = self.settings["domain"], self.settings.get("snapshots", [])
        if scans is None:
            scans = [scan for scan in every if not holdout or _time(scan) < max(map(_time, every))]
        comm, frame = self._comm, self._frame
        with blamed_on(self._path):
            mask = only_root(comm, lambda: read_mask(domain, frame))

            def arrays() -> MeshArrays:
                return stored() or domain_arrays(domain, mask, scans, frame, self._progress)

            made = Domain(self.settings, comm, frame, mask, arrays)
            made.note(*from_root(comm, lambda: background_notes(self.settings, made.frame)))
            made.note(*from_root(comm, lambda: visit_notes(self.settings)))
            made.note(*unused_warnings(from_root(comm, lambda: unused_keys(self.settings))))
        return Case(self._path, self.settings, self.inputs, made, self._progress)
