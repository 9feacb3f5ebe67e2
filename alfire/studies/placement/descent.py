"""Optimises the centres and the strengths of a layout together, subject to the limits, by SLSQP."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import lsq_linear, minimize

from alfire.mesh.simplices import search_tree
from alfire.studies.placement.layout import VIOLATION_TOLERANCE, DeviceKind, Layout
from alfire.studies.placement.site import Site
from alfire.studies.placement.surrogate import Surrogate
from alfire.studies.placement.unknowns import CLEARANCE, Trial, Unknowns, WorkingSet
from alfire.support.parallel import Array

MAX_ITERATIONS, MAX_ROUNDS = 150, 6
OBJECTIVE_TOLERANCE = 1e-9  # SLSQP stops when the scaled objective changes by less than this
# At a kink, or where the limits cannot be met, SLSQP continues without progress. So a round ends when this many
# iterations have changed neither the objective nor the violation by more than a relative tolerance.
STALL_ITERATIONS = 8
ROUGH, FINE = 1e-3, 1e-6  # that tolerance, for comparing starts and for polishing the best layout
# The largest numbers of balls and of strengths that are optimised together. SLSQP's linear algebra is dense, so its
# work grows with the cube of these numbers.
MAX_MOVING_BALLS, MOST_MOVING_STRENGTHS = 40, 240
NEGLIGIBLE_STRENGTH = 1e-9  # a strength or a load below this fraction of a typical one counts as 0
NEIGHBOURS = 8  # each round adds the spacing constraints between a ball and this many nearest neighbours
RESCALE_FRACTION = 1e-3  # if the objective falls to this fraction of its scale, it is rescaled for another round
# Each round adds the inequalities at these positions, in order of falling violation, to the working set: the worst,
# and a sample of the next.
ADDED_RANKS = np.append(np.arange(20), np.arange(20, 260, 6))
# An inequality outside the working set that is violated by more than this causes another round.
UNWATCHED_TOLERANCE = VIOLATION_TOLERANCE / 10


class _Stopped(Exception):
    """Raised from SLSQP's callback to end a round early."""


def descend(
    surrogate: Surrogate,
    site: Site,
    kind: DeviceKind,
    start: tuple[Array, Array],
    stall_tolerance: float,
    should_stop: Callable[[], bool],
) -> Layout:
    """Return a locally optimised layout. Many balls are optimised in blocks of neighbours, one block after another.

    Args:
        surrogate, site, kind: the linearised model, the control region and the balls' shared properties.
        start: the initial centres and strengths.
        stall_tolerance: `ROUGH` or `FINE`.
        should_stop: called at each iteration. If it returns True, the descent ends early.
    """
    layout = Layout(
        site.project_to_wall(start[0]), start[1], np.inf, np.inf, np.inf, np.zeros(0), np.zeros(surrogate.neumann_count)
    )
    block_size = min(MAX_MOVING_BALLS, MOST_MOVING_STRENGTHS // len(layout.strengths))
    for moving in _blocks(layout.centres, np.arange(len(layout.centres)), block_size):
        layout = Descent(Unknowns(surrogate, site, kind, layout, moving), stall_tolerance, should_stop).run()
        if should_stop():
            break
    return layout


def _blocks(centres: Array, indices: Array, block_size: int) -> list[Array]:
    """Split the balls `indices` into blocks of at most `block_size`, by recursive coordinate bisection."""
    if len(indices) <= block_size:
        return [indices]
    along = centres[indices, np.ptp(centres[indices], axis=0).argmax()]
    return [
        block
        for half in np.array_split(indices[np.argsort(along, kind="stable")], 2)
        for block in _blocks(centres, half, block_size)
    ]


class Descent:
    """The local optimisation of one block of balls, in rounds of SLSQP.

    Each round adds constraints to the working set `watch`. Within a round each strength keeps its sign, which makes the
    L1 cost smooth.
    """

    trial: Trial

    def __init__(self, unknowns: Unknowns, stall_tolerance: float, should_stop: Callable[[], bool]) -> None:
        self.unknowns, self.stall_tolerance, self.should_stop = unknowns, stall_tolerance, should_stop
        self.surrogate, self.site, self.kind = unknowns.surrogate, unknowns.site, unknowns.kind
        self.watch = WorkingSet(np.zeros(0, int), np.zeros(0), np.zeros((2, 0), int))
        self._move_to(unknowns.start, unknowns.signs)

    def run(self) -> Layout:
        """Run rounds until no constraint was missed and no sign or scale has to change, and return the layout.

        The rounds also end after MAX_ROUNDS, or when `should_stop` returns True.
        """
        unknowns = self.unknowns
        for _ in range(MAX_ROUNDS):
            self._extend_working_set()
            unit = self._objective_scale() or 1.0
            trial = self._round(unit)
            fallen, missed_violation = (
                self._objective_scale() < RESCALE_FRACTION * unit,
                np.delete(trial.excess, self.watch.places).max(initial=0),
            )
            closest = trial.distances(self._near_pairs(unknowns.moving)).min(initial=np.inf)
            missed_pair = closest < trial.distances(self.watch.pairs).min(initial=self.kind.min_distance)
            adjoint = trial.adjoint + self._constraint_adjoint(unit)
            flips = self._sign_flips(adjoint)
            self._move_to(trial.x, np.where(flips, -trial.signs, trial.signs))
            if self.should_stop() or not (
                fallen or missed_pair or flips.any() or missed_violation > UNWATCHED_TOLERANCE
            ):
                break
        # SLSQP passes through layouts that have no effect or do not fit. Fall back to the start if it ended on one.
        if self._has_no_effect() or (self.should_stop() and self._misfit() > 0):
            self._move_to(unknowns.start, unknowns.signs)
        trial = self.trial
        violation = max(trial.excess.max(initial=0), np.abs(trial.balances()).max(initial=0))
        violation = np.inf if self._has_no_effect() else violation
        constants = trial.x[unknowns.constants]
        return Layout(
            trial.all_centres, trial.strengths, trial.objective, self._misfit(), violation, adjoint, constants
        )

    def _at(self, x: Array) -> Trial:
        """Return the trial point at the variables `x` of `Unknowns`, reusing the last one if `x` is unchanged."""
        if not np.array_equal(x, self.trial.x):
            self.trial = Trial(self.unknowns, x, self.trial.signs)
        return self.trial

    def _move_to(self, x: Array, signs: Array) -> None:
        """Make `x` the current trial point, with optimal values for its epigraph variables and peak strengths."""
        unknowns, x = self.unknowns, x.copy()
        self.trial = Trial(unknowns, x, signs)
        x[unknowns.epigraphs] = self.surrogate.epigraphs(self.trial.values)
        if self.kind.sizing:
            x[unknowns.peaks] = self.trial.sizes.max(axis=0)
        self._at(x)

    def _extend_working_set(self) -> None:
        """Add the most nearly violated inequalities and the closest pairs of balls to the working set."""
        surrogate, excess = self.surrogate, self.trial.excess
        nearest = np.argsort(-excess, kind="stable")[ADDED_RANKS[len(excess) > ADDED_RANKS]]
        places = np.union1d(self.watch.places, np.append(nearest, surrogate.worst_of_each_stage(excess)))
        responses = np.reshape(
            [surrogate.response(*row) for row in surrogate.tangents(places)[0]], (-1, surrogate.size)
        )
        pairs = np.unique(np.hstack([self.watch.pairs, self._near_pairs(self.unknowns.moving)]), axis=1)
        self.watch = WorkingSet(places, responses.T.copy(), pairs)

    def _objective_scale(self) -> float:
        """Return the objective's scale. A non-quadratic goal has any offset, so it counts by the state's scale."""
        terms = [(term, q) for term, q in zip(self.surrogate.terms, self.trial.values) if term.slope]
        value = self.trial.objective - sum(term.cost(q) for term, q in terms)
        return abs(value) + self.surrogate.scale * sum(term.slope for term, _ in terms)

    def _round(self, unit: float) -> Trial:
        """Run SLSQP on the working set, with the objective divided by `unit`, and return its last finite iterate."""
        at, watch, last, origin = self._at, self.watch, self.trial.x, self.trial.objective / unit - 1
        history: list[tuple[float, float]] = []

        def follow(x: Array) -> None:
            """Record the objective and the violation. Raise `_Stopped` if both have stalled, or on request."""
            nonlocal last
            last = x.copy() if np.isfinite(x).all() else last
            slack = at(last).slacks(watch) + CLEARANCE * self.site.extent / self.unknowns.length / 2
            slack[: len(watch.places)] += VIOLATION_TOLERANCE / 2
            history.append((at(last).objective / unit - origin, -slack.min(initial=0)))
            stalled = (
                np.ptp(history[-STALL_ITERATIONS - 1 :], axis=0)
                <= self.stall_tolerance * np.abs(history[-1]) + OBJECTIVE_TOLERANCE
            )
            if self.should_stop() or (
                len(history) > STALL_ITERATIONS and stalled[0] and (stalled[1] or not history[-1][1])
            ):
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
                options={"maxiter": MAX_ITERATIONS, "ftol": OBJECTIVE_TOLERANCE},
                callback=follow,
            )
            last = result.x if np.isfinite(result.x).all() else last
        return at(last)

    def _constraint_adjoint(self, unit: float) -> Array:
        """Return the constraints' part of the Lagrangian's derivative with respect to the load.

        The multipliers of the active limits and the balance equations are least-squares estimates.
        """
        trial, watch = self.trial, self.watch
        slacks, balances = trial.slacks(watch), trial.balance_slopes()
        active = np.flatnonzero(slacks < VIOLATION_TOLERANCE)
        multipliers, lower_bounds = (
            np.zeros(len(slacks) + len(balances)),
            np.repeat([0, -np.inf], [len(active), len(balances)]),
        )
        if len(lower_bounds):
            slopes = np.vstack([trial.slack_slopes(watch)[active], balances])
            with np.errstate(invalid="ignore"):  # SciPy tries, and rejects, an infinite step along an unbounded price
                fit = lsq_linear(slopes.T, trial.gradient() / unit, (lower_bounds, np.inf))
            multipliers[np.append(active, len(slacks) + np.arange(len(balances)))] = unit * fit.x
        duals = multipliers[: len(watch.places)] * trial.sides[watch.places] @ self.surrogate.tangents(watch.places)[1]
        return watch.responses @ duals - multipliers[len(slacks) :] @ self.surrogate.balances / self.unknowns.amount

    def _sign_flips(self, adjoint: Array) -> Array:
        """Return a mask of the strengths that are 0 and would lower the objective with the opposite sign."""
        unknowns, trial, (low, high) = self.unknowns, self.trial, self.kind.bounds
        slopes = (trial.slopes[:, unknowns.sizes].T @ adjoint).reshape(trial.signs.shape) / (
            unknowns.strength * unknowns.weights
        )
        return (trial.sizes < NEGLIGIBLE_STRENGTH) & (slopes > self.kind.beta) & (low < 0 < high)

    def _has_no_effect(self) -> bool:
        """Return whether the balls load only Dirichlet vertices, where they meet a net total but move no state."""
        return (
            not self.site.loads(self.trial.all_centres, self.kind.ball)[self.surrogate.free].sum() > NEGLIGIBLE_STRENGTH
        )

    def _misfit(self) -> float:
        """Return the largest distance by which a ball leaves the region or comes too close to another."""
        centres = self.trial.all_centres
        gaps = self.trial.distances(self._near_pairs(np.arange(len(centres)))) - self.kind.min_distance
        return -min(gaps.min(initial=0), (self.site.boundary_distance(centres) - self.kind.ball.radius).min())

    def _near_pairs(self, indices: Array) -> Array:
        """Return the pairs of the balls `indices` with their nearest neighbours, as two rows of ball indices.

        Only those pairs can collide soon.
        """
        centres = self.trial.all_centres
        near = search_tree(centres).query(centres[indices], list(range(1, min(NEIGHBOURS + 1, len(centres)) + 1)))[1]
        pairs = np.sort([np.repeat(indices, near.shape[1]), near.ravel()], axis=0)
        return pairs[:, pairs[0] < pairs[1]]
