"""The least end at which all limits can be kept, by bisection."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import cast

from alfire.result.amendments import ended
from alfire.result.solution import Solution
from alfire.statement.problem import Problem
from alfire.statement.stages import Time
from alfire.studies.run import Run
from alfire.studies.time_steps import with_time
from alfire.support.causes import Cause

Outcome = tuple[Run, Solution]
CLOSE = 1e-3  # the search ends when the two ends differ by this share
LEAST = 1e-6  # a design that is this share of the given end is as good as instant
NEAR = 1.02  # an end that is known from a coarser grid is first tried so many times earlier and later
ASIDE = (0.5, 0.8, 0.2)  # where it splits: a problem at the very edge may get no verdict, and one beside it does
# While no end is feasible, the end is halved. That stops when the least violation has grown by the second number so
# often in a row: the time has then become too short.
GROWING, GROWTH = 3, 1.01
CLOSER_LOOKS = 3  # then the ends on both sides of the least violation are tried, each time twice as near to it


def shortest(problem: Problem, solve: Callable[[Problem], Outcome], near: float | None = None) -> Outcome:
    """Return the outcome of `solve` for the least feasible end, which may be `near` a known one.

    If no end is feasible, it is that of the end with the least violation. Below the first feasible end that is found,
    the search takes it that more time never harms.
    """
    assert isinstance(problem.time, Time)
    search = _Search(problem, problem.time.end, solve)
    outcome = search.first_feasible(near)
    return search.bisected(outcome, near) if outcome[1].status == "converged" else outcome


class _Search:
    """`violations` has each end that was proved infeasible, with the least violation that was found for it."""

    def __init__(self, problem: Problem, most: float, solve: Callable[[Problem], Outcome]) -> None:
        self.problem, self.most, self.solve = problem, most, solve
        self.violations: dict[float, float] = {}

    def _tried(self, end: float) -> Outcome:
        run, solution = self.solve(with_time(self.problem, end=end))
        if solution.status == "infeasible":
            proof, excess = run.verdict().proof, solution.state_violation
            self.violations[end] = proof.violation(run.discrete) * run.discrete.scaling.state if proof else excess
        return run, solution

    def first_feasible(self, near: float | None) -> Outcome:
        """Return the first feasible outcome. If there is none: one without a verdict, or else the least infeasible."""
        nearest, least, undecided = None, float("inf"), None
        for end in self._candidates(near):
            run, solution = outcome = self._tried(end)
            is_final = run.interrupted or run.model.conflict or solution.cause == Cause.INTERNAL_ERROR
            if solution.status == "converged" or is_final:
                return outcome
            if solution.status != "infeasible":
                undecided = undecided or outcome
            elif nearest is None or self.violations[end] * GROWTH < least:
                nearest, least = outcome, self.violations[end]
        if undecided is not None:
            return undecided
        ends, (run, solution) = sorted(self.violations), cast(Outcome, nearest)
        tried = f"{len(ends)} that were tried from {ends[0]:.3g} to {ends[-1]:.5g}"
        text = f"that is for the end {solution.end:.5g}, which comes closest of the {tried}"
        return run, ended(
            solution, replace(solution.internal.termination, remarks=(*solution.internal.termination.remarks, text))
        )

    def _candidates(self, near: float | None) -> Iterator[float]:
        """Yield the ends to try while none is feasible.

        The greatest may fail where a shorter one does not: its intervals are longer, and may cost too much energy.
        """
        yield from () if near is None else (end for end in (near * NEAR, near * NEAR**8) if end < self.most)
        end, growing, before = self.most, 0, float("inf")
        while end > LEAST * self.most and growing < GROWING:
            yield end
            violation = self.violations.get(end)  # an end without a verdict counts as worse
            growing = growing + 1 if violation is None or violation > GROWTH * before else 0
            end, before = end / 2, before if violation is None else violation
        for look in range(1, CLOSER_LOOKS + 1) if self.violations else ():
            best = min(self.violations, key=self.violations.__getitem__)
            yield from (end for end in (best * 2 ** (0.5**look), best / 2 ** (0.5**look)) if end < self.most)

    def bisected(self, best: Outcome, near: float | None) -> Outcome:
        """Return the outcome of the least feasible end below that of `best`."""
        high, misses = best[1].end or self.most, 0
        low = max((end for end in self.violations if end < high), default=0.0)
        tries = [] if near is None or not low < near / NEAR < high else [near / NEAR]
        while high - low > CLOSE * high and high > LEAST * self.most and misses < len(ASIDE):
            end = tries.pop() if tries else low + ASIDE[misses] * (high - low)
            run, solution = outcome = self._tried(end)
            if solution.status == "converged":
                best, high, misses = outcome, end, 0
            elif run.interrupted:
                best[0].note_interruption()
                reason = f"{solution.internal.termination.reason}; {_bracket(low, high)}"
                return best[0], ended(best[1], replace(solution.internal.termination, reason=reason))
            elif solution.cause == Cause.INTERNAL_ERROR:
                return outcome
            elif solution.status == "infeasible":
                low, misses = end, 0
            else:
                misses += 1
        termination = best[1].internal.termination
        return best[0], ended(best[1], replace(termination, remarks=(_bracket(low, high), *termination.remarks)))


def _bracket(low: float, high: float) -> str:
    proved = f", and cannot be by {low:.5g}" if low else ", and no earlier end was ruled out"
    return f"the limits can be kept by the end {high:.5g}{proved}"
