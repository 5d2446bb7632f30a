"""The mesh's tissues on slices, with the first visit's tumour. Serial."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from tumor_fem.case.frame import Frame
from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.observations.regular_points import RegularPoints
from tumor_fem.report.check_pictures import contour, label_plane
from tumor_fem.report.check_visits import Visit
from tumor_fem.report.drawing.tiles import Row, Tile, finish, new_axes

_PIXELS = 280
_TUMOUR = "#ff4538"
# The first three suit grey matter, white matter and fluid.
_COLOURS = [*map(to_rgb, ("#8a8a8a", "#f2efe6", "#2f7fe0")), *colormaps["Set2"].colors[:7]]
_MOST_IN_LEGEND = 7


def tissue_row(
    mesh: MeshArrays, records: Sequence[dict[str, Any]], visits: Sequence[Visit], frame: Frame
) -> Row | None:
    """In 3D through the first tumour, and through the mesh's middle, where the ventricles are."""
    dim = mesh.points.shape[1]
    if mesh.tags is None or dim == 1:
        return None
    middle = (mesh.points.min(axis=0) + mesh.points.max(axis=0)) / 2
    first = visits[0] if visits else None
    picture = _Picture(mesh, records, first, frame)
    if dim == 2:
        tiles = [picture.tile(middle, [0, 1], "the tissues")]
    else:
        tiles = [
            picture.tile(
                focus, [k for k in range(3) if k != axis], f"{'xyz'[axis]} = {focus[axis]:.4g}"
            )
            for focus in ([first.tumours[0].centre] if first else []) + [middle]
            for axis in (2, 1, 0)
        ]
    colours = {(record["tag"] - 1) % len(_COLOURS) for record in records}
    remarks = ["Red: the first visit's tumour."] * bool(first)
    remarks += ["Some tags share a colour."] * (len(colours) < len(records))
    return Row("", " ".join(remarks), tiles)


class _Picture:
    def __init__(
        self, mesh: MeshArrays, records: Sequence[dict[str, Any]], first: Visit | None, frame: Frame
    ) -> None:
        assert mesh.tags is not None
        self._mesh, self._first, self._cut = mesh, first, frame.cut
        self._in_world = frame.first is not None and not frame.first[1].plain
        self._colours = np.array(_COLOURS)[(mesh.tags - 1) % len(_COLOURS)]
        self._legend = [
            Patch(
                facecolor=_COLOURS[(record["tag"] - 1) % len(_COLOURS)],
                edgecolor="k",
                label=record["name"] or str(record["tag"]),
            )
            for record in records
        ]

    def tile(self, focus: np.ndarray, plane: list[int], title: str) -> Tile:
        mesh, axes = self._mesh, new_axes(height=3.4)
        low, high = mesh.points.min(axis=0)[plane], mesh.points.max(axis=0)[plane]
        low, high = low - 0.08 * max(high - low), high + 0.08 * max(high - low)
        shape = np.ceil(_PIXELS * (high - low) / max(high - low)).astype(int)
        # In 3D the picture is a lattice that is one point thick.
        counts, steps, origin = np.ones(len(focus), int), np.ones(len(focus)), focus.astype(float)
        counts[plane], steps[plane] = shape, (high - low) / shape
        origin[plane] = low + steps[plane] / 2
        pixels = np.zeros((shape.prod(), 3))
        lattice = RegularPoints(tuple(counts), origin, np.diag(steps))
        for index, cells, _ in lattice.in_cells(mesh.points, mesh.cells, 1e-7, 0):
            pixels[index] = self._colours[cells]
        extent = low[0], high[0], low[1], high[1]
        axes.imshow(pixels.reshape(*shape, 3).swapaxes(0, 1), origin="lower", extent=extent)
        if self._first:
            tumour = self._first.tumours[0]
            points = origin + np.indices(tuple(counts)).reshape(len(counts), -1).T * steps
            values = np.nan_to_num(tumour.at(points)).reshape(shape)
            contour(np.array([low, high]), values, tumour.level, axes, colors=_TUMOUR)
        flat = [k for k in range(3) if k != (self._cut or [2])[0]]
        label_plane(axes, extent, plane if len(focus) == 3 else flat, self._in_world)
        if len(self._legend) <= _MOST_IN_LEGEND:
            style = {"fontsize": 7, "frameon": False, "handlelength": 1, "columnspacing": 1}
            axes.figure.legend(
                handles=self._legend, loc=(0.2, 0.88), ncols=_MOST_IN_LEGEND, **style
            )
        return finish(axes, title)
