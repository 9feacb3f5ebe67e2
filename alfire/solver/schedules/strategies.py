"""The fast schedule's three strategies for reaching a small Tikhonov parameter `alpha_k`.

`rho` is the penalty parameter and `mu` the multiplier estimate; `solver/subproblem.py` has the equations.
"""

from dataclasses import dataclass

import numpy as np

from alfire.core.controls import DeviceControl
from alfire.core.discrete import Iterate
from alfire.core.scaling import Scaling
from alfire.solver.inner import RETRY_BARRIER_FACTOR, InnerSolver
from alfire.solver.interior import Interior
from alfire.solver.rounding import Rounding
from alfire.solver.schedules.rescaling import better_scaling
from alfire.solver.schedules.schedule import Schedule
from alfire.solver.verdict import allowed_gap, objective_size
from alfire.support.causes import Termination
from alfire.support.errors import Breakdown, Halt
from alfire.support.parallel import Array, largest, total

# Beyond these values, the condensed system is singular to working precision.
LEAST_ALPHA, GREATEST_RHO = 1e-18, 1e10


@dataclass
class Misscaled(Exception):
    """A request to continue the run in a better scaling.

    Attributes:
        scaling: the new scaling.
        origin: the state, in the old scaling, that becomes `y = 0`.
    """

    scaling: Scaling
    origin: Array


@dataclass(frozen=True)
class Errors:
    """The two errors of an outer step, each as a multiple of what is allowed.

    Attributes:
        tikhonov: the error that `alpha_k` causes.
        penalty: the error that the finite penalty `rho` causes.
    """

    tikhonov: float
    penalty: float

    @property
    def worst(self) -> float:
        return max(self.tikhonov, self.penalty)


class NewtonContinuation:
    """Semismooth Newton with continuation: each outer step quarters `alpha_k` or increases `rho`.

    Newton's method keeps up as long as the band in which the control is free, about `alpha_k` wide, spans a cell.

    Attributes:
        rough: whether the last subproblem was solved inexactly.
    """

    # Continuation is chosen from this many vertices across the mesh: the default tolerance needs `alpha_k` near 1e-4.
    FINE = 1e4
    # The initial `alpha_k` and `rho`, at which Newton's method converges from the baseline control.
    START = (0.01, 10.0)
    # The factors by which a step reduces `alpha_k` or increases `rho`.
    OMEGA, THETA = 0.25, 10.0
    TRIES = 3  # attempts at each subproblem
    # After a failure, `alpha_k` grows by ALPHA_BACKOFF, or by FIRST_ALPHA_BACKOFF if no subproblem has been solved yet,
    # and `rho` shrinks by RHO_BACKOFF.
    ALPHA_BACKOFF, FIRST_ALPHA_BACKOFF, RHO_BACKOFF = 2.0, 10.0, 3.0
    # While the error exceeds INEXACT_ABOVE tolerances, a subproblem is solved only to that error, or to
    # LOOSEST_TOLERANCE if that is less.
    INEXACT_ABOVE, LOOSEST_TOLERANCE = 20.0, 1e-3

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.rough = schedule, False

    def solve(self, inner: InnerSolver, start: Iterate, solved: bool) -> Iterate | None:
        """Solve the subproblem, with milder parameters after each failure. Return None if all attempts fail.

        `solved` says whether an earlier subproblem has been solved.
        """
        schedule = self.schedule
        self.rough = schedule.reference > self.INEXACT_ABOVE
        step_tolerance = min(schedule.reference * schedule.tol, self.LOOSEST_TOLERANCE) if self.rough else 0
        for _ in range(self.TRIES):
            inner.subproblem.set(schedule.alpha, schedule.rho, schedule.mu)
            if iterate := inner.newton.solve(start, step_tolerance=step_tolerance):
                return iterate
            growth = self.ALPHA_BACKOFF if solved else self.FIRST_ALPHA_BACKOFF
            schedule.set(alpha=schedule.alpha * growth, rho=schedule.rho / self.RHO_BACKOFF)
        return None

    def move(self, errors: Errors) -> None:
        """Increase `rho` or reduce `alpha_k`, whichever causes the larger error."""
        schedule = self.schedule
        if errors.penalty > errors.tikhonov:
            schedule.set(rho=min(self.THETA * schedule.rho, GREATEST_RHO))
        else:
            schedule.set(alpha=max(self.OMEGA * schedule.alpha, LEAST_ALPHA))


class DenseStrategy:
    """Solves a problem with few devices by dense quadratic programs, without Tikhonov term or penalty.

    A linear problem takes one program, and a nonlinear one a `TrustRegion`. A repeated attempt starts from the previous
    solution, and uses that solution's scales.

    Attributes:
        stalled: the best iterate of a trust region that found no answer, and the reason. Or None.
    """

    TRIES = 3  # attempts before another strategy takes over
    MAX_DEVICES = 100  # with more, the active-set method takes longer than the interior-point iteration
    TOLERANCE_FRACTION = 0.1  # a program is solved to this fraction of the tolerance and of the allowed gap

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.discrete = schedule, schedule.discrete
        self.stalled: tuple[Iterate, Termination] | None = None

    def is_applicable(self) -> bool:
        """Return whether the strategy applies: there are few devices, or devices in stages.

        The trust region needs a nonlinear equation that determines the state, which an insulated body's does not.
        """
        discrete, control, equation = self.discrete, self.discrete.control, self.discrete.equation
        suits = all(term.rows.linear for term in discrete.other_terms) if equation.linear else not equation.null_space
        return (
            suits
            and isinstance(control, DeviceControl)
            and (control.responses.count <= self.MAX_DEVICES or discrete.stages > 1)
        )

    def solve(self, inner: InnerSolver, start: Iterate, is_retry: bool) -> Iterate | None:
        """Return the solution, or None if none is found.

        Raises:
            Misscaled: if this is a retry, and `start` shows that the scaling is poor.
        """
        from alfire.solver.devices.program import DeviceProgram
        from alfire.solver.devices.trust_region import TrustRegion

        schedule, discrete = self.schedule, self.discrete
        if is_retry and schedule.may_rescale and (scaling := better_scaling(discrete, start)):
            raise Misscaled(scaling, start.y)
        schedule.set(alpha=LEAST_ALPHA, rho=GREATEST_RHO)
        # If no change is demanded the allowed gap is 0, and only the baseline itself is free of rounding error.
        if discrete.demanded_change == 0:
            return discrete.baseline()
        if discrete.equation.linear:
            discrete.system.count_system()
            program = DeviceProgram(discrete, start, schedule.tol, self.TOLERANCE_FRACTION)
            optimum = program.optimum(program.box, inner.report_progress)
            return None if optimum is None else program.full_iterate(optimum)
        region = TrustRegion(discrete, schedule.tol, self.TOLERANCE_FRACTION, inner.report_progress)
        try:
            iterate = region.solve(start)
        except Halt as error:
            self.stalled = region.best.iterate, Termination(error.cause, str(error))
            raise
        self.stalled = (iterate, region.stall) if region.stall else None
        return None if region.stall else iterate


class InteriorStrategy:
    """Runs the interior-point iteration straight to the final `alpha_k`, and finishes with Newton's method.

    If that one outer step is not enough, the Tikhonov term is centred on its control, as in a proximal-point method.
    Later steps then converge to the original problem's solution without a smaller `alpha_k`, just as the update of `mu`
    lets them do without a larger `rho`.
    """

    # Fractions of the allowed gap: the Tikhonov term's size, and the barrier at which Newton's method takes over.
    TIKHONOV_SHARE, BARRIER_SHARE = 0.5, 0.3
    # `alpha_k` is chosen as if the objective were at least this. A smaller objective is met to the square of `alpha_k`,
    # so a smaller `alpha_k` would only hinder Newton's method.
    SMALL_OBJECTIVE = 0.01
    # Lower limits on the `alpha_k` that the interior-point iteration chooses, and on its target barrier parameter.
    LEAST_FIRST_ALPHA, LEAST_BARRIER = 1e-13, 1e-15
    # `rho` is at least this many times the largest multiplier, or the penalty would hold back one that has overshot.
    RHO_OVER_MULTIPLIER = 1e7
    # Newton's method gets `rho = SOFT_RHO / tol`. That lets it converge, and `mu` still keeps the violation small.
    SOFT_RHO = 2.0
    # The iterate shows the problem's scales once the barrier is below SCALING_BARRIER times the objective, which
    # counts as at least MIN_SCALING_OBJECTIVE.
    SCALING_BARRIER, MIN_SCALING_OBJECTIVE = 0.01, 1e-4
    # An error of fewer tolerances than this, which has just halved, is left to the updates of `mu` and of the centre.
    SMALL_ERROR = 10.0
    THETA = 10.0  # the growth factor of `rho`
    # Newton's method stops at a fraction of the tolerance. Each outer step divides it by the error, down to this.
    MIN_TOLERANCE_FRACTION = 1e-3
    # After this many Newton steps, rounding is tried. On a fine mesh, an active set may move by only one cell a step.
    SLOW_NEWTON_STEPS = 8
    # A centred Tikhonov term slows the control down where the objective is nearly flat. So each rounding that is not
    # certified weakens the term by this factor, about as fast as the barrier falls.
    PROXIMAL_DECAY = 0.1
    # An interior iterate with a smaller barrier parameter cannot move any more, so a rescue starts afresh.
    EXHAUSTED_BARRIER = 1e-20
    # The largest factor by which one step reduces `alpha_k`.
    MAX_ALPHA_REDUCTION = 1000.0

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.discrete = schedule, schedule.discrete
        self.centred = False  # whether the Tikhonov term is centred on the last control
        self.tolerance_fraction = 1.0  # Newton's tolerance, as a fraction of the run's
        self.rounding = Rounding(self.discrete, schedule.settings)
        self.proven: Iterate | None = None  # the last rounded iterate, which only its gap certifies

    def resume(self, inner: InnerSolver, start: Iterate) -> Iterate | None:
        """Continue with Newton's method from the last outer step, and return None if it does not converge.

        If Newton's method has taken many steps already, a certified rounding of the interior iterate is preferred.
        """
        schedule, interior = self.schedule, inner.interior
        if (
            interior
            and inner.newton.steps >= self.SLOW_NEWTON_STEPS
            and (iterate := self._certified_rounding(interior))
        ):
            return iterate
        self.discrete.equation.anchor(start.y)
        inner.newton.set_tolerance(schedule.tol * self.tolerance_fraction)
        inner.subproblem.set(schedule.alpha, schedule.rho, schedule.mu, start.u if self.centred else None)
        return inner.newton.solve(start, damped=True)

    def solve(self, inner: InnerSolver, rescue: bool) -> Iterate:
        """Solve the subproblem by the interior-point iteration, followed by Newton's method or by rounding.

        Args:
            inner: the subproblem's solvers.
            rescue: continue from the last interior iterate, and keep the progress of the outer steps in `alpha_k` and
                `rho`.

        Raises:
            Misscaled: if an iterate shows that the scaling is poor.
            Breakdown: if the iteration fails before any rounding is available.
        """
        schedule, subproblem, initial_newton_steps = self.schedule, inner.subproblem, inner.newton.steps
        if rescue and inner.interior and inner.interior.barrier < self.EXHAUSTED_BARRIER:
            inner.drop_interior()
            rescue = False
        max_alpha = schedule.alpha if rescue else np.inf
        max_barrier = inner.interior.barrier / RETRY_BARRIER_FACTOR if rescue and inner.interior else np.inf

        def target_barrier(interior: Interior) -> float:
            """Set the parameters of the next interior-point step, and return the barrier at which to try Newton.

            With `mu` following the multiplier and a huge `rho`, the iteration converges to the original problem's
            solution.
            """
            iterate = subproblem.iterate(interior.x, interior.z)
            self._check_scaling(interior, iterate)
            target_gap = min(allowed_gap(self.discrete, iterate, schedule.tol), schedule.tol)
            if (
                inner.newton.steps == initial_newton_steps
            ):  # alpha is frozen after Newton's first try, so that later tries converge
                share = self.TIKHONOV_SHARE * max(target_gap, self.SMALL_OBJECTIVE * schedule.tol)
                squared_norm = total(subproblem.comm, self.discrete.control.weights @ iterate.u**2)
                schedule.set(alpha=min(max(share / max(squared_norm, 1.0), self.LEAST_FIRST_ALPHA), max_alpha))
            rho = max(GREATEST_RHO, self.RHO_OVER_MULTIPLIER * largest(subproblem.comm, np.abs(iterate.nu)))
            # Without outer Newton steps, only centring removes the Tikhonov term's error from the gap.
            failures = self.rounding.failures if subproblem.cones else max(self.rounding.failures - 1, 0)
            self.centred = self.centred or failures > 0 or (bool(subproblem.cones) and interior.nearly_feasible)
            alpha = max(schedule.alpha * self.PROXIMAL_DECAY**failures, min(schedule.alpha, self.LEAST_FIRST_ALPHA))
            subproblem.set(alpha, rho, iterate.nu, iterate.u if self.centred else None)
            return max(min(self.BARRIER_SHARE * target_gap, max_barrier), self.LEAST_BARRIER)

        def hand_over(interior: Interior) -> None:
            """Set a moderate `rho` and the current multiplier as `mu`, before Newton's method takes over."""
            iterate = subproblem.iterate(interior.x, interior.z)
            schedule.set(rho=min(max(self.SOFT_RHO / schedule.tol, schedule.rho if rescue else 0.0), GREATEST_RHO))
            schedule.set(mu=iterate.nu)
            subproblem.set(schedule.alpha, schedule.rho, schedule.mu, iterate.u if self.centred else None)

        try:
            return inner.through_interior(target_barrier, hand_over, self._certified_rounding, rescue=rescue)
        except Breakdown:
            self.proven = self.rounding.best_or_combined()  # even tiny spurious controls are better than no answer
            if self.proven is None:
                raise
            return self.proven

    def _certified_rounding(self, interior: Interior) -> Iterate | None:
        """Return a rounding of the interior iterate that passes the verdict, or None."""
        self.proven = self.rounding.answer(interior)
        return self.proven

    def _check_scaling(self, interior: Interior, iterate: Iterate) -> None:
        """Raise `Misscaled` if rescaling is allowed, and a nearly optimal iterate shows that the scaling is poor."""
        if self.schedule.may_rescale and interior.nearly_feasible:
            objective = objective_size(self.discrete, iterate)
            shows_scales = interior.barrier <= self.SCALING_BARRIER * max(objective, self.MIN_SCALING_OBJECTIVE)
            if shows_scales and (scaling := better_scaling(self.discrete, iterate)):
                raise Misscaled(scaling, iterate.y)

    def move(self, errors: Errors) -> None:
        """Tighten Newton's tolerance. Then raise `rho`, centre the Tikhonov term or reduce `alpha_k`, as is needed."""
        schedule = self.schedule
        self.tolerance_fraction = max(self.tolerance_fraction / max(errors.worst, 1.0), self.MIN_TOLERANCE_FRACTION)
        converging = errors.worst < min(self.SMALL_ERROR, 0.5 * schedule.reference)
        if errors.penalty > errors.tikhonov:
            schedule.set(rho=schedule.rho if converging else min(self.THETA * schedule.rho, GREATEST_RHO))
        elif not self.centred:
            self.centred = True
        elif not converging:
            schedule.set(alpha=max(schedule.alpha / min(2 * errors.tikhonov, self.MAX_ALPHA_REDUCTION), LEAST_ALPHA))
