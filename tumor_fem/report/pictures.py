"""The pictures of a result."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

from tumor_fem.io.meshes import gather_mesh
from tumor_fem.io.results import Gathered
from tumor_fem.model.fields import FieldLike, function_values, vertex_values
from tumor_fem.parallel import only_root
from tumor_fem.report.sections import Section, focus_of, value_range
from tumor_fem.space import space_of

SYMBOLS = {"mu": "μ", "xi": "ξ", "rho0": "ρ₀", "diffusion": "diffusivity"}

#: A field's name, its title, its colour range (None for its own) and its colour map.
Panel = tuple[str, str, tuple[float, float] | None, str]


def panel_figure(section: Section, rows: Sequence[Sequence[Panel]]) -> Figure:
    columns = max(map(len, rows))
    figure = Figure(figsize=(3.7 * columns, 3.1 * len(rows) + 0.3), layout="constrained")
    for r, row in enumerate(rows):
        for c, (name, title, limits, colours) in enumerate(row):
            axes = figure.add_subplot(len(rows), columns, r * columns + c + 1)
            section.draw(axes, name, limits, cmap=colours)
            axes.set_title(title, fontsize=11)
    if section.caption:
        figure.suptitle(section.caption, fontsize=10)
    return figure


def result_section(result: Gathered) -> Section:
    return Section(result.mesh, result.arrays, focus_of(result.mesh, result.arrays["fit_0"]))


def fields_figure(result: Gathered, section: Section) -> Figure:
    """Each recovered field, with its uncertainty beneath it where there is one."""
    names = [n for n in SYMBOLS if n != "diffusion" or result.summary["unknowns"][n] != "known"]
    rows: list[list[Panel]] = [[(name, SYMBOLS[name], None, "viridis") for name in names]]
    if "mu_std" in result.arrays:
        rows.append(
            [(f"{n}_std", f"standard deviation of {SYMBOLS[n]}", None, "magma") for n in names]
        )
    return panel_figure(section, rows)


def fit_figure(result: Gathered, section: Section) -> Figure:
    """Data, fit and residual, for at most six snapshots."""
    times = result.summary["snapshot_times"]
    rows: list[list[Panel]] = []
    for j in np.unique(np.linspace(0, len(times) - 1, 6).round().astype(int)):
        data, fit = section.arrays[f"data_{j}"], section.arrays[f"fit_{j}"]
        section.arrays[f"residual_{j}"] = data - fit
        limits, size = value_range(data, fit), max(np.abs(value_range(data - fit)))
        rows.append(
            [
                (f"data_{j}", f"data at t = {times[j]:g}", limits, "viridis"),
                (f"fit_{j}", "fit", limits, "viridis"),
                (f"residual_{j}", "data − fit", (-size, size), "RdBu_r"),
            ]
        )
    return panel_figure(section, rows)


def convergence_figure(result: Gathered) -> Figure:
    stages = [stage for stage in result.summary["stages"] if stage["history"]]
    figure = Figure(figsize=(3.7 * len(stages), 3), layout="constrained")
    for axes, stage in zip(figure.subplots(1, len(stages), squeeze=False)[0], stages, strict=True):
        axes.semilogy(stage["history"], ".-")
        axes.set(title=stage["name"], xlabel="iteration", ylabel="objective")
        axes.xaxis.get_major_locator().set_params(integer=True)
    return figure


def result_figures(result: Gathered) -> dict[str, Figure]:
    section = result_section(result)
    return {
        "fields": fields_figure(result, section),
        "fit": fit_figure(result, section),
        "convergence": convergence_figure(result),
    }


def draw_comparison(
    path: str | PathLike[str],
    truth: Mapping[str, FieldLike],
    estimates: Mapping[str, Mapping[str, fem.Function]],
) -> None:
    """Save a picture with a row for each true field and a column for each labelled estimate.

    An estimate is anything that gives functions by name, such as a `Result`. Collective.
    """
    space = space_of(next(iter(estimates.values()))[next(iter(truth))].function_space.mesh)
    arrays = {}
    for name, field in truth.items():
        arrays[f"true {name}"] = space.gather(vertex_values(field, space, name))
        for label, estimate in estimates.items():
            arrays[f"{label} {name}"] = space.gather(function_values(estimate[name], space, name))
    mesh = gather_mesh(space)

    def draw() -> None:
        assert mesh is not None
        centre = arrays["true rho0" if "rho0" in truth else next(iter(arrays))]
        section = Section(mesh, arrays, focus_of(mesh, centre))
        rows: list[list[Panel]] = []
        for name in truth:
            low, high = value_range(section.arrays[f"true {name}"])
            limits = (low - 0.1 * (high - low), high + 0.1 * (high - low))
            symbol, labels = SYMBOLS.get(name, name), ["true", *estimates]
            rows.append([(f"{k} {name}", f"{symbol}, {k}", limits, "viridis") for k in labels])
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        panel_figure(section, rows).savefig(path, dpi=90)

    only_root(space.comm, draw)
