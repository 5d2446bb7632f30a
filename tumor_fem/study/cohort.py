"""Fit every subject of a study, pool the fits, and write the study's table, page and priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from tumor_fem.case.provenance import library_versions
from tumor_fem.case.subjects import subjects_of
from tumor_fem.errors import InputError, as_solve_errors
from tumor_fem.inverse.population.findings import findings
from tumor_fem.inverse.population.population import Population
from tumor_fem.io.store.destination import Destination
from tumor_fem.io.store.priors import PRIORS, write_priors
from tumor_fem.io.store.staging import check_writable, finish_pending, sole_use
from tumor_fem.parallel import from_root, only_root
from tumor_fem.predict.backtest import AHEAD, check_options
from tumor_fem.progress_lines import Listener
from tumor_fem.report.cohort_page import COHORT_FILES, PAGE, write_cohort
from tumor_fem.study.backtests import Backtests
from tumor_fem.study.roster import Roster
from tumor_fem.study.sharing import shared
from tumor_fem.study.subject_folder import Record, SubjectFolder

#: The most visits that a backtest's fit sees by default. A prior matters while they are few.
VISITS = 3

type PathLikes = str | PathLike[str] | Sequence[str | PathLike[str]]


@dataclass(repr=False)
class Cohort:
    """A cohort that was run.

    Attributes:
        summary: what summary.json holds: the `subjects`, the `population` and any `backtests`. It
            is empty if other tasks of a Slurm array have yet to fit their subjects.
    """

    summary: dict[str, Any]

    def __repr__(self) -> str:
        return f"<Cohort: {self.summary['verdict']['headline'] if self.summary else 'unfinished'}>"


def cohort(
    cases: PathLikes,
    out: str | PathLike[str],
    *,
    subjects: str | PathLike[str] | None = None,
    backtests: bool = False,
    visits: int = VISITS,
    threshold: float | None = None,
    samples: int | None = None,
    ahead: int = AHEAD,
    overwrite: bool = False,
    progress: Listener | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Cohort:
    """Fit each of the `cases`, or one as a template for the table of `subjects`. Collective.

    Each rank fits whole subjects. What `out` already holds of the same inputs is kept, unless it is
    to `overwrite` that. With `backtests`, each subject is forecast from its first 1 to `visits`
    visits, with and without the others as its prior; the further options are `backtest`'s.
    """
    paths = [Path(cases)] if isinstance(cases, str | PathLike) else list(map(Path, cases))
    out, table = Path(out), None if subjects is None else Path(subjects)
    check_options(threshold, samples or 0, ahead)
    if visits < 1:
        raise InputError(f"a backtest's fits must see at least 1 visit, not {visits}")
    given = {"visits": visits, "threshold": threshold, "samples": samples, "ahead": ahead}
    options = {key: value for key, value in given.items() if value is not None}
    listed, notes = from_root(comm, lambda: subjects_of(paths, table))
    folders = {subject.name: SubjectFolder(subject, out, progress) for subject in listed}
    inputs = [*(subject.path for subject in listed), *filter(None, [table])]

    def destination() -> Destination:
        """A cohort's own earlier output is always replaced."""
        finish_pending(out)
        return Destination(out, "cohort", overwrite or (out / PAGE).exists(), inputs)

    only_root(comm, lambda: check_writable(out))
    with sole_use(out, comm, wait=True):
        only_root(comm, lambda: destination().check([*COHORT_FILES, PRIORS]))
    jobs = {name: partial(folder.fit, overwrite) for name, folder in folders.items()}
    fitted = shared("Fits", jobs, out, comm, progress)
    if not (fits := from_root(comm, lambda: _all_fits(folders, fitted))):
        return Cohort({})
    roster = Roster(folders, fits, out)
    tests = Backtests(roster.alike, roster.members, options) if backtests else None
    with threadpool_limits(1):
        tested = shared("Backtests", tests.jobs(overwrite), out, comm, progress) if tests else {}

    def finish() -> Record:
        population = Population(list(roster.members.values())) if roster.members else None
        summary = roster.summary(findings(population)) | {"notes": notes, "backtests": None}
        if tests:
            _add_backtests(summary, tests.summary(tested))
        summary["provenance"] = {"versions": library_versions(), "ranks": comm.size}
        with destination().writing() as staging:
            if population:
                groups = {name: population.prior(name) for name in population.joint.groups if name}
                write_priors(staging, population.prior(), groups)
            write_cohort(staging, summary)
        return summary

    with sole_use(out, comm, wait=True), threadpool_limits(1), as_solve_errors():
        return Cohort(from_root(comm, finish))


def _all_fits(folders: Mapping[str, SubjectFolder], own: Mapping[str, Record]) -> dict[str, Record]:
    """With those of an array's other tasks; empty while one is missing."""
    found = {}
    for name, folder in folders.items():
        if not (fit := own.get(name) or folder.stored_fit()):
            return {}
        found[name] = fit
    return found


def _add_backtests(summary: Record, backtests: Record | None) -> None:
    summary["backtests"] = backtests
    if backtests is None:
        summary["warnings"].append(
            "Some backtests are with the other tasks of this Slurm array. If they are "
            "still missing once all have ended, submit it again: each needs every fit first."
        )
        return
    for name, failure in backtests["failures"].items():
        summary["warnings"].append(f"The backtest of {name} failed, and is left out: {failure}")
