"""Small dense convex programs. No library's word is believed: an optimum and a proof of infeasibility are checked."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import daqp
import numpy as np
import scipy.sparse as sp

from alfire.support.parallel import Array

ENDLESS, EQUALITY, SOLVED = 1e30, 5, 1  # DAQP's infinity, its mark of an equality, and its status
# In a proof of infeasibility, an unknown without a bound counts as at most this many times its typical size.
CAP = 1e6
# A bound beyond this many typical sizes counts as none there, since the rounding of a row would outweigh the proof.
FARTHEST_BOUND = 1e12
ROUNDING = 64 * np.finfo(float).eps  # of a sum, over the sum of its terms' moduli
LEAST_MISS = 0.03  # a proof counts from this share of the tolerance on
HIGHS_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}  # its tightest


def capped(box: Array, typical: Array, beyond: float = CAP) -> Array:
    """Return the box with each bound that is `beyond` so many `typical` sizes replaced by CAP of them."""
    near = np.clip(box, np.minimum(box[1], -CAP * typical), np.maximum(box[0], CAP * typical))
    return np.where(np.abs(box) > beyond * typical, near, box)


def power_of_two(values: Array | float) -> Array:
    """Return the nearest powers of two, by which scaling is exact. Zero gives 1."""
    return 2.0 ** np.round(np.log2(np.where(np.greater(values, 0), values, 1.0)))


@dataclass(frozen=True)
class Point:
    """No admissible point is below `value` by more than `fall`, which is within the program's `gap`.

    `prices` are those of the rows. If active sets found it, it has `duals`: the box's prices, and then the rows'.
    """

    x: Array
    value: float
    prices: Array
    duals: Array | None = None
    fall: float = 0.0


@dataclass(frozen=True)
class QuadraticProgram:
    """Minimise `x.H x / 2 + g.x + constant` with `x` within the `box` and `rows @ x` within the `limits`.

    Those have a row for the lower and one for the upper ends. A row may be missed by `tolerance` times its `give`,
    and the optimum by the `gap` or by that `relative` share of it. Each column of `twins` names two unknowns that
    are the positive and the negative part of one amount. An unknown of its `typical` size moves the state by about 1.
    It takes its `bending` size, which is no smaller, to do so where another unknown cancels most of its response.
    """

    H: Array
    g: Array
    constant: float
    box: Array
    rows: Array
    limits: Array
    give: Array
    tolerance: float
    gap: float
    relative: float
    twins: Array
    typical: Array
    bending: Array

    def optimum(self, duals: Array | None = None) -> Point | None:
        """By DAQP's active sets, which are quick. None if they fail, or find nothing admissible.

        They first start from the `duals` of this program with fewer rows, which saves most of their steps.
        """
        x, prices, solved = self._active_sets(duals)
        if solved and (found := self._checked(x, prices[len(x) :])):
            return replace(found, duals=prices)
        return None if duals is None else self.optimum()

    def _active_sets(self, duals: Array | None = None) -> tuple[Array, Array, bool]:
        ends = np.clip(np.hstack([self.box, self.limits]), -ENDLESS, ENDLESS)
        kinds = np.where(ends[0] == ends[1], EQUALITY, 0).astype(np.intc)
        tolerance = max(0.1 * self.tolerance * self.give[self.give > 0].min(initial=1.0), ROUNDING)
        options = {"eps_prox": -1e-6, "primal_tol": tolerance, "eta_prox": 1e-9}
        arrays = map(np.ascontiguousarray, (self.H, self.g, self.rows, ends[1], ends[0]))  # DAQP ignores strides
        start = None if duals is None else np.pad(duals, (0, len(kinds) - len(duals)))
        x, _, status, info = daqp.solve(*arrays, kinds, dual_start=start, **options)
        return x, np.array(info["lam"]), status == SOLVED

    def one_sided_optimum(self, near: Array) -> Point | None:
        """With one of each pair of twins held at 0, at first the lesser in the admissible point `near`.

        Twins make `H` singular, and what DAQP adds to mend that can drown the rest of it.
        """
        pairs, held = np.arange(self.twins.shape[1]), near[self.twins].argmin(axis=0)
        for _ in range(2 * len(pairs) + 1):
            own = np.delete(np.arange(len(near)), self.twins[held, pairs])
            H, x = self.H[np.ix_(own, own)], np.zeros(len(near))
            scaling = np.where(np.diag(H) > 0, np.diag(H), 1.0) ** -0.5
            parts = {"g": self.g[own] * scaling, "box": self.box[:, own] / scaling, "rows": self.rows[:, own] * scaling}
            scaled, prices, solved = replace(self, H=H * np.outer(scaling, scaling), **parts)._active_sets()
            x[own], prices = scaled * scaling, prices[len(own) :]
            if not solved or (found := self._checked(x, prices)):
                return found if solved else None
            slopes = (self.H @ x + self.g + prices @ self.rows)[self.twins[held, pairs]]
            if not (turned := slopes < 0).any():
                return None
            held = np.where(turned, 1 - held, held)
        return None

    def careful_optimum(self, miss: float) -> Point | None:
        """Return the optimum by the slower methods, or None. The limits can be kept but for a `miss`.

        A linear program goes to HiGHS's simplex method, whose vertex has exact zeros, and any program to Clarabel.
        """
        eased = replace(self, limits=self.limits + np.outer([-1, 1], miss * self.give))
        candidates = chain([] if self.H.any() else eased._simplex_optima(), eased._interior_optima())
        return next(filter(None, (self._checked(*found) for found in candidates)), None)

    def _simplex_optima(self) -> Iterator[tuple[Array, Array]]:
        """Yield HiGHS's optimum and the rows' prices, and then the same refined on their active set."""
        for size in (1e6 * self.gap or 1e-6, np.abs(self.g).max(initial=0) or 1.0):
            if found := _simplex(self.g / size, self.box, self.rows, self.limits):
                x, prices = found[0], size * found[1]
                yield x, prices
                on_bound = (x == self.box[0]) | (x == self.box[1])
                yield from self._polished(x, np.append(-(self.g + prices @ self.rows) * on_bound, prices), size)

    def _interior_optima(self) -> Iterator[tuple[Array, Array]]:
        """With the objective at the size that its gap suggests, and then at unit size."""
        import clarabel  # seldom needed

        count, (low, high) = len(self.g), np.hstack([self.box, self.limits])
        every, equal = np.vstack([np.eye(count), self.rows]), low == high
        kept = np.concatenate([np.flatnonzero(equal), *(np.flatnonzero(~equal & np.isfinite(e)) for e in (high, low))])
        signs = np.where(np.arange(len(kept)) < len(kept) - (~equal & np.isfinite(low)).sum(), 1.0, -1.0)
        matrix, right = sp.csc_matrix(signs[:, None] * every[kept]), np.where(signs > 0, high[kept], -low[kept])
        cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(len(kept) - int(equal.sum()))]
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
        for size in (1e6 * self.gap or 1e-6, 1.0):
            hessian = sp.csc_matrix(np.triu(self.H) / size)
            found = clarabel.DefaultSolver(hessian, self.g / size, matrix, right, cones, settings).solve()
            x, prices = np.array(found.x), np.bincount(kept, size * signs * np.array(found.z), len(low))
            if np.isfinite(x).all() and np.isfinite(prices).all():
                yield from self._polished(x, prices, size)
                yield x, prices[count:]

    def _polished(self, x: Array, prices: Array, size: float) -> Iterator[tuple[Array, Array]]:
        """The point that lies exactly on the ends whose prices outweigh their distances."""
        count, ends = len(x), np.hstack([self.box, self.limits])
        every = np.vstack([np.eye(count), self.rows])
        end = np.where(prices > 0, ends[1], ends[0])
        active = np.flatnonzero((np.abs(prices) > size * np.abs(every @ x - end)) | (ends[0] == ends[1]))
        rows, polished = every[active], np.zeros(len(prices))
        system = np.block([[self.H / size, rows.T], [rows, np.zeros((len(active),) * 2)]])
        unknowns, right = np.append(x, prices[active] / size), np.append(-self.g / size, end[active])
        inverse = np.linalg.pinv(system, hermitian=True)
        for _ in range(3):  # each round gains the digits that the condition number costs
            unknowns = unknowns + inverse @ (right - system @ unknowns)
        x, polished[active] = unknowns[:count], size * unknowns[count:]
        x[active[active < count]] = end[active[active < count]]
        yield x, polished[count:]

    def _checked(self, x: Array, prices: Array) -> Point | None:
        """If `x` is admissible, and the Lagrangian of these prices cannot fall by the gap near it."""
        x = x.copy()
        x[self.twins] -= x[self.twins].min(axis=0)  # where they cost next to nothing, no method tells them apart
        x = self._balanced(np.clip(x, *self.box))
        values, row_rounding = self.rows @ x, ROUNDING * (np.abs(self.rows) @ np.abs(x))
        allowed = self.tolerance * self.give + row_rounding
        if not (np.abs(values - np.clip(values, *self.limits)) <= allowed).all():
            return None
        end = np.where(prices > 0, self.limits[1], self.limits[0])
        prices, reach = prices * np.isfinite(end), self.bending * (2 * np.abs(x) / self.bending).max(initial=1.0)
        slopes = self.H @ x + self.g + prices @ self.rows
        rounding = ROUNDING * (np.abs(self.H) @ np.abs(x) + np.abs(self.g) + np.abs(prices) @ np.abs(self.rows))
        room = np.minimum(np.where(slopes > 0, x - self.box[0], self.box[1] - x), reach)
        slopes = np.maximum(np.abs(slopes) - rounding, 0)
        slack = np.where((prices != 0) & (np.abs(end - values) > row_rounding), end - values, 0.0)
        fall = slopes @ room + prices @ slack
        value = float((self.g + self.H @ x / 2) @ x) + self.constant
        if not abs(fall) <= max(self.gap, self.relative * abs(value)):
            return None
        return Point(x, value, prices, fall=max(float(fall), 0.0))

    def _balanced(self, x: Array) -> Array:
        """With the equalities that have no give met to rounding, by the unknowns that are on no bound."""
        exact, free = self.give == 0, (self.box[0] < x) & (x < self.box[1])
        if exact.any() and free.any():
            x[free] += np.linalg.lstsq(self.rows[np.ix_(exact, free)], self.limits[1, exact] - self.rows[exact] @ x)[0]
        return np.clip(x, *self.box)

    def least_miss(self) -> Point | None:
        """Its value is by how much the limits must be missed, by HiGHS's simplex method. Its prices should prove it."""
        count, none = len(self.g), np.full(len(self.give), np.inf)
        unit = self.give.max(initial=0) or 1.0  # of the miss, so that HiGHS drops no entry of its column as negligible
        give = self.give[:, None] / unit
        rows = np.block([[self.rows, -give], [self.rows, give]])
        limits = np.block([[-none, self.limits[0]], [self.limits[1], none]])
        # HiGHS may take nearly equal columns without bounds for a ray.
        for box in (self.box, capped(self.box, self.bending)):
            if found := _simplex(np.eye(1, count + 1, count)[0], np.column_stack([box, [0, np.inf]]), rows, limits):
                x, prices = found
                return Point(x[:count], float(x[count] / unit), prices.reshape(2, -1).sum(axis=0) / unit)
        return None

    def is_refuted_by(self, prices: Array) -> bool:
        """Return whether the sum of the rows with these prices passes its limit everywhere in the box (Farkas)."""
        least, limit = self.priced_sum(prices)
        return bool(least.sum() - limit > self.least_proof(prices))

    def least_proof(self, prices: Array) -> float:
        """Return by how much the sum of the rows with these prices must pass its limit to prove infeasibility."""
        return float(LEAST_MISS * self.tolerance * (np.abs(prices) @ self.give))

    def priced_sum(self, prices: Array, costs: Array | float = 0.0) -> tuple[Array, float]:
        """Return each unknown's least part of `(costs + prices @ rows) @ x` in the box, and the limits' priced sum."""
        # Rounding may leave a tiny price of the wrong sign, which would meet an infinite limit.
        prices = prices * np.isfinite(np.where(prices > 0, self.limits[1], self.limits[0]))
        end = np.where(prices > 0, self.limits[1], np.where(prices < 0, self.limits[0], 0.0))
        slopes = costs + prices @ self.rows
        slopes[np.abs(slopes) <= ROUNDING * (np.abs(prices) @ np.abs(self.rows))] = 0
        least = slopes * np.where(slopes > 0, *capped(self.box, self.bending, FARTHEST_BOUND))
        return least, float(prices @ end)


def _simplex(costs: Array, box: Array, rows: Array, limits: Array) -> tuple[Array, Array] | None:
    """Return HiGHS's optimum of a linear program and the rows' prices, or None if it reports no optimum."""
    from scipy.optimize import linprog  # slow to import

    right = np.append(limits[1], -limits[0])
    kept, prices = np.isfinite(right), np.zeros(len(right))
    found = linprog(costs, np.vstack([rows, -rows])[kept], right[kept], bounds=box.T, options=HIGHS_TOLERANCES)
    if found.status != 0:
        return None
    prices[kept] = -found.ineqlin.marginals
    return found.x, np.subtract(*prices.reshape(2, -1))


class Equilibrated:
    """Solves a program with its unknowns, rows and objective scaled to unit size. Points are in the original's units.

    The libraries' tolerances are absolute. They fail where the unknowns differ by decades, as a set temperature does
    from a heat flow.
    """

    def __init__(self, program: QuadraticProgram) -> None:
        widest = np.abs(program.box).max(axis=0)
        self.columns = columns = power_of_two(np.minimum(program.typical, widest))
        columns[program.twins] = columns[program.twins].max(axis=0)  # twins are subtracted from each other
        rows, H, g = program.rows * columns, program.H * np.outer(columns, columns), program.g * columns
        # A row that the unknowns hardly reach is not scaled up until its limit overflows.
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
            give=program.give / self.rows,
        )

    def optimum(self, duals: Array | None = None) -> Point | None:
        """Return `QuadraticProgram.optimum` of the scaled program."""
        return self._unscaled(self.program.optimum(None if duals is None else duals / self._dual_units[: len(duals)]))

    def one_sided_optimum(self, near: Array) -> Point | None:
        """Return `QuadraticProgram.one_sided_optimum` of the scaled program."""
        return self._unscaled(self.program.one_sided_optimum(near / self.columns))

    def careful_optimum(self, miss: float) -> Point | None:
        """Return `QuadraticProgram.careful_optimum` of the scaled program."""
        return self._unscaled(self.program.careful_optimum(miss))

    def least_miss(self) -> Point | None:
        """Return `QuadraticProgram.least_miss` of the scaled program."""
        found = self.program.least_miss()
        return found and Point(found.x * self.columns, found.value, found.prices / self.rows)

    @property
    def _dual_units(self) -> Array:
        return self.objective / np.append(self.columns, self.rows)

    def _unscaled(self, point: Point | None) -> Point | None:
        if point is None:
            return None
        duals = None if point.duals is None else point.duals * self._dual_units
        x, prices = point.x * self.columns, point.prices * self.objective / self.rows
        return Point(x, point.value * self.objective, prices, duals, point.fall * self.objective)
