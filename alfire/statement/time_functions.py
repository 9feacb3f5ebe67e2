"""Expressions in the time alone, evaluated by NumPy: their values, their switches and their integrals."""

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import scipy.special
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from alfire.statement.clock import TIME, record_of, set_time, terminals, varies
from alfire.statement.equation import STATE
from alfire.support.aliases import Expression
from alfire.support.parallel import Array

OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.Ln: np.log,
    classes.Erf: scipy.special.erf,
    **{getattr(classes, name.title()): getattr(np, name) for name in ("sqrt", "exp", "sin", "cos", "tan")},
    **{getattr(classes, name.title()): getattr(np, name) for name in ("sinh", "cosh", "tanh")},
    **{getattr(classes, f"A{name}"): getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
}
# These jump or bend where their two operands are equal.
SWITCHES = (classes.LT, classes.LE, classes.GT, classes.GE, classes.MinValue, classes.MaxValue)

# A function is first looked at in so many pieces. A smooth peak that is far narrower can be missed, unless it lies
# where the argument of a power or of `abs` is 0, as that of a Gaussian does.
FIRST_PIECES = 2048
# A piece is split while the function leaves its chord by this share of its range. Gauss's rule is then exact for a
# table, good to rounding for most formulas, and to five digits for a narrow peak, whose far tails it passes over.
STRAIGHT = 1e-3
MOST_PIECES, MOST_SPLITS = 300_000, 40  # they bound the work on a function that is noisy or singular
# Where a piece is probed: just within its ends, and at the golden section, with which no period can keep in step.
PROBES = np.array([1e-6, (3 - 5**0.5) / 2, 1 - 1e-6])
BISECTIONS = 64  # they find a switch to the last bit
DIGITS = 13  # a switch is rounded to so many, so that `t < 36` and `t <= 36` both give 36
GAUSS_NODES, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)


def is_time_function(expression: Expression) -> bool:
    """Return whether a scalar or a condition depends on the time, but not on the place or the state."""
    if not isinstance(expression, classes.Condition) and (expression.ufl_shape or expression.ufl_free_indices):
        return False
    return varies(expression) and all(map(is_uniform, terminals(expression)))


def is_uniform(terminal: Expression) -> bool:
    """Return whether a leaf of an expression is the same at all places and for all states."""
    kinds = (fd.Constant, classes.ConstantValue, classes.MultiIndex, classes.Label)
    return isinstance(terminal, kinds) and terminal is not STATE


def is_piecewise(function: Expression) -> bool:
    """Return whether a function of the time holds a table, or can jump or bend."""
    nodes = (node for node in unique_post_traversal(function) if isinstance(node, (*SWITCHES, classes.Abs)))
    return any(map(record_of, terminals(function))) or any(map(varies, nodes))


def evaluate(function: Expression, times: Array, point: Array | None = None) -> Array:
    """Return a function's values at some times. They are NaN where it has none, and 0 or 1 for a condition.

    With a `point`, the function may use the coordinates too.
    """
    known: dict[Expression, Any] = {}

    def values_of(node: Expression) -> Any:
        if node not in known:
            operation = OPERATIONS.get(type(node))
            known[node] = operation(*map(values_of, node.ufl_operands)) if operation else _leaf(node, times, point)
        return known[node]

    with np.errstate(all="ignore"):
        return values_of(function) + np.zeros(len(times))


def _leaf(node: Expression, times: Array, point: Array | None) -> Array | float:
    """Return the values of a terminal, or of an operation that NumPy lacks and UFL has to evaluate."""
    if node is TIME:
        return times
    if (record := record_of(node)) is not None:
        return record.at(times)
    if isinstance(node, fd.Constant):
        return node.dat.data_ro[0]
    place = () if point is None else tuple(point)
    if not varies(node):
        return float(node(place))
    present, values = TIME.dat.data_ro[0], []
    for time in times:
        set_time(time)
        values.append(float(node(place)))
    set_time(present)
    return np.array(values)


def present_value(number: Expression | float) -> float:
    """Return a number, or a function's value at the present time. That is NaN where it has none."""
    return float(evaluate(number, TIME.dat.data_ro)[0] if isinstance(number, classes.Expr) else number)


def breakpoints(function: Expression, end: float) -> Array:
    """Return rising times from 0 to `end`, between which a function is smooth and nearly straight.

    They hold the rows of its tables and its switches. Inner expressions come first: only once the kink of
    `abs(t - 10)` is among the times do the two switches of `abs(t - 10) < 0.001` lie in different pieces.
    """
    rows = [record.times for record in map(record_of, terminals(function)) if record is not None]
    times = np.unique(np.clip(np.concatenate([np.linspace(0, end, FIRST_PIECES + 1), *rows]), 0, end))
    for node in unique_post_traversal(function):
        if isinstance(node, (*SWITCHES, classes.Abs, classes.Power)) and varies(node):
            first = node.ufl_operands[0]
            argument = partial(evaluate, first - node.ufl_operands[1] if isinstance(node, SWITCHES) else first)
            times = _straightened(argument, times)
            times = np.union1d(times, np.minimum(_roots(argument, times), end))
    return _straightened(partial(evaluate, function), times)


def _straightened(function: Callable[[Array], Array], times: Array) -> Array:
    """Return the times with more between them, until the function is nearly straight on each piece."""
    starts, ends, added, size = times[:-1], times[1:], [times], 0.0
    for _ in range(MOST_SPLITS):
        probes = starts + PROBES[:, None] * (ends - starts)
        values = function(probes.ravel()).reshape(probes.shape)
        finite = values[np.isfinite(values)]
        size = max(size, np.ptp(finite) + 1e-9 * np.abs(finite).max() if len(finite) else 0.0)  # above its rounding
        with np.errstate(invalid="ignore"):
            bent = np.abs(values[1] - values[0] - PROBES[1] * (values[2] - values[0])) > STRAIGHT * size
        if not bent.any() or sum(map(len, added)) > MOST_PIECES:
            break
        added.append(probes[1, bent])
        starts, ends = np.append(starts[bent], added[-1]), np.append(added[-1], ends[bent])
    return np.unique(np.concatenate(added))


def _roots(function: Callable[[Array], Array], times: Array) -> Array:
    """Return where a function changes its sign between neighbouring times, or leaves 0."""
    signs = np.sign(function(times))
    changes = np.abs(np.diff(signs)) > 0  # not where it is NaN
    low, high, first = times[:-1][changes], times[1:][changes], signs[:-1][changes]
    for _ in range(BISECTIONS if changes.any() else 0):
        middle = (low + high) / 2
        before = np.sign(function(middle)) == first
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return np.array([float(f"{root:.{DIGITS}g}") for root in high[low > 0]])


def mean_rule(breaks: Array, edges: Array) -> tuple[Array, sp.csr_matrix]:
    """Return the nodes and the matrix that give a function's mean between each two neighbouring `edges`.

    The means are `matrix @ function(nodes)`, for a function with these `breaks`: Gauss's rule on each piece.
    """
    times = np.union1d(breaks, edges)
    lengths, spans = np.diff(times), np.searchsorted(edges, times[:-1], "right") - 1
    nodes = times[:-1, None] + lengths[:, None] * (GAUSS_NODES + 1) / 2
    weights = (lengths / np.diff(edges)[spans])[:, None] * GAUSS_WEIGHTS / 2
    places = np.repeat(spans, len(GAUSS_NODES)), np.arange(nodes.size)
    return nodes.ravel(), sp.csr_matrix((weights.ravel(), places), (len(edges) - 1, nodes.size))


def means(function: Expression, edges: Array) -> Array:
    """Return a function's mean between each two neighbouring `edges`, of which the first is 0."""
    nodes, matrix = mean_rule(breakpoints(function, edges[-1]), edges)
    return matrix @ evaluate(function, nodes)
