import math
import pickle
import re
from contextlib import suppress

import basix.ufl
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from support import unit_mesh

from tumor_fem.errors import InputError
from tumor_fem.function_space import space_of
from tumor_fem.model.fields import formula_in_space
from tumor_fem.model.formula_parser import Formula

VARIABLES = ("rho", "x", "y")
POINT = (0.5, 2.0, -3.0)
MESH = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
VALUES = dict(zip(VARIABLES, ufl.SpatialCoordinate(MESH), strict=True))
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)


def evaluate(text):
    return Formula(text, VARIABLES).to_ufl(VALUES)(POINT)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.1 + rho**2", 0.35),
        ("1 + 2*x^3", 17),
        ("-x^2", -4),
        ("x^3^2", 512),
        ("y^-2", 1 / 9),
        ("1/2", 0.5),
        ("0", 0),
        (" ρ × π\n − 1 ", math.pi / 2 - 1),
        ("sin(pi*rho) + cos(pi*x) + tan(pi*rho/2)", 3),
        ("log(x) + exp(rho) + tanh(y)", math.log(2) + math.exp(0.5) + math.tanh(-3)),
        ("sqrt(abs(y))", math.sqrt(3)),
        ("min(x, rho, y) + max(x, 1)", -1),
    ],
)
def test_value(text, expected):
    assert evaluate(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("roh + 1", "did you mean 'rho'"),
        ("ln(x)", "did you mean 'log'"),
        ("t", "it may use rho, x, y, pi"),
        ("2x", "write products with *"),
        ("x(1 - x)", "x*(...)"),
        ("0,5", "decimals with a point"),
        ("D = 1", "right-hand side"),
        ("(x + 1", "never closed"),
        ("sin(x, y)", "one argument, not 2"),
        ("max(x)", "arguments, not 1"),
        ("x # + 1", "not allowed"),
        ("x.real", "not allowed"),
        ("x[0]", "not allowed"),
        ("x > 1", "not allowed"),
        ("'1'", "not allowed"),
        ("True", "not allowed"),
        ("2j", "not allowed"),
        ("print(1)", "unknown function 'print'"),
        ("9**9**9", "too large"),
        ("1e999", "too large"),
        ("9" * 400, "too large"),
        ("1e200*1e200", "too large"),
        ("1/0", "divides by zero"),
        ("x/(1 - 1)", "divides by zero"),
        ("(-8)^(1/3)", "not a real number"),
        ("log(0)", "not a real number"),
        ("(-2)^x", "positive base"),
        ("-" * 1900 + "x", "nests more than"),
        ("x+" * 900 + "x", "nests more than"),
        ("x+" * 1000 + "x", "longer than"),
    ],
    ids=lambda value: value[:20],
)
def test_refusal_names_the_cause(text, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        Formula(text, VARIABLES)


@pytest.mark.parametrize("text", ["x^2", "x**2.0", "x^(4/2)"])
def test_whole_exponents_are_integers(text):
    exponent = Formula(text, VARIABLES).to_ufl(VALUES).ufl_operands[1]
    assert isinstance(exponent, ufl.classes.IntValue)
    assert int(exponent) == 2


def test_survives_pickling():
    formula = pickle.loads(pickle.dumps(Formula("ρ*x + pi", iter(VARIABLES))))
    assert formula.text == "ρ*x + pi"
    assert formula.to_ufl(VALUES)(POINT) == pytest.approx(1 + math.pi)


def test_variable_that_the_problem_lacks():
    with pytest.raises(InputError, match="unknown name 'y'.*may use x, pi"):
        formula_in_space("x + y", space_of(unit_mesh(1, 2)))


def combine(parts):
    binary = {
        "({}) + ({})": lambda a, b: a + b,
        "({}) - ({})": lambda a, b: a - b,
        "({})*({})": lambda a, b: a * b,
        "({})/(1 + ({})^2)": lambda a, b: a / (1 + b**2),
        "max({}, tanh({}))": lambda a, b: max(a, math.tanh(b)),
    }
    return st.builds(
        lambda form, a, b: (form.format(a[0], b[0]), binary[form](a[1], b[1])),
        st.sampled_from(list(binary)),
        parts,
        parts,
    )


leaves = st.sampled_from(list(zip(VARIABLES, POINT, strict=True))) | st.integers(-20, 20).map(
    lambda quarters: (str(quarters / 4), quarters / 4)
)


@seeded
@given(st.recursive(leaves, combine, max_leaves=8))
def test_agrees_with_arithmetic(example):
    text, expected = example
    assert evaluate(text) == pytest.approx(expected, abs=1e-9)


tokens = st.sampled_from([*"xy019+-*/^(),. ", "**", "1e308", "ρ", "sqrt(", "log(", "max("])


@seeded
@given(st.text(max_size=20) | st.lists(tokens, max_size=10).map("".join))
def test_any_text_gives_a_scalar_or_an_input_error(text):
    with suppress(InputError):
        assert Formula(text, VARIABLES).to_ufl(VALUES).ufl_shape == ()
