"""What a fit reads off a problem's UFL: derivatives, comparisons, and the coefficients that must keep their sign."""

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.corealg.traversal import unique_pre_traversal

from alfire.statement.clock import expressions
from alfire.statement.equation import STATE, Neumann, Operator, Robin, coefficient, has_state
from alfire.statement.problem import Problem
from alfire.support.aliases import Expression


def derivative(value: Any, rates: dict[Expression, Expression]) -> Any:
    """Return the derivative of a form or an expression, if some of its Constants and Functions change at `rates`."""
    zero = fd.Constant(0.0)
    distance = ufl.variable(zero)
    moved = ufl.replace(expand_derivatives(value), {leaf: leaf + distance * rate for leaf, rate in rates.items()})
    return ufl.replace(strip_variables(expand_derivatives(ufl.diff(moved, distance))), {zero: 0.0})


def switching(data: Any) -> Iterator[Expression]:
    """Yield the comparisons in some expressions. UFL's derivative does not see how these move."""
    for expression in expressions(data):
        nodes = unique_pre_traversal(expression)
        yield from (node for node in nodes if isinstance(node, ufl.classes.Condition))


def signed_coefficients(case: Problem) -> Iterator[tuple[str, Expression]]:
    """Yield the scalar coefficients that must not turn negative, each with its name in a message."""
    stated: list[tuple[str, Any]] = [
        ("the capacity", case.capacity),
        ("the latent heat", case.latent and case.latent.heat),
    ]
    if isinstance(case.operator, Operator):
        coefficients = case.operator.coefficients(case.mesh)
        stated += [(f"the {name}", coefficients.get(name)) for name in ("diffusion", "reaction")]
    stated += [("a boundary's coefficient", each.coefficient) for each in case.conditions if isinstance(each, Robin)]
    stated += [("a contact's law", law) for each in case.contacts for law in (each.conductance, each.resistance)]
    for label, value in stated:
        if getattr(value, "ufl_shape", ()):
            yield from ((label, value[axis, axis]) for axis in range(value.ufl_shape[0]))
        elif value is not None:
            yield label, coefficient(case.mesh, value, laws=True)


def _slopes_of_losses(case: Problem) -> Iterator[Expression]:
    """Yield how quickly the nonlinearity, and the loss through each boundary with a flux, grow with the state."""
    laws = [-coefficient(case.mesh, each.flux, laws=True) for each in case.conditions if isinstance(each, Neumann)]
    if isinstance(case.operator, Operator) and case.operator.nonlinearity is not None:
        laws.append(coefficient(case.mesh, case.operator.nonlinearity, laws=True))
    yield from (derivative(law, {STATE: 1.0}) for law in laws if has_state(law))
