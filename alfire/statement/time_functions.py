"""Evaluates UFL expressions in the time alone with NumPy, locates their jumps and kinks, and integrates them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import scipy.special
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from alfire.mesh.evaluation import COMPARISONS
from alfire.statement.clock import TIME, depends_on_time, set_time, terminals, time_series_of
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
    **COMPARISONS,
    classes.Ln: np.log,
    classes.Erf: scipy.special.erf,
    **{getattr(classes, name.title()): getattr(np, name) for name in ("sqrt", "exp", "sin", "cos", "tan")},
    **{getattr(classes, name.title()): getattr(np, name) for name in ("sinh", "cosh", "tanh")},
    **{getattr(classes, f"A{name}"): getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
}
# These operations have a jump or a kink where their two operands are equal.
SWITCHES = (classes.LT, classes.LE, classes.GT, classes.GE, classes.MinValue, classes.MaxValue)

# The number of uniform pieces on which a function is first sampled. A far narrower smooth peak can be missed, unless
# it lies where the argument of a power or of `abs` is 0, as the peak of a Gaussian does.
INITIAL_PIECES = 2048
# A piece is split while the function deviates from its chord by more than this fraction of its range. Gauss quadrature
# is then exact for a table, accurate to rounding for most formulas, and to five digits for a narrow peak, whose far
# tails are missed.
CHORD_TOLERANCE = 1e-3
RANGE_FLOOR = 1e-9  # this fraction of the largest value is added to the range, so that rounding causes no split
MAX_PIECES, MAX_SPLITS = 300_000, 40  # limits on the work for a noisy or singular function
# The relative sample positions in a piece: just inside each end, and at the golden section, which avoids aliasing
# with periodic functions.
SAMPLE_POSITIONS = np.array([1e-6, (3 - 5**0.5) / 2, 1 - 1e-6])
BISECTIONS = 64  # enough to locate a root to machine precision
ROOT_DIGITS = 13  # roots are rounded to this many significant digits, so that `t < 36` and `t <= 36` both give 36
GAUSS_NODES, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)


def is_time_function(expression: Expression) -> bool:
    """Return True if a scalar expression or a condition depends on time, but not on position or the state."""
    if not isinstance(expression, classes.Condition) and (expression.ufl_shape or expression.ufl_free_indices):
        return False
    return depends_on_time(expression) and all(map(is_uniform, terminals(expression)))


def is_uniform(terminal: Expression) -> bool:
    """Return True if a UFL terminal is independent of position and of the state."""
    kinds = (fd.Constant, classes.ConstantValue, classes.MultiIndex, classes.Label)
    return isinstance(terminal, kinds) and terminal is not STATE


def is_piecewise(function: Expression) -> bool:
    """Return True if a function of time contains a time series, or may have a jump or a kink."""
    nodes = (node for node in unique_post_traversal(function) if isinstance(node, (*SWITCHES, classes.Abs)))
    return any(map(time_series_of, terminals(function))) or any(map(depends_on_time, nodes))


def evaluate(function: Expression, times: Array, point: Array | None = None) -> Array:
    """Return a function's values at `times`: NaN where it is undefined, and 0 or 1 for a condition.

    If `point` is given, the function may also depend on the spatial coordinates, and is evaluated at that point.
    """
    cache: dict[Expression, Any] = {}

    def values_of(node: Expression) -> Any:
        if node not in cache:
            operation = OPERATIONS.get(type(node))
            cache[node] = (
                operation(*map(values_of, node.ufl_operands)) if operation else _evaluate_leaf(node, times, point)
            )
        return cache[node]

    with np.errstate(all="ignore"):
        return values_of(function) + np.zeros(len(times))


def _evaluate_leaf(node: Expression, times: Array, point: Array | None) -> Array | float:
    """Return the values of a terminal, or of an operation that NumPy lacks and UFL has to evaluate."""
    if node is TIME:
        return times
    if (record := time_series_of(node)) is not None:
        return record.at(times)
    if isinstance(node, fd.Constant):
        return node.dat.data_ro[0]
    coordinates = () if point is None else tuple(point)
    if not depends_on_time(node):
        return float(node(coordinates))
    current_time, values = TIME.dat.data_ro[0], []
    for time in times:
        set_time(time)
        values.append(float(node(coordinates)))
    set_time(current_time)
    return np.array(values)


def present_value(number: Expression | float) -> float:
    """Return a number as a float, or a function's value at the current time (NaN where it is undefined)."""
    return float(evaluate(number, TIME.dat.data_ro)[0] if isinstance(number, classes.Expr) else number)


def breakpoints(function: Expression, end: float) -> Array:
    """Return ascending times from 0 to `end`, between which a function is smooth and nearly linear.

    They include the times of the function's tables, its jumps and its kinks. Subexpressions are treated first: the two
    jumps of `abs(t - 10) < 0.001` lie in different pieces only once the kink of `abs(t - 10)` is a breakpoint.
    """
    table_times = [record.times for record in map(time_series_of, terminals(function)) if record is not None]
    times = np.unique(np.clip(np.concatenate([np.linspace(0, end, INITIAL_PIECES + 1), *table_times]), 0, end))
    for node in unique_post_traversal(function):
        if isinstance(node, (*SWITCHES, classes.Abs, classes.Power)) and depends_on_time(node):
            first = node.ufl_operands[0]
            argument = partial(evaluate, first - node.ufl_operands[1] if isinstance(node, SWITCHES) else first)
            times = _refine_until_linear(argument, times)
            times = np.union1d(times, np.minimum(_roots(argument, times), end))
    return _refine_until_linear(partial(evaluate, function), times)


def _refine_until_linear(function: Callable[[Array], Array], times: Array) -> Array:
    """Return `times` with points inserted until the function is nearly linear on each piece.

    The refinement stops early after `MAX_SPLITS` rounds, or beyond `MAX_PIECES` pieces.
    """
    starts, ends, added, value_range = times[:-1], times[1:], [times], 0.0
    for _ in range(MAX_SPLITS):
        samples = starts + SAMPLE_POSITIONS[:, None] * (ends - starts)
        values = function(samples.ravel()).reshape(samples.shape)
        finite = values[np.isfinite(values)]
        value_range = max(value_range, np.ptp(finite) + RANGE_FLOOR * np.abs(finite).max() if len(finite) else 0.0)
        with np.errstate(invalid="ignore"):
            is_curved = (
                np.abs(values[1] - values[0] - SAMPLE_POSITIONS[1] * (values[2] - values[0]))
                > CHORD_TOLERANCE * value_range
            )
        if not is_curved.any() or sum(map(len, added)) > MAX_PIECES:
            break
        added.append(samples[1, is_curved])
        starts, ends = np.append(starts[is_curved], added[-1]), np.append(added[-1], ends[is_curved])
    return np.unique(np.concatenate(added))


def _roots(function: Callable[[Array], Array], times: Array) -> Array:
    """Return, by bisection, the points between neighbouring `times` at which the function's sign (-1, 0, 1) changes.

    A change at t = 0 is left out.
    """
    signs = np.sign(function(times))
    changes = np.abs(np.diff(signs)) > 0  # not where it is NaN
    low, high, low_signs = times[:-1][changes], times[1:][changes], signs[:-1][changes]
    for _ in range(BISECTIONS if changes.any() else 0):
        middle = (low + high) / 2
        root_is_later = np.sign(function(middle)) == low_signs
        low, high = np.where(root_is_later, middle, low), np.where(root_is_later, high, middle)
    return np.array([float(f"{root:.{ROOT_DIGITS}g}") for root in high[low > 0]])


def mean_rule(breaks: Array, edges: Array) -> tuple[Array, sp.csr_matrix]:
    """Return the quadrature nodes and the sparse matrix for a function's mean over each interval between `edges`.

    The means are `matrix @ function(nodes)`. The rule is composite Gauss-Legendre, split at the function's `breaks`.
    """
    times = np.union1d(breaks, edges)
    lengths, intervals = np.diff(times), np.searchsorted(edges, times[:-1], "right") - 1
    nodes = times[:-1, None] + lengths[:, None] * (GAUSS_NODES + 1) / 2
    weights = (lengths / np.diff(edges)[intervals])[:, None] * GAUSS_WEIGHTS / 2
    indices = np.repeat(intervals, len(GAUSS_NODES)), np.arange(nodes.size)
    return nodes.ravel(), sp.csr_matrix((weights.ravel(), indices), (len(edges) - 1, nodes.size))


def means(function: Expression, edges: Array) -> Array:
    """Return a function's mean over each interval between consecutive `edges`, which must start at 0."""
    nodes, matrix = mean_rule(breakpoints(function, edges[-1]), edges)
    return matrix @ evaluate(function, nodes)
