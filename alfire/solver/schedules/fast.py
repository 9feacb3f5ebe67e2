"""The fast schedule, which picks one of three strategies and reduces the larger of two errors at each outer step.

`strategies.py` has the strategies, and the `Errors` due to the Tikhonov parameter `alpha_k` and to the penalty `rho`.
"""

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

# A step is idle unless it brings the error below this fraction of the reference error. The run ends after more than
# MAX_IDLE_STEPS idle steps in a row.
PROGRESS_FACTOR, MAX_IDLE_STEPS = 0.9, 8
# After this many idle steps, the interior-point iteration continues to a smaller barrier in place of Newton's method.
IDLE_STEPS_BEFORE_RESCUE = 2
# A warm start gets a barrier parameter of NEAR_BARRIER times its distance from the optimal value, and at least
# LEAST_NEAR_BARRIER. With less, the interior-point steps are short.
NEAR_BARRIER, LEAST_NEAR_BARRIER = 10.0, 1e-5
MAX_ERROR_RATIO = 1e200  # an error's ratio to its tolerance is capped at this, so that it stays finite


class Fast(Schedule):
    """The schedule that reaches a small `alpha_k` by a dense program, Newton continuation or an interior-point method.

    Attributes:
        dense_tries: the remaining attempts of the dense strategy, which goes first while there are any.
        exact: whether the last iterate came from the dense strategy, which has no Tikhonov term and no penalty.
        bold: whether Newton continuation is used, rather than the interior-point strategy.
        solved: whether a subproblem has been solved, so that Newton's method can start from its solution.
        idle: the number of consecutive outer steps without progress.
    """

    REMEMBERED = (*Schedule.REMEMBERED, "bold", "idle", "solved", "dense_tries")

    def __init__(self, discrete: DiscreteProblem, settings: Settings, *, may_rescale: bool) -> None:
        super().__init__(discrete, settings, may_rescale=may_rescale)
        self.continuation = NewtonContinuation(self)
        self.interior_strategy = InteriorStrategy(self)
        self.dense_strategy = DenseStrategy(self)
        self.dense_tries, self.exact = DenseStrategy.TRIES * self.dense_strategy.is_applicable(), False
        vertices_across = total(discrete.comm, len(discrete.observed)) ** (1 / discrete.dimension)
        self.bold = (
            vertices_across >= NewtonContinuation.FINE and not discrete.equation.null_space
        ) or settings.start == "gradient"
        self.alpha, self.rho = NewtonContinuation.START
        self.idle, self.solved = 0, False

    def solve(self, inner: InnerSolver, start: Iterate) -> Iterate:
        """Solve the next subproblem by the current strategy, and fall back on the interior-point strategy.

        With `start="gradient"` no strategy is used, and the inner solver works as under any other schedule.
        """
        if self.settings.start == "gradient":
            return super().solve(inner, start)
        iterate = None
        if self.dense_tries:
            iterate = self.dense_strategy.solve(inner, start, self.dense_tries < DenseStrategy.TRIES)
            self.dense_tries = self.dense_tries - 1 if iterate else 0
            if iterate is None:
                self.alpha, self.rho = NewtonContinuation.START
        self.exact = iterate is not None
        if iterate is not None:
            return iterate
        if self.bold:
            iterate = self.continuation.solve(inner, start, self.solved)
        # If no change is demanded, only the baseline itself is free of rounding error, so Newton starts from there.
        elif (self.solved and self.idle < IDLE_STEPS_BEFORE_RESCUE) or self.discrete.demanded_change == 0:
            iterate = self.interior_strategy.resume(inner, start)
        if iterate is None:
            rescue, self.bold = self.solved and not self.bold, False
            iterate = self.interior_strategy.solve(inner, rescue)
        return iterate

    def warm_start(self, alpha: float, rho: float, mu: Array) -> bool:
        if not (self.bold or self.dense_tries):
            self.alpha, self.rho, self.mu, self.solved = alpha, rho, mu, True
        return self.solved or (bool(self.dense_tries) and not self.discrete.equation.linear)

    @property
    def wants_warm_start(self) -> bool:
        return self.settings.start == "interior" and not self.solved and self.discrete.demanded_change != 0

    @property
    def uses_continuation(self) -> bool:
        return self.bold and self.settings.start == "interior"

    def expect_to_finish(self) -> None:
        self.reference, self.solved = 1.0, True  # the reference error is in units of the tolerance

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
        """Accept the iterate, or let the strategy reduce the larger error. See `Schedule.update` for the result.

        Raises:
            Breakdown: if more than MAX_IDLE_STEPS steps in a row made no progress.
        """
        if self.exact:  # if the dense program's answer fails the verdict, any other strategy starts afresh
            self.alpha, self.rho = (
                (self.alpha, self.rho) if verdict and verdict.stationary else NewtonContinuation.START
            )
            return "successful", True
        self.solved, errors = True, self._errors(residuals, verdict)
        if verdict is not None and verdict.stationary:
            if iterate is self.interior_strategy.proven:
                return "successful", True
            # While steps make progress, ask more than the verdict: a nondimensional residual and gap within `tol`.
            gap = abs(verdict.checks["gap"].value) / self.discrete.scaling.objective
            if (residuals.total <= self.tol and (gap <= self.tol or not self.discrete.equation.linear)) or self.idle:
                return "successful", True
        (self.continuation if self.bold else self.interior_strategy).move(errors)
        self.idle = 0 if errors.worst < PROGRESS_FACTOR * self.reference else self.idle + 1
        # In Newton continuation, the error may rise for a while as `alpha_k` falls.
        falling = self.bold and errors.tikhonov > errors.penalty and self.alpha > LEAST_ALPHA
        self.reference = errors.worst if falling else min(self.reference, errors.worst)
        if self.idle > MAX_IDLE_STEPS:
            raise Breakdown("the outer steps have stopped gaining")
        self.mu = iterate.nu
        return "intermediate" if errors.penalty > errors.tikhonov else "successful", False

    def _errors(self, residuals: Residuals, verdict: Verdict | None) -> Errors:
        """Return the Tikhonov and the penalty error, each relative to half the tolerance.

        A negative gap comes from a violated bound, so it counts towards the penalty error.
        """
        tikhonov, penalty = residuals.stationarity / self.tol, residuals.infeasibility / self.tol
        if verdict is not None:
            gap = verdict.checks["gap"]
            ratio = (
                gap.value / min(gap.allowed, self.tol * self.discrete.scaling.objective) if gap.allowed else gap.ratio
            )
            ratio = ratio if self.discrete.equation.linear else gap.ratio
            tikhonov, penalty = max(tikhonov, ratio), max(penalty, -ratio, verdict.checks["bound"].ratio)
        return Errors(2 * min(tikhonov, MAX_ERROR_RATIO), 2 * min(penalty, MAX_ERROR_RATIO))
