"""The tuned evaluation, the solver choices and recomputation all give one answer."""

import numpy as np
import psutil
import pytest
import ufl
from dolfinx import fem
from scipy import sparse
from support import small_misfit, unit_mesh

import tumor_fem as tf
from tumor_fem.function_space import space_of
from tumor_fem.solvers.adjoint_checkpoints import reversed_steps
from tumor_fem.solvers.direct import Factored
from tumor_fem.solvers.operator import Assembled, CellwiseFlux, LinearFlux, NodalSource
from tumor_fem.solvers.options import linear_options
from tumor_fem.solvers.sweeps import Step, Sweeper


def evaluate(model, **settings):
    misfit, fields, _ = small_misfit(model, **settings)
    value, gradient = misfit.gradient(fields, list(fields))
    return np.concatenate([[value], *(g / np.abs(g).max() for g in gradient.values())])


@pytest.mark.parametrize("dim, cells", [(1, 20), (2, 6), (3, 3)])
@pytest.mark.parametrize(
    "gamma, kind", [("0.1 + x", LinearFlux), ("0.1 + x * rho^2", CellwiseFlux)]
)
def test_tuned_path_equals_plain_assembly(dim, cells, gamma, kind):
    model = tf.Model(unit_mesh(dim, cells), diffusion=gamma, boundary="0.2 + t")
    assert [type(part) for part in Sweeper(model).operator.parts] == [kind, NodalSource]
    assert evaluate(model) == pytest.approx(evaluate(model, tuned=False), abs=1e-11)


def test_a_law_that_is_not_nodal_falls_back_by_itself():
    mesh = unit_mesh(2, 6)
    by_cell = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    by_cell.x.array[:] = 0.2
    model = tf.Model(mesh, diffusion=lambda rho, x: by_cell * ufl.exp(rho))
    assert [type(part) for part in Sweeper(model).operator.parts] == [Assembled, NodalSource]
    nodal = tf.Model(mesh, diffusion="0.2 * exp(rho)")
    assert evaluate(model) == pytest.approx(evaluate(nodal), abs=1e-11)


@pytest.mark.parametrize("memory_mb", [1e-6, 0.003, 0.01])
def test_recomputed_trajectory_gives_the_same_gradient(memory_mb):
    model = tf.Model(unit_mesh(2, 6), diffusion="0.1 + rho")
    settings = {"times": np.linspace(0, 1, 21), "tolerance": 1e-15}
    stored = evaluate(model, **settings)
    assert evaluate(model, **settings, memory_mb=memory_mb) == pytest.approx(stored, abs=1e-11)


def test_recomputation_keeps_to_its_budget():
    live = set()

    class State:
        def __init__(self, node):
            self.node = node
            live.add(id(self))

        def __del__(self):
            live.remove(id(self))

    def advance(state, first, last):
        assert state.node == first
        for node in range(first + 1, last + 1):
            yield Step(node - 1, node, State(node), State(node))

    seen = [
        (n, step.state.node, len(live)) for n, step in reversed_steps(advance, State(0), 200, 12)
    ]
    assert [(n, node) for n, node, _ in seen] == [(n, n) for n in range(200, 0, -1)]
    assert max(count for *_, count in seen) <= 12


@pytest.mark.parametrize(
    "options",
    [{"pc_type": "gamg"}, {"ksp_type": "preonly", "pc_type": "lu"}, {"ksp_type": "bcgs"}],
)
def test_petsc_options_override_the_choice(options):
    model = tf.Model(unit_mesh(2, 8), diffusion="0.1 + rho")
    assert evaluate(model, petsc=options) == pytest.approx(evaluate(model), abs=1e-9)
    misfit, fields, _ = small_misfit(model, petsc=options)
    misfit(fields)
    ksp = next(iter(misfit.sweeper.implicit._kept.values())).ksp
    assert options.items() <= {"ksp_type": ksp.getType(), "pc_type": ksp.getPC().getType()}.items()


def test_a_misspelt_solver_is_bad_input():
    with pytest.raises(tf.InputError, match="gamgg"):
        evaluate(tf.Model(unit_mesh(1, 8)), petsc={"pc_type": "gamgg"})


def test_large_3d_problems_get_a_krylov_method():
    space = space_of(unit_mesh(3, 14))
    chosen = [linear_options(space, ratio)["pc_type"] for ratio in (1, 50, 1e4)]
    assert chosen == ["jacobi", "icc", "gamg"]
    assert linear_options(space_of(unit_mesh(2, 14)), 1)["pc_type"] == "cholesky"


def test_a_diverged_linear_solve_names_the_time_and_reason():
    options = {"pc_type": "none", "ksp_max_it": "1"}
    with pytest.raises(tf.SolveError, match=r"at time 0\.01.*DIVERGED_LINEAR_SOLVE"):
        evaluate(tf.Model(unit_mesh(2, 8)), petsc=options)


def test_thousands_of_steps_and_stored_states():
    times = np.linspace(0.001, 2.2, 2200)
    solver = tf.Solver(time_step=1.0)
    states = tf.simulate(tf.Model(unit_mesh(1, 4)), 1, 0, 1, times, solver=solver)
    assert [state.x.array[0] for state in states] == pytest.approx(np.exp(times), rel=1e-6)
    assert np.isfinite(evaluate(tf.Model(unit_mesh(1, 4)), times=times)).all()


def test_memory_is_flat_over_hundreds_of_gradients():
    misfit, fields, _ = small_misfit(tf.Model(unit_mesh(2, 40), diffusion=0.1), tolerance=1e-10)
    used = []
    for count in range(300):
        misfit.gradient(fields | {"diffusion": fields["diffusion"] * 1.02**count}, list(fields))
        used.append(psutil.Process().memory_info().rss)
    # Keeping one trajectory from each gradient would add 26 MB.
    assert used[-1] - used[50] < 8e6


@pytest.mark.parametrize("memory_mb, again", [(100, False), (1e-4, True)])
def test_a_remembered_trajectory_is_not_solved_again(memory_mb, again):
    misfit, fields, _ = small_misfit(tf.Model(unit_mesh(1, 20), diffusion=0.1), memory_mb=memory_mb)
    sweeper, fields = misfit.sweeper, fields | {"restart": np.full(21, 0.5)}
    sweeper.restarts[0.1] = (np.zeros(21), np.full(21, 0.2))

    def last_state(fields, times=misfit.times):
        *_, state = sweeper.forward(fields, times)
        return state

    changes = [(fields | {name: 1.1 * fields[name]},) for name in fields]
    changes += [(fields, 2 * misfit.times)]
    expected = [last_state(*change) for change in changes]
    sweeper.remembers = True
    for change, state in zip(changes, expected, strict=True):
        last_state(fields)
        assert last_state(*change) == pytest.approx(state, rel=1e-10)
        solves = sweeper.implicit.solves
        assert last_state(*change) == pytest.approx(state, rel=1e-10)
        assert (sweeper.implicit.solves > solves) == again


@pytest.mark.parametrize("dim, cells", [(1, 5), (1, 300), (2, 20), (3, 7)])
def test_block_elimination_solves_a_mesh_in_two_pieces(dim, cells):
    pattern, random = Sweeper(tf.Model(unit_mesh(dim, cells))).pattern, np.random.default_rng(0)
    piece = pattern.matrix(random.uniform(-1, 1, len(pattern.rows)))
    matrix = sparse.block_diag([piece, piece.T]) + 20 * sparse.eye_array(2 * piece.shape[0])
    rhs = random.normal(size=(matrix.shape[0], 3))
    assert matrix @ Factored(matrix).solve(rhs) == pytest.approx(rhs)
    with pytest.raises(tf.SolveError, match="singular"):
        Factored(matrix).solve(np.nan * rhs)


def test_short_steps_reuse_a_jacobian_and_lose_no_accuracy(monkeypatch):
    model = tf.Model(unit_mesh(2, 8), diffusion="0.1 + rho^2")
    misfit, fields, _ = small_misfit(model, np.linspace(0, 0.02, 101), tolerance=1e-9)
    exact = small_misfit(model, np.linspace(0, 0.02, 101))[0](fields)
    implicit, loads = misfit.sweeper.implicit, []
    load = implicit._load_jacobian
    monkeypatch.setattr(implicit, "_load_jacobian", lambda: loads.append(load()))
    assert misfit(fields) == pytest.approx(exact, rel=1e-6)
    assert len(loads) < implicit.solves / 2
