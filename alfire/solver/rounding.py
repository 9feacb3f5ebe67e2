"""Rounds an interior iterate to an answer with exact zeros, where the active-set Newton method fails to give one."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.solver.interior import Interior
from alfire.solver.verdict import Verdict, judge
from alfire.statement.settings import Settings
from alfire.support.errors import Breakdown
from alfire.support.parallel import total

# Plain rounding leaves tiny nonzero controls. So these factors for `Interior.rounded` are tried in turn, and the first
# that passes the convergence checks is kept.
ROUNDING_FACTORS = (1e6, 1e4, 1e3, 1e2, 1e1)
# An answer is deferred if its support is still this many times that of the most aggressive rounding.
SUPPORT_RATIO = 1.02
MAX_DEFERRALS = 4
# Newton's method usually converges within this many attempts. Roundings that cost a linear system wait until then.
NEWTON_TRIES = 2


class Rounding:
    """Rounds the interior iterates of one run, and accepts only results that pass the convergence checks.

    Attributes:
        failures: the number of iterates whose plain rounding failed the checks.
        best: the last rounding that passed, even if it was deferred because of its tiny nonzero controls.
        nearest: the failed verdict that came nearest to passing.
    """

    def __init__(self, discrete: DiscreteProblem, settings: Settings) -> None:
        self.discrete, self.settings = discrete, settings
        self.deferrals = self.failures = 0
        self.failed_barrier = 0.0
        self.best: Iterate | None = None
        self.nearest: Verdict | None = None
        # Of all roundings, the feasible one of least objective, and the one of greatest lower bound, with those values.
        self._best_primal: tuple[float, Iterate | None] = np.inf, None
        self._best_dual: tuple[float, Iterate | None] = -np.inf, None

    def answer(self, interior: Interior) -> Iterate | None:
        """Return a rounding of `interior` that passes the checks, or None if the iteration should lower its barrier.

        A nonlinear equation has no certificate, so it is left to Newton's method unless there are cones.
        """
        if not (self.discrete.equation.linear or interior.cones):
            return None
        with suppress(Breakdown):  # of a projection, or of a nonlinear equation
            for rounded in self._methods(interior):
                if self._is_proven(plain := rounded(1.0)):
                    return self._sparsest(rounded, plain)
        return None

    def best_or_combined(self) -> Iterate | None:
        """Return the `best` rounding, or else one made of the best parts of all, if that passes the checks.

        At rounding level the iterates scatter, so that the best control and the best multipliers belong to different
        ones. Any multipliers give a lower bound for any control.
        """
        (_, primal), (_, dual) = self._best_primal, self._best_dual
        if self.best is not None or primal is None or dual is None:
            return self.best
        combined = replace(primal, p=dual.p, nu=dual.nu)
        return combined if self._is_proven(combined) else None

    def _keep_best_parts(self, verdict: Verdict) -> None:
        """Update the best control and the best multipliers with those of a judged rounding."""
        iterate = verdict.iterate
        objective = self.discrete.objective(iterate.y, iterate.u) * self.discrete.scaling.objective
        if objective < self._best_primal[0] and all(c.passed for c in verdict.checks.values() if c.name != "gap"):
            self._best_primal = objective, iterate
        # A state far from that of its control has a large objective, whose rounding error would spoil the bound.
        if self._best_dual[0] < objective - verdict.gap and verdict.checks["equation"].passed:
            self._best_dual = objective - verdict.gap, iterate

    def _methods(self, interior: Interior) -> Iterator[partial[Iterate]]:
        """Yield the rounding methods, cheapest first. The caller asks for the next only if the last one failed."""
        yield partial(interior.rounded)
        if interior.barrier == self.failed_barrier:  # the outer steps have come back to the same iterate
            return
        self.failures, self.failed_barrier = self.failures + 1, interior.barrier
        if interior.cones or self.failures > NEWTON_TRIES:
            yield partial(interior.rounded, projected=True)
            yield partial(interior.rounded, projected=True, controls_only=True)

    def _sparsest(self, rounded: partial[Iterate], plain: Iterate) -> Iterate | None:
        """Return the most aggressive rounding that passes the checks, or None if it keeps too many tiny controls.

        That deferral happens at most MAX_DEFERRALS times. `plain` is the fallback: the result of `rounded(1.0)`, which
        has passed.
        """
        self.best = plain
        most_aggressive = rounded(ROUNDING_FACTORS[0])
        if self._is_proven(most_aggressive):
            self.best = most_aggressive
        else:
            self.best = next(filter(self._is_proven, map(rounded, ROUNDING_FACTORS[1:])), plain)
        deferred = self._support(self.best) > SUPPORT_RATIO * self._support(most_aggressive)
        self.deferrals += deferred
        return self.best if not deferred or self.deferrals > MAX_DEFERRALS else None

    def _is_proven(self, iterate: Iterate) -> bool:
        """Return whether an iterate passes the convergence checks, and update `nearest` if it does not."""
        verdict = judge(self.discrete, iterate, self.settings)
        self._keep_best_parts(verdict)
        if verdict.status == "not_converged" and (
            self.nearest is None or _worst_ratio(verdict) < _worst_ratio(self.nearest)
        ):
            self.nearest = verdict
        return verdict.stationary

    def _support(self, iterate: Iterate) -> float:
        """Return the measure of the control's support."""
        return total(self.discrete.comm, self.discrete.control.weights @ (iterate.u != 0))


def _worst_ratio(verdict: Verdict) -> float:
    """Return the largest ratio of a check's value to its tolerance."""
    return max(abs(check.ratio) for check in verdict.checks.values())
