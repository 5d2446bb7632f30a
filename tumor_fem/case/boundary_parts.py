"""The parts of the boundary that a case names: a box's sides, or tagged facets. Collective."""

from pathlib import Path

import numpy as np
from dolfinx.mesh import MeshTags
from scipy.spatial import KDTree

from tumor_fem.case.domain import Domain
from tumor_fem.case.schema import Settings
from tumor_fem.case.values import SIDES
from tumor_fem.errors import InputError
from tumor_fem.io.mesh_files import read_facet_points
from tumor_fem.model.boundary import facets_between
from tumor_fem.parallel import from_root, joined, total

# A file in single precision places a point to within this share of the mesh's size.
_ROUNDING = 1e-6


def facets_file(domain: Settings) -> Path | None:
    return domain.get("facets") or domain.get("mesh")


def boundary_parts(domain: Domain, settings: Settings) -> tuple[dict[int, float | str], MeshTags]:
    """The model's `boundary` and `facets`, for a [model] boundary that is a table."""
    given, space = settings["model"]["boundary"], domain.space
    path = facets_file(settings["domain"])
    near = _ROUNDING * np.max(space.high - space.low)
    tagged = from_root(domain.comm, lambda: read_facet_points(path, space.dim)) if path else {}
    sides = SIDES[: 2 * space.dim] if "box" in settings["domain"] else ()
    marked = {}
    for tag, part in enumerate(given):
        if part in sides:
            axis, upper = divmod(sides.index(part), 2)
            distances = np.abs(space.points[:, axis] - (space.low, space.high)[upper][axis])
        elif part in tagged:
            distances = KDTree(tagged[part]).query(space.points, distance_upper_bound=2 * near)[0]
        else:
            parts = ", ".join(map(str, [*sides, *tagged]))
            raise InputError(
                f"[model] boundary names the part {part!r}, but "
                + (f"the parts are {parts}" if parts else "there are none; give [domain] facets")
            )
        marked[tag] = distances <= near
        if not total(domain.comm, marked[tag][space.boundary]):
            raise InputError(f"{path}: no facet with the tag {part} lies on the mesh's boundary")
    facets = facets_between(space, marked)
    # A part drops out if later ones hold all its vertices.
    left = joined(domain.comm, np.unique(facets.values))
    return {tag: value for tag, value in enumerate(given.values()) if tag in left}, facets
