"""Time tumor_fem's objective and gradient in (μ, ξ): time_product.py MESH GAMMA SOLVES [MB]."""

import json
import resource
import sys
import time

from common import best_time, product_gradient
from petsc4py import PETSc

from tumor_fem.inverse.gradient_check import check_directions

mesh_name, gamma, solves, *budget = sys.argv[1:]
settings = {"memory_mb": float(budget[0])} if budget else {}
misfit, fields = product_gradient(mesh_name, gamma, int(solves), **settings)
space, implicit = misfit.sweeper.space, misfit.sweeper.implicit
PETSc.Log.begin()
peaks, floors = [], []


def linear_seconds() -> float:
    return PETSc.Log.Event("KSPSolve").getPerfInfo()["time"]


def gradient() -> None:
    before, start = linear_seconds(), time.perf_counter()
    implicit.iterations = 0
    misfit.gradient(fields, ["mu", "xi"])
    floors.append((linear_seconds() - before) / (time.perf_counter() - start))
    peaks.append(space.comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20)


gradient()
small = space.vertex_count * int(solves) < 2e6
report = {"seconds": best_time(gradient, 5 if small else 2), "vertices": space.vertex_count}
report |= {"peak_gb": peaks, "linear_share": floors[-1], "iterations": implicit.iterations}
if small:
    checks = check_directions(misfit, fields, {name: 10 * fields[name] for name in ("mu", "xi")})
    report["taylor_order"] = min(check.order for check in checks.values())
    slopes = misfit.gradient(fields, ["mu"])[1]["mu"]
    report["slope"] = space.comm.allreduce(slopes @ fields["mu"][: space.owned])
if space.comm.rank == 0:
    print(json.dumps(report))
