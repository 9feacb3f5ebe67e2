"""The nodal data of all stages, stacked into vectors that hold one stage after the other."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from alfire.discretisation.stages.stages import Stages
from alfire.discretisation.tracking import Tracking
from alfire.statement.clock import depends_on_time
from alfire.support import vectors
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import Array, anywhere
from alfire.support.vectors import Vector

Bounds = tuple[Array, Array]


class StackedData:
    """The arrays of `NodalData`, under the same names, stacked over all stages.

    Each lumped mass is multiplied by its stage's weight.
    """

    def __init__(self, stages: Stages) -> None:
        self.stages, self.grid, self.stack, self.comm = stages, stages.grid, stages.stack, stages.comm
        self.first = first = stages.first.data
        self.mass, self.coupling = self.weighted(first.mass), self.weighted(first.coupling)
        self.fixed, self.imposed = (self._stacked([mask] * self.grid.count) for mask in (first.fixed, first.imposed))
        starts = len(first.mass) * np.arange(self.grid.count)[:, None]
        self.free = self.stack.from_runs(len(first.free), lambda stages: starts[stages] + first.free)
        self.fixed_state = self._stacked([stage.data.fixed_state for stage in stages])
        self.fixed_values = self.fixed_state[self.fixed]
        errors = ErrorCollector()
        self._sum_tracking_terms(errors)
        self._intersect_state_bounds(errors)
        with errors.at("control_bounds"):
            self._intersect_control_bounds()
        errors.raise_any()

    def _stacked(self, parts: Sequence[Array]) -> Vector:
        """Stack one nodal array for each stage. An array that serves several stages is stored only once."""
        distinct = {id(part): part for part in parts}
        if len(distinct) == 1:
            return vectors.compact(self.stack.repeated(parts[0]))
        compressed = {key: part[0] if len(part) and (part == part[0]).all() else part for key, part in distinct.items()}
        return vectors.compact(
            self.stack.from_stages(len(self.first.mass), [compressed[id(part)] for part in parts].__getitem__)
        )

    def weighted(self, values: Array, weights: Array | None = None) -> Vector:
        """Stack copies of one stage's `values`, each times its stage's entry in `weights` (default: `grid.weight`)."""
        weights = self.grid.weight if weights is None else weights
        return vectors.compact(self.stack.from_runs(len(values), lambda stages: weights[stages, None] * values))

    @property
    def points(self) -> Array:
        return np.tile(self.first.points, (self.grid.count, 1))

    @property
    def footprint(self) -> Vector:
        """The stacked, weighted load of a control of 1 everywhere, or of all devices at strength 1."""
        return self.weighted(self.first.footprint)

    @property
    def typical(self) -> float:
        return self.first.typical

    def _sum_tracking_terms(self, errors: ErrorCollector) -> None:
        """Sum each stage's weighted tracking terms into `observed`, `target` and `remainder`."""
        goals, weights = self.first.forms.problem.all_goals, {}
        for goal in (goal for goal in goals if goal.key in self.first.trackings):
            with errors.at(goal.key):
                weights[goal.key] = self.grid.weights_of(goal)
        trackings, cache = [], dict[object, Tracking]()
        for number, stage in enumerate(self.stages):
            signature = id(stage.data.trackings), *(goal_weights[number] for goal_weights in weights.values())
            if signature not in cache:
                parts = [stage.data.trackings[key].times(goal_weights[number]) for key, goal_weights in weights.items()]
                cache[signature] = Tracking.sum(self.comm, parts, len(self.first.mass))
            trackings.append(cache[signature])
        self.observed = self._stacked([tracking.observed for tracking in trackings])
        self.target = self._stacked([tracking.target for tracking in trackings])
        self.remainder = sum(tracking.remainder for tracking in trackings)

    def _intersect_bounds(self, groups: list[list[Bounds]]) -> list[Bounds]:
        """Return the tightest bounds of each group. Groups that consist of the same arrays share one result."""
        cache, intersections, size = dict[object, Bounds](), [], len(self.first.mass)
        for group in groups:
            if (signature := tuple(id(side) for bounds in group for side in bounds)) not in cache:
                lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
                for low, high in group:
                    lower, upper = np.maximum(lower, low), np.minimum(upper, high)
                cache[signature] = vectors.compact(lower), vectors.compact(upper)
            intersections.append(cache[signature])
        return intersections

    def _stacked_bounds(self, bounds: list[Bounds]) -> Bounds:
        lower, upper = map(self._stacked, zip(*bounds))
        return lower, upper

    def _intersect_state_bounds(self, errors: ErrorCollector) -> None:
        """Set `state_bounds` to the tightest of the limits that apply at each stage."""
        self._limited_stages: dict[str, Array] = {}
        for limit in (limit for limit in self.first.forms.problem.all_limits if limit.key in self.first.limited):
            with errors.at(limit.key):
                self._limited_stages[limit.key] = np.flatnonzero(self.grid.step_ends_of(limit))
        self.state_bounds = self.tightened_state_bounds({})

    def tightened_state_bounds(self, margins: Mapping[str, tuple[Any, Any]]) -> Bounds:
        """Return the `state_bounds`, with the two bounds of some limits, by key, tightened by two numbers."""
        groups, tightened = [list[Bounds]() for _ in self.stages], dict[int, Bounds]()
        for key, numbers in self._limited_stages.items():
            for stage in numbers:
                _, lower, upper = entry = self.stages[stage].data.limited[key]
                if key in margins and id(entry) not in tightened:
                    tightened[id(entry)] = lower + margins[key][0], upper - margins[key][1]
                groups[stage].append(tightened.get(id(entry), (lower, upper)))
        return self._stacked_bounds(self._intersect_bounds(groups))

    def _intersect_control_bounds(self) -> None:
        """Set `control_bounds`, and `baseline`, the admissible control nearest to 0.

        A control interval takes the bounds at its midpoint in time, and the tightest of the cases that share it.
        """
        groups = [list[Bounds]() for _ in range(self.grid.interval_count)]
        for interval, stage in self.stages.in_intervals():
            data, varying = stage.data, depends_on_time(stage.problem.control_bounds)
            groups[interval].append(data.present_control_bounds() if varying else data.control_bounds)
        bounds = self._intersect_bounds(groups)
        self.control_bounds = self._stacked_bounds([bounds[interval] for interval in self.grid.interval])
        if anywhere(self.comm, self.control_bounds[0] > self.control_bounds[1]):
            raise InputError("no one control lies within those of all cases; `per_case` gives each its own")
        self.baseline = vectors.compact(vectors.clip(0.0, *self.control_bounds))
