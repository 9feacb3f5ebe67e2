"""A primal-dual interior-point iteration on a subproblem: Mehrotra's, with Gondzio's centrality correctors."""

from ctypes import c_double
from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from alfire.core.discrete import Iterate
from alfire.core.terms import FAR, selection
from alfire.linalg.native import library
from alfire.solver.cones import ConePair
from alfire.solver.subproblem import P, Subproblem, Y
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, largest, total

LINEAR_TOLERANCE = 1e-3
# A step is refined until it meets the equations to this share of the barrier, so that its error is lost in the gap.
# Refinement that converges at all gains several digits each time, so a few rounds are enough.
REFINED, MOST_REFINEMENTS = 0.01, 4
CENTRING = (0.1, 0.5)  # the least and the greatest share of the barrier that a step aims to keep
BAND = (0.4, 4.0)  # a corrector moves each product to between these multiples of that aim
STRETCH = 0.4  # it aims for a step that is so much longer
BLENDS = np.array([1.0, 0.7, 0.5, 0.3])  # the weights that are tried for it
ENOUGH = 0.9  # a step of this length needs no further corrector
TO_BOUNDARY = 0.97
FAR_BOUND = 10.0  # at unit size. The multiplier of a state bound that is farther away starts smaller.
# A first step that is shorter than this shows a start to be too near the bounds. Its barrier then grows by the second.
BLOCKED, RETREAT = 0.005, 8.0
NEARLY_FEASIBLE = 1e-3  # with this share of the first residual left, the iterate is a fair picture of the solution


class Direction:
    """A step in `x` and `z`, and the `shares` by which it changes the slacks and their duals.

    Until it is solved for, `change` holds the share by which each product of slack and dual is to change.
    `cones` has the same for each `ConePair`: the scaled steps of its point and of its dual.
    """

    x: Array
    z: Array

    def __init__(self, bounds: int, cones: list[ConePair]) -> None:
        self.shares = np.empty((2, bounds))
        self.cones = [np.empty((2, *pair.dual.shape)) for pair in cones]
        self.change = self.shares[1]


class Interior:
    """Each finite bound on `z` has a `slack` and a `dual`. `barrier` is the weighted mean of their products.

    Multipliers that lie in second-order cones have their duals in `cones`, and count in that mean too.
    """

    def __init__(self, subproblem: Subproblem) -> None:
        self.sub = sub = subproblem
        self.comm = sub.comm
        self.below, self.above = selection(sub.lower > -FAR), selection(sub.upper < FAR)
        self.count = len(sub.lower[self.below])
        entries = np.arange(sub.size, dtype=np.int32)
        self.entry = np.concatenate([entries[self.below], entries[self.above]])
        self.kernels = library(self.comm, "solver/interior.c")
        self.layout = (len(self.entry), self.count, self.entry.ctypes)
        self.weight = sub.weight[self.entry]
        whole = total(self.comm, self.weight.sum() + sum(cones.mass.sum() for cones in sub.cones.values())) or 1.0
        self.weight /= whole
        self.cones = [ConePair(cones, cones.mass / whole) for cones in sub.cones.values()]
        margin = np.minimum(0.5 * (sub.upper - sub.lower), 1.0)
        # A multiplier's dual is the state's distance from its bound. Far below that, it would block every step.
        x, z = sub.unknowns(replace(sub.discrete.baseline(), y=np.zeros(sub.n)))
        z[sub.controls], z[sub.epigraphs] = 0.0, z[sub.epigraphs] + 1
        margin[sub.multipliers] /= np.maximum(-sub.excesses(x, z) / FAR_BOUND, 1.0)
        z = np.clip(z, sub.lower + margin, sub.upper - margin)
        for pair in self.cones:
            pair.begin(z, margin)
        self._place(x, z)
        self.dual = 1 / self.slack
        self.closing = np.zeros(len(self.slack), bool)
        self.unmet = 1.0  # the share of the equations' first residual that remains
        self.length = 1.0  # of the last step
        self.near: Iterate | None = None  # what it began near, until a step has been taken from there

    def _place(self, x: Array, z: Array) -> None:
        self.x, self.z = x, z
        self.slack = np.maximum(
            np.concatenate([(z - self.sub.lower)[self.below], (self.sub.upper - z)[self.above]]), 1e-18
        )

    def begin_near(self, iterate: Iterate, barrier: float) -> None:
        """Start from a nearby solution. A slack and its dual keep their difference, and get the product `barrier`."""
        sub = self.sub
        x, z = sub.unknowns(iterate)
        slope, half = sub.slope(x, z), 0.5 * np.minimum(sub.upper - sub.lower, FAR)

        def smoothed(slack: Array, dual: Array) -> Array:
            difference = np.minimum(slack, FAR) - np.maximum(dual, 0)
            root = np.hypot(difference, 2 * barrier**0.5)
            return np.where(difference > 0, (root + difference) / 2, 2 * barrier / (root + np.abs(difference)))

        below, above = smoothed(z - sub.lower, slope), smoothed(sub.upper - z, -slope)
        moved = np.where(below <= above, sub.lower + np.minimum(below, half), sub.upper - np.minimum(above, half))
        z = np.where(np.minimum(below, above) < FAR / 2, moved, z)
        for pair in self.cones:
            pair.begin_near(z, slope, barrier)
        self._place(x, z)
        self.dual, self.unmet = barrier / self.slack, barrier**0.5
        self.near = iterate if barrier < 1 else None

    @property
    def barrier(self) -> float:
        in_cones = sum(pair.weight @ pair.products() for pair in self.cones)
        return total(self.comm, self.weight @ (self.slack * self.dual) + in_cones)

    @property
    def nearly_feasible(self) -> bool:
        return self.unmet <= NEARLY_FEASIBLE

    @PETSc.Log.EventDecorator("alfire interior")
    def step(self) -> None:
        """Take one predictor-corrector step."""
        sub, products, barrier = self.sub, self.slack * self.dual, self.barrier
        self._condense(self.z)
        step = Direction(len(products), self.cones)
        step.change[:] = -1
        for pair, scaled in zip(self.cones, step.cones):
            scaled[1] = -pair.scaled
        residual = sub.residual(self.x, self.z)
        self._complete(step, residual, sub.slope(self.x, self.z))
        falls = [pair.fall(scaled) for pair, scaled in zip(self.cones, step.cones)]
        reach = 1 / largest(self.comm, np.array([-step.shares.min(initial=0), *falls]), 0.1)
        if barrier > 0:
            reach = self._centre(step, min(reach, 1.0), products, barrier)
        length = self._damp(step, min(1.0, TO_BOUNDARY * reach), residual[P])
        near, self.near = self.near, None
        if near is not None and length < BLOCKED:
            return self.begin_near(near, min(RETREAT * barrier, 1.0))
        self.x += length * step.x
        self.z += length * step.z
        for pair, scaled in zip(self.cones, step.cones):
            pair.advance(self.z, length * scaled)
        self.closing = step.shares[0] < step.shares[1]
        step.shares *= length
        step.shares += 1
        self.slack *= step.shares[0]
        self.dual *= step.shares[1]
        self.unmet *= 1 - length
        self.length = length

    def _condense(self, z: Array, free: Array | float = 1.0) -> None:
        """Prepare the barrier's Newton system at `z`. Only the entries that are `free` will move."""
        sub, curvature = self.sub, self.sub.interior_curvature(z)
        if sub.discrete.others and self.nearly_feasible:
            sub.discrete.equation.anchor(self.x[Y])  # a gradient or an outflow magnifies the rounding of `K y`
        for pair in self.cones:
            pair.scale(curvature)
        curvature += np.bincount(self.entry, self.dual / self.slack, sub.size)
        sub.condense(self.x, z, np.divide(free, curvature, out=curvature))

    def _centre(self, step: Direction, reach: float, products: Array, barrier: float) -> float:
        """Add correctors to the affine `step` while they lengthen it. Returns the length at which it meets a bound."""
        fix = Direction(len(products), self.cones)
        second = np.multiply(*step.shares, out=fix.change)
        in_cones = sum(pair.weight @ (own[0] * own[1]).sum(axis=0) for pair, own in zip(self.cones, step.cones))
        kept = 1 - reach + reach**2 * total(self.comm, self.weight @ (products * second) + in_cones) / barrier
        target = float(np.clip(kept**3, *CENTRING)) * barrier
        aim = np.divide(target, products, out=products)
        np.subtract(aim, second, out=fix.change)
        for pair, scaled, correction in zip(self.cones, step.cones, fix.cones):
            correction[1] = pair.second_order(scaled, target)
        reach = self._correct(step, fix, 0.0)
        if reach == 0:
            raise Breakdown("the interior iteration cannot move")
        for _ in range(self.sub.discrete.system.backend.correctors):
            if reach >= ENOUGH:
                break
            longer = min(1.0, reach + STRETCH)
            for pair, scaled, correction in zip(self.cones, step.cones, fix.cones):
                correction[1] = pair.recentring(scaled, longer, BAND[0] * target, BAND[1] * target)
            numbers = map(c_double, (longer, *BAND))
            self.kernels.recentre(len(aim), step.shares.ctypes, aim.ctypes, *numbers, fix.change.ctypes)
            further = self._correct(step, fix, 1.01 * reach)
            if further == 0:
                break
            reach = further
        return reach

    def _complete(self, step: Direction, residual: Array | float, slope: Array) -> None:
        """Make `step` the Newton step that cancels `residual` and `slope`."""
        step.x, step.z = self._solve(residual, slope)
        self.kernels.share(*self.layout, self.slack.ctypes, step.z.ctypes, step.shares.ctypes)
        for pair, scaled in zip(self.cones, step.cones):
            pair.complete(step.z, scaled)

    def _solve(self, residual: Array | float, slope: Array) -> tuple[Array, Array]:
        """Return the step `(dx, dz)` that cancels `residual` and `slope` in the prepared system.

        Eliminating a stiff row puts a huge term on the condensed system's right-hand side, so a solve that is accurate
        beside that term may leave the adjoint equation far from met. Iterative refinement on the equations themselves
        mends that. The paper's problem has only rows at single vertices, whose terms the diagonal scaling takes out.
        """
        sub = self.sub
        dx, dz = sub.step(residual, slope, LINEAR_TOLERANCE)
        if not sub.discrete.others or sub.discrete.system.shift:
            return dx, dz
        left = sub.change(dx, dz) + residual
        error, enough = total(self.comm, np.abs(left).sum()), REFINED * max(self.barrier, self.unmet)
        for _ in range(MOST_REFINEMENTS):
            if error <= enough:
                break
            more_x, more_z = sub.step(left, 0.0, LINEAR_TOLERANCE)
            left += sub.change(more_x, more_z)
            before, error = error, total(self.comm, np.abs(left).sum())
            if error < before:
                dx, dz = dx + more_x, dz + more_z
            if error > before / 2:
                break
        return dx, dz

    def _correct(self, step: Direction, fix: Direction, needed: float) -> float:
        """Add to `step` the multiple of `fix` that lets it reach farthest, and return that reach.

        If that is not beyond `needed`, add nothing and return 0.
        """
        slope, falls = np.zeros(self.sub.size), np.full(len(BLENDS), ENOUGH)
        self.kernels.push(*self.layout, self.dual.ctypes, fix.change.ctypes, slope.ctypes)
        for pair, correction in zip(self.cones, fix.cones):
            pair.push(correction[1], slope)
        self._complete(fix, 0.0, slope)
        shares = (step.shares.size, step.shares.ctypes, fix.shares.ctypes)
        self.kernels.falls(*shares, len(BLENDS), BLENDS.ctypes, falls.ctypes)
        for pair, scaled, correction in zip(self.cones, step.cones, fix.cones):
            np.maximum(falls, [pair.fall(scaled + weight * correction) for weight in BLENDS], out=falls)
        self.comm.Allreduce(MPI.IN_PLACE, falls, MPI.MAX)
        best = reach = 0.0
        for weight, trial in zip(BLENDS, 1 / falls):
            if min(trial, 1.0) > 1.02 * reach:
                best, reach = weight, trial
        if reach <= needed:
            return 0.0
        for mine, more in [(step.x, fix.x), (step.z, fix.z), (step.shares, fix.shares), *zip(step.cones, fix.cones)]:
            mine += more if best == 1 else np.multiply(more, best, out=more)
        return reach

    def _damp(self, step: Direction, length: float, residual: Array) -> float:
        """Shorten a step until a nonlinear equation stays near its linearisation."""
        discrete = self.sub.discrete
        equation = discrete.equation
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
        z = self._on_bounds(self.closing)
        z[self.sub.multipliers] = self.sub.updated_multipliers(self.x, self.z)
        return self.sub.iterate(self.x, z)

    def rounded(self, reach: float = 1.0, *, projected: bool = False, controls_only: bool = False) -> Iterate:
        """Return the iterate with exact zeros, and with the state of its control.

        A control or a multiplier goes onto a bound that is nearer than its dual is to 0. One that is closing in on its
        bound does so from `reach` times as far. If the result is to be `projected`, the other unknowns make up for
        those moves, which costs a linear system. With `controls_only`, the adjoint and the multipliers stay those of
        the interior iterate, which are strictly dual feasible and so give the safest lower bound.
        """
        sub, discrete = self.sub, self.sub.discrete
        near = self.slack < np.where(self.closing, reach, 1.0) * self.dual
        if controls_only:
            near &= self.entry < sub.controls.stop
        x, z = self.x, self._on_bounds(near)
        for pair in () if controls_only else self.cones:
            pair.release(z)
        if projected:
            x, z = self._projected(z, near)
        if controls_only:
            x, z[sub.multipliers] = np.stack([x[Y], self.x[P]]), self.z[sub.multipliers]
        iterate = sub.iterate(x, z)
        u = np.clip(iterate.u, *discrete.control.bounds)
        if projected and discrete.equation.linear:  # another solve would only add rounding that the adjoint magnifies
            return replace(iterate, u=u)
        return replace(iterate, u=u, y=discrete.equation.state_of(discrete.load(u), iterate.y))

    def _projected(self, z: Array, held: Array) -> tuple[Array, Array]:
        """Return `(x, z)` that meet the equations again, after `z` has moved onto the bounds that are `held`.

        It is the nearest such point in the barrier's metric: one Newton step in which the other bounds keep their
        products. In a sensitive problem, such as a nearly insulated body, the moves alone would break a limit.
        """
        sub = self.sub
        self._condense(z, np.bincount(self.entry, held, sub.size) == 0)
        slope = sub.slope(self.x, z)
        slope[self.below] -= self.dual[: self.count]
        slope[self.above] += self.dual[self.count :]
        for pair in self.cones:
            pair.cones.subtract_transposed(pair.dual, slope)
        dx, dz = self._solve(sub.residual(self.x, z), slope)
        return self.x + dx, np.clip(z + dz, sub.lower, sub.upper)

    def _on_bounds(self, chosen: Array) -> Array:
        sub, z = self.sub, self.z.copy()
        z[self.below] = np.where(chosen[: self.count], sub.lower[self.below], z[self.below])
        z[self.above] = np.where(chosen[self.count :], sub.upper[self.above], z[self.above])
        return z

    def memory(self) -> dict[str, Array]:
        """The iterate as arrays over the vertices, the controls and the rows, from which `recall` continues."""
        duals = np.zeros((2, self.sub.size))
        duals[0, self.below], duals[1, self.above] = self.dual[: self.count], self.dual[self.count :]
        arrays = {"y": self.x[Y], "p": self.x[P]}
        for number, pair in zip(self.sub.cones, self.cones):
            arrays[f"lower_{number}_cone_upper"] = pair.dual
        for name, values in zip(("z", "lower", "upper"), (self.z, *duals)):
            arrays |= {f"{name}_{key}": array for key, array in self.sub.by_block(values).items()}
        return arrays

    def recall(self, arrays: dict[str, Array], unmet: float | None = None) -> None:
        """Continue from a `memory`. By default, the residual that remains is taken to suit its barrier."""
        z, lower, upper = (
            self.sub.from_blocks({key.removeprefix(name): a for key, a in arrays.items() if key.startswith(name)})
            for name in ("z_", "lower_", "upper_")
        )
        self._place(np.stack([arrays["y"], arrays["p"]]), z)
        self.dual = np.maximum(np.concatenate([lower[self.below], upper[self.above]]), 1e-30)
        for number, pair in zip(self.sub.cones, self.cones):
            pair.place(z, arrays[f"lower_{number}_cone_upper"])
        self.unmet = self.barrier**0.5 if unmet is None else unmet
