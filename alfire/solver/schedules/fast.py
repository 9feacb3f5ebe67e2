"""The fast schedule: it takes one of three routes, and at each step works on the larger of two errors."""

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.solver.inner import InnerSolver
from alfire.solver.optimality import Residuals
from alfire.solver.schedules.schedule import Schedule
from alfire.solver.schedules.strategies import (
    GREATEST_RHO,
    LEAST_ALPHA,
    DenseStrategy,
    Errors,
    InteriorStrategy,
    NewtonContinuation,
)
from alfire.solver.verdict import Verdict
from alfire.statement.settings import Settings
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, total

# A step is idle unless it brings the error below this share. The run ends after so many idle steps in a row.
PROGRESS, MOST_IDLE = 0.9, 8
RESUMED_IDLE = 2  # after so many, the interior iteration goes deeper instead
# A start near the optimum gets a barrier of so many times its distance, and at least this. With less, steps are short.
NEAR_BARRIER, LEAST_NEAR_BARRIER = 10.0, 1e-5


class Fast(Schedule):
    """`dense_tries` and `bold` say which route it is on, and `solved` whether a subproblem has been solved."""

    REMEMBERED = (*Schedule.REMEMBERED, "bold", "idle", "solved", "dense_tries")

    def __init__(self, discrete: DiscreteProblem, settings: Settings, *, may_rescale: bool) -> None:
        super().__init__(discrete, settings, may_rescale=may_rescale)
        self.continuation, self.interior_strategy, self.dense_strategy = (
            NewtonContinuation(self),
            InteriorStrategy(self),
            DenseStrategy(self),
        )
        self.dense_tries, self.exact = DenseStrategy.TRIES * self.dense_strategy.serves(), False
        across = total(discrete.comm, len(discrete.observed)) ** (1 / discrete.dimension)
        self.bold = (
            across >= NewtonContinuation.FINE and not discrete.equation.null_space
        ) or settings.start == "gradient"
        self.alpha, self.rho = NewtonContinuation.START
        self.idle, self.solved = 0, False

    def solve(self, inner: InnerSolver, start: Iterate) -> Iterate:
        if self.settings.start == "gradient":
            return super().solve(inner, start)
        iterate = None
        if self.dense_tries:
            iterate = self.dense_strategy.solve(inner, start, self.dense_tries < DenseStrategy.TRIES)
            self.dense_tries = self.dense_tries - 1 if iterate else 0
        self.exact = iterate is not None
        if iterate is not None:
            return iterate
        if self.bold:
            iterate = self.continuation.solve(inner, start, self.solved)
        # With nothing to do, only rest itself has no rounding.
        elif (self.solved and self.idle < RESUMED_IDLE) or self.discrete.demanded_change == 0:
            iterate = self.interior_strategy.resume(inner, start)
        if iterate is None:
            rescue, self.bold = self.solved and not self.bold, False
            iterate = self.interior_strategy.solve(inner, rescue)
        return iterate

    def warm_start(self, alpha: float, rho: float, mu: Array) -> bool:
        if not (self.bold or self.dense_tries):
            self.alpha, self.rho, self.mu, self.solved = alpha, rho, mu, True
        return self.solved

    @property
    def begins_inside(self) -> bool:
        return not self.bold and not self.solved and self.discrete.demanded_change != 0

    def start_near(self, inner: InnerSolver, iterate: Iterate, distance: float) -> None:
        if self.settings.start == "interior":
            self.bold = False
            inner.subproblem.set(LEAST_ALPHA, GREATEST_RHO, iterate.nu)
            inner.new_interior().begin_near(iterate, min(max(NEAR_BARRIER * distance, LEAST_NEAR_BARRIER), 1.0))

    def start_inside(self, inner: InnerSolver, arrays: dict[str, Array]) -> None:
        self.bold = False
        inner.new_interior().recall(arrays)

    def wants_verdict(self, residuals: Residuals) -> bool:
        return self.exact or not self.bold or (super().wants_verdict(residuals) and not self.continuation.rough)

    def update(self, iterate: Iterate, residuals: Residuals, verdict: Verdict | None) -> tuple[str, bool]:
        if self.exact:  # any other route starts afresh
            self.alpha, self.rho = (
                (self.alpha, self.rho) if verdict and verdict.stationary else NewtonContinuation.START
            )
            return "successful", True
        self.solved, errors = True, self._errors(residuals, verdict)
        if verdict is not None and verdict.stationary:
            if iterate is self.interior_strategy.proven:
                return "successful", True
            # The schedule asks a little more than the verdict: both tests at unit size, while steps still gain.
            gap = abs(verdict.checks["gap"].value) / self.discrete.scaling.objective
            if (residuals.total <= self.tol and (gap <= self.tol or not self.discrete.equation.linear)) or self.idle:
                return "successful", True
        (self.continuation if self.bold else self.interior_strategy).move(errors)
        self.idle = 0 if errors.worst < PROGRESS * self.reference else self.idle + 1
        # In bold steps the error of a falling `alpha_k` may rise for a while.
        falling = self.bold and errors.tikhonov > errors.penalty and self.alpha > LEAST_ALPHA
        self.reference = errors.worst if falling else min(self.reference, errors.worst)
        if self.idle > MOST_IDLE:
            raise Breakdown("the outer steps have stopped gaining")
        self.mu = iterate.nu
        return "intermediate" if errors.penalty > errors.tikhonov else "successful", False

    def _errors(self, residuals: Residuals, verdict: Verdict | None) -> Errors:
        """Each error gets half the tolerance. A negative gap comes from a broken bound."""
        tikhonov, penalty = residuals.stationarity / self.tol, residuals.infeasibility / self.tol
        if verdict is not None:
            gap = verdict.checks["gap"]
            ratio = (
                gap.value / min(gap.allowed, self.tol * self.discrete.scaling.objective) if gap.allowed else gap.ratio
            )
            ratio = ratio if self.discrete.equation.linear else gap.ratio
            tikhonov, penalty = max(tikhonov, ratio), max(penalty, -ratio, verdict.checks["bound"].ratio)
        return Errors(2 * min(tikhonov, 1e200), 2 * min(penalty, 1e200))
