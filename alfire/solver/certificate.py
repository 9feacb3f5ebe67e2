"""The duality gap, which bounds how far an objective is above the discrete optimum of a linear problem.

For any `p`, the Lagrangian's minimum over the bounded `y` and `u` is explicit, vertex by vertex. The gap is
summed from each vertex's own distance to that minimum, so nothing large cancels. For a nonlinear equation the same
sum is the gap of the problem linearised at the iterate, which is 0 at a stationary point.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from alfire.discretisation.discrete import Discrete, Iterate
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, anywhere, largest, total

# The rounding of a row of `K^T p`, over its diagonal entry times the greatest `p`.
ROW_ROUNDING = 16 * np.finfo(float).eps
# An adjoint is brought back by this share more than it must, against rounding. It is a share of the adjoint's own size:
# beside a net's price, which cancels most of it, that is far more than `beta`.
ROOM = 1e-14


@dataclass(frozen=True)
class Gap:
    """`value` is the sum of `parts`, which lie at the vertices."""

    value: float
    parts: Array


class Certificate:
    """`unmet` is the state equation's residual. Nothing is assumed of the iterate's adjoint and multiplier."""

    def __init__(self, discrete: Discrete, iterate: Iterate, unmet: Array) -> None:
        self.discrete, self.iterate, self.unmet, self.comm = discrete, iterate, unmet, discrete.comm
        discrete.equation.linearise(iterate.y)
        self.times, self.spilled = discrete.equation.stencil.times["KT"], 0.0
        self.adjoints = list(self._adjoints())

    def _adjoints(self) -> Iterator[tuple[Array, Array]]:
        """Pairs of `p` and `K^T p`: the iterate's own, and that which solves the adjoint equation."""
        discrete, iterate, p = self.discrete, self.iterate, self.iterate.p
        # The sensors' part of the force is left out of the pair: `_gap` accounts for it.
        force = discrete.observed * (iterate.y - discrete.target) + discrete.mass * iterate.nu
        whole = discrete.pull(iterate.y) + discrete.mass * iterate.nu
        left = whole - self.times(p)
        # Over a tiny cell's mass, or in a nearly insulated body, mere rounding would outgrow the gap.
        left[
            np.abs(left) <= ROW_ROUNDING * np.abs(discrete.equation.stencil.diagonal) * largest(self.comm, np.abs(p))
        ] = 0
        if (floating := discrete.equation.floating) is not None:  # there `K^T p` sums to 0, however it rounds
            left += floating.cancelled(whole - left, discrete.observed + discrete.mass * np.abs(iterate.nu))
        # Where the state is not observed, the adjoint equation has to hold, or the minimum is not finite.
        unobserved = np.where(discrete.observed > 0, 0.0, left)
        for mended in [unobserved, left] if anywhere(self.comm, left != unobserved) else [left]:
            mended = self._solvable(mended)
            with suppress(Breakdown):
                change = discrete.equation.solver.solve(mended, transpose=True) if anywhere(self.comm, mended) else 0.0
                yield p + change, force - (left - mended)

    def _solvable(self, mended: Array) -> Array:
        """On an insulated piece `K^T p` sums to 0. What is over goes to where the target or a bound can take it."""
        discrete, floating = self.discrete, self.discrete.equation.floating
        if floating is None:
            return mended
        mended = mended - floating.cancelled(mended, discrete.observed + discrete.mass * np.abs(self.iterate.nu))
        # With neither, the rest passes through the spring, and weighs on the gap as a shift by the state's scale would.
        self.spilled = max(
            self.spilled, float(np.abs(floating.sums(mended)).sum()) * discrete.state_scale(self.iterate.y)
        )
        return mended

    def gap(self) -> Gap:
        """Among all admissible controls."""
        zero = np.zeros_like(self.iterate.p)
        trials = [(zero, zero, 0.0), *(trial for p, force in self.adjoints for trial in self._brought_back(p, force))]
        return min((self._gap(*trial) for trial in trials), key=lambda gap: gap.value)

    def gap_within(self, effort: float) -> Gap:
        """Among the admissible controls of at most this effort. The multiplier of that limit adds to `beta`."""
        gaps = [self.gap()]
        for p, force in self.adjoints:
            drives, dearer = self._drives(p)
            price = max(largest(self.comm, np.abs(drives)) - self.discrete.beta - dearer, 0.0) * (1 + 1e-15)
            gap = self._gap(p, force, 1.0, price)
            gaps.append(Gap(gap.value + price * effort, np.abs(gap.parts) + np.abs(drives) * effort))
        return min(gaps, key=lambda gap: gap.value)

    def _drives(self, p: Array) -> tuple[Array, float]:
        """The adjoint of each control that is not on the bound which that drives it to; and the budget's price."""
        (lower, upper), u, (dearer, shift) = self.discrete.control_bounds, self.iterate.u, self.discrete.prices(p)
        drives = self.discrete.at_controls(p) + shift
        far = (self.discrete.coupling > 0) & (np.where(drives > 0, u - lower, upper - u) > 0)
        return np.where(far, drives, 0.0), dearer

    def _brought_back(self, p: Array, force: Array) -> Iterator[tuple[Array, Array, float]]:
        """Where `|p|` exceeds `beta` and the bound is far, the minimum is far below.

        So scale `p`, clip it, or raise the budget's price. Last comes the share of the sensors' force that is kept.
        """
        yield p, force, 1.0
        discrete, beta, (drives, dearer) = self.discrete, self.discrete.beta, self._drives(p)
        if (excess := largest(self.comm, np.abs(drives)) - dearer) > beta:
            room = ROOM * max(excess + dearer, abs(discrete.prices(p)[1]))
            share = beta / (excess + room)
            yield share * p, share * force, share
            limit = max(beta + dearer - room, 0.0)
            changes = [np.clip(drives, -limit, limit) - drives]
            if "budget" in discrete.totals:
                changes.append(np.zeros_like(p))
                rise = excess - beta + room
                discrete.sums.add(changes[-1], rise * (np.array(discrete.totals) == "budget"))
            for change in changes:
                yield p + change, force + self.times(change), 1.0

    def _gap(self, p: Array, force: Array, share: float, price: float = 0.0) -> Gap:
        with np.errstate(invalid="ignore", over="ignore"):
            parts = self._control_gap(p, price) + self._state_gap(force)
        parts[np.isnan(parts)] = np.inf
        sensors = (1 - share) ** 2 * self.discrete.sensed(self.iterate.y)
        return Gap(total(self.comm, parts.sum() + p @ self.unmet) + sensors + share * self.spilled, parts)

    def _control_gap(self, p: Array, price: float) -> Array:
        discrete, u, (dearer, shift) = self.discrete, self.iterate.u, self.discrete.prices(p)
        p = discrete.at_controls(p) + shift
        drive = -np.sign(p) * np.maximum(np.abs(p) - max(discrete.beta + dearer, 0.0) - price, 0)
        if discrete.alpha:
            best = drive / (discrete.alpha * discrete.stretch)
        else:
            best = np.where(drive == 0, 0.0, np.copysign(np.inf, drive))
        best = np.clip(best, *discrete.control_bounds)
        saving = discrete.control_cost(u) - discrete.control_cost(best) + p * (u - best)
        return discrete.coupling * (saving + dearer * np.abs(u) - (dearer + price) * np.abs(best))

    def _state_gap(self, force: Array) -> Array:
        discrete, y, observed = self.discrete, self.iterate.y, self.discrete.observed
        endless = np.where(force == 0, y, np.copysign(np.inf, force))
        free = discrete.target + force / np.where(observed > 0, observed, 1)
        best = np.clip(np.where(observed > 0, free, endless), *discrete.state_bounds)
        return (y - best) * (observed * (0.5 * (y + best) - discrete.target) - force)
