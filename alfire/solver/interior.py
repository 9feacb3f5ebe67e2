"""A primal-dual interior-point iteration on a subproblem: Mehrotra's, with Gondzio's centrality correctors."""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from alfire.discretisation.discrete import Iterate
from alfire.errors import Breakdown
from alfire.parallel import Array, largest, total
from alfire.solver.subproblem import FAR, P, Subproblem, Y, selection

CORRECTORS = 3
LINEAR_TOLERANCE = 1e-3
CENTRING = (0.1, 0.3)  # the least and the greatest share of the barrier that a step aims to keep
BAND = (0.4, 10.0)  # a corrector moves each product to between these multiples of that aim
TO_BOUNDARY = 0.95


@dataclass
class Direction:
    """A step. The changes of the slacks and their duals are shares of their values."""

    x: Array
    z: Array
    slack: Array
    dual: Array


class Interior:
    """Each finite bound on `z` has a `slack` and a `dual`. `barrier` is the weighted mean of their products."""

    def __init__(self, subproblem: Subproblem) -> None:
        self.sub = sub = subproblem
        self.comm = sub.comm
        self.below, self.above = selection(sub.lower > -FAR), selection(sub.upper < FAR)
        self.count = len(sub.lower[self.below])
        self.weight = np.concatenate([sub.weight[self.below], sub.weight[self.above]])
        self.weight /= total(self.comm, self.weight) or 1.0
        margin = np.minimum(0.5 * (sub.upper - sub.lower), 1.0)
        self._place(np.zeros((2, sub.n)), np.clip(0.0, sub.lower + margin, sub.upper - margin))
        self.dual = 1 / self.slack
        self.closing = np.zeros(len(self.slack), bool)
        self.unmet = 1.0  # the share of the equations' first residual that remains

    def _place(self, x: Array, z: Array) -> None:
        self.x, self.z = x, z
        self.slack = np.maximum(
            np.concatenate([(z - self.sub.lower)[self.below], (self.sub.upper - z)[self.above]]), 1e-18
        )

    @property
    def barrier(self) -> float:
        return total(self.comm, self.weight @ (self.slack * self.dual))

    @PETSc.Log.EventDecorator("alfire interior")
    def step(self) -> None:
        sub, barrier = self.sub, self.barrier
        residual = sub.residual(self.x, self.z)
        sub.condense(self.x, 1 / (sub.curvature() + self._collect(self.dual / self.slack, 1)))
        step = self._direction(residual, sub.slope(self.x, self.z), -1.0)
        reach = self._reach(step.slack, step.dual)
        if barrier > 0:
            products = self.slack * self.dual
            predicted = total(self.comm, self.weight @ (products * _shares(step, min(reach, 1.0))))
            aim = np.divide(np.clip((predicted / barrier) ** 3, *CENTRING) * barrier, products, out=products)
            reach = self._correct(step, aim - step.slack * step.dual, 0.0)
            for _ in range(CORRECTORS):
                if reach >= 0.9:
                    break
                length, before = min(1.0, reach + 0.25), reach
                shares = _shares(step, length)
                change = np.maximum(np.clip(shares, BAND[0] * aim, BAND[1] * aim) - shares, -BAND[1] * aim)
                reach = self._correct(step, change / length, 1.01 * reach)
                if reach <= before:
                    reach = before
                    break
        length = self._damp(step, min(1.0, TO_BOUNDARY * reach), residual[P])
        self.x += length * step.x
        self.z += length * step.z
        self.slack *= 1 + length * step.slack
        self.dual *= 1 + length * step.dual
        self.closing = step.slack < step.dual
        self.unmet *= 1 - length

    def _collect(self, values: Array, sign: int) -> Array:
        """Sum over each entry's bounds, with `sign` on the upper one."""
        result = np.zeros(self.sub.size)
        result[self.below] = values[: self.count]
        result[self.above] += sign * values[self.count :]
        return result

    def _direction(self, residual: Array | float, slope: Array, change: Array | float) -> Direction:
        """The Newton step in which each product of slack and dual changes by the share `change`."""
        dx, dz = self.sub.step(residual, slope, LINEAR_TOLERANCE)
        slack = np.concatenate([dz[self.below], -dz[self.above]])
        slack /= self.slack
        return Direction(dx, dz, slack, change - slack)

    def _reach(self, slack: Array, dual: Array) -> float:
        """The length at which a step meets the first bound."""
        return 1 / largest(self.comm, [-slack.min(initial=0), -dual.min(initial=0)], 0.1)

    def _correct(self, step: Direction, change: Array, needed: float) -> float:
        """Add to `step` the multiple of a corrector that lets it reach farthest, if that is beyond `needed`."""
        fix = self._direction(0.0, -self._collect(self.dual * change, -1), change)
        # Only entries that pass a bound at one end of the blend can stop a step of unit length.
        near = np.flatnonzero(
            np.minimum(step.slack + np.minimum(fix.slack, 0), step.dual + np.minimum(fix.dual, 0)) < -0.9
        )
        slack, dual, more_slack, more_dual = (part[near] for part in (step.slack, step.dual, fix.slack, fix.dual))
        best = reach = 0.0
        for weight in (1.0, 0.7, 0.5, 0.3):
            trial = min(self._reach(slack + weight * more_slack, dual + weight * more_dual), 1 / 0.9)
            if min(trial, 1.0) > 1.02 * reach:
                best, reach = weight, trial
        if reach <= needed:
            if needed == 0:
                raise Breakdown("the interior iteration cannot move")
            return 0.0
        for name, part in vars(fix).items():
            part *= best
            getattr(step, name).__iadd__(part)
        return reach

    def _damp(self, step: Direction, length: float, residual: Array) -> float:
        """Shorten a step until a nonlinear equation stays near its linearisation."""
        problem = self.sub.problem
        equation = problem.equation
        if equation.linear:
            return length
        here, change = equation(self.x[Y]), equation.stencil.times["K"](step.x[Y])
        allowed = 0.5 * total(self.comm, np.abs(change) + np.abs(residual))
        for _ in range(30):
            error = total(self.comm, np.abs(equation(self.x[Y] + length * step.x[Y]) - here - length * change))
            if error <= max(length * allowed, 1e-3):
                self.unmet = max(self.unmet, error)
                return length
            length /= 2
        raise Breakdown("Newton's method on the nonlinear equation diverges")

    def guess(self) -> Iterate:
        """A start for Newton's method.

        A control goes onto each bound whose slack fell faster than its dual. The multiplier is the subproblem's.
        """
        sub, z = self.sub, self.z.copy()
        z[self.below] = np.where(self.closing[: self.count], sub.lower[self.below], z[self.below])
        z[self.above] = np.where(self.closing[self.count :], sub.upper[self.above], z[self.above])
        z[sub.multipliers] = sub.updated_multipliers(self.x)
        return sub.iterate(self.x, z)

    def memory(self) -> dict[str, Array]:
        """The iterate as arrays over the vertices, from which `recall` continues on any number of ranks."""
        duals = np.zeros((2, self.sub.size))
        duals[0, self.below], duals[1, self.above] = self.dual[: self.count], self.dual[self.count :]
        arrays = {"y": self.x[Y], "p": self.x[P]}
        for name, values in zip(("z", "lower", "upper"), (self.z, *duals)):
            arrays |= {f"{name}_{key}": array for key, array in self.sub.by_block(values).items()}
        return arrays

    def recall(self, arrays: dict[str, Array]) -> None:
        z, lower, upper = (
            np.concatenate([np.zeros(0), *(arrays[f"{name}_{block.name}"][block.at] for block in self.sub.blocks)])
            for name in ("z", "lower", "upper")
        )
        self._place(np.stack([arrays["y"], arrays["p"]]), z)
        self.dual = np.maximum(np.concatenate([lower[self.below], upper[self.above]]), 1e-30)


def _shares(step: Direction, length: float) -> Array:
    """The products of slack and dual after a step, as shares of their values."""
    return (1 + length * step.slack) * (1 + length * step.dual)
