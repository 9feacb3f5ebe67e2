"""Devices under a nonlinear equation: sequential quadratic programming in the strengths, within a trust region.

Each iterate has the true state of its strengths, so no law is ever evaluated far from a real state. A step linearises
there, and solves the `DeviceProgram` within the trust region. The limits are elastic: while the program cannot meet
them, the step makes their violation least. A step is accepted if it lowers the violation, or if it lowers the objective
and its violation stays within a funnel that narrows. So no penalty has to be chosen.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from alfire.core.controls import DeviceControl
from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.core.scaling import Scaling
from alfire.solver.devices.program import DeviceProgram, Optimum
from alfire.solver.feasibility import LEAST_EXCESS, prove_infeasible
from alfire.solver.optimality import residuals
from alfire.support import vectors
from alfire.support.causes import Cause, Termination
from alfire.support.errors import Breakdown, NoState
from alfire.support.parallel import Array, anywhere, largest

# The radius is how far each device alone may move the state in one step, in units of the change that the problem asks
# for. The first is wide, since most laws are mild. Below the least, a step is lost in the state's tolerance.
FIRST_RADIUS, LEAST_RADIUS = 10.0, 1e-7
EDGE_RADIUS = 1e-2  # the edge beyond which there is no state is found only so closely, since each failure is slow
GROWTH, SHRINKAGE = 2.0, 0.25  # of the radius, after a step that reached it, and after a rejected one
TURNING_BACK = -0.8  # a step turns back if the cosine of its angle with the last is below this
LEAST_TURNING_RADIUS = 1e-3  # Newton's last steps turn back too, and must not be held
ON_EDGE = 1e-9  # an unknown within this fraction of the region's edge lies on it
MAX_STEPS = 200  # accepted and rejected; ten are usual
SUFFICIENT_GAIN = 0.1  # a step must achieve this fraction of the gain that the program predicts
# A rejected step is corrected at most so many times, while each correction leaves at most this fraction of the error.
MAX_CORRECTIONS, CORRECTION_CONTRACTION = 3, 0.5
CORRECTION_RADIUS = 0.25  # a correction stays within this fraction of the step, where the error is much the same
# The violation is at a local minimum if the program can lower it by less than this fraction.
SETTLED_VIOLATION = 1e-3
# Once objective and violation are within their tolerances, Newton's method needs no more steps than this to meet the
# test of stationarity too. If it does, a law has a kink there.
MAX_POLISHING_STEPS = 8


class Collapsed(Breakdown):
    """No step, however short, gains what the linearised equation promises."""


@dataclass(frozen=True)
class Trial:
    """An iterate whose state solves the equation, with its objective and its greatest violation of a limit."""

    iterate: Iterate
    objective: float
    violation: float

    @classmethod
    def of(cls, discrete: DiscreteProblem, iterate: Iterate) -> "Trial":
        return cls(iterate, discrete.objective(iterate.y, iterate.u), discrete.violation(iterate.y, iterate.u))


class TrustRegion:
    """The iteration. Its construction and its methods are collective.

    Args:
        discrete: a problem with a `DeviceControl` and a nonlinear equation.
        tol: the run's relative tolerance.
        share: the fraction of that tolerance, and of the allowed gap, to which each program is solved.
        report_progress: called between solves. An exception from it ends the iteration.

    Attributes:
        best: the best design that keeps the limits, or else the one that comes nearest.
        funnel: the violation up to which a step may go for the sake of the objective.
        stall: why the iteration ended without an answer, or None.
    """

    def __init__(self, discrete: DiscreteProblem, tol: float, share: float, report_progress: Callable[[], None]):
        self.discrete, self.tol, self.share, self.report_progress = discrete, tol, share, report_progress
        self.best = self.current = Trial.of(discrete, discrete.baseline())
        self.stall: Termination | None = None
        self.radius = FIRST_RADIUS
        self.funnel = self.first_funnel = max(self.current.violation, discrete.demanded_change)
        self._free_directions = np.zeros((0, 0))  # in which the last step's active constraints let the unknowns move
        self._obstacle: Callable[[], str] | None = None  # says why the last step had no stable state
        self._prediction_error = 0 * discrete.observed  # how far the last true state was from the predicted one
        self._reach = np.zeros(0)  # the amount by which each unknown may change within a radius of 1
        self._is_conflict = False  # whether the answer is a local minimum of the violation
        self._last_step: Array | None = None  # the last accepted one, in units of `_reach`
        self._steps = self._polishing_steps = 0

    def solve(self, start: Iterate) -> Iterate:
        """Iterate from the strengths of `start`, or from the baseline if those have no state.

        Returns:
            A stationary point; or a local minimum of the violation, with multipliers that prove it; or else `best`.
        """
        if is_warm := anywhere(self.discrete.comm, start.u != self.current.iterate.u):
            self.best = self.current = self._with_true_state(start) or self.current
        answer = self._descend()
        return (self._is_conflict and not is_warm and self._restart_from_middle_of_bounds(answer)) or answer

    def _restart_from_middle_of_bounds(self, conflict: Iterate) -> Iterate | None:
        """Return an optimum that is reached from the middle of the devices' bounds, or None.

        The violation can have local minima, as where a body melts, so a `conflict` found from the baseline may be none.
        One found from the design of a neighbouring problem needs no second start.
        """
        discrete, other = self.discrete, TrustRegion(self.discrete, self.tol, self.share, self.report_progress)
        is_bounded = np.isfinite(discrete.control.bounds).all(axis=0)
        middle = np.where(is_bounded, discrete.control.bounds, conflict.u).mean(axis=0)
        if anywhere(discrete.comm, middle != conflict.u) and (
            trial := other._with_true_state(replace(other.current.iterate, u=middle))
        ):
            other.best = other.current = trial
            answer = other._descend()
            if not (other.stall or other._is_conflict):
                self.best = other.best
                return answer
        discrete.linearise(conflict.y)
        return None

    def _descend(self) -> Iterate:
        """Take steps from the current iterate, and return what `solve` does."""
        try:
            while not (answer := self._step()):
                pass
        except Collapsed:
            self.stall, answer = self._law_at_fault(), self.best.iterate
        except Breakdown as error:
            self.stall, answer = Termination(Cause.STALLED, str(error)), self.best.iterate
        return answer

    def _step(self) -> Iterate | None:
        """Linearise at the current iterate. Return it if it is an answer, and otherwise move to the next one.

        Raises:
            Breakdown: if no acceptable step is found.
        """
        discrete, current = self.discrete, self.current
        discrete.system.count_system()
        program = DeviceProgram(discrete, current.iterate, self.tol, self.share)
        self._add_curvature(program)
        self._reach = discrete.demanded_change / self._effects()
        while self.radius > (EDGE_RADIUS if self._obstacle else LEAST_RADIUS) and self._steps < MAX_STEPS:
            self._steps += 1
            discrete.linearise(current.iterate.y)  # the solve for a rejected step's state has changed that
            region = self._region(program, program.base, self.radius)
            if (optimum := program.optimum(region, self.report_progress)) is None:
                raise Breakdown("the devices' program was not solved")
            if answer := self._answer(program, optimum):
                self._is_conflict = optimum.value == np.inf
                return answer
            step = (optimum.unknowns - program.base)[: program.count] / self._reach
            length = np.abs(step).max()
            for trial in self._trials(program, optimum, length):
                if self._try_step(program, optimum, trial):
                    self._adapt_radius(step)
                    self._move_to(trial, program, optimum)
                    return None
            self.radius = SHRINKAGE * min(length, self.radius)
        if self._steps < MAX_STEPS:
            raise Collapsed
        raise Breakdown(f"{MAX_STEPS} steps in the strengths did not settle")

    def _adapt_radius(self, step: Array) -> None:
        """Let the region grow after an accepted step, unless that turns back, as between two vertices of a valley."""
        last, self._last_step, length = self._last_step, step, np.abs(step).max()
        turns_back = last is not None and step @ last < TURNING_BACK * np.linalg.norm(step) * np.linalg.norm(last)
        self.radius = max(length / GROWTH, LEAST_TURNING_RADIUS) if turns_back else max(self.radius, GROWTH * length)

    def _trials(self, program: DeviceProgram, optimum: Optimum, length: float) -> Iterator[Trial]:
        """Yield the end of a step of this `length`, and then ends that are corrected for the equation's curvature.

        A straight step leaves a curved limit by the square of its length, so only short ones could follow a narrow
        valley. A correction solves the program again near the step's end, with the linearisation's error there added.
        """
        discrete, start = self.discrete, self.current.iterate.y
        predicted = program.full_iterate(optimum)
        error, allowed = 0 * start, largest(discrete.comm, np.abs(predicted.y - start))
        region = self._region(program, optimum.unknowns, CORRECTION_RADIUS * length)
        for remaining in reversed(range(MAX_CORRECTIONS + 1)):
            if (trial := self._with_true_state(predicted)) is None:
                return
            yield trial
            error_size = largest(discrete.comm, self._prediction_error)
            if not (remaining and 0 < error_size < allowed):
                return
            error, allowed = error + (trial.iterate.y - predicted.y), CORRECTION_CONTRACTION * error_size
            discrete.linearise(start)
            with program.corrected_by(error):
                corrected = program.optimum(region, self.report_progress)
                if corrected is None:
                    break
                predicted = program.full_iterate(corrected)

    def _law_at_fault(self) -> Termination:
        """Return the termination of an iteration whose region has collapsed."""
        if self._obstacle is not None:
            advice = "Keep the state away from there with a limit, or ease the limits that ask for it"
            text = f"stronger devices would do better, but then there is no stable state: {self._obstacle()}"
            return Termination(Cause.NO_STATE, text, advice=advice)
        place = self.discrete.equation.laws_at_peak(self._prediction_error)
        text = f"the best design lies where a law is flat or has a kink, so it cannot be confirmed: see {place}"
        return Termination(Cause.STALLED, text, advice="Give that law a small slope, or round its corner off")

    def _effects(self) -> Array:
        """Return the greatest change of the state for each unknown's unit amount."""
        responses = cast(DeviceControl, self.discrete.control).responses
        effects = np.max(self.discrete.comm.allgather(np.abs(responses.Z).max(axis=0, initial=0)), axis=0)
        return np.maximum(effects, np.finfo(float).eps * effects.max() or 1.0)

    def _region(self, program: DeviceProgram, centre: Array, radius: float) -> Array:
        """Return the program's box, cut down to a radius around some unknowns."""
        half_widths = np.pad(radius * self._reach, (0, program.size - program.count), constant_values=np.inf)
        return np.clip(centre + np.outer([-1, 1], half_widths), *program.box)

    def _add_curvature(self, program: DeviceProgram) -> None:
        """Give the program the equation's part of the Lagrangian's Hessian, as far as the active constraints need it.

        At a vertex, as with most designs of least cost, they need none: linear programs then converge quadratically.
        The other directions get only their upward curvature, which matters when a step leaves a constraint.
        """
        directions, (equation, at) = self._free_directions, (self.discrete.equation, self.current.iterate)
        if directions.size:
            equation.stencil.set_hessian(equation.hessian_values(at.y, at.p))
            curvature = cast(DeviceControl, self.discrete.control).responses.curvature()
            projector = directions @ directions.T
            curvature, rest = curvature + np.zeros_like(projector), np.eye(len(projector)) - projector
            values, basis = np.linalg.eigh(rest @ curvature @ rest)
            program.add_curvature(projector @ curvature @ projector + (basis * np.maximum(values, 0)) @ basis.T)

    def _answer(self, program: DeviceProgram, optimum: Optimum) -> Iterate | None:
        """Return the current iterate with the optimum's multipliers, if those show it to be optimal or infeasible."""
        discrete, current = self.discrete, self.current
        if optimum.value == np.inf:
            is_candidate = optimum.violation > (1 - SETTLED_VIOLATION) * current.violation
        else:
            is_candidate = self._is_polishing(program, optimum)
        if not is_candidate:
            return None
        priced = program.full_iterate(replace(optimum, unknowns=program.base))
        iterate = replace(current.iterate, p=priced.p, nu=priced.nu)
        if optimum.value < np.inf:
            self.best = replace(current, iterate=iterate) if self.best is current else self.best
            return iterate if residuals(discrete, iterate, Scaling()).total <= self.tol / 2 else None
        if not self._is_held_back(program, optimum):  # the linearised problem is then infeasible as a whole
            return iterate
        proof = prove_infeasible(discrete, iterate, LEAST_EXCESS * self.tol * discrete.state_scale(iterate.y))
        discrete.linearise(iterate.y)
        is_least = proof and proof.violation(discrete) > (1 - SETTLED_VIOLATION) * current.violation
        return iterate if is_least else None

    def _is_held_back(self, program: DeviceProgram, optimum: Optimum) -> bool:
        """Return whether an optimum lies on the edge of the trust region, where that is not also a device's bound."""
        region = self._region(program, program.base, self.radius)
        return bool((np.isclose(optimum.unknowns, region, rtol=ON_EDGE, atol=0) & (region != program.box)).any())

    def _is_polishing(self, program: DeviceProgram, optimum: Optimum) -> bool:
        """Return whether the current iterate keeps the limits, and the program finds no better objective."""
        gain, allowed = self.current.objective - optimum.value, max(program.gap, program.relative * optimum.value)
        return self.current.violation <= program.tolerance / self.share and abs(gain) <= allowed / self.share

    def _with_true_state(self, predicted: Iterate) -> Trial | None:
        """Solve for the state of the strengths, from the predicted one. Return None if there is no stable one."""
        discrete, u = self.discrete, vectors.clip(predicted.u, *self.discrete.control.bounds)
        try:
            y = discrete.equation.solve_state(discrete.load(u), predicted.y)
        except NoState as error:
            self._obstacle = error.reason
            return None
        self._prediction_error = np.abs(y - predicted.y)
        if growth := discrete.equation.instability(y):
            self._obstacle = lambda: growth
            return None
        self._obstacle = None
        return Trial.of(discrete, replace(predicted, y=y, u=u))

    def _try_step(self, program: DeviceProgram, optimum: Optimum, trial: Trial) -> bool:
        """Return whether a step is good enough. One that serves the limits, not the objective, narrows `funnel`."""
        current, tolerance = self.current, program.tolerance / self.share
        if self._is_polishing(program, optimum) and trial.violation <= tolerance:
            self._polishing_steps += 1
            if self._polishing_steps > MAX_POLISHING_STEPS:
                raise Collapsed
            return True
        predicted_gain, relative_violation = current.objective - optimum.value, current.violation / self.first_funnel
        # The switching condition of filter methods: near the limits, a step that promises a gain is judged by that.
        if predicted_gain > relative_violation**2 * abs(current.objective):
            is_gain = current.objective - trial.objective >= SUFFICIENT_GAIN * predicted_gain
            return is_gain and trial.violation <= max(self.funnel, tolerance)
        if current.violation - trial.violation <= SUFFICIENT_GAIN * max(current.violation - optimum.violation, 0.0):
            return False
        self.funnel = (self.funnel + trial.violation) / 2
        return True

    def _move_to(self, trial: Trial, program: DeviceProgram, optimum: Optimum) -> None:
        """Make a trial the current iterate, and note the directions that its active constraints leave free."""
        tolerance = program.tolerance / self.share
        ranks = [(max(each.violation, tolerance), each.objective) for each in (trial, self.best)]
        self.current, self.best = trial, trial if ranks[0] <= ranks[1] else self.best
        self._free_directions = program.free_directions(optimum) if optimum.value < np.inf else np.zeros((0, 0))
