"""Time dolfinx-adjoint on the same problem: time_peer.py MESH GAMMA SOLVES [SOLVER ...].

The peer takes backward Euler steps, one for each implicit solve, which is the least work that it
could be given. Each named solver is tried and the fastest is reported.
"""

import json
import sys

import dolfinx_adjoint as peer
import numpy as np
import pyadjoint
import ufl
from common import best_time, setting
from dolfinx import fem

from tumor_fem.function_space import space_of
from tumor_fem.model.fields import vertex_values

mesh_name, gamma, solves, *chosen = sys.argv[1:]
(mesh, reaction, boundary), formulas, span = setting(mesh_name)
space, steps = space_of(mesh), int(solves)
SOLVERS = {
    "cg+icc": {"ksp_type": "cg", "pc_type": "icc"},
    "cg+jacobi": {"ksp_type": "cg", "pc_type": "jacobi"},
    "gmres+ilu": {"ksp_type": "gmres", "pc_type": "ilu"},
    "bcgs+ilu": {"ksp_type": "bcgs", "pc_type": "ilu"},
    "mumps": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
}


def function(name: str, factor: float = 1.0) -> peer.Function:
    made = peer.Function(space.functions, name=name)
    made.x.array[:] = factor * vertex_values(formulas[name], space, name)
    return made


def record(linear: dict) -> tuple:
    """The taped objective, and its controls' values."""
    pyadjoint.get_working_tape().clear_tape()
    pyadjoint.continue_annotation()
    mu, xi, data = function("mu"), function("xi"), function("rho0", 0.7)
    rho, old, v = function("rho0"), function("rho0"), ufl.TestFunction(space.functions)
    law = 1.0 if gamma == "1" else 1 + rho**2
    rate = (1 if reaction == "growth" else -1) * rho * (mu - xi * rho)
    # The vertex rule, as in the product, is also the peer's cheapest quadrature.
    change = (rho - old) * (steps / span) - rate
    residual = change * v * space.dx_vertex
    residual += law * ufl.inner(ufl.grad(rho), ufl.grad(v)) * space.dx_vertex
    bcs = []
    if boundary != "no-flux":
        bcs = [peer.dirichletbc(peer.Function(space.functions), space.boundary)]
    linear = linear | {"ksp_rtol": 1e-8, "ksp_error_if_not_converged": True}
    newton = {"snes_linesearch_type": "basic", "snes_rtol": 1e-7, "snes_error_if_not_converged": 1}
    problem = peer.NonlinearProblem(
        residual, rho, bcs=bcs, petsc_options=linear | newton, adjoint_petsc_options=linear
    )
    objective = 0
    for step in range(1, steps + 1):
        problem.solve()
        peer.assign(rho, old)
        if step in (steps // 2, steps):
            objective += peer.assemble_scalar(0.5 * (rho - data) ** 2 * space.dx_vertex)
    pyadjoint.pause_annotation()
    controls = [pyadjoint.Control(mu), pyadjoint.Control(xi)]
    return pyadjoint.ReducedFunctional(objective, controls), problem


def trial(name: str) -> dict:
    reduced, _problem = record(SOLVERS[name])

    def at(factor: float) -> list[fem.Function]:
        return [function("mu", factor), function("xi", factor)]

    point, found = at(1), {}

    def gradient() -> None:
        found["value"], found["gradient"] = reduced(point), reduced.derivative()

    seconds = best_time(gradient, 3)
    slopes = [g.x.array @ p.x.array for g, p in zip(found["gradient"], point, strict=True)]
    far, near = (reduced(at(1 + h)) - found["value"] - h * sum(slopes) for h in (0.04, 0.02))
    order = float(np.log2(abs(far / near)))
    return {"seconds": seconds, "solver": name, "taylor_order": order, "slope": slopes[0]}


trials = [trial(name) for name in chosen]
tried = {one["solver"]: round(one["seconds"], 2) for one in trials}
print(json.dumps(min(trials, key=lambda one: one["seconds"]) | {"tried": tried}))
