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
        self.times = discrete.equation.stencil.times["KT"]
        self.adjoints = list(self._adjoints())

    def _adjoints(self) -> Iterator[tuple[Array, Array]]:
        """Pairs of `p` and `K^T p`: the iterate's own, and that which solves the adjoint equation."""
        discrete, iterate, p = self.discrete, self.iterate, self.iterate.p
        force = discrete.observed * (iterate.y - discrete.target) + discrete.mass * iterate.nu
        left = force - self.times(p)
        # Over a tiny cell's mass, or in a nearly insulated body, mere rounding would outgrow the gap.
        left[
            np.abs(left) <= ROW_ROUNDING * np.abs(discrete.equation.stencil.diagonal) * largest(self.comm, np.abs(p))
        ] = 0
        # Where the state is not observed, the adjoint equation has to hold, or the minimum is not finite.
        unobserved = np.where(discrete.observed > 0, 0.0, left)
        for mended in [unobserved, left] if anywhere(self.comm, left != unobserved) else [left]:
            with suppress(Breakdown):
                change = discrete.equation.solver.solve(mended, transpose=True) if anywhere(self.comm, mended) else 0.0
                yield p + change, force - (left - mended)

    def gap(self) -> Gap:
        """Among all admissible controls."""
        zero = np.zeros_like(self.iterate.p)
        pairs = [(zero, zero), *(pair for p, force in self.adjoints for pair in self._brought_back(p, force))]
        return min((self._gap(p, force) for p, force in pairs), key=lambda gap: gap.value)

    def gap_within(self, effort: float) -> Gap:
        """Among the admissible controls of at most this effort. The multiplier of that limit adds to `beta`."""
        gaps = [self.gap()]
        for p, force in self.adjoints:
            price = max(largest(self.comm, np.abs(p[self._far(p)])) - self.discrete.beta, 0.0) * (1 + 1e-15)
            gap = self._gap(p, force, price)
            gaps.append(Gap(gap.value + price * effort, np.abs(gap.parts) + self._far(p) * np.abs(p) * effort))
        return min(gaps, key=lambda gap: gap.value)

    def _far(self, p: Array) -> Array:
        """Where the control is not on the bound that `p` drives it to."""
        (lower, upper), u = self.discrete.control_bounds, self.iterate.u
        return (self.discrete.coupling > 0) & (np.where(p > 0, u - lower, upper - u) > 0)

    def _brought_back(self, p: Array, force: Array) -> Iterator[tuple[Array, Array]]:
        """Where `|p|` exceeds `beta` and the bound is far, the minimum is far below. So scale `p`, or clip it."""
        yield p, force
        beta, far = self.discrete.beta, self._far(p)
        if (excess := largest(self.comm, np.abs(p[far]))) > beta:
            share = beta / excess * (1 - 1e-15)
            yield share * p, share * force
            clipped = np.where(far, np.clip(p, -beta, beta), p)
            yield clipped, force + self.times(clipped - p)

    def _gap(self, p: Array, force: Array, price: float = 0.0) -> Gap:
        with np.errstate(invalid="ignore", over="ignore"):
            parts = self._control_gap(p, price) + self._state_gap(force)
        parts[np.isnan(parts)] = np.inf
        return Gap(total(self.comm, parts.sum() + p @ self.unmet), parts)

    def _control_gap(self, p: Array, price: float) -> Array:
        discrete, u = self.discrete, self.iterate.u
        drive = -np.sign(p) * np.maximum(np.abs(p) - discrete.beta - price, 0)
        if discrete.alpha:
            best = drive / (discrete.alpha * discrete.stretch)
        else:
            best = np.where(drive == 0, 0.0, np.copysign(np.inf, drive))
        best = np.clip(best, *discrete.control_bounds)
        saving = discrete.control_cost(u) - discrete.control_cost(best) + p * (u - best) - price * np.abs(best)
        return discrete.coupling * saving

    def _state_gap(self, force: Array) -> Array:
        discrete, y, observed = self.discrete, self.iterate.y, self.discrete.observed
        endless = np.where(force == 0, y, np.copysign(np.inf, force))
        free = discrete.target + force / np.where(observed > 0, observed, 1)
        best = np.clip(np.where(observed > 0, free, endless), *discrete.state_bounds)
        return (y - best) * (observed * (0.5 * (y + best) - discrete.target) - force)
