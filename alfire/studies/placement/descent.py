"""Moves the centres and the strengths of a layout together, under the limits, by SLSQP."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import lsq_linear, minimize

from alfire.mesh.simplices import search_tree
from alfire.studies.placement.layout import NEARLY, DeviceKind, Layout
from alfire.studies.placement.site import Site
from alfire.studies.placement.surrogate import Surrogate
from alfire.studies.placement.unknowns import CLEARANCE, Trial, Unknowns, Watch
from alfire.support.parallel import Array

MOST_ITERATIONS, MOST_ROUNDS = 150, 6
SETTLED = 1e-9  # the change of the objective that ends a descent
# At a kink, or where the bounds cannot be kept, SLSQP goes on without gain. A round ends when in so many iterations
# neither the objective nor the violation has changed by a share: ROUGH to compare starts, FINE for the best.
PATIENCE, ROUGH, FINE = 8, 1e-3, 1e-6
# So many balls move at a time, with at most so many strengths. An iteration is dense in them, so its work grows with
# their cube.
MOST_MOVING, MOST_MOVING_STRENGTHS = 40, 240
OFF = 1e-9  # a strength below this share of a typical one is 0, and so is a load
NEIGHBOURS = 8  # each round watches a ball's distance to so many more: the nearest
FALLEN = 1e-3  # an objective that has fallen to this share of its unit gets another round, in a unit of its own
# Each round watches more places. These are their ranks by nearness to a limit: the nearest, and some more.
RANKS = np.append(np.arange(20), np.arange(20, 260, 6))


class _Stopped(Exception):
    """Ends a round before SLSQP would."""


def descend(
    surrogate: Surrogate,
    site: Site,
    kind: DeviceKind,
    start: tuple[Array, Array],
    gain: float,
    should_stop: Callable[[], bool],
) -> Layout:
    """From centres and strengths. `gain` is ROUGH or FINE. `should_stop` is asked at each iteration."""
    layout = Layout(site.settled(start[0]), start[1], np.inf, np.inf, np.inf, np.zeros(0), np.zeros(surrogate.pieces))
    most = min(MOST_MOVING, MOST_MOVING_STRENGTHS // len(layout.strengths))
    for moving in _blocks(layout.centres, np.arange(len(layout.centres)), most):
        layout = Descent(Unknowns(surrogate, site, kind, layout, moving), gain, should_stop).run()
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
    """It goes in rounds, each of which watches more limits. Within a round each strength keeps its sign."""

    trial: Trial

    def __init__(self, unknowns: Unknowns, gain: float, should_stop: Callable[[], bool]) -> None:
        self.unknowns, self.gain, self.should_stop = unknowns, gain, should_stop
        self.surrogate, self.site, self.kind = unknowns.surrogate, unknowns.site, unknowns.kind
        self.watch = Watch(np.zeros(0, int), np.zeros(0), np.zeros((2, 0), int))
        self._settle(unknowns.start, unknowns.signs)

    def run(self) -> Layout:
        own = self.unknowns
        for _ in range(MOST_ROUNDS):
            self._watch_more()
            unit = self._size() or 1.0
            trial = self._round(unit)
            fallen, unwatched = self._size() < FALLEN * unit, np.delete(trial.excess, self.watch.places).max(initial=0)
            closest = trial.distances(self._near_pairs(own.moving)).min(initial=np.inf)
            unseen = closest < trial.distances(self.watch.pairs).min(initial=self.kind.apart)
            adjoint = trial.adjoint + self._prices(unit)
            turns = self._turns(adjoint)
            self._settle(trial.x, np.where(turns, -trial.signs, trial.signs))
            if self.should_stop() or not (fallen or unseen or turns.any() or unwatched > NEARLY / 10):
                break
        if self._is_idle() or (self.should_stop() and self._misfit() > 0):  # SLSQP passes through such layouts
            self._settle(own.start, own.signs)
        trial = self.trial
        violation = max(trial.excess.max(initial=0), np.abs(trial.balances()).max(initial=0))
        violation = np.inf if self._is_idle() else violation
        constants = trial.x[own.constants]
        return Layout(trial.feet, trial.strengths, trial.objective, self._misfit(), violation, adjoint, constants)

    def _at(self, x: Array) -> Trial:
        if not np.array_equal(x, self.trial.x):
            self.trial = Trial(self.unknowns, x, self.trial.signs)
        return self.trial

    def _settle(self, x: Array, signs: Array) -> None:
        """There, with the levels and the peaks at their best."""
        own, x = self.unknowns, x.copy()
        self.trial = Trial(own, x, signs)
        x[own.epigraphs] = self.surrogate.epigraphs(self.trial.values)
        if self.kind.sizing:
            x[own.peaks] = self.trial.sizes.max(axis=0)
        self._at(x)

    def _watch_more(self) -> None:
        surrogate, excess = self.surrogate, self.trial.excess
        nearest = np.argsort(-excess, kind="stable")[RANKS[len(excess) > RANKS]]
        places = np.union1d(self.watch.places, np.append(nearest, surrogate.worst_of_each_stage(excess)))
        responses = np.reshape(
            [surrogate.response(*row) for row in surrogate.tangents(places)[0]], (-1, surrogate.size)
        )
        pairs = np.unique(np.hstack([self.watch.pairs, self._near_pairs(self.unknowns.moving)]), axis=1)
        self.watch = Watch(places, responses.T.copy(), pairs)

    def _size(self) -> float:
        """Of the objective. A goal that is no square may have any origin, and counts by the state's scale."""
        terms = [(term, q) for term, q in zip(self.surrogate.terms, self.trial.values) if term.slope]
        value = self.trial.objective - sum(term.cost(q) for term, q in terms)
        return abs(value) + self.surrogate.scale * sum(term.slope for term, _ in terms)

    def _round(self, unit: float) -> Trial:
        """With the objective in this `unit`."""
        at, watch, last, origin = self._at, self.watch, self.trial.x, self.trial.objective / unit - 1
        records: list[tuple[float, float]] = []

        def follow(x: Array) -> None:
            nonlocal last
            last = x.copy() if np.isfinite(x).all() else last
            slack = at(last).slacks(watch) + CLEARANCE * self.site.extent / self.unknowns.length / 2
            slack[: len(watch.places)] += NEARLY / 2
            records.append((at(last).objective / unit - origin, -slack.min(initial=0)))
            still = np.ptp(records[-PATIENCE - 1 :], axis=0) <= self.gain * np.abs(records[-1]) + SETTLED
            if self.should_stop() or (len(records) > PATIENCE and still[0] and (still[1] or not records[-1][1])):
                raise _Stopped

        constraints = [
            {"type": "ineq", "fun": lambda x: at(x).slacks(watch), "jac": lambda x: at(x).slack_slopes(watch)}
        ]
        if len(self.surrogate.needed):
            constraints.append(
                {"type": "eq", "fun": lambda x: at(x).balances(), "jac": lambda x: at(x).balance_slopes()}
            )
        with suppress(_Stopped):
            result = minimize(
                lambda x: at(x).objective / unit,
                last,
                method="SLSQP",
                jac=lambda x: at(x).gradient() / unit,
                bounds=self.unknowns.box(self.trial.signs),
                constraints=constraints,
                options={"maxiter": MOST_ITERATIONS, "ftol": SETTLED},
                callback=follow,
            )
            last = result.x if np.isfinite(result.x).all() else last
        return at(last)

    def _prices(self, unit: float) -> Array:
        """What the limits and the balances add to the adjoint, with the prices that best cancel the gradient."""
        trial, watch = self.trial, self.watch
        slacks, balances = trial.slacks(watch), trial.balance_slopes()
        tight = np.flatnonzero(slacks < NEARLY)
        prices, least = np.zeros(len(slacks) + len(balances)), np.repeat([0, -np.inf], [len(tight), len(balances)])
        if len(least):
            slopes = np.vstack([trial.slack_slopes(watch)[tight], balances])
            with np.errstate(invalid="ignore"):  # SciPy tries, and rejects, an infinite step along an unbounded price
                found = lsq_linear(slopes.T, trial.gradient() / unit, (least, np.inf))
            prices[np.append(tight, len(slacks) + np.arange(len(balances)))] = unit * found.x
        duals = prices[: len(watch.places)] * trial.sides[watch.places] @ self.surrogate.tangents(watch.places)[1]
        return watch.responses @ duals - prices[len(slacks) :] @ self.surrogate.balances / self.unknowns.amount

    def _turns(self, adjoint: Array) -> Array:
        """Which strengths are 0, and would gain with the other sign."""
        own, trial, (low, high) = self.unknowns, self.trial, self.kind.bounds
        slopes = (trial.slopes[:, own.sizes].T @ adjoint).reshape(trial.signs.shape) / (own.strength * own.weights)
        return (trial.sizes < OFF) & (slopes > self.kind.beta) & (low < 0 < high)

    def _is_idle(self) -> bool:
        """Whether all balls lie between Dirichlet vertices, where they can spend a net but are no devices."""
        return not self.site.loads(self.trial.feet, self.kind.ball)[self.surrogate.free].sum() > OFF

    def _misfit(self) -> float:
        feet = self.trial.feet
        gaps = self.trial.distances(self._near_pairs(np.arange(len(feet)))) - self.kind.apart
        return -min(gaps.min(initial=0), (self.site.room(feet) - self.kind.ball.radius).min())

    def _near_pairs(self, some: Array) -> Array:
        """Two rows of the balls' numbers. Only these can collide soon with `some`."""
        feet = self.trial.feet
        near = search_tree(feet).query(feet[some], list(range(1, min(NEIGHBOURS + 1, len(feet)) + 1)))[1]
        pairs = np.sort([np.repeat(some, near.shape[1]), near.ravel()], axis=0)
        return pairs[:, pairs[0] < pairs[1]]
