"""The outer loop: Karl and Pörner's joint Tikhonov and augmented Lagrange iteration."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.solver.gradient import ProximalGradient
from alfire.solver.inner import Disproved, InnerSolver
from alfire.solver.optimality import Residuals, completed, residuals
from alfire.solver.schedules.fast import Fast
from alfire.solver.schedules.paper import Paper
from alfire.solver.verdict import Verdict, judge, stopping_scaling
from alfire.statement.settings import Settings
from alfire.support.causes import Cause, Termination
from alfire.support.errors import Breakdown, Halt
from alfire.support.parallel import Array

PARTS = ("y", "p", "u", "nu")


@dataclass(frozen=True)
class Report:
    """A finished outer step, with the parameters that it was solved with."""

    kind: str
    alpha: float
    rho: float
    newton_steps: int
    iterate: Iterate
    residuals: Residuals


class Monitor(Protocol):
    """Follows a solve. An exception from either method ends it."""

    def after_outer_step(self, report: Report) -> None: ...

    def between_inner_steps(self) -> None: ...


class OuterLoop:
    """Solves subproblems with falling `alpha_k` and rising `rho`, as the schedule says, until there is a verdict.

    Args:
        gradient: the projected-gradient start, if the settings ask for it.
        steps: the outer steps that were taken in earlier scalings.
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
        self.schedule = (Paper if settings.schedule == "paper" else Fast)(discrete, settings, may_rescale=may_rescale)
        self.inner = InnerSolver(discrete, settings.prefix, settings.tol, monitor.between_inner_steps, gradient)
        self.last = self.best = discrete.baseline()
        self.least, self.steps = np.inf, steps
        self.scaling = stopping_scaling(discrete, settings)
        self.known: Verdict | None = None  # on `best`, if it has been judged

    def run(self) -> Termination | None:
        """Returns why it ended, unless that is the verdict."""
        try:
            try:
                return self._iterate()
            except Breakdown as error:
                if (verdict := self.verdict()).status == "not_converged":
                    self.inner.check_feasible(verdict.iterate, stalled=True)
                    # An interior iteration that has run into rounding ends far from the best point that it has passed.
                    if self.least == np.inf and isinstance(self.schedule, Fast):
                        self.known = self.schedule.interior_strategy.rounding.nearest
                return Termination(Cause.STALLED, str(error))
        except Halt as error:
            return Termination(error.cause, str(error))
        except Disproved as error:
            self.known = judge(self.discrete, error.iterate, self.settings, exact_zeros=False)
            return Termination(Cause.STALLED, "a proof of infeasibility did not hold")

    def _iterate(self) -> Termination | None:
        schedule, inner = self.schedule, self.inner
        while self.steps < self.settings.max_steps:
            before = inner.newton_steps
            self.last = iterate = schedule.solve(inner, self.last)
            measured = residuals(self.discrete, iterate, self.scaling)
            verdict = judge(self.discrete, iterate, self.settings) if schedule.wants_verdict(measured) else None
            self._keep_best(iterate, measured, verdict)
            alpha, rho = schedule.alpha, schedule.rho
            kind, content = schedule.update(iterate, measured, verdict)
            self.steps += 1
            self.report(Report(kind, alpha, rho, inner.newton_steps - before, iterate, measured))
            if verdict is not None and verdict.stationary and content:
                return None
            inner.check_feasible(iterate, stalled=verdict is not None and verdict.status == "infeasible")
        return Termination(Cause.STEP_LIMIT, f"the limit of {self.settings.max_steps} outer steps was reached")

    def _keep_best(self, iterate: Iterate, measured: Residuals, verdict: Verdict | None) -> None:
        """The last one with a verdict either way, or else that with the least residual."""
        decided = [v is not None and (v.stationary or v.status == "infeasible") for v in (self.known, verdict)]
        if decided[1] or (measured.total < self.least and not decided[0]):
            self.best, self.least, self.known = iterate, measured.total, verdict

    def verdict(self) -> Verdict:
        """On the best solved iterate; before the first, on the interior iterate with its true state."""
        if self.known is None and self.least < np.inf:
            self.known = judge(self.discrete, self.best, self.settings)
        if self.known is not None:
            return self.known
        interior, iterate = self.inner.interior, self.best
        with suppress(Breakdown):
            iterate = completed(
                self.discrete, self.inner.subproblem.iterate(interior.x, interior.z) if interior else iterate
            )
        return judge(self.discrete, iterate, self.settings, exact_zeros=False)

    def latest(self) -> Iterate:
        """That of the interior iteration, if one is under way."""
        interior = self.inner.interior
        return self.last if interior is None else interior.sub.iterate(interior.x, interior.z)

    def memory(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return the numbers and the arrays from which `recall` continues. Later steps do not change them."""
        numbers = {name: getattr(self.schedule, name) for name in self.schedule.REMEMBERED}
        arrays = {"mu": self.schedule.mu} | {f"last_{name}": getattr(self.last, name) for name in PARTS}
        if self.inner.interior is not None and isinstance(self.schedule, Fast):
            numbers["unmet"] = self.inner.interior.unmet
            arrays |= {f"interior_{name}": values.copy() for name, values in self.inner.interior.memory().items()}
        return numbers, arrays

    def recall(self, numbers: dict[str, Any], arrays: dict[str, Array]) -> None:
        """Continue from an earlier `memory`."""
        self.schedule.recall(numbers, arrays["mu"])
        self.last = Iterate(*(arrays[f"last_{name}"] for name in PARTS))
        if "unmet" in numbers:
            self.inner.new_interior().recall(interior_arrays(arrays), numbers["unmet"])

    def continue_from(self, iterate: Iterate, alpha: float, rho: float) -> None:
        """Continue from the solution of a subproblem with these parameters."""
        self.schedule.recall({"alpha": alpha, "rho": rho}, iterate.nu)
        self.last = iterate

    def warm_start(self, iterate: Iterate, alpha: float, rho: float) -> None:
        """Try Newton's method from the optimum of a nearby problem first, if the schedule can."""
        if self.schedule.warm_start(alpha, rho, iterate.nu):
            self.last = iterate

    def take_as_best(self, iterate: Iterate) -> Verdict:
        """Judge an iterate from a checkpoint, and keep it as the best so far if it solves the state equation."""
        self.best, self.least = iterate, residuals(self.discrete, iterate, self.scaling).total
        verdict = self.verdict()
        if verdict.status == "not_converged" and not verdict.checks["equation"].passed:
            self.least, self.known = np.inf, None
        return verdict


def interior_arrays(arrays: dict[str, Array]) -> dict[str, Array]:
    """Return the interior iteration's part of the arrays of `OuterLoop.memory`."""
    return {name.removeprefix("interior_"): values for name, values in arrays.items() if name.startswith("interior_")}
