"""Solves one subproblem: by Newton's method, from a start that is good enough for it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.solver import conflict
from alfire.solver.feasibility import LEAST_EXCESS, disprove, looks_infeasible
from alfire.solver.gradient import ProximalGradient
from alfire.solver.interior import Interior
from alfire.solver.newton import Newton, check_options
from alfire.solver.subproblem import Subproblem
from alfire.support.errors import Breakdown
from alfire.support.parallel import largest

INTERIOR_LIMIT = 250
# Where cones rule Newton's method out, a subproblem counts as solved at this barrier, which is just above rounding.
EXACT_BARRIER = 1e-13
# The next one begins at this barrier, which leaves its sets room to change.
WARM_BARRIER = 1e-4
# An interior step of this length is long. While they are, Newton waits for a barrier so many times smaller.
LONG_STEP, WAIT = 0.6, 5.0
# After a try of Newton's method fails, the next waits for a barrier so many times smaller. There are so many tries.
DEEPER, MOST_TRIES = 8.0, 16
# The interior iteration has stalled at its rounding if so many steps have not halved its least barrier. If that is
# within STALLED_NEAR of its aim, each further iterate is offered to the verdict, since they scatter about the optimum.
STALLED_STEPS, STALLED_NEAR = 10, 100.0
# At unit size a multiplier above this suggests a conflict. A nonlinear problem has only a local proof, so it waits.
LARGE_MULTIPLIER, LARGE_LOCAL_MULTIPLIER = 1e2, 1e6
# Above this, even a conflict within the tolerance keeps the iteration from converging.
DIVERGING_MULTIPLIER = 1e7


class Disproved(Exception):
    """The multiplier of `iterate` proves the problem infeasible."""

    def __init__(self, iterate: Iterate) -> None:
        self.iterate = iterate


class InnerSolver:
    """The solvers of `subproblem`, and their counts. `report_progress` is called between their steps."""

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
        self.failed = False  # whether Newton's method has not brought an interior iterate to the end
        self.searched = False  # for a conflict of the bounds, which is done once

    @cached_property
    def subproblem(self) -> Subproblem:
        """The devices' own engine needs none."""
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
        """Let the next interior iteration begin from nothing."""
        self.interior = None

    def close(self) -> None:
        if "newton" in vars(self):
            self.newton.close()

    def solve(self, start: Iterate) -> Iterate:
        """Newton from `start`. If it does not settle, again from projected gradients or an interior iterate."""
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
                solved = self.through_interior(lambda _: 0.1 * self.tol, lambda _: None)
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
        aim: Callable[[Interior], float],
        hand_over: Callable[[Interior], None],
        proven: Callable[[Interior], Iterate | None] = lambda _: None,
        *,
        rescue: bool = False,
    ) -> Iterate:
        """Go on with the interior iteration until Newton settles from its iterate.

        Before each step `aim` gives the barrier at which to try that, and before each try `hand_over` is called.
        Both may change the subproblem's parameters. Where the optimum is far from unique, Newton's sets never settle.
        So once it has failed, as before a `rescue`, an answer that is `proven` without it will do. With cones,
        Newton's method gives up at once, and that is the only way to an answer.
        """
        interior = self.interior = self.interior or Interior(self.subproblem)
        ceiling, tries, self.failed = np.inf, 0, self.failed or rescue
        least, idle = np.inf, 0
        for _ in range(INTERIOR_LIMIT):
            goal = min(wanted := aim(interior), ceiling)
            self.report_progress()
            interior.step()
            self.interior_steps += 1
            self.check_feasible(self.subproblem.iterate(interior.x, interior.z))
            # While its steps are long, one more of them saves several of Newton's.
            near = interior.barrier <= (goal if interior.length < LONG_STEP else goal / WAIT)
            if near and interior.nearly_feasible:
                if self.failed and (solved := proven(interior)):
                    return solved
                hand_over(interior)
                solved = self.newton.solve(interior.guess(), wary=True)
                if solved := solved or (None if self.failed else proven(interior)):
                    return solved
                self.failed = True
                ceiling, tries = interior.barrier / DEEPER, tries + 1
                if tries == MOST_TRIES:
                    break
            least, idle = (interior.barrier, 0) if interior.barrier < least / 2 else (least, idle + 1)
            stalled = idle >= STALLED_STEPS and interior.nearly_feasible and interior.barrier <= STALLED_NEAR * wanted
            if stalled and (solved := proven(interior)):
                return solved
        what = "Newton's method does not settle, even from an interior start"
        if interior.cones:
            what = "the interior iteration does not reach the tolerance"
        nonlinear = (
            "" if self.discrete.equation.linear else "; the state equation may have no solution near this iterate"
        )
        raise Breakdown(what + nonlinear)

    def check_feasible(self, iterate: Iterate, *, stalled: bool = False) -> None:
        """Try for a proof of infeasibility when a bound is broken although the multiplier is large."""
        discrete, linear = self.discrete, self.discrete.equation.linear
        scale = min(discrete.state_scale(iterate.y), 1.0)
        allowed = self.tol * scale
        violation = discrete.violation(iterate.y, iterate.u)
        multiplier = largest(discrete.comm, np.abs(discrete.of_limits(iterate.nu)))
        if diverging := linear and multiplier > DIVERGING_MULTIPLIER:
            allowed *= LEAST_EXCESS
        if not allowed < violation < np.inf:
            return
        large = multiplier > (LARGE_MULTIPLIER if linear else LARGE_LOCAL_MULTIPLIER)
        may_search = linear and not self.searched and not discrete.uses_blocks
        # The steps of a diverging iteration are too short to improve its multiplier, so the search does not wait.
        if not (stalled or (diverging and may_search) or (large and looks_infeasible(discrete, iterate, allowed))):
            return
        proof = disprove(discrete, iterate, allowed)
        if may_search and not (proof and conflict.is_sharp(discrete, proof)):
            self.searched = True
            proof = conflict.search(discrete, violation, LEAST_EXCESS * self.tol * scale, self._search_pulse) or proof
        if proof:
            raise Disproved(proof.nearest)

    def _search_pulse(self) -> None:
        self.report_progress()
        self.interior_steps += 1
