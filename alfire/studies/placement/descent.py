"""Moves the centres and the strengths of a layout together, under the limits, by SLSQP."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import lsq_linear, minimize

from alfire.linalg.sparse import entry_rows
from alfire.studies.placement.layout import NEARLY, Kind, Layout
from alfire.studies.placement.site import Site
from alfire.studies.placement.surrogate import Surrogate
from alfire.support.parallel import Array
from alfire.support.simplices import search_tree

STEP = 1e-6  # of the differences in a centre, as a share of the mesh's extent
# Balls keep this share of the extent more distance than they must, since SLSQP meets its constraints only nearly.
CLEARANCE = 1e-6
MOST_ITERATIONS, MOST_ROUNDS = 150, 6
SETTLED = 1e-9  # the change of the objective that ends a descent
# At a kink, or where the bounds cannot be kept, SLSQP goes on without gain. A round ends when in so many iterations
# neither the objective nor the violation has changed by a share: ROUGH to compare starts, FINE for the best.
PATIENCE, ROUGH, FINE = 8, 1e-3, 1e-6
# So many balls move at a time, with at most so many strengths. An iteration is dense in them, so its work grows with
# their cube.
MOST_MOVING, MOST_MOVING_STRENGTHS = 40, 240
OFF = 1e-9  # a strength below this share of a typical one is 0
NEIGHBOURS = 8  # each round watches a ball's distance to so many more: the nearest
FALLEN = 1e-3  # an objective that has fallen to this share of its unit gets another round, in a unit of its own
# Each round watches more places. These are their ranks by nearness to a limit: the nearest, and some more.
RANKS = np.append(np.arange(20), np.arange(20, 260, 6))


class _Stopped(Exception):
    """Ends a round before SLSQP would."""


def descend(
    surrogate: Surrogate,
    site: Site,
    kind: Kind,
    start: tuple[Array, Array],
    gain: float,
    should_stop: Callable[[], bool],
) -> Layout:
    """From centres and strengths. `gain` is ROUGH or FINE. `should_stop` is asked at each iteration."""
    layout = Layout(site.settled(start[0]), start[1], np.inf, np.inf, np.inf, np.zeros(0), np.zeros(surrogate.pieces))
    most = min(MOST_MOVING, MOST_MOVING_STRENGTHS // len(layout.strengths))
    for moving in _blocks(layout.centres, np.arange(len(layout.centres)), most):
        layout = Descent(surrogate, site, kind, layout, moving).run(gain, should_stop)
        if should_stop():
            break
    return layout


def _blocks(centres: Array, numbers: Array, most: int) -> list[Array]:
    """Neighbours, by halving along the longest side."""
    if len(numbers) <= most:
        return [numbers]
    along = centres[numbers, np.ptp(centres[numbers], axis=0).argmax()]
    return [
        block
        for half in np.array_split(numbers[np.argsort(along, kind="stable")], 2)
        for block in _blocks(centres, half, most)
    ]


class Descent:
    """The balls `moving` of a layout move. Within a round each strength keeps its sign.

    The unknowns are their centres and the sizes of their strengths, each over a typical one, the constants, the levels,
    and under a price on sizing each ball's peak.
    """

    def __init__(self, surrogate: Surrogate, site: Site, kind: Kind, start: Layout, moving: Array) -> None:
        self.surrogate, self.site, self.kind, self.moving = surrogate, site, kind, moving
        self.feet, self.all_strengths = start.centres.copy(), start.strengths.copy()
        centres, strengths, (low, high) = start.centres[moving], start.strengths[:, moving], kind.bounds
        self.shape, resting = centres.shape, np.delete(np.arange(len(self.feet)), moving)
        self.signs = np.where(strengths < 0 if low < 0 < high else np.full(strengths.shape, high <= 0), -1.0, 1.0)
        self.length = site.extent / len(self.feet) ** (1 / centres.shape[1])
        self.weights, self.others = kind.slots.weights[:, None], start.strengths[:, resting]
        # With this root, a whole schedule bends the objective about as much as a centre does.
        self.strength = (np.abs(start.strengths).mean() or 1 / self.weights.sum()) * len(self.weights) ** 0.5
        self.background = 0.0
        if len(resting):
            self.background = (self.weights * self.others) @ site.loads(self.feet[resting], kind.ball).T
        parts = [np.ravel(centres / self.length), np.ravel(np.abs(strengths) / self.strength), start.constants]
        parts += [0 * surrogate.level_costs, np.zeros(len(moving) * bool(kind.sizing))]
        self.x, ends = np.concatenate(parts), np.cumsum([len(part) for part in parts])
        self.sizes, self.constants, self.levels, self.peaks = (slice(*own) for own in pairwise(ends))
        self.pairs, self.watched, self.at = np.zeros((2, 0), int), np.zeros(0, int), np.zeros(0)
        self.unit = 1.0

    def run(self, gain: float, should_stop: Callable[[], bool]) -> Layout:
        self.gain, self.should_stop, surrogate = gain, should_stop, self.surrogate
        excess, start, signs = self._levelled(), self.x.copy(), self.signs
        for _ in range(MOST_ROUNDS):
            self.unit = self._size() or 1.0
            order = np.argsort(-excess, kind="stable")[RANKS[len(excess) > RANKS]]
            order = np.append(order, surrogate.worst_of_each_stage(excess))
            self.watched, self.at = np.union1d(self.watched, order), np.zeros(0)
            self.responses = np.reshape(
                [surrogate.response(*row) for row in surrogate.tangents(self.watched)[0]], (-1, surrogate.size)
            ).T.copy()
            self.pairs = np.unique(np.hstack([self.pairs, self._near_pairs(self.moving)]), axis=1)
            self._round()
            self._evaluate(self.x)
            fallen, unwatched = self._size() < FALLEN * self.unit, np.delete(self.excess, self.watched).max(initial=0)
            closest = self._distances(self._near_pairs(self.moving)).min(initial=np.inf)
            unseen = closest < self._distances(self.pairs).min(initial=self.kind.apart)
            adjoint = self._prices() + self.adjoint
            turned, excess = self._turn(adjoint), self._levelled()
            if should_stop() or not (fallen or unseen or turned or unwatched > NEARLY / 10):
                break
        if should_stop() and self._misfit() > 0:  # SLSQP passes through layouts that do not fit
            self.x, self.signs, self.at = start, signs, np.zeros(0)
            excess = self._levelled()
        misfit = self._misfit()
        violation = max(excess.max(initial=0), np.abs(self._balances(self.x)[0]).max(initial=0))
        value = self._objective(self.x)[0] * self.unit
        return Layout(self.feet, self.all_strengths, value, misfit, violation, adjoint, self.x[self.constants])

    def _turn(self, adjoint: Array) -> bool:
        """Give each strength that is 0 the other sign, if it would gain there. Returns whether any did."""
        slopes = (self.slopes[:, self.sizes].T @ adjoint).reshape(self.signs.shape) / (self.strength * self.weights)
        turns = (self.x[self.sizes].reshape(self.signs.shape) < OFF) & (slopes > self.kind.beta)
        if not (self.kind.bounds[0] < 0 < self.kind.bounds[1] and turns.any()):
            return False
        self.signs, self.at = np.where(turns, -self.signs, self.signs), np.zeros(0)
        return True

    def _misfit(self) -> float:
        gaps = self._distances(self._near_pairs(np.arange(len(self.feet)))) - self.kind.apart
        return -min(gaps.min(initial=0), (self.site.room(self.feet) - self.kind.ball.radius).min())

    def _levelled(self) -> Array:
        """Put the levels and the peaks at their best, and return the excesses."""
        self._evaluate(self.x)
        self.x[self.levels] = self.surrogate.levels(self.values)
        if self.kind.sizing:
            self.x[self.peaks] = self.x[self.sizes].reshape(self.signs.shape).max(axis=0)
        self._evaluate(self.x)
        return self.excess

    def _size(self) -> float:
        """Of the objective. A goal that is no square may have any origin, and counts by the state's scale."""
        terms = [(term, q) for term, q in zip(self.surrogate.terms, self.values) if term.slope]
        value = self._objective(self.x)[0] * self.unit - sum(term.cost(q) for term, q in terms)
        return abs(value) + self.surrogate.scale * sum(term.slope for term, _ in terms)

    def _round(self) -> None:
        """It moves `x`."""
        box: list[Any] = [(None, None)] * len(self.x)
        box[self.sizes] = np.sort(np.maximum(np.outer(self.signs, self.kind.bounds), 0), axis=1) / self.strength
        records: list[tuple[float, float]] = []
        origin = self._objective(self.x)[0] - 1

        def follow(x: Array) -> None:
            self.x = x.copy() if np.isfinite(x).all() else self.x
            slack = self._constraints(self.x)[0] + CLEARANCE * self.site.extent / self.length / 2
            slack[: len(self.watched)] += NEARLY / 2
            records.append((self._objective(self.x)[0] - origin, -slack.min(initial=0)))
            still = np.ptp(records[-PATIENCE - 1 :], axis=0) <= self.gain * np.abs(records[-1]) + SETTLED
            if self.should_stop() or (len(records) > PATIENCE and still[0] and (still[1] or not records[-1][1])):
                raise _Stopped

        kinds = {"ineq": self._constraints} | ({"eq": self._balances} if len(self._balances(self.x)[0]) else {})
        constraints = [
            {"type": k, "fun": lambda x, f=f: f(x)[0], "jac": lambda x, f=f: f(x)[1]} for k, f in kinds.items()
        ]
        options = {"maxiter": MOST_ITERATIONS, "ftol": SETTLED}
        keywords = {"jac": True, "bounds": box, "constraints": constraints, "options": options, "callback": follow}
        with suppress(_Stopped):
            result = minimize(self._objective, self.x, method="SLSQP", **keywords)
            self.x = result.x if np.isfinite(result.x).all() else self.x

    def _prices(self) -> Array:
        """What the limits and the balances add to the adjoint, with the prices that best cancel the gradient."""
        (values, slopes), balances = self._constraints(self.x), self._balances(self.x)[1]
        tight = np.flatnonzero(values < NEARLY)
        prices, least = np.zeros(len(values) + len(balances)), np.repeat([0, -np.inf], [len(tight), len(balances)])
        if len(least):
            found = lsq_linear(np.vstack([slopes[tight], balances]).T, self._objective(self.x)[1], (least, np.inf))
            prices[np.append(tight, len(values) + np.arange(len(balances)))] = self.unit * found.x
        limits = self.responses @ (prices[: len(self.watched)] * self.sides[self.watched] @ self.tangents)
        return limits - prices[len(values) :] @ self.surrogate.balances / self._amount

    def _near_pairs(self, some: Array) -> Array:
        """Two rows of the balls' numbers. Only these can collide soon with `some`."""
        ranks = list(range(1, min(NEIGHBOURS + 1, len(self.feet)) + 1))
        near = search_tree(self.feet).query(self.feet[some], ranks)[1]
        pairs = np.sort([np.repeat(some, near.shape[1]), near.ravel()], axis=0)
        return pairs[:, pairs[0] < pairs[1]]

    def _evaluate(self, x: Array) -> None:
        """`slopes` has the load's derivative in each unknown."""
        if np.array_equal(x, self.at):
            return
        (count, d), surrogate = self.shape, self.surrogate
        self.at, self.centres = x.copy(), self.length * x[: self.sizes.start].reshape(self.shape)
        strengths = self.signs * self.strength * x[self.sizes].reshape(self.signs.shape)
        self.feet[self.moving], self.all_strengths[:, self.moving] = self.site.settled(self.centres), strengths
        amounts, self.step = self.weights * strengths, STEP * self.site.extent
        self.moved, owners = (
            (self.centres[:, None] + self.step * np.eye(d)).reshape(-1, d),
            np.repeat(np.arange(count), d),
        )
        loads = self.site.loads(
            np.vstack([self.centres, self.moved]), self.kind.ball, np.append(np.arange(count), owners)
        )
        own = loads[:, :count]
        own.sum_duplicates()
        shifts = (loads[:, count:] - own[:, owners]) * (self.length / self.step)
        parts = [
            (shifts, np.arange(count * d), amounts[:, owners]),
            (
                own,
                self.sizes.start + np.arange(strengths.size).reshape(-1, count),
                self.signs * self.strength * self.weights,
            ),
        ]
        self.slopes = self._in_each_slot(parts)
        self.load = np.append(amounts @ own.T + self.background, x[self.constants])
        y = surrogate.state(self.load)
        self.values = surrogate.values(y, self.load)
        self.cost, self.adjoint = surrogate.cost(y, self.values)
        excess = surrogate.excess(self.values, x[self.levels])
        self.sides = np.where(surrogate.is_equality & (excess < 0), -1.0, 1.0)
        self.excess = self.sides * excess
        self.limits: tuple[Array, Array] | None = None

    def _in_each_slot(self, parts: list[tuple[sp.csc_matrix, Array, Array]]) -> sp.csc_matrix:
        """The load's slopes, from columns at the vertices with each one's unknown and its factor in each slot."""
        (slots, vertices), size, own = self.surrogate.shape, self.surrogate.size, np.arange(len(self.x))[self.constants]
        entries = [(np.ones(len(own)), np.arange(size - len(own), size), own)]
        for matrix, unknowns, factors in parts:
            columns, rows = entry_rows(matrix.T), vertices * np.arange(slots)[:, None] + matrix.indices
            entries.append(
                (factors[:, columns] * matrix.data, rows, np.broadcast_to(unknowns, factors.shape)[:, columns])
            )
        values, *places = (np.concatenate([part.ravel() for part in parts]) for parts in zip(*entries))
        return sp.csc_matrix((values, places), (size, len(self.x)))

    def _objective(self, x: Array) -> tuple[float, Array]:
        self._evaluate(x)
        sizes, kind, costs = np.abs(self.all_strengths), self.kind, self.surrogate.level_costs
        gradient = self.slopes.T @ self.adjoint
        gradient[self.sizes] += np.ravel(
            self.strength * self.weights * (kind.beta + kind.alpha * sizes[:, self.moving])
        )
        gradient[self.levels] += costs
        gradient[self.peaks] += self.strength * kind.sizing
        peaks = self.strength * x[self.peaks].sum() + np.abs(self.others).max(axis=0).sum()
        value = self.cost + np.sum(self.weights * (kind.beta + kind.alpha / 2 * sizes) * sizes) + kind.sizing * peaks
        return (value + costs @ x[self.levels]) / self.unit, gradient / self.unit

    def _distances(self, pairs: Array) -> Array:
        return np.linalg.norm(self.feet[pairs[0]] - self.feet[pairs[1]], axis=1)

    def _balances(self, x: Array) -> tuple[Array, Array]:
        """Values that must be 0, and their derivatives: the insulated pieces' balances, and the nets."""
        self._evaluate(x)
        balances, needed = self.surrogate.balances, self.surrogate.needed
        return (balances @ self.load - needed) / self._amount, (self.slopes.T @ balances.T).T / self._amount

    @property
    def _amount(self) -> float:
        """A typical one."""
        return self.strength * self.weights.mean()

    def _constraints(self, x: Array) -> tuple[Array, Array]:
        """Values that must be at least 0, and their derivatives: the limits, the edge, the neighbours, the totals."""
        self._evaluate(x)
        if self.limits is None:
            (count, d), kind, clearance = self.shape, self.kind, CLEARANCE * self.site.extent
            _, self.tangents, lifts = self.surrogate.tangents(self.watched)
            limits = self.tangents @ (self.slopes.T @ self.responses).T
            limits[:, self.levels] += lifts
            room, moved = np.split(self.site.room(np.vstack([self.centres, self.moved])), [count])
            edge = np.zeros((count, len(x)))
            edge[np.repeat(np.arange(count), d), np.arange(count * d)] = (moved - np.repeat(room, d)) / self.step
            distances = self._distances(self.pairs)
            ways = (self.feet[self.pairs[0]] - self.feet[self.pairs[1]]) / (distances[:, None] + 1e-300)
            ends = 1.0 * (self.pairs[0, :, None] == self.moving) - (self.pairs[1, :, None] == self.moving)
            apart = (ends[:, :, None] * ways[:, None]).reshape(len(ways), count * d)
            values = [
                -self.excess[self.watched],
                (room - kind.ball.radius - clearance) / self.length,
                (distances - kind.apart - clearance) / self.length,
            ]
            slopes = [-self.sides[self.watched, None] * limits, edge, np.pad(apart, ((0, 0), (0, len(x) - count * d)))]
            rows, most = self._totals
            self.limits = np.concatenate([*values, most - rows @ x]), np.vstack([*slopes, -rows])
        return self.limits

    @cached_property
    def _totals(self) -> tuple[Array, Array]:
        """`rows @ x <= most`: the bounds on the efforts, and each size below its ball's peak."""
        slots, (count, _), unknowns = self.kind.slots, self.shape, np.eye(len(self.x))
        rows = np.repeat(slots.sums, count, axis=1) @ unknowns[self.sizes]
        most = (slots.most / self.kind.effort - slots.sums @ np.abs(self.others).sum(axis=1)) / self.strength
        if not self.kind.sizing:
            return rows, most
        below = unknowns[self.sizes] - np.tile(unknowns[self.peaks], (len(self.weights), 1))
        return np.vstack([rows, below]), np.append(most, np.zeros(len(below)))
