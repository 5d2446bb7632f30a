"""From a case's settings and mesh to its model and observations."""

from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property, partial
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from tumor_fem.case.boundary_parts import boundary_parts
from tumor_fem.case.coverage import coverage_of, note_coverage
from tumor_fem.case.domain import Domain
from tumor_fem.case.doses import with_dose_share
from tumor_fem.case.field_files import Samples
from tumor_fem.case.overlaps import overlap_notes
from tumor_fem.case.parameters import parameters_in
from tumor_fem.case.regions import read_region
from tumor_fem.case.rims import rim_notes
from tumor_fem.case.schema import Settings
from tumor_fem.case.snapshots import read_movie, read_snapshot
from tumor_fem.case.survey import Reading, change_notes, loss_notes, measure, nesting_notes
from tumor_fem.case.timeline import days, origin_text, time_unit
from tumor_fem.case.values import TEMPLATE
from tumor_fem.errors import InputError, blamed_on
from tumor_fem.inverse.one_visit.setting import one_visit_problem
from tumor_fem.inverse.problem import Problem
from tumor_fem.inverse.unknowns import DEFAULT_KINDS, NO_BOUNDS, Unknown
from tumor_fem.io.images.grids import Cloud, Grid
from tumor_fem.io.images.image import UNITS
from tumor_fem.io.images.registration import Motion
from tumor_fem.io.images.template import FLUID, GREY, WHITE
from tumor_fem.io.store.priors import load_cohort
from tumor_fem.io.tables import read_table
from tumor_fem.model.cohort_prior import UNITS as STATED
from tumor_fem.model.cohort_prior import CohortPrior
from tumor_fem.model.equation import DIFFUSION, Model
from tumor_fem.model.fields import tissue_shares
from tumor_fem.model.scan_errors import ScanErrors
from tumor_fem.model.species import Species
from tumor_fem.model.treatment import Chemotherapy, Radiotherapy, Surgery, Treatment
from tumor_fem.model.views import SUM, Views
from tumor_fem.observations.observation import Observation, shown_mask
from tumor_fem.observations.volumes import by_formula
from tumor_fem.parallel import from_root
from tumor_fem.predict.holdout import split_last
from tumor_fem.progress_lines import Listener, counted
from tumor_fem.solvers.options import Solver

# In mm² a day. Models of glioma commonly make white matter five to ten times as easy as grey.
_DIFFUSIVITIES = {GREY: 0.02, WHITE: 0.1, FLUID: 0.001}
# The keys of a species that may name a file.
_MAPS = ("diffusion", "start")


@dataclass
class Case:
    """A loaded case file. Its properties are collective at first use."""

    path: Path
    settings: Settings
    inputs: dict[str, Any]
    domain: Domain
    progress: Listener | None = None
    #: The first snapshot's grid, on which results are written too. Set with the observations.
    grid: Grid | None = None
    #: What each observation but the window's holds. Set with the observations.
    readings: dict[Observation, Reading] = field(default_factory=dict)

    @cached_property
    def model_settings(self) -> Settings:
        """[model], in which the template's tissues have their usual diffusivities by default."""
        given, domain = self.settings.get("model", {}), self.domain
        if self.settings["domain"].get("tissues") != TEMPLATE or "species" in self.settings:
            return given
        present = tissue_shares(domain.space, domain.tissues, "diffusion")
        scale = UNITS[domain.frame.unit or "mm"] ** -2
        return {"diffusion": {tag: scale * _DIFFUSIVITIES[tag] for tag in present}} | given

    @cached_property
    def model(self) -> Model:
        given = dict(self.model_settings)
        given.pop("time_origin", None)
        if "diffusion" in given:
            given["diffusion"] = self.domain.field(given["diffusion"])
        if "tensor" in given:
            stored = given.pop("tensor_layout", None), given.pop("tensor_axes", None)
            given["tensor"] = self.domain.tensor(given["tensor"], *stored)
        treatments = self.treatments(self.settings, self.path)
        with blamed_on(self.path):
            given["errors"] = ScanErrors(**self.settings.get("errors", {}))
            if isinstance(given.get("boundary"), dict):
                given["boundary"], given["facets"] = boundary_parts(self.domain, self.settings)
        given["species"] = {
            name: Species(
                **entry | {key: self.domain.field(entry[key]) for key in _MAPS if key in entry}
            )
            for name, entry in self.settings.get("species", {}).items()
        }
        with blamed_on(self.path):
            given["cohort"] = self._cohort() if "cohort" in self.settings.get("prior", {}) else None
            return Model(
                self.domain.mesh, tissues=self.domain.tissues, treatments=treatments, **given
            )

    def _cohort(self) -> CohortPrior:
        """A model has no units, so they are checked here."""
        given = self.settings["prior"]
        prior = from_root(
            self.domain.comm, lambda: load_cohort(given["cohort"], given.get("cohort_group"))
        )
        units = self.units()
        units["unit"] = units["unit"] or units["assumed_unit"]
        prior.check(units)
        for key, quantity in STATED.items():
            if bool(prior.kind[key]) != bool(units[key]):
                self.domain.note(
                    f"Only one of this case and {prior.source} states its unit of {quantity}, "
                    f"{prior.kind[key] or units[key]}. Both must have that unit."
                )
        return prior

    def units(self) -> dict[str, str | None]:
        """The summary's `unit`, `assumed_unit`, `time_unit` and `time_origin`."""
        # A table's dates are known only once it is read.
        origin = self.time_origin if self.observations or "simulate" in self.settings else None
        frame = self.domain.frame
        with blamed_on(self.path):
            units = {"unit": frame.unit, "time_unit": time_unit(self.settings)}
        # Medical formats are in mm by convention, and many tools leave that out of the header.
        units["assumed_unit"] = "mm" if frame.first and not frame.unit else None
        return units | {"time_origin": origin_text(origin)}

    @cached_property
    def _views(self) -> Views:
        species = self.settings.get("species", {SUM: {}})
        cells = [name for name, entry in species.items() if entry.get("cells", True)]
        return Views(self.domain.space, list(species), cells)

    @property
    def time_origin(self) -> datetime | None:
        """The date of time 0, if the case has dates."""
        return self.settings.get("model", {}).get("time_origin")

    @property
    def scans(self) -> list[Settings]:
        """The entries of [[snapshots]] in the order of the observations."""
        return sorted(self.settings.get("snapshots", []), key=lambda scan: scan["time"])

    def motions(self) -> dict[Path, Motion]:
        """What moved each anatomy's files onto the first visit, of those read so far."""
        return self.domain.comm.bcast(self.domain.frame.motions)

    def treatments(self, settings: Settings, path: Path) -> list[Treatment]:
        """Those of this case's settings, or of a file that holds another plan."""
        kinds: dict[str, type[Treatment]] = {
            "radiotherapy": Radiotherapy,
            "chemotherapy": Chemotherapy,
        }
        with blamed_on(path):
            doses = [
                kind(**with_dose_share(entry, self.domain))
                for name, kind in kinds.items()
                for entry in settings.get(name, [])
            ]
            return [*doses, *map(self._surgery, settings.get("surgery", []))]

    def _surgery(self, entry: Settings) -> Surgery:
        domain, path = self.domain, entry["cavity"]
        samples = from_root(domain.comm, lambda: read_region(path, entry, domain.frame, "cavity"))
        surgery = Surgery(entry["time"], domain.function(samples, str(path)))
        with blamed_on(path):
            surgery.removed(domain.space)
        return surgery

    @cached_property
    def solver(self) -> Solver:
        return Solver(**self.settings.get("solver", {}))

    @cached_property
    def unknowns(self) -> dict[str, Unknown]:
        unknowns, species = {}, self.settings.get("species", {})
        kinds = DEFAULT_KINDS | dict.fromkeys(species, DEFAULT_KINDS["rho0"])
        for name in (*parameters_in(self.settings), *(species or (DIFFUSION, "rho0"))):
            given = {
                section: self.settings[section][name]
                for section in ("unknowns", "known", "guess", "bounds")
                if name in self.settings.get(section, {})
            }
            prior = dict(self.settings.get("prior", {}).get(name, {}))
            unknowns[name] = Unknown(
                kind="known"
                if "known" in given
                else given.get("unknowns", kinds.get(name, "known")),
                value=self.domain.field(given.get("known", given.get("guess"))),
                bounds=tuple(given.get("bounds", NO_BOUNDS)),
                prior=prior.pop("kind", "smooth"),
                **prior,
            )
        return unknowns

    @cached_property
    def observations(self) -> list[Observation]:
        found: list[Observation] = []
        covered, surgery = [], self.settings.get("surgery", [])
        for entry in counted(self.progress, "Placing the scans", self.scans):
            read = partial(read_snapshot, entry, self.domain.frame, first=not found)
            samples = from_root(self.domain.comm, read)
            if not found and isinstance(samples.layout, Grid):
                self.grid = samples.layout
            found.append(seen := self._observe(samples, entry["time"], entry))
            covered.append(coverage_of(self.domain, samples, seen))
            self.domain.note(*loss_notes(self.domain, samples, seen.name))
        note_coverage(self.domain, covered)
        whole = [entry for entry, seen in zip(self.scans, found, strict=True) if seen.shows == SUM]
        overlaps = partial(overlap_notes, whole, self.domain.frame)
        self.domain.note(*from_root(self.domain.comm, overlaps))
        self.domain.note(*rim_notes(self.domain, whole, surgery))
        if "table" in self.settings:
            found += self._table(self.settings["table"])
        operations = [entry["time"] for entry in surgery]
        for scans in by_formula(found).values():
            readings = {scan: self.readings[scan] for scan in scans}
            self.domain.note(*nesting_notes(readings))
            # One species may well appear, or move on as a ring.
            if scans[0].shows == SUM:
                self.domain.note(*change_notes(scans, operations))
        if window := self.settings.get("window"):
            times = window["times"]
            frames = from_root(
                self.domain.comm, lambda: read_movie(window["file"], window["box"], len(times))
            )
            pairs = zip(frames, times, strict=True)
            found += [self._observe(frame, time, window, window=True) for frame, time in pairs]
        if burden := self.settings.get("burden"):
            shows = burden.get("shows", SUM)
            rows = zip(burden["times"], burden["values"], cycle(burden.get("noise", [None])))
            with blamed_on(self.path):
                found += [
                    Observation.of_burden(self.domain.mesh, *row, shows=shows) for row in rows
                ]
        return found

    def problem(
        self, holdout: bool = False, one_visit: bool = False, pooled: bool = False
    ) -> Problem:
        """The checked problem; with `holdout`, as it stood before the last snapshot."""
        make = one_visit_problem if one_visit else partial(Problem, pooled=pooled)
        model, observations, unknowns = self.model, self.observations, self.unknowns
        with blamed_on(self.path):
            observations = split_last(observations)[0] if holdout else observations
            try:
                return make(model, observations, unknowns, self.solver)
            except InputError as error:
                # A scan is often empty for a reason that was noted as it was read.
                names = {seen.name for seen in observations if seen.name in str(error)}
                causes = self.domain.notes_on(names)
                raise InputError(" ".join([str(error) + "." * bool(causes), *causes])) from None

    def _observe(
        self, samples: Samples, time: float, entry: Settings, window: bool = False
    ) -> Observation:
        source = str(entry["file"]) + (f", frame {entry['frame']}" if "frame" in entry else "")
        average, nonzero = "position" not in entry, None
        with blamed_on(self.path), blamed_on(source):
            shows = self._views[entry.get("shows", SUM)].name
        rows = self.domain.rows(samples, source, average)
        if "threshold" not in entry and not window and 0 in (shown := shown_mask(samples.values)):
            nonzero = self.domain.rows(replace(samples, values=shown), source, average)[1]
        seen = Observation(
            time,
            *rows,
            entry.get("noise"),
            window,
            source,
            entry.get("threshold"),
            nonzero,
            shows=shows,
        )
        if not window:
            level = self.settings.get("forecast", {}).get("threshold")
            self.readings[seen] = measure(self.domain, samples, seen, level)
        return seen

    def _table(self, entry: Settings) -> list[Observation]:
        given = entry["density"]
        columns = given if isinstance(given, dict) else {SUM: given}
        own = (entry | {"density": column, "shows": shows} for shows, column in columns.items())
        return [seen for one in own for seen in self._column(one)]

    def _column(self, entry: Settings) -> list[Observation]:
        names = (entry["time"], entry["position"], entry["density"], entry.get("decimal"))
        table = from_root(self.domain.comm, lambda: read_table(entry["file"], *names))
        self.domain.note(*table.notes)
        if isinstance(table.times[0], datetime) and "snapshots" not in self.settings:
            self.settings.setdefault("model", {}).setdefault("time_origin", min(table.times))
        with blamed_on(entry["file"]):
            times = np.array([days(time, self.time_origin) for time in table.times])
        outside = ~self.domain.place(Cloud(table.positions), str(entry["file"])).inside
        if outside.any():
            self.domain.note(
                f"{entry['file']}: {outside.sum()} of {len(outside)} rows lie outside the mesh "
                "and are left out. Check their positions' unit, or widen the domain."
            )
        return [
            self._observe(
                Samples(Cloud(table.positions[times == time]), table.densities[times == time]),
                float(time),
                entry,
            )
            for time in np.unique(times)
        ]
