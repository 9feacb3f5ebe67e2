"""The problem in the devices' strengths alone: a small dense quadratic program."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from alfire.discretisation.discrete import Discrete, Iterate
from alfire.linalg.reduced import Responses
from alfire.solver.choice.dense import Point, Quadratic
from alfire.support.parallel import Array

PROOFS_KEPT = 8  # of infeasibility. One often holds for the next choices too.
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
    constants: Array = field(default_factory=lambda: np.zeros(0))


class Program:
    """Minimise `s.Q s / 2 + g.s + beta |s| + constant`, the same on every rank. A nonlinear equation is linearised.

    Of the state bounds it knows only the `rows` that some choice has broken. After the `count` strengths come the
    constants of insulated pieces, which have no cost and no bound, and a row each for their balance.
    `tolerance` is that of a row, and `gap` that of the objective.
    """

    def __init__(self, discrete: Discrete, responses: Responses, at: Iterate, tolerance: float, gap: float) -> None:
        self.discrete, self.comm, self.tolerance, self.gap, tail = (
            discrete,
            discrete.comm,
            tolerance,
            gap,
            discrete.extras,
        )
        discrete.equation.linearise(at.y)
        responses.refresh()
        self.Z, self.count, pieces = responses.Z, responses.devices.shape[1], len(responses.balances)
        weights, u, *bounds = (tail.of(v)[: self.count] for v in (discrete.coupling, at.u, *discrete.control_bounds))
        self.lower, self.upper = (weights * bound for bound in bounds)
        self.box = np.hstack([[self.lower, self.upper], np.outer([-np.inf, np.inf], np.ones(pieces))])
        self.costed, known = np.pad(np.ones(self.count), (0, pieces)), np.pad(weights * u, (0, pieces))
        self.idle = at.y - tail.join(self.Z @ known, 0.0)  # the state with every unknown at 0
        self.Q = responses.weighed(tail.head(discrete.observed)) + np.diag(
            np.pad(discrete.alpha / weights, (0, pieces))
        )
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
        self.budget, nets = limits.get("budget", np.inf), [limits["net"]] if "net" in limits else []
        balances = responses.balances / (np.abs(responses.balances).max(axis=1, keepdims=True) + 1e-300)
        self.rows = np.vstack([balances, *[self.costed] * len(nets)])
        self.limits = np.tile(np.append(balances @ known, nets), (2, 1))
        # A nearly insulated body's constant follows its balance, and would magnify any miss of it.
        self.give = np.append(1.0 * ~balances[:, self.count :].any(axis=1), k[len(k) - len(nets) :])
        self.budget_give = k[0] if "budget" in limits else 1.0
        # The square of a balance's miss is 0 wherever it counts, and makes the Hessian regular.
        weight, needed = np.diag(self.Q).max(), self.limits[0, :pieces]
        self.Q, self.g = self.Q + weight * balances.T @ balances, self.g - weight * needed @ balances
        self.constant += weight * needed @ needed / 2
        self.known, self.proofs = np.zeros(len(self.Z), bool), deque[Array](maxlen=PROOFS_KEPT)
        self.solves = 0

    def solve(self, chosen: Array) -> Optimum | None:
        """With only these devices, and the rows known so far. None if no method finds an answer that holds."""
        self.solves += 1
        # A strength is the difference of two parts that are at least 0.
        up, down = chosen[self.upper[chosen] > 0], chosen[self.lower[chosen] < 0]
        index = np.concatenate([up, down, np.arange(self.count, len(self.g))]).astype(int)
        signs = np.repeat([1.0, -1.0, 1.0], [len(up), len(down), len(self.g) - self.count])
        box, costed = np.sort(signs * self.box[:, index], axis=0), self.costed[index]
        program = Quadratic(
            self.Q[np.ix_(index, index)] * np.outer(signs, signs),
            signs * self.g[index] + self.beta * costed,
            np.where(costed, np.maximum(box, 0), box),
            np.vstack([costed, self.rows[:, index] * signs]),
            np.column_stack([[-np.inf, self.budget], self.limits]),
            np.append(self.budget_give, self.give),
            self.tolerance,
            self.gap,
        )
        found = self._answer(program)
        if not isinstance(found, Point):
            return Optimum(np.inf, np.zeros(self.count), np.zeros(0)) if found else None
        near = found.x - program.box[0] <= 0.1 * self.tolerance / np.abs(program.rows).max(axis=0, initial=1.0)
        values = np.bincount(index, signs * np.where(near, program.box[0], found.x), len(self.g))
        value = found.value + self.constant
        return Optimum(value, values[: self.count], found.prices[1:], float(found.prices[0]), values[self.count :])

    def _answer(self, program: Quadratic) -> Point | bool:
        """The optimum, or whether the program was proved to have none."""
        if any(program.is_refuted_by(np.pad(proof, (0, len(program.rows) - len(proof)))) for proof in self.proofs):
            return True
        if found := program.optimum():
            return found
        miss, prices = program.least_miss() or (0.0, np.zeros(len(program.rows)))
        if program.is_refuted_by(prices):
            self.proofs.appendleft(prices)
            return True
        return program.careful_optimum(2 * miss) or False

    def learn(self, optimum: Optimum) -> bool:
        """Add the rows that an optimum breaks most. Returns whether there were any. Collective."""
        head = self.discrete.extras.head
        idle, (floor, ceiling) = head(self.idle), map(head, self.discrete.state_bounds)
        y = idle + self.Z @ np.append(optimum.strengths, optimum.constants)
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
        self.give = np.append(self.give, np.ones(len(new)))
        return bool(len(new))

    def bounds(self, choices: Array, near: Optimum, ceiling: float) -> Array:
        """A lower bound for each row of `choices`, by dual coordinate ascent from the prices of another optimum.

        A bound is not improved once it has passed `ceiling`.
        """
        count, dearer = len(near.prices), max(near.budget_price, 0.0)
        choices = np.hstack([choices, np.tile(np.arange(self.count, len(self.g)), (len(choices), 1))])
        paid = np.where(near.prices > 0, self.limits[1, :count], np.where(near.prices < 0, self.limits[0, :count], 0.0))
        constant = np.full(len(choices), self.constant - near.prices @ paid - (dearer and dearer * self.budget))
        g, beta = (
            (self.g + near.prices @ self.rows[:count])[choices],
            (self.beta + dearer) * (np.arange(choices.shape[1]) < choices.shape[1] + self.count - len(self.g)),
        )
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
                shrunk = np.sign(free) * np.maximum(np.abs(free) - beta[i] * own, 0)
                kinks[:, i] = np.clip(shrunk, *self.box[:, device])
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
