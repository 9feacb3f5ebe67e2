"""Moves the centres and the strengths of a layout together, under the limits, by SLSQP."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import lsq_linear, minimize

from alfire.studies.placement.site import Ball, Site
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
MOST_MOVING = 40  # balls at a time. An iteration is dense in them, so its work grows with their cube.
NEIGHBOURS = 8  # each round watches a ball's distance to so many more: the nearest
FALLEN = 1e-3  # an objective that has fallen to this share of its unit gets another round, in a unit of its own
# Each round watches more places. These are their ranks by nearness to a limit: the nearest, and some more.
RANKS = np.append(np.arange(20), np.arange(20, 260, 6))
# A layout may break the limits by this share of the scale. The last solve mends that through the strengths.
NEARLY = 1e-4


@dataclass(frozen=True)
class Kind:
    """What the balls share, at unit size. `apart` is the least distance of two centres."""

    ball: Ball
    apart: float
    bounds: tuple[float, float]
    alpha: float
    budget: float | None
    net: float | None


@dataclass(frozen=True)
class Layout:
    """`value` is the objective less a constant. `adjoint` is the Lagrangian's derivative in the load.

    `constants` are those of the insulated pieces.
    """

    centres: Array
    strengths: Array
    value: float
    misfit: float  # by how much a ball leaves the region or enters another
    violation: float
    adjoint: Array
    constants: Array

    @property
    def rank(self) -> tuple[bool, float, float]:
        return self.misfit > 0, self.violation * (self.violation > NEARLY), self.value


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
    layout = Layout(
        site.settled(start[0]), start[1], np.inf, np.inf, np.inf, np.zeros(0), np.zeros(len(surrogate.needed))
    )
    for moving in _blocks(layout.centres, np.arange(len(layout.centres))):
        layout = Descent(surrogate, site, kind, layout, moving).run(gain, should_stop)
        if should_stop():
            break
    return layout


def _blocks(centres: Array, numbers: Array) -> list[Array]:
    """Neighbours, by halving along the longest side."""
    if len(numbers) <= MOST_MOVING:
        return [numbers]
    along = centres[numbers, np.ptp(centres[numbers], axis=0).argmax()]
    return [
        block
        for half in np.array_split(numbers[np.argsort(along, kind="stable")], 2)
        for block in _blocks(centres, half)
    ]


class Descent:
    """The balls `moving` of a layout move, and each strength keeps its sign.

    The unknowns are their centres and their strengths, each over its typical size, the constants and the levels.
    """

    def __init__(self, surrogate: Surrogate, site: Site, kind: Kind, start: Layout, moving: Array) -> None:
        self.surrogate, self.site, self.kind, self.moving = surrogate, site, kind, moving
        self.feet, self.all_strengths = start.centres.copy(), start.strengths.copy()
        centres, strengths, (low, high) = start.centres[moving], start.strengths[moving], kind.bounds
        self.shape, resting = centres.shape, np.delete(np.arange(len(self.feet)), moving)
        self.signs = np.where(strengths < 0 if low < 0 < high else np.full(len(moving), high <= 0), -1.0, 1.0)
        self.length = site.extent / len(self.feet) ** (1 / centres.shape[1])
        self.strength, self.others = np.abs(start.strengths).mean() or 1.0, start.strengths[resting]
        self.background = site.loads(self.feet[resting], kind.ball) @ self.others if len(resting) else 0.0
        self.sizes = slice(centres.size, centres.size + len(moving))
        self.levels = slice(self.sizes.stop + len(start.constants), None)
        ends = [start.constants, 0 * surrogate.level_costs]
        self.x = np.concatenate([np.ravel(centres / self.length), np.abs(strengths) / self.strength, *ends])
        self.pairs, self.watched, self.at = np.zeros((2, 0), int), np.zeros(0, int), np.zeros(0)
        self.unit = 1.0

    def run(self, gain: float, should_stop: Callable[[], bool]) -> Layout:
        self.gain, self.should_stop, surrogate = gain, should_stop, self.surrogate
        box: list[Any] = [(None, None)] * len(self.x)
        box[self.sizes] = np.sort(np.maximum(np.outer(self.signs, self.kind.bounds), 0), axis=1) / self.strength
        excess, start = self._levelled(), self.x.copy()
        for _ in range(MOST_ROUNDS):
            self.unit = self._size() or 1.0
            order = np.argsort(-excess, kind="stable")[RANKS[len(excess) > RANKS]]
            self.watched, self.at = np.union1d(self.watched, order), np.zeros(0)
            self.responses = np.reshape(
                [surrogate.response(*row) for row in surrogate.tangents(self.watched)[0]], (-1, surrogate.size)
            ).T.copy()
            self.pairs = np.unique(np.hstack([self.pairs, self._near_pairs(self.moving)]), axis=1)
            self._round(box)
            self._evaluate(self.x)
            fallen, unwatched = self._size() < FALLEN * self.unit, np.delete(self.excess, self.watched).max(initial=0)
            closest = self._distances(self._near_pairs(self.moving)).min(initial=np.inf)
            unseen = closest < self._distances(self.pairs).min(initial=self.kind.apart)
            prices, excess = self._prices(), self._levelled()
            if should_stop() or not (fallen or unseen or unwatched > NEARLY / 10):
                break
        if should_stop() and self._misfit() > 0:  # SLSQP passes through layouts that do not fit
            self.x = start
            excess = self._levelled()
        misfit = self._misfit()
        violation = max(excess.max(initial=0), np.abs(self._balances(self.x)[0]).max(initial=0))
        value, constants = self._objective(self.x)[0] * self.unit, self.x[self.sizes.stop : self.levels.start]
        return Layout(self.feet, self.all_strengths, value, misfit, violation, self.adjoint + prices, constants)

    def _misfit(self) -> float:
        gaps = self._distances(self._near_pairs(np.arange(len(self.feet)))) - self.kind.apart
        return -min(gaps.min(initial=0), (self.site.room(self.feet) - self.kind.ball.radius).min())

    def _levelled(self) -> Array:
        """Put the levels at their best, and return the excesses."""
        self._evaluate(self.x)
        self.x[self.levels] = self.surrogate.levels(self.values)
        self._evaluate(self.x)
        return self.excess

    def _size(self) -> float:
        """Of the objective. A goal that is no square may have any origin, and counts by the state's scale."""
        terms = [(term, q) for term, q in zip(self.surrogate.terms, self.values) if term.slope]
        value = self._objective(self.x)[0] * self.unit - sum(term.cost(q) for term, q in terms)
        return abs(value) + self.surrogate.scale * sum(term.slope for term, _ in terms)

    def _round(self, box: list[Any]) -> None:
        """It moves `x`."""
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
        return limits - prices[len(values) :][: len(self.surrogate.needed)] @ self.surrogate.balances / self.strength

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
        self.strengths, self.step = self.signs * self.strength * x[self.sizes], STEP * self.site.extent
        self.feet[self.moving], self.all_strengths[self.moving] = self.site.settled(self.centres), self.strengths
        self.moved, owners = (
            (self.centres[:, None] + self.step * np.eye(d)).reshape(-1, d),
            np.repeat(np.arange(count), d),
        )
        loads = self.site.loads(
            np.vstack([self.centres, self.moved]), self.kind.ball, np.append(np.arange(count), owners)
        )
        own = loads[:, :count]
        along = (loads[:, count:] - own[:, owners]) @ sp.diags(self.strengths[owners] * self.length / self.step)
        rest = [sp.csc_matrix(surrogate.springs.T), sp.csc_matrix((surrogate.size, len(surrogate.levelled)))]
        self.slopes = sp.hstack([along, own @ sp.diags(self.signs * self.strength), *rest], "csc")
        self.load = own @ self.strengths + self.background
        y = surrogate.state(self.load + x[self.sizes.stop : self.levels.start] @ surrogate.springs)
        self.values = surrogate.values(y, self.load)
        self.cost, self.adjoint = surrogate.cost(y, self.values)
        excess = surrogate.excess(self.values, x[self.levels])
        self.sides = np.where(surrogate.is_equality & (excess < 0), -1.0, 1.0)
        self.excess = self.sides * excess
        self.limits: tuple[Array, Array] | None = None

    def _objective(self, x: Array) -> tuple[float, Array]:
        self._evaluate(x)
        sizes, beta, alpha, costs = (
            np.abs(self.all_strengths),
            self.surrogate.beta,
            self.kind.alpha,
            self.surrogate.level_costs,
        )
        gradient = self.slopes.T @ self.adjoint
        gradient[self.sizes] += self.strength * (beta + alpha * sizes[self.moving])
        gradient[self.levels] += costs
        return (
            self.cost + (beta + alpha / 2 * sizes) @ sizes + costs @ x[self.levels]
        ) / self.unit, gradient / self.unit

    def _distances(self, pairs: Array) -> Array:
        return np.linalg.norm(self.feet[pairs[0]] - self.feet[pairs[1]], axis=1)

    def _balances(self, x: Array) -> tuple[Array, Array]:
        """Values that must be 0, and their derivatives: each insulated piece's balance, and a net that is not one."""
        self._evaluate(x)
        balances, net = self.surrogate.balances, self.kind.net
        values, slopes = balances @ self.load - self.surrogate.needed, (self.slopes.T @ balances.T).T
        slopes[:, self.sizes.stop :] = 0
        if net is not None and not np.allclose(balances.sum(axis=0), 1):
            row = np.zeros(len(x))
            row[self.sizes] = self.signs * self.strength
            values, slopes = np.append(values, self.all_strengths.sum() - net), np.vstack([slopes, row])
        return values / self.strength, slopes / self.strength

    def _constraints(self, x: Array) -> tuple[Array, Array]:
        """Values that must be at least 0, and their derivatives: the limits, the edge, the neighbours, the budget."""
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
            if kind.budget is not None:
                values.append(
                    np.array([(kind.budget - np.abs(self.others).sum()) / self.strength - x[self.sizes].sum()])
                )
                slopes.append(np.zeros((1, len(x))))
                slopes[-1][0, self.sizes] = -1
            self.limits = np.concatenate(values), np.vstack(slopes)
        return self.limits
