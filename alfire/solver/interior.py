"""A primal-dual interior-point iteration on a subproblem: Mehrotra's, with Gondzio's centrality correctors.

`subproblem.py` defines the unknowns `x` and `z`, and their equations. A `residual` is that of the adjoint and the state
equation, and a `slope` is one for the entries of `z`. "The barrier" is the barrier parameter.
"""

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
# A step is refined until its residual is this fraction of the barrier, so that its error is negligible in the gap.
REFINEMENT_TOLERANCE = 0.01
# Refinement that converges at all gains several digits each time, so a few rounds are enough.
MAX_REFINEMENTS = 4
CENTRING = (0.1, 0.5)  # the range of the centring parameter: the target barrier over the current one
CENTRALITY_BAND = (0.4, 4.0)  # Gondzio's corrector moves each product to between these multiples of the target
LENGTH_INCREASE = 0.4  # Gondzio's corrector aims for a step that is this much longer
CORRECTOR_WEIGHTS = np.array([1.0, 0.7, 0.5, 0.3])  # the multiples of a corrector that are tried
SUFFICIENT_LENGTH = 0.9  # a step of this length needs no further corrector
CORRECTOR_GAIN = 1.01  # Gondzio's corrector is kept only if it lengthens the step by this factor
WEIGHT_GAIN = 1.02  # a smaller multiple of a corrector is preferred only if it lengthens the step by this factor
TO_BOUNDARY = 0.97  # the fraction of the distance to the boundary that a step may cover
MIN_INVERSE_LENGTH = 0.1  # keeps the length to the boundary finite for a step that meets no bound
FAR_BOUND = 10.0  # the multiplier of a state bound beyond this nondimensional distance starts smaller
# A first step shorter than this shows that a warm start is too near the bounds.
BLOCKED_LENGTH = 0.005
RESTART_FACTOR = 8.0  # such a start is repeated with this multiple of its barrier
NEARLY_FEASIBLE = 1e-3  # with this fraction of the initial residual left, the iterate resembles the solution
# These floors keep slacks and dual variables positive when an iterate is loaded.
MIN_SLACK, MIN_DUAL = 1e-18, 1e-30
# A step on a nonlinear equation is halved at most this often.
MAX_HALVINGS = 30
# A linearisation error below this, in the L1 norm, never shortens a step.
NEGLIGIBLE_NONLINEARITY = 1e-3


class Direction:
    """A search direction of the interior-point iteration.

    Attributes:
        x, z: the step in the subproblem's unknowns.
        shares: the relative changes `d slack / slack` and `d dual / dual` of each bound, as two rows.
        change: a view of the second row. Until the direction is solved for, it holds the requested relative change of
            each product of slack and dual.
        cones: the analogue of `shares` for each `ConePair`: the scaled steps of its primal and its dual point.
    """

    x: Array
    z: Array

    def __init__(self, bounds: int, cones: list[ConePair]) -> None:
        self.shares = np.empty((2, bounds))
        self.cones = [np.empty((2, *pair.dual.shape)) for pair in cones]
        self.change = self.shares[1]


class Interior:
    """A primal-dual interior-point iterate of a subproblem, and the steps that improve it. Collective.

    Attributes:
        x, z: the subproblem's unknowns.
        slack, dual: the distance to each finite bound on `z`, and its dual variable. Lower bounds come first.
        entry: the index in `z` of each of those bounds.
        weight: each bound's weight in the barrier parameter.
        cones: the primal and dual points of the multipliers that lie in second-order cones.
        nearing_bound: whether the last step shrank each slack by a larger fraction than its dual.
        residual_fraction: the fraction of the equations' initial residual that remains.
        length: the length of the last step.
    """

    def __init__(self, subproblem: Subproblem) -> None:
        self.sub = sub = subproblem
        self.comm = sub.comm
        self.has_lower, self.has_upper = selection(sub.lower > -FAR), selection(sub.upper < FAR)
        self.lower_count = len(sub.lower[self.has_lower])
        entries = np.arange(sub.size, dtype=np.int32)
        self.entry = np.concatenate([entries[self.has_lower], entries[self.has_upper]])
        self.kernels = library(self.comm, "solver/interior.c")
        self.layout = (len(self.entry), self.lower_count, self.entry.ctypes)
        self.weight = sub.weight[self.entry]
        total_weight = (
            total(self.comm, self.weight.sum() + sum(cones.mass.sum() for cones in sub.cones.values())) or 1.0
        )
        self.weight /= total_weight
        self.cones = [ConePair(cones, cones.mass / total_weight) for cones in sub.cones.values()]
        margin = np.minimum(0.5 * (sub.upper - sub.lower), 1.0)
        # The dual variable of `nu >= 0` is the state's distance from its bound. Starting far below that distance would
        # block every step.
        x, z = sub.unknowns(replace(sub.discrete.baseline(), y=np.zeros(sub.n)))
        z[sub.controls], z[sub.epigraphs] = 0.0, z[sub.epigraphs] + 1
        margin[sub.multipliers] /= np.maximum(-sub.excesses(x, z) / FAR_BOUND, 1.0)
        z = np.clip(z, sub.lower + margin, sub.upper - margin)
        for pair in self.cones:
            pair.begin(z, margin)
        self._set_point(x, z)
        self.dual = 1 / self.slack
        self.nearing_bound = np.zeros(len(self.slack), bool)
        self.residual_fraction = 1.0
        self.length = 1.0
        self.warm_start: Iterate | None = None  # the warm start, until a step has been taken from it

    def _set_point(self, x: Array, z: Array) -> None:
        """Set the primal point, and compute its slacks."""
        self.x, self.z = x, z
        self.slack = np.maximum(
            np.concatenate([(z - self.sub.lower)[self.has_lower], (self.sub.upper - z)[self.has_upper]]), MIN_SLACK
        )

    def begin_near(self, iterate: Iterate, barrier: float) -> None:
        """Warm-start from a nearby solution. Each slack and its dual keep their difference, with product `barrier`."""
        sub = self.sub
        x, z = sub.unknowns(iterate)
        slope, half_width = sub.bound_residual(x, z), 0.5 * np.minimum(sub.upper - sub.lower, FAR)

        def smoothed(slack: Array, dual: Array) -> Array:
            difference = np.minimum(slack, FAR) - np.maximum(dual, 0)
            root = np.hypot(difference, 2 * barrier**0.5)
            return np.where(difference > 0, (root + difference) / 2, 2 * barrier / (root + np.abs(difference)))

        below, above = smoothed(z - sub.lower, slope), smoothed(sub.upper - z, -slope)
        moved = np.where(
            below <= above, sub.lower + np.minimum(below, half_width), sub.upper - np.minimum(above, half_width)
        )
        z = np.where(np.minimum(below, above) < FAR / 2, moved, z)
        for pair in self.cones:
            pair.begin_near(z, slope, barrier)
        self._set_point(x, z)
        self.dual, self.residual_fraction = barrier / self.slack, barrier**0.5
        self.warm_start = iterate if barrier < 1 else None

    @property
    def barrier(self) -> float:
        """The barrier parameter: the weighted mean of the complementarity products of all bounds and cones."""
        in_cones = sum(pair.weight @ pair.products() for pair in self.cones)
        return total(self.comm, self.weight @ (self.slack * self.dual) + in_cones)

    @property
    def nearly_feasible(self) -> bool:
        return self.residual_fraction <= NEARLY_FEASIBLE

    @PETSc.Log.EventDecorator("alfire interior")
    def step(self) -> None:
        """Take one predictor-corrector step, or repeat a warm start with a larger barrier if its step is blocked."""
        sub, products, barrier = self.sub, self.slack * self.dual, self.barrier
        self._condense(self.z)
        step = Direction(len(products), self.cones)
        step.change[:] = -1
        for pair, scaled in zip(self.cones, step.cones):
            scaled[1] = -pair.scaled
        residual = sub.residual(self.x, self.z)
        self._solve_direction(step, residual, sub.bound_residual(self.x, self.z), LINEAR_TOLERANCE)
        inverse_lengths = [pair.inverse_step_to_boundary(scaled) for pair, scaled in zip(self.cones, step.cones)]
        max_length = 1 / largest(
            self.comm, np.array([-step.shares.min(initial=0), *inverse_lengths]), MIN_INVERSE_LENGTH
        )
        if barrier > 0:
            max_length = self._centre(step, min(max_length, 1.0), products, barrier)
        length = self._damp(step, min(1.0, TO_BOUNDARY * max_length), residual[P])
        warm_start, self.warm_start = self.warm_start, None
        if warm_start is not None and length < BLOCKED_LENGTH:
            return self.begin_near(warm_start, min(RESTART_FACTOR * barrier, 1.0))
        self.x += length * step.x
        self.z += length * step.z
        for pair, scaled in zip(self.cones, step.cones):
            pair.advance(self.z, length * scaled)
        self.nearing_bound = step.shares[0] < step.shares[1]
        step.shares *= length
        step.shares += 1
        self.slack *= step.shares[0]
        self.dual *= step.shares[1]
        self.residual_fraction *= 1 - length
        self.length = length

    def _condense(self, z: Array, free: Array | float = 1.0) -> None:
        """Prepare the barrier's Newton system at `z`. Only the entries that are `free` will move."""
        sub, curvature = self.sub, self.sub.interior_curvature(z)
        if sub.discrete.other_terms and self.nearly_feasible:
            sub.discrete.equation.anchor(self.x[Y])  # limits on gradients or outflows magnify rounding in `K y`
        for pair in self.cones:
            pair.scale(curvature)
        curvature += np.bincount(self.entry, self.dual / self.slack, sub.size)
        sub.condense(self.x, z, np.divide(free, curvature, out=curvature))

    def _centre(self, step: Direction, max_length: float, products: Array, barrier: float) -> float:
        """Add Mehrotra's corrector to the affine `step`, and then Gondzio's correctors while they lengthen it.

        Args:
            step: the predictor, which is corrected in place.
            max_length: the predictor's length to the boundary, at most 1.
            products: each slack times its dual. This array is overwritten.
            barrier: the current barrier parameter.

        Returns:
            The corrected step's length to the boundary.
        """
        corrector = Direction(len(products), self.cones)
        second_order = np.multiply(*step.shares, out=corrector.change)
        in_cones = sum(
            pair.weight @ (scaled[0] * scaled[1]).sum(axis=0) for pair, scaled in zip(self.cones, step.cones)
        )
        predicted_ratio = (
            1
            - max_length
            + max_length**2 * total(self.comm, self.weight @ (products * second_order) + in_cones) / barrier
        )
        target = float(np.clip(predicted_ratio**3, *CENTRING)) * barrier
        relative_target = np.divide(target, products, out=products)
        np.subtract(relative_target, second_order, out=corrector.change)
        for pair, scaled, correction in zip(self.cones, step.cones, corrector.cones):
            correction[1] = pair.second_order(scaled, target)
        max_length = self._add_corrector(step, corrector, 0.0)
        if max_length == 0:
            raise Breakdown("the interior iteration cannot move")
        for _ in range(self.sub.discrete.system.backend.correctors):
            if max_length >= SUFFICIENT_LENGTH:
                break
            trial_length = min(1.0, max_length + LENGTH_INCREASE)
            for pair, scaled, correction in zip(self.cones, step.cones, corrector.cones):
                correction[1] = pair.recentring(
                    scaled, trial_length, CENTRALITY_BAND[0] * target, CENTRALITY_BAND[1] * target
                )
            scalars = map(c_double, (trial_length, *CENTRALITY_BAND))
            self.kernels.recentre(
                len(relative_target), step.shares.ctypes, relative_target.ctypes, *scalars, corrector.change.ctypes
            )
            new_length = self._add_corrector(step, corrector, CORRECTOR_GAIN * max_length)
            if new_length == 0:
                break
            max_length = new_length
        return max_length

    def _solve_direction(self, step: Direction, residual: Array | float, slope: Array, rtol: float) -> None:
        """Make `step` the Newton step that cancels `residual` and `slope`."""
        step.x, step.z = self._solve(residual, slope, rtol)
        self.kernels.share(*self.layout, self.slack.ctypes, step.z.ctypes, step.shares.ctypes)
        for pair, scaled in zip(self.cones, step.cones):
            pair.complete(step.z, scaled)

    def _solve(self, residual: Array | float, slope: Array, rtol: float = LINEAR_TOLERANCE) -> tuple[Array, Array]:
        """Return the step `(dx, dz)` that cancels `residual` and `slope` in the prepared system.

        Eliminating a stiff row puts a huge term on the condensed system's right-hand side, so a solve that is accurate
        beside that term may leave the adjoint equation far from met. Iterative refinement on the equations themselves
        mends that. It is skipped if the matrix was shifted for convexity, and if there are no `other_terms`: the state
        bounds have only rows at single vertices, whose terms the diagonal scaling takes out.
        """
        sub = self.sub
        dx, dz = sub.step(residual, slope, rtol)
        if not sub.discrete.other_terms or sub.discrete.system.shift:
            return dx, dz
        remainder = sub.residual_derivative(dx, dz) + residual
        error = total(self.comm, np.abs(remainder).sum())
        tolerance = REFINEMENT_TOLERANCE * max(self.barrier, self.residual_fraction)
        for _ in range(MAX_REFINEMENTS):
            if error <= tolerance:
                break
            correction_x, correction_z = sub.step(remainder, 0.0, LINEAR_TOLERANCE)
            remainder += sub.residual_derivative(correction_x, correction_z)
            previous_error, error = error, total(self.comm, np.abs(remainder).sum())
            if error < previous_error:
                dx, dz = dx + correction_x, dz + correction_z
            if error > previous_error / 2:
                break
        return dx, dz

    def _add_corrector(self, step: Direction, corrector: Direction, min_length: float) -> float:
        """Add to `step` the multiple of `corrector` that allows the longest step, and return that length.

        If the length does not exceed `min_length`, add nothing and return 0.
        """
        slope, inverse_lengths = np.zeros(self.sub.size), np.full(len(CORRECTOR_WEIGHTS), SUFFICIENT_LENGTH)
        self.kernels.push(*self.layout, self.dual.ctypes, corrector.change.ctypes, slope.ctypes)
        for pair, correction in zip(self.cones, corrector.cones):
            pair.push(correction[1], slope)
        self._solve_direction(corrector, 0.0, slope, self.sub.discrete.system.backend.corrector_tolerance)
        shares = (step.shares.size, step.shares.ctypes, corrector.shares.ctypes)
        self.kernels.falls(*shares, len(CORRECTOR_WEIGHTS), CORRECTOR_WEIGHTS.ctypes, inverse_lengths.ctypes)
        for pair, scaled, correction in zip(self.cones, step.cones, corrector.cones):
            np.maximum(
                inverse_lengths,
                [pair.inverse_step_to_boundary(scaled + weight * correction) for weight in CORRECTOR_WEIGHTS],
                out=inverse_lengths,
            )
        self.comm.Allreduce(MPI.IN_PLACE, inverse_lengths, MPI.MAX)
        best_weight = max_length = 0.0
        for weight, trial in zip(CORRECTOR_WEIGHTS, 1 / inverse_lengths):
            if min(trial, 1.0) > WEIGHT_GAIN * max_length:
                best_weight, max_length = weight, trial
        if max_length <= min_length:
            return 0.0
        for part, addition in [
            (step.x, corrector.x),
            (step.z, corrector.z),
            (step.shares, corrector.shares),
            *zip(step.cones, corrector.cones),
        ]:
            part += addition if best_weight == 1 else np.multiply(addition, best_weight, out=addition)
        return max_length

    def _damp(self, step: Direction, length: float, residual: Array) -> float:
        """Return `length`, halved until a nonlinear state equation stays near its linearisation along the step."""
        discrete = self.sub.discrete
        equation = discrete.equation
        if equation.linear:
            return length
        current, change = equation(self.x[Y]), equation.stencil.times["K"](step.x[Y])
        allowed = 0.5 * total(self.comm, np.abs(change) + np.abs(residual))
        # Where the control is very dear, the equation's unit is so small that its rounding error is not negligible.
        terms = np.abs(equation.stencil.diagonal * (equation.origin / discrete.scaling.state + self.x[Y]))
        rounding = np.finfo(float).eps * total(self.comm, terms)
        for _ in range(MAX_HALVINGS):
            error = total(self.comm, np.abs(equation(self.x[Y] + length * step.x[Y]) - current - length * change))
            error = max(error - rounding, 0.0)
            if error <= max(length * allowed, NEGLIGIBLE_NONLINEARITY):
                self.residual_fraction = max(self.residual_fraction, error)
                return length
            length /= 2
        raise Breakdown("Newton's method on the nonlinear equation diverges")

    def guess(self) -> Iterate:
        """Return a start for the active-set Newton method.

        A control is put on each bound whose slack fell faster than its dual. The multipliers are the augmented Lagrange
        updates for the current state.
        """
        z = self._on_bounds(self.nearing_bound)
        z[self.sub.multipliers] = self.sub.updated_multipliers(self.x, self.z)
        return self.sub.iterate(self.x, z)

    def rounded(self, factor: float = 1.0, *, projected: bool = False, controls_only: bool = False) -> Iterate:
        """Return the iterate rounded to its active set, with exact zeros and with the state of its control.

        A control or a multiplier is put on a bound if its slack is smaller than its dual variable.

        Args:
            factor: an entry that is approaching its bound is put on it if `slack < factor dual`.
            projected: whether the other unknowns compensate for those moves, which costs one linear system.
            controls_only: whether to keep the interior iterate's adjoint and multipliers. They are strictly dual
                feasible, and so give the safest lower bound.
        """
        sub, discrete = self.sub, self.sub.discrete
        near = self.slack < np.where(self.nearing_bound, factor, 1.0) * self.dual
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
        if projected and discrete.equation.linear:  # a state solve would only add rounding error
            return replace(iterate, u=u)
        return replace(iterate, u=u, y=discrete.equation.solve_state(discrete.load(u), iterate.y))

    def _projected(self, z: Array, held: Array) -> tuple[Array, Array]:
        """Return `(x, z)` that meet the equations again, after `z` has moved onto the bounds that are `held`.

        It is the nearest such point in the barrier's metric: one Newton step in which the other bounds keep their
        products. In a sensitive problem, such as a nearly insulated body, the moves alone would break a limit.
        """
        sub = self.sub
        self._condense(z, np.bincount(self.entry, held, sub.size) == 0)
        slope = sub.bound_residual(self.x, z)
        slope[self.has_lower] -= self.dual[: self.lower_count]
        slope[self.has_upper] += self.dual[self.lower_count :]
        for pair in self.cones:
            pair.cones.subtract_transposed(pair.dual, slope)
        dx, dz = self._solve(sub.residual(self.x, z), slope)
        return self.x + dx, np.clip(z + dz, sub.lower, sub.upper)

    def _on_bounds(self, chosen: Array) -> Array:
        """Return a copy of `z` that lies on the bounds in the mask `chosen`."""
        sub, z = self.sub, self.z.copy()
        z[self.has_lower] = np.where(chosen[: self.lower_count], sub.lower[self.has_lower], z[self.has_lower])
        z[self.has_upper] = np.where(chosen[self.lower_count :], sub.upper[self.has_upper], z[self.has_upper])
        return z

    def memory(self) -> dict[str, Array]:
        """Return the iterate as named arrays over the vertices, the controls and the terms' rows, for `recall`."""
        duals = np.zeros((2, self.sub.size))
        duals[0, self.has_lower], duals[1, self.has_upper] = (
            self.dual[: self.lower_count],
            self.dual[self.lower_count :],
        )
        arrays = {"y": self.x[Y], "p": self.x[P]}
        for number, pair in zip(self.sub.cones, self.cones):
            arrays[f"lower_{number}_cone_upper"] = pair.dual
        for name, values in zip(("z", "lower", "upper"), (self.z, *duals)):
            arrays |= {f"{name}_{key}": array for key, array in self.sub.by_block(values).items()}
        return arrays

    def recall(self, arrays: dict[str, Array], unmet: float | None = None) -> None:
        """Restore the iterate from the arrays of `memory`.

        `unmet` is the fraction of the initial residual that remains. The default is the square root of the barrier.
        """
        z, lower, upper = (
            self.sub.from_blocks({key.removeprefix(name): a for key, a in arrays.items() if key.startswith(name)})
            for name in ("z_", "lower_", "upper_")
        )
        self._set_point(np.stack([arrays["y"], arrays["p"]]), z)
        self.dual = np.maximum(np.concatenate([lower[self.has_lower], upper[self.has_upper]]), MIN_DUAL)
        for number, pair in zip(self.sub.cones, self.cones):
            pair.place(z, arrays[f"lower_{number}_cone_upper"])
        self.residual_fraction = self.barrier**0.5 if unmet is None else unmet
