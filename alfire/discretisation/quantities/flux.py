"""The flux `-diffusion grad s`."""

import ufl

from alfire.discretisation.forms import Forms
from alfire.statement.equation import Operator, at_state
from alfire.support.aliases import Expression
from alfire.support.errors import InputError


def flux(forms: Forms, state: Expression) -> Expression:
    operator = forms.problem.operator
    if not isinstance(operator, Operator):
        raise InputError("a flux needs an alfire.Operator, since a form of your own names no diffusion")
    return -at_state(operator.coefficients(forms.problem.mesh)["diffusion"], state) * ufl.grad(state)
