"""Separates an expression into a sum of functions of the time, each times a factor that does not depend on it.

The integral of such a sum over a time step is known once those of the functions are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import ufl
from ufl import classes

from alfire.statement.clock import record_of, varies
from alfire.statement.time_functions import is_time_function
from alfire.support.aliases import Expression

ONE = ufl.as_ufl(1)
MOST_TERMS = 64  # a product with more is not multiplied out, since its kernel would take long to compile
# Operations on vectors and matrices that are linear in each operand.
LINEAR = (
    *(classes.Sum, classes.ListTensor, classes.ComponentTensor, classes.Indexed, classes.IndexSum, classes.Inner),
    *(classes.Dot, classes.Outer, classes.Transposed, classes.Conj, classes.Restricted, classes.Conditional),
)


@dataclass(frozen=True)
class TimeFactor:
    """A function of the time, times the Function of a `table` in time and space if there is one."""

    function: Expression = ONE
    table: Expression | None = None


STEADY = TimeFactor()
Terms = list[tuple[TimeFactor, Expression]]  # the sum of each time factor times its expression


class Separator:
    """Rewrites expressions with `substitute(factor)` in the place of each time factor.

    What does not separate, such as `sin(x - t)`, stays as it is. Then `is_complete` turns False.
    """

    def __init__(self, substitute: Callable[[TimeFactor], Expression]) -> None:
        self.substitute, self.is_complete = substitute, True

    def __call__(self, expression: Expression) -> Expression:
        if not varies(expression):
            return expression
        terms = self._terms(expression)
        self.is_complete &= not varies([rest for _, rest in terms])
        parts = [rest if factor == STEADY else classes.Product(self.substitute(factor), rest) for factor, rest in terms]
        return sum(parts[1:], parts[0])

    def _terms(self, node: Expression) -> Terms:
        if not varies(node):
            return [(STEADY, node)]
        if is_time_function(node):
            return [(TimeFactor(node), ONE)]
        if record_of(node) is not None:
            return [(TimeFactor(table=node), ONE)]
        operands = node.ufl_operands
        if isinstance(node, classes.Product):
            return self._product(*operands) or [(STEADY, node)]
        if isinstance(node, classes.Division) and is_time_function(operands[1]):
            return self._product(operands[0], 1 / operands[1]) or [(STEADY, node)]
        if isinstance(node, classes.Division) and not varies(operands[1]):
            return [(factor, classes.Division(rest, operands[1])) for factor, rest in self._terms(operands[0])]
        if isinstance(node, classes.Sum) and not node.ufl_shape:
            return self._terms(operands[0]) + self._terms(operands[1])
        if isinstance(node, classes.Conditional) and not node.ufl_shape:
            return _chosen(operands[0], self._terms(operands[1]), self._terms(operands[2]))
        if isinstance(node, LINEAR):
            parts = [part if isinstance(part, classes.Condition) else self(part) for part in operands]
            return [(STEADY, node._ufl_expr_reconstruct_(*parts))]
        return [(STEADY, node)]

    def _product(self, left: Expression, right: Expression) -> Terms:
        """Return the terms of a product, or none if it has too many or multiplies two tables in time and space."""
        pairs = list(product(self._terms(left), self._terms(right)))
        if len(pairs) > MOST_TERMS or any(a.table is not None and b.table is not None for (a, _), (b, _) in pairs):
            return []
        return [
            (TimeFactor(a.function * b.function, b.table if a.table is None else a.table), classes.Product(f, g))
            for (a, f), (b, g) in pairs
        ]


def _chosen(condition: Expression, yes: Terms, no: Terms) -> Terms:
    """Return the terms of `conditional(condition, yes, no)`, whose condition may join places and times."""
    if is_time_function(condition):
        return [
            *((replace(a, function=ufl.conditional(condition, a.function, 0)), rest) for a, rest in yes),
            *((replace(a, function=ufl.conditional(condition, 0, a.function)), rest) for a, rest in no),
        ]
    if varies(condition) and len(yes) + len(no) <= MOST_TERMS:
        first, second = condition.ufl_operands[0], condition.ufl_operands[-1]
        if isinstance(condition, classes.AndCondition):
            return _chosen(first, _chosen(second, yes, no), no)
        if isinstance(condition, classes.OrCondition):
            return _chosen(first, yes, _chosen(second, yes, no))
        if isinstance(condition, classes.NotCondition):
            return _chosen(first, no, yes)
    return [
        *((factor, ufl.conditional(condition, rest, 0 * rest)) for factor, rest in yes),
        *((factor, ufl.conditional(condition, 0 * rest, rest)) for factor, rest in no),
    ]
