"""A goal, a limit or a probe on a mesh: its rows, and the terms that it gives the solver."""

from functools import cached_property
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from alfire.core.rows import Diagonal, Local, Rows, Wide
from alfire.core.terms import FAR, WIDE_WEIGHT, Ball, Deviation, Interval, Linear, Peak, Spread, Squares, Term
from alfire.core.units import Units
from alfire.discretisation.controls import Controls
from alfire.discretisation.forms import Forms
from alfire.discretisation.quantities.kinds import measure_of
from alfire.discretisation.quantities.measures import Measure, Total
from alfire.discretisation.quantities.places import Places
from alfire.statement.quantities import Goal, Limit, Quantity
from alfire.statement.time_functions import present_value
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere, bounding_box, gathered, largest, roots_share, total

# A row weighs at least this share of the mean. The corners of a uniform mesh are heavier, so it is left alone.
LEAST_WEIGHT = 1 / 32
NO_SQUARE = 1e-30  # the share of the greatest weight that stands for a weight of 0
# A limit's tolerance is a share of its bound, while that is within this factor of the quantity's usual size.
OWN_SIZE = 1e3


class Aim:
    """Its rows are the quantity over `gain`, which makes them as large as a state.

    `margins` keep a limit's lower and upper bound tighter than it states them.
    """

    def __init__(self, controls: Controls, stated: Quantity) -> None:
        self.controls, self.stated, self.key = controls, stated, stated._key
        self.data, self.comm, self.equation = controls.data, controls.comm, controls.equation
        self.margins: tuple[Array | float, Array | float] = (0.0, 0.0)

    @cached_property
    def places(self) -> Places:
        return Places(self.data, self.stated)

    @property
    def gives_terms(self) -> bool:
        stated = self.stated
        if isinstance(stated, Limit):
            is_empty = stated.take == "spread" and stated.upper is None  # no spread is below 0
            return not (self.controls.problem._simulated or is_empty)
        return isinstance(stated, Goal) and self.weight > 0

    @property
    def weight(self) -> float:
        """A goal's weight, or the greatest of its points' weights."""
        return float(np.max(cast(Goal, self.stated).weight))

    def check(self) -> None:
        """Read all that needs numbers."""
        stated = self.stated
        given = self.bounds if isinstance(stated, Limit) else [self.target] if isinstance(stated, Goal) else []
        if self.measure and anywhere(self.comm, [np.isnan(values).any() for values in given]):
            raise InputError("a bound or a target is NaN")
        if isinstance(stated, Limit) and anywhere(self.comm, self.bounds[0] > self.bounds[1]):
            raise InputError("the lower bound is above the upper bound")

    @property
    def is_mean(self) -> bool:
        """Whether the solver needs only the mean over its places."""
        stated = self.stated
        linear = isinstance(stated, Goal) and "mean" in (stated.minimise, stated.maximise) and stated.take == "each"
        return (stated.take == "mean" or linear) and not stated.is_mean_modulus

    def measure_for(self, forms: Forms) -> Measure:
        return measure_of(forms, self.places, self.stated, mean=self.is_mean)

    @cached_property
    def measure(self) -> Measure:
        return self.measure_for(self.data.forms)

    def values(self, fields: dict[str, Array], measure: Measure | None = None) -> Array:
        """In the user's units. Another `measure` has its state already."""
        if measure is None:
            measure, self.data.forms.state.dat.data_wo[:] = self.measure, fields["state"]
        values = measure.values() + self.controls.sums(fields, measure.on_control, measure.on_effort)
        if measure.on_storage is not None and "storage" in fields:
            values += total(self.comm, measure.on_storage @ fields["storage"])
        return values

    @property
    def width(self) -> int:
        return self.measure.width

    @property
    def sizes(self) -> Array:
        """Of its places."""
        return self.places.sizes

    @property
    def squared(self) -> Array:
        """Each place's weight in a sum of squares, over the goal's own."""
        return (
            roots_share(self.comm, np.ones(1))
            if self.measure.wide
            else self.sizes * np.maximum(self.places.shares, NO_SQUARE)
        )

    def touched(self) -> Array:
        """It is above 0 at the own vertices whose shift the quantity sees."""
        return np.abs(self.measure.product(transpose=True)(np.ones(self.measure.tangent().shape[0])))

    def _at_rows(self, field: Any, missing: float) -> Array:
        if self.measure.wide:
            return roots_share(self.comm, np.array([missing if field is None else present_value(field)]))
        return self.places.values_of(missing if field is None else field, missing or np.inf)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """Of a limit, at each place."""
        stated = cast(Limit, self.stated)
        if stated.is_at_vertices:
            _, lower, upper = self.data.limited[self.key]
            return lower[self.places.chosen], upper[self.places.chosen]
        return self._at_rows(stated.lower, -np.inf), self._at_rows(stated.upper, np.inf)

    @cached_property
    def target(self) -> Array:
        """Of a goal, in each row."""
        target = cast(Goal, self.stated).target
        if not self.stated.is_length:
            return self._at_rows(target, 0.0)
        return (
            np.zeros(self.measure.width * len(self.places.sizes)) if target is None else self.places.vectors_of(target)
        )

    @cached_property
    def shares(self) -> Array:
        """Each place's in the mean, times its share of a goal's weight."""
        sizes = self.places.sizes / total(self.comm, self.places.sizes)
        return np.maximum(sizes * self.places.shares, NO_SQUARE)

    def sizes_of(self, values: Array) -> Array:
        """One number for each place: a vector's length."""
        return np.linalg.norm(values.reshape(self.measure.width, -1), axis=0) if self.stated.is_length else values

    def beyond(self, values: Array) -> tuple[Array, Array]:
        """How far each place lies below the lower bound, and above the upper one. A goal's target is both."""
        stated = self.stated
        if stated.take == "spread" or not isinstance(stated, Limit):
            own = self.sizes_of(values - self.target if isinstance(stated, Goal) else values)
            lower = upper = np.zeros(len(own))
        else:
            own, (lower, upper) = self.sizes_of(values), self.bounds
        return lower - own - (np.inf if stated.is_length else 0.0), own - upper

    def excess(self, below: Array, above: Array) -> float:
        """Of a limit whose places lie so far `beyond`. It is negative where there is room."""
        if self.stated.is_mean_modulus:
            return total(self.comm, self.shares @ above)
        ends = [largest(self.comm, side, -np.inf) for side in (below, above)]
        return sum(ends) - self.least_upper_bound if self.stated.take == "spread" else max(ends)

    @property
    def least_upper_bound(self) -> float:
        """That of a limit, over all its places."""
        return -largest(self.comm, -self.bounds[1], -np.inf)

    def pressures(self, masses: Array) -> tuple[Array, Array]:
        """What it gains to move each place's lower bound down, and its upper one up."""
        if self.stated.is_length:
            lengths = self.sizes_of(masses)
            return 0 * lengths, self.shares * largest(
                self.comm, lengths / self.shares
            ) if self.stated.is_mean_modulus else lengths
        return np.maximum(-masses, 0), np.maximum(masses, 0)

    def masses(self, fields: dict[str, Array], size: int) -> Array:
        """Of its `size` rows, summed over its terms."""
        given = fields.get(self.key, np.zeros(size))
        return given if len(given) == size else given[:size] + given[size:]

    @cached_property
    def gain(self) -> float:
        """What the quantity changes by where the state rises by 1, all over, across the body or towards its middle.

        An outflow through opposite walls sees only the last.
        """
        if self.stated.of == "state":
            return 1.0
        box, times = bounding_box(self.comm, self.data.points), self.measure.product()
        ramps = (self.data.points - box[:, 0]).T / np.ptp(box, axis=1).max()
        states = [np.ones(len(self.data.mass)), *ramps, *(ramps * (1 - ramps))]
        return max(largest(self.comm, np.abs(times(state))) for state in states) or 1.0

    def fit(self, state: float, stiffness: float, uniform: float) -> None:
        """To a problem whose state changes by about `state`, for `stiffness` times that or a `uniform` effort."""
        if isinstance(self.stated, Limit) and self.stated.of != "state":
            size = max(largest(self.comm, np.abs(bound[np.isfinite(bound)])) for bound in self.bounds) / state
            self.gain = float(np.clip(size, self.gain / OWN_SIZE, self.gain * OWN_SIZE)) if size else self.gain

    def rows(self, units: Units, y: Array) -> Rows:
        measure, equation, unit = self.measure, self.equation, self.gain * units.state
        idle = self.controls.sums(None, measure.on_control, measure.on_effort)

        def tangent(y: Array) -> tuple[sp.csr_matrix, Array]:
            equation.place(y)
            return measure.tangent()[:, gathered(self.comm, ~self.data.fixed)] / self.gain, (
                measure.values() + idle
            ) / unit

        if measure.wide:
            shares = measure.on_control
            shares = self.controls.restricted(shares) if isinstance(shares, np.ndarray) else shares
            factor = units.effort / unit
            return Wide(equation.stencil, tangent, measure.linear, y, shares * factor, measure.on_effort * factor)
        if self.places.in_cells or self.stated.at is not None:
            return Local(equation.stencil, tangent, measure.linear, y)
        equation.place(np.zeros(len(equation.free)))
        moving = np.flatnonzero(~self.data.fixed[self.places.chosen])
        at = np.searchsorted(equation.free, self.places.chosen[moving])
        return Diagonal(equation.stencil, at, moving, measure.values() / unit)

    def terms(self, units: Units, y: Array) -> list[Term]:
        """For an equation that is in these units, linearised at `y`."""
        rows, unit = self.rows(units, y), self.gain * units.state
        mass = self._mass(rows)
        if isinstance(self.stated, Goal):
            return self._goals(rows, mass, unit, self.weight * unit / units.objective)
        lower, upper = (self.bounds[0] + self.margins[0]) / unit, (self.bounds[1] - self.margins[1]) / unit
        if self.stated.take == "spread":
            return [Spread(rows, mass, -largest(self.comm, -upper, -np.inf), level_cost=0.0)]
        if self.stated.is_mean_modulus:
            most = -largest(self.comm, -upper, -np.inf)
            return [Deviation(rows, mass, np.zeros(rows.size), self.shares, most, width=self.measure.width)]
        if self.measure.width > 1:
            return [Ball(rows, mass, np.zeros(rows.size), np.minimum(upper, FAR), width=self.measure.width)]
        return [Interval(rows, mass, -upper if self.stated.is_length else lower, upper)]

    @property
    def _is_averaged(self) -> bool:
        """Whether a goal is the sum of its rows times `_averaging`, or of their distances from a target."""
        return self.measure.wide

    @property
    def _averaging(self) -> Array:
        return roots_share(self.comm, np.ones(1))

    def _mass(self, rows: Rows) -> Array:
        if rows.wide:
            return np.full(rows.size, WIDE_WEIGHT / max(rows.size, 1))
        sizes = np.maximum(self.sizes, LEAST_WEIGHT * total(self.comm, self.sizes) / total(self.comm, len(self.sizes)))
        return np.tile(sizes / total(self.comm, sizes), self.width)

    def _goals(self, rows: Rows, mass: Array, unit: float, weight: float) -> list[Term]:
        goal, width, target = cast(Goal, self.stated), self.measure.width, self.target / unit
        ones, modulus = np.ones(rows.size), goal.target is not None or goal.is_length
        if goal.is_squares:
            return [Squares(rows, mass, weight * unit * np.tile(self.squared, width), target)]
        if goal.is_mean_modulus:
            return [Deviation(rows, mass, target, self.shares, 0.0, level_cost=weight, width=width)]
        if self._is_averaged and not modulus:
            return [Linear(rows, mass, self._averaging * (-weight if goal.maximise else weight))]
        if width > 1:
            return [Ball(rows, mass, target, np.zeros(rows.size // width), level_cost=weight, width=width)]
        if modulus:
            return [Peak(rows, mass, target, target, level_cost=weight)]
        highest = Peak(rows, mass, -np.inf * ones, 0 * ones, level_cost=weight)
        lowest = Peak(rows, mass, 0 * ones, np.inf * ones, level_cost=weight)
        return [highest, lowest] if "spread" in (goal.take, goal.minimise) else [lowest if goal.maximise else highest]


class TotalAim(Aim):
    """The "budget" or the "net" total."""

    def __init__(self, controls: Controls, name: str) -> None:
        value = getattr(controls.problem, name)
        super().__init__(controls, Limit(lower=value if name == "net" else None, upper=value, take="mean", _key=name))

    def measure_for(self, forms: Forms) -> Measure:
        return Total(forms, float(self.key == "net"), float(self.key == "budget"))

    def fit(self, state: float, stiffness: float, uniform: float) -> None:
        """The tolerance is a share of what is left of the limit.

        That of a net is also a share of the uniform effort that moves the state, which may be far less.
        """
        problem, effort = self.controls.problem, stiffness * state
        budget = abs((problem.budget or 0.0) - self.controls.sums(None, 0.0, problem.budget is not None)) or effort
        net = max(abs((problem.net or 0.0) - self.controls.sums(None, 1.0, 0.0)), min(effort, budget, uniform))
        self.gain = (budget if self.key == "budget" else net) / state
