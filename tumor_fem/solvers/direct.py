"""A sparse system with hundreds of right-hand sides. Serial."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from tumor_fem.errors import SolveError

# Up to this size, a dense solve takes less time than setting up a sparse one.
_DENSE = 300


def solve_many(matrix: sparse.sparray, rhs: np.ndarray) -> np.ndarray:
    if len(rhs) <= _DENSE:
        found = np.linalg.solve(matrix.toarray(), rhs)
    else:
        found = _sparse_solve(matrix, rhs)
    if not np.isfinite(found).all():
        raise SolveError("the linearised model is singular; set a shorter time_step")
    # Products of smaller entries would be denormal, which is slow.
    found[np.abs(found) < 1e-100] = 0
    return found


def _sparse_solve(matrix: sparse.sparray, rhs: np.ndarray) -> np.ndarray:
    """NaN if it fails. MUMPS, where PETSc has it, is two to four times as fast as SuperLU."""
    rows, comm = sparse.csr_array(matrix), PETSc.COMM_SELF
    rows.sort_indices()
    indices = (part.astype(PETSc.IntType) for part in (rows.indptr, rows.indices))
    operator = PETSc.Mat().createAIJ(rows.shape, csr=(*indices, rows.data), comm=comm)
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(operator)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps" if PETSc.Sys.hasExternalPackage("mumps") else "petsc")
    rhs, found = np.asfortranarray(rhs), np.zeros(rhs.shape, order="F")
    sides = [PETSc.Mat().createDense(rhs.shape, array=part, comm=comm) for part in (rhs, found)]
    ksp.matSolve(*sides)
    solved = ksp.getConvergedReason() > 0
    for item in (ksp, operator, *sides):
        item.destroy()
    return found if solved else np.nan * found
