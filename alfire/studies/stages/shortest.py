"""The least end at which all limits can be kept, by bisection."""

from collections.abc import Callable
from dataclasses import replace

from alfire.model.problem import Problem
from alfire.model.stages import Time
from alfire.result.solution import Solution
from alfire.studies.run import Run
from alfire.support.causes import Ending
from alfire.support.errors import InputError

Outcome = tuple[Run, Solution]
CLOSE = 1e-3  # the search ends when the two ends differ by this share
LEAST = 1e-6  # a design that is this share of the given end is as good as instant
NEAR = 1.02  # an end that is known from a coarser grid is first tried so many times earlier and later
ASIDE = (0.5, 0.8, 0.2)  # where it splits: a problem at the very edge may get no verdict, and one beside it does


def with_time(problem: Problem, **changes: object) -> Problem:
    return problem.in_each_case(lambda own: replace(own, time=replace(own.time, **changes)))  # type: ignore[type-var]


def shortest(problem: Problem, solve: Callable[[Problem], Outcome], near: float | None = None) -> Outcome:
    """It takes it that what can be kept by one end can be kept by any later one."""
    assert isinstance(problem.time, Time)
    most = problem.time.end
    spans = [own.when[0] for own in (*problem.goals, *problem.limits, *problem.probes) if own.when not in (None, "end")]  # type: ignore[index]
    if any(spans):
        raise InputError(
            'time.shortest: the end is not known beforehand, so a span of `when` must begin at 0, or be "end"'
        )
    low, high, best, misses = 0.0, most, None, 0
    tries = [most] if near is None else [min(near * NEAR, most), near / NEAR]
    while best is None or (high - low > CLOSE * high and high > LEAST * most and misses < len(ASIDE)):
        end = tries.pop(0) if tries else most if best is None else low + ASIDE[misses] * (high - low)
        if end <= low:
            continue
        run, solution = outcome = solve(with_time(problem, end=end))
        if solution.status == "converged":
            best, high, misses = outcome, end, 0
        elif run.interrupted or (best is None and end == most):
            if best is None:
                return outcome
            best[0].interrupted = True
            return best[0], best[1]._ended(replace(solution._ending, reason=_words(low, high, solution._ending.reason)))
        elif solution.status == "infeasible":
            low, misses = end, 0
        else:
            misses += 1
    ending: Ending = best[1]._ending
    return best[0], best[1]._ended(replace(ending, remarks=(_words(low, high, ""), *ending.remarks)))


def _words(low: float, high: float, cause: str) -> str:
    proved = f", and cannot be by {low:.5g}" if low else ", and no earlier end was ruled out"
    return f"{cause}; " * bool(cause) + f"the limits can be kept by the end {high:.5g}{proved}"
