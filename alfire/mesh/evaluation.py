"""Evaluates UFL expressions of the coordinates with NumPy: at points, and over boxes by interval arithmetic.

An expression is *geometric* if it consists of the coordinates, Constants and elementary functions. It must be `lowered`
before it is evaluated. An *enclosure* is a pair of arrays (low, high) that bound a value. For a condition they say
whether it holds everywhere in the box, and whether it may hold anywhere.
"""

from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import scipy.special
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from alfire.compat.internals import with_operands
from alfire.support.aliases import Expression
from alfire.support.parallel import Array

Enclosure = tuple[Any, Any]
Known = Mapping[Expression, Array]  # the values of some nodes of an expression, which are then not evaluated

COMPARISONS = {
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
}
# A root or a logarithm of a negative number takes that of 0, since a box may reach a little beyond the mesh.
MONOTONE: dict[type, Callable[[Array], Array]] = {
    classes.Sqrt: lambda a: np.sqrt(np.maximum(a, 0)),
    classes.Ln: lambda a: np.log(np.maximum(a, 0)),
    classes.Asin: lambda a: np.arcsin(np.clip(a, -1, 1)),
    classes.Acos: lambda a: np.arccos(np.clip(a, -1, 1)),
    classes.Exp: np.exp,
    classes.Atan: np.arctan,
    classes.Tanh: np.tanh,
    classes.Sinh: np.sinh,
    classes.Erf: scipy.special.erf,
}
OPERATIONS: dict[type, Callable[..., Array]] = {
    **COMPARISONS,
    **MONOTONE,
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: lambda a, b: np.where(b == np.round(b), a, np.maximum(a, 0)) ** b,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Atan2: lambda y, x: np.arctan2(np.abs(y), x),  # `lowered` leaves it only in the upper half plane
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Conditional: np.where,
}
# The nodes that `lowered` removes, and the terminals.
OTHER_GEOMETRIC = (
    *(classes.Abs, classes.MinValue, classes.MaxValue, classes.Conj, classes.Inner, classes.Dot, classes.Indexed),
    *(classes.IndexSum, classes.ComponentTensor, classes.ListTensor, classes.MultiIndex),
    *(classes.SpatialCoordinate, classes.ConstantValue),
)


def geometric_parts(expression: Expression, *kinds: type) -> list[Expression]:
    """Return the geometric nodes of the given `kinds` that depend on the coordinates, and lie within no other such."""
    has_coordinates: dict[Expression, bool] = {}  # for the geometric nodes alone
    for node in unique_post_traversal(expression):
        if _is_geometric_node(node) and all(operand in has_coordinates for operand in node.ufl_operands):
            inherited = any(has_coordinates[operand] for operand in node.ufl_operands)
            has_coordinates[node] = inherited or isinstance(node, classes.SpatialCoordinate)
    parts, seen, stack = [], set(), [expression]
    while stack:
        if (node := stack.pop()) not in seen:
            seen.add(node)
            if isinstance(node, kinds) and has_coordinates.get(node):
                parts.append(node)
            else:
                stack += reversed(node.ufl_operands)
    return parts


def conditions_in(*expressions: Expression) -> tuple[Expression, ...]:
    """Return the distinct outermost geometric conditions on the coordinates in some expressions."""
    return tuple(dict.fromkeys(part for each in expressions for part in geometric_parts(each, classes.Condition)))


def is_geometric(expression: Expression, *others: Expression) -> bool:
    """Return whether an expression is geometric, apart from its terminals `others`."""
    return all(_is_geometric_node(node) or node in others for node in unique_post_traversal(expression))


def _is_geometric_node(node: Expression) -> bool:
    return type(node) in OPERATIONS or isinstance(node, OTHER_GEOMETRIC)


def constant_values(*expressions: Expression) -> tuple[float, ...]:
    """Return the present values of all Constants in some expressions."""
    terminals = (terminal for expression in expressions for terminal in traverse_unique_terminals(expression))
    return tuple(value for terminal in terminals if isinstance(terminal, fd.Constant) for value in terminal.values())


def lowered(expression: Expression) -> Expression:
    """Return a scalar expression or a condition in scalar operations that are smooth, apart from conditionals.

    The kinks of `abs`, `min` and `max` and the jump of `atan2` become conditionals.
    """

    def smooth(node: Expression, *operands: Expression) -> Expression:
        match node, operands:
            case classes.Conj(), [a]:
                return a
            case classes.Abs(), [a]:
                return ufl.conditional(ufl.lt(a, 0), -a, a)
            case classes.MinValue(), [a, b]:
                return ufl.conditional(ufl.lt(a, b), a, b)
            case classes.MaxValue(), [a, b]:
                return ufl.conditional(ufl.lt(a, b), b, a)
            case classes.Atan2(), [y, x]:
                return ufl.conditional(ufl.lt(y, 0), -ufl.atan2(y, x), ufl.atan2(y, x))
        return with_operands(node, list(operands)) if operands else node

    if isinstance(expression, classes.Condition):
        return lowered(ufl.conditional(expression, 1, 0)).ufl_operands[0]
    return map_expr_dag(smooth, expand_indices(expand_derivatives(expression)))


def gradient(expression: Expression, dimension: int) -> list[Expression]:
    """Return the partial derivatives of a lowered scalar, each lowered too."""
    if not ufl.domain.extract_domains(expression):
        return [ufl.zero()] * dimension
    return [expand_indices(expand_derivatives(expression.dx(axis))) for axis in range(dimension)]


def evaluate(expression: Expression, points: Array, known: Known | None = None) -> Array:
    """Evaluate a lowered expression at points, whose last axis holds the coordinates."""
    [values] = _fold([expression], known or {}, lambda axis: points[..., axis], lambda number: number, _operation)
    return np.broadcast_to(values, points.shape[:-1])


def enclose(expressions: list[Expression], low: Array, high: Array, known: Known | None = None) -> list[Enclosure]:
    """Return the enclosure of each lowered expression over the boxes with the corners `low` and `high`, a row each."""
    exact = {node: (values, values) for node, values in (known or {}).items()}
    ends = _fold(expressions, exact, lambda axis: (low[:, axis], high[:, axis]), lambda c: (c, c), _enclosure)
    return [(np.broadcast_to(least, len(low)), np.broadcast_to(greatest, len(low))) for least, greatest in ends]


def _fold(
    expressions: list[Expression],
    known: Mapping[Expression, Any],
    coordinate: Callable[[int], Any],
    number: Callable[[np.float64], Any],
    operation: Callable[..., Any],
) -> list[Any]:
    """Compute a result for each node from those of its operands, and return those of the `expressions`."""
    results, visited = dict(known), set(known)
    nodes = (node for root in expressions if root not in visited for node in unique_post_traversal(root, visited))
    with np.errstate(all="ignore"):
        for node in nodes:
            if isinstance(node, classes.Indexed):
                terminal, index = node.ufl_operands[0], tuple(map(int, node.ufl_operands[1]))
                if isinstance(terminal, classes.SpatialCoordinate):
                    results[node] = coordinate(*index)
                else:
                    results[node] = number(terminal.values().reshape(terminal.ufl_shape)[index])
            elif type(node) in OPERATIONS:
                results[node] = operation(node, *(results[operand] for operand in node.ufl_operands))
            elif isinstance(node, classes.ConstantValue) and not node.ufl_shape:
                results[node] = number(node.values()[0] if isinstance(node, fd.Constant) else np.float64(float(node)))
    return [results[root] for root in expressions]


def _operation(node: Expression, *operands: Array) -> Array:
    return OPERATIONS[type(node)](*operands)


def _enclosure(node: Expression, a: Enclosure, b: Enclosure = (0, 0), c: Enclosure = (0, 0)) -> Enclosure:
    """Return the enclosure of an operation, given those of its operands."""
    operation = OPERATIONS[type(node)]
    match node:
        case classes.Sum() | classes.AndCondition() | classes.OrCondition():
            return operation(a[0], b[0]), operation(a[1], b[1])
        case classes.NotCondition():
            return operation(a[1]), operation(a[0])
        case classes.LT() | classes.LE():
            return operation(a[1], b[0]), operation(a[0], b[1])
        case classes.GT() | classes.GE():
            return operation(a[0], b[1]), operation(a[1], b[0])
        case classes.EQ() | classes.NE():
            always, ever = (a[0] == b[1]) & (a[1] == b[0]), (a[0] <= b[1]) & (b[0] <= a[1])
            return (always, ever) if isinstance(node, classes.EQ) else (~ever, ~always)
        case classes.Conditional():
            either = np.minimum(b[0], c[0]), np.maximum(b[1], c[1])
            low, high = (np.where(a[0], b[end], np.where(a[1], either[end], c[end])) for end in (0, 1))
            return low, high
        case classes.Product() if node.ufl_operands[0] == node.ufl_operands[1]:
            return _hull(operation(end, end) for end in (*a, np.clip(0, *a)))
        case classes.Product():
            return _hull(operation(x, y) for x in _ends(a) for y in _ends(b))
        case classes.Division():
            return _unbounded_where(
                (b[0] <= 0) & (b[1] >= 0), _hull(operation(x, y) for x in _ends(a) for y in _ends(b))
            )
        case classes.Power():
            has_pole = (a[0] <= 0) & (a[1] >= 0) & (b[0] < 0)
            return _unbounded_where(has_pole, _hull(operation(x, y) for x in (*a, np.clip(0, *a)) for y in _ends(b)))
        case classes.Atan2():
            return _hull(operation(y, x) for y in (*a, np.clip(0, *a)) for x in b)
        case classes.Cosh():
            return _hull(map(operation, (*a, np.clip(0, *a))))
        case classes.Sin() | classes.Cos():  # their extremes lie at multiples of pi / 2
            turns = np.ceil(a[0] / (np.pi / 2))
            return _hull(map(operation, (*a, *(np.minimum((turns + k) * np.pi / 2, a[1]) for k in range(4)))))
        case classes.Tan():
            has_pole = np.round(a[0] / np.pi) != np.round(a[1] / np.pi)
            return _unbounded_where(has_pole, _hull(map(operation, a)))
    return _hull(map(operation, a))


def _ends(enclosure: Enclosure) -> tuple[Any, ...]:
    """Return the two ends of an enclosure, or the one end of a number's."""
    return enclosure[:1] if enclosure[0] is enclosure[1] else enclosure


def _hull(candidates: Any) -> Enclosure:
    """Return the least and the greatest of some arrays. A NaN, such as 0 times infinity, is passed over."""
    first, *others = candidates
    low = high = first
    for other in others:
        low, high = np.fmin(low, other), np.fmax(high, other)
    return low, high


def _unbounded_where(mask: Array, enclosure: Enclosure) -> Enclosure:
    return np.where(mask, -np.inf, enclosure[0]), np.where(mask, np.inf, enclosure[1])


def may_be_undefined(expression: Expression, low: Array, high: Array) -> Array:
    """Return for each box whether any operation in a lowered expression may be infinite or NaN there."""
    undefined = np.zeros(len(low), bool)

    def checked(node: Expression, *operands: Enclosure) -> Enclosure:
        result, (least, greatest) = _enclosure(node, *operands), operands[0]
        is_root = isinstance(node, classes.Sqrt) or (isinstance(node, classes.Power) and np.any(operands[1][0] % 1))
        is_arc = isinstance(node, classes.Asin | classes.Acos)
        undefined[:] |= ~np.isfinite(result[0]) | ~np.isfinite(result[1])
        undefined[:] |= (is_root & (least < 0)) | (is_arc & ((least < -1) | (greatest > 1)))
        return result

    _fold([expression], {}, lambda axis: (low[:, axis], high[:, axis]), lambda c: (c, c), checked)
    return undefined
