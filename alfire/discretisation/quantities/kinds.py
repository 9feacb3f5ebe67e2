"""The kinds of quantity, and the measure that each one gets."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl

from alfire.discretisation.forms import Forms
from alfire.discretisation.quantities.flux import flux
from alfire.discretisation.quantities.measures import Averaged, Integral, Measure, Sampled
from alfire.discretisation.quantities.outflow import outflow
from alfire.discretisation.quantities.places import Places
from alfire.discretisation.vertices import VertexData
from alfire.statement.quantities import Quantity
from alfire.support.aliases import Expression

# A field has a value at each point, for a state in UFL. An integral is one number.
FIELDS: dict[str, Callable[[Forms, Expression], Expression]] = {
    "state": lambda forms, state: state,
    "gradient": lambda forms, state: ufl.grad(state),
    "flux": flux,
    "rate": lambda forms, state: state,  # it is given the state's rate in its place
}
INTEGRALS: dict[str, Callable[[Forms, VertexData, Quantity], Integral]] = {"outflow": outflow}


def components(forms: Forms, quantity: Quantity, state: Expression) -> list[Expression]:
    """Of a field. Their directions are Constants, so that all share one kernel."""
    value, mesh = FIELDS[quantity.of](forms, state), forms.problem.mesh
    if not value.ufl_shape:
        return [value]
    directions = np.eye(mesh.geometric_dimension) if quantity.along is None else [quantity.direction(mesh)]
    return [ufl.dot(value, fd.Constant(direction)) for direction in directions]


def measure_of(forms: Forms, places: Places, quantity: Quantity, *, mean: bool = False) -> Measure:
    """At each of the places, or their `mean`, for the state of `forms`."""
    if quantity.of in INTEGRALS:
        return INTEGRALS[quantity.of](forms, places.data, quantity)
    parts = components(forms, quantity, forms.state)
    if not mean:
        return Sampled(forms, parts, places)
    if quantity.at is not None:
        return Averaged(Sampled(forms, parts, places), places.shares / len(quantity.points(forms.problem.mesh)))
    return Integral(forms, forms.over(quantity, parts[0] / fd.Constant(places.volume)))
