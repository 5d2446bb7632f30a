"""One subject's fit and backtests, kept in a folder of its own and made only if they are missing.

Each is stored with a key, the hash of all that decides it. Serial.
"""

import hashlib
import json
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

from tumor_fem.case.case_file import CaseFile
from tumor_fem.case.provenance import describe_inputs
from tumor_fem.case.remeshing import Remesher
from tumor_fem.case.subjects import Subject
from tumor_fem.errors import InputError, SolveError
from tumor_fem.inverse.reconstruction import run_method
from tumor_fem.io.dolfinx_mesh import gather_mesh
from tumor_fem.io.store.checkpoints import Checkpoints
from tumor_fem.io.store.destination import Destination
from tumor_fem.io.store.inputs import input_files
from tumor_fem.io.store.results import write_json
from tumor_fem.io.store.staging import finish_pending, sole_use
from tumor_fem.model.cohort_prior import CohortPrior
from tumor_fem.predict.backtest import Study, backtest_over
from tumor_fem.progress_lines import Listener
from tumor_fem.report.saving import RESULT_FILES, save_result

type Record = dict[str, Any]

_ALONE = MPI.COMM_SELF
_FORMAT_VERSION = 1
_SUMMARY, _FAILURE, _CASE = "summary.json", "failure.json", "case.toml"
# What a subject's name may hold, and its folder's may not. Some locales can name only ASCII files.
_UNSAFE = re.compile(
    r"[^\w .+-]|^\.|[. ]$", 0 if sys.getfilesystemencoding() == "utf-8" else re.ASCII
)
# What the cohort needs of a fit's summary.
_OF_THE_FIT = (
    *("pooled", "pace", "peak", "reaction", "exponent", "laws", "species", "parameters"),
    *("unit", "assumed_unit", "time_unit", "unknowns", "verdict", "warnings", "agreement"),
    *("rms_residual", "log_evidence"),
)


def key_of(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()


class SubjectFolder:
    """A fit or a backtest comes as a record with its "key" and "failure", which may be None."""

    def __init__(self, subject: Subject, out: Path, progress: Listener | None) -> None:
        self.subject, self._progress = subject, progress
        safe = _UNSAFE.sub(lambda found: f"%{ord(found[0]):02X}", subject.name)
        self.folder = out / "subjects" / safe
        self.case = self.folder / _CASE if subject.rows else subject.path

    @cached_property
    def _settings(self) -> Record:
        settings = self.subject.settings()
        if "cohort" in settings.get("prior", {}):
            raise InputError(
                f"{self.subject.path}: a cohort's subjects are fitted each by itself; remove "
                "[prior] cohort"
            )
        return settings

    @cached_property
    def _key(self) -> str:
        return key_of(
            describe_inputs(self._settings)["fingerprint"], self._settings.get("time_unit")
        )

    def stored_fit(self) -> Record | None:
        """None if it has yet to be tried on these inputs."""
        try:
            key = self._key
        except Exception as error:
            return {"key": None, "failure": _cause(error)}
        if summary := self._read(_SUMMARY, key):
            return {"key": key, "failure": None} | {name: summary[name] for name in _OF_THE_FIT}
        return self._read(_FAILURE, key)

    def fit(self, again: bool) -> Record:
        """A failure is tried again, since its cause may have been the machine's."""
        with sole_use(self.folder, _ALONE):
            finish_pending(self.folder)
            stored = self.stored_fit()
            if stored and not stored["key"]:
                return stored
            try:
                self._write_case()
                if stored and not (stored["failure"] or again):
                    return stored | {"kept": True}
                self._fit(again)
                (self.folder / _FAILURE).unlink(missing_ok=True)
                return self.stored_fit() or {}
            except Exception as error:
                return self._kept(_FAILURE, {"key": self._key, "failure": _cause(error)})

    def _file(self) -> CaseFile:
        # A case adds to its settings as it reads a table's dates.
        return CaseFile(self.case, _ALONE, self._progress, lambda _: deepcopy(self._settings))

    def _fit(self, again: bool) -> None:
        self._destination("result").check(RESULT_FILES)
        file = self._file()
        identity = {"fingerprint": file.inputs["fingerprint"]}
        journal = Checkpoints(self.folder, identity, _ALONE, self._progress)
        resuming = False
        with suppress(InputError):
            if journal.found() and not again:
                journal.check_identity(file.made)
                resuming = True
        case = file.open(stored=journal.mesh if resuming else lambda: None)
        domain, meshing_notes = case.domain, list(case.domain.notes)
        problem = case.problem(pooled=True)
        if not problem.sought:
            raise InputError(f"{self.subject.path} has no unknown coefficient for a cohort to pool")
        if not resuming:
            journal.begin(
                None if domain.box else gather_mesh(domain.space, domain.tissues), meshing_notes
            )
        try:
            result = run_method(problem, "auto", journal)
        except (InputError, SolveError):
            journal.discard()
            raise
        result.summary["key"] = self._key
        save_result(result, self.folder, case, True)
        journal.discard()

    def _write_case(self) -> None:
        if self.subject.rows:
            text = self.subject.as_case(self.folder, self._settings)
            if not self.case.is_file() or self.case.read_bytes() != text.encode():
                with self._destination("case").writing() as staging:
                    (staging / _CASE).write_bytes(text.encode())

    def stored_backtest(self, name: str, options: Record) -> Record | None:
        return self._read(f"{name}.json", self._backtest_key(options))

    def _backtest_key(self, options: Record) -> str:
        given = self._settings
        return key_of(self._key, options, given.get("forecast"), given.get("errors"))

    def backtest(
        self, name: str, options: Record, prior: Callable[[], CohortPrior] | None, again: bool
    ) -> Record:
        """`options` are `backtest`'s, the most `visits` that a fit sees, and the prior's `key`."""
        with sole_use(self.folder, _ALONE):
            stored = self.stored_backtest(name, options)
            if stored and not (stored["failure"] or again):
                return stored
            record: Record = {"key": self._backtest_key(options), "failure": None, "forecasts": []}
            try:
                record |= self._backtest(options, prior() if prior else None)
            except Exception as error:
                record["failure"] = _cause(error)
            return self._kept(f"{name}.json", record)

    def _backtest(self, options: Record, prior: CohortPrior | None) -> Record:
        file = self._file()
        cases, seen = Remesher(file), range(1 if prior else 2, options["visits"] + 1)

        def remesh(time: float) -> Study:
            model, observations, unknowns = cases(time)
            return replace(model, cohort=prior), observations, unknowns

        study = remesh(cases.second_visit)
        if not seen or len({o.time for o in study[1] if not o.window}) <= seen.start:
            return {}
        given = file.backtest_options() | {
            key: options[key] for key in ("threshold", "samples", "ahead") if key in options
        }
        summary = backtest_over(
            seen, study, **given, solver=cases.case.solver, progress=self._progress, remesh=remesh
        ).summary
        return {key: summary[key] for key in ("forecasts", "threshold", "shows")}

    def _destination(self, kind: str) -> Destination:
        inputs = input_files(self.subject.path, self.subject.table, self._settings)
        return Destination(self.folder, kind, True, inputs)

    def _read(self, name: str, key: str) -> Record | None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            if (record := json.loads((self.folder / name).read_bytes()))["key"] == key:
                return dict(record)
        return None

    def _kept(self, name: str, record: Record) -> Record:
        try:
            with self._destination(name).writing() as staging:
                write_json(staging / name, {"format_version": _FORMAT_VERSION, **record})
        except InputError as error:
            return record | {"failure": record["failure"] or str(error)}
        return record


def _cause(error: Exception) -> str:
    """Even a fault of this program in one subject must not stop the others."""
    expected = isinstance(error, InputError | SolveError)
    return str(error) if expected else f"{type(error).__name__}: {error}"
