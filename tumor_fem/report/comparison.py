"""A picture of estimates beside the truth."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path

from dolfinx import fem

from tumor_fem.function_space import space_of
from tumor_fem.io.dolfinx_mesh import gather_mesh
from tumor_fem.model.fields import FieldLike, function_values, vertex_values
from tumor_fem.parallel import only_root
from tumor_fem.report.drawing.panels import Panel, draw
from tumor_fem.report.drawing.scales import value_range
from tumor_fem.report.drawing.sections import Section, focus_of
from tumor_fem.report.drawing.tiles import Row, save_rows
from tumor_fem.report.wording import symbol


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

    def write() -> None:
        assert mesh is not None
        centre = arrays["true rho0" if "rho0" in truth else next(iter(arrays))]
        section, rows = Section(mesh, focus_of(mesh, centre)), []
        for name in truth:
            low, high = value_range(section.visible(arrays[f"true {name}"]))
            limits = (low - 0.1 * (high - low), high + 0.1 * (high - low))
            shown, labels = symbol(name), ["true", *estimates]
            panels = [
                Panel(f"{shown}, {k}", arrays[f"{k} {name}"], limits, quantity=shown)
                for k in labels
            ]
            rows.append(Row(shown, "", [draw(section, panel) for panel in panels]))
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        save_rows(Path(path), rows)

    only_root(space.comm, write)
