"""A script for `run_script` that calls the meshers, in units of the coarse edge length.

They print, write into the working folder, set signal handlers, need their seed fixed, cannot be
interrupted, and may crash.
"""

import ctypes
import itertools
import mmap
import os
import platform
import sys

import numpy as np

Job = dict[str, np.ndarray]

# Later passes of fTetWild's optimiser cost as much as the first ones and gain little.
PASSES = 8

# The C++ function behind std::random_device, and what stands in for it.
RANDOM_DEVICE = b"_ZNSt13random_device9_M_getvalEv"
FIXED_SEED = ctypes.CFUNCTYPE(ctypes.c_uint, ctypes.c_void_p)(lambda _: 1)


def fix_seed(library: str) -> None:
    """Make a loaded library's std::random_device return a constant, in this process only.

    fTetWild shuffles its input with a seed from there and offers no way to set it, so each run
    would give another mesh. This redirects the library's own link to that function. It needs
    64-bit glibc; elsewhere meshes are as good but not repeatable.
    """
    if platform.libc_ver()[0] != "glibc" or platform.machine() not in ("x86_64", "aarch64"):
        return

    def words(address: int, count: int) -> list[int]:
        return list((ctypes.c_uint64 * count).from_address(address))

    base, _, dynamic = words(ctypes.CDLL(library)._handle, 3)  # struct link_map
    entries = (words(address, 2) for address in itertools.count(dynamic, 16))
    table = {tag: value for tag, value in itertools.takewhile(lambda entry: entry[0], entries)}
    # DT_JMPREL, DT_PLTRELSZ, DT_SYMTAB and DT_STRTAB in the ELF specification.
    links, length, symbols, names = (table.get(tag, 0) for tag in (23, 2, 6, 5))
    if min(links, symbols, names) < base:
        return
    for link in range(links, links + length, 24):
        offset, info = words(link, 2)
        name = ctypes.c_uint32.from_address(symbols + 24 * (info >> 32)).value
        if ctypes.string_at(names + name) == RANDOM_DEVICE:
            slot = base + offset
            page = ctypes.c_void_p(slot - slot % mmap.PAGESIZE)
            writable = mmap.PROT_READ | mmap.PROT_WRITE
            if ctypes.CDLL(None).mprotect(page, ctypes.c_size_t(mmap.PAGESIZE), writable) == 0:
                target = ctypes.cast(FIXED_SEED, ctypes.c_void_p).value
                ctypes.c_void_p.from_address(slot).value = target


def tetrahedra(job: Job) -> tuple[np.ndarray, np.ndarray]:
    import pytetwild

    fix_seed(pytetwild.PyfTetWildWrapper.__file__)
    return pytetwild.tetrahedralize(
        job["points"],
        job["facets"].astype(np.int32),
        edge_length_abs=float(job["largest"]),
        epsilon=float(job["envelope"] / np.linalg.norm(np.ptp(job["points"], axis=0))),
        num_threads=1,
        num_opt_iter=PASSES,
        bg_vertices=job.get("size_points"),
        bg_tets=job.get("size_cells"),
        bg_values=job.get("sizes"),
    )


def triangles(job: Job) -> tuple[np.ndarray, np.ndarray]:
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
    job = dict(np.load("job.npz"))
    points, cells = tetrahedra(job) if job["points"].shape[1] == 3 else triangles(job)
    np.savez("answer.npz", points=points, cells=cells)
