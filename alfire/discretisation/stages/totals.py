"""Limits and costs on the control alone, over its slots: the budget, the net, the energy, the ramps and the sizing."""

import numpy as np
import scipy.sparse as sp

from alfire.core.rows import Several
from alfire.core.terms import WIDE_WEIGHT, Interval, Peak, Term
from alfire.core.units import Units
from alfire.discretisation.aims import Aim
from alfire.discretisation.stages.controls import Slotted, SlottedDevices
from alfire.statement.problem import Problem
from alfire.statement.quantities import Limit
from alfire.support.parallel import Array, roots_share

LEAST_SIZE = 1e-3  # a total's tolerance is a share of its bound, but of no less than this share of its usual size


class ControlRows(Aim):
    """`lower <= E amounts + F |amounts| <= upper`, in the user's units. They are `usual` times a usual effort."""

    controls: Slotted

    def __init__(
        self, controls: Slotted, key: str, E: sp.csr_matrix, F: sp.csr_matrix, bounds: Array, usual: float
    ) -> None:
        super().__init__(controls, Limit(name=key, _key=key))
        self.E, self.F, self.ends, self.usual = E, F, bounds, usual

    def fit(self, state: float, stiffness: float, uniform: float) -> None:
        usual, size = self.usual * min(stiffness * state, uniform), np.abs(self.ends[np.isfinite(self.ends)]).max()
        self.gain = (max(size, LEAST_SIZE * usual) if size else usual) / state

    def _rows(self, units: Units, y: Array, chosen: slice = slice(None)) -> tuple[Several, Array]:
        """With their mass."""
        stencil, factor = self.equation.stencil, units.effort / (self.gain * units.state)
        E, F = factor * self.E[chosen], factor * self.F[chosen]
        zero = roots_share(self.comm, np.zeros(E.shape[0]))
        rows = Several(stencil, lambda _: (sp.csr_matrix((len(zero), stencil.columns)), zero), True, y, E, F)
        return rows, zero + WIDE_WEIGHT / E.shape[0]

    def terms(self, units: Units, y: Array) -> list[Term]:
        return [Interval(*self._rows(units, y), *roots_share(self.comm, self.ends.T).T / (self.gain * units.state))]

    def excess_of(self, amounts: Array) -> float:
        values = self.comm.allreduce(self.E @ amounts + self.F @ np.abs(amounts))
        return float(np.maximum(self.ends[0] - values, values - self.ends[1]).max())


class Sizing(ControlRows):
    """Each group's greatest modulus over the slots has its price."""

    def __init__(self, controls: SlottedDevices, price: float) -> None:
        E = _strengths(controls)
        super().__init__(controls, "sizing", E, 0 * E, np.zeros((2, E.shape[0])), 1 / controls.volume)
        self.prices = price * controls.counts

    def terms(self, units: Units, y: Array) -> list[Term]:
        found: list[Term] = []
        for group, price in enumerate(self.prices):
            rows, mass = self._rows(units, y, slice(group, None, len(self.prices)))
            cost = price * self.gain * units.state / units.objective
            found.append(Peak(rows, mass, 0 * mass, 0 * mass, level_cost=cost))
        return found


def _strengths(controls: SlottedDevices) -> sp.csr_matrix:
    """A row for each entry."""
    weights = np.kron(controls.plan.slot_weight, controls.counts)
    return sp.diags(1 / weights, format="csr")[:, : controls.size]


def control_rows(controls: Slotted, problem: Problem) -> list[Aim]:
    plan, found = controls.plan, list[Aim]()
    sums, steady = controls.on_slots(np.arange(plan.slots), [1.0] * plan.slots), controls.moments[0].controls
    none, usual = sp.csr_matrix(sums.shape), 1 / plan.duration
    idle = {"budget": steady.sums(None, 0.0, 1.0), "net": steady.sums(None, 1.0, 0.0)}
    for name, values in controls.totals.items():
        left = values - idle[name]
        rows = (sums, none, np.array([left, left])) if name == "net" else (none, sums, np.array([left - np.inf, left]))
        found.append(ControlRows(controls, name, *rows, usual))
    if problem.energy is not None:
        F = sp.kron(sp.eye(plan.slots // plan.intervals), plan.interval_lengths[None]) @ sums
        bounds = np.tile([[-np.inf], [problem.energy - plan.duration * idle["budget"]]], F.shape[0])
        found.append(ControlRows(controls, "energy", sp.csr_matrix(F.shape), sp.csr_matrix(F), bounds, 1.0))
    if isinstance(controls, SlottedDevices):
        found += _ramps(controls, problem)
        found += [Sizing(controls, problem.sizing)] if problem.sizing and plan.slots > 1 else []
    return found


def _ramps(controls: SlottedDevices, problem: Problem) -> list[Aim]:
    """Return the limits on each change between the middles of two intervals. A period's first follows its last."""
    plan, ramps = controls.plan, np.full(controls.each, np.inf)
    np.minimum.at(
        ramps, controls.groups, [np.inf if device.ramp is None else device.ramp for device in problem.devices]
    )
    entries = np.arange(plan.slots * controls.each).reshape(-1, plan.intervals, controls.each)[:, :, np.isfinite(ramps)]
    pairs = plan.intervals - (not plan.periodic or plan.intervals <= 2)
    before, after = entries[:, :pairs].ravel(), np.roll(entries, -1, axis=1)[:, :pairs].ravel()
    if not len(before):
        return []
    lengths = [plan.interval_lengths[entry // controls.each % plan.intervals] for entry in (before, after)]
    strengths, most = _strengths(controls), ramps[before % controls.each] * np.mean(lengths, axis=0)
    E = strengths[after] - strengths[before]
    return [ControlRows(controls, "ramp", E, sp.csr_matrix(E.shape), np.array([-most, most]), 1 / controls.volume)]
