"""A user's own laws: their solutions, their derivatives in each kind of parameter, their faults."""

import numpy as np
import pytest
import ufl
from support import unit_mesh

import tumor_fem as tf
from tumor_fem.function_space import space_of
from tumor_fem.inverse.gradient_check import check_directions
from tumor_fem.inverse.misfit import Misfit
from tumor_fem.model.formula_parser import names_in
from tumor_fem.predict.simulation import model_fields
from tumor_fem.solvers.operator import Assembled
from tumor_fem.solvers.sweeps import Sweeper
from tumor_fem.solvers.timegrid import choose_times

GOMPERTZ = "r * rho * log(K / rho)"
START = "0.1 + 0.6 * exp(-20 * (x - 0.4)^2)"


def drift(u, w, x, t, v):
    return v * u.dx(0) * w * ufl.dx


#: Each place that may name a parameter, with the parameters' values.
PLACES = {
    "growth": ({"growth": GOMPERTZ + " * (1 - exp(-t / lag))"}, {"r": 2, "K": 0.9, "lag": 0.1}),
    "callable": ({"growth": lambda rho, x, a, *, p: a * rho**p * x[0]}, {"a": 2, "p": 0.7}),
    "diffusion": ({"diffusion": "D * (1 + t + q * rho)"}, {"D": 0.1, "q": 2}),
    "linear diffusion": ({"diffusion": lambda _, x, D: D**2 + x[0]}, {"D": 0.4}),
    "exponent": ({"exponent": "k"}, {"k": 1.5}),
    "radiotherapy": ({"treatments": [tf.Radiotherapy([0.1], 2, "a", "b")]}, {"a": 0.1, "b": 3}),
    "chemotherapy": (
        {"treatments": [tf.Chemotherapy([0, 0.05, 0.3], 2, "f", "h", "1 + y")]},
        {"f": 1.5, "h": 0.1},
    ),
    "extra_terms": ({"extra_terms": drift}, {"v": 0.5}),
}


@pytest.mark.parametrize("place", PLACES)
def test_each_kind_of_parameter_passes_taylors_test_on_the_fast_path(place):
    settings, values = PLACES[place]
    model = tf.Model(unit_mesh(2, 5), **settings)
    assert list(model.named) == list(values)
    uneven = {name: f"{value} * (1 + 0.2 * x * y)" for name, value in values.items()}
    fields = model_fields(model, mu=1.5, xi=1.2, rho0=START, **uneven)
    seen = tf.Observation.from_function(0.2, space_of(model.mesh).function(0.3))
    times = np.array([0, 0.05, 0.1, 0.1001, 0.2])
    fast, plain = (
        Misfit(
            Sweeper(model, tf.Solver(tolerance=1e-14, tuned=tuned)),
            [(seen, seen.sampler.volumes)],
            times,
        )
        for tuned in (True, place not in ("growth", "chemotherapy"))
    )
    for check in check_directions(fast, fields, {name: fields[name] for name in values}).values():
        assert check.order == pytest.approx(2, abs=0.05) and check.mismatch < 1e-9
    slow = [part for part in fast.sweeper.operator.parts if isinstance(part, Assembled)]
    assert len(slow) == (place == "extra_terms")
    if not plain.sweeper.solver.tuned:
        assert fast(fields) == pytest.approx(plain(fields), rel=1e-11)


def test_gompertz_growth_converges_at_second_order_to_its_curve():
    model, errors = tf.Model(unit_mesh(1, 4), growth=GOMPERTZ), []
    for step in (0.2, 0.1):
        found = tf.simulate(model, rho0=0.01, times=[2], r=1, K=3, solver=tf.Solver(step))
        errors.append(abs(found.arrays[0][0] - 3 * (0.01 / 3) ** np.exp(-2)))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15) and errors[1] < 0.005


@pytest.mark.parametrize("growth, expected", [(GOMPERTZ, 0), ("r + K * rho", np.expm1(1) / 2)])
def test_a_law_holds_where_there_are_no_cells(growth, expected):
    model = tf.Model(unit_mesh(1, 4), growth=growth)
    found = tf.simulate(model, rho0=0, times=[1], r=0.5, K=1).arrays[0]
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-30)


@pytest.mark.parametrize("begin", [20, 32])
def test_no_step_passes_over_a_pulse(begin):
    pulse = f"max(0, min(1, 10 * min(t - {begin}, {begin + 1} - t)))"
    sweeper = Sweeper(tf.Model(unit_mesh(1, 4), growth=f"-k * rho * {pulse}"))
    fields = model_fields(sweeper.equation.model, k=0.5, rho0=1)
    times = choose_times(sweeper, fields, 0, [24, 48], 1e-2)
    *_, last = sweeper.forward(fields, times)
    assert last == pytest.approx(np.exp(-0.5 * 0.9), rel=0.01) and len(times) < 40


def test_names_give_the_same_solution_as_numbers():
    def solved(exponent, alpha, efficacy, half_life, **values):
        plan = [
            tf.Radiotherapy([0.2, 0.3], 4, alpha),
            tf.Chemotherapy(np.arange(300) / 20, 0.2, efficacy, half_life),
        ]
        model = tf.Model(unit_mesh(1, 10), diffusion=0.1, exponent=exponent, treatments=plan)
        return tf.simulate(model, 1, 1, START, [0.35], solver=tf.Solver(0.05), **values).arrays[0]

    named = solved("k", "a", "f", "h", k=0.5, a=0.3, f=2, h=0.1)
    assert named == pytest.approx(solved(0.5, 0.3, 2, 0.1), rel=1e-7)


def test_names_keep_their_case_and_order_and_may_be_greek():
    assert names_in("K * k * lambda * exp(-α * ρ) / pi + μ") == [
        "K",
        "k",
        "lambda",
        "α",
        "rho",
        "mu",
    ]
    model = tf.Model(
        unit_mesh(1, 4), growth="lambda * space * rho", diffusion=lambda *_: np.float32(1)
    )
    found = tf.simulate(model, rho0=1, times=[1], λ=1, space=1).arrays[0]
    assert found == pytest.approx(np.e, rel=1e-4)


@pytest.mark.parametrize(
    "settings, values, message",
    [
        ({"growth": GOMPERTZ}, {"r": 1, "k": 1}, r"needs a value for 'K' \(did you mean 'k'"),
        ({"growth": "r * rho"}, {"r": 1, "mu": 1}, "no law uses 'mu'"),
        (
            {"growth": "r * log(rho - A)"},
            {"r": 1, "A": 0.5},
            r"log\(rho - A\)' is undefined.*A = 0.5",
        ),
        ({"growth": "rho * sqrt(1 - t / lag)"}, {"lag": 0.5}, "undefined later on, with t = 1"),
        ({"growth": "rho", "exponent": "k"}, {"k": -1}, "parameter 'k': the exponent must be 0"),
        (
            {"growth": "rho", "treatments": [tf.Chemotherapy([0], 1, 1, "h")]},
            {"h": 0},
            "'h'.*positive",
        ),
        ({"growth": lambda rho, y: rho * y}, {}, "takes no argument y"),
        ({"growth": "rho / t"}, {}, "undefined at the start, with t = 0"),
        ({"growth": "rho", "diffusion": "D - rho"}, {"D": 0.5}, "diffusion is negative.*D = 0.5"),
        ({"growth": "__import__('os')"}, {}, "unknown function"),
        ({"growth": "start * rho"}, {}, "cannot be called 'start'"),
        ({"growth": "rho", "reaction": "decay"}, {}, "put the sign in growth"),
        ({"growth": 0.1}, {}, "a formula or a callable"),
        ({"growth": lambda rho, r, K: r * rho}, {"r": 1, "K": 1}, "'K', but does not depend on it"),
        ({"growth": lambda rho: np.log(rho)}, {}, "growth raised TypeError.*ufl.ln"),
        ({"growth": lambda rho: None}, {}, "must return a UFL expression"),
        ({"growth": "rho", "diffusion": lambda rho, D: D * rho}, {}, "takes rho, x first"),
    ],
)
def test_a_law_at_fault_is_named(settings, values, message):
    with pytest.raises(tf.InputError, match=message):
        tf.simulate(tf.Model(unit_mesh(1, 4), **settings), rho0=START, times=[1], **values)


@pytest.mark.parametrize(
    "term, message",
    [
        (lambda rho, v, x, t: rho * v, "must return a form"),
        (lambda rho, v, x, t: rho * ufl.dx, "must hold the v"),
        (lambda rho, v, x, t: ufl.TrialFunction(rho.function_space) * v * ufl.dx, "no other test"),
        (lambda rho, v, x, t: v * v * ufl.dx, "linear in v"),
        (lambda rho, v, x, t: (v + rho) * ufl.dx, "linear in v"),
        (lambda rho, v, x, t: ufl.jump(rho) * ufl.avg(v) * ufl.dS, "not over inner facets"),
        (lambda rho, v, x, t: v * ufl.dx(domain=unit_mesh(1, 3)), "another mesh"),
        (lambda rho, v, x, t: ufl.grad(rho) * v * ufl.dx, "extra_terms raised"),
        (lambda rho, v: rho * v * ufl.dx, "takes rho, v, x, t first"),
    ],
)
def test_forms_that_cannot_be_taken_are_refused(term, message):
    with pytest.raises(tf.InputError, match=message):
        tf.simulate(tf.Model(unit_mesh(1, 4), extra_terms=term), 1, 1, START, [1])
