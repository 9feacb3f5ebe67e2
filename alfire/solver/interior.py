"""A primal-dual interior-point iteration on a subproblem: Mehrotra's, with Gondzio's centrality correctors."""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from alfire.discretisation.discrete import Iterate
from alfire.errors import Breakdown
from alfire.parallel import Array, largest, total
from alfire.solver.subproblem import FAR, P, Subproblem, Y, selection
import os
E = lambda k, d: float(os.environ.get(k, d))

@dataclass
class Direction:
    """A step, with the changes of the slacks and their duals as shares of their values."""

    x: Array
    z: Array
    slack: Array
    dual: Array
    length: float = 0.0


class Interior:
    """Each finite bound on `z` has a `slack` and a `dual`. `barrier` is the weighted mean of their products."""

    def __init__(self, subproblem: Subproblem) -> None:
        self.sub, self.comm = subproblem, subproblem.comm
        self.below, self.above = selection(subproblem.lower > -FAR), selection(subproblem.upper < FAR)
        self.count = len(subproblem.lower[self.below])
        self.weight = np.concatenate([subproblem.weight[self.below], subproblem.weight[self.above]])
        self.weight /= total(self.comm, self.weight) or 1.0
        self.steps = 0

    def start(self) -> None:
        sub = self.sub
        margin = np.minimum(0.5 * (sub.upper - sub.lower), 1.0)
        self.x, self.z = np.zeros((2, sub.n)), np.clip(0.0, sub.lower + margin, sub.upper - margin)
        self.z[sub.multipliers] *= E("NU0", 1)
        self.slack = np.concatenate([(self.z - sub.lower)[self.below], (sub.upper - self.z)[self.above]])
        self.dual = E("TAU0", 1) / self.slack
        self.barrier = self._mean(self.slack * self.dual)
        self.infeasibility = 1.0

    def _mean(self, products: Array) -> float:
        return total(self.comm, self.weight @ products)

    def _collect(self, values: Array, sign: int) -> Array:
        """Sum over each entry's bounds, with `sign` on the upper one."""
        result = np.zeros(self.sub.size)
        result[self.below] = values[: self.count]
        result[self.above] += sign * values[self.count :]
        return result

    def _direction(self, residual, slope, aim, rtol) -> Direction:
        dx, dz = self.sub.step(residual, slope, rtol)
        slack = np.concatenate([dz[self.below], -dz[self.above]])
        slack /= self.slack
        return Direction(dx, dz, slack, aim - slack)

    def _reach(self, d):
        return 1 / largest(self.comm, [-d.slack.min(initial=0), -d.dual.min(initial=0)], 1e-3)

    def _correct(self, base: Direction, aim: Array, rtol) -> Direction:
        """`base`, corrected so that each product changes by a further share `aim`."""
        fix = self._direction(0.0, -self._collect(self.dual * aim, -1), aim, rtol)
        return fix

    def _blend(self, base, fix, weights):
        best = None
        for w in weights:
            d = Direction(None, None, base.slack + w * fix.slack, base.dual + w * fix.dual)
            d.length = self._reach(d)
            if best is None or min(d.length, 1) > min(best.length, 1) * 1.02:
                best, bw = d, w
            if best.length >= 1: break
        best.x, best.z = base.x + bw * fix.x, base.z + bw * fix.z
        self.log += f" {bw:.2f}/{best.length:.3f}"
        return best

    @PETSc.Log.EventDecorator("alfire interior")
    def step(self) -> None:
        sub = self.sub
        self.steps += 1
        rtol = E("RTOL", 1e-3)
        residual = sub.residual(self.x, self.z)
        sub.condense(self.x, 1 / (sub.curvature() + self._collect(self.dual / self.slack, 1)))
        d = self._direction(residual, sub.slope(self.x, self.z), -1.0, rtol)
        self.affine = d
        a = d.length = min(1, self._reach(d))
        self.log = f"aff {a:.3f}"
        products = self.slack * self.dual
        predicted = self._mean(products * (1 + a * d.slack) * (1 + a * d.dual))
        sigma = min(max((predicted / self.barrier) ** E("POW", 3), E("SMIN", 0)), E("SMAX", 1))
        goal = sigma * self.barrier / products
        self.log += f" sig {sigma:.3f}"
        ws = [1, .7, .5, .3] if E("WT", 0) else [1]
        d = self._blend(d, self._correct(d, goal - min(1, a * E("SO", 1e9)) * d.slack * d.dual, rtol), ws)
        for _ in range(int(E("NC", 2))):
            if d.length >= E("ENOUGH", .9): break
            a = min(1, E("GA", 1.5) * d.length + E("GB", .1))
            trial = (1 + a * d.slack) * (1 + a * d.dual)
            aim = np.maximum(np.clip(trial, goal * E("LO", .1), goal * 10) - trial, -10 * goal) / (a if E("DIV", 0) else 1)
            e = self._blend(d, self._correct(d, aim, rtol), ws)
            if e.length < 1.01 * d.length: break
            d = e
        a = min(1, d.length * max(E("FR", .99), 1 - self.barrier if E("ADAPT", 0) else 0))
        self.x += a * d.x
        self.z += a * d.z
        self.slack *= 1 + a * d.slack
        self.dual *= 1 + a * d.dual
        self.barrier = self._mean(self.slack * self.dual)
        self.infeasibility *= 1 - a
        self.last = d

    def guess(self) -> Iterate:
        """The iterate, with `z` on each bound whose slack is falling faster than its dual."""
        sub, z = self.sub, self.z.copy()
        d = self.last
        closing = (d.slack < d.dual) if E("TAPIA", 1) else self.slack < self.dual
        z[self.below] = np.where(closing[: self.count], sub.lower[self.below], z[self.below])
        z[self.above] = np.where(closing[self.count :], sub.upper[self.above], z[self.above])
        return sub.iterate(self.x, z)
