"""Solver settings, and the choice of linear solver by problem size and rank count."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field

from petsc4py import PETSc

from tumor_fem.errors import InputError
from tumor_fem.space import Space

# Most vertices, by dimension, for which a kept Cholesky factor beats an incomplete one.
_DIRECT_SERIAL = {1: 10_000_000, 2: 1_000_000, 3: 4_000}
# In parallel every rank holds the whole factor, which pays only on small meshes.
_DIRECT_PARALLEL = {1: 20_000, 2: 20_000, 3: 2_000}
# Above this ratio of diffusion to mass on the diagonal, incomplete factors stop scaling.
_MULTIGRID_STIFFNESS = 300.0

_STEP_OPTIONS = ("snes_", "ksp_", "pc_", "sub_", "mg_", "mat_", "redundant_")


@dataclass(frozen=True)
class Solver:
    """How the equation is solved. The defaults suit most problems.

    Attributes:
        time_step: the longest step; by default an error estimate chooses the steps.
        tolerance: each implicit solve's residual, relative to the state.
        memory_mb: a rank's budget for the stored trajectory; past it, steps are recomputed.
        petsc: PETSc options without their dash, such as {"pc_type": "gamg"}.
        tuned: False assembles every term plainly, which gives the same answer more slowly.
    """

    time_step: float | None = None
    tolerance: float = 1e-10
    memory_mb: float = 1024.0
    petsc: Mapping[str, str] = field(default_factory=dict)
    tuned: bool = True

    def __post_init__(self) -> None:
        for name in ("time_step", "tolerance", "memory_mb"):
            value = getattr(self, name)
            if value is not None and not 0 < value < float("inf"):
                raise InputError(f"{name} must be a positive number, not {value}")

    def overrides(self, starts: tuple[str, ...]) -> dict[str, str]:
        """The user's options with these beginnings: PETSc's global ones, then this object's."""
        given = PETSc.Options().getAll() | {k.lstrip("-"): v for k, v in self.petsc.items()}
        return {key: value for key, value in given.items() if key.startswith(starts)}


def is_direct(space: Space) -> bool:
    most = _DIRECT_SERIAL if space.comm.size == 1 else _DIRECT_PARALLEL
    return space.vertex_count <= most[space.dim]


def preconditioner_options(space: Space, stiffness: float) -> dict[str, str]:
    """A preconditioner for mass plus diffusion, whose diagonals stand in the ratio `stiffness`."""
    if is_direct(space):
        factor = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
        if space.comm.size == 1:
            return factor
        return {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in factor.items()}
    if stiffness > _MULTIGRID_STIFFNESS:
        return {"pc_type": "gamg"}
    return {"pc_type": "bjacobi", "sub_pc_type": "icc"}


def step_options(space: Space, stiffness: float, symmetric: bool, solver: Solver) -> dict[str, str]:
    """PETSc options for an implicit step."""
    given = solver.overrides(_STEP_OPTIONS)
    chosen = {"snes_type": "newtonls", "snes_linesearch_type": "basic", "snes_max_it": "40"}
    if "ksp_type" not in given:
        # Testing the true residual saves one application of the preconditioner per solve.
        chosen |= {"ksp_type": "cg" if symmetric else "fgmres", "ksp_norm_type": "unpreconditioned"}
    if "pc_type" not in given:
        chosen |= preconditioner_options(space, stiffness)
    return chosen | {"ksp_max_it": "1000"} | given


def configure(target: PETSc.Object, options: Mapping[str, str]) -> None:
    """Apply options to one PETSc object alone."""
    # Nested solvers read their options late, so these stay; equal sets share one prefix.
    prefix = "tumor" + hashlib.sha256(repr(sorted(options.items())).encode()).hexdigest()[:8] + "_"
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
    target.setOptionsPrefix(prefix)
    try:
        target.setFromOptions()
    except PETSc.Error as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"PETSc refused the options {dict(options)}: {cause}") from None


def reason_name(reasons: type, code: int) -> str:
    """The name of a PETSc converged reason."""
    names = (name for name, value in vars(reasons).items() if name.isupper() and value == code)
    return max(names, key=len, default=str(code))
