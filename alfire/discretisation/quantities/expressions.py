"""A quantity's observable as UFL expressions."""

import firedrake as fd
import numpy as np
import ufl

from alfire.discretisation.forms import Forms
from alfire.statement.quantities import Quantity
from alfire.support.aliases import Expression
from alfire.support.errors import InputError


def components(forms: Forms, quantity: Quantity, state: Expression) -> list[Expression]:
    """Return the scalar components of a quantity at a state: one, or for a vector without `along` one for each axis.

    The directions are Constants, so that all components share one kernel.

    Raises:
        InputError: if the observable's expression does not have the shape that it declares.
    """
    observable, mesh = quantity.observable, forms.problem.mesh
    value = observable.expression(forms, state)
    if value.ufl_shape != (mesh.geometric_dimension,) * observable.is_vector:
        raise InputError(
            f"of: the expression of {quantity.of!r} is no {'vector' if observable.is_vector else 'scalar'}"
        )
    if not observable.is_vector:
        return [value]
    directions = np.eye(mesh.geometric_dimension) if quantity.along is None else [quantity.direction(mesh)]
    return [ufl.dot(value, fd.Constant(direction)) for direction in directions]
