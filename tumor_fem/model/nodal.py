"""Evaluate scalar UFL expressions vertex by vertex, without assembly."""

import operator
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from tumor_fem.function_space import Space

Evaluator = Callable[[], Any]

_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: np.divide,
    classes.Power: operator.pow,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.MaxValue: np.maximum,
    classes.MinValue: np.minimum,
    classes.Conditional: np.where,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Conj: np.asarray,
    classes.Real: np.asarray,
}


class NotNodal(Exception):
    """The expression needs more than values at a vertex: a gradient or a cell's data, say."""


def compile_nodal(expression: Expr, space: Space, at: np.ndarray | None = None) -> Evaluator:
    """A function that gives the expression's present value at the local vertices (or those `at`).

    It returns a scalar where the expression is the same everywhere.
    """
    where = slice(None) if at is None else at
    whole = expand_derivatives(ufl.as_ufl(expression))
    uses = Counter(part for node in unique_pre_traversal(whole) for part in node.ufl_operands)
    # The values, during one evaluation, of the parts that are used more than once.
    kept: dict[Evaluator, Any] = {}

    @cache
    def build(node: Expr) -> Evaluator:
        own = alone(node)
        if uses[node] < 2 or not node.ufl_operands:
            return own
        return lambda: kept[own] if own in kept else kept.setdefault(own, own())

    def alone(node: Expr) -> Evaluator:
        if isinstance(node, classes.ScalarValue | classes.Zero) and node.ufl_shape == ():
            number = np.float64(float(node))
            return lambda: number
        if isinstance(node, fem.Constant) and node.ufl_shape == ():
            return lambda: np.float64(node.value)
        if isinstance(node, fem.Function) and node.function_space is space.functions:
            values = node.x.array
            return lambda: values[where]
        if isinstance(node, classes.Variable):
            return build(node.ufl_operands[0])
        if isinstance(node, classes.Indexed):
            tensor, indices = node.ufl_operands
            if isinstance(tensor, classes.SpatialCoordinate) and not node.ufl_free_indices:
                axis = space.points[where, int(indices[0])].copy()
                return lambda: axis
        if isinstance(node, classes.Conditional) and isinstance(node.ufl_operands[0], classes.EQ):
            # UFL spells a sign as two choices, which take ten times as long.
            argument = node.ufl_operands[0].ufl_operands[0]
            if node == ufl.sign(argument):
                signed = build(argument)
                return lambda: np.sign(signed())
        if type(node) not in _OPERATIONS:
            raise NotNodal(type(node).__name__)
        operation = _OPERATIONS[type(node)]
        operands = [build(operand) for operand in node.ufl_operands]
        if operation is np.where:
            return lambda: _choice(*operands)
        return lambda: operation(*[operand() for operand in operands])

    evaluate = build(whole)

    def quietly() -> Any:
        # A conditional may compute both branches; the solvers report values that are not finite.
        with np.errstate(all="ignore"):
            found = evaluate()
        kept.clear()
        return found

    return quietly


def _choice(condition: Evaluator, true: Evaluator, false: Evaluator) -> Any:
    """`np.where`, which leaves out a branch that no vertex takes."""
    marks = condition()
    if marks.all():
        return true()
    return np.where(marks, true(), false()) if marks.any() else false()
