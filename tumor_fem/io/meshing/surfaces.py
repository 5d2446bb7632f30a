"""Check that a triangle surface is closed, and turn its faces out of the volume it encloses."""

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.io.mesh_files.checks import row_keys
from tumor_fem.io.meshing.boundary import Boundary, connected_rows


def closed_surface(
    points: np.ndarray, triangles: np.ndarray, name: str, notes: list[str]
) -> Boundary:
    """A shell inside another bounds a cavity, whichever way it faces."""
    surface = _without_repeats(_welded(points, triangles, name), notes)
    edges, edge, uses = _edges(surface.facets)
    if count := np.count_nonzero(uses % 2):
        raise InputError(
            f"{name}: the surface is not closed: it has {count:,} open edge(s); "
            "fill its holes, or mesh a mask of the same region"
        )
    if count := np.count_nonzero(uses > 2):
        notes.append(
            f"the surface touches itself at {count:,} edge(s), which some programs count as open "
            "edges; it has no holes, so it was filled"
        )
    surface, shell = _consistent(surface, edges, edge, uses, name)
    volumes = np.bincount(shell, surface.cones)
    cavity = _depths(surface, shell, volumes) % 2 == 1
    surface = _flipped(surface, ((volumes < 0) != cavity)[shell])
    if not surface.volume > 1e-9 * np.ptp(surface.points, axis=0).max() ** 3:
        raise InputError(f"{name}: the surface encloses no volume")
    return surface


def _welded(points: np.ndarray, triangles: np.ndarray, name: str) -> Boundary:
    """Merge the copies of a point, which STL stores for every triangle."""
    if triangles.size == 0:
        raise InputError(f"{name}: the file has no triangles")
    if triangles.min() < 0 or triangles.max() >= len(points):
        raise InputError(f"{name}: some triangles refer to points that do not exist")
    if not np.isfinite(points[triangles]).all():
        raise InputError(f"{name}: some points have NaN or infinite coordinates")
    surface = Boundary(points, triangles).subset(np.arange(len(triangles)))
    tolerance = 1e-9 * np.ptp(surface.points, axis=0).max() or 1.0
    boxes = np.rint((surface.points - surface.points[0]) / tolerance).astype(np.int64)
    _, first, number = np.unique(boxes, axis=0, return_index=True, return_inverse=True)
    triangles = number.ravel()[surface.facets]
    keep = np.flatnonzero(np.diff(np.sort(triangles, axis=1)).all(axis=1))
    if keep.size == 0:
        raise InputError(f"{name}: every triangle has zero area")
    return Boundary(surface.points[first], triangles).subset(keep)


def _edges(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Three directed edges for each face, a number for each undirected edge, and its uses."""
    edges = faces[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    keys = row_keys(np.sort(edges, axis=1))
    return edges, *np.unique(keys, return_inverse=True, return_counts=True)[1:]


def _without_repeats(surface: Boundary, notes: list[str]) -> Boundary:
    """Keep one copy of each face. Back-to-back copies cancel, unless the surface needs them."""
    faces = surface.facets
    _, first, copy_of = np.unique(row_keys(np.sort(faces)), return_index=True, return_inverse=True)
    rising = (faces < np.roll(faces, 1, axis=1)).sum(axis=1) == 1
    two_sided = (np.bincount(copy_of, rising) > 0) & (np.bincount(copy_of, ~rising) > 0)
    keep = np.ones(len(first), dtype=bool)
    while (keep & two_sided).any() and (loose := _loose(faces[first[keep]], two_sided[keep])).any():
        keep[keep] = ~loose
    if keep.any() and not keep.all():
        notes.append(f"dropped {np.sum(~keep):,} pair(s) of faces that lay back to back")
        first = first[keep]
    return surface.subset(np.sort(first))


def _loose(faces: np.ndarray, two_sided: np.ndarray) -> np.ndarray:
    """The sheets of two-sided faces that leave edges open: fins, or else walls between parts."""
    _, edge, uses = _edges(faces)
    edge, loose = edge.reshape(-1, 3)[two_sided], np.zeros(len(faces), dtype=bool)
    ends, links = uses[edge] % 2 == 1, edge
    if (free := uses[edge] == 1).any():
        # A fin stops where it meets the surface, which may be two-sided too.
        apart = len(uses) + np.arange(edge.size).reshape(-1, 3)
        ends, links = free, np.where(uses[edge] == 2, edge, apart)
    sheet = connected_rows(links)
    loose[two_sided] = np.isin(sheet, sheet[ends.any(axis=1)])
    return loose


def _consistent(
    surface: Boundary, edges: np.ndarray, edge: np.ndarray, uses: np.ndarray, name: str
) -> tuple[Boundary, np.ndarray]:
    """Make neighbours face the same way, and number the shells that they form."""
    count = len(surface.facets)
    order = np.argsort(edge, kind="stable")
    left, right = order[uses[edge[order]] == 2].reshape(-1, 2).T
    clash = edges[left, 0] == edges[right, 0]
    # Node 2t is triangle t as it is, and 2t + 1 the same flipped. Linked nodes agree.
    links = np.column_stack([2 * (left // 3), 2 * (right // 3) + clash])
    nodes = np.arange(2 * count)
    group = connected_rows(np.vstack([np.column_stack([nodes, nodes]), links, links ^ 1]))
    kept, flipped = group[: 2 * count].reshape(-1, 2).T
    if (kept == flipped).any():
        raise InputError(f"{name}: the surface is one-sided, so it has no inside")
    shell = np.unique(np.minimum(kept, flipped), return_inverse=True)[1]
    return _flipped(surface, flipped < kept), shell


def _flipped(surface: Boundary, flip: np.ndarray) -> Boundary:
    facets = np.where(flip[:, None], surface.facets[:, ::-1], surface.facets)
    return Boundary(surface.points, facets)


def _depths(surface: Boundary, shell: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """How many other shells enclose each shell."""
    order = np.argsort(shell, kind="stable")
    # In this layout the triangles vary fastest, as `_winding_number` wants them.
    triangles = np.asfortranarray(surface.points[surface.facets[order]])
    shells = np.split(triangles, np.cumsum(np.bincount(shell))[:-1])
    low = np.array([corners.min(axis=(0, 1)) for corners in shells])
    high = np.array([corners.max(axis=(0, 1)) for corners in shells])
    depths = np.zeros(len(shells), dtype=int)
    for i, corners in enumerate(shells):
        boxed = ((low <= low[i]) & (high >= high[i])).all(axis=1)
        for j in np.flatnonzero(boxed & (np.abs(volumes) > abs(volumes[i]))):
            depths[i] += abs(_winding_number(shells[j] - corners[0].mean(axis=0))) > 0.5
    return depths


def _winding_number(corners: np.ndarray) -> float:
    """How often triangles wrap the origin, from their solid angles."""
    rays = corners.transpose(1, 2, 0)
    a, b, c = rays / np.sqrt(np.einsum("ijt,ijt->it", rays, rays)).clip(min=1e-300)[:, None]
    triple = sum(a[i] * (b[i - 2] * c[i - 1] - b[i - 1] * c[i - 2]) for i in range(3))
    cosines = (a * (b + c) + b * c).sum(axis=0)
    return float(np.arctan2(triple, 1 + cosines).sum() / (2 * np.pi))
