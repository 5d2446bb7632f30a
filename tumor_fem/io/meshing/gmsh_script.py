"""A script for `run_script` that fills polygons with triangles, in units of the coarse edge length.

gmsh prints, sets signal handlers, cannot be interrupted, and may crash.
"""

import os
import sys

import numpy as np


def triangles(job: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    import gmsh
    from skimage.measure import points_in_poly

    gmsh.initialize(readConfigFiles=False)
    geo, points, facets = gmsh.model.geo, job["points"], job["facets"]
    corners = [geo.addPoint(x, y, 0) for x, y in points]
    lines = np.array([geo.addLine(corners[a], corners[b]) for a, b in facets])
    for line in lines:
        geo.mesh.setTransfiniteCurve(line, 2)
    members = [job["shells"] == shell for shell in np.unique(job["shells"])]
    loops = [geo.addCurveLoop(lines[member].tolist()) for member in members]
    rings = [points[facets[member, 0]] for member in members]
    starts = np.array([ring[0] for ring in rings])
    contains = np.array([points_in_poly(starts, ring) for ring in rings])
    np.fill_diagonal(contains, False)
    depth = contains.sum(axis=0)
    for outer in np.flatnonzero(depth % 2 == 0):
        holes = np.flatnonzero(contains[outer] & (depth == depth[outer] + 1))
        geo.addPlaneSurface([loops[i] for i in (outer, *holes)])
    geo.synchronize()

    if "sizes" in job:
        x, y = job["size_points"].T
        data = np.hstack([v[job["size_cells"]] for v in (x, y, 0 * x, job["sizes"])])
        view = gmsh.view.add("sizes")
        gmsh.view.addListData(view, "ST", len(data), data.ravel())
        field = gmsh.model.mesh.field.add("PostView")
        gmsh.model.mesh.field.setNumber(field, "ViewTag", view)
        gmsh.model.mesh.field.setAsBackgroundMesh(field)
    options = {"MeshSizeMax": 1, "MeshSizeExtendFromBoundary": 0, "Algorithm": 6, "Smoothing": 3}
    for key, value in options.items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    gmsh.model.mesh.generate(2)

    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(tags)
    cells = np.searchsorted(tags[order], gmsh.model.mesh.getElementsByType(2)[1])
    return coordinates.reshape(-1, 3)[order, :2], cells.reshape(-1, 3)


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    points, cells = triangles(dict(np.load("job.npz")))
    np.savez("answer.npz", points=points, cells=cells)
