"""Limits and costs on the control alone: the budget, the net, the energy, the ramps and the price on sizing."""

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
LEAST_SIZE = 1e-3


@dataclass(frozen=True, eq=False)
class Total:
    """The limit `bounds[0] <= E amounts + F |amounts| <= bounds[1]` on the solver's controls, in the user's units.

    Attributes:
        key: its name in messages and among the fields.
        gain: its size for a state of size 1. The solver's rows are the total divided by this.
        uniform: the value of `E`, if that is one row with the same entry for every control. Else 0.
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
        """Its name in a message."""
        return self.key

    def _rows(self, scaling: Scaling, y: Array, chosen: slice = slice(None)) -> tuple[DenseRows, Array]:
        """Return some of its rows in the solver's scaling, and the weights of their multipliers."""
        stencil, factor = self.controls.equation.stencil, scaling.effort / (self.gain * scaling.state)
        E, F = factor * self.E[chosen], factor * self.F[chosen]
        zero = owned_by_root(self.controls.comm, np.zeros(E.shape[0]))
        on_state = sp.csr_matrix((len(zero), stencil.columns))
        rows = DenseRows(stencil, lambda _: (on_state, zero), True, y, E, F, factor * self.uniform)
        return rows, zero + DENSE_WEIGHT / E.shape[0]

    def terms(self, scaling: Scaling, y: Array) -> list[Term]:
        """Return its terms in the solver's scaling."""
        bounds = owned_by_root(self.controls.comm, self.bounds.T).T / (self.gain * scaling.state)
        return [Interval(*self._rows(scaling, y), *bounds)]

    def violation(self, amounts: Array) -> float:
        """Return by how much the local controls' `amounts` break it. It is negative if there is room."""
        values = self.controls.comm.allreduce(self.E @ amounts + self.F @ np.abs(amounts))
        return float(np.maximum(self.bounds[0] - values, values - self.bounds[1]).max())


@dataclass(frozen=True, eq=False, kw_only=True)
class Sizing(Total):
    """No limit, but a cost: each group's `prices` times the greatest modulus of its rows, which are its strengths."""

    prices: Array

    def terms(self, scaling: Scaling, y: Array) -> list[Term]:
        found: list[Term] = []
        for group, price in enumerate(self.prices):
            rows, mass = self._rows(scaling, y, slice(group, None, len(self.prices)))
            cost = price * self.gain * scaling.state / scaling.objective
            found.append(Peak(rows, mass, 0 * mass, 0 * mass, epigraph_cost=cost))
        return found


def totals_of(controls: Controls, state_scale: float, effort: float) -> list[Total]:
    """Return all totals of a problem whose state changes by about `state_scale`, under a control of this `effort`.

    Each gets a gain that makes its tolerance a fraction of its bound.
    """
    grid, problem, found = controls.grid, controls.stages.problem, list[Total]()
    left = {name: values - controls.idle_totals(name) for name, values in controls.totals.items()}
    if left or problem.energy is not None:
        sums = controls.interval_sums(np.arange(grid.interval_count), [1.0] * grid.interval_count)
        none = sp.csr_matrix(sums.shape)
    usual = effort / grid.duration  # the effort at one time
    if "budget" in left:
        size = np.abs(left["budget"]).max() or usual
        bounds, usual = np.array([left["budget"] - np.inf, left["budget"]]), min(usual, size)
        found.append(Total(controls, "budget", none, sums, bounds, size / state_scale))
    if "net" in left:  # it is a difference of efforts, so it is known no more closely than those
        gain, uniform = max(np.abs(left["net"]).max(), usual) / state_scale, float(grid.count == 1)
        found.append(Total(controls, "net", sums, none, np.array([left["net"], left["net"]]), gain, uniform))
    if problem.energy is not None:
        integrals = sp.kron(sp.eye(grid.interval_count // grid.intervals_per_case), grid.interval_lengths[None])
        most, F = problem.energy - integrals @ controls.idle_totals("budget"), sp.csr_matrix(integrals @ sums)
        gain = _size(most, effort) / state_scale
        found.append(Total(controls, "energy", sp.csr_matrix(F.shape), F, np.array([most - np.inf, most]), gain))
    if isinstance(controls, DeviceControls) and grid.interval_count > 1:
        found += _on_strengths(controls, state_scale, effort / controls.volume)
    return found


def _size(bounds: Array, usual: float) -> float:
    return max(np.abs(bounds).max(), LEAST_SIZE * usual) if bounds.any() else usual


def _on_strengths(controls: DeviceControls, state_scale: float, usual: float) -> list[Total]:
    """Return the ramps and the price on sizing, for devices of about the `usual` strength."""
    strengths, found = sp.diags(1 / controls.weights, format="csr")[:, : controls.size], list[Total]()
    before, after, most = _ramps(controls)
    if len(most):
        E, gain = strengths[after] - strengths[before], _size(most, usual) / state_scale
        found.append(Total(controls, "ramp", E, sp.csr_matrix(E.shape), np.array([-most, most]), gain))
    if price := controls.stages.problem.sizing:
        bounds, prices = np.zeros((2, strengths.shape[0])), price * controls.groups.counts
        found.append(Sizing(controls, "sizing", strengths, 0 * strengths, bounds, usual / state_scale, prices=prices))
    return found


def _ramps(controls: DeviceControls) -> tuple[Array, Array, Array]:
    """Return the pairs of unknowns in successive intervals that a ramp limits, and the most by which each may differ.

    The change is spread between the intervals' middles. In a periodic problem the first interval follows the last.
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
