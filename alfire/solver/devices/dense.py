"""Solve small dense convex quadratic programs with DAQP, HiGHS or Clarabel.

No library's status is trusted: each optimum and each certificate of infeasibility is verified here. The multipliers of
the constraint rows are called prices, and are positive at an upper limit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import scipy.sparse as sp

from alfire.solver.devices.active_set import ActiveSetProgram
from alfire.support.parallel import Array

DAQP_TOLERANCE_FRACTION = 0.1  # DAQP's primal tolerance, as a fraction of the tightest tolerance of any row
CLARABEL_TOLERANCE = 1e-13  # for Clarabel's absolute gap, relative gap and feasibility
# HiGHS and Clarabel first get the objective in units of this many allowed gaps, or of the fallback if the gap is 0.
OBJECTIVE_UNIT_IN_GAPS, FALLBACK_OBJECTIVE_UNIT = 1e6, 1e-6
REFINEMENT_STEPS = 3  # steps of iterative refinement, which regain the digits that the condition number costs
# In a certificate of infeasibility, an unbounded unknown counts as at most this many times its typical size.
CAP = 1e6
# In such a certificate, a bound beyond this many typical sizes counts as infinite, since the rounding error of a row
# would outweigh the certificate.
FARTHEST_BOUND = 1e12
# The rounding error of a sum, relative to the sum of its terms' moduli.
ROUNDING = 64 * np.finfo(float).eps
# A certificate of infeasibility must prove a violation of at least this fraction of the tolerance.
MIN_CERTIFIED_VIOLATION = 0.03
# The tightest tolerances that HiGHS accepts.
HIGHS_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def capped(box: Array, typical: Array, beyond: float = CAP) -> Array:
    """Return the box with each bound beyond `beyond` times the `typical` size clipped to `CAP` times that size."""
    clipped = np.clip(box, np.minimum(box[1], -CAP * typical), np.maximum(box[0], CAP * typical))
    return np.where(np.abs(box) > beyond * typical, clipped, box)


def power_of_two(values: Array | float) -> Array:
    """Return the nearest powers of two, by which scaling is exact. Zero gives 1."""
    return 2.0 ** np.round(np.log2(np.where(np.greater(values, 0), values, 1.0)))


@dataclass(frozen=True)
class Point:
    """A solution of a quadratic program.

    Attributes:
        x: the unknowns.
        value: the objective at `x`.
        prices: the multipliers of the rows.
        duals: the multipliers of the box and then of the rows, for a warm start. Only the active-set method sets them.
        suboptimality: no feasible point has an objective below `value - suboptimality`. This is within the program's
            allowed gap.
    """

    x: Array
    value: float
    prices: Array
    duals: Array | None = None
    suboptimality: float = 0.0


@dataclass(frozen=True)
class QuadraticProgram:
    """Minimise `x.H x / 2 + g.x + constant`, with `x` within `box` and `rows @ x` within `limits`.

    Attributes:
        H: the positive semidefinite Hessian.
        g: the linear term.
        constant: the constant term.
        box: the lower and the upper bounds on `x`, with shape (2, unknowns).
        rows: the constraint matrix.
        limits: the lower and the upper bounds on `rows @ x`, with shape (2, rows).
        tolerance_factors: each row may be violated by `tolerance` times its entry here. 0 marks an exact equality.
        tolerance: the feasibility tolerance.
        gap: the allowed absolute error of the optimal value.
        relative: the allowed relative error of the optimal value. The looser of the two applies.
        split_pairs: each column holds the indices of the positive and the negative part of one split variable.
        typical: the size at which each unknown moves the state by about 1.
        bending: the size, at least `typical`, at which an unknown does so if another cancels most of its response.
    """

    H: Array
    g: Array
    constant: float
    box: Array
    rows: Array
    limits: Array
    tolerance_factors: Array
    tolerance: float
    gap: float
    relative: float
    split_pairs: Array
    typical: Array
    bending: Array

    def optimum(self, duals: Array | None = None) -> Point | None:
        """Return the optimum by DAQP's fast active-set method, or None if that fails or finds no feasible point.

        Args:
            duals: a warm start from this program with fewer rows, which saves most of the steps. If it fails, a cold
                start follows.
        """
        for x, all_duals in self._for_active_set.candidates(duals):
            if point := self._verified(x, all_duals[len(x) :]):
                return replace(point, duals=all_duals)
        return None

    @property
    def _for_active_set(self) -> ActiveSetProgram:
        least_factor = self.tolerance_factors[self.tolerance_factors > 0].min(initial=1.0)
        tolerance = max(DAQP_TOLERANCE_FRACTION * self.tolerance * least_factor, ROUNDING)
        return ActiveSetProgram(self.H, self.g, self.box, self.rows, self.limits, tolerance)

    def one_sided_optimum(self, near: Array) -> Point | None:
        """Return the optimum with one part of each split variable fixed at 0, or None if none is found.

        Split variables make `H` singular, and DAQP's regularisation can then swamp the rest of `H`. The part that is
        smaller in the feasible point `near` is fixed first. The parts swap wherever the fixed one has a negative
        reduced cost.
        """
        pairs, held = np.arange(self.split_pairs.shape[1]), near[self.split_pairs].argmin(axis=0)
        for _ in range(2 * len(pairs) + 1):
            free = np.delete(np.arange(len(near)), self.split_pairs[held, pairs])
            H, x = self.H[np.ix_(free, free)], np.zeros(len(near))
            scaling = np.where(np.diag(H) > 0, np.diag(H), 1.0) ** -0.5
            parts = {
                "g": self.g[free] * scaling,
                "box": self.box[:, free] / scaling,
                "rows": self.rows[:, free] * scaling,
            }
            if not (found := replace(self._for_active_set, H=H * np.outer(scaling, scaling), **parts).solution()):
                return None
            x[free], prices = found.x * scaling, found.duals[len(free) :]
            if point := self._verified(x, prices):
                return point
            reduced_costs = (self.H @ x + self.g + prices @ self.rows)[self.split_pairs[held, pairs]]
            if not (swapped := reduced_costs < 0).any():
                return None
            held = np.where(swapped, 1 - held, held)
        return None

    def careful_optimum(self, violation: float) -> Point | None:
        """Return the optimum by the slower, more robust solvers, or None.

        The solvers get the limits relaxed by `violation` times `tolerance_factors`. A linear program first goes to
        HiGHS's simplex method, whose vertex has exact zeros. Any program then goes to Clarabel.
        """
        relaxed = replace(self, limits=self.limits + np.outer([-1, 1], violation * self.tolerance_factors))
        candidates = chain([] if self.H.any() else relaxed._simplex_optima(), relaxed._interior_optima())
        return next(filter(None, (self._verified(*candidate) for candidate in candidates)), None)

    def _simplex_optima(self) -> Iterator[tuple[Array, Array]]:
        """Yield HiGHS's `(x, prices)` for two scalings of the objective, each also refined on its active set."""
        unit_from_gap = OBJECTIVE_UNIT_IN_GAPS * self.gap or FALLBACK_OBJECTIVE_UNIT
        for unit in (unit_from_gap, np.abs(self.g).max(initial=0) or 1.0):
            if solution := _simplex(self.g / unit, self.box, self.rows, self.limits):
                x, prices = solution[0], unit * solution[1]
                yield x, prices
                on_bound = (x == self.box[0]) | (x == self.box[1])
                yield from self._polished(x, np.append(-(self.g + prices @ self.rows) * on_bound, prices), unit)

    def _interior_optima(self) -> Iterator[tuple[Array, Array]]:
        """Yield Clarabel's `(x, prices)`, polished and raw, with the objective scaled by the gap and then unscaled."""
        import clarabel  # seldom needed

        count, (low, high) = len(self.g), np.hstack([self.box, self.limits])
        constraints, equal = np.vstack([np.eye(count), self.rows]), low == high
        kept = np.concatenate([np.flatnonzero(equal), *(np.flatnonzero(~equal & np.isfinite(e)) for e in (high, low))])
        signs = np.where(np.arange(len(kept)) < len(kept) - (~equal & np.isfinite(low)).sum(), 1.0, -1.0)
        matrix, right = sp.csc_matrix(signs[:, None] * constraints[kept]), np.where(signs > 0, high[kept], -low[kept])
        cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(len(kept) - int(equal.sum()))]
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = CLARABEL_TOLERANCE
        for unit in (OBJECTIVE_UNIT_IN_GAPS * self.gap or FALLBACK_OBJECTIVE_UNIT, 1.0):
            hessian = sp.csc_matrix(np.triu(self.H) / unit)
            solution = clarabel.DefaultSolver(hessian, self.g / unit, matrix, right, cones, settings).solve()
            x, prices = np.array(solution.x), np.bincount(kept, unit * signs * np.array(solution.z), len(low))
            if np.isfinite(x).all() and np.isfinite(prices).all():
                yield from self._polished(x, prices, unit)
                yield x, prices[count:]

    def _polished(self, x: Array, prices: Array, unit: float) -> Iterator[tuple[Array, Array]]:
        """Yield `x` and the rows' prices from the KKT system of the active set that an approximate solution suggests.

        `prices` holds the multipliers of the box and then of the rows. A constraint counts as active if its multiplier,
        divided by the objective's `unit`, exceeds its slack.
        """
        count, bounds = len(x), np.hstack([self.box, self.limits])
        constraints = np.vstack([np.eye(count), self.rows])
        bound = np.where(prices > 0, bounds[1], bounds[0])
        active = np.flatnonzero((np.abs(prices) > unit * np.abs(constraints @ x - bound)) | (bounds[0] == bounds[1]))
        rows, polished = constraints[active], np.zeros(len(prices))
        system = np.block([[self.H / unit, rows.T], [rows, np.zeros((len(active),) * 2)]])
        unknowns, right = np.append(x, prices[active] / unit), np.append(-self.g / unit, bound[active])
        inverse = np.linalg.pinv(system, hermitian=True)
        for _ in range(REFINEMENT_STEPS):
            unknowns = unknowns + inverse @ (right - system @ unknowns)
        x, polished[active] = unknowns[:count], unit * unknowns[count:]
        x[active[active < count]] = bound[active[active < count]]
        yield x, polished[count:]

    def sharpened(self, point: Point) -> Point:
        """Return an optimum again, with each unknown exactly on the bound against which its reduced cost presses it."""
        pressures = -(self.H @ point.x + self.g + point.prices @ self.rows)
        distances = np.abs(point.x - np.where(pressures > 0, self.box[1], self.box[0]))
        if not ((distances > 0) & (distances < np.abs(pressures))).any():
            return point
        exact = self._verified(*next(self._polished(point.x, np.append(pressures, point.prices), 1.0)))
        return replace(exact, duals=point.duals) if exact else point

    def _verified(self, x: Array, prices: Array) -> Point | None:
        """Return `x` as a Point if it is feasible and these prices bound the duality gap near it tightly enough.

        Otherwise return None. The gap is the complementarity of the rows, plus the reduced costs times the distances
        that the unknowns can move downhill within the box and a radius around `x`.
        """
        x = x.copy()
        x[self.split_pairs] -= x[self.split_pairs].min(
            axis=0
        )  # no solver removes the parts' overlap if it costs almost nothing
        x = self._with_exact_equalities(np.clip(x, *self.box))
        values, row_rounding = self.rows @ x, ROUNDING * (np.abs(self.rows) @ np.abs(x))
        allowed = self.tolerance * self.tolerance_factors + row_rounding
        if not (np.abs(values - np.clip(values, *self.limits)) <= allowed).all():
            return None
        active_limit = np.where(prices > 0, self.limits[1], self.limits[0])
        prices, radius = (
            prices * np.isfinite(active_limit),
            self.bending * (2 * np.abs(x) / self.bending).max(initial=1.0),
        )
        reduced_costs = self.H @ x + self.g + prices @ self.rows
        rounding = ROUNDING * (np.abs(self.H) @ np.abs(x) + np.abs(self.g) + np.abs(prices) @ np.abs(self.rows))
        room = np.minimum(np.where(reduced_costs > 0, x - self.box[0], self.box[1] - x), radius)
        reduced_costs = np.maximum(np.abs(reduced_costs) - rounding, 0)
        slack = np.where((prices != 0) & (np.abs(active_limit - values) > row_rounding), active_limit - values, 0.0)
        gap_bound = reduced_costs @ room + prices @ slack
        value = float((self.g + self.H @ x / 2) @ x) + self.constant
        if not abs(gap_bound) <= max(self.gap, self.relative * abs(value)):
            return None
        return Point(x, value, prices, suboptimality=max(float(gap_bound), 0.0))

    def _with_exact_equalities(self, x: Array) -> Array:
        """Return `x` with the exact equalities met to rounding, by a least-squares change of the free unknowns."""
        exact, free = self.tolerance_factors == 0, (self.box[0] < x) & (x < self.box[1])
        if exact.any() and free.any():
            x[free] += np.linalg.lstsq(self.rows[np.ix_(exact, free)], self.limits[1, exact] - self.rows[exact] @ x)[0]
        return np.clip(x, *self.box)

    def least_miss(self) -> Point | None:
        """Minimise the largest violation of the limits, in units of `tolerance_factors`, by HiGHS's simplex method.

        Returns:
            A point whose `value` is that violation and whose `prices` are a candidate Farkas certificate, or None if
                HiGHS fails.
        """
        count, infinite = len(self.g), np.full(len(self.tolerance_factors), np.inf)
        # Scale the violation's column, so that HiGHS drops none of its entries as negligible.
        unit = self.tolerance_factors.max(initial=0) or 1.0
        allowances = self.tolerance_factors[:, None] / unit
        rows = np.block([[self.rows, -allowances], [self.rows, allowances]])
        limits = np.block([[-infinite, self.limits[0]], [self.limits[1], infinite]])
        # HiGHS may mistake nearly equal columns without bounds for an unbounded ray, so retry in a finite box.
        for box in (self.box, capped(self.box, self.bending)):
            if solution := _simplex(np.eye(1, count + 1, count)[0], np.column_stack([box, [0, np.inf]]), rows, limits):
                x, prices = solution
                return Point(x[:count], float(x[count] / unit), prices.reshape(2, -1).sum(axis=0) / unit)
        return None

    def is_refuted_by(self, prices: Array) -> bool:
        """Return whether `prices` is a Farkas certificate: `prices @ rows @ x` exceeds its limit in all of the box."""
        minima, limit = self.priced_sum(prices)
        return bool(minima.sum() - limit > self.least_proof(prices))

    def least_proof(self, prices: Array) -> float:
        """Return the margin by which `prices @ rows @ x` must exceed its limit to prove infeasibility."""
        return float(MIN_CERTIFIED_VIOLATION * self.tolerance * (np.abs(prices) @ self.tolerance_factors))

    def priced_sum(self, prices: Array, costs: Array | float = 0.0) -> tuple[Array, float]:
        """Return the minimum over the box of each term of `(costs + prices @ rows) @ x`, and the priced limits' sum."""
        # Rounding may leave a tiny price of the wrong sign, which would meet an infinite limit.
        prices = prices * np.isfinite(np.where(prices > 0, self.limits[1], self.limits[0]))
        active_limit = np.where(prices > 0, self.limits[1], np.where(prices < 0, self.limits[0], 0.0))
        slopes = costs + prices @ self.rows
        slopes[np.abs(slopes) <= ROUNDING * (np.abs(prices) @ np.abs(self.rows))] = 0
        minima = slopes * np.where(slopes > 0, *capped(self.box, self.bending, FARTHEST_BOUND))
        return minima, float(prices @ active_limit)


def _simplex(costs: Array, box: Array, rows: Array, limits: Array) -> tuple[Array, Array] | None:
    """Return HiGHS's optimum of a linear program and the rows' prices, or None if it reports no optimum."""
    from scipy.optimize import linprog  # slow to import

    right = np.append(limits[1], -limits[0])
    finite, prices = np.isfinite(right), np.zeros(len(right))
    result = linprog(costs, np.vstack([rows, -rows])[finite], right[finite], bounds=box.T, options=HIGHS_TOLERANCES)
    if result.status != 0:
        return None
    prices[finite] = -result.ineqlin.marginals
    return result.x, np.subtract(*prices.reshape(2, -1))


class Equilibrated:
    """A quadratic program whose unknowns, rows and objective are scaled to order 1. Points are in the original units.

    The libraries' tolerances are absolute. They fail where the unknowns differ by orders of magnitude, as a prescribed
    temperature does from a heat flow.

    Attributes:
        columns: the scale of each unknown.
        rows: the scale of each row.
        objective: the scale of the objective.
        program: the scaled program.
    """

    def __init__(self, program: QuadraticProgram) -> None:
        widest = np.abs(program.box).max(axis=0)
        self.columns = columns = power_of_two(np.minimum(program.typical, widest))
        columns[program.split_pairs] = columns[program.split_pairs].max(
            axis=0
        )  # the two parts are subtracted, so share a scale
        rows, H, g = program.rows * columns, program.H * np.outer(columns, columns), program.g * columns
        # A row with tiny coefficients must not be scaled up so far that its limit overflows.
        nearest_limit = np.minimum(np.abs(program.limits).min(axis=0), 1.0)
        self.rows = power_of_two(np.maximum(np.abs(rows).max(axis=1, initial=0), nearest_limit + program.tolerance))
        self.objective = objective = float(power_of_two(np.diag(H).max(initial=0) or np.abs(g).max(initial=0)))
        self.program = replace(
            program,
            H=H / objective,
            g=g / objective,
            constant=program.constant / objective,
            gap=program.gap / objective,
            box=program.box / columns,
            typical=program.typical / columns,
            bending=program.bending / columns,
            rows=rows / self.rows[:, None],
            limits=program.limits / self.rows,
            tolerance_factors=program.tolerance_factors / self.rows,
        )

    def optimum(self, duals: Array | None = None) -> Point | None:
        """Return `QuadraticProgram.optimum` of the scaled program."""
        return self._unscaled(self.program.optimum(None if duals is None else duals / self._dual_units[: len(duals)]))

    def one_sided_optimum(self, near: Array) -> Point | None:
        """Return `QuadraticProgram.one_sided_optimum` of the scaled program."""
        return self._unscaled(self.program.one_sided_optimum(near / self.columns))

    def careful_optimum(self, violation: float) -> Point | None:
        """Return `QuadraticProgram.careful_optimum` of the scaled program."""
        return self._unscaled(self.program.careful_optimum(violation))

    def least_miss(self) -> Point | None:
        """Return `QuadraticProgram.least_miss` of the scaled program."""
        point = self.program.least_miss()
        return point and Point(point.x * self.columns, point.value, point.prices / self.rows)

    @property
    def _dual_units(self) -> Array:
        """The factors that convert the multipliers of the box and of the rows back to the original units."""
        return self.objective / np.append(self.columns, self.rows)

    def _unscaled(self, point: Point | None) -> Point | None:
        if point is None:
            return None
        duals = None if point.duals is None else point.duals * self._dual_units
        x, prices = point.x * self.columns, point.prices * self.objective / self.rows
        return Point(x, point.value * self.objective, prices, duals, point.suboptimality * self.objective)
