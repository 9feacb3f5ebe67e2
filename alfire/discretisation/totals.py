"""Limits and costs on the control alone: the budget, the net, the energy, ramp rates, patterns and sizing.

The *budget* bounds the control's L1 norm at each time, and the *energy* bounds the integral of that norm over time. The
*net* prescribes the control's signed sum. A *ramp rate* bounds how fast a device's strength changes.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from alfire.core.rows import DenseRows
from alfire.core.scaling import Scaling
from alfire.core.terms import DENSE_WEIGHT, Interval, Peak, Term
from alfire.discretisation.controls import Controls
from alfire.discretisation.device_controls import DeviceControls
from alfire.support.parallel import Array, owned_by_root

# The tolerance of the energy and of a ramp is a fraction of its bound, but of at least this fraction of its usual size.
MIN_RELATIVE_SCALE = 1e-3


@dataclass(frozen=True, eq=False)
class Total:
    """The limit `bounds[0] <= E amounts + F |amounts| <= bounds[1]`, in the user's units.

    The *amounts* are the control unknowns times their quadrature weights.

    Attributes:
        controls: the discretised control.
        key: the limit's name in messages and among the fields.
        E, F: the coefficient matrices, with a column for each local unknown.
        bounds: the lower and the upper bounds, of shape (2, rows).
        gain: the total's magnitude for a state of magnitude 1. The solver's rows are the total divided by this.
        uniform: the common entry of `E`, if `E` is one row of equal entries, and else 0.
    """

    controls: Controls
    key: str
    E: sp.csr_matrix
    F: sp.csr_matrix
    bounds: Array
    gain: float
    uniform: float = 0.0

    @property
    def label(self) -> str:
        """The limit's name in messages."""
        return self.key

    def _rows(self, scaling: Scaling, y: Array, chosen: slice = slice(None)) -> tuple[DenseRows, Array]:
        """Return the `chosen` rows in the solver's scaling, and the weights of their multipliers."""
        stencil, factor = self.controls.equation.stencil, scaling.effort / (self.gain * scaling.state)
        E, F = factor * self.E[chosen], factor * self.F[chosen]
        zero = owned_by_root(self.controls.comm, np.zeros(E.shape[0]))
        on_state = sp.csr_matrix((len(zero), stencil.columns))
        rows = DenseRows(stencil, lambda _: (on_state, zero), True, y, E, F, factor * self.uniform)
        return rows, zero + DENSE_WEIGHT / E.shape[0]

    def terms(self, scaling: Scaling, y: Array) -> list[Term]:
        """Return the terms of the discrete problem in the solver's scaling. `y` is any state of the solver."""
        bounds = owned_by_root(self.controls.comm, self.bounds.T).T / (self.gain * scaling.state)
        return [Interval(*self._rows(scaling, y), *bounds)]

    def violation(self, amounts: Array) -> float:
        """Return the largest violation for the local `amounts`, negative if all rows have slack. Collective."""
        values = self.controls.comm.allreduce(self.E @ amounts + self.F @ np.abs(amounts))
        return float(np.maximum(self.bounds[0] - values, values - self.bounds[1]).max())


@dataclass(frozen=True, eq=False, kw_only=True)
class Sizing(Total):
    """The cost of sizing: the sum over the groups of a price times the group's peak absolute strength.

    The rows are the strengths in all control intervals. `bounds` is not used.

    Attributes:
        prices: the price of each group.
    """

    prices: Array

    def terms(self, scaling: Scaling, y: Array) -> list[Term]:
        terms: list[Term] = []
        for group, price in enumerate(self.prices):
            rows, mass = self._rows(scaling, y, slice(group, None, len(self.prices)))
            cost = price * self.gain * scaling.state / scaling.objective
            terms.append(Peak(rows, mass, 0 * mass, 0 * mass, epigraph_cost=cost))
        return terms


def totals_of(controls: Controls, state_scale: float, effort: float) -> list[Total]:
    """Return all limits and costs on the control alone. Collective.

    Each gets a gain that makes its tolerance relative to its bound.

    Args:
        controls: the discretised control.
        state_scale: the typical change of the state.
        effort: the L1 norm of a control that causes such a change.
    """
    grid, problem, totals = controls.grid, controls.stages.problem, list[Total]()
    remaining = {name: values - controls.totals_at_dirichlet_nodes(name) for name, values in controls.totals.items()}
    if remaining or problem.energy is not None:
        sums = controls.interval_sums(np.arange(grid.interval_count), [1.0] * grid.interval_count)
        zero_matrix = sp.csr_matrix(sums.shape)
    typical = effort / grid.duration  # the control's L1 norm at one time
    if "budget" in remaining:
        size = np.abs(remaining["budget"]).max() or typical
        bounds, typical = np.array([remaining["budget"] - np.inf, remaining["budget"]]), min(typical, size)
        totals.append(Total(controls, "budget", zero_matrix, sums, bounds, size / state_scale))
    if "net" in remaining:  # the net is a difference of L1 norms, so it is no more accurate than they are
        gain, uniform = max(np.abs(remaining["net"]).max(), typical) / state_scale, float(grid.count == 1)
        totals.append(
            Total(controls, "net", sums, zero_matrix, np.array([remaining["net"], remaining["net"]]), gain, uniform)
        )
    if problem.energy is not None:
        integrals = sp.kron(sp.eye(grid.interval_count // grid.intervals_per_case), grid.interval_lengths[None])
        max_energy, F = (
            problem.energy - integrals @ controls.totals_at_dirichlet_nodes("budget"),
            sp.csr_matrix(integrals @ sums),
        )
        gain = _tolerance_scale(max_energy, effort) / state_scale
        totals.append(
            Total(controls, "energy", sp.csr_matrix(F.shape), F, np.array([max_energy - np.inf, max_energy]), gain)
        )
    if isinstance(controls, DeviceControls) and grid.interval_count > 1:
        totals += _ramps_and_sizing(controls, state_scale, effort / controls.volume)
    return totals


def _tolerance_scale(bounds: Array, typical: float) -> float:
    """Return the magnitude to which the tolerance on `bounds` is relative, for a total of the `typical` size."""
    return max(np.abs(bounds).max(), MIN_RELATIVE_SCALE * typical) if bounds.any() else typical


def _ramps_and_sizing(controls: DeviceControls, state_scale: float, typical: float) -> list[Total]:
    """Return the ramp limits, the ties of patterns and the cost of sizing, for devices of the `typical` strength."""
    strengths, totals = sp.diags(1 / controls.weights, format="csr")[:, : controls.size], list[Total]()
    before, after, max_changes = _ramps(controls)
    if len(max_changes):
        E, gain = strengths[after] - strengths[before], _tolerance_scale(max_changes, typical) / state_scale
        totals.append(Total(controls, "ramp", E, sp.csr_matrix(E.shape), np.array([-max_changes, max_changes]), gain))
    if (ties := _pattern_ties(controls)).shape[0]:
        E, bounds = ties @ strengths, np.zeros((2, ties.shape[0]))
        totals.append(Total(controls, "pattern", E, sp.csr_matrix(E.shape), bounds, typical / state_scale))
    if price := controls.stages.problem.sizing:
        bounds, prices = np.zeros((2, strengths.shape[0])), price * controls.groups.counts
        totals.append(
            Sizing(controls, "sizing", strengths, 0 * strengths, bounds, typical / state_scale, prices=prices)
        )
    return totals


def _pattern_ties(controls: DeviceControls) -> sp.csr_matrix:
    """Return the rows on the unknowns that are 0 if each group with a pattern has one strength in all its intervals.

    Each interval is tied to the one in which the pattern is greatest. Where the pattern is 0, the bounds suffice.
    """
    groups, per_case = controls.groups, controls.grid.intervals_per_case
    unknowns = np.arange(controls.patterns.size).reshape(-1, per_case, groups.count)
    patterns = controls.patterns.reshape(unknowns.shape)
    leaders = np.take_along_axis(unknowns, np.abs(patterns).argmax(axis=1, keepdims=True), 1) + 0 * unknowns
    has_pattern = np.array([device.pattern is not None for device in groups.devices]) @ groups.means > 0
    is_free = (controls.box[0] < controls.box[1]).reshape(unknowns.shape)
    is_tied = has_pattern & is_free & (unknowns != leaders)
    identity, ratios = sp.eye(patterns.size, format="csr"), patterns[is_tied] / patterns.flat[leaders[is_tied]]
    return sp.csr_matrix(identity[unknowns[is_tied]] - identity[leaders[is_tied]].multiply(ratios[:, None]))


def _ramps(controls: DeviceControls) -> tuple[Array, Array, Array]:
    """Return the earlier and the later unknown of each pair that a ramp rate limits, and their largest difference.

    The rate applies over the time between the midpoints of successive intervals. In a periodic problem the first
    interval follows the last.
    """
    grid, groups, per_case = controls.grid, controls.groups, controls.grid.intervals_per_case
    ramps = np.full(groups.count, np.inf)
    np.minimum.at(ramps, groups.of_device, [np.inf if d.ramp is None else d.ramp for d in groups.devices])
    unknowns = np.arange(grid.interval_count * groups.count).reshape(-1, per_case, groups.count)[
        ..., np.isfinite(ramps)
    ]
    pairs = per_case if grid.periodic and per_case > 2 else per_case - 1
    before, after = unknowns[:, :pairs].ravel(), np.roll(unknowns, -1, axis=1)[:, :pairs].ravel()
    lengths = [grid.interval_lengths[unknown // groups.count % per_case] for unknown in (before, after)]
    return before, after, ramps[before % groups.count] * np.mean(lengths, axis=0)
