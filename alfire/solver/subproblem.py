"""The optimality system of one augmented Lagrange subproblem, as a box-constrained complementarity problem.

The free unknowns are `x = (y, p)`. The bounded ones, `z`, are the parts `v` and `w` of `u = v - w` and the
multipliers of the upper and the lower state bound. Each entry of `z` belongs to one vertex, and meets only that
vertex's `p` (a control) or `y` (a multiplier), so it can be eliminated there.
"""

from dataclasses import dataclass

import numpy as np

from alfire.discretisation.discrete import Discrete, Iterate
from alfire.linalg.bordered import Bordered
from alfire.linalg.condensed import Condensed
from alfire.linalg.floating import SLACK
from alfire.linalg.reduced import Reduced
from alfire.support.memory import compact
from alfire.support.parallel import Array

Y, P = 0, 1
NAMES = {(P, 1): "v", (P, -1): "w", (Y, 1): "nu_upper", (Y, -1): "nu_lower", (Y, 0): "nu_equal"}
# A bound this far away, in a problem of unit size, is no bound to the iterations.
FAR = 1e12


@dataclass(frozen=True)
class Block:
    """The entries `part` of `z`. They lie at the vertices `at`, and enter row `field` of `x` with `sign`."""

    name: str
    field: int
    sign: int
    at: Array | slice
    part: slice


def selection(mask: Array) -> Array | slice:
    """An index for `mask`: a slice where that is enough, since a slice copies nothing."""
    return slice(None) if mask.all() else np.flatnonzero(mask)


class Subproblem:
    """`tikhonov`, `rho` and `mu` are the outer loop's parameters; `tikhonov` adds to the problem's own `alpha`.

    The Tikhonov term draws the control towards `centre`.
    """

    def __init__(self, discrete: Discrete) -> None:
        self.discrete, self.comm, self.n = discrete, discrete.comm, len(discrete.mass)
        self.tilted = discrete.system.stencil.tilted
        lower, upper = discrete.control_bounds
        parts = [(1, lower, upper)]
        if discrete.beta > 0 or "budget" in discrete.totals:
            parts = [
                (1, np.maximum(lower, 0), np.maximum(upper, 0)),
                (-1, np.maximum(-upper, 0), np.maximum(-lower, 0)),
            ]
        self.blocks: list[Block] = []
        self.size = 0
        self.pinned = np.zeros(self.n)  # the share of u that its bounds leave no choice in
        columns = []
        for sign, low, high in parts:
            self.pinned += np.where(low < high, 0.0, sign * low)
            at = self._add(P, sign, low < high)
            columns.append((discrete.coupling[at], low[at], high[at]))
        self.controls, self.multipliers = slice(0, self.size), slice(self.size, None)
        limits, (floor, ceiling) = [], discrete.state_bounds
        # Between equal bounds there is one multiplier, of either sign.
        for side, bound, mask in [
            (-1, floor, floor < ceiling),
            (1, ceiling, floor < ceiling),
            (0, floor, floor == ceiling),
        ]:
            at = self._add(Y, side, mask & (side * bound < FAR) if side else mask)
            limits.append((side or 1) * bound[at])
            columns.append(
                (discrete.mass[at], np.full_like(limits[-1], 0 if side else -np.inf), np.full_like(limits[-1], np.inf))
            )
        self.weight, *bounds = (np.concatenate(column) for column in zip(*columns))
        # The bounds of all of (y, p, z), laid out as the SNES reads them.
        self.box = [
            np.pad(bound, (2 * self.n, 0), constant_values=far) for bound, far in zip(bounds, (-np.inf, np.inf))
        ]
        self.lower, self.upper = (bound[2 * self.n :] for bound in self.box)
        self.pinned = compact(self.pinned)
        self.limits = np.concatenate(limits)
        self.tikhonov, self.rho, self.mu = 1.0, 1.0, np.zeros(len(self.limits))
        self.centre: Array | float = 0.0
        # What each part of the control adds to each total.
        signs = np.concatenate(
            [
                [],
                *(np.full(b.part.stop - b.part.start, b.sign) for b in self.blocks if b.field == P and discrete.totals),
            ]
        )
        self.shares = np.reshape(
            [signs if name == "net" else np.abs(signs) for name in discrete.totals], (len(discrete.totals), len(signs))
        )
        self.system: Condensed | Reduced | Bordered = discrete.system
        if discrete.totals:
            k, nets = discrete.sums.of(discrete.equation.stencil.diagonal), 1.0 * (np.array(discrete.totals) == "net")
            self.system = Bordered(discrete.system, discrete.sums, k, nets)
        self.alpha: Array | float = 0.0
        if discrete.alpha:
            curvature = np.broadcast_to(discrete.alpha * discrete.stretch, self.n)
            self.alpha = np.concatenate([[], *(curvature[block.at] for block in self.blocks if block.field == P)])

    def _add(self, field: int, sign: int, mask: Array) -> Array | slice:
        at, count = selection(mask), int(mask.sum())
        if count:
            self.blocks.append(Block(NAMES[field, sign], field, sign or 1, at, slice(self.size, self.size + count)))
        self.size += count
        return at

    def set(self, tikhonov: float, rho: float, mu: Array, centre: Array | None = None) -> None:
        self.tikhonov, self.rho = tikhonov, rho
        self.mu = self._split(np.zeros(self.n), mu)[self.multipliers].copy()
        self.centre = 0.0 if centre is None else self._split(centre, mu)[self.controls].copy()

    def unknowns(self, iterate: Iterate) -> tuple[Array, Array]:
        return np.stack([iterate.y, iterate.p]), self._split(iterate.u, iterate.nu)

    def _split(self, u: Array, nu: Array) -> Array:
        z = np.empty(self.size)
        for block in self.blocks:
            z[block.part] = block.sign * (u if block.field == P else nu)[block.at]
        return np.clip(z, self.lower, self.upper, out=z)

    def iterate(self, x: Array, z: Array) -> Iterate:
        nu, u = self.spread(z)
        u += self.pinned
        return Iterate(x[Y].copy(), x[P].copy(), u, nu)

    def spread(self, values: Array, *, signed: bool = True) -> Array:
        """Sum entries of `z` into the vertices and the rows of `x` that they belong to."""
        result = np.zeros((2, self.n))
        for block in self.blocks:
            if signed and block.sign < 0:
                result[block.field, block.at] -= values[block.part]
            else:
                result[block.field, block.at] += values[block.part]
        return result

    def rows(self, values: Array) -> Array:
        """What entries of `z`, times their weights, add to the equations."""
        result = self.spread(values)
        if self.tilted:
            result[P] = self.discrete.equation.stencil.tilt(result[P])
        if self.discrete.totals:
            self.discrete.sums.add(result[P], self.comm.allreduce(self.shares @ values[self.controls]))
        return result

    def by_block(self, values: Array) -> dict[str, Array]:
        """Entries of `z` as one array over the vertices for each kind of block, on every rank alike."""
        arrays = {name: np.zeros(self.n) for name in NAMES.values()}
        for block in self.blocks:
            arrays[block.name][block.at] = values[block.part]
        return arrays

    def pull(self, x: Array) -> Array:
        """The term that `x` adds to `slope`."""
        result, fields = np.empty(self.size), (x[Y], self.discrete.at_controls(x[P]) if self.tilted else x[P])
        for block in self.blocks:
            sign = block.sign if block.field == P else -block.sign
            np.multiply(fields[block.field][block.at], sign, out=result[block.part])
        if self.discrete.totals:
            result[self.controls] += self.discrete.sums.of(x[P]) @ self.shares
        return result

    def curvature(self) -> Array:
        """The derivative of `slope` in `z`."""
        result = np.full(self.size, 1 / self.rho)
        result[self.controls] = self.alpha + self.tikhonov
        return result

    def slope(self, x: Array, z: Array) -> Array:
        """The residual of `z` per unit weight: 0 between its bounds, positive on the lower, negative on the upper."""
        result = self.pull(x)
        result[self.controls] += (self.alpha + self.tikhonov) * z[self.controls]
        result[self.controls] += self.discrete.beta - self.tikhonov * self.centre
        result[self.multipliers] += (z[self.multipliers] - self.mu) / self.rho + self.limits
        return result

    def updated_multipliers(self, x: Array) -> Array:
        """The multipliers that solve their own rows for this state: `max(0, mu + rho (y - psi))`."""
        return np.maximum(
            self.lower[self.multipliers], self.mu - self.rho * (self.pull(x)[self.multipliers] + self.limits)
        )

    def residual(self, x: Array, z: Array) -> Array:
        """The residuals of the adjoint and the state equation."""
        discrete, equation = self.discrete, self.discrete.equation
        equation.linearise(x[Y])
        result = self.rows(self.weight * z)
        result[Y] += discrete.pull(x[Y]) - equation.stencil.times["KT"](x[P])
        result[P] += discrete.load(self.pinned) - equation(x[Y])
        return result

    def condense(self, x: Array, compliance: Array) -> None:
        """Prepare Newton's system at `x`. `compliance` is 1 over the curvature of `z`, and 0 where `z` is held."""
        self.compliance = compliance
        self.discrete.equation.linearise(x[Y])
        self.discrete.equation.curve(x[Y], x[P])
        W, D = self.spread(self.weight * compliance, signed=False)
        W += self.discrete.observed
        if (floating := self.discrete.equation.floating) is not None:
            for diagonal in (W, D):
                diagonal[np.flatnonzero(floating.pins)] += SLACK * isinstance(self.discrete.system, Condensed)
        if not isinstance(self.system, Bordered):
            return self.system.update(W, D)
        stencil, sums, nets = self.discrete.equation.stencil, self.discrete.sums, self.system.nets[:, None]
        ones = sums.join(np.ones(self.n - sums.own), 0.0)
        shares = self.shares - nets * self.pull(np.stack([0 * ones, ones]))[self.controls]
        parts = (self.weight * compliance)[self.controls] * shares
        loads = [stencil.tilt(self.spread(np.pad(part, (0, self.size - len(part))))[P]) for part in parts]
        columns = np.stack([-nets * stencil.times["KT"](ones), loads], axis=1)
        self.system.update(W, D, columns, self.comm.allreduce(parts @ shares.T))

    def step(self, residual: Array | float, slope: Array | float, rtol: float) -> tuple[Array, Array]:
        """The step `(dx, dz)` that cancels `residual` and `slope` in the prepared system."""
        dx = self.system.solve(self.rows(self.weight * self.compliance * slope) - residual, rtol)
        dz = self.pull(dx)
        dz += slope
        dz *= self.compliance
        return dx, np.negative(dz, out=dz)

    def change(self, dx: Array, dz: Array) -> Array:
        """The derivative of `residual` along a step."""
        stencil = self.discrete.equation.stencil
        rows = self.rows(self.weight * dz)
        rows[Y] += self.discrete.observed * dx[Y] - stencil.times["KT"](dx[P])
        rows[P] -= stencil.times["K"](dx[Y])
        if stencil.curved:
            rows[Y] += stencil.times["H"](dx[Y])
        return rows
