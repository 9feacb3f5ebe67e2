"""The problem in the devices' amounts alone: a small dense quadratic program."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from alfire.core.controls import DeviceControl
from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.core.rows import ConstraintGradients
from alfire.linalg.trajectories import compressed
from alfire.solver.devices.dense import CAP, ROUNDING, Equilibrated, Point, QuadraticProgram, capped
from alfire.solver.strengths.cuts import SPREAD_OUT, WORST, Cuts
from alfire.solver.strengths.squares import hessian
from alfire.solver.verdict import allowed_gap
from alfire.support import vectors
from alfire.support.parallel import Array, anywhere, gathered, owned_by_root, total

PROOFS_KEPT = 8  # of infeasibility. One often holds for the next choices too.
FIRST_SCALE = 0.03  # of the change that is asked for. If the state turns out smaller, a second try follows.
MOST_ROUNDS = 300  # of adding rows. A length takes some ten, and a limit on the state seldom more.
# The solver's own units serve a program whose unknowns' sizes are all within this factor of 1. Any other is
# equilibrated first.
WELL_SCALED = 1e3
# If no method comes within the gap, an answer within so many times that is taken. Its bound is lower by as much,
# which is enough to rule out most choices, and the verdict judges a design by itself.
ROUGH = 1e3
MUCH_TIGHTER = 0.5  # a design that was solved for with twice its own gap or tolerance could miss the verdict's
NEGLIGIBLE = 1e-3  # of the tolerance and of the gap: an unknown whose move onto a bound changes less is put there


@dataclass(frozen=True)
class Optimum:
    """`value` is infinite if there is no solution. The true optimum may be lower by `fall`.

    `prices` are those of the rows that existed then.
    """

    value: float
    unknowns: Array
    prices: Array = field(default_factory=lambda: np.zeros(0))
    fall: float = 0.0


class DeviceProgram:
    """Minimise `s.Q s / 2 + g.s + beta |s| + constant`, the same on every rank. A nonlinear problem is linearised.

    Of the limits it knows only the `cuts`. After the `count` amounts come the constants of insulated pieces, with a row
    each for their balance, and the terms' levels. Rows and objective are met to a `share` of what `tol` allows
    `at` an iterate. The responses are added to the state of `base`, which by default is that iterate.
    """

    def __init__(
        self, discrete: DiscreteProblem, at: Iterate, tol: float, share: float, base: Iterate | None = None
    ) -> None:
        self.discrete, self.comm, self.control = discrete, discrete.comm, cast(DeviceControl, discrete.control)
        self.tol, self.share = tol, share
        self.linear = is_linear(discrete)
        self.tolerance = share * tol * discrete.state_scale(at.y)
        self.gap, self.relative = share * allowed_gap(discrete, at, tol), share * tol * (not discrete.linear_weight)
        if discrete.linear_weight and not anywhere(
            self.comm, at.y != discrete.uncontrolled_state
        ):  # such a state tells no scale yet
            self.tolerance = max(self.tolerance, share * tol * FIRST_SCALE * discrete.demanded_change)
            self.gap = max(self.gap, discrete.linear_weight * self.tolerance)
        self.first_tolerance = self.tolerance
        base = base or at
        discrete.linearise(base.y)
        responses, control = self.control.responses, self.control
        responses.refresh()
        self.width, self.count, self.pieces = responses.width, responses.count, len(responses.balances)
        self.size = self.width + len(discrete.epigraph_costs)
        self.weights = gathered(self.comm, control.weights)
        self.box = np.array([self._each(b * control.weights, far) for b, far in zip(control.bounds, (-np.inf, np.inf))])
        self.beta, known = self._each(discrete.tightened_beta(tol)), self._each(control.weights * base.u)
        unmet = discrete.equation.assembled(base.y) - discrete.load(base.u)
        # The state and the terms' values with every unknown at 0.
        self.idle = base.y - discrete.equation.solver.correction(unmet) - responses.state(known[: self.width])
        self.idle = compressed(self.comm, self.idle, discrete.demanded_change)
        self.idle_values = self._values(self.idle, 0 * known)
        self._model()
        self.cuts = Cuts(discrete, responses, self.idle_values)
        self._balance(known, self.comm.allreduce(unmet @ responses.weights) if self.pieces else np.zeros(0))
        self.cuts.begin()
        self.typical, self.bending = self._sizes()
        self.proofs, self.solves = deque[Array](maxlen=PROOFS_KEPT), 0
        self.last: tuple[Array, Array | None] = self.box, None  # the last optimum's box, and its duals

    def _each(self, values: Array | float, others: float = 0.0) -> Array:
        """For each unknown, from the devices' own values."""
        own = gathered(self.comm, np.broadcast_to(values, len(self.control.weights)))
        return np.pad(own, (0, self.size - self.count), constant_values=others)

    def _values(self, y: Array, unknowns: Array) -> list[Array]:
        amounts = owned_by_root(self.comm, unknowns[: self.count])
        return [term.rows.change(y, amounts, np.abs(amounts)) + term.rows.offset for term in self.discrete.terms]

    def _model(self) -> None:
        """The smooth part of the objective."""
        discrete, comm, responses = self.discrete, self.comm, self.control.responses
        Q, gradients = hessian(discrete, responses), ConstraintGradients(discrete.tracking_gradient(self.idle))
        self.constant = comm.allreduce(discrete.observed @ (self.idle - discrete.target) ** 2 / 2) + discrete.constant
        for term, q in zip(discrete.terms, self.idle_values):
            if not term.hard and term.epigraph_cost is None:
                weights, slopes = term.model()
                term.rows.add_gradients(gradients, weights * q + slopes)
                self.constant += term.cost(q)
        slopes = responses.transposed(gradients.state)
        self.effects = self._effects(Q, slopes)
        self.Q = np.pad(Q, (0, self.size - self.width)) + np.diag(self._each(self.control.alpha / self.control.weights))
        self.g = np.append(slopes, discrete.epigraph_costs) + self._each(gradients.control)

    def _effects(self, Q: Array, slopes: Array) -> Array:
        """Estimate how far each response moves the state, from its mean and from the goals' Hessian and slopes."""
        discrete, ones = self.discrete, vectors.zeros_like(self.discrete.observed) + 1
        means = self.control.responses.transposed(ones) / max(total(self.comm, len(ones)), 1)
        by_squares = np.sqrt(np.abs(np.diag(Q)) / (discrete.quadratic_weight or 1.0))
        by_slopes = np.abs(slopes) / (discrete.linear_weight + discrete.quadratic_weight or 1.0)
        return np.max([np.abs(means), by_squares, by_slopes], axis=0)

    def _sizes(self) -> tuple[Array, Array]:
        """Return each unknown's `typical` and `bending` size, as `QuadraticProgram` defines them. A level follows its rows."""
        count, width, cuts, responses = self.count, self.width, self.cuts, self.control.responses
        effects = np.maximum(self.effects, cuts.effects)
        whole = effects.copy()
        if self.pieces and responses.null_space is None:  # what nearly equal responses share is a column of its own
            whole[:count] = effects @ np.abs(responses.of_devices())
        typical = np.ones(self.size)
        np.divide(1.0, whole, out=typical[:width], where=whole > ROUNDING**2 * whole.max())
        # Between duplicates nothing is left of a response, so the effort that bends the state caps that size.
        bending = typical.copy()
        bending[:width] = np.maximum(1 / np.maximum(effects, 1 / self.discrete.stiffness), typical[:width])
        for sizes in (typical, bending) if self.size > width else ():
            reached = np.minimum(sizes, np.abs(self.box).max(axis=0))[:width]
            moves = (np.abs(cuts.rows[:, :width]) + np.abs(cuts.efforts[:, :width])) @ reached
            at_rest = np.abs(np.nan_to_num(cuts.limits[1], posinf=0.0))
            moves = np.maximum(moves, at_rest / CAP**0.5)  # or a level that the devices hardly move is capped short
            epigraphs = ((cuts.rows[:, width:] != 0) * moves[:, None]).max(axis=0, initial=0)
            sizes[width:] = np.where(epigraphs > 0, epigraphs, 1.0)
        return typical, bending

    def _balance(self, known: Array, unmet: Array) -> None:
        balances = np.pad(self.control.responses.balances, ((0, 0), (0, self.size - self.width)))
        self.norms = np.abs(balances).max(axis=1) + 1e-300
        balances, needed = balances / self.norms[:, None], (balances @ known + unmet) / self.norms
        # A nearly insulated body's constant follows its balance, and would magnify any miss of it.
        self.cuts.add(balances, np.tile(needed, (2, 1)), 1.0 * ~balances[:, self.count :].any(axis=1))
        # The square of a balance's miss is 0 wherever it counts, and makes the Hessian regular.
        weight = np.diag(self.Q).max()
        self.Q, self.g = self.Q + weight * balances.T @ balances, self.g - weight * needed @ balances
        self.constant += weight * needed @ needed / 2

    def answer(self, report_progress: Callable[[], None]) -> Iterate | None:
        """The optimum of all devices, or else the strengths that break the limits least. None if no method holds."""
        if (
            self.discrete.demanded_change == 0
        ):  # with nothing to do no gap is allowed, and only rest itself has no rounding
            return self.discrete.baseline()
        for _ in range(MOST_ROUNDS):
            report_progress()
            if (found := self.solve(self.box)) is None or found.value == np.inf:
                break
            if not self.learn(found, SPREAD_OUT):
                return self._iterate(found, goals=True)
        # Rows that only a huge effort keeps are as hard to solve for. More of them may show the conflict.
        for _ in range(MOST_ROUNDS if not found or found.value == np.inf else 0):
            report_progress()
            program, index, signs = self._quadratic(self.box, self.beta)
            program = replace(program, give=program.give * (np.arange(len(program.give)) >= self.pieces))
            least = next(filter(None, (form.least_miss() for form in _forms(program))), None)
            if least is None:
                break
            found = Optimum(np.inf, np.bincount(index, signs * least.x, self.size), least.prices)
            if not self.learn(found, SPREAD_OUT, least.value):
                return self._iterate(found, goals=False) if least.value > 0 else None
        return None

    def _iterate(self, optimum: Optimum, *, goals: bool) -> Iterate:
        """Without the `goals`, its multipliers are those of a conflict."""
        discrete, control, amounts = self.discrete, self.control, optimum.unknowns[: self.count]
        y, duals = self._state(optimum), self.cuts.duals(optimum.prices)
        u = np.clip(owned_by_root(self.comm, amounts / self.weights), *control.bounds)
        for bound, end in zip(control.bounds, self.box):
            u = np.where(owned_by_root(self.comm, amounts == end[: self.count]), bound, u)
        duals = discrete.project_duals(discrete.values(y, u), duals) if goals else discrete.of_limits(duals)
        p = discrete.constraint_gradients(duals).state + goals * discrete.tracking_gradient(y)
        p = discrete.equation.solver.solve(p, transpose=True)
        if self.pieces:
            p += control.responses.weights @ (optimum.prices[: self.pieces] / self.norms)
        duals /= discrete.mass
        return Iterate(y, p, u, duals)

    def _state(self, optimum: Optimum) -> Array:
        return self.idle + self.control.responses.state(optimum.unknowns[: self.width])

    def learn(self, optimum: Optimum, ranks: Array = WORST, miss: float = 0.0) -> bool:
        """Add rows that an optimum breaks. Returns whether there were any. Collective."""
        values = self._values(self._state(optimum), optimum.unknowns)
        if added := self.cuts.learn(values, optimum.unknowns, self._tolerance_at(optimum), ranks, miss):
            self.typical, self.bending = self._sizes()
        return added

    def _tolerance_at(self, optimum: Optimum) -> float:
        """Return by how much a row may be broken: the tolerance, or less if that would be worth more than the gap."""
        price = np.abs(optimum.prices[self.pieces :]).sum()
        if optimum.value == np.inf or not price:
            return self.tolerance
        worth = max(self.gap, self.relative * optimum.value) / price
        return float(np.clip(worth, NEGLIGIBLE * self.tolerance, self.tolerance))

    def measured(self, optimum: Optimum, fixed_costs: float) -> float | None:
        """Return an optimum's value anew from its own state, with further `fixed_costs`. Collective.

        The Hessian's form rounds more, where large strengths cancel. From now on the gap and the tolerance are those
        that the verdict will ask of this design. If they are much tighter than before, it must be solved for again,
        and None is returned.
        """
        discrete, y = self.discrete, self._state(optimum)
        u = owned_by_root(self.comm, optimum.unknowns[: self.count] / self.weights)
        objective = discrete.objective(y, u) + fixed_costs
        gap = self.share * allowed_gap(discrete, replace(discrete.baseline(), y=y, u=u), self.tol, objective)
        tolerance = self.share * self.tol * discrete.state_scale(y)
        tighter = gap < MUCH_TIGHTER * self.gap or tolerance < MUCH_TIGHTER * self.tolerance
        self.gap, self.tolerance = gap, min(tolerance, self.first_tolerance)
        # The known rows only bound a goal with a level from below, and the value must stay a lower bound.
        terms = zip(discrete.terms, discrete.values(y, u))
        with_epigraph = sum(term.cost(q) for term, q in terms if term.epigraph_cost is not None)
        return (
            None
            if tighter
            else objective - with_epigraph + float(discrete.epigraph_costs @ optimum.unknowns[self.width :])
        )

    def _quadratic(self, box: Array, beta: Array) -> tuple[QuadraticProgram, Array, Array]:
        """An amount is the difference of two parts that are at least 0. With each part's unknown and sign."""
        cuts, (up, down) = self.cuts, (np.flatnonzero(on[: self.count]) for on in (box[1] > 0, box[0] < 0))
        index = np.concatenate([up, down, np.arange(self.count, self.size)])
        signs = np.repeat([1.0, -1.0, 1.0], [len(up), len(down), self.size - self.count])
        ends = np.sort(signs * box[:, index], axis=0)
        # A goal that is no square may have no floor until the limits' rows are known.
        ends = capped(ends, self.bending[index]) if self.discrete.linear_weight else ends
        program = QuadraticProgram(
            self.Q[np.ix_(index, index)] * np.outer(signs, signs),
            signs * self.g[index] + beta[index],
            self.constant,
            np.where(index < self.count, np.maximum(ends, 0), ends),
            cuts.rows[:, index] * signs + cuts.efforts[:, index],
            cuts.limits,
            cuts.give,
            self.tolerance,
            self.gap,
            self.relative,
            np.array(np.intersect1d(up, down, return_indices=True)[1:]) + [[0], [len(up)]],
            self.typical[index],
            self.bending[index],
        )
        return program, index, signs

    def solve(self, box: Array, surcharge: Array | float = 0.0) -> Optimum | None:
        """Within a `box`, under the rows known so far. None if no method finds an answer that holds."""
        self.solves += 1
        program, index, signs = self._quadratic(box, self.beta + surcharge)
        found = self._checked(program, self.last[1] if np.array_equal(box, self.last[0]) else None)
        if not isinstance(found, Point):
            return Optimum(np.inf, np.zeros(self.size)) if found else None
        self.last = box, found.duals
        unknowns = np.bincount(index, signs * _snapped(program, found), self.size)
        return Optimum(found.value, unknowns, found.prices, found.fall)

    def priced_bounds(self, choices: Array, prices: Array, *, with_objective: bool) -> Array:
        """Return for each row of `choices` the least priced excess of the rows, when only those devices are on.

        If it is positive, the choice is infeasible. `with_objective` adds the objective's linear part, which makes it a
        lower bound on the choice's optimum.
        """
        program, index, _ = self._quadratic(self.box, self.beta)
        prices = np.pad(prices, (0, len(program.rows) - len(prices)))
        least, limit = program.priced_sum(prices, program.g if with_objective else 0.0)
        least = np.bincount(index, least, self.size)
        offset = self.constant if with_objective else -program.least_proof(prices)
        return least[choices].sum(axis=1) + least[self.count :].sum() - limit + offset

    def _checked(self, program: QuadraticProgram, duals: Array | None) -> Point | bool:
        """The optimum, or whether the program was proved to have none."""
        if any(program.is_refuted_by(np.pad(proof, (0, len(program.rows) - len(proof)))) for proof in self.proofs):
            return True
        for form in _forms_and_rough_ones(program, self.share * self.tol):
            if found := form.optimum(duals):
                return found
            least = form.least_miss()
            if least and program.is_refuted_by(least.prices):
                self.proofs.appendleft(least.prices)
                return True
            found = form.careful_optimum(2 * least.value if least else 0.0)
            if found := found or (least and form.one_sided_optimum(least.x)):
                return found
        return False


def is_linear(discrete: DiscreteProblem) -> bool:
    """Return whether the equation and all rows are linear, so that the program is the problem itself."""
    return discrete.equation.linear and all(term.rows.linear for term in discrete.others)


def _forms(program: QuadraticProgram) -> Iterator[QuadraticProgram | Equilibrated]:
    """Yield the program as it is and equilibrated, first the form that is more likely to be solved."""
    sizes = np.minimum(program.bending, np.abs(program.box).max(axis=0))
    well_scaled = ((sizes > 1 / WELL_SCALED) & (sizes < WELL_SCALED)).all()
    if well_scaled:
        yield program
    yield Equilibrated(program)
    if not well_scaled:
        yield program


def _forms_and_rough_ones(program: QuadraticProgram, relative: float) -> Iterator[QuadraticProgram | Equilibrated]:
    """Yield the program's `_forms`, and then those with a wider gap, which also grows `relative` to the value."""
    yield from _forms(program)
    yield from _forms(replace(program, gap=ROUGH * program.gap, relative=ROUGH * relative))


def _snapped(program: QuadraticProgram, point: Point) -> Array:
    """Return the point's unknowns, with those that are on a bound but for rounding put exactly there."""
    x, (lower, upper) = point.x, program.box
    nearest = np.where(x - lower <= upper - x, lower, upper)
    moves = np.maximum(np.abs(program.rows).max(axis=0, initial=0), 1 / program.typical)
    close = np.abs(x - nearest) * moves <= NEGLIGIBLE * program.tolerance
    cost = np.where(close, nearest - x, 0.0) * (program.H @ x + program.g)
    return np.where(close & (cost <= NEGLIGIBLE * max(program.gap, program.relative * point.value)), nearest, x)
