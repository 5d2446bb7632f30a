"""Each visit's tumour over its anatomy, with the mesh's outline and the visit before. Serial."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from tumor_fem.io.images.grids import Slice
from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.report.check_visits import Tumour, Visit
from tumor_fem.report.drawing.mesh_lattice import MeshOnLattice
from tumor_fem.report.drawing.panels import BLUE, GREY
from tumor_fem.report.drawing.scales import DIMMED, greys
from tumor_fem.report.drawing.tiles import Row, Tile, finish, new_axes
from tumor_fem.report.drawing.viewer import RAS, Frame, Lattice, Outline, Viewer
from tumor_fem.report.wording import moment

_PIXELS = 280
_MESH, _BEFORE = "#35d0ff", "#7dff6b"
_COLOURS = {"red": "#ff4538", "yellow": "#ffe11a", "violet": "#d27bff"}
_LETTERS = {"c": "white", "ha": "center", "va": "center", "bbox": {"fc": "k", "lw": 0, "pad": 1}}

#: A visit with the outermost tumour of the one before it, if there is one.
Step = tuple[Visit, Tumour | None]


def check_pictures(
    mesh: MeshArrays, visits: Sequence[Visit], cut: Slice | None, origin: str | None
) -> tuple[list[Row], Viewer | None]:
    """A row of pictures for each visit, and in 3D a viewer of them all."""
    dim = mesh.points.shape[1]
    steps = list(zip(visits, [None, *(visit.tumours[0] for visit in visits)], strict=False))
    seen = np.vstack([mesh.points, *(t.box for visit in visits for t in visit.tumours)])
    margin = 0.08 * np.ptp(seen, axis=0).max()
    box, viewer = np.array([seen.min(axis=0) - margin, seen.max(axis=0) + margin]), None
    if dim == 3 and visits:
        lattice = Lattice(*box)
        inside = np.isfinite(MeshOnLattice(mesh, lattice)(np.zeros(len(mesh.points))))
        tiles = [_slices(step, box, lattice, inside.reshape(lattice.shape)) for step in steps]
        sides = RAS if visits[0].in_world else None
        frames = _frames(steps, lattice, inside, origin)
        viewer = Viewer(lattice, frames, visits[-1].tumours[0].centre, sides)
    elif dim == 2:
        axes = [k for k in range(3) if k != (cut or [2])[0]]
        edge = partial(_draw_edge, mesh)
        tiles = [[_map(step, box, np.zeros(2), [0, 1], axes, edge, "")] for step in steps]
    else:
        tiles = [[_curves(step, mesh)] for step in steps]
    rows = [
        Row(moment(visit.time, origin), _caption(visit, dim), own)
        for visit, own in zip(visits, tiles, strict=True)
    ]
    return rows, viewer


def _coloured(visit: Visit) -> Iterator[tuple[Tumour, str, str]]:
    """Each tumour with its colour's name and value."""
    for k, tumour in enumerate(visit.tumours):
        yield tumour, *list(_COLOURS.items())[k % len(_COLOURS)]


def _caption(visit: Visit, dim: int) -> str:
    if dim == 1:
        return "; ".join(tumour.name for tumour in visit.tumours)
    parts = [f"{word.capitalize()}: {tumour.name}." for tumour, word, _ in _coloured(visit)]
    return " ".join([*parts, f"Grey: {visit.behind_name}." * bool(visit.behind)])


def _frames(
    steps: list[Step], lattice: Lattice, inside: np.ndarray, origin: str | None
) -> Iterator[Frame]:
    points = lattice.points
    for visit, before in steps:
        lines = [Outline(inside, _MESH, "mesh")]
        if before is not None:
            lines.append(Outline(before.at(points), _BEFORE, "the visit before", before.level))
        lines += [Outline(t.at(points), c, t.name, t.level) for t, _, c in _coloured(visit)]
        backdrop = visit.behind(points) if visit.behind else 1.0 * inside
        yield Frame(moment(visit.time, origin), backdrop, outlines=lines)


def _slices(step: Step, box: np.ndarray, lattice: Lattice, inside: np.ndarray) -> list[Tile]:
    """Across z, y and x, through the middle of the visit's tumour."""
    focus, tiles = step[0].tumours[0].centre, []
    for axis in (2, 1, 0):
        plane = [k for k in range(3) if k != axis]
        section = inside.take(lattice.nearest(focus)[axis], axis)
        edge = partial(contour, box[:, plane], 1.0 * section, 0.5, colors=_MESH)
        tiles.append(
            _map(step, box, focus, plane, plane, edge, f"{'xyz'[axis]} = {focus[axis]:.4g}")
        )
    return tiles


def _map(
    step: Step,
    box: np.ndarray,
    focus: np.ndarray,
    plane: list[int],
    world: list[int],
    draw_mesh: Callable[[Axes], None],
    title: str,
) -> Tile:
    """The picture along the mesh's axes `plane`, which are the world's axes `world`."""
    (visit, before), (low, high) = step, box[:, plane]
    shape = np.ceil(_PIXELS * (high - low) / (high - low).max()).astype(int)
    points = np.tile(focus.astype(float), (shape.prod(), 1))
    points[:, plane] = low + (np.indices(shape).reshape(2, -1).T + 0.5) * (high - low) / shape
    axes, extent = new_axes(height=3.4), (low[0], high[0], low[1], high[1])
    grey = DIMMED * greys(visit.behind(points)) if visit.behind else np.zeros(len(points))
    axes.imshow(grey.reshape(shape).T, "gray", vmin=0, vmax=1, origin="lower", extent=extent)
    draw_mesh(axes)
    lines = [(before, _BEFORE, "--")] if before else []
    for tumour, colour, style in [*lines, *((t, c, "-") for t, _, c in _coloured(visit))]:
        values = np.nan_to_num(tumour.at(points)).reshape(shape)
        contour(box[:, plane], values, tumour.level, axes, colors=colour, linestyles=style)
    label_plane(axes, extent, world, visit.in_world)
    return finish(axes, title or "the tumour and the mesh")


def label_plane(axes: Axes, extent: tuple[float, ...], world: list[int], in_world: bool) -> None:
    """Name the two axes of the `world` that a picture shows, and the patient's sides."""
    if in_world:
        places = ((0.04, 0.5), (0.96, 0.5), (0.5, 0.04), (0.5, 0.95))
        for letter, place in zip(RAS[world[0]] + RAS[world[1]], places, strict=True):
            axes.text(*place, letter, transform=axes.transAxes, **_LETTERS)
    axes.set(xlim=extent[:2], ylim=extent[2:])
    for axis, index in zip((axes.xaxis, axes.yaxis), world, strict=True):
        axis.set_label_text("xyz"[index], fontsize=8)


def contour(box: np.ndarray, values: np.ndarray, level: float, axes: Axes, **style: str) -> None:
    if (values > level).any() and (values < level).any():
        extent = tuple(box.T.ravel())
        axes.contour(values.T, [level], origin="lower", extent=extent, linewidths=1.2, **style)


def _draw_edge(mesh: MeshArrays, axes: Axes) -> None:
    edges = np.sort(mesh.cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
    edges, uses = np.unique(edges, axis=0, return_counts=True)
    axes.add_collection(LineCollection(mesh.points[edges[uses == 1]], colors=_MESH, linewidths=1.2))


def _curves(step: Step, mesh: MeshArrays) -> Tile:
    (visit, before), axes, points = step, new_axes(), np.sort(mesh.points, axis=0)
    if before is not None:
        axes.plot(points, before.at(points), "--", color=GREY, linewidth=1)
    for tumour in visit.tumours:
        axes.plot(points, tumour.at(points), ".-", color=BLUE, linewidth=1, markersize=3)
    axes.set_xlabel("x", fontsize=8, labelpad=1)
    return finish(axes, "density")
