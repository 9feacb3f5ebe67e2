"""The interface between the augmented Lagrangian outer loop and its parameter schedule."""

from abc import ABC, abstractmethod
from typing import Any

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.solver.inner import InnerSolver
from alfire.solver.optimality import Residuals
from alfire.solver.verdict import Verdict
from alfire.statement.settings import Settings
from alfire.support import vectors
from alfire.support.parallel import Array

# The reference error before the first step. It stands for infinity, which JSON cannot store.
NO_REFERENCE = 1e300


class Schedule(ABC):
    """A rule that solves each subproblem and chooses the parameters of the next.

    Attributes:
        REMEMBERED: the attributes that a restart needs besides `mu`. Their names are keys in checkpoints.
        alpha: the Tikhonov parameter `alpha_k`.
        rho: the penalty parameter.
        mu: the multiplier estimate.
        reference: the error that the next step should improve on.
        may_rescale: whether the schedule may ask for a better scaling by raising `Misscaled`.
    """

    REMEMBERED: tuple[str, ...] = ("alpha", "rho", "reference")
    alpha: float
    rho: float

    def __init__(self, discrete: DiscreteProblem, settings: Settings, *, may_rescale: bool) -> None:
        self.discrete, self.settings, self.tol = discrete, settings, settings.tol
        self.mu = vectors.zeros_like(discrete.mass)
        self.reference, self.may_rescale = NO_REFERENCE, may_rescale

    def recall(self, numbers: dict[str, Any], mu: Array) -> None:
        """Restore the REMEMBERED attributes that `numbers` contains, and the multiplier estimate `mu`."""
        for name in self.REMEMBERED:
            setattr(self, name, numbers.get(name, getattr(self, name)))
        self.mu = mu

    def set(self, *, alpha: float | None = None, rho: float | None = None, mu: Array | None = None) -> None:
        """Set the given parameters of the next subproblem, and leave the others unchanged."""
        self.alpha = self.alpha if alpha is None else alpha
        self.rho = self.rho if rho is None else rho
        self.mu = self.mu if mu is None else mu

    def solve(self, inner: InnerSolver, start: Iterate) -> Iterate:
        """Solve the subproblem with the current parameters, starting from `start`. Collective."""
        inner.subproblem.set(self.alpha, self.rho, self.mu)
        return inner.solve(start)

    def warm_start(self, alpha: float, rho: float, mu: Array) -> bool:
        """Adopt the final parameters of a nearby problem if this schedule can, and return whether to warm start."""
        return False

    @property
    def wants_warm_start(self) -> bool:
        """Whether no subproblem has been solved yet, and a start near the solution would save work."""
        return False

    @property
    def uses_continuation(self) -> bool:
        """Whether Newton's method alone solves the subproblems, each from the solution of the last."""
        return False

    def expect_to_finish(self) -> None:
        """Take the start as nearly optimal, so that the next subproblem is solved fully, and judged."""
        return

    def start_near(self, inner: InnerSolver, iterate: Iterate, distance: float) -> None:
        """Start at an iterate whose objective is about `distance` from the optimal value, if this schedule can."""
        return

    def start_inside(self, inner: InnerSolver, arrays: dict[str, Array]) -> None:
        """Continue from the `arrays` of a stored interior-point iterate, if this schedule can."""
        return

    def wants_verdict(self, residuals: Residuals) -> bool:
        """Return whether to run the convergence checks. They cost a few solves with `K`, so they wait for the end."""
        return residuals.total <= self.tol

    @abstractmethod
    def update(self, iterate: Iterate, residuals: Residuals, verdict: Verdict | None) -> tuple[str, bool]:
        """Update the parameters after a subproblem has been solved.

        Args:
            iterate: the subproblem's solution.
            residuals: its optimality residuals.
            verdict: the result of the convergence checks, or None if they were not run.

        Returns:
            The step's kind ("successful", "intermediate" or "rejected"), and whether the run may stop at this step.
        """
