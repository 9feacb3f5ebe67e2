"""The data at the vertices of all stages, one stage after the other."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from alfire.discretisation.stages.moments import Moment
from alfire.discretisation.stages.plan import Plan
from alfire.discretisation.tracking import Tracking
from alfire.discretisation.vertices import VertexData
from alfire.linalg.sparse import entry_rows
from alfire.model.clock import set_time, varies
from alfire.support.errors import InputError, Mistakes
from alfire.support.memory import compact
from alfire.support.parallel import Array, anywhere


def stacked(parts: Iterable[Array]) -> Array:
    return compact(np.concatenate(list(parts)))


class StagedData(VertexData):
    """Each mass has its stage's weight. `trackings` and `limited` are the first stage's, for their keys."""

    def __init__(self, plan: Plan, moments: list[Moment]) -> None:
        self.plan, self.moments, first = plan, moments, moments[0].data
        self.forms, self.mesh, self.comm, self.loads, self.first = (
            first.forms,
            first.mesh,
            first.comm,
            first.loads,
            first,
        )
        self.trackings, self.limited, self.bounded = first.trackings, first.limited, first.bounded
        self.mass, self.coupling = (compact(np.kron(plan.weight, own)) for own in (first.mass, first.coupling))
        self.fixed, self.imposed = (compact(np.tile(own, plan.count)) for own in (first.fixed, first.imposed))
        self.free = np.flatnonzero(~self.fixed)
        self.fixed_state = stacked(moment.data.fixed_state for moment in moments)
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

    @property
    def points(self) -> Array:  # type: ignore[override]
        return np.tile(self.first.points, (self.plan.count, 1))

    @property
    def footprint(self) -> Array:
        return np.kron(self.plan.weight, self.first.footprint)

    @property
    def typical(self) -> float:  # type: ignore[override]
        return self.first.typical

    def by_stage(self, values: Array) -> Array:
        return values.reshape(self.plan.count, len(values) // self.plan.count)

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
        wholes = []
        for stage, moment in enumerate(self.moments):
            parts = [moment.data.trackings[key].times(own[stage]) for key, own in weights.items()]
            wholes.append(Tracking.sum(self.comm, parts, len(self.first.mass)))
        self.observed, self.target = (
            stacked(getattr(whole, name) for whole in wholes) for name in ("observed", "target")
        )
        self.remainder = sum(whole.remainder for whole in wholes)

    def _meet_limits(self, mistakes: Mistakes) -> None:
        lower, upper = (np.full((self.plan.count, len(self.first.mass)), far) for far in (-np.inf, np.inf))
        for limit in (limit for limit in self.forms.problem.all_limits if limit._key in self.limited):
            with mistakes.at(limit._key):
                for stage in np.flatnonzero(self.plan.moments(limit)):
                    _, low, high = self.moments[stage].data.limited[limit._key]
                    lower[stage], upper[stage] = np.maximum(lower[stage], low), np.minimum(upper[stage], high)
        self.state_bounds = compact(lower.ravel()), compact(upper.ravel())

    def _meet_control_bounds(self) -> None:
        """Those at an interval's middle hold for it, and of several cases the tightest."""
        plan = self.plan
        lower, upper = (np.full((plan.slots, len(self.first.mass)), far) for far in (-np.inf, np.inf))
        for slot, moment in in_slots(plan, self.moments):
            data = moment.data
            low, high = data.present_control_bounds() if varies(moment.problem.control_bounds) else data.control_bounds
            lower[slot], upper[slot] = np.maximum(lower[slot], low), np.minimum(upper[slot], high)
        if anywhere(self.comm, lower > upper):
            raise InputError("no one control lies within those of all cases; `per_case` gives each its own")
        self.control_bounds = compact(lower[plan.slot].ravel()), compact(upper[plan.slot].ravel())
        self.rest = compact(np.clip(0.0, *self.control_bounds))


def in_slots(plan: Plan, moments: list[Moment]) -> Iterable[tuple[int, Moment]]:
    """Each slot with each of its cases, while the time is that of its middle."""
    for stage in range(0, plan.count, plan.each // plan.intervals):
        set_time(plan.middle(plan.slot[stage]))
        yield plan.slot[stage], moments[stage]
