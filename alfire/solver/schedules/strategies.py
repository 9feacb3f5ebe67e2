"""The fast schedule's ways to a small `alpha_k`."""

from dataclasses import dataclass

import numpy as np

from alfire.core.controls import DeviceControl
from alfire.core.discrete import Iterate
from alfire.core.scaling import Scaling
from alfire.solver.inner import DEEPER, InnerSolver
from alfire.solver.interior import Interior
from alfire.solver.rounding import Rounding
from alfire.solver.schedules.rescaling import better_scaling
from alfire.solver.schedules.schedule import Schedule
from alfire.solver.verdict import allowed_gap, objective_size
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, largest, total

# Beyond these the condensed system is singular to rounding.
LEAST_ALPHA, GREATEST_RHO = 1e-18, 1e10


@dataclass
class Misscaled(Exception):
    """The run should go on in `scaling`, with the state counted from `origin`."""

    scaling: Scaling
    origin: Array


@dataclass(frozen=True)
class Errors:
    """How many times too large the errors from `alpha_k` and from the penalty are."""

    tikhonov: float
    penalty: float

    @property
    def worst(self) -> float:
        return max(self.tikhonov, self.penalty)


class NewtonContinuation:
    """Newton's method alone, with `alpha_k` quartered at each step.

    It follows while the band in which the control is free, about `alpha_k` wide, spans a cell.
    """

    FINE = 1e4  # vertices across the mesh: the usual tolerance needs `alpha_k` near 1e-4
    START = (0.01, 10.0)  # `alpha_k` and `rho`, at which Newton settles from rest
    OMEGA, THETA = 0.25, 10.0
    TRIES = 3
    # After a failure: `alpha_k` grows by the first after a solved step, else by the second. `rho` shrinks by the third.
    RETREAT = (2.0, 10.0, 3.0)
    # With an error of more than ROUGH tolerances, a subproblem is solved only to that error, or to ROUGHEST.
    ROUGH, ROUGHEST = 20.0, 1e-3

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.rough = schedule, False

    def solve(self, inner: InnerSolver, start: Iterate, solved: bool) -> Iterate | None:
        schedule = self.schedule
        self.rough = schedule.reference > self.ROUGH
        enough = min(schedule.reference * schedule.tol, self.ROUGHEST) if self.rough else 0
        for _ in range(self.TRIES):
            inner.subproblem.set(schedule.alpha, schedule.rho, schedule.mu)
            if iterate := inner.newton.solve(start, enough=enough):
                return iterate
            schedule.set(alpha=schedule.alpha * self.RETREAT[0 if solved else 1], rho=schedule.rho / self.RETREAT[2])
        return None

    def move(self, errors: Errors) -> None:
        schedule = self.schedule
        if errors.penalty > errors.tikhonov:
            schedule.set(rho=min(self.THETA * schedule.rho, GREATEST_RHO))
        else:
            schedule.set(alpha=max(self.OMEGA * schedule.alpha, LEAST_ALPHA))


class DenseStrategy:
    """For a few devices under a linear equation: their dense program, with no Tikhonov term and no penalty.

    A second try starts from the first answer, and in its units.
    """

    TRIES = 3
    MOST_DEVICES = 100  # with more, the program's active sets take longer than the interior iteration
    SHARE = 0.1  # of the tolerance and of the allowed gap

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.discrete = schedule, schedule.discrete

    def serves(self) -> bool:
        discrete, control = self.discrete, self.discrete.control
        linear = discrete.equation.linear and all(term.rows.linear for term in discrete.others)
        return (
            linear
            and isinstance(control, DeviceControl)
            and (control.responses.count <= self.MOST_DEVICES or discrete.stages > 1)
        )

    def solve(self, inner: InnerSolver, start: Iterate, again: bool) -> Iterate | None:
        """None if no method solves the program."""
        from alfire.solver.devices.program import DeviceProgram

        schedule, discrete = self.schedule, self.discrete
        if again and schedule.may_rescale and (scaling := better_scaling(discrete, start)):
            raise Misscaled(scaling, start.y)
        schedule.set(alpha=LEAST_ALPHA, rho=GREATEST_RHO)
        discrete.system.count_system()
        return DeviceProgram(discrete, start, schedule.tol, self.SHARE).answer(inner.report_progress)


class InteriorStrategy:
    """The interior iteration straight to the last `alpha_k`, and Newton's method from there.

    If that step is not enough, the Tikhonov term is centred on its control. Later steps then close in on the
    problem's own solution without a smaller `alpha_k`, just as `mu` lets them do without a larger `rho`.
    """

    # Shares of the allowed gap: that of the Tikhonov term, and the barrier at which Newton takes over.
    TIKHONOV_SHARE, BARRIER_SHARE = 0.5, 0.3
    # An objective below this is met to the square of `alpha_k`, and a smaller one would only hinder Newton.
    SMALL_OBJECTIVE = 0.01
    LEAST_FIRST_ALPHA, LEAST_BARRIER = 1e-13, 1e-15
    RHO_OVER_MULTIPLIER = 1e7  # or the penalty would hold a multiplier that has overshot
    SOFT_RHO = 2.0  # over the tolerance: it lets Newton settle, and `mu` keeps the violation small all the same
    # The iterate tells the problem's size once the barrier is this share of the objective, or of LEAST_TELLING.
    TELLING, LEAST_TELLING = 0.01, 1e-4
    # An error of fewer tolerances than this, which has halved, is left to the updates of `mu` and of the centre.
    NEARLY = 10.0
    THETA = 10.0
    # Newton stops at a share of the tolerance, which each step divides by its error, down to this.
    CLOSEST = 1e-3
    CREEPING = 8  # Newton steps. On a fine mesh, the edge of a set may move by one cell in each.
    # A centred Tikhonov term slows the control down where the objective is nearly flat. So the interior iteration
    # weakens it by this factor for each rounding that was not proved, about as fast as the barrier falls.
    LOOSER = 0.1
    SPENT = 1e-20  # an interior iterate with a smaller barrier cannot move any more, so a rescue starts afresh
    GREATEST_FALL = 1000.0  # of `alpha_k` in one step

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.discrete = schedule, schedule.discrete
        self.centred, self.closeness = False, 1.0
        self.rounding = Rounding(self.discrete, schedule.settings)
        self.proven: Iterate | None = None  # the last answer that only its gap has proved

    def resume(self, inner: InnerSolver, start: Iterate) -> Iterate | None:
        """Newton's method from the last outer step; or the interior iterate, if that is proven and Newton creeps."""
        schedule, interior = self.schedule, inner.interior
        if interior and inner.newton.steps >= self.CREEPING and (iterate := self._proven(interior)):
            return iterate
        self.discrete.equation.anchor(start.y)
        inner.newton.set_tolerance(schedule.tol * self.closeness)
        inner.subproblem.set(schedule.alpha, schedule.rho, schedule.mu, start.u if self.centred else None)
        return inner.newton.solve(start, wary=True)

    def solve(self, inner: InnerSolver, rescue: bool) -> Iterate:
        """A `rescue` goes on from the last interior iterate, and keeps what the outer steps have gained."""
        schedule, sub, steps = self.schedule, inner.subproblem, inner.newton.steps
        if rescue and inner.interior and inner.interior.barrier < self.SPENT:
            inner.drop_interior()
            rescue = False
        ceiling = schedule.alpha if rescue else np.inf
        depth = inner.interior.barrier / DEEPER if rescue and inner.interior else np.inf

        def aim(interior: Interior) -> float:
            """With `mu` following the multiplier and `rho` huge, the iteration heads for the problem's own solution."""
            iterate = sub.iterate(interior.x, interior.z)
            self._check_scaling(interior, iterate)
            wanted = min(allowed_gap(self.discrete, iterate, schedule.tol), schedule.tol)
            if inner.newton.steps == steps:  # after Newton's first try, alpha stays, so that later tries close in
                share = self.TIKHONOV_SHARE * max(wanted, self.SMALL_OBJECTIVE * schedule.tol)
                square = total(sub.comm, self.discrete.control.weights @ iterate.u**2)
                schedule.set(alpha=min(max(share / max(square, 1.0), self.LEAST_FIRST_ALPHA), ceiling))
            rho = max(GREATEST_RHO, self.RHO_OVER_MULTIPLIER * largest(sub.comm, np.abs(iterate.nu)))
            # Without Newton's outer steps, only centring takes the Tikhonov term's error out of the gap.
            failures = self.rounding.failures if sub.cones else max(self.rounding.failures - 1, 0)
            self.centred = self.centred or failures > 0 or (bool(sub.cones) and interior.nearly_feasible)
            alpha = max(schedule.alpha * self.LOOSER**failures, min(schedule.alpha, self.LEAST_FIRST_ALPHA))
            sub.set(alpha, rho, iterate.nu, iterate.u if self.centred else None)
            return max(min(self.BARRIER_SHARE * wanted, depth), self.LEAST_BARRIER)

        def hand_over(interior: Interior) -> None:
            iterate = sub.iterate(interior.x, interior.z)
            schedule.set(rho=min(max(self.SOFT_RHO / schedule.tol, schedule.rho if rescue else 0.0), GREATEST_RHO))
            schedule.set(mu=iterate.nu)
            sub.set(schedule.alpha, schedule.rho, schedule.mu, iterate.u if self.centred else None)

        try:
            return inner.through_interior(aim, hand_over, self._proven, rescue=rescue)
        except Breakdown:
            if self.rounding.best is None:
                raise
            self.proven = self.rounding.best  # faint controls are better than no answer
            return self.proven

    def _proven(self, interior: Interior) -> Iterate | None:
        """Return a rounding of the interior iterate that the verdict proves, if there is one."""
        self.proven = self.rounding.answer(interior)
        return self.proven

    def _check_scaling(self, interior: Interior, iterate: Iterate) -> None:
        if self.schedule.may_rescale and interior.nearly_feasible:
            objective = objective_size(self.discrete, iterate)
            telling = interior.barrier <= self.TELLING * max(objective, self.LEAST_TELLING)
            if telling and (scaling := better_scaling(self.discrete, iterate)):
                raise Misscaled(scaling, iterate.y)

    def move(self, errors: Errors) -> None:
        schedule = self.schedule
        self.closeness = max(self.closeness / max(errors.worst, 1.0), self.CLOSEST)
        nearly = errors.worst < min(self.NEARLY, 0.5 * schedule.reference)
        if errors.penalty > errors.tikhonov:
            schedule.set(rho=schedule.rho if nearly else min(self.THETA * schedule.rho, GREATEST_RHO))
        elif not self.centred:
            self.centred = True
        elif not nearly:
            schedule.set(alpha=max(schedule.alpha / min(2 * errors.tikhonov, self.GREATEST_FALL), LEAST_ALPHA))
