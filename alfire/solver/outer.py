"""The outer loop: Karl and Pörner's joint Tikhonov and augmented Lagrange iteration.

Each step solves a subproblem (see `subproblem.py`) with a Tikhonov parameter `alpha_k`, a penalty parameter `rho` and a
multiplier estimate `mu`. A schedule, from `schedules/`, chooses these.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.solver.gradient import ProximalGradient
from alfire.solver.inner import InnerSolver, ProvedInfeasible
from alfire.solver.optimality import Residuals, residuals, with_state_and_adjoint
from alfire.solver.schedules.fast import Fast
from alfire.solver.schedules.paper import Paper
from alfire.solver.verdict import Verdict, judge, stopping_scaling
from alfire.statement.settings import Settings
from alfire.support.causes import Cause, Termination
from alfire.support.errors import Breakdown, Halt
from alfire.support.monitoring import monitored_by
from alfire.support.parallel import Array

ITERATE_FIELDS = ("y", "p", "u", "nu")


@dataclass(frozen=True)
class Report:
    """A finished outer step.

    Attributes:
        kind: the schedule's class of the step: successful, intermediate or rejected.
        alpha, rho: the Tikhonov and penalty parameters of its subproblem, in the nondimensional scaling.
        newton_steps: the number of Newton steps that it took.
        iterate: the subproblem's solution.
        residuals: the terms of the stopping test at that solution.
    """

    kind: str
    alpha: float
    rho: float
    newton_steps: int
    iterate: Iterate
    residuals: Residuals


class Monitor(Protocol):
    """The callbacks that follow a solve. An exception from either method ends the solve."""

    def after_outer_step(self, report: Report) -> None: ...

    def check_signals(self) -> None:
        """Called from within long linear algebra. It may raise a Halt."""

    def between_inner_steps(self) -> None: ...


class OuterLoop:
    """Solves subproblems with falling `alpha_k` and rising `rho`, as the schedule says, until there is a verdict.

    Args:
        discrete: the problem in one scaling.
        settings: the tolerance, the schedule and the other options.
        monitor: receives the progress.
        gradient: the proximal gradient start, if the settings ask for it.
        steps: the number of outer steps that were taken in earlier scalings.
        may_rescale: whether the schedule may raise `Misscaled`.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        settings: Settings,
        monitor: Monitor,
        gradient: ProximalGradient | None,
        steps: int,
        *,
        may_rescale: bool,
    ) -> None:
        self.discrete, self.settings, self.report = discrete, settings, monitor.after_outer_step
        self.check_signals = monitor.check_signals
        self.schedule = (Paper if settings.schedule == "paper" else Fast)(discrete, settings, may_rescale=may_rescale)
        self.inner = InnerSolver(discrete, settings.prefix, settings.tol, monitor.between_inner_steps, gradient)
        self.last = self.best = discrete.baseline()
        self.best_residual, self.steps = np.inf, steps
        self.scaling = stopping_scaling(discrete, settings)
        self.best_verdict: Verdict | None = None  # the verdict on `best`, if it has been computed

    def run(self) -> Termination | None:
        """Iterate to the end. Return None if a verdict decides the run, and otherwise the reason for stopping."""
        termination = self._run()
        stalled = self.schedule.dense_strategy.stalled if isinstance(self.schedule, Fast) else None
        if stalled is None or termination is None or (self.best_verdict and self.best_verdict.is_decided):
            return termination
        # Unlike the other strategies' iterates, that of the trust region is a real design.
        self.best, self.best_residual = stalled[0], residuals(self.discrete, stalled[0], self.scaling).total
        self.best_verdict = None
        return termination if termination.cause in (Cause.INTERRUPTED, Cause.NO_ROOM) else stalled[1]

    def _run(self) -> Termination | None:
        try:
            try:
                with monitored_by(self.check_signals):
                    return self._iterate()
            except Breakdown as error:
                if (verdict := self.verdict()).status == "not_converged":
                    self.inner.check_feasible(verdict.iterate, stalled=True)
                    # An interior iteration that stalls at rounding level ends far from its best iterate.
                    if self.best_residual == np.inf and isinstance(self.schedule, Fast):
                        self.best_verdict = self.schedule.interior_strategy.rounding.nearest
                return Termination(Cause.STALLED, str(error))
        except Halt as error:
            return Termination(error.cause, str(error))
        except ProvedInfeasible as error:
            self.best_verdict = judge(self.discrete, error.iterate, self.settings, exact_zeros=False)
            return Termination(Cause.STALLED, "a proof of infeasibility did not hold")

    def _iterate(self) -> Termination | None:
        """Take outer steps until both the verdict and the schedule accept an iterate, or up to the step limit."""
        schedule, inner = self.schedule, self.inner
        while self.steps < self.settings.max_steps:
            earlier_steps = inner.newton_steps
            self.last = iterate = schedule.solve(inner, self.last)
            measured = residuals(self.discrete, iterate, self.scaling)
            verdict = judge(self.discrete, iterate, self.settings) if schedule.wants_verdict(measured) else None
            self._keep_best(iterate, measured, verdict)
            alpha, rho = schedule.alpha, schedule.rho
            kind, schedule_done = schedule.update(iterate, measured, verdict)
            self.steps += 1
            self.report(Report(kind, alpha, rho, inner.newton_steps - earlier_steps, iterate, measured))
            if verdict is not None and verdict.stationary and schedule_done:
                return None
            if verdict is not None and verdict.proof and schedule_done and not self.discrete.equation.linear:
                return None  # a local proof cannot be sharpened
            inner.check_feasible(iterate, stalled=verdict is not None and verdict.status == "infeasible")
        return Termination(Cause.STEP_LIMIT, f"the limit of {self.settings.max_steps} outer steps was reached")

    def _keep_best(self, iterate: Iterate, measured: Residuals, verdict: Verdict | None) -> None:
        """Keep the last iterate that is stationary or proves infeasibility, or else the one of smallest residual."""
        decided = [v is not None and v.is_decided for v in (self.best_verdict, verdict)]
        if decided[1] or (measured.total < self.best_residual and not decided[0]):
            self.best, self.best_residual, self.best_verdict = iterate, measured.total, verdict

    def verdict(self) -> Verdict:
        """Return the verdict on the best subproblem solution.

        If there is none yet, judge the interior iterate or else `best`, with the state and adjoint of its control.
        """
        if self.best_verdict is None and self.best_residual < np.inf:
            self.best_verdict = judge(self.discrete, self.best, self.settings)
        if self.best_verdict is not None:
            return self.best_verdict
        interior, iterate = self.inner.interior, self.best
        with suppress(Breakdown):
            iterate = with_state_and_adjoint(
                self.discrete, self.inner.subproblem.iterate(interior.x, interior.z) if interior else iterate
            )
        return judge(self.discrete, iterate, self.settings, exact_zeros=False)

    def latest(self) -> Iterate:
        """Return the interior iterate if that iteration is under way, and otherwise the last outer iterate."""
        interior = self.inner.interior
        return self.last if interior is None else interior.sub.iterate(interior.x, interior.z)

    def memory(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return the numbers and the arrays from which `recall` continues. Later steps do not change them."""
        numbers = {name: getattr(self.schedule, name) for name in self.schedule.REMEMBERED}
        arrays = {"mu": self.schedule.mu} | {f"last_{name}": getattr(self.last, name) for name in ITERATE_FIELDS}
        if self.inner.interior is not None and isinstance(self.schedule, Fast):
            numbers["unmet"] = self.inner.interior.residual_fraction
            arrays |= {f"interior_{name}": values.copy() for name, values in self.inner.interior.memory().items()}
        return numbers, arrays

    def recall(self, numbers: dict[str, Any], arrays: dict[str, Array]) -> None:
        """Restore the iteration from the result of `memory`."""
        self.schedule.recall(numbers, arrays["mu"])
        self.last = Iterate(*(arrays[f"last_{name}"] for name in ITERATE_FIELDS))
        if "unmet" in numbers:
            self.inner.new_interior().recall(interior_arrays(arrays), numbers["unmet"])

    def continue_from(self, iterate: Iterate, alpha: float, rho: float) -> None:
        """Continue from the solution of a subproblem with these parameters."""
        self.schedule.recall({"alpha": alpha, "rho": rho}, iterate.nu)
        self.last = iterate

    def finish_from(self, iterate: Iterate, alpha: float, rho: float) -> None:
        """Continue from an iterate that is thought to meet the tolerance nearly, with the parameters that gave it."""
        self.continue_from(iterate, alpha, rho)
        self.schedule.expect_to_finish()

    def warm_start(self, iterate: Iterate, alpha: float, rho: float) -> None:
        """Try Newton's method from the optimum of a nearby problem first, if the schedule can."""
        if self.schedule.warm_start(alpha, rho, iterate.nu):
            self.last = iterate

    def take_as_best(self, iterate: Iterate) -> Verdict:
        """Judge an iterate from a checkpoint, and keep it as the best so far if it solves the state equation."""
        self.best, self.best_residual = iterate, residuals(self.discrete, iterate, self.scaling).total
        verdict = self.verdict()
        if verdict.status == "not_converged" and not verdict.checks["equation"].passed:
            self.best_residual, self.best_verdict = np.inf, None
        return verdict


def interior_arrays(arrays: dict[str, Array]) -> dict[str, Array]:
    """Return the interior iteration's part of the arrays of `OuterLoop.memory`."""
    return {name.removeprefix("interior_"): values for name, values in arrays.items() if name.startswith("interior_")}
