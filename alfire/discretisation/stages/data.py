"""The data at the nodes of all stages, one stage after the other."""

from collections.abc import Sequence

import numpy as np

from alfire.discretisation.stages.stages import Stages
from alfire.discretisation.tracking import Tracking
from alfire.statement.clock import varies
from alfire.support import vectors
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import Array, anywhere

Bounds = tuple[Array, Array]


class StackedData:
    """The arrays of `NodalData`, under the same names, for all stages. Each lumped mass has its stage's weight."""

    def __init__(self, stages: Stages) -> None:
        self.stages, self.grid, self.stack, self.comm = stages, stages.grid, stages.stack, stages.comm
        self.first = first = stages.first.data
        self.mass, self.coupling = self.weighted(first.mass), self.weighted(first.coupling)
        self.fixed, self.imposed = (self._stacked([mask] * self.grid.count) for mask in (first.fixed, first.imposed))
        self.free = self.stack.of(len(first.free), lambda stage: stage * len(first.mass) + first.free)
        self.fixed_state = self._stacked([stage.data.fixed_state for stage in stages])
        self.fixed_values = self.fixed_state[self.fixed]
        mistakes = ErrorCollector()
        self._sum_targets(mistakes)
        self._meet_limits(mistakes)
        with mistakes.at("control_bounds"):
            self._meet_control_bounds()
        mistakes.raise_any()

    def _stacked(self, parts: Sequence[Array]) -> Array:
        """A part that serves several stages is held once."""
        distinct = {id(own): own for own in parts}
        short = {key: own[0] if len(own) and (own == own[0]).all() else own for key, own in distinct.items()}
        return vectors.compact(self.stack.of(len(self.first.mass), [short[id(own)] for own in parts].__getitem__))

    def weighted(self, values: Array, weights: Array | None = None) -> Array:
        """One stage's `values` times each stage's weight, by default its own."""
        weights = self.grid.weight if weights is None else weights
        return vectors.compact(self.stack.of(len(values), lambda stage: weights[stage] * values))

    @property
    def points(self) -> Array:
        return np.tile(self.first.points, (self.grid.count, 1))

    @property
    def axes(self) -> list[Array]:
        return [self._stacked([own] * self.grid.count) for own in self.first.points.T]

    @property
    def footprint(self) -> Array:
        return self.weighted(self.first.footprint)

    @property
    def typical(self) -> float:
        return self.first.typical

    def _sum_targets(self, mistakes: ErrorCollector) -> None:
        goals, weights = self.first.forms.problem.all_goals, {}
        for goal in (goal for goal in goals if goal.key in self.first.trackings):
            with mistakes.at(goal.key):
                weights[goal.key] = self.grid.weights_of(goal)
        wholes, known = [], dict[object, Tracking]()
        for stage, moment in enumerate(self.stages):
            alike = id(moment.data.trackings), *(own[stage] for own in weights.values())
            if alike not in known:
                parts = [moment.data.trackings[key].times(own[stage]) for key, own in weights.items()]
                known[alike] = Tracking.sum(self.comm, parts, len(self.first.mass))
            wholes.append(known[alike])
        self.observed = self._stacked([whole.observed for whole in wholes])
        self.target = self._stacked([whole.target for whole in wholes])
        self.remainder = sum(whole.remainder for whole in wholes)

    def _tightest(self, groups: list[list[Bounds]]) -> list[Bounds]:
        """Of each group. Groups of the same arrays share theirs."""
        known, found, size = dict[object, Bounds](), [], len(self.first.mass)
        for group in groups:
            if (alike := tuple(id(side) for bounds in group for side in bounds)) not in known:
                lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
                for low, high in group:
                    lower, upper = np.maximum(lower, low), np.minimum(upper, high)
                known[alike] = vectors.compact(lower), vectors.compact(upper)
            found.append(known[alike])
        return found

    def _stacked_bounds(self, bounds: list[Bounds]) -> Bounds:
        lower, upper = map(self._stacked, zip(*bounds))
        return lower, upper

    def _meet_limits(self, mistakes: ErrorCollector) -> None:
        groups = [list[Bounds]() for _ in self.stages]
        for limit in (limit for limit in self.first.forms.problem.all_limits if limit.key in self.first.limited):
            with mistakes.at(limit.key):
                for stage in np.flatnonzero(self.grid.step_ends_of(limit)):
                    groups[stage].append(self.stages[stage].data.limited[limit.key][1:])
        self.state_bounds = self._stacked_bounds(self._tightest(groups))

    def _meet_control_bounds(self) -> None:
        """Those at an interval's middle hold for it, and of several cases the tightest."""
        groups = [list[Bounds]() for _ in range(self.grid.interval_count)]
        for slot, moment in self.stages.in_intervals():
            data, varying = moment.data, varies(moment.problem.control_bounds)
            groups[slot].append(data.present_control_bounds() if varying else data.control_bounds)
        bounds = self._tightest(groups)
        self.control_bounds = self._stacked_bounds([bounds[slot] for slot in self.grid.interval])
        if anywhere(self.comm, self.control_bounds[0] > self.control_bounds[1]):
            raise InputError("no one control lies within those of all cases; `per_case` gives each its own")
        self.baseline = vectors.compact(vectors.clip(0.0, *self.control_bounds))
