"""Write simulated observations as a new case."""

import os
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from tumor_fem.case.boundary_parts import facets_file
from tumor_fem.case.domain import Domain
from tumor_fem.case.loading import Case
from tumor_fem.case.parameters import named_in, true_values
from tumor_fem.case.schema import Settings
from tumor_fem.errors import InputError
from tumor_fem.io.dolfinx_mesh import gather_mesh
from tumor_fem.io.images.grids import Grid
from tumor_fem.io.mesh_files import write_mesh
from tumor_fem.io.mesh_files.xdmf_writer import write_series
from tumor_fem.io.store.destination import Destination
from tumor_fem.io.store.inputs import input_files
from tumor_fem.model.species import with_sum
from tumor_fem.model.views import SUM
from tumor_fem.parallel import only_root
from tumor_fem.predict.simulation import model_fields, simulate


def write_simulated_case(case: Case, plan: Settings, folder: Path, overwrite: bool) -> None:
    """Run a [simulate] section into a folder that `load_case` reads. Collective."""
    domain = case.domain
    truth = {name: domain.field(value) for name, value in true_values(case.settings).items()}
    times, frames = sorted(set(plan["times"])), sorted(set(plan.get("window_times", [])))
    destination = only_root(domain.comm, lambda: _destination(case, plan, folder, overwrite))
    window = _window_grid(domain, plan["window_box"]) if frames else None
    placed = window and domain.place(window, "[simulate] window_box")
    course = simulate(
        case.model, **truth, times=times + frames, refine=plan.get("refine", 0), solver=case.solver
    )
    species, states = list(case.model.species), course.arrays

    def whole(values: np.ndarray) -> np.ndarray:
        if domain.box is None:
            return domain.space.gather(values)
        return domain.place(domain.box, "the box").evaluate(values)

    shown = {formula: course.of(formula).arrays for formula in _shown(case.settings)}
    snapshots = [
        (stem, time, formula, whole(shown[formula][times.index(time)]))
        for stem, (time, formula) in _scans(case.settings).items()
    ]
    movie = [placed.evaluate(state) for state in states[len(times) :] if placed]
    exact = {name: whole(values) for name, values in model_fields(case.model, **truth).items()}
    parts = {f"{p}density": course.of(n).arrays for n, p in with_sum(species).items()}
    series = {
        time: {name: domain.space.gather(values[j]) for name, values in parts.items()}
        for j, time in enumerate(times)
    }
    mesh = gather_mesh(domain.space, domain.tissues)
    model = case.model_settings | {k: v for k, v in case.settings.items() if k == "time_unit"}
    random = np.random.default_rng(plan.get("seed", 0))

    def measured(values: np.ndarray) -> np.ndarray:
        draw = np.where(np.isnan(values), np.nan, random.standard_normal(len(values)))
        return values + plan.get("noise", 0) * draw * np.sqrt(
            np.nansum(values**2) / np.nansum(draw**2)
        )

    def write_field(stem: Path, values: np.ndarray) -> str:
        if domain.box is not None:
            domain.box.write(stem, values)
            return stem.name + ".npy"
        assert mesh is not None
        write_mesh(stem.with_suffix(".xdmf"), mesh, {stem.name: values})
        return stem.name + ".xdmf"

    def write() -> None:
        assert destination is not None and mesh is not None
        left_out = ("simulate", "snapshots", "window", "table", "burden", "time_unit")
        settings = {key: value for key, value in case.settings.items() if key not in left_out}
        settings |= {"model": model} if model else {}
        if kinds := _undeclared(case.settings):
            settings["unknowns"] = settings.get("unknowns", {}) | kinds
        with destination.writing() as staging:
            if domain.box is None:
                write_mesh(staging / "mesh.xdmf", mesh)
                unit = {"unit": domain.frame.unit} if domain.frame.unit else {}
                settings["domain"] = {"mesh": "mesh.xdmf"} | unit
                if isinstance(model.get("boundary"), dict):
                    settings["domain"]["facets"] = facets_file(case.settings["domain"])
            if cut := case.settings["domain"].get("slice"):
                settings["domain"] = settings["domain"] | {"slice": f"{'xyz'[cut[0]]}={cut[1]}"}
            settings["snapshots"] = [
                {"time": time, "file": write_field(staging / stem, measured(values))}
                | ({} if formula == SUM else {"shows": formula})
                for stem, time, formula, values in snapshots
            ]
            if window is not None:
                np.save(staging / "window.npy", [measured(f).reshape(window.shape) for f in movie])
                span = window.points()[[0, -1]].T.tolist()
                settings["window"] = {"file": "window.npy", "box": span, "times": frames}
            (staging / "truth").mkdir()
            for name, values in exact.items():
                write_field(staging / "truth" / name, values)
            write_series(staging / "truth/series.xdmf", mesh, series)
            text = tomlkit.dumps(_as_written(settings, folder))
            (staging / "case.toml").write_text(text, encoding="utf-8")

    only_root(domain.comm, write)


def _shown(settings: Settings) -> list[str]:
    """The formulas that are scanned; by default each species."""
    return list(
        dict.fromkeys(settings["simulate"].get("shows") or settings.get("species") or [SUM])
    )


def _scans(settings: Settings) -> dict[str, tuple[float, str]]:
    """The time and the formula of each scan, by its file's stem."""
    pairs = product(sorted(set(settings["simulate"]["times"])), _shown(settings))
    return {f"d{j}": pair for j, pair in enumerate(pairs)}


def _undeclared(settings: Settings) -> dict[str, str]:
    """The kind of each parameter that only [simulate] declares, by the form of its value."""
    declared = settings.get("unknowns", {}) | settings.get("known", {})
    kinds = {float: "constant", dict: "per-tissue"}
    names = (name for name in named_in(settings) if name not in declared)
    return {name: kinds.get(type(settings["simulate"][name]), "field") for name in names}


def _destination(case: Case, plan: Settings, folder: Path, overwrite: bool) -> Destination:
    """The folder, checked before the simulation for all that will be written into it."""
    stems = list(_scans(case.settings))
    stems += [f"truth/{name}" for name in true_values(case.settings)]
    stems, ends = (stems, [".npy"]) if case.domain.box else ([*stems, "mesh"], [".xdmf", ".h5"])
    names = [
        "case.toml",
        "truth/series.xdmf",
        "truth/series.h5",
        *(stem + end for stem in stems for end in ends),
    ]
    destination = Destination(folder, "case", overwrite, input_files(case.path, case.settings))
    destination.check(names + (["window.npy"] if plan.get("window_times") else []))
    return destination


def _window_grid(domain: Domain, box: list[list[float]]) -> Grid:
    """A grid on the box, about as fine as the mesh."""
    space = domain.space
    if len(box) != space.dim:
        raise InputError(f"[simulate] window_box is {len(box)}D, but the mesh is {space.dim}D")
    spacing = (space.volume / space.vertex_count) ** (1 / space.dim)
    widths = np.minimum(np.ptp(box, axis=1), space.high - space.low)
    counts = widths / (np.diag(domain.box.axes) if domain.box else spacing)
    return Grid.of_box(box, tuple(max(round(count), 1) + 1 for count in counts))


def _as_written(value: Any, folder: Path) -> Settings | Any:
    """Settings in the form that a case file in `folder` would give them."""
    if isinstance(value, Path):
        return Path(os.path.relpath(value.resolve(), folder.resolve())).as_posix()
    if isinstance(value, list):
        return [_as_written(entry, folder) for entry in value]
    if not isinstance(value, dict):
        return value
    written = {str(key): _as_written(entry, folder) for key, entry in value.items()}
    if isinstance(options := written.get("petsc"), dict):
        written["petsc"] = " ".join(f"-{key} {entry}" for key, entry in options.items())
    return written
