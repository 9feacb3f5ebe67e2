"""The problem in the devices' strengths alone: a small dense quadratic program, solved by DAQP."""

from dataclasses import dataclass

import daqp
import numpy as np

from alfire.discretisation.discrete import Discrete, Iterate
from alfire.linalg.reduced import Responses
from alfire.support.parallel import Array

ENDLESS = 1e30  # DAQP's infinity
SOLVED, INFEASIBLE = 1, -1
NEW_ROWS = 3  # of a broken bound's vertices, so many of the worst are added at a time
# It keeps a small Hessian regular, as a share of its diagonal. Where it makes more than NEARLY_SINGULAR of the
# inverse, the bound is not used.
RIDGE, NEARLY_SINGULAR = 1e-14, 1e-7
SWEEPS = 8  # of dual coordinate ascent, in a bound for many choices at once


@dataclass(frozen=True)
class Optimum:
    """`value` is infinite if there is no solution. `prices` are those of the rows that existed then."""

    value: float
    strengths: Array
    prices: Array
    budget_price: float = 0.0


class Program:
    """Minimise `s.Q s / 2 + g.s + beta |s| + constant`, the same on every rank. A nonlinear equation is linearised.

    Of the state bounds it knows only the `rows` that some choice has broken.
    """

    def __init__(self, discrete: Discrete, responses: Responses, at: Iterate, tolerance: float) -> None:
        self.discrete, self.comm, self.tolerance, tail = discrete, discrete.comm, tolerance, discrete.extras
        discrete.equation.linearise(at.y)
        responses.refresh()
        (self.Z, squares), count = responses.plain(tail.head(discrete.observed)), responses.devices.shape[1]
        weights, u, *bounds = (tail.of(v)[:count] for v in (discrete.coupling, at.u, *discrete.control_bounds))
        self.lower, self.upper = (weights * bound for bound in bounds)
        self.idle = at.y - tail.join(self.Z @ (weights * u), 0.0)  # the state with every device off
        self.Q = squares + np.diag(discrete.alpha / weights)
        if (readings := discrete.readings) is not None:
            seen = self.comm.allreduce(readings.matrix.T @ self.Z)
            self.Q += seen.T @ (readings.weights[:, None] * seen)
        self.g, self.beta = self.comm.allreduce(tail.head(discrete.pull(self.idle)) @ self.Z), discrete.beta
        self.constant = discrete.objective(self.idle, 0 * at.u)
        # A total's state is its amount over its diagonal, less its origin.
        k, origin = (discrete.sums.of(v) for v in (discrete.equation.stencil.diagonal, discrete.equation.origin))
        limits = dict(
            zip(discrete.totals, k * (discrete.sums.of(discrete.state_bounds[1]) + origin / discrete.units.state))
        )
        self.budget = limits.get("budget", ENDLESS)
        nets = [limits["net"]] if "net" in limits else []
        self.rows, self.limits = np.ones((len(nets), count)), np.array([nets, nets]).reshape(2, -1)
        self.known = np.zeros(len(self.Z), bool)
        self.solves = 0

    def solve(self, chosen: Array) -> Optimum | None:
        """With only these devices, and the rows known so far. None if DAQP fails."""
        self.solves += 1
        # A strength is the difference of two parts that are at least 0.
        up, down = chosen[self.upper[chosen] > 0], chosen[self.lower[chosen] < 0]
        index, signs = np.concatenate([up, down]), np.repeat([1.0, -1.0], [len(up), len(down)])
        strengths = np.zeros(len(self.g))
        if not len(index):
            feasible = (self.limits[0] <= self.tolerance).all() and (self.limits[1] >= -self.tolerance).all()
            return Optimum(self.constant if feasible else np.inf, strengths, np.zeros(len(self.rows)))
        least = np.maximum(np.concatenate([self.lower[up], -self.upper[down]]), 0)
        most = np.concatenate([self.upper[up], -self.lower[down]])
        H = self.Q[np.ix_(index, index)] * np.outer(signs, signs)
        A = np.vstack([np.ones(len(index)), self.rows[:, index] * signs])
        lows, highs = (
            np.concatenate([least, [-ENDLESS], self.limits[0]]),
            np.concatenate([most, [self.budget], self.limits[1]]),
        )
        x, _, flag, info = daqp.solve(
            H,
            signs * self.g[index] + self.beta,
            A,
            np.minimum(highs, ENDLESS),
            np.maximum(lows, -ENDLESS),
            np.where(lows == highs, 5, 0).astype(np.intc),
            eps_prox=-1e-6,
            primal_tol=0.1 * self.tolerance,
            eta_prox=1e-9,
        )
        if flag == INFEASIBLE:
            return Optimum(np.inf, strengths, np.zeros(0))
        if flag != SOLVED:
            return None
        np.add.at(strengths, index, signs * np.where(x - least <= 0.1 * self.tolerance, least, x))
        value = (self.g[index] * signs + self.beta + H @ x / 2) @ x + self.constant
        return Optimum(float(value), strengths, info["lam"][len(index) + 1 :], float(info["lam"][len(index)]))

    def learn(self, strengths: Array) -> bool:
        """Add the rows that these strengths break most. Returns whether there were any. Collective."""
        head = self.discrete.extras.head
        idle, (floor, ceiling) = head(self.idle), map(head, self.discrete.state_bounds)
        y = idle + self.Z @ strengths
        excess = np.where(self.known, 0.0, np.abs(y - np.clip(y, floor, ceiling)))
        worst = np.argsort(-excess)[:NEW_ROWS]
        worst = worst[excess[worst] > self.tolerance]
        self.known[worst] = True
        new = np.concatenate(
            self.comm.allgather(
                np.column_stack([floor[worst] - idle[worst], ceiling[worst] - idle[worst], self.Z[worst]])
            )
        )
        self.rows, self.limits = np.vstack([self.rows, new[:, 2:]]), np.hstack([self.limits, new[:, :2].T])
        return bool(len(new))

    def bounds(self, choices: Array, near: Optimum, ceiling: float) -> Array:
        """A lower bound for each row of `choices`, by dual coordinate ascent from the prices of another optimum.

        A bound is not improved once it has passed `ceiling`.
        """
        count, dearer = len(near.prices), max(near.budget_price, 0.0)
        paid = np.where(near.prices > 0, self.limits[1, :count], np.where(near.prices < 0, self.limits[0, :count], 0.0))
        constant = np.full(len(choices), self.constant - near.prices @ paid - (dearer and dearer * self.budget))
        g, beta = (self.g + near.prices @ self.rows[:count])[choices], self.beta + dearer
        ridge = RIDGE * (np.diag(self.Q).max() or 1.0)
        inverse = np.linalg.inv(self.Q[choices[:, :, None], choices[:, None, :]] + ridge * np.eye(choices.shape[1]))
        result, duals = np.full(len(choices), -np.inf), np.zeros_like(g)
        alive, kept = np.arange(len(choices)), np.einsum("cii->ci", inverse).max(axis=1) * ridge <= NEARLY_SINGULAR
        for _ in range(SWEEPS):
            alive, choices, inverse, g, duals, constant = (
                v[kept] for v in (alive, choices, inverse, g, duals, constant)
            )
            s, kinks = -np.einsum("cij,cj->ci", inverse, g + duals), np.zeros_like(g)
            # Each strength's dual stands for its cost and its bounds.
            for i, device in enumerate(choices.T):
                own = inverse[:, i, i]
                free = s[:, i] + own * duals[:, i]
                shrunk = np.sign(free) * np.maximum(np.abs(free) - beta * own, 0)
                kinks[:, i] = np.clip(shrunk, self.lower[device], self.upper[device])
                change = (free - kinks[:, i]) / own - duals[:, i]
                duals[:, i] += change
                s -= inverse[:, :, i] * change[:, None]
            result[alive] = ((g + duals) * s / 2 + beta * np.abs(kinks) - duals * kinks).sum(axis=1) + constant
            kept = result[alive] < ceiling
            if not kept.any():
                break
            if len(self.rows):
                self._price_worst_row(np.flatnonzero(kept), choices, s, inverse, g, constant)
        return result

    def _price_worst_row(
        self, some: Array, choices: Array, s: Array, inverse: Array, g: Array, constant: Array
    ) -> None:
        """For `some` choices, add to `g` and `constant` the best price of the row that `s` breaks most."""
        spread = np.zeros((len(some), len(self.g)))
        np.put_along_axis(spread, choices[some], s[some], axis=1)
        values = spread @ self.rows.T
        excess = values - np.clip(values, *self.limits)
        worst = np.abs(excess).argmax(axis=1)
        excess, row = excess[np.arange(len(some)), worst], self.rows[worst[:, None], choices[some]]
        price = excess / (np.einsum("ci,cij,cj->c", row, inverse[some], row) + 1e-100)
        g[some] += price[:, None] * row
        constant[some] -= price * (values[np.arange(len(some)), worst] - excess)
