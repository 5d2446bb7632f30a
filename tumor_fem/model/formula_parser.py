"""Formulas from case files, turned into UFL without running them as Python."""

import ast
import math
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import ufl

from tumor_fem.errors import InputError, close_name
from tumor_fem.limits import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH

# Each operation on numbers, then on UFL expressions. math.pow raises where ** would go complex.
_OPERATIONS: dict[str, tuple[Callable[..., float], Callable[..., Any]]] = {
    "+": (operator.add, operator.add),
    "-": (operator.sub, operator.sub),
    "*": (operator.mul, operator.mul),
    "/": (operator.truediv, operator.truediv),
    "**": (math.pow, operator.pow),
    "sin": (math.sin, ufl.sin),
    "cos": (math.cos, ufl.cos),
    "tan": (math.tan, ufl.tan),
    "exp": (math.exp, ufl.exp),
    "log": (math.log, ufl.ln),
    "sqrt": (math.sqrt, ufl.sqrt),
    "tanh": (math.tanh, ufl.tanh),
    "abs": (abs, abs),
    "min": (min, lambda *terms: reduce(ufl.min_value, terms)),
    "max": (max, lambda *terms: reduce(ufl.max_value, terms)),
}
_FUNCTIONS = tuple(name for name in _OPERATIONS if name.isalpha())
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_GREEK = {"ρ": "rho", "π": "pi", "μ": "mu", "ξ": "xi", "λ": "lambda", "ρ0": "rho0"}
# Python's ^ binds more loosely than +, so it has to become ** before parsing.
_SYMBOLS = str.maketrans({"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*"})
_TOO_DEEP = f"it nests more than {MAX_FORMULA_DEPTH} operations"
_LARGEST_C_INT = 2**31 - 1


@dataclass(frozen=True)
class _Operation:
    name: str
    operands: tuple["_Term", ...]


type _Term = float | str | _Operation


class Formula:
    """An arithmetic expression in named variables, such as ``"0.1 + rho^2"``.

    It may hold numbers, ``pi``, ``+ - * / ** ^`` and the functions sin, cos, tan, exp, log, sqrt,
    tanh, abs, min and max. Anything else raises `InputError` on construction.
    """

    def __init__(self, text: str, variables: Iterable[str]) -> None:
        self.text = text
        try:
            self._term = _translate(_parse(text), tuple(variables), depth=0)
        except InputError as error:
            raise self._refusal(str(error)) from None

    def to_ufl(self, values: Mapping[str, Any]) -> ufl.core.expr.Expr:
        """Build the UFL expression, with ``values[name]`` in place of each variable."""
        try:
            return _build(self._term, values)
        except (ArithmeticError, ValueError) as error:
            # UFL simplifies as it builds, and so finds the zero in 1/(0*x).
            raise self._refusal(f"it is undefined ({str(error).rstrip('.!').lower()})") from None

    def _refusal(self, cause: str) -> InputError:
        shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        return InputError(f"Cannot use the formula {shown!r}: {cause}.")


def spelt_out(name: str) -> str:
    """A name as formulas read it, in which some Greek letters stand for their names."""
    name = unicodedata.normalize("NFKC", name)
    return _GREEK.get(name, name)


def names_in(text: str) -> list[str]:
    """The variables of a formula, in the order written. One that cannot be parsed has none."""
    try:
        nodes = list(ast.walk(_parse(text)))
    except InputError:
        return []
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    named = [node for node in nodes if isinstance(node, ast.Name) and node not in called]
    names = (spelt_out(node.id) for node in sorted(named, key=lambda node: node.col_offset))
    return [name for name in dict.fromkeys(names) if name not in (*_FUNCTIONS, "pi")]


def _parse(text: str) -> ast.expr:
    if len(text) > MAX_FORMULA_LENGTH:
        raise InputError(f"it is longer than {MAX_FORMULA_LENGTH} characters")
    # Python keeps this word for itself, and it is a usual name for a rate.
    source = re.sub(r"\blambda\b", "λ", " ".join(text.translate(_SYMBOLS).split()))
    if not source:
        raise InputError("it is empty")
    if "#" in source:
        raise InputError("'#' is not allowed")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError(_TOO_DEEP) from None
    except (SyntaxError, ValueError) as error:
        cause = str(getattr(error, "msg", error)).split(". ")[0]
        if "=" in source:
            cause += "; write only the right-hand side"
        elif re.search(r"[\d)] ?(?![eE][-+]?\d)[^\W\d]|\w \w", source):
            cause += "; write products with *, as in 2*x"
        raise InputError(cause) from None


def _translate(node: ast.expr, variables: tuple[str, ...], depth: int) -> _Term:
    """Copy the allowed kinds of node into a term, and refuse every other kind."""
    if depth > MAX_FORMULA_DEPTH:
        raise InputError(_TOO_DEEP)
    operands: list[ast.expr]
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            if abs(value) > 1e308:
                raise InputError("a number in it is too large")
            return float(value)
        case ast.Name(id=name):
            return _look_up(name, variables)
        case ast.UnaryOp(op=ast.UAdd()):
            return _translate(node.operand, variables, depth + 1)
        case ast.UnaryOp(op=ast.USub()):
            name, operands = "-", [ast.Constant(0), node.operand]
        case ast.BinOp(op=op) if type(op) in _OPERATORS:
            name, operands = _OPERATORS[type(op)], [node.left, node.right]
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            _check_call(name, len(node.args), variables)
            operands = node.args
        case ast.Call(func=ast.Constant() | ast.BinOp()):
            raise InputError("write products with *, as in 2*(x + 1)")
        case ast.Tuple(elts=[_, *_]):
            raise InputError("it has a stray comma; write decimals with a point, as in 0.5")
        case _:
            raise InputError(
                f"{_quote(node)} is not allowed; use numbers, + - * / ^ and {', '.join(_FUNCTIONS)}"
            )
    terms = tuple(_translate(operand, variables, depth + 1) for operand in operands)
    return _fold(name, terms, node)


def _look_up(written: str, variables: tuple[str, ...]) -> _Term:
    name = spelt_out(written)
    if name in variables:
        return name
    if name == "pi":
        return math.pi
    if name in _FUNCTIONS:
        raise InputError(f"{name} is a function; write {name}(...)")
    if name == "e":
        raise InputError("unknown name 'e'; write exp(x) for e^x")
    raise _unknown("name", written, (*variables, "pi"))


def _check_call(name: str, count: int, variables: tuple[str, ...]) -> None:
    if spelt_out(name) in (*variables, "pi"):
        raise InputError(f"{name} is not a function; write {name}*(...) for a product")
    if name not in _FUNCTIONS:
        raise _unknown("function", name, _FUNCTIONS)
    if name in ("min", "max"):
        if not 2 <= count <= MAX_FORMULA_DEPTH:
            raise InputError(f"{name} takes 2 to {MAX_FORMULA_DEPTH} arguments, not {count}")
    elif count != 1:
        raise InputError(f"{name} takes one argument, not {count}")


def _unknown(kind: str, name: str, known: tuple[str, ...]) -> InputError:
    hint = close_name("log" if name == "ln" else name, known)
    return InputError(f"unknown {kind} {name!r}{hint}; it may use {', '.join(known)}")


def _fold(name: str, terms: tuple[_Term, ...], node: ast.expr) -> _Term:
    """Work out constant parts now and in floats, where 9**9**9 overflows instead of hanging."""
    if name == "/" and terms[1] == 0:
        raise InputError(f"{_quote(node)} divides by zero")
    if not all(isinstance(term, float) for term in terms):
        if name == "**" and isinstance(terms[0], float) and terms[0] <= 0:
            raise InputError(f"{_quote(node)} needs a positive base")
        return _Operation(name, terms)
    try:
        value = _OPERATIONS[name][0](*terms)
    except OverflowError:
        value = math.inf
    except ValueError:
        raise InputError(f"{_quote(node)} is not a real number") from None
    if not math.isfinite(value):
        raise InputError(f"{_quote(node)} is too large")
    return value


def _quote(node: ast.expr) -> str:
    try:
        return repr(ast.unparse(node))
    except (RecursionError, ValueError):
        return "part of it"


def _build(term: _Term, values: Mapping[str, Any]) -> ufl.core.expr.Expr:
    if not isinstance(term, _Operation):
        return ufl.as_ufl(values[term] if isinstance(term, str) else term)
    operands = [_build(operand, values) for operand in term.operands]
    last = term.operands[-1]
    # UFL treats a power as a polynomial, to be integrated exactly, only if its exponent is an int.
    whole = isinstance(last, float) and last.is_integer() and abs(last) <= _LARGEST_C_INT
    if term.name == "**" and whole:
        operands[1] = ufl.as_ufl(int(operands[1]))
    return ufl.as_ufl(_OPERATIONS[term.name][1](*operands))
