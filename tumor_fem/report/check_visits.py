"""Each visit as its files give it, so also where it lies outside the mesh. Serial."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest

import numpy as np
from scipy.spatial import KDTree

from tumor_fem.case.backgrounds import behind_visit
from tumor_fem.case.loading import Case
from tumor_fem.case.snapshots import read_snapshot
from tumor_fem.io.images.grids import Grid, values_at
from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.observations.observation import Observation
from tumor_fem.report.result_pictures import spread_out
from tumor_fem.report.slices import MOST_FRAMES
from tumor_fem.report.wording import of_what

#: Gives values at points in the mesh's coordinates.
Lookup = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Tumour:
    """One snapshot, outlined at `level`. `box` has the corners of what lies above that."""

    name: str
    at: Lookup
    level: float
    box: np.ndarray
    centre: np.ndarray


@dataclass(frozen=True, eq=False)
class Visit:
    """The snapshots of one time, and what to draw them over. `in_world` means RAS coordinates."""

    time: float
    tumours: list[Tumour]
    behind: Lookup | None
    behind_name: str
    in_world: bool


def visits_of(
    case: Case, mesh: MeshArrays, on_vertices: dict[Observation, np.ndarray]
) -> Iterator[Visit]:
    """At most `MOST_FRAMES`, in order. Data that are no image are taken from the vertices."""
    frame, domain = case.domain.frame, case.settings["domain"]
    pairs = list(zip_longest(on_vertices, case.scans))
    times = sorted({seen.time for seen in on_vertices})
    for time in (times[k] for k in spread_out(len(times), MOST_FRAMES)):
        own, tumours = [pair for pair in pairs if pair[0].time == time], []
        for seen, entry in sorted(own, key=lambda pair: pair[0].threshold or 0):
            samples = entry and read_snapshot(entry, frame)
            level, at = case.readings[seen].level, partial(_nearest, mesh.points, on_vertices[seen])
            inside = mesh.points[on_vertices[seen] > level]
            if samples and isinstance(samples.layout, Grid):
                at = partial(samples.layout.nearest, samples.values)
                inside = samples.layout.points(samples.values > level)
            inside = inside if len(inside) else mesh.points
            # The middle of two separate masses lies in neither.
            centre = inside[np.argmin(np.linalg.norm(inside - inside.mean(axis=0), axis=1))]
            box = np.array([inside.min(axis=0), inside.max(axis=0)])
            words = f"outline at {seen.threshold:g}" if seen.threshold else f"above {level:.3g}"
            tumours.append(
                Tumour(f"{seen.name}{of_what(vars(seen))}, {words}", at, level, box, centre)
            )
        entries = sorted((entry for _, entry in own if entry), key=lambda e: "mask" not in e)
        if found := behind_visit(entries[0] if entries else {}, domain, frame):
            name, image = str(found[0]), found[1]
            at = partial(values_at, image, cut=frame.cut, name=name)
            yield Visit(time, tumours, at, name, not image.plain)
        else:
            yield Visit(time, tumours, None, "", False)


def _nearest(vertices: np.ndarray, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    return values[KDTree(vertices).query(points)[1]]
