"""Moves the centres and the strengths of a layout together, under the state bounds, by SLSQP."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import lsq_linear, minimize

from alfire.studies.placement.board import Ball, Board, Site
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
NEIGHBOURS = 8  # each round watches a ball's distance to so many more: the nearest
FALLEN = 1e-3  # an objective that has fallen to this share of its unit gets another round, in a unit of its own
# Each round watches more vertices. These are their ranks by nearness to a state bound: the nearest, and some more.
RANKS = np.append(np.arange(20), np.arange(20, 260, 6))
# A layout may break the state bounds by this share of the scale. The last solve mends that through the strengths.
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
    """`value` is the objective less a constant. `pull` is the Lagrangian's derivative in the load."""

    centres: Array
    strengths: Array
    value: float
    misfit: float  # by how much a ball leaves the region or enters another
    violation: float
    pull: Array

    @property
    def rank(self) -> tuple[bool, float, float]:
        return self.misfit > 0, self.violation * (self.violation > NEARLY), self.value


class _Stopped(Exception):
    """Ends a round before SLSQP would."""


class Descent:
    """Each strength keeps its sign. The unknowns are the centres and the strengths, each over its typical size."""

    def __init__(self, board: Board, site: Site, kind: Kind, centres: Array, strengths: Array) -> None:
        self.board, self.site, self.kind, self.shape = board, site, kind, centres.shape
        self.signs = (
            np.where(strengths < 0, -1.0, 1.0)
            if kind.bounds[0] < 0 < kind.bounds[1]
            else np.full(len(strengths), 1.0 if kind.bounds[1] > 0 else -1.0)
        )
        self.length, self.strength = (
            site.extent / len(centres) ** (1 / centres.shape[1]),
            np.abs(strengths).mean() or 1.0,
        )
        self.x = np.append(centres / self.length, np.abs(strengths) / self.strength)
        self.pairs, self.watched, self.at = np.zeros((2, 0), int), np.zeros(0, int), np.zeros(0)
        self.unit = 1.0

    def run(self, gain: float, should_stop: Callable[[], bool]) -> Layout:
        """`gain` is ROUGH or FINE. `should_stop` is asked at each iteration."""
        self.gain, self.should_stop = gain, should_stop
        ends = np.sort(np.maximum(np.outer(self.signs, self.kind.bounds), 0), axis=1) / self.strength
        box = [(None, None)] * (len(self.x) - len(ends)) + [tuple(pair) for pair in ends]
        constraints = [
            {"type": "ineq", "fun": lambda x: self._constraints(x)[0], "jac": lambda x: self._constraints(x)[1]}
        ]
        if self.kind.net is not None:
            row = np.pad(self.signs, (len(self.x) - len(ends), 0))
            constraints.append(
                {"type": "eq", "fun": lambda x: row @ x - self.kind.net / self.strength, "jac": lambda _: row}
            )
        for _ in range(MOST_ROUNDS):
            self.unit = self.unit * self._objective(self.x)[0] or 1.0
            excess = self.board.excess(self._evaluate(self.x))
            order = np.argsort(-excess, kind="stable")[RANKS[len(excess) > RANKS]]
            self.watched, self.at = np.union1d(self.watched, order[np.isfinite(excess[order])]), np.zeros(0)
            self.responses = np.reshape([self.board.response(v) for v in self.watched], (-1, self.board.size)).T.copy()
            self.pairs = np.unique(np.hstack([self.pairs, self._near_pairs()]), axis=1)
            prices = self._round(box, constraints)
            excess = self.board.excess(self._evaluate(self.x)) / self.board.scale
            fallen = self._objective(self.x)[0] < FALLEN
            gaps = self._distances(self._near_pairs()) - self.kind.apart
            unseen = gaps.min(initial=0) < min(0, self._distances(self.pairs).min(initial=np.inf) - self.kind.apart)
            if should_stop() or not (fallen or unseen or np.delete(excess, self.watched).max(initial=0) > NEARLY / 10):
                break
        misfit = -min(gaps.min(initial=0), (self.site.room(self.centres) - self.kind.ball.radius).min())
        pull = self.pull + self.responses @ (self.unit * prices[: len(self.watched)] * self._watched()[1])
        return Layout(
            self.feet, self.strengths, self._objective(self.x)[0] * self.unit, misfit, excess.max(initial=0), pull
        )

    def _round(self, box: list[Any], constraints: list[dict[str, Any]]) -> Array:
        """It moves `x`, and returns the prices of the watched vertices."""
        records: list[tuple[float, float]] = []

        def follow(x: Array) -> None:
            self.x = x.copy() if np.isfinite(x).all() else self.x
            slack = self._constraints(self.x)[0] + CLEARANCE * self.site.extent / self.length / 2
            slack[: len(self.watched)] += NEARLY / 2
            records.append((self._objective(self.x)[0], -slack.min(initial=0)))
            still = np.ptp(records[-PATIENCE - 1 :], axis=0) <= self.gain * np.abs(records[-1]) + SETTLED
            if self.should_stop() or (len(records) > PATIENCE and still[0] and (still[1] or not records[-1][1])):
                raise _Stopped

        options = {"maxiter": MOST_ITERATIONS, "ftol": SETTLED}
        keywords = {"jac": True, "bounds": box, "constraints": constraints, "options": options, "callback": follow}
        try:
            result = minimize(self._objective, self.x, method="SLSQP", **keywords)
        except _Stopped:
            return self._prices()
        self.x = result.x if np.isfinite(result.x).all() else self.x
        return getattr(result, "multipliers", np.zeros(len(self.watched)))[len(constraints) - 1 :]

    def _prices(self) -> Array:
        """Those with which the constraints that hold `x` best cancel the objective's gradient."""
        (values, slopes), gradient = self._constraints(self.x), self._objective(self.x)[1]
        prices, tight = np.zeros(len(values)), values < NEARLY
        if tight.any():
            prices[tight] = lsq_linear(slopes[tight].T, gradient, (0, np.inf)).x
        return prices

    def _near_pairs(self) -> Array:
        """Two rows of the balls' numbers. Only these can collide soon."""
        count = len(self.feet)
        near = search_tree(self.feet).query(self.feet, list(range(1, min(NEIGHBOURS + 1, count) + 1)))[1]
        pairs = np.sort([np.repeat(np.arange(count), near.shape[1]), near.ravel()], axis=0)
        return pairs[:, pairs[0] < pairs[1]]

    def _evaluate(self, x: Array) -> Array:
        """The state. `slopes` has the load's derivative in each unknown."""
        if not np.array_equal(x, self.at):
            count, d = self.shape
            self.at, self.centres = x.copy(), self.length * x[:-count].reshape(self.shape)
            self.strengths, self.step = self.signs * self.strength * x[-count:], STEP * self.site.extent
            self.feet = self.site.settled(self.centres)
            self.moved = (self.centres[:, None] + self.step * np.eye(d)).reshape(-1, d)
            like = np.append(np.arange(count), np.repeat(np.arange(count), d))
            loads = self.site.loads(np.vstack([self.centres, self.moved]), self.kind.ball, like)
            own = loads[:, :count]
            along = (loads[:, count:] - own[:, np.repeat(np.arange(count), d)]) @ sp.diags(
                np.repeat(self.strengths, d) * self.length / self.step
            )
            self.slopes = sp.hstack([along, own @ sp.diags(self.signs * self.strength)], "csc")
            self.y = self.board.state(own @ self.strengths)
            self.cost, self.pull = self.board.cost(self.y)
            self.limits: tuple[Array, Array] | None = None
        return self.y

    def _objective(self, x: Array) -> tuple[float, Array]:
        self._evaluate(x)
        sizes, beta, alpha = np.abs(self.strengths), self.board.beta, self.kind.alpha
        gradient = self.slopes.T @ self.pull
        gradient[-len(sizes) :] += self.strength * (beta + alpha * sizes)
        return (self.cost + (beta + alpha / 2 * sizes) @ sizes) / self.unit, gradient / self.unit

    def _watched(self) -> tuple[Array, Array]:
        """The watched vertices' excess over the nearer bound, and its derivative in their states."""
        board, watched = self.board, self.watched
        sides = (
            np.where(self.y[watched] - board.ceiling[watched] > board.floor[watched] - self.y[watched], 1, -1)
            / board.scale
        )
        return board.excess(self.y)[watched] / board.scale, sides

    def _distances(self, pairs: Array) -> Array:
        return np.linalg.norm(self.feet[pairs[0]] - self.feet[pairs[1]], axis=1)

    def _constraints(self, x: Array) -> tuple[Array, Array]:
        """Values that must be at least 0, and their derivatives: the state, the edge, the neighbours, the budget."""
        self._evaluate(x)
        if self.limits is None:
            (count, d), kind, clearance = self.shape, self.kind, CLEARANCE * self.site.extent
            excess, sides = self._watched()
            room, moved = np.split(self.site.room(np.vstack([self.centres, self.moved])), [count])
            edge = np.zeros((count, len(x)))
            edge[np.repeat(np.arange(count), d), np.arange(count * d)] = (moved - np.repeat(room, d)) / self.step
            distances = self._distances(self.pairs)
            ways, apart = (
                (self.feet[self.pairs[0]] - self.feet[self.pairs[1]]) / (distances[:, None] + 1e-300),
                np.zeros((len(distances), count, d)),
            )
            apart[np.arange(len(ways)), self.pairs[0]], apart[np.arange(len(ways)), self.pairs[1]] = ways, -ways
            values = [
                -excess,
                (room - kind.ball.radius - clearance) / self.length,
                (distances - kind.apart - clearance) / self.length,
            ]
            slopes = [
                -(self.slopes.T @ self.responses * sides).T,
                edge,
                np.pad(apart.reshape(len(ways), count * d), ((0, 0), (0, count))),
            ]
            if kind.budget is not None:
                values.append(np.array([kind.budget / self.strength - x[-count:].sum()]))
                slopes.append(np.pad(-np.ones((1, count)), ((0, 0), (count * d, 0))))
            self.limits = np.concatenate(values), np.vstack(slopes)
        return self.limits
