"""The optimal control problem reduced to the devices' amounts: a small dense quadratic program.

An amount is a control entry times its quadrature weight. The state is eliminated through the devices' responses, and
the limits enter by constraint generation. The multipliers of the generated rows are called prices.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
from scipy.linalg import null_space, orth

from alfire.core.controls import DeviceControl
from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.core.rows import ConstraintGradients
from alfire.linalg.time_stepping import StackedSolver
from alfire.linalg.trajectories import compressed
from alfire.solver.devices.attempts import NEGLIGIBLE, scalings, snapped, solve_verified
from alfire.solver.devices.dense import CAP, ROUNDING, Point, QuadraticProgram, capped
from alfire.solver.strengths.cuts import SPREAD_OUT, WORST, Cuts
from alfire.solver.strengths.squares import hessian
from alfire.solver.verdict import allowed_gap
from alfire.support import vectors
from alfire.support.parallel import Array, anywhere, gathered, owned_by_root, total

# The number of certificates of infeasibility that are kept. One often holds for the next subsets of devices too.
CERTIFICATES_KEPT = 8
# The first guess of the state's scale, as a fraction of the demanded change. If the state turns out smaller, a second
# solve follows.
FIRST_SCALE = 0.03
# The greatest number of rounds of constraint generation. A norm takes about ten, and a limit on the state seldom more.
MOST_ROUNDS = 300
# A design (the optimum of a subset of devices) is solved for again if its gap or tolerance falls below this fraction
# of the one that was used, since it could then fail the verdict.
MUCH_TIGHTER = 0.5


@dataclass(frozen=True)
class Optimum:
    """A solution of the devices' program.

    Attributes:
        value: the objective, which is infinite if the program is infeasible.
        unknowns: the program's unknowns `s`.
        prices: the multipliers of the rows that had been generated at the time of the solve.
        suboptimality: by how much the true optimum may lie below `value`.
        violation: for an infeasible program, the least violation of its rows, if `unknowns` has that.
    """

    value: float
    unknowns: Array
    prices: Array = field(default_factory=lambda: np.zeros(0))
    suboptimality: float = 0.0
    violation: float = 0.0


class DeviceProgram:
    """Minimise `s.Q s / 2 + g.s + beta.|s| + constant` subject to the `cuts`, the rows of the limits generated so far.

    The program is the same on every rank, and its construction is collective. A nonlinear problem is linearised. The
    unknowns `s` are the devices' amounts, then a constant for each insulated or nearly insulated component, and then
    the terms' epigraph variables. Each such component also has a row for its compatibility condition.

    Args:
        discrete: a problem with a `DeviceControl`.
        at: the iterate whose scale determines the tolerance and the allowed gap.
        tol: the run's relative tolerance.
        share: the fraction of that tolerance and that gap to which the program is solved.
        base: the iterate at which the problem is linearised. By default it is `at`.

    Attributes:
        count: the number of the devices' amounts.
        pieces: the number of insulated or nearly insulated components.
        width: the number of responses, `count + pieces`.
        size: the number of unknowns.
        box: the bounds on the unknowns, with shape (2, size).
        base: the unknowns at which the problem is linearised.
        idle: the state at `s = 0`.
        tolerance, gap, relative, typical, bending: as in `QuadraticProgram`.
        proofs: recent Farkas certificates of infeasibility, the newest first.
        solves: the number of calls of `solve` so far.
    """

    def __init__(
        self, discrete: DiscreteProblem, at: Iterate, tol: float, share: float, base: Iterate | None = None
    ) -> None:
        self.discrete, self.comm, self.control = discrete, discrete.comm, cast(DeviceControl, discrete.control)
        self.tol, self.share = tol, share
        self.linear = is_linear(discrete)
        self.tolerance = share * tol * discrete.state_scale(at.y)
        self.gap, self.relative = share * allowed_gap(discrete, at, tol), share * tol * (not discrete.linear_weight)
        # The uncontrolled state does not show the solution's scale yet.
        if discrete.linear_weight and not anywhere(self.comm, at.y != discrete.uncontrolled_state):
            self.tolerance = max(self.tolerance, share * tol * FIRST_SCALE * discrete.demanded_change)
            self.gap = max(self.gap, discrete.linear_weight * self.tolerance)
        self.first_tolerance = self.tolerance
        base = base or at
        discrete.linearise(base.y)
        responses, control = self.control.responses, self.control
        responses.refresh()
        self.width, self.count, self.pieces = responses.width, responses.count, len(responses.balances)
        self.size = self.width + len(discrete.epigraph_costs)
        self.weights = gathered(self.comm, control.weights)
        self.box = np.array(
            [
                self._padded(bound * control.weights, infinity)
                for bound, infinity in zip(control.bounds, (-np.inf, np.inf))
            ]
        )
        self.beta, self.base = self._padded(discrete.tightened_beta(tol)), self._padded(control.weights * base.u)
        # The state and the terms' values with every unknown at 0. The uncontrolled state has just been solved for, and
        # over many stages a correction would cost too much for the digit that it gains.
        self.idle, residual = base.y, vectors.zeros_like(base.y, float)
        if not (discrete.uses_blocks and base.y is discrete.uncontrolled_state):
            residual = discrete.equation.assembled(base.y) - discrete.load(base.u)
            self.idle = self.idle - discrete.equation.solver.correction(residual)
        if self.base.any():
            self.idle = self.idle - responses.state(self.base[: self.width])
        if discrete.uses_blocks and self.idle is not discrete.uncontrolled_state:
            stack = cast(StackedSolver, discrete.equation.solver).stack
            self.idle = compressed(self.comm, stack, self.idle, discrete.demanded_change)
        self.idle_values = self._values(self.idle, 0 * self.base)
        self._assemble_objective()
        self.cuts = Cuts(discrete, responses, self.idle_values)
        self._add_balance_rows(self.comm.allreduce(residual @ responses.weights) if self.pieces else np.zeros(0))
        self.cuts.begin()
        self.typical, self.bending = self._sizes()
        self.proofs, self.solves = deque[Array](maxlen=CERTIFICATES_KEPT), 0
        self.last: tuple[Array, Array | None] = self.box, None  # the last optimum's box, and its duals

    def _padded(self, values: Array | float, fill: float = 0.0) -> Array:
        """Gather the devices' local `values` into a vector over all unknowns, padded with `fill`. Collective."""
        of_devices = gathered(self.comm, np.broadcast_to(values, len(self.control.weights)))
        return np.pad(of_devices, (0, self.size - self.count), constant_values=fill)

    def _values(self, y: Array, unknowns: Array) -> list[Array]:
        """Return each term's linearised row values at the state `y` and the amounts in `unknowns`."""
        amounts = owned_by_root(self.comm, unknowns[: self.count])
        return [term.rows.change(y, amounts, np.abs(amounts)) + term.rows.offset for term in self.discrete.terms]

    def _assemble_objective(self) -> None:
        """Set `Q`, `g` and `constant`, the smooth part of the objective, and the responses' `effects` on the state."""
        discrete, comm, responses = self.discrete, self.comm, self.control.responses
        Q, gradients = hessian(discrete, responses), ConstraintGradients(discrete.tracking_gradient(self.idle))
        self.constant = comm.allreduce(discrete.observed @ (self.idle - discrete.target) ** 2 / 2) + discrete.constant
        for term, q in zip(discrete.terms, self.idle_values):
            if not term.is_limit and term.epigraph_cost is None:
                weights, slopes = term.quadratic_model()
                term.rows.add_gradients(gradients, weights * q + slopes)
                self.constant += term.cost(q)
        slopes = responses.transposed(gradients.state)
        self.effects = self._effects(Q, slopes)
        self.Q = np.pad(Q, (0, self.size - self.width)) + np.diag(
            self._padded(self.control.alpha / self.control.weights)
        )
        self.g = np.append(slopes, discrete.epigraph_costs) + self._padded(gradients.control)

    def _effects(self, Q: Array, slopes: Array) -> Array:
        """Estimate how far each response moves the state, from its mean and from the goals' Hessian and slopes."""
        discrete, ones = self.discrete, vectors.zeros_like(self.discrete.observed) + 1
        means = self.control.responses.transposed(ones) / max(total(self.comm, len(ones)), 1)
        by_squares = np.sqrt(np.abs(np.diag(Q)) / (discrete.quadratic_weight or 1.0))
        by_slopes = np.abs(slopes) / (discrete.linear_weight + discrete.quadratic_weight or 1.0)
        return np.max([np.abs(means), by_squares, by_slopes], axis=0)

    def _sizes(self) -> tuple[Array, Array]:
        """Return each unknown's `typical` and `bending` size, as `QuadraticProgram` defines them.

        The size of an epigraph variable is the largest change that the other unknowns cause in its rows.
        """
        count, width, cuts, responses = self.count, self.width, self.cuts, self.control.responses
        effects = np.maximum(self.effects, cuts.effects)
        full_effects = effects.copy()
        if self.pieces and responses.null_space is None:  # nearly equal responses share an extra column
            full_effects[:count] = effects @ np.abs(responses.of_devices())
        typical = np.ones(self.size)
        np.divide(1.0, full_effects, out=typical[:width], where=full_effects > ROUNDING**2 * full_effects.max())
        # Duplicate devices cancel each other's responses entirely, so the problem's `stiffness` caps this size.
        bending = typical.copy()
        bending[:width] = np.maximum(1 / np.maximum(effects, 1 / self.discrete.stiffness), typical[:width])
        for sizes in (typical, bending) if self.size > width else ():
            reached = np.minimum(sizes, np.abs(self.box).max(axis=0))[:width]
            moves = (np.abs(cuts.rows[:, :width]) + np.abs(cuts.efforts[:, :width])) @ reached
            idle_slack = np.abs(np.nan_to_num(cuts.limits[1], posinf=0.0))
            # Without this floor, an epigraph variable that the devices hardly move would be capped below its value.
            moves = np.maximum(moves, idle_slack / CAP**0.5)
            epigraphs = ((cuts.rows[:, width:] != 0) * moves[:, None]).max(axis=0, initial=0)
            sizes[width:] = np.where(epigraphs > 0, epigraphs, 1.0)
        return typical, bending

    def _add_balance_rows(self, residual: Array) -> None:
        """Add the compatibility condition of each insulated or nearly insulated component as an equality row.

        `residual` has each condition's residual at `base`.
        """
        balances = np.pad(self.control.responses.balances, ((0, 0), (0, self.size - self.width)))
        self.norms = np.abs(balances).max(axis=1) + 1e-300
        balances, needed = balances / self.norms[:, None], (balances @ self.base + residual) / self.norms
        # A nearly insulated body's constant is determined by its row and would magnify a violation: make that exact.
        self.cuts.add(balances, np.tile(needed, (2, 1)), 1.0 * ~balances[:, self.count :].any(axis=1))
        # Adding the squared residuals changes nothing at feasible points, and makes the Hessian regular.
        weight = np.diag(self.Q).max()
        self.Q, self.g = self.Q + weight * balances.T @ balances, self.g - weight * needed @ balances
        self.constant += weight * needed @ needed / 2

    def add_curvature(self, curvature: Array) -> None:
        """Add `(s - base).curvature (s - base) / 2` to the objective, as far as that stays convex."""
        eigenvalues, basis = np.linalg.eigh(self.Q + np.pad(curvature, (0, self.size - len(curvature))))
        added = (basis * np.maximum(eigenvalues, 0)) @ basis.T - self.Q
        self.Q, self.g = self.Q + added, self.g - added @ self.base
        self.constant += self.base @ added @ self.base / 2

    @contextmanager
    def corrected_by(self, error: Array) -> Iterator[None]:
        """Within this context, `error` is added to each state that the rows see. The objective stays. Collective."""
        idle, self.idle = self.idle, self.idle + error
        self.cuts.move_idle(self._values(self.idle, 0 * self.base))
        try:
            yield
        finally:
            self.idle = idle
            self.cuts.move_idle(self.idle_values)

    def free_directions(self, optimum: Optimum) -> Array:
        """Return as orthonormal columns the changes of the amounts that keep an optimum's bounds and rows active."""
        s, active = optimum.unknowns, np.flatnonzero(optimum.prices)
        is_free = (self.box[0] < s) & (s < self.box[1]) & ((s != 0) | (self.beta == 0))
        rows = (self.cuts.rows[active] + self.cuts.efforts[active] * np.sign(s))[:, is_free]
        directions = np.eye(self.size)[:, is_free] @ (null_space(rows) if rows.size else np.eye(is_free.sum()))
        return orth(directions[: self.count]) if directions.size else directions[: self.count]

    def optimum(self, box: Array, report_progress: Callable[[], None]) -> Optimum | None:
        """Solve the program within `box` by constraint generation. Collective.

        Returns:
            The optimum, or the point with the least violation if the limits conflict. None if every solver fails,
                or if MOST_ROUNDS rounds do not suffice.
        """
        for _ in range(MOST_ROUNDS):
            report_progress()
            if (optimum := self.solve(box)) is None or optimum.value == np.inf:
                break
            if not self.add_violated_rows(optimum, SPREAD_OUT):
                return optimum
        # Rows that only a huge control satisfies are as hard to solve as infeasible ones. More may show the conflict.
        for _ in range(MOST_ROUNDS if not optimum or optimum.value == np.inf else 0):
            report_progress()
            program, index, signs = self._split_program(box, self.beta)
            is_elastic = np.arange(len(program.tolerance_factors)) >= self.pieces
            program = replace(program, tolerance_factors=program.tolerance_factors * is_elastic)
            if (least := next(filter(None, (form.least_miss() for form in scalings(program))), None)) is None:
                break
            unknowns = np.bincount(index, signs * least.x, self.size)
            optimum = Optimum(np.inf, unknowns, least.prices, violation=least.value)
            if not self.add_violated_rows(optimum, SPREAD_OUT, least.value):
                return optimum if least.value > 0 else None
        return None

    def full_iterate(self, optimum: Optimum) -> Iterate:
        """Expand a solution of the program to an iterate of the full problem, with one adjoint solve.

        For an infeasible program the objective is left out, and the multipliers are those of a proof of infeasibility.
        """
        discrete, control, amounts = self.discrete, self.control, optimum.unknowns[: self.count]
        y, duals, goals = self._state(optimum), self.cuts.duals(optimum.prices), optimum.value < np.inf
        u = np.clip(owned_by_root(self.comm, amounts / self.weights), *control.bounds)
        for bound, box_bound in zip(control.bounds, self.box):
            u = np.where(owned_by_root(self.comm, amounts == box_bound[: self.count]), bound, u)
        duals = discrete.project_duals(discrete.values(y, u), duals) if goals else discrete.without_goal_rows(duals)
        p = discrete.constraint_gradients(duals).state + goals * discrete.tracking_gradient(y)
        p = discrete.equation.solver.solve(p, transpose=True)
        if self.pieces:
            p += control.responses.weights @ (optimum.prices[: self.pieces] / self.norms)
        duals /= discrete.mass
        return Iterate(y, p, u, duals)

    def _state(self, optimum: Optimum) -> Array:
        return self.idle + self.control.responses.state(optimum.unknowns[: self.width])

    def add_violated_rows(self, optimum: Optimum, ranks: Array = WORST, violation: float = 0.0) -> bool:
        """Add rows that an optimum violates, and return whether there were any. Collective.

        Args:
            ranks: which rows to add, as positions in the order of decreasing violation.
            violation: a known violation, which a row must exceed by the tolerance to be added.
        """
        values = self._values(self._state(optimum), optimum.unknowns)
        if added := self.cuts.add_violated_rows(
            values, optimum.unknowns, self._tolerance_at(optimum), ranks, violation
        ):
            self.typical, self.bending = self._sizes()
        return added

    def _tolerance_at(self, optimum: Optimum) -> float:
        """Return a row's allowed violation: the tolerance, or less if that times the prices would exceed the gap."""
        price = np.abs(optimum.prices[self.pieces :]).sum()
        if optimum.value == np.inf or not price:
            return self.tolerance
        affordable = max(self.gap, self.relative * optimum.value) / price
        return float(np.clip(affordable, NEGLIGIBLE * self.tolerance, self.tolerance))

    def recomputed_value(self, optimum: Optimum, fixed_costs: float) -> float | None:
        """Recompute an optimum's value from its state, add `fixed_costs`, and update the tolerances. Collective.

        The quadratic form has more rounding error where large strengths cancel. The gap and the tolerance become those
        that the verdict will require of this design.

        Returns:
            The value, or None if the new gap or tolerance is so much tighter that the design must be solved for again.
        """
        discrete, y = self.discrete, self._state(optimum)
        u = owned_by_root(self.comm, optimum.unknowns[: self.count] / self.weights)
        objective = discrete.objective(y, u) + fixed_costs
        gap = self.share * allowed_gap(discrete, replace(discrete.baseline(), y=y, u=u), self.tol, objective)
        tolerance = self.share * self.tol * discrete.state_scale(y)
        # The known rows only bound an epigraph goal from below. Use that bound, so that the value stays a lower bound.
        terms = zip(discrete.terms, discrete.values(y, u))
        with_epigraph = sum(term.cost(q) for term, q in terms if term.epigraph_cost is not None)
        shortfall = with_epigraph - float(discrete.epigraph_costs @ optimum.unknowns[self.width :])
        if shortfall > gap:  # violations within the tolerance, times their rows' prices, exceed the gap
            tolerance = min(tolerance, self._tolerance_at(optimum))
        tighter = gap < MUCH_TIGHTER * self.gap or tolerance < MUCH_TIGHTER * self.tolerance
        self.gap, self.tolerance = gap, min(tolerance, self.first_tolerance)
        return None if tighter else objective - shortfall

    def _split_program(self, box: Array, beta: Array) -> tuple[QuadraticProgram, Array, Array]:
        """Build the smooth program in which each amount is split into a positive and a negative part.

        Returns:
            The program, and for each of its variables the index of the unknown in `s` and the sign.
        """
        cuts, (positive, negative) = (
            self.cuts,
            (np.flatnonzero(mask[: self.count]) for mask in (box[1] > 0, box[0] < 0)),
        )
        index = np.concatenate([positive, negative, np.arange(self.count, self.size)])
        signs = np.repeat([1.0, -1.0, 1.0], [len(positive), len(negative), self.size - self.count])
        bounds = np.sort(signs * box[:, index], axis=0)
        # A goal other than least squares may be unbounded below until the limits' rows have been generated.
        bounds = capped(bounds, self.bending[index]) if self.discrete.linear_weight else bounds
        program = QuadraticProgram(
            self.Q[np.ix_(index, index)] * np.outer(signs, signs),
            signs * self.g[index] + beta[index],
            self.constant,
            np.where(index < self.count, np.maximum(bounds, 0), bounds),
            cuts.rows[:, index] * signs + cuts.efforts[:, index],
            cuts.limits,
            cuts.tolerance_factors,
            self.tolerance,
            self.gap,
            self.relative,
            np.array(np.intersect1d(positive, negative, return_indices=True)[1:]) + [[0], [len(positive)]],
            self.typical[index],
            self.bending[index],
        )
        return program, index, signs

    def solve(self, box: Array, surcharge: Array | float = 0.0) -> Optimum | None:
        """Solve within `box` under the rows generated so far, with `surcharge` added to `beta`.

        Returns:
            The optimum, whose value is infinite if infeasibility is proved. None if no solver's result can be verified.
        """
        self.solves += 1
        program, index, signs = self._split_program(box, self.beta + surcharge)
        duals = self.last[1] if np.array_equal(box, self.last[0]) else None
        outcome = solve_verified(program, duals, self.proofs, self.share * self.tol)
        if not isinstance(outcome, Point):
            return Optimum(np.inf, np.zeros(self.size)) if outcome else None
        # A linear problem is judged by its gap. The test of stationarity sees the sign of the least strength.
        outcome = outcome if self.linear else program.sharpened(outcome)
        self.last = box, outcome.duals
        unknowns = np.bincount(index, signs * snapped(program, outcome), self.size)
        return Optimum(outcome.value, unknowns, outcome.prices, outcome.suboptimality)

    def priced_bounds(self, choices: Array, prices: Array, *, with_objective: bool) -> Array:
        """Return, for each subset of devices in `choices`, the minimum of `prices @ (rows @ s - limits)` over its box.

        Without the objective, a positive result proves the subset infeasible. `with_objective` adds the objective's
        linear part, which makes the result a lower bound on the subset's optimum.
        """
        program, index, _ = self._split_program(self.box, self.beta)
        prices = np.pad(prices, (0, len(program.rows) - len(prices)))
        minima, limit = program.priced_sum(prices, program.g if with_objective else 0.0)
        minima = np.bincount(index, minima, self.size)
        offset = self.constant if with_objective else -program.least_proof(prices)
        return minima[choices].sum(axis=1) + minima[self.count :].sum() - limit + offset


def is_linear(discrete: DiscreteProblem) -> bool:
    """Return whether the equation and all rows are linear, so that the program is the problem itself."""
    return discrete.equation.linear and all(term.rows.linear for term in discrete.other_terms)
