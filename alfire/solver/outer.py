"""The outer loop: Karl and Pörner's joint Tikhonov and augmented Lagrange iteration."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from alfire.discretisation.discrete import Discrete, Iterate
from alfire.model.settings import Settings
from alfire.solver.inner import Disproved, Inner
from alfire.solver.interior import Interior
from alfire.solver.optimality import Residuals, completed, residuals
from alfire.solver.schedules import Fast, Paper
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array

PARTS = [field.name for field in fields(Iterate)]


@dataclass(frozen=True)
class Report:
    """A finished outer step, with the parameters that it was solved with."""

    kind: str
    alpha: float
    rho: float
    newton_steps: int
    iterate: Iterate
    residuals: Residuals


@dataclass(frozen=True)
class Outcome:
    """If the problem is infeasible, every control breaks a state bound by `excess` or more."""

    status: str
    message: str
    excess: float = 0.0


class OuterLoop:
    """`report` is called after each outer step, and `pulse` between inner steps."""

    def __init__(
        self,
        discrete: Discrete,
        settings: Settings,
        prefix: str,
        report: Callable[[Report], None],
        pulse: Callable[[], None],
    ) -> None:
        self.discrete, self.settings, self.report = discrete, settings, report
        self.schedule = (Paper if settings.schedule == "paper" else Fast)(discrete, settings)
        self.inner = Inner(discrete, prefix, settings.tol, pulse)
        self.last = self.best = discrete.rest()
        self.least, self.steps = np.inf, 0

    def run(self) -> Outcome:
        schedule, inner = self.schedule, self.inner
        try:
            while self.steps < self.settings.max_steps:
                before = inner.newton.steps
                self.last = iterate = schedule.solve(inner, self.last)
                measured = residuals(self.discrete, iterate, schedule.units)
                alpha, rho = schedule.alpha, schedule.rho
                kind, converged = schedule.update(iterate, measured)
                self.steps += 1
                if converged or measured.total < self.least:
                    self.best, self.least = iterate, measured.total
                self.report(Report(kind, alpha, rho, inner.newton.steps - before, iterate, measured))
                if converged:
                    return Outcome("converged", "converged")
                inner.check_feasible(iterate)
            return Outcome("not_converged", f"the limit of {self.settings.max_steps} outer steps was reached")
        except Breakdown as error:
            return Outcome("not_converged", str(error))
        except Disproved as error:
            self.best, self.least = error.proof.nearest, 0.0
            return Outcome("infeasible", "", error.proof.excess)

    def best_iterate(self) -> Iterate:
        """The solved iterate with the least residual; before the first, the interior iterate with its true state."""
        if self.least == np.inf:
            interior = self.inner.interior
            with suppress(Breakdown):
                return completed(
                    self.discrete, self.inner.subproblem.iterate(interior.x, interior.z) if interior else self.best
                )
        return self.best

    def memory(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The numbers, and the arrays over the vertices, from which `recall` continues."""
        numbers = {name: getattr(self.schedule, name) for name in self.schedule.REMEMBERED}
        arrays = {"mu": self.schedule.mu} | {f"last_{name}": getattr(self.last, name) for name in PARTS}
        if self.inner.interior is not None and isinstance(self.schedule, Fast):
            numbers["unmet"] = self.inner.interior.unmet
            arrays |= {f"interior_{name}": values for name, values in self.inner.interior.memory().items()}
        return numbers, arrays

    def recall(self, numbers: dict[str, Any], arrays: dict[str, Array]) -> None:
        for name in self.schedule.REMEMBERED:
            setattr(self.schedule, name, numbers[name])
        self.schedule.mu = arrays["mu"]
        self.last = Iterate(*(arrays[f"last_{name}"] for name in PARTS))
        if "unmet" in numbers:
            self.inner.interior = interior = Interior(self.inner.subproblem)
            interior.recall({name.removeprefix("interior_"): values for name, values in arrays.items()})
            interior.unmet = numbers["unmet"]
