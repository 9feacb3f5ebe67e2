"""Checks that the coefficients of an equation are finite on the mesh, and its diffusion positive. Collective."""

import firedrake as fd
import numpy as np
import ufl

from alfire.discretisation.forms import Forms
from alfire.mesh.integrals import integrate
from alfire.statement.clock import is_number
from alfire.statement.equation import (
    Operator,
    Robin,
    coefficient,
    has_state,
    possible_values,
)
from alfire.statement.time_functions import present_value
from alfire.support.aliases import Expression
from alfire.support.errors import ErrorCollector


def check_coefficients(forms: Forms, errors: ErrorCollector) -> None:
    """Check that the coefficients are finite, and that the diffusion is positive definite.

    State-dependent coefficients are skipped. `NodalData.check_laws` checks the diffusion at the final state.
    """
    operator = forms.problem.operator
    for name, value in operator.coefficients(forms.problem.mesh).items() if isinstance(operator, Operator) else ():
        with errors.at(name):
            if not has_state(value):
                _check_coefficient(forms, value, positive=name == "diffusion")
    for condition in (stated for stated in forms.problem.conditions if isinstance(stated, Robin)):
        film_coefficient = coefficient(forms.problem.mesh, condition.coefficient, laws=True)
        if not has_state(film_coefficient) and not (
            is_number(film_coefficient) and np.isfinite(present_value(film_coefficient))
        ):
            with errors.at("bcs"):
                forms.space.finite(integrate(forms.over_facets(condition.on, film_coefficient * forms.test)))


def _check_coefficient(forms: Forms, value: Expression, *, positive: bool) -> None:
    """Raise an InputError unless a coefficient is finite and, if `positive`, positive definite."""
    numbers, test, dx = possible_values(value), forms.test, forms.dx
    if numbers and np.isfinite(numbers).all() and (min(numbers) > 0 or not positive):
        return
    # One kernel serves both checks, and a Constant switches between them.
    checks_sign = fd.Constant(0.0)
    faults = ufl.conditional(ufl.gt(checks_sign, 0), indefinite(value) if positive else 0.0, ufl.inner(value, value))
    forms.space.finite(integrate(form := faults * test * dx))
    if positive:
        checks_sign.assign(1.0)
        forms.space.raise_where(integrate(form) > 0, "is not positive" + " definite" * bool(value.ufl_shape))


def indefinite(value: Expression) -> Expression:
    """Return an expression that is positive where `value` is not positive definite, and 0 elsewhere.

    For a matrix, Sylvester's criterion is applied to the symmetric part.
    """
    minors = [value]
    if value.ufl_shape:
        part, sizes = ufl.sym(value), range(1, value.ufl_shape[0] + 1)
        minors = [ufl.det(ufl.as_matrix([[part[i, j] for j in range(n)] for i in range(n)])) for n in sizes]
    return sum(ufl.conditional(ufl.gt(minor, 0), 0.0, 1.0) for minor in minors)
