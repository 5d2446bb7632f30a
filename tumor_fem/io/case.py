"""From a case file to a model and its observations."""

from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.inverse.observations import Observation
from tumor_fem.inverse.problem import Problem
from tumor_fem.inverse.unknowns import DEFAULT_KINDS, Unknown
from tumor_fem.io.case_file import Settings, read_settings
from tumor_fem.io.domain import Domain
from tumor_fem.io.samples import Cloud, Grid, Samples, read_movie
from tumor_fem.io.tables import read_table
from tumor_fem.model.equation import Model
from tumor_fem.parallel import from_root
from tumor_fem.solvers.options import Solver


@dataclass
class Case:
    """A loaded case file. Its properties are collective at first use."""

    path: Path
    settings: Settings
    domain: Domain
    #: The first snapshot's grid, on which results are written too. Set with the observations.
    grid: Grid | None = None

    @cached_property
    def model(self) -> Model:
        given = dict(self.settings.get("model", {}))
        if "diffusion" in given:
            given["diffusion"] = self.domain.field(given["diffusion"])
        return Model(self.domain.mesh, tissues=self.domain.tissues, **given)

    @cached_property
    def solver(self) -> Solver:
        return Solver(**self.settings.get("solver", {}))

    @cached_property
    def unknowns(self) -> dict[str, Unknown]:
        unknowns = {}
        for name, kind in DEFAULT_KINDS.items():
            given = {
                section: self.settings[section][name]
                for section in ("unknowns", "known", "guess", "bounds")
                if name in self.settings.get(section, {})
            }
            prior = dict(self.settings.get("prior", {}).get(name, {}))
            unknowns[name] = Unknown(
                kind="known" if "known" in given else given.get("unknowns", kind),
                value=self.domain.field(given.get("known", given.get("guess"))),
                bounds=tuple(given.get("bounds", (-np.inf, np.inf))),
                prior=prior.pop("kind", "smooth"),
                **prior,
            )
        return unknowns

    @cached_property
    def observations(self) -> list[Observation]:
        found = []
        for index, entry in enumerate(sorted(self.settings.get("snapshots", []), key=_time)):
            samples = self.domain.read(entry["file"], entry)
            if index == 0 and isinstance(samples.layout, Grid):
                self.grid = samples.layout
            found.append(self._observe(samples, entry["time"], entry))
        if "table" in self.settings:
            found += self._table(self.settings["table"])
        if window := self.settings.get("window"):
            times = window["times"]
            frames = from_root(
                self.domain.comm, lambda: read_movie(window["file"], window["box"], len(times))
            )
            pairs = zip(frames, times, strict=True)
            found += [self._observe(frame, time, window, window=True) for frame, time in pairs]
        return found

    def problem(self) -> Problem:
        parts = (self.model, self.observations, self.unknowns, self.solver)
        try:
            return Problem(*parts)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None

    def _observe(
        self, samples: Samples, time: float, entry: Settings, window: bool = False
    ) -> Observation:
        source = str(entry["file"])
        rows = self.domain.rows(samples, source, average="position" not in entry)
        return Observation(time, *rows, noise=entry.get("noise"), window=window, source=source)

    def _table(self, entry: Settings) -> list[Observation]:
        names = (entry["time"], entry["position"], entry["density"], entry.get("decimal"))
        table = from_root(self.domain.comm, lambda: read_table(entry["file"], *names))
        self.domain.notes += table.notes
        times = np.array(table.times)
        outside = ~self.domain.place(Cloud(table.positions), str(entry["file"])).inside
        if outside.any():
            self.domain.notes.append(
                f"{entry['file']}: {outside.sum()} of {len(outside)} rows lie outside the mesh "
                "and are left out."
            )
        return [
            self._observe(
                Samples(Cloud(table.positions[times == time]), table.densities[times == time]),
                float(time),
                entry,
            )
            for time in np.unique(times)
        ]


def _time(entry: Settings) -> float:
    return entry["time"]


def load_case(path: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """Read a case file and its mesh. Collective."""
    settings = from_root(comm, lambda: read_settings(Path(path)))
    return Case(Path(path), settings, Domain(settings["domain"], comm))
