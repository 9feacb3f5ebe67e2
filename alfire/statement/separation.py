"""Separation of variables: writes an expression as `sum_i g_i(t) f_i`, where no `f_i` depends on time.

The integral of such a sum over a time step needs only the integrals of the `g_i`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import ufl
from ufl import classes

from alfire.compat.internals import with_operands
from alfire.statement.clock import depends_on_time, time_series_of
from alfire.statement.time_functions import is_time_function
from alfire.support.aliases import Expression

ONE = ufl.as_ufl(1)
MAX_TERMS = 64  # a product with more terms is not expanded, since its kernel would take long to compile
# Operations on vectors and matrices that are linear in each operand.
LINEAR = (
    *(classes.Sum, classes.ListTensor, classes.ComponentTensor, classes.Indexed, classes.IndexSum, classes.Inner),
    *(classes.Dot, classes.Outer, classes.Transposed, classes.Conj, classes.Restricted, classes.Conditional),
)


@dataclass(frozen=True)
class TimeFactor:
    """The time-dependent factor of one term.

    Attributes:
        function: a scalar expression in the time alone.
        table: a Function bound to a time series of fields, which multiplies `function`, or None.
    """

    function: Expression = ONE
    table: Expression | None = None


STEADY = TimeFactor()
Terms = list[tuple[TimeFactor, Expression]]  # the pairs (g_i, f_i) of the sum


class Separator:
    """Rewrites expressions as separated sums, with each time factor replaced.

    Attributes:
        substitute: a function that returns the expression to use in place of a `TimeFactor`.
        is_complete: False once an expression had a part that does not separate, such as `sin(x - t)`. Such a part is
            left unchanged.
    """

    def __init__(self, substitute: Callable[[TimeFactor], Expression]) -> None:
        self.substitute, self.is_complete = substitute, True

    def __call__(self, expression: Expression) -> Expression:
        """Return the expression with `substitute(factor)` in place of each time factor."""
        if not depends_on_time(expression):
            return expression
        terms = self._terms(expression)
        self.is_complete &= not depends_on_time([spatial for _, spatial in terms])
        parts = [
            spatial if factor == STEADY else classes.Product(self.substitute(factor), spatial)
            for factor, spatial in terms
        ]
        return sum(parts[1:], parts[0])

    def _terms(self, node: Expression) -> Terms:
        """Return the terms of an expression. A part that does not separate gets the time factor `STEADY`.

        So does an operation on vectors or matrices in `LINEAR`, whose operands have their time factors replaced here.
        """
        if not depends_on_time(node):
            return [(STEADY, node)]
        if is_time_function(node):
            return [(TimeFactor(node), ONE)]
        if time_series_of(node) is not None:
            return [(TimeFactor(table=node), ONE)]
        operands = node.ufl_operands
        if isinstance(node, classes.Product):
            return self._product(*operands) or [(STEADY, node)]
        if isinstance(node, classes.Division) and is_time_function(operands[1]):
            return self._product(operands[0], 1 / operands[1]) or [(STEADY, node)]
        if isinstance(node, classes.Division) and not depends_on_time(operands[1]):
            return [(factor, classes.Division(spatial, operands[1])) for factor, spatial in self._terms(operands[0])]
        if isinstance(node, classes.Sum) and not node.ufl_shape:
            return self._terms(operands[0]) + self._terms(operands[1])
        if isinstance(node, classes.Conditional) and not node.ufl_shape:
            return _conditional_terms(operands[0], self._terms(operands[1]), self._terms(operands[2]))
        if isinstance(node, LINEAR):
            parts = [part if isinstance(part, classes.Condition) else self(part) for part in operands]
            return [(STEADY, with_operands(node, parts))]
        return [(STEADY, node)]

    def _product(self, left: Expression, right: Expression) -> Terms:
        """Expand a product into terms. Return [] if there are too many, or if two tabulated fields are multiplied."""
        pairs = list(product(self._terms(left), self._terms(right)))
        if len(pairs) > MAX_TERMS or any(a.table is not None and b.table is not None for (a, _), (b, _) in pairs):
            return []
        return [
            (TimeFactor(a.function * b.function, b.table if a.table is None else a.table), classes.Product(f, g))
            for (a, f), (b, g) in pairs
        ]


def _conditional_terms(condition: Expression, if_true: Terms, if_false: Terms) -> Terms:
    """Return the terms of `conditional(condition, if_true, if_false)`. The condition may mix position and time."""
    if is_time_function(condition):
        return [
            *(
                (replace(factor, function=ufl.conditional(condition, factor.function, 0)), spatial)
                for factor, spatial in if_true
            ),
            *(
                (replace(factor, function=ufl.conditional(condition, 0, factor.function)), spatial)
                for factor, spatial in if_false
            ),
        ]
    if depends_on_time(condition) and len(if_true) + len(if_false) <= MAX_TERMS:
        first, second = condition.ufl_operands[0], condition.ufl_operands[-1]
        if isinstance(condition, classes.AndCondition):
            return _conditional_terms(first, _conditional_terms(second, if_true, if_false), if_false)
        if isinstance(condition, classes.OrCondition):
            return _conditional_terms(first, if_true, _conditional_terms(second, if_true, if_false))
        if isinstance(condition, classes.NotCondition):
            return _conditional_terms(first, if_false, if_true)
    return [
        *((factor, ufl.conditional(condition, spatial, 0 * spatial)) for factor, spatial in if_true),
        *((factor, ufl.conditional(condition, 0 * spatial, spatial)) for factor, spatial in if_false),
    ]
