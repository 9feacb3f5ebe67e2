"""The solver's interface: solves a discrete problem, and rescales it when the iterates show its true magnitudes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.core.scaling import Scaling
from alfire.solver.gradient import ProximalGradient
from alfire.solver.optimality import residuals
from alfire.solver.outer import Monitor, OuterLoop, interior_arrays
from alfire.solver.schedules.rescaling import converted
from alfire.solver.schedules.strategies import Misscaled
from alfire.solver.unbounded import unbounded_ray
from alfire.solver.verdict import Verdict
from alfire.statement.settings import Settings
from alfire.support.causes import Cause, Termination
from alfire.support.memory import release
from alfire.support.parallel import Array

COUNTS = ("newton_steps", "interior_steps", "gradient_steps", "linear_systems", "linear_iterations")
# A solve that changes its scaling more often than this is chasing an iterate that diverges.
MAX_RESCALINGS = 4
# Builds the problem and its proximal gradient start from a scaling and an origin of the state. None gives the default.
Formulate = Callable[[Scaling | None, Array | None], tuple[DiscreteProblem, ProximalGradient | None]]


@dataclass(frozen=True)
class SolverState:
    """What the iteration needs in order to continue on the same discrete problem.

    Attributes:
        scaling: the nondimensional scaling of the arrays.
        origin: the state, in the user's units, that is 0 to the solver.
        numbers: the schedule's parameters, by name.
        arrays: the multiplier estimate "mu", the last outer iterate as "last_*", and any interior one as "interior_*".
    """

    scaling: Scaling
    origin: Array
    numbers: dict[str, Any]
    arrays: dict[str, Array]


@dataclass(frozen=True)
class InteriorProgress:
    """The progress of the interior-point iteration.

    Attributes:
        barrier: the barrier parameter, in the user's units of the objective.
        step_length: the length of the last step, at most 1.
        nearly_feasible: whether the equations' residual is small enough for the iterate to resemble the solution.
    """

    barrier: float
    step_length: float
    nearly_feasible: bool


@dataclass
class Unbounded(Exception):
    """Raised when the objective is unbounded below as the control moves along `ray`."""

    ray: Array


class Optimiser:
    """One solve. Optionally choose a start, by `restore`, `warm_start` or the like, and then call `optimise`.

    A monitor may call the read-only methods, such as `verdict`, `latest` and `state`, during the solve. Iterates are
    nondimensional. The arguments `alpha` (the outer loop's Tikhonov parameter), `rho` (its penalty parameter) and
    `distance` are in the user's units.

    Attributes:
        discrete: the problem in the current scaling.
        finished: whether `optimise` has nothing left to do.
        termination: why the iteration ended, or None if the verdict says why.
    """

    def __init__(self, formulate: Formulate, settings: Settings, monitor: Monitor) -> None:
        self._formulate, self._settings, self._monitor = formulate, settings, monitor
        self._earlier_counts, self._rescalings = dict.fromkeys(COUNTS, 0), 0
        self._final_counts: dict[str, int] | None = None
        self._accepted: Verdict | None = None
        self.finished = False
        self.termination: Termination | None = Termination(Cause.UNFINISHED, "the run had not finished")
        self._open(None, None, 0)

    def _open(self, scaling: Scaling | None, origin: Array | None, steps: int) -> None:
        """Formulate the problem in a scaling, and create its outer loop with `steps` steps already counted."""
        self.discrete, gradient = self._formulate(scaling, origin)
        may_rescale = self._rescalings < MAX_RESCALINGS
        self._loop = OuterLoop(self.discrete, self._settings, self._monitor, gradient, steps, may_rescale=may_rescale)
        self._counts_at_opening = self._loop_counts()  # earlier solves may have used the same linear solver

    def rescale(self, scaling: Scaling, origin: Array) -> None:
        """Restart in another scaling, with the state measured from `origin`. The work counts carry over."""
        self._earlier_counts, steps = self.counts(), self._loop.steps
        self._loop.inner.close()
        del self._loop, self.discrete  # this frees the factors before new ones are made
        self._open(scaling, origin, steps)

    def accept(self, verdict: Verdict, termination: Termination | None = None) -> None:
        """Take a verdict that needs no iteration as the result."""
        self._accepted, self.finished, self.termination = verdict, True, termination or self.termination

    def add_counts(self, counts: dict[str, int]) -> None:
        """Count the work of earlier solves too."""
        self._earlier_counts = {name: count + counts[name] for name, count in self._earlier_counts.items()}

    def restore(self, state: SolverState) -> None:
        """Start from the `state` of an earlier solve of the same problem."""
        self.rescale(state.scaling, state.origin)
        self._loop.recall(state.numbers, state.arrays)

    def restore_interior(self, state: SolverState) -> None:
        """Start from the interior iterate in the `state` of an earlier solve, whose bounds were a little different."""
        self.rescale(state.scaling, state.origin)
        self._loop.schedule.start_inside(self._loop.inner, interior_arrays(state.arrays))

    def start_near(self, iterate: Iterate, distance: float) -> None:
        """Start the interior iteration at an iterate whose objective is about `distance` from the optimum."""
        self._loop.schedule.start_near(self._loop.inner, iterate, distance / self.discrete.scaling.objective)

    def warm_start(self, iterate: Iterate, alpha: float, rho: float) -> None:
        """Try Newton's method first, from the optimum of a nearby problem and its last `alpha` and `rho`."""
        self._loop.warm_start(iterate, alpha / self.discrete.scaling.alpha, rho / self.discrete.scaling.rho)

    def start_from_design(self, iterate: Iterate) -> None:
        """Start the devices' trust region from an iterate's strengths. Its state is the guess of theirs."""
        self._loop.last = iterate

    def continue_from(self, iterate: Iterate, alpha: float, rho: float) -> None:
        """Start from the solution of a subproblem with this `alpha` and this `rho`."""
        self._loop.continue_from(iterate, alpha / self.discrete.scaling.alpha, rho / self.discrete.scaling.rho)

    def finish_from(self, iterate: Iterate, alpha: float, rho: float) -> None:
        """Start Newton continuation at its end: from the optimum on another mesh, and its last `alpha` and `rho`."""
        self._loop.finish_from(iterate, alpha / self.discrete.scaling.alpha, rho / self.discrete.scaling.rho)

    def rejudge(self, iterate: Iterate, *, had_converged: bool) -> None:
        """Take a stored iterate as the best so far. The solve is `finished` if a new verdict on it is final."""
        status = self._loop.take_as_best(iterate).status
        self.finished = status == "infeasible" or (status == "converged" and had_converged)

    def optimise(self) -> None:
        """Iterate until there is a verdict, or until the iteration gives up. Collective.

        Raises:
            Unbounded: if the objective is unbounded below.
        """
        while not self.finished:
            release()
            try:
                self.termination, self.finished = self._loop.run(), True
                break
            except Misscaled as request:  # its traceback holds the factors, so rescale outside this block
                scaling, shift = request.scaling, request.origin
            self._require_bounded()
            self._rescalings += 1
            old = self.discrete.scaling
            origin = self.discrete.equation.origin + shift * old.state
            self.restore(SolverState(scaling, origin, *converted(*self._loop.memory(), old, scaling, shift)))
        self._loop.inner.close()
        self._final_counts = self.counts()
        if self.discrete.linear_weight and self.verdict().status == "not_converged":
            self._require_bounded()

    def _require_bounded(self) -> None:
        """Raise `Unbounded` if the latest iterate reveals a direction of unbounded descent."""
        if (ray := unbounded_ray(self.discrete, self.latest())) is not None:
            raise Unbounded(ray)

    def verdict(self) -> Verdict:
        """Return the verdict on the best iterate so far."""
        return self._accepted or self._loop.verdict()

    def latest(self) -> Iterate:
        """Return the last iterate, which is the interior iteration's if one is under way."""
        return self._loop.latest()

    def state(self) -> SolverState:
        """Return what `restore` needs to continue from here."""
        return SolverState(self.discrete.scaling, self.discrete.equation.origin, *self._loop.memory())

    @property
    def has_extra_unknowns(self) -> bool:
        """Whether its `state` has epigraph variables, or multipliers of constraints on norms."""
        subproblem = self._loop.inner.subproblem
        return bool(subproblem.with_epigraph or subproblem.curved)

    @property
    def starts_cold(self) -> bool:
        """Whether the solve is about to start without a warm start, under a schedule that could use one."""
        return not self.finished and self._loop.inner.interior is None and self._loop.schedule.wants_warm_start

    @property
    def uses_continuation(self) -> bool:
        """Whether the schedule's present strategy is Newton continuation."""
        return self._loop.schedule.uses_continuation

    def interior_progress(self) -> InteriorProgress | None:
        """Return where the interior iteration stands, or None if there is none."""
        if (interior := self._loop.inner.interior) is None:
            return None
        barrier = interior.barrier * self.discrete.scaling.objective
        return InteriorProgress(barrier, interior.length, interior.nearly_feasible)

    def parameters(self) -> tuple[float, float]:
        """Return the present Tikhonov parameter `alpha_k` and penalty parameter `rho`, in the user's units."""
        schedule, scaling = self._loop.schedule, self.discrete.scaling
        return schedule.alpha * scaling.alpha, schedule.rho * scaling.rho

    def kkt_residual(self, iterate: Iterate) -> float:
        """Return an iterate's residual in the optimality conditions, in the scaling of the stopping test."""
        if iterate is self._loop.best and self._loop.best_residual < np.inf:
            return self._loop.best_residual
        return residuals(self.discrete, iterate, self._loop.scaling).total

    def counts(self) -> dict[str, Any]:
        """Return the work so far, by the names in COUNTS."""
        if self._final_counts is not None:
            return self._final_counts
        changes = zip(COUNTS, self._loop_counts(), self._counts_at_opening)
        return {name: self._earlier_counts[name] + now - before for name, now, before in changes}

    def _loop_counts(self) -> tuple[int, ...]:
        inner, system = self._loop.inner, self.discrete.system
        return inner.newton_steps, inner.interior_steps, inner.gradient_steps, system.systems, system.iterations

    def close(self) -> None:
        """Free PETSc's solver, after a monitor has ended the solve with an exception of its own."""
        self._loop.inner.close()
