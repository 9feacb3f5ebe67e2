"""Solves one subproblem by the active-set Newton method, globalised by interior-point or proximal gradient steps.

`subproblem.py` states the subproblem. "The barrier" is the interior iteration's barrier parameter, and "cones" are the
second-order cones of `cones.py`.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.solver import conflict
from alfire.solver.feasibility import LEAST_EXCESS, looks_infeasible, prove_infeasible
from alfire.solver.gradient import ProximalGradient
from alfire.solver.interior import Interior
from alfire.solver.newton import Newton, check_options
from alfire.solver.subproblem import Subproblem
from alfire.support.errors import Breakdown
from alfire.support.parallel import largest

MAX_INTERIOR_STEPS = 250
# When it rescues a subproblem, the interior iteration hands over to Newton's method at this barrier, relative to `tol`.
HANDOVER_BARRIER = 0.1
# Where cones rule Newton's method out, a subproblem counts as solved at this barrier, which is just above rounding.
EXACT_BARRIER = 1e-13
# The next such subproblem starts at this barrier, which leaves its active sets room to change.
WARM_BARRIER = 1e-4
# While interior steps are at least LONG_STEP long, Newton's method waits for a barrier LONG_STEP_DELAY times smaller.
LONG_STEP, LONG_STEP_DELAY = 0.6, 5.0
# After a failed attempt of Newton's method, the next waits until the barrier has fallen by this factor.
RETRY_BARRIER_FACTOR = 8.0
MAX_NEWTON_ATTEMPTS = 16
# The interior iteration has stalled at rounding level if STALLED_STEPS steps have not halved its smallest barrier. If
# the barrier is within a factor STALLED_NEAR of its target, each further iterate is tested for convergence, since the
# iterates scatter about the optimum.
STALLED_STEPS, STALLED_NEAR = 10, 100.0
# A nondimensional multiplier above the first value suggests infeasibility. A nonlinear problem has only a local proof,
# so it waits for the second.
LARGE_MULTIPLIER, LARGE_LOCAL_MULTIPLIER = 1e2, 1e6
# Above this, even a conflict within the tolerance keeps the iteration from converging.
DIVERGING_MULTIPLIER = 1e7


class ProvedInfeasible(Exception):
    """Raised when the multipliers of `iterate` prove the problem infeasible."""

    def __init__(self, iterate: Iterate) -> None:
        self.iterate = iterate


class InnerSolver:
    """Owns the subproblem and its solvers, and counts their steps.

    Args:
        discrete: the problem.
        prefix: the PETSc options prefix of the SNES.
        tol: the relative tolerance of the whole solve.
        report_progress: called between steps. An exception from it ends the solve.
        gradient: the proximal gradient method, if it is to supply starts for Newton's method.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        prefix: str,
        tol: float,
        report_progress: Callable[[], None],
        gradient: ProximalGradient | None = None,
    ) -> None:
        self.discrete, self.tol, self.report_progress = discrete, tol, report_progress
        self.prefix = prefix
        check_options(prefix)
        self.interior: Interior | None = None
        self.gradient = gradient
        self.interior_steps = self.gradient_steps = 0
        self.failed = False  # whether Newton's method has failed to finish from an interior iterate
        self.searched = False  # whether `conflict.search` has run, which it does at most once

    @cached_property
    def subproblem(self) -> Subproblem:
        """The subproblem, built on first use because the dense solver for devices does not need it."""
        if self.discrete.uses_blocks:
            raise Breakdown("the devices' program was not solved, and the other methods do not take so many stages")
        return Subproblem(self.discrete, self.tol)

    @cached_property
    def newton(self) -> Newton:
        return Newton(self.subproblem, self.prefix, self.tol, self.report_progress)

    @property
    def newton_steps(self) -> int:
        return self.newton.steps if "newton" in vars(self) else 0

    def new_interior(self) -> Interior:
        """Begin a new interior iteration, and return it."""
        self.interior = Interior(self.subproblem)
        return self.interior

    def drop_interior(self) -> None:
        """Discard the interior iterate, so that the next interior iteration starts cold."""
        self.interior = None

    def close(self) -> None:
        if "newton" in vars(self):
            self.newton.close()

    def solve(self, start: Iterate) -> Iterate:
        """Solve the subproblem by Newton's method from `start`, and return the solution.

        If that does not converge, try again from proximal gradient steps, if there are any, and then from an interior
        iterate.
        """
        cold = self.gradient is not None and self.newton.steps == 0
        solved = None if cold else self.newton.solve(start)
        if solved is None and self.gradient is not None:
            for guess, steps in self.gradient.starts(self.subproblem, start, self.report_progress):
                self.gradient_steps += steps
                if solved := self.newton.solve(guess):
                    break
        if solved is None:
            self.interior = None
            if self.subproblem.cones:
                solved = self._solve_in_cones(start)
            else:
                solved = self.through_interior(lambda _: HANDOVER_BARRIER * self.tol, lambda _: None)
            self.interior = None
        return solved

    def _solve_in_cones(self, start: Iterate) -> Iterate:
        """Return the solution by the interior iteration alone, which begins near `start` after the first subproblem."""
        self.interior = Interior(self.subproblem)
        if self.interior_steps:
            self.interior.begin_near(start, WARM_BARRIER)
        return self.through_interior(lambda _: EXACT_BARRIER, lambda _: None, Interior.rounded)

    def through_interior(
        self,
        target_barrier: Callable[[Interior], float],
        hand_over: Callable[[Interior], None],
        certified_answer: Callable[[Interior], Iterate | None] = lambda _: None,
        *,
        rescue: bool = False,
    ) -> Iterate:
        """Continue the interior iteration until Newton's method converges from its iterate, and return the solution.

        Where the optimum is far from unique, Newton's active sets never settle. So once Newton's method has failed, a
        certified answer is accepted instead. With cones Newton's method gives up at once, so there is no other way.

        Args:
            target_barrier: called before each step. Returns the barrier parameter at which to try Newton's method.
            hand_over: called before each such attempt. Both callbacks may change the subproblem's parameters.
            certified_answer: returns an acceptable answer made from the interior iterate alone, or None.
            rescue: whether Newton's method has already failed.

        Raises:
            Breakdown: if the limit on interior steps or on Newton attempts is reached.
            ProvedInfeasible: if an iterate proves the problem infeasible.
        """
        interior = self.interior = self.interior or Interior(self.subproblem)
        ceiling, attempts, self.failed = np.inf, 0, self.failed or rescue
        smallest_barrier, idle_steps = np.inf, 0
        for _ in range(MAX_INTERIOR_STEPS):
            handover_barrier = min(target := target_barrier(interior), ceiling)
            self.report_progress()
            interior.step()
            self.interior_steps += 1
            self.check_feasible(self.subproblem.iterate(interior.x, interior.z))
            # While interior steps are long, one more of them saves several Newton steps.
            near = interior.barrier <= (
                handover_barrier if interior.length < LONG_STEP else handover_barrier / LONG_STEP_DELAY
            )
            if near and interior.nearly_feasible:
                if self.failed and (solved := certified_answer(interior)):
                    return solved
                hand_over(interior)
                solved = self.newton.solve(interior.guess(), damped=True)
                if solved := solved or (None if self.failed else certified_answer(interior)):
                    return solved
                self.failed = True
                ceiling, attempts = interior.barrier / RETRY_BARRIER_FACTOR, attempts + 1
                if attempts == MAX_NEWTON_ATTEMPTS:
                    break
            smallest_barrier, idle_steps = (
                (interior.barrier, 0) if interior.barrier < smallest_barrier / 2 else (smallest_barrier, idle_steps + 1)
            )
            stalled = (
                idle_steps >= STALLED_STEPS and interior.nearly_feasible and interior.barrier <= STALLED_NEAR * target
            )
            if stalled and (solved := certified_answer(interior)):
                return solved
        reason = "Newton's method does not settle, even from an interior start"
        if interior.cones:
            reason = "the interior iteration does not reach the tolerance"
        hint = "" if self.discrete.equation.linear else "; the state equation may have no solution near this iterate"
        raise Breakdown(reason + hint)

    def check_feasible(self, iterate: Iterate, *, stalled: bool = False) -> None:
        """Raise `ProvedInfeasible` if infeasibility can be proved from `iterate`.

        A proof is attempted only if a limit is violated, and either the multipliers are large or the iteration has
        `stalled`.
        """
        discrete, linear = self.discrete, self.discrete.equation.linear
        scale = min(discrete.state_scale(iterate.y), 1.0)
        allowed = self.tol * scale
        violation = discrete.violation(iterate.y, iterate.u)
        multiplier = largest(discrete.comm, np.abs(discrete.without_goal_rows(iterate.nu)))
        if diverging := linear and multiplier > DIVERGING_MULTIPLIER:
            allowed *= LEAST_EXCESS
        if not allowed < violation < np.inf:
            return
        large = multiplier > (LARGE_MULTIPLIER if linear else LARGE_LOCAL_MULTIPLIER)
        may_search = linear and not self.searched and not discrete.uses_blocks
        # The steps of a diverging iteration are too short to improve its multiplier, so the search does not wait.
        if not (stalled or (diverging and may_search) or (large and looks_infeasible(discrete, iterate, allowed))):
            return
        proof = prove_infeasible(discrete, iterate, allowed)
        if may_search and not (proof and conflict.is_sharp(discrete, proof)):
            self.searched = True
            proof = (
                conflict.search(discrete, violation, LEAST_EXCESS * self.tol * scale, self._count_search_step) or proof
            )
        if proof:
            raise ProvedInfeasible(proof.nearest)

    def _count_search_step(self) -> None:
        self.report_progress()
        self.interior_steps += 1
