"""From scans to a forecast on the ICBM152 brain. The anatomy is real; THE TUMOUR IS SIMULATED.

    mpirun -n 2 python demos/brain_mri.py [--quick]

It writes five noisy NIfTI scans of a tumour that it grows on a mesh of its own, and then runs the
commands that a user would: mesh, reconstruct without the last scan, and forecast that scan. The
template (Fonov et al. 2009, 2011) comes with the nilearn package.
"""

import argparse
import json
import sys
from datetime import date, timedelta
from pathlib import Path

from mpi4py import MPI

import nibabel
import numpy as np
from nilearn import datasets
from scipy.spatial import KDTree

import tumor_fem as tf
from tumor_fem.cli import main as tumor_fem

WORLD = MPI.COMM_WORLD
ONSET, DAYS = date(2024, 1, 15), [50, 100, 150, 200, 270]
SEED = np.array([30.0, -22.0, 28.0])
DIFFUSION = {1: 0.05, 2: 0.15}  # mm²/day in grey and in white matter
NOISE = 0.02


def near(x: np.ndarray, centre: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-0.5 * np.sum((x.T - centre) ** 2, axis=-1).T / width**2)


def growth(x: np.ndarray) -> np.ndarray:
    """Per day: fast towards the back of the head, slow towards the front."""
    return 0.026 - 0.013 * np.tanh((x[1] - SEED[1]) / 14)


TRUTH = {
    "mu": growth,
    "xi": lambda x: growth(x) / (0.95 + 0.05 * np.sin(x[2] / 12)),
    "rho0": lambda x: 0.4 * near(x, SEED, 5),
}

CASE = """\
[domain]
mesh = "brain.xdmf"
mask = "labels.nii.gz"
background = "t1.nii.gz"

[model]
time_origin = {onset}
diffusion = 0.1        # mm²/day: only a starting guess

[unknowns]
diffusion = "per-tissue"

[forecast]
threshold = 0.4
"""
QUICK = """
[prior]
mu.splines = 130
xi.splines = 130
rho0.splines = 280

[errors]               # these scans have white noise alone, and saying so saves time
smooth = 0
shift = 0
warp = 0
restart = 0

[solver]
time_step = 25
"""


def run(*arguments: object) -> None:
    if WORLD.rank == 0:
        print("\n$ tumor-fem", *arguments, flush=True)
    if status := tumor_fem([str(argument) for argument in arguments]):
        sys.exit(status)


def save(path: Path, values: np.ndarray, affine: np.ndarray) -> None:
    if WORLD.rank == 0:
        nibabel.save(nibabel.Nifti1Image(values, affine), path)
    WORLD.barrier()


def write_anatomy(out: Path, voxel: int) -> tuple[np.ndarray, np.ndarray]:
    """Save the T1 template and a label image: 1 for grey matter, 2 for white."""
    grey, white, t1 = (
        load(resolution=voxel)
        for load in (
            datasets.load_mni152_gm_template,
            datasets.load_mni152_wm_template,
            datasets.load_mni152_template,
        )
    )
    maps = np.array([grey.get_fdata(), white.get_fdata()])
    labels = ((maps.sum(axis=0) > 0.35) * (1 + maps.argmax(axis=0))).astype(np.uint8)
    save(out / "labels.nii.gz", labels, grey.affine)
    save(out / "t1.nii.gz", t1.get_fdata().astype(np.float32), t1.affine)
    return labels, grey.affine


def write_scans(
    out: Path, labels: np.ndarray, affine: np.ndarray, edge: float, case: str
) -> list[Path]:
    """Grow the tumour on a mesh that the reconstruction never sees, and scan it with noise."""
    voxels = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(labels.shape), 0, -1))
    around = np.linalg.norm(voxels - SEED + [0, 7, 0], axis=-1) < 28
    save(out / "truth/around.nii.gz", around.astype(np.uint8), affine)
    sizes = ["--size", 14, "--fine-size", edge, "--tumour", out / "truth/around.nii.gz"]
    run("mesh", out / "labels.nii.gz", *sizes, "--out", out / "truth/mesh.xdmf")
    mesh, tissues = tf.read_mesh(out / "truth/mesh.xdmf")
    model = tf.Model(mesh, diffusion=DIFFUSION, tissues=tissues)
    states = tf.simulate(model, **TRUTH, times=DAYS, solver=tf.Solver(time_step=4))
    random, paths = np.random.default_rng(0), []
    brain = voxels[labels > 0]
    densities = tf.values_at(states, brain)
    # The smooth mesh leaves out a few voxels at the edge; they take their neighbours' values.
    meshed = np.isfinite(densities[0])
    densities = densities[:, meshed][:, KDTree(brain[meshed]).query(brain)[1]]
    for day, density in zip(DAYS, densities, strict=True):
        scan = np.zeros(labels.shape, dtype=np.float32)
        scan[labels > 0] = density + NOISE * random.standard_normal(len(density))
        visit = ONSET + timedelta(days=day)
        paths.append(out / f"scan_{visit}.nii.gz")
        save(paths[-1], scan, affine)
        case += f'\n[[snapshots]]\ntime = {visit}\nfile = "{paths[-1].name}"\n'
    if WORLD.rank == 0:
        (out / "case.toml").write_text(case, encoding="utf-8")
    return paths


def print_verdict(out: Path) -> None:
    image = nibabel.load(out / "fit/rho0.nii.gz")
    density = np.nan_to_num(image.get_fdata()).ravel()
    voxels = nibabel.affines.apply_affine(image.affine, np.indices(image.shape).reshape(3, -1).T)
    miss = float(np.linalg.norm(density @ voxels / density.sum() - SEED))
    scores = json.loads((out / "forecast/summary.json").read_text())["holdout"]["scores"]
    (out / "verdict.json").write_text(json.dumps({"centre_mm": miss, "scores": scores}))
    print(f"\nThe tumour was SIMULATED, with diffusivities {DIFFUSION} mm²/day.")
    print(f"The centre of mass of rho0 is {miss:.1f} mm from the true one.")
    print(f"Open {out / 'fit/report.html'} and {out / 'forecast/forecast.html'}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="coarse voxels and meshes")
    parser.add_argument("--out", type=Path, default=Path("out/simulated_brain"))
    args = parser.parse_args()
    out = args.out
    if WORLD.bcast(out.exists()):
        sys.exit(f"{out} exists; choose another --out" if WORLD.rank == 0 else 1)
    if WORLD.rank == 0:
        (out / "truth").mkdir(parents=True)
        print("The anatomy is the ICBM152 template. The tumour is SIMULATED.")

    voxel, true_edge, edge, far = (3, 4.5, 6.0, 20) if args.quick else (2, 1.7, 2.4, 9)
    case = CASE.format(onset=ONSET) + (QUICK if args.quick else "")
    scans = write_scans(out, *write_anatomy(out, voxel), true_edge, case)
    sizes = ["--size", far, "--fine-size", edge, "--tumour", *scans[:-1]]
    run("mesh", out / "labels.nii.gz", *sizes, "--out", out / "brain.xdmf")
    run("reconstruct", out / "case.toml", "--holdout", "--out", out / "fit")
    options = ["--holdout", "--result", out / "fit", "--samples", 8 if args.quick else 40]
    run("forecast", out / "case.toml", *options, "--out", out / "forecast")
    if WORLD.rank == 0:
        print_verdict(out)


if __name__ == "__main__":
    main()
