"""Time whole commands as a user runs them, with no mesh in the cache, beside release bd942af."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import human_outlines
import meshio
import nibabel
import numpy as np
import rat_gliomas
import tissue_movie
import virtual_patients
from nilearn import datasets

from tumor_fem.io.mesh_files import read_mesh_arrays
from tumor_fem.io.meshing.tetrahedra.shapes import outer_faces

RELEASED = Path(__file__).resolve().parent.parent / ".venv/released"


def command(*words: object, released: bool = False, ranks: int = 1) -> dict:
    """The seconds of one `tumor-fem`, and the peak gigabytes of its largest process."""
    environment = os.environ | {"TUMOR_FEM_MESH_CACHE_MB": "0"}
    environment["PYTHONPATH"] = str(RELEASED) if released else ""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    line = [*launcher, sys.executable, "-P", "-m", "tumor_fem", *map(str, words), "--overwrite"]
    start = time.perf_counter()
    process = subprocess.Popen(line, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: {' '.join(line)}")
    return {"seconds": time.perf_counter() - start, "peak_gb": usage.ru_maxrss / 2**20}


def reconstruct(case: Path, released: bool = False, ranks: int = 1) -> dict:
    out = case.with_name(f"fit_{released}")
    found = command("reconstruct", case, "--out", out, "--quiet", released=released, ranks=ranks)
    with np.load(out / "result.npz") as result:
        return found | {"vertices": len(result["mesh/points"])}


def quickest(runs: list[dict]) -> dict:
    return min(runs, key=lambda run: run["seconds"])


def compare(what: str, slow: dict, fast: dict) -> None:
    before, after = slow["seconds"], fast["seconds"]
    print(f"{what}: {before / after:.2f} × ({after:.1f} s against {before:.1f} s)")


def rat(folder: Path | None) -> dict:
    """The first four visits of a rat. The runs alternate, and the quickest of three counts."""
    if folder is None:
        print("a rat: left out; name its folder with --rat")
        return {}
    days, scans, skull = rat_gliomas.read(folder)
    with TemporaryDirectory() as scratch:
        case = Path(scratch, "rat/case.toml")
        rat_gliomas.write_case(case.parent, days[:4], scans[:4], skull | scans[:4].any(axis=0))
        pairs = [(reconstruct(case, released=True), reconstruct(case)) for _ in range(3)]
    released, ours = (quickest(list(runs)) for runs in zip(*pairs, strict=True))
    compare("reconstruct on a rat, against the release", released, ours)
    return {"released": released, "product": ours}


def patient(folder: Path | None) -> dict:
    """Two outlines of a glioblastoma, fitted and then forecast half a gap ahead."""
    if folder is None:
        print("a patient: left out; name a folder with --patient")
        return {}
    found = {}
    with TemporaryDirectory() as scratch:
        case = Path(scratch, "patient/case.toml")
        day, *_ = human_outlines.write_case(case.parent, folder, rims=False)
        for name, released in (("released", True), ("product", False)):
            run = reconstruct(case, released)
            words = ["--result", case.with_name(f"fit_{released}"), "--times", day, 1.5 * day]
            words += ["--threshold", human_outlines.THRESHOLD, "--out", case.with_name(name)]
            run["seconds"] += command("forecast", case, *words, released=released)["seconds"]
            found[name] = run
    compare("a patient's fit and forecast, against the release", *found.values())
    return found


def movie(file: Path | None) -> dict:
    if file is None:
        print("the movie: left out; name its file with --movie")
        return {}
    with TemporaryDirectory() as scratch:
        case = Path(scratch, "movie/case.toml")
        tissue_movie.write_case(case.parent, file)
        released, ours = reconstruct(case, released=True), reconstruct(case)
    compare("reconstruct on the movie, against the release", released, ours)
    return {"released": released, "product": ours}


@contextmanager
def whole_brain() -> Iterator[Path]:
    with TemporaryDirectory() as scratch:
        folder = Path(scratch, "brain")
        virtual_patients.write_case(folder, virtual_patients.grow(0, 3), "white", 0)
        yield folder / "case.toml"


def brain() -> dict:
    with whole_brain() as case:
        ours, two = reconstruct(case), reconstruct(case, ranks=2)
        released = reconstruct(case, released=True)
    compare("reconstruct on a whole brain, against the release", released, ours)
    compare("the same, 2 ranks against 1", ours, two)
    print(f"{ours['vertices']:,} vertices, peak {ours['peak_gb']:.2f} GB on one rank")
    return {"released": released, "product": ours, "two_ranks": two}


def finer_brain() -> dict:
    """The same case with ten times the vertices."""
    with whole_brain() as case:
        usual = virtual_patients.SIZES[3]
        case.write_text(case.read_text().replace(usual, "size = 3.85\nfine_size = 1.05"))
        found = reconstruct(case)
    print("{vertices:,} vertices: {seconds:.0f} s, peak {peak_gb:.2f} GB".format(**found))
    return found


def meshing(mesh_file: str) -> dict:
    """The boundary of a mesh as an STL file, beside the ICBM152 mask."""
    if not Path(mesh_file).is_file():
        print("a folded surface: left out; name a mesh with --mesh-3d")
        return {}
    mesh, found = read_mesh_arrays(Path(mesh_file)), {}
    with TemporaryDirectory() as scratch:
        surface, mask = Path(scratch, "surface.stl"), Path(scratch, "mask.nii.gz")
        faces = [("triangle", outer_faces(mesh.cells)[0])]
        meshio.write(surface, meshio.Mesh(mesh.points, faces), binary=True)
        nibabel.save(datasets.load_mni152_brain_mask(), mask)
        for file in (surface, mask):
            words = ("mesh", file, "--out", file.with_name("mesh.xdmf"), "--quiet")
            found[file.name] = quickest([command(*words) for _ in range(2)])
    compare("meshing the ICBM152 mask, against a folded surface", *found.values())
    return found
