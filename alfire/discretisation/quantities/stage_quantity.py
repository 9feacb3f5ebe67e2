"""A goal, a limit or a probe in one stage, in the user's units."""

from dataclasses import fields as dataclass_fields
from functools import cached_property
from typing import Any, cast

import firedrake as fd
import numpy as np

from alfire.discretisation.forms import Forms
from alfire.discretisation.nodal_data import NodalData
from alfire.discretisation.quantities.expressions import components
from alfire.discretisation.quantities.functionals import (
    Averaged,
    Difference,
    Functional,
    Integral,
    Sampled,
    StrengthSum,
)
from alfire.discretisation.quantities.outflow import outflow
from alfire.discretisation.quantities.places import Places, Purpose
from alfire.mesh.cover import Samples
from alfire.mesh.integrals import integrate
from alfire.statement.clock import at_time, present_time
from alfire.statement.observables import State
from alfire.statement.quantities import Goal, Limit, Probe, Quantity
from alfire.statement.time_functions import present_value
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere, largest, owned_by_root, total

LEAST_GOAL_WEIGHT = 1e-30  # the floor on a goal's relative weights, since the solver divides by them
# A limit on the state has its nodes in the state bounds. Its places between the nodes are a second quantity, whose key
# ends in this.
BETWEEN_NODES = " between the nodes"
Fields = dict[str, Array]  # a solution's arrays by name: see `Formulation.fields`


class StageQuantity:
    """Evaluates a quantity, its bounds and its target at its places in one stage.

    Arrays run over this rank's places, and for a vector over one component after the other.

    Args:
        data: the stage's data.
        stated: the quantity as the user stated it.
        earlier: the same quantity in another case or for other parameter values, whose places and forms are shared.
        purpose: what its places are for. The default is what the solver needs.

    Attributes:
        forms: the forms whose state is evaluated, which are those of `data` unless the quantity was made by `on`.
        on_forms: the statement of the quantity on the mesh of those forms.
        time: the time at which its bounds and its target are read, which is that of its construction.
        has_peaks: whether `peaks.with_peaks` has made the quantity, so that its places include a state's extremes.
    """

    def __init__(
        self, data: NodalData, stated: Quantity, earlier: "StageQuantity | None" = None, purpose: Purpose | None = None
    ) -> None:
        self.data, self.stated, self.key, self.comm, self._earlier = data, stated, stated.key, data.comm, earlier
        self.forms, self.on_forms, self.has_peaks = data.forms, stated, False
        self.time = present_time()
        is_integral = stated.is_mean_modulus or (getattr(stated, "is_squares", False) and not stated.is_one_number)
        default = Purpose.INTEGRAL if is_integral and self.key not in data.trackings else Purpose.EXTREMES
        self.purpose: Purpose = purpose or (earlier.purpose if earlier else default)

    @cached_property
    def places(self) -> Places:
        """The points at which the quantity is evaluated."""
        return Places(self.data, self.stated, self.purpose) if self._earlier is None else self._earlier.places

    @cached_property
    def functional(self) -> Functional:
        """The quantity's rows, as a function of the state of its `forms`."""
        if self._earlier is not None:
            return self._earlier.functional.with_loads_of(self.data)
        forms, stated, places = self.forms, self.on_forms, self.places
        if stated.observable.of_strengths:
            return StrengthSum(forms, self.data, stated)
        if stated.minus is not None:
            return self._difference()
        if stated.observable.from_residual:
            return outflow(forms, self.data, stated)
        parts = components(forms, stated, forms.state)
        if stated.observable.is_total:
            return Integral(forms, forms.over(stated, parts[0]))
        if not self.is_mean:
            return Sampled(forms, parts, places)
        if stated.at is not None:
            return Averaged(Sampled(forms, parts, places), places.shares / len(stated.points(forms.problem.mesh)))
        return self._mean_functional()

    def _difference(self) -> Functional:
        """Return the functional of a quantity with `minus`."""
        first, second = (
            StageQuantity(self.data, stated).on(self.forms, on_forms).functional
            for stated, on_forms in zip(self.stated.operands, self.on_forms.operands)
        )
        difference = Difference(first, second)
        if self.is_mean and not difference.is_dense:
            return Averaged(difference, self.places.shares / len(self.stated.points(self.data.mesh)))
        return difference

    def _mean_functional(self) -> Integral:
        """Return the mean of a scalar quantity over its region or boundary."""
        forms, stated = self.forms, self.on_forms
        volume = self.places.volume
        if forms is not self.data.forms:
            volume = total(self.comm, integrate(forms.over(stated, fd.Constant(1.0), forms.test)))
        return Integral(forms, forms.over(stated, components(forms, stated, forms.state)[0] / fd.Constant(volume)))

    def on(self, forms: Forms, stated: Quantity) -> "StageQuantity":
        """Return the quantity at the same places, for the state that other `forms` hold, such as a finer model's.

        `stated` is the quantity on the mesh of those forms.
        """
        other = StageQuantity(self.data, self.stated, purpose=self.purpose)
        other.forms, other.on_forms, other.places, other.time = forms, stated, self.places, self.time
        return other

    def with_samples(self, samples: Samples) -> "StageQuantity":
        """Return the quantity with further places, after its present ones. Collective."""
        other = self.on(self.forms, self.on_forms)
        other.places = self.places.with_samples(samples)
        other.functional = cast(Sampled, self.functional).at(other.places)
        return other

    @cached_property
    def pointwise(self) -> "StageQuantity":
        """The quantity with a row for each place at which it may be extreme. Only for an integral is it another."""
        if self.stated.observable.is_total or not (self.is_mean or self.purpose == Purpose.INTEGRAL):
            return self
        if self._earlier is not None:
            return StageQuantity(self.data, self._earlier.pointwise.stated, self._earlier.pointwise)
        probe = Probe(**{part.name: getattr(self.stated, part.name) for part in dataclass_fields(Probe)})
        return StageQuantity(self.data, probe, purpose=Purpose.EXTREMES)

    @property
    def has_extremes(self) -> bool:
        """Whether the rows stand for the values all over a region or a boundary, of which the extremes count."""
        is_pointwise = self.stated.at is None and not (self.is_mean or self.stated.observable.is_total)
        return is_pointwise and self.purpose != Purpose.INTEGRAL

    def mean(self, fields: Fields) -> float:
        """Return the mean over the given points, the region or the boundary. A vector counts by its length."""
        places, values = self.places, self.by_place(self.values(fields))
        if self.functional.is_dense:
            return total(self.comm, values)
        if self.purpose == Purpose.INTEGRAL or places.located is not None or not places.volume:
            return total(self.comm, places.sizes @ values) / total(self.comm, places.sizes)
        if self.forms is not self.data.forms and not self.stated.is_length:
            return total(self.comm, self._mean_functional().values())
        values = self.by_place(np.concatenate(cast(Sampled, self.functional).at_nodes(places.own_space(self.forms))))
        return total(self.comm, (places.node_integrals * values)[places.node_integrals != 0]) / places.volume

    @property
    def is_nodal_data(self) -> bool:
        """Whether the quantity is already part of the stage's tracking term or state bounds."""
        return self.key in self.data.trackings or self.key in self.data.limited

    @property
    def may_give_terms(self) -> bool:
        """Whether the quantity needs terms of its own in the discrete problem, provided that it has places."""
        stated = self.stated
        if self.is_nodal_data:
            return False
        if isinstance(stated, Limit):
            has_bound = stated.upper is not None or (stated.lower is not None and not stated.is_spread)
            return has_bound and not self.data.forms.problem.is_simulation
        return isinstance(stated, Goal) and self.weight > 0

    @property
    def gives_terms(self) -> bool:
        """Whether the quantity needs terms of its own in the discrete problem. Collective."""
        if self.may_give_terms and self.purpose == Purpose.BETWEEN_NODES:
            return self.data.has_places_between_nodes(self.stated) and self.places.samples is not None
        return self.may_give_terms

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
        if self.is_nodal_data or (self.purpose == Purpose.BETWEEN_NODES and not self.gives_terms):
            return
        stated = self.stated
        given = self.bounds if isinstance(stated, Limit) else [self.target] if isinstance(stated, Goal) else []
        if self.functional and anywhere(self.comm, [np.isnan(values).any() for values in given]):
            raise InputError("a bound or a target is NaN")
        if isinstance(stated, Limit) and anywhere(self.comm, self.bounds[0] > self.bounds[1]):
            raise InputError("the lower bound is above the upper bound")

    def set_state(self, fields: Fields) -> None:
        """Put the state of one stage's fields into the model's forms. Other forms keep the state that they hold."""
        if self.forms is self.data.forms:
            self.forms.state.dat.data_wo[:] = fields["state"]

    def values(self, fields: Fields) -> Array:
        """Return the local rows' values for one stage's fields. Collective."""
        self.set_state(fields)
        functional = self.functional
        values = functional.values() + self.data.control_sum(fields, functional.on_control)
        if functional.on_storage is not None and "storage" in fields:
            values += total(self.comm, functional.on_storage @ fields["storage"])
        return values

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """A limit's lower and upper bound at each place."""
        stated = cast(Limit, self.stated)
        if stated.is_at_nodes:
            places, (_, *at_nodes) = self.places, self.data.limited[self.key.removesuffix(BETWEEN_NODES)]
            with at_time(self.time):
                lower, upper = (places.at_samples(bound) for bound in stated.bounds)
            # An equality between the vertices too would be more than elements of degree 1 can meet.
            is_open = (lower != upper) | (self.data.space.degree > 1)
            at_samples = np.where(is_open, lower, -np.inf), np.where(is_open, upper, np.inf)
            lower, upper = (np.append(nodal[places.chosen], other) for nodal, other in zip(at_nodes, at_samples))
            return lower, upper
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
        with at_time(self.time):
            return self.places.vectors_of(target)

    def _at_places(self, field: Any, default: float) -> Array:
        """Evaluate a bound or a target at the local places. A `field` of None gives `default`."""
        is_dense = self.functional.is_dense
        with at_time(self.time):
            if is_dense:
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
        if isinstance(self.stated.observable, State):
            return 1.0
        space, times_jacobian = self.data.space, self.functional.product()
        ramps = (space.points - space.box[:, 0]).T / space.extent
        states = [np.ones(space.local_size), *ramps, *(ramps * (1 - ramps))]
        return max(largest(self.comm, np.abs(times_jacobian(state))) for state in states) or 1.0
