"""The discrete problem again, without Firedrake or alfire: kept in extended precision, solved by Clarabel and HiGHS."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu_factor, lu_solve
from scipy.optimize import linprog

from scripts.reference.elements import LONG, Array, Elements

BALANCED = 1e-8  # of an insulated body's loads, or of a total, the share that may be left over
# For the state of a radiating body, from the temperature of its surroundings: the most steps, and a last one's share.
NEWTON_STEPS, SETTLED = 200, 1e-9


@dataclass
class Program:
    """`K y = B u + load` where `y` is not `fixed` at 0. The state is counted from the problem's offset.

    A control counts in costs and totals with its `weights`, and is 0 where that is. At most `count` are on.
    `size` and `effort` are typical of the state and of the control's integral. They only scale the solvers' numbers.
    An `insulated` body's `K` is singular, and is solved with a spring at one vertex.
    """

    K: Array
    load: Array
    fixed: Array
    B: Array
    weights: Array
    observed: Array  # the mass matrix of the observation region
    target: Array
    size: float
    effort: float
    beta: float = 0.0
    alpha: float = 0.0
    control_bounds: tuple[float, float] = (-np.inf, np.inf)
    state_bounds: Array = field(default_factory=lambda: np.zeros((2, 0)))
    insulated: bool = False
    budget: float | None = None
    net: float | None = None
    count: int | None = None
    sensors: tuple[Array, Array, Array] | None = None  # a column of the basis for each, the readings, the weights
    lumped: bool = True  # whether the state's square is integrated with the row sums of `observed`

    def __post_init__(self) -> None:
        self.free, self.acting = np.flatnonzero(~self.fixed), np.flatnonzero(self.weights > 0)
        self.inner = self.K[np.ix_(self.free, self.free)]
        diagonal = np.diag(self.inner)
        self.held = self.inner + np.diag(diagonal * (np.arange(len(diagonal)) == diagonal.argmax()) * self.insulated)
        self.scales = np.abs(self.held).max(axis=1)
        self.factors = lu_factor((self.held / self.scales[:, None]).astype(float))

    def solve(self, right: Array) -> Array:
        """Each round of refinement gains the digits that double precision loses to the condition number."""
        y = np.zeros(right.shape, LONG)
        for _ in range(6):
            left = (right[self.free] - self.held @ y[self.free]).T / self.scales
            y[self.free] += lu_solve(self.factors, left.T.astype(float))
        return y.astype(float)

    def tracking(self) -> tuple[sp.csr_matrix, Array]:
        """The tracking term's Hessian, and its slope at 0."""
        masses = np.diag(self.observed.sum(axis=1)) if self.lumped else self.observed
        hessian, slope = sp.csr_matrix(masses.astype(float)), -(self.observed @ self.target).astype(float)
        if self.sensors is None:
            return hessian.tocsr(), slope
        hats, readings, weights = self.sensors
        seen = sp.csr_matrix(hats.astype(float))
        return (hessian + seen @ sp.diags(weights) @ seen.T).tocsr(), slope - seen @ (weights * readings)

    def state(self, u: Array) -> Array:
        """An insulated body gets the best constant that the state bounds allow, or that which breaks them least."""
        y = self.solve(self.B @ u.astype(LONG) + self.load)
        if self.insulated:
            hessian, slope = self.tracking()
            best = -(hessian @ y + slope).sum() / hessian.sum()
            low, high = (self.state_bounds[0] - y).max(), (self.state_bounds[1] - y).min()
            y += np.clip(best, low, high) if low <= high else (low + high) / 2
        return y

    def admits(self, u: Array, share: float = BALANCED) -> bool:
        """Whether a control meets the totals and the count, and balances an insulated body."""
        loads, effort = np.concatenate([self.B @ u, self.load]), self.weights @ np.abs(u)
        return bool(
            (not self.insulated or abs(loads.sum()) <= share * (np.abs(loads).sum() + self.effort))
            and (self.budget is None or effort <= (1 + share) * self.budget)
            and (self.net is None or abs(self.weights @ u - self.net) <= share * (effort + self.effort))
            and (self.count is None or np.count_nonzero(u) <= self.count)
        )

    def excess(self, y: Array) -> Array:
        return np.abs(y - np.clip(y, *self.state_bounds))

    def objective(self, y: Array, u: Array) -> float:
        squares = self.observed.sum(axis=1) @ y**2 if self.lumped else y @ self.observed @ y
        tracking = squares + self.target @ self.observed @ (self.target - 2 * y)
        if self.sensors is not None:
            tracking += self.sensors[2] @ (y @ self.sensors[0] - self.sensors[1]) ** 2
        return float(tracking / 2 + self.weights @ (self.beta * np.abs(u) + self.alpha / 2 * u**2))

    def choices(self) -> Iterator["Program"]:
        """Without a count, itself. Else the program of each choice of that many controls."""
        if self.count is None or self.count >= len(self.acting):
            yield self
            return
        for chosen in combinations(self.acting, self.count):
            yield replace(self, weights=self.weights * np.isin(np.arange(len(self.weights)), chosen))

    def scaled(self) -> tuple[sp.csr_matrix, sp.csr_matrix, Array, Array]:
        """`A y - B z = b`, and the control that `z = 1` stands for. One row is the sum of all; a net comes last."""
        weights, widest = self.weights[self.acting], min(np.abs(self.control_bounds).max(), 1e30)
        unit = np.minimum(np.maximum(self.effort / len(weights) / weights, self.effort / weights.sum()), widest)
        rows = np.column_stack(
            [self.size * self.inner, self.B[np.ix_(self.free, self.acting)] * unit, self.load[self.free]]
        )
        n = len(self.free)
        if not self.fixed.any():
            rows[np.diag(self.inner).argmax()] = rows.sum(axis=0)
        if self.net is not None:
            rows = np.vstack([rows, np.concatenate([np.zeros(n), -weights * unit, [self.net]])])
        rows = (rows / np.abs(rows[:, :-1]).max(axis=1)[:, None]).astype(float)
        return sp.csr_matrix(rows[:, :n]), sp.csr_matrix(rows[:, n:-1]), rows[:, -1], unit

    def control(self, values: Array) -> Array:
        u = np.zeros(len(self.weights))
        u[self.acting] = np.clip(values, *self.control_bounds)
        return u

    def safest(self, most: float) -> Array | None:
        """The control, of at most `most` times the typical effort, that keeps farthest within the state bounds."""
        A, B, b, unit = self.scaled()
        n, m = A.shape[1], B.shape[1]
        floor, ceiling = self.state_bounds[:, self.free] / self.size
        limits, weights = np.concatenate([-floor, ceiling]), self.weights[self.acting] * unit / self.effort
        rows = sp.hstack([sp.vstack([-sp.eye(n), sp.eye(n)]), sp.csr_matrix((2 * n, 2 * m)), -np.ones((2 * n, 1))])
        low, high = self.control_bounds
        parts = [(max(low, 0), max(high, 0)), (max(-high, 0), max(-low, 0))]
        result = linprog(
            np.append(np.zeros(n + 2 * m), 1),
            sp.vstack([rows.tocsr()[np.isfinite(limits)], np.concatenate([np.zeros(n), weights, weights, [0]])[None]]),
            np.append(
                limits[np.isfinite(limits)], most if self.budget is None else min(most, self.budget / self.effort)
            ),
            sp.hstack([A, -B, B, np.zeros((len(b), 1))]),
            b,
            [(None, None)] * n + [(a / s, c / s) for a, c in parts for s in unit] + [(-1, None)],
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "time_limit": 20},
        )
        return None if result.x is None else self.control(unit * (result.x[n : n + m] - result.x[n + m : -1]))

    def optimum(self) -> Array:
        """Clarabel's control, with all that have a weight. The unknowns are `y`, `z` and `t >= |z|`."""
        A, B, b, unit = self.scaled()
        n, m = A.shape[1], B.shape[1]
        (hessian, slope), weights = self.tracking(), self.weights[self.acting] * unit
        scale, y, z = n / (hessian.sum() * self.size**2), sp.eye(n), sp.eye(m)
        blocks = [[-y, None, None], [y, None, None], [None, -z, None], [None, z, None], [None, z, -z], [None, -z, -z]]
        rows = sp.bmat([*blocks, [None, None, sp.csr_matrix(weights / self.effort)]])
        floor, ceiling = self.state_bounds[:, self.free] / self.size
        low, high = self.control_bounds
        moduli = np.full(2 * m, 0 if self.beta or self.budget is not None else np.inf)
        budget = np.inf if self.budget is None else self.budget / self.effort
        limits = np.concatenate([-floor, ceiling, -low / unit, high / unit, moduli, [budget]])
        finite = np.isfinite(limits)
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
        squares = [hessian[self.free][:, self.free] * self.size**2, sp.diags(self.alpha * weights * unit), 0 * z]
        result = clarabel.DefaultSolver(
            sp.triu(scale * sp.block_diag(squares)).tocsc(),
            scale * np.concatenate([slope[self.free] * self.size, np.zeros(m), self.beta * weights]),
            sp.vstack([sp.hstack([A, -B, sp.csr_matrix((len(b), m))]), rows.tocsr()[finite]]).tocsc(),
            np.concatenate([b, limits[finite]]),
            [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(int(finite.sum()))],
            settings,
        ).solve()
        return self.control(np.nan_to_num(unit * result.x[n : n + m]))


def radiating(
    program: Program, elements: Elements, emission: float, ambient: float, u: Array, imposed: Array | bool = False
) -> Program:
    """`program` with every wall radiating, linearised at the state of `u`. Its `K` is the conduction alone.

    A stationary point is the optimum of that convex problem. The state is counted from the `ambient` temperature.
    The rows whose state is `imposed` stay as they are.
    """
    walls, y = list(range(1, 2 * elements.dimension + 1)), np.zeros(len(program.load), LONG)
    emitting = emission * np.logical_not(np.broadcast_to(imposed, len(y)))
    received = program.load + emitting * elements.wall_mass(walls).sum(axis=1) * ambient**4
    for _ in range(NEWTON_STEPS):
        cubic = emitting[:, None] * elements.wall_mass(walls, y + ambient)
        linear = replace(program, K=program.K + 4 * cubic, load=received + cubic @ (3 * y - ambient), insulated=False)
        before, y = y, linear.state(u).astype(LONG)
        if np.abs(y - before).max() <= SETTLED * np.abs(y + ambient).max():
            break
    return linear
