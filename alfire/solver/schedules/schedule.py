"""What the outer loop asks of a schedule."""

from abc import ABC, abstractmethod
from typing import Any

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.solver.inner import InnerSolver
from alfire.solver.optimality import Residuals
from alfire.solver.verdict import Verdict
from alfire.statement.settings import Settings
from alfire.support import vectors
from alfire.support.parallel import Array

NO_REFERENCE = 1e300  # JSON has no infinity


class Schedule(ABC):
    """`reference` is the error that the next step should beat. A restart needs `mu` and what `REMEMBERED` names."""

    REMEMBERED: tuple[str, ...] = ("alpha", "rho", "reference")
    alpha: float
    rho: float

    def __init__(self, discrete: DiscreteProblem, settings: Settings, *, may_rescale: bool) -> None:
        self.discrete, self.settings, self.tol = discrete, settings, settings.tol
        self.mu = vectors.zeros_like(discrete.mass)
        self.reference, self.may_rescale = NO_REFERENCE, may_rescale

    def recall(self, numbers: dict[str, Any], mu: Array) -> None:
        """Take those of the REMEMBERED values that `numbers` has, and the multiplier estimate `mu`."""
        for name in self.REMEMBERED:
            setattr(self, name, numbers.get(name, getattr(self, name)))
        self.mu = mu

    def set(self, *, alpha: float | None = None, rho: float | None = None, mu: Array | None = None) -> None:
        """Change those parameters of the next subproblem that are given."""
        self.alpha = self.alpha if alpha is None else alpha
        self.rho = self.rho if rho is None else rho
        self.mu = self.mu if mu is None else mu

    def solve(self, inner: InnerSolver, start: Iterate) -> Iterate:
        inner.subproblem.set(self.alpha, self.rho, self.mu)
        return inner.solve(start)

    def warm_start(self, alpha: float, rho: float, mu: Array) -> bool:
        """Begin with the last parameters of a nearby problem, if this schedule can."""
        return False

    @property
    def begins_inside(self) -> bool:
        """Whether its next subproblem goes to the interior iteration first."""
        return False

    def start_near(self, inner: InnerSolver, iterate: Iterate, distance: float) -> None:
        """Begin at an iterate whose objective is about `distance` from the optimum, if this schedule can."""
        return

    def start_inside(self, inner: InnerSolver, arrays: dict[str, Array]) -> None:
        """Go on from an interior iterate's `memory`, if this schedule can."""
        return

    def wants_verdict(self, residuals: Residuals) -> bool:
        """A verdict costs a few solves with `K`, so it is asked for only near the end."""
        return residuals.total <= self.tol

    @abstractmethod
    def update(self, iterate: Iterate, residuals: Residuals, verdict: Verdict | None) -> tuple[str, bool]:
        """Move the parameters after a subproblem. Returns the step's kind, and whether the schedule would stop."""
