"""A control with a slot for each interval, or for each case."""

from abc import abstractmethod
from dataclasses import replace
from typing import cast

import numpy as np
import scipy.sparse as sp

from alfire.core.controls import Control, Field, Rules, TiedField
from alfire.core.units import Units
from alfire.discretisation.controls import Controls, DeviceControls, FieldControls
from alfire.discretisation.stages.data import in_slots
from alfire.discretisation.stages.equation import StagedEquation
from alfire.discretisation.stages.moments import Moment
from alfire.discretisation.stages.plan import Plan
from alfire.linalg.pulses import Pulses
from alfire.linalg.responses import Responses, require_response_room
from alfire.statement.clock import varies
from alfire.statement.problem import Problem
from alfire.statement.time_functions import evaluate, is_piecewise, means
from alfire.support.aliases import Expression
from alfire.support.errors import InputError
from alfire.support.memory import compact
from alfire.support.parallel import Array, roots_share

MOST_STRENGTHS = 6000  # their program is dense: this many take 2 GB, and minutes


def require_few_strengths(problem: Problem, plan: Plan) -> None:
    """Raise an InputError if the devices have more than MOST_STRENGTHS unknowns."""
    groups = {n if device.group is None else str(device.group) for n, device in enumerate(problem.devices)}
    if plan.slots * len(groups) > MOST_STRENGTHS:
        text = f"{len(groups)} devices in {plan.slots} intervals or cases are more than the limit of {MOST_STRENGTHS}"
        raise InputError(f"time.intervals: {text} strengths; take fewer intervals, which need not be the steps")


class Slotted(Controls):
    """`totals` has the "budget" and the "net" of each slot, if there are any.

    In one slot a price on the greatest strength is one on the effort, and joins `beta`.
    """

    equation: StagedEquation

    def _read_slots(self, whole: Problem) -> None:
        self.plan, self.moments = plan, moments = self.equation.plan, self.equation.moments
        self.totals, self.sizing = {}, whole.sizing / plan.duration
        for name in (name for name in ("budget", "net") if getattr(whole, name) is not None):
            ends = np.full((2, plan.slots), np.inf)
            for first in range(0, plan.count, plan.each):
                values = _by_interval(plan, getattr(moments[first].problem, name), integrated=name == "net")
                slots = slice(plan.slot[first], plan.slot[first] + plan.intervals)
                ends[:, slots] = np.minimum(ends[:, slots], [values, -values])
            if not np.isfinite(ends).all() or (name == "budget" and ends[0].min() < 0):
                raise InputError(f"{name}: must be finite{' and at least 0' * (name == 'budget')} at all times")
            if name == "net" and (ends[0] != -ends[1]).any():
                raise InputError("net: differs between the cases, which one control cannot meet; set `per_case`")
            self.totals[name] = ends[0]
            setattr(self, name, float(plan.slot_weight @ ends[0]))

    @property
    def joined(self) -> float:
        return self.sizing * (self.plan.slots == 1)

    @abstractmethod
    def entries(self, slot: int) -> Array:
        """A slot's among this rank's own, in the order of one stage's."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of this rank's own entries."""

    def on_slots(self, slots: Array, shares: list[Array | float]) -> sp.csr_matrix:
        """A row for each of the `slots`, with its `shares` of one stage's amounts."""
        columns = [self.entries(slot) for slot in slots]
        values = [
            own / self.plan.slot_weight[slot] + np.zeros(len(at)) for own, slot, at in zip(shares, slots, columns)
        ]
        starts = np.cumsum([0, *map(len, columns)])
        rows = sp.csr_matrix((np.concatenate(values), np.concatenate(columns), starts), (len(slots), self.size))
        rows.eliminate_zeros()
        return rows


def _by_interval(plan: Plan, total: Expression | float, *, integrated: bool) -> Array:
    """Return a total in the middle of each interval. If it is `integrated`, a table or a switch gives its means."""
    if not varies(total):
        return np.full(plan.intervals, float(total))
    if integrated and is_piecewise(total):
        return means(total, plan.interval_edges)
    return evaluate(total, (plan.interval_edges[:-1] + plan.interval_edges[1:]) / 2)


class SlottedField(Slotted, FieldControls):
    """The user's control has its slot's value in every stage, and the solver's only in the first."""

    def __init__(self, equation: StagedEquation, whole: Problem) -> None:
        super().__init__(equation)
        self._read_slots(whole)
        plan, data = self.plan, equation.data
        leading = np.isin(np.arange(plan.count), plan.leads)
        self.weights = data.weighted(data.first.coupling, leading * plan.slot_weight[plan.slot])
        where = data.stack.of(len(data.first.mass), leading.__getitem__)
        lower, upper = (compact(np.where(where, bound, 0.0)) for bound in self.bounds)
        self.bounds = lower, upper

    def _repeated(self, values: Array) -> Array:
        stack, sources = self.equation.data.stack, self.plan.leads[self.plan.slot]
        rows = stack.rows(values)
        return stack.of(len(self.equation.own), lambda stage: rows[sources[stage]])

    def entries(self, slot: int) -> Array:
        return self.plan.leads[slot] * len(self.equation.own) + np.arange(len(self.equation.own))

    @property
    def size(self) -> int:
        return len(self.free)

    def scaled(self, units: Units, beta: float, box: Array | None = None) -> Control:
        return TiedField(**vars(cast(Field, super().scaled(units, beta + self.joined))), repeated=self._repeated)

    def fixed_cost(self, beta: float, box: Array | None) -> float:
        return super().fixed_cost(beta + self.joined, box)

    def to_user(self, control: Control, u: Array, units: Units) -> dict[str, Array]:
        lower, upper = map(self._repeated, control.bounds)
        return super().to_user(replace(control, bounds=(lower, upper)), self._repeated(u), units)


class SlottedDevices(Slotted, DeviceControls):
    """The solver's entries are the groups of one slot after the other. The user's "strengths" are the devices so."""

    def __init__(self, equation: StagedEquation, whole: Problem) -> None:
        Controls.__init__(self, equation)
        self._read_slots(whole)
        plan, first = self.plan, cast(DeviceControls, self.moments[0].controls)
        self.groups, self.counts, self.means, self.least = first.groups, first.counts, first.means, first.least
        self.fixed_costs, self.volume, self.each = first.fixed_costs, first.volume * plan.duration, len(first.counts)
        box = np.repeat([[-np.inf], [np.inf]], plan.slots * self.each, axis=1).reshape(2, plan.slots, -1)
        for slot, moment in in_slots(plan, self.moments):
            lower, upper = self._box_in(slot, moment)
            box[:, slot] = np.maximum(box[0, slot], lower), np.minimum(box[1, slot], upper)
        for group in np.flatnonzero((box[0] > box[1]).any(axis=0)):
            number = int(np.flatnonzero(self.groups == group)[0])
            text = "no one strength lies within its bounds in all cases; `per_case` gives each its own"
            raise InputError(f"{self.problem.devices[number].key(number + 1)}: {text}")
        self.current = self.box = box.reshape(2, -1)
        self.responses = self._responses()

    def _box_in(self, slot: int, moment: Moment) -> Array:
        """Return the bounds of each group in a slot and in the case of a `moment`, at the present time."""
        for number, device in enumerate(moment.problem.devices, 1):
            if not (bounds := device.bounds)[0] <= bounds[1]:
                text = f"no strength lies between {bounds[0]:g} and {bounds[1]:g}, at t = {self.plan.middle(slot):.6g}"
                raise InputError(f"{device.key(number)}: lower, upper: {text}")
        box = cast(DeviceControls, moment.controls).present_box()
        for number, strengths in moment.stage_data.mean_strengths.items():
            box[:, self.groups[number]] = strengths[slot % self.plan.intervals]
        return box

    def _responses(self) -> Responses:
        plan, equation = self.plan, self.equation
        loads = [cast(DeviceControls, moment.controls).responses.devices for moment in self.moments]
        shares = plan.weight / plan.slot_weight[plan.slot]
        if equation.is_invariant and all(own is loads[stage - plan.within[stage]] for stage, own in enumerate(loads)):
            return Pulses(equation.stencil, equation.solver, loads, shares, plan.slot, *self._sources())
        if not self.problem._simulated:  # which never solves for them
            require_response_room(self.comm, len(self.free), plan.slots * self.each)
        in_slot = sp.kron(sp.csr_matrix((shares, plan.slot, np.arange(plan.count + 1))), sp.eye(self.each))
        columns = sp.csc_matrix(sp.block_diag(loads, "csr") @ in_slot)
        return Responses(equation.stencil, equation.solver, columns, equation.floating)

    def _sources(self) -> tuple[Array, Array]:
        """As `Pulses` takes them."""
        plan, slots = self.plan, np.arange(self.plan.slots)
        earlier = plan.within[:, None] - slots % plan.intervals * (plan.each // plan.intervals)
        earlier = earlier % plan.each if plan.periodic else earlier
        mine = plan.slot[:, None] // plan.intervals == slots // plan.intervals
        sources = np.where(mine & (earlier >= 0), earlier + (plan.case * plan.each)[:, None], -1)
        return sources, 1.0 * (slots % plan.intervals == 0)

    def entries(self, slot: int) -> Array:
        return roots_share(self.comm, slot * self.each + np.arange(self.each))

    @property
    def size(self) -> int:
        return self.box.shape[1] * (self.comm.rank == 0)

    def _in_any_slot(self, flags: Array) -> Array:
        return flags.reshape(-1, self.each).any(axis=0)

    @property
    def always_on(self) -> Array:
        return self._in_any_slot((self.box[0] > 0) | (self.box[1] < 0))

    def box_of(self, signs: Array) -> Array:
        return (
            super().box_of(signs)
            if self.plan.slots == 1
            else np.where(np.tile(signs != 0, self.plan.slots), self.box, 0.0)
        )

    def rules(self, units: Units) -> Rules:
        rules = super().rules(units)
        return replace(rules, least=rules.least * self.plan.duration, slots=self.plan.slots)

    def _weighed(self, prices: Array) -> tuple[Array, Array]:
        return np.kron(self.plan.slot_weight, self.counts), np.tile(prices + self.joined, self.plan.slots)

    def fixed_cost(self, beta: float, box: Array | None) -> float:
        return float(self.fixed_costs @ (self.always_on if box is None else self._in_any_slot(box.any(axis=0))))

    def to_user(self, control: Control, u: Array, units: Units) -> dict[str, Array]:
        """Without a "control": that of each stage would be as large as the state."""
        return {"strengths": self.strengths(u, units).reshape(-1, self.each)[:, self.groups].ravel()}

    def from_user(self, fields: dict[str, Array]) -> Array:
        return roots_share(self.comm, (fields["strengths"].reshape(self.plan.slots, -1) @ self.means).ravel())
