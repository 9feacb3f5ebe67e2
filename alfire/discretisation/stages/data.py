"""The data at the vertices of all stages, one stage after the other."""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sp

from alfire.discretisation.stages.moments import Moment
from alfire.discretisation.stages.plan import Plan
from alfire.discretisation.tracking import Tracking
from alfire.discretisation.vertices import VertexData
from alfire.linalg.sparse import entry_rows
from alfire.linalg.stack import Stack
from alfire.statement.clock import set_time, varies
from alfire.support.errors import InputError, Mistakes
from alfire.support.memory import compact
from alfire.support.parallel import Array, anywhere

Bounds = tuple[Array, Array]


class StagedData(VertexData):
    """Each mass has its stage's weight. `trackings` and `limited` are the first stage's, for their keys."""

    def __init__(self, plan: Plan, moments: list[Moment], stack: Stack) -> None:
        self.plan, self.moments, self.stack, first = plan, moments, stack, moments[0].data
        self.forms, self.mesh, self.comm, self.loads, self.first = (
            first.forms,
            first.mesh,
            first.comm,
            first.loads,
            first,
        )
        self.trackings, self.limited, self.bounded = first.trackings, first.limited, first.bounded
        self.mass, self.coupling = self.weighted(first.mass), self.weighted(first.coupling)
        self.fixed, self.imposed = (self._stacked([own] * plan.count) for own in (first.fixed, first.imposed))
        self.free = stack.of(len(first.free), lambda stage: stage * len(first.mass) + first.free)
        self.fixed_state = self._stacked([moment.data.fixed_state for moment in moments])
        self.fixed_values = self.fixed_state[self.fixed]
        mistakes = Mistakes()
        self._sum_targets(mistakes)
        self._meet_limits(mistakes)
        with mistakes.at("control_bounds"):
            self._meet_control_bounds()
        mistakes.raise_any()
        counts = np.array(self.comm.allgather(len(first.free)))
        starts = np.repeat(np.cumsum(counts) - counts, counts)
        # A free vertex's global number in the first stage, and what each further stage adds.
        self.numbers, self.strides = np.arange(counts.sum()) + (plan.count - 1) * starts, np.repeat(counts, counts)

    def _stacked(self, parts: Sequence[Array]) -> Array:
        """A part that serves several stages is held once."""
        distinct = {id(own): own for own in parts}
        short = {key: own[0] if len(own) and (own == own[0]).all() else own for key, own in distinct.items()}
        return compact(self.stack.of(len(self.first.mass), [short[id(own)] for own in parts].__getitem__))

    def weighted(self, values: Array, weights: Array | None = None) -> Array:
        """One stage's `values` times each stage's weight, by default its own."""
        weights = self.plan.weight if weights is None else weights
        return compact(self.stack.of(len(values), lambda stage: weights[stage] * values))

    @property
    def points(self) -> Array:  # type: ignore[override]
        return np.tile(self.first.points, (self.plan.count, 1))

    @property
    def axes(self) -> list[Array]:
        return [self._stacked([own] * self.plan.count) for own in self.first.axes]

    @property
    def footprint(self) -> Array:
        return self.weighted(self.first.footprint)

    @property
    def typical(self) -> float:  # type: ignore[override]
        return self.first.typical

    def by_stage(self, values: Array) -> Array:
        return self.stack.rows(values)

    def matrix(self, height: int, parts: Iterable[tuple[int, int, float, sp.csr_matrix]]) -> sp.csr_matrix:
        """Of rows on one stage's free vertices, each with its first row, its stage and a factor. Zeros are kept."""
        entries = [
            (
                factor * rows.data,
                first + entry_rows(rows),
                self.numbers[rows.indices] + stage * self.strides[rows.indices],
            )
            for first, stage, factor, rows in parts
        ]
        values, *places = (np.concatenate(part) for part in zip(*entries))
        return sp.csr_matrix((values, places), (height, self.plan.count * len(self.numbers)))

    def _sum_targets(self, mistakes: Mistakes) -> None:
        goals, weights = self.forms.problem.all_goals, {}
        for goal in (goal for goal in goals if goal._key in self.trackings):
            with mistakes.at(goal._key):
                weights[goal._key] = self.plan.weights(goal)
        wholes, known = [], dict[object, Tracking]()
        for stage, moment in enumerate(self.moments):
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
                known[alike] = compact(lower), compact(upper)
            found.append(known[alike])
        return found

    def _stacked_bounds(self, bounds: list[Bounds]) -> Bounds:
        lower, upper = map(self._stacked, zip(*bounds))
        return lower, upper

    def _meet_limits(self, mistakes: Mistakes) -> None:
        groups = [list[Bounds]() for _ in self.moments]
        for limit in (limit for limit in self.forms.problem.all_limits if limit._key in self.limited):
            with mistakes.at(limit._key):
                for stage in np.flatnonzero(self.plan.moments(limit)):
                    groups[stage].append(self.moments[stage].data.limited[limit._key][1:])
        self.state_bounds = self._stacked_bounds(self._tightest(groups))

    def _meet_control_bounds(self) -> None:
        """Those at an interval's middle hold for it, and of several cases the tightest."""
        groups = [list[Bounds]() for _ in range(self.plan.slots)]
        for slot, moment in in_slots(self.plan, self.moments):
            data, varying = moment.data, varies(moment.problem.control_bounds)
            groups[slot].append(data.present_control_bounds() if varying else data.control_bounds)
        bounds = self._tightest(groups)
        self.control_bounds = self._stacked_bounds([bounds[slot] for slot in self.plan.slot])
        if anywhere(self.comm, self.control_bounds[0] > self.control_bounds[1]):
            raise InputError("no one control lies within those of all cases; `per_case` gives each its own")
        self.rest = compact(np.clip(0.0, *self.control_bounds))


def in_slots(plan: Plan, moments: list[Moment]) -> Iterable[tuple[int, Moment]]:
    """Each slot with each of its cases, while the time is that of its middle."""
    for stage in np.flatnonzero(np.diff(plan.interval + plan.intervals * plan.case, prepend=-1)):
        set_time(plan.middle(plan.slot[stage]))
        yield plan.slot[stage], moments[stage]
