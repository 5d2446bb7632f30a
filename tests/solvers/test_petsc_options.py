"""The user's PETSc options give a right answer or a refusal, and none is dropped in silence."""

import re

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc
from support import observe, run, small_misfit, unit_mesh, write_case

import tumor_fem as tf
from tumor_fem.case.values import petsc_options
from tumor_fem.inverse import optimiser
from tumor_fem.solvers.unused_options import UnusedOption


def gradient(options):
    model = tf.Model(unit_mesh(3, 3), diffusion="0.01 + 0.05 * rho")
    misfit, fields, _ = small_misfit(model, tolerance=1e-10, petsc=options)
    return 1000 * misfit.gradient(fields, ["rho0"])[1]["rho0"]


def named(text):
    return re.findall(r"did not use the option -(\w+)", text)


@pytest.mark.parametrize(
    "options",
    [
        "-ksp_type preonly",
        "-ksp_type none -pc_type sor",
        "-ksp_convergence_test skip -ksp_max_it 1",
        "-ksp_type richardson -ksp_norm_type none -ksp_max_it 1",
    ],
)
def test_inexact_linear_solves_still_give_the_gradient(options):
    assert gradient(petsc_options(options, None)) == pytest.approx(gradient({}), abs=1e-6)


@pytest.mark.parametrize(
    "options, cause",
    [
        ("-snes_type ksponly", "without a test"),
        ("-snes_convergence_test skip -snes_max_it 1", "without a test"),
        ("-pc_type bjacobi -sub_pc_type iccc", "PC type iccc"),
    ],
)
def test_options_that_cannot_serve_are_refused(options, cause):
    with pytest.raises(tf.InputError, match=f"{options}.*{cause}"):
        gradient(petsc_options(options, None))


def test_a_linear_solve_that_cannot_be_corrected_is_refused():
    options = {"ksp_type": "preonly", "pc_type": "jacobi"}
    misfit, fields, _ = small_misfit(tf.Model(unit_mesh(1, 50)), petsc=options)
    # Nothing changes in this state, so only the adjoint has equations to solve.
    still = fields | {"xi": fields["mu"], "rho0": np.ones(51)}
    with pytest.raises(tf.InputError, match="preonly.*leave a linear solve with a residual"):
        misfit.gradient(still, ["rho0"])


def test_unused_options_are_warned_of_and_kept_in_the_result():
    model = tf.Model(unit_mesh(1, 10), diffusion=0.01)
    scans = observe(model, times=[0, 0.5], refine=0)
    used = {"pc_type": "bjacobi", "sub_pc_type": "lu", "tao_max_it": "2", "tao_ls_ftol": "1e-3"}
    unused = {"kps_type": "cg", "pc_gamg_threshold": "0.1", "tao_max_itt": "3"}
    with pytest.warns(UnusedOption) as caught:
        result = tf.reconstruct(model, scans, method="paper", solver=tf.Solver(petsc=used | unused))
    assert {key for warning in caught for key in named(str(warning.message))} == set(unused)
    assert named(" ".join(result.warnings)) == list(unused)


@pytest.mark.slow
def test_check_names_each_unused_option_once(tmp_path):
    case = write_case(tmp_path)
    case.write_text('solver = {petsc = "-pc_typ lu -ksp_type gmres"}\n' + case.read_text())
    options = "-snes_max_itt 9 -kps_type cg -snes_max_it 9 -tao_bqnls_mat_lmvm_hist_size 9"
    output = run("-m", "tumor_fem", "check", case, ranks=2, env={"PETSC_OPTIONS": options})
    assert sorted(named(output)) == ["kps_type", "pc_typ", "snes_max_itt"]
    assert output.count("Warning: PETSc") == 3


@pytest.mark.parametrize("newton_scaled", [False, True])
def test_tao_reads_every_option_that_it_is_set(newton_scaled):
    stopping = optimiser.Stopping(1, 1.0)
    tao = optimiser._create(MPI.COMM_WORLD, stopping, newton_scaled, {})
    database = PETSc.Options()
    ours = [key for key in database.getAll() if key.startswith(tao.prefix)]
    assert ours and all(map(database.used, ours))
