"""A goal, a limit or a probe in one stage, in the user's units."""

from functools import cached_property
from typing import Any, cast

import firedrake as fd
import numpy as np

from alfire.discretisation.forms import Forms
from alfire.discretisation.nodal_data import NodalData
from alfire.discretisation.quantities.expressions import components
from alfire.discretisation.quantities.functionals import Averaged, Functional, Integral, Sampled
from alfire.discretisation.quantities.outflow import outflow
from alfire.discretisation.quantities.places import Places
from alfire.statement.quantities import Goal, Limit, Quantity
from alfire.statement.time_functions import present_value
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere, largest, owned_by_root, total

LEAST_GOAL_WEIGHT = 1e-30  # the floor on a goal's relative weights, since the solver divides by them
Fields = dict[str, Array]  # a solution's arrays by name: see `Formulation.fields`


class StageQuantity:
    """Evaluates a quantity, its bounds and its target at its places in one stage.

    Arrays run over this rank's places, and for a vector over one component after the other.

    Args:
        data: the stage's data.
        stated: the quantity as the user stated it.
        earlier: the same quantity for other parameter values, whose places and forms are then shared.
    """

    def __init__(self, data: NodalData, stated: Quantity, earlier: "StageQuantity | None" = None) -> None:
        self.data, self.stated, self.key, self.comm, self._earlier = data, stated, stated.key, data.comm, earlier

    @cached_property
    def places(self) -> Places:
        """The points at which the quantity is evaluated."""
        return Places(self.data, self.stated) if self._earlier is None else self._earlier.places

    @cached_property
    def functional(self) -> Functional:
        """The quantity's rows in the discrete problem."""
        if self._earlier is not None:
            return self._earlier.functional.with_loads_of(self.data)
        return self.functional_on(self.data.forms, mean=self.is_mean)

    def functional_on(self, forms: Forms, *, mean: bool) -> Functional:
        """Return the functional for the quantity's value at each place, or for the `mean` of those values.

        It acts on the state of `forms`, whose elements may be of a higher degree.
        """
        stated, places = self.stated, self.places
        if stated.observable.from_residual:
            return outflow(forms, self.data, stated)
        parts = components(forms, stated, forms.state)
        if stated.observable.is_total:
            return Integral(forms, forms.over(stated, parts[0]))
        if not mean:
            return Sampled(forms, parts, places)
        if stated.at is not None:
            return Averaged(Sampled(forms, parts, places), places.shares / len(stated.points(forms.problem.mesh)))
        return Integral(forms, forms.over(stated, parts[0] / fd.Constant(places.volume)))

    @property
    def is_nodal_data(self) -> bool:
        """Whether the quantity is already part of the stage's tracking term or state bounds."""
        return self.key in self.data.trackings or self.key in self.data.limited

    @property
    def gives_terms(self) -> bool:
        """Whether the quantity needs terms of its own in the discrete problem."""
        stated = self.stated
        if self.is_nodal_data:
            return False
        if isinstance(stated, Limit):
            always_holds = stated.take == "spread" and stated.upper is None  # no spread is below 0
            return not (self.data.forms.problem.is_simulation or always_holds)
        return isinstance(stated, Goal) and self.weight > 0

    @property
    def sees_control(self) -> bool:
        """Whether the quantity depends on the control directly, and not only through the state."""
        return not self.is_nodal_data and isinstance(self.functional.on_control, np.ndarray)

    @property
    def is_mean(self) -> bool:
        """Whether the solver needs only the quantity's mean over its places."""
        stated = self.stated
        linear = isinstance(stated, Goal) and "mean" in (stated.minimise, stated.maximise) and stated.take == "each"
        return (stated.take == "mean" or linear) and not stated.is_mean_modulus

    @property
    def weight(self) -> float:
        """A goal's weight, or the greatest of its points' weights."""
        return float(np.max(cast(Goal, self.stated).weight))

    def check(self) -> None:
        """Assemble the rows, the bounds and the target. Raise an InputError for NaN values or crossed bounds.

        Nothing is done if `is_nodal_data`, since `NodalData` has checked such a quantity.
        """
        if self.is_nodal_data:
            return
        stated = self.stated
        given = self.bounds if isinstance(stated, Limit) else [self.target] if isinstance(stated, Goal) else []
        if self.functional and anywhere(self.comm, [np.isnan(values).any() for values in given]):
            raise InputError("a bound or a target is NaN")
        if isinstance(stated, Limit) and anywhere(self.comm, self.bounds[0] > self.bounds[1]):
            raise InputError("the lower bound is above the upper bound")

    def values(self, fields: Fields, functional: Functional | None = None) -> Array:
        """Return the local rows' values for one stage's fields. Collective.

        If another `functional` is given, it is evaluated at the state that its forms already hold.
        """
        if functional is None:
            functional, self.data.forms.state.dat.data_wo[:] = self.functional, fields["state"]
        values = functional.values() + self.data.control_sum(fields, functional.on_control)
        if functional.on_storage is not None and "storage" in fields:
            values += total(self.comm, functional.on_storage @ fields["storage"])
        return values

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """A limit's lower and upper bound at each place."""
        stated = cast(Limit, self.stated)
        if stated.is_at_vertices:
            _, lower, upper = self.data.limited[self.key]
            return lower[self.places.chosen], upper[self.places.chosen]
        return self._at_places(stated.lower, -np.inf), self._at_places(stated.upper, np.inf)

    @property
    def least_upper_bound(self) -> float:
        """The least of a limit's upper bounds over all its places."""
        return -largest(self.comm, -self.bounds[1], -np.inf)

    @cached_property
    def target(self) -> Array:
        """A goal's target in each row, which is 0 if it has none."""
        target = cast(Goal, self.stated).target
        if not self.stated.is_length:
            return self._at_places(target, 0.0)
        if target is None:
            return np.zeros(self.functional.width * len(self.places.sizes))
        return self.places.vectors_of(target)

    def _at_places(self, field: Any, default: float) -> Array:
        """Evaluate a bound or a target at the local places. A `field` of None gives `default`."""
        if self.functional.is_dense:
            return owned_by_root(self.comm, np.array([default if field is None else present_value(field)]))
        return self.places.values_of(default if field is None else field, default or np.inf)

    @property
    def square_weights(self) -> Array:
        """Each place's weight in a sum of squares, relative to the goal's `weight`."""
        if self.functional.is_dense:
            return owned_by_root(self.comm, np.ones(1))
        return self.places.sizes * np.maximum(self.places.shares, LEAST_GOAL_WEIGHT)

    @cached_property
    def mean_weights(self) -> Array:
        """Each place's weight in a mean, relative to the goal's `weight`."""
        sizes = self.places.sizes / total(self.comm, self.places.sizes)
        return np.maximum(sizes * self.places.shares, LEAST_GOAL_WEIGHT)

    def by_place(self, values: Array) -> Array:
        """Reduce the rows' values to one number for each place. A vector gives its Euclidean length."""
        if not self.stated.is_length:
            return values
        return np.linalg.norm(values.reshape(self.functional.width, -1), axis=0)

    def signed_violations(self, values: Array) -> tuple[Array, Array]:
        """Return how far each place lies below its lower bound, and above its upper one.

        A goal's target serves as both bounds.
        """
        stated = self.stated
        if stated.take == "spread" or not isinstance(stated, Limit):
            at_places = self.by_place(values - self.target if isinstance(stated, Goal) else values)
            lower = upper = np.zeros(len(at_places))
        else:
            at_places, (lower, upper) = self.by_place(values), self.bounds
        return lower - at_places - (np.inf if stated.is_length else 0.0), at_places - upper

    def violation(self, below: Array, above: Array) -> float:
        """Return a limit's violation, from the result of `signed_violations`. It is negative if the limit has slack."""
        if self.stated.is_mean_modulus:
            return total(self.comm, self.mean_weights @ above)
        extremes = [largest(self.comm, side, -np.inf) for side in (below, above)]
        return sum(extremes) - self.least_upper_bound if self.stated.take == "spread" else max(extremes)

    def side_prices(self, duals: Array) -> tuple[Array, Array]:
        """Return the shadow prices of the lower and the upper bound at each place, from the rows' dual variables.

        A price is the gain in the objective for each unit by which the bound is relaxed.
        """
        if not self.stated.is_length:
            return np.maximum(-duals, 0), np.maximum(duals, 0)
        lengths = self.by_place(duals)
        if self.stated.is_mean_modulus:
            lengths = self.mean_weights * largest(self.comm, lengths / self.mean_weights)
        return 0 * lengths, lengths

    def support(self) -> Array:
        """Return an array over the local nodes that is positive where the sum of the rows depends on the state."""
        return np.abs(self.functional.product(transpose=True)(np.ones(self.functional.jacobian().shape[0])))

    def response(self) -> float:
        """Return the quantity's greatest change under a few test changes of the state, or 1 if it does not change.

        The test changes are the constant 1, a ramp `s` along each axis, and the parabolas `s (1 - s)`. An outflow
        through two opposite walls responds only to a parabola. For the state itself the result is always 1.
        """
        if self.stated.is_state:
            return 1.0
        space, times_jacobian = self.data.space, self.functional.product()
        ramps = (space.points - space.box[:, 0]).T / space.extent
        states = [np.ones(space.local_size), *ramps, *(ramps * (1 - ramps))]
        return max(largest(self.comm, np.abs(times_jacobian(state))) for state in states) or 1.0
