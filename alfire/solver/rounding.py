"""Turns an interior iterate into an answer with exact zeros, where Newton's method cannot do that."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.solver.interior import Interior
from alfire.solver.verdict import Verdict, judge
from alfire.statement.settings import Settings
from alfire.support.errors import Breakdown
from alfire.support.parallel import total

# A plainly rounded iterate keeps faint controls. It is rounded from as far as the proof allows, tried in this order.
REACHES = (1e6, 1e4, 1e3, 1e2, 1e1)
# One whose support is then still so many times that of the farthest rounding is passed over, at most so often.
BLUR, MOST_BLURRED = 1.02, 4
# Newton's method mostly settles within so many tries, so the ways that cost a linear system wait for that.
NEWTON_TRIES = 2


class Rounding:
    """Rounds the interior iterates of one run, and accepts only what the verdict proves.

    `failures` counts the iterates whose plain rounding was not proved. `best` is the last proven answer, even if it
    was passed over for its faint controls. `nearest` is the failed verdict that has come nearest to passing.
    """

    def __init__(self, discrete: DiscreteProblem, settings: Settings) -> None:
        self.discrete, self.settings = discrete, settings
        self.blurred = self.failures = 0
        self.failed_barrier = 0.0
        self.best: Iterate | None = None
        self.nearest: Verdict | None = None

    def answer(self, interior: Interior) -> Iterate | None:
        """Return a proven rounding of `interior`, or None if the iteration should go deeper.

        A nonlinear equation has no certificate, so it is left to Newton's method unless there are cones.
        """
        if not (self.discrete.equation.linear or interior.cones):
            return None
        with suppress(Breakdown):  # of a projection, or of a nonlinear equation
            for rounded in self._ways(interior):
                if self._is_proven(plain := rounded(1.0)):
                    return self._sharpest(rounded, plain)
        return None

    def _ways(self, interior: Interior) -> Iterator[partial[Iterate]]:
        """Yield the ways to round, from the cheapest. Each is asked for only if the one before was not proved."""
        yield partial(interior.rounded)
        if interior.barrier == self.failed_barrier:  # the outer steps have come back to the same iterate
            return
        self.failures, self.failed_barrier = self.failures + 1, interior.barrier
        if interior.cones or self.failures > NEWTON_TRIES:
            yield partial(interior.rounded, projected=True)
            yield partial(interior.rounded, projected=True, controls_only=True)

    def _sharpest(self, rounded: partial[Iterate], plain: Iterate) -> Iterate | None:
        """Return the farthest rounding that is proven, as `plain` is, or None if it keeps too many faint controls."""
        self.best = plain
        farthest = rounded(REACHES[0])
        if self._is_proven(farthest):
            self.best = farthest
        else:
            self.best = next(filter(self._is_proven, map(rounded, REACHES[1:])), plain)
        blurred = self._support(self.best) > BLUR * self._support(farthest)
        self.blurred += blurred
        return self.best if not blurred or self.blurred > MOST_BLURRED else None

    def _is_proven(self, iterate: Iterate) -> bool:
        verdict = judge(self.discrete, iterate, self.settings)
        if verdict.status == "not_converged" and (self.nearest is None or _miss(verdict) < _miss(self.nearest)):
            self.nearest = verdict
        return verdict.stationary

    def _support(self, iterate: Iterate) -> float:
        return total(self.discrete.comm, self.discrete.control.weights @ (iterate.u != 0))


def _miss(verdict: Verdict) -> float:
    """Return how many times its allowance the worst check is."""
    return max(abs(check.ratio) for check in verdict.checks.values())
