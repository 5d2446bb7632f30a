"""Steps that pass over a movie's frames, and the starting points of their solves."""

import numpy as np
import pytest
from support import TRUTH, unit_mesh

import tumor_fem as tf
from tumor_fem.function_space import space_of
from tumor_fem.predict.simulation import model_fields
from tumor_fem.solvers.guesses import Guesses
from tumor_fem.solvers.sweeps import Sweeper
from tumor_fem.solvers.timegrid import choose_times, weights_at

FRAMES = list(np.linspace(0, 1, 201)[1:])


def at(times, values, time):
    return sum(weight * values[node] for node, weight in weights_at(times, time).items())


def test_states_between_nodes_converge_at_fourth_order():
    def error(count):
        times = np.linspace(0, 1, count + 1) ** 1.2
        return max(abs(at(times, np.exp(times), time) - np.exp(time)) for time in FRAMES)

    assert np.log2(error(10) / error(20)) == pytest.approx(4, abs=0.3)
    assert weights_at(np.array([0.0, 0.3, 1.0]), 0.1 + 0.2) == {1: 1.0}


@pytest.mark.parametrize("tolerance", [1e-3, 1e-4])
def test_easy_steps_pass_over_frames_but_not_over_scans(tolerance):
    model = tf.Model(unit_mesh(1, 30), diffusion=0.01)
    sweeper, fields = Sweeper(model), model_fields(model, **TRUTH)
    times = choose_times(sweeper, fields, 0.0, [0.333], tolerance, FRAMES)
    assert len(times) < len(FRAMES) / 2 and {0.333, 1.0} < set(times)
    states = list(sweeper.forward(fields, times))
    _, *exact = sweeper.forward(fields, [0.0, *FRAMES])
    for time, state in zip(FRAMES, exact, strict=True):
        assert at(times, states, time) == pytest.approx(state, abs=tolerance)


def test_no_step_passes_over_a_frame_if_the_state_may_jump():
    model = tf.Model(unit_mesh(1, 30), diffusion=0.01)
    sweeper, fields = Sweeper(model), model_fields(model, **TRUTH)
    sweeper.restarts = {0.5: (0 * fields["rho0"], fields["rho0"])}
    assert set(FRAMES) < set(choose_times(sweeper, fields, 0.0, [0.5], 1e-3, FRAMES))


def misses_of(stage, bases, taus):
    guesses, misses = Guesses(space_of(unit_mesh(1, 30)), 31), []
    for count, (base, tau) in enumerate(zip(bases, taus, strict=True)):
        solved = stage(count, base, tau)
        misses.append(np.abs(guesses.guess(base, tau) - solved).max())
        guesses.learn(solved)
    return misses


def test_an_affine_stage_is_learnt_from_as_many_steps_as_it_has_directions():
    random = np.random.default_rng(0)
    decay, bases = (
        random.uniform(0, 9, 31),
        random.normal(size=(14, 3)) @ random.normal(size=(3, 31)),
    )
    misses = misses_of(lambda _, base, tau: (base + tau) / (1 + tau * decay), 9 + bases, [0.5] * 14)
    assert min(misses[:4]) > 0.1 and max(misses[4:]) < 1e-6


def test_a_dose_does_not_make_the_guesses_after_it_wild():
    points, times = np.linspace(0, 1, 31), np.linspace(0, 1, 20)
    bases = 1 / (1 + np.exp(points - times[:, None]))
    drug = misses_of(lambda n, base, tau: base / (1 + tau * (n > 9)), bases, [0.1] * 20)
    taus = [1e-5 if count == 10 else 0.1 for count in range(20)]
    beam = misses_of(lambda n, base, tau: base / (1 + (n == 10)), bases, taus)
    assert max(drug) < 0.1 and max(beam[11:]) < 0.1


def test_a_state_that_has_collapsed_is_not_guessed_from_what_it_was():
    bases = [np.cos(3 * np.arange(31)) / 100**count for count in range(3)]
    assert misses_of(lambda n, base, tau: base / 100, bases, [0.1] * 3)[-1] < 1e-4
