"""A goal, a limit or a probe, combined over all the stages in which it applies."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from alfire.discretisation.quantities.stage_quantity import LEAST_GOAL_WEIGHT, Fields, StageQuantity
from alfire.discretisation.stages.stages import Stages
from alfire.statement.quantities import Goal, Limit, Quantity
from alfire.support.parallel import Array, anywhere, largest, owned_by_root

# A limit's tolerance is relative to its bound, as long as the bound is within this factor of the quantity's usual size.
MAX_GAIN_FACTOR = 1e3
ROW_SUM_TOLERANCE = 1e-9  # a Jacobian row annihilates constants if its sum is below this fraction of its 1-norm
Margins = tuple[Array | float, Array | float]


class ModelQuantity:
    """The `StageQuantity` objects of one quantity, joined into one vector of rows.

    A *place* is a location at which the quantity is evaluated, and a *row* is one component at one place. Rows are
    ordered by component, and within a component by stage.

    Args:
        stages: all stages of the problem.
        stated: the quantity as the user stated it.
        numbers: the indices of the stages to include, by default all in which the quantity applies.
        gain: the value of `gain`, if it is known.

    Attributes:
        parts: the quantity in each of the stages `numbers`.
        weights: the stages' weights in an integral over time and a mean over cases. All are 1 unless the quantity
            is an integrated goal.
        margins: the amounts by which the solver tightens a limit's stated lower and upper bound. They are numbers,
            or for elements of degree 1 they may have an entry for each place.
    """

    def __init__(
        self, stages: Stages, stated: Quantity, numbers: Array | None = None, gain: float | None = None
    ) -> None:
        self.stages, self.grid, self.comm, self.stated, self.key = stages, stages.grid, stages.comm, stated, stated.key
        self.is_integrated = isinstance(stated, Goal) and stated.is_integrated
        weights = self.grid.weights_of(stated) if self.is_integrated else 1.0 * self.grid.step_ends_of(stated)
        self.numbers = np.flatnonzero(weights) if numbers is None else numbers
        self.weights = weights[self.numbers]
        self.parts = [stages[number].quantities[self.key] for number in self.numbers]
        self.margins: Margins = (0.0, 0.0)
        self._gain = gain

    @property
    def first(self) -> StageQuantity:
        """The quantity in its first stage. All stages agree on whether it is dense, and on its components."""
        return self.parts[0]

    @property
    def label(self) -> str:
        """The quantity's name in messages."""
        return self.stated.label

    @property
    def width(self) -> int:
        """The number of components."""
        return self.first.functional.width

    @property
    def gives_terms(self) -> bool:
        """Whether the quantity needs separate terms in the discrete problem."""
        return any(part.gives_terms for part in self.parts)

    def by_stage(self) -> list["ModelQuantity"]:
        """Return a separate quantity for each stage, all with the same `gain`."""
        if len(self.numbers) == 1:
            return [self]
        quantities = [ModelQuantity(self.stages, self.stated, number, self.gain) for number in self.numbers[:, None]]
        for quantity in quantities:
            quantity.set_margins(self.margins)
        return quantities

    @property
    def may_give_terms(self) -> bool:
        """Whether the quantity `gives_terms`, or would if it had any places."""
        return any(part.may_give_terms for part in self.parts)

    def replace_parts(self, parts: list[StageQuantity]) -> None:
        """Replace the `parts` by the same quantity at other places."""
        self.parts = parts
        for name in ("counts", "bounds", "target", "mean_weights"):
            vars(self).pop(name, None)

    def in_stages(self, fields: Fields) -> Iterator[tuple[StageQuantity, Fields]]:
        """Yield each of the `parts` with its stage's fields, which are taken from the `fields` of all stages.

        While a part is current, the forms are set to the time of its stage.
        """
        for number, part in zip(self.numbers, self.parts):
            stage_fields = self.stages.fields_at(fields, number, storage=part.functional.on_storage is not None)
            if self.stated.observable.of_rate:
                stage_fields["state"] = self.stages.mean_rate(self.stages.split(fields["state"]), number)
            yield part, stage_fields

    def values(self, fields: Fields) -> Array:
        """Evaluate the local rows for the fields of all stages, in the user's units."""
        return self.joined([part.values(stage_fields) for part, stage_fields in self.in_stages(fields)])

    def joined(self, by_stage: list[Array]) -> Array:
        """Join one array for each stage into an array over all rows."""
        return np.hstack([rows.reshape(self.width, len(rows) // self.width) for rows in by_stage]).ravel()

    @cached_property
    def counts(self) -> list[int]:
        """The number of local places in each stage."""
        return [len(part.square_weights) for part in self.parts]

    def duals(self, fields: Fields) -> Array:
        """Return the derivative of the objective with respect to each row, or zeros if the quantity has no terms."""
        return fields.get(self.key, np.zeros(self.width * sum(self.counts)))

    def duals_by_stage(self, fields: Fields) -> list[Array]:
        """Return a limit's `duals` for each stage."""
        duals, ends = self.duals(fields), np.cumsum(self.counts)[:-1]
        if self.stated.is_mean_modulus:  # each stage has a term of its own
            return np.split(duals, self.width * ends)
        return [part.ravel() for part in np.split(duals.reshape(self.width, sum(self.counts)), ends, axis=1)]

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """A limit's lower and upper bound at each place, as they are stated."""
        lower, upper = (np.concatenate(side) for side in zip(*(part.bounds for part in self.parts)))
        return lower, upper

    @property
    def kept_bounds(self) -> tuple[Array, Array]:
        """A limit's `bounds`, tightened by its `margins`."""
        return self.bounds[0] + self.margins[0], self.bounds[1] - self.margins[1]

    def set_margins(self, margins: Margins) -> None:
        """Tighten a limit's lower and upper bound by these amounts in later solves."""
        self.margins = margins

    @cached_property
    def target(self) -> Array:
        """A goal's target in each row."""
        return self.joined([part.target for part in self.parts])

    @cached_property
    def weight(self) -> float:
        """A goal's greatest weight in any case."""
        return max(part.weight for part in self.parts)

    @cached_property
    def _goal_weights(self) -> Array:
        """The stages' `weights`, times each case's weight of the goal relative to the greatest."""
        if not isinstance(self.stated, Goal) or not self.weight:
            return self.weights
        return self.weights * np.maximum([part.weight / self.weight for part in self.parts], LEAST_GOAL_WEIGHT)

    @property
    def sizes(self) -> Array:
        """The measure of each place, times its stage's weight."""
        return np.concatenate([weight * part.places.sizes for weight, part in zip(self.weights, self.parts)])

    @property
    def square_weights(self) -> Array:
        """Each place's weight in a sum of squares, relative to the goal's `weight`."""
        return np.concatenate([weight * part.square_weights for weight, part in zip(self._goal_weights, self.parts)])

    @cached_property
    def mean_weights(self) -> Array:
        """Each place's weight in a mean over places and stages, relative to the goal's `weight`."""
        weights = self._goal_weights / self.weights.sum()
        if self.first.functional.is_dense:
            return owned_by_root(self.comm, weights)
        return np.concatenate([weight * part.mean_weights for weight, part in zip(weights, self.parts)])

    @property
    def gain(self) -> float:
        """The quantity's magnitude for a state of magnitude 1. The solver's rows are the quantity divided by this."""
        if self._gain is None:
            self.stages[self.numbers[0]].enter()
            self._gain = self.first.response() / (self.grid.duration if self.stated.observable.of_rate else 1.0)
        return self._gain

    def set_gain(self, gain: float) -> None:
        self._gain = gain

    def fit_gain(self, state_scale: float) -> None:
        """Set a limit's `gain` from its bounds, so that the solver's tolerance is relative to them. Collective.

        A goal, a limit on the state itself, and a limit with no finite bound other than 0 keep their gain.
        """
        if isinstance(self.stated, Limit) and not self.stated.is_state:
            size = max(largest(self.comm, np.abs(bound[np.isfinite(bound)])) for bound in self.bounds) / state_scale
            if size:
                self._gain = float(np.clip(size, self.gain / MAX_GAIN_FACTOR, self.gain * MAX_GAIN_FACTOR))

    def support(self) -> Array:
        """Return an array over the local nodes of all stages, positive where the quantity depends on the state."""
        by_stage = np.zeros((self.grid.count, self.stages.space.local_size))
        by_stage[self.numbers] = [part.support() for part in self.parts]
        return by_stage.ravel()

    @property
    def responds_to_shift(self) -> bool:
        """Whether the quantity, and so its cost or limit, changes when a constant is added to the state. Collective."""
        if self.stated.is_spread:
            return False
        jacobian = self.first.functional.jacobian()
        return anywhere(self.comm, np.abs(jacobian.sum(axis=1)) > ROW_SUM_TOLERANCE * abs(jacobian).sum(axis=1))
