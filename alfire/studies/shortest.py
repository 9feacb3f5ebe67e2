"""Finds the shortest end time for which all limits can be satisfied, by bracketing, secants and bisection."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import cast

from alfire.result.amendments import with_termination
from alfire.result.solution import Solution
from alfire.statement.dimensions import TIME
from alfire.statement.problem import Problem
from alfire.statement.stages import Time
from alfire.statement.units import Units
from alfire.studies import signals
from alfire.studies.listener import Listener
from alfire.studies.reporting.messages import ADVICE
from alfire.studies.run import Run
from alfire.studies.time_steps import with_time
from alfire.support.causes import Cause, Termination
from alfire.support.errors import Interrupted

Outcome = tuple[Run, Solution]
Solve = Callable[[Problem, Run | None], Outcome]
END_TIME_TOL = 1e-3  # bisection stops when the bracket is narrower than this fraction of its upper end
MIN_END_FRACTION = 1e-6  # an end time below this fraction of the given one counts as instantaneous
# A guess from a coarser discretisation is bracketed by multiplying and dividing it by this factor.
GUESS_FACTOR = 1.02
# If the first try above the guess is not feasible, the guess is multiplied by this factor, about 1.17.
WIDE_GUESS_FACTOR = GUESS_FACTOR**8
# The fractions at which the bracket is split, tried in turn: a problem on the very edge of feasibility may get no
# verdict, whereas one beside it does.
SPLIT_FRACTIONS = (0.5, 0.8, 0.2)
# A secant is aimed so many tolerances beyond its zero, and stays twice as far from the bracket's ends. If it is right,
# two more solves end the search.
SECANT_OFFSET = 0.45
# While no end time is feasible, the end time is halved. Halving stops once the least violation has grown by
# WORSENING_FACTOR this many times in a row, since the time has then become too short.
MAX_WORSENINGS, WORSENING_FACTOR = 3, 1.01
# End times on both sides of the least violation are then tried in this many rounds, each at half the log distance.
LOCAL_SEARCH_ROUNDS = 3


def shortest(problem: Problem, solve: Solve, listener: Listener, guess: float | None = None) -> Outcome:
    """Return the outcome for the shortest feasible end time, or for the least violation if no end time is feasible.

    Below the first feasible end time that it finds, the search assumes that more time never harms. If it finds none
    and some solve gave no verdict, it returns that solve's outcome.

    Args:
        problem: a time-dependent problem, whose end time is the longest allowed.
        solve: solves the problem for one fixed end time, perhaps from the run for another. It may raise `Interrupted`.
        listener: is told of each end time that is tried, and of the bracket.
        guess: an estimate of the result, such as that of a coarser discretisation.
    """
    assert isinstance(problem.time, Time)
    search = _Search(problem, problem.time.end, solve, listener)
    outcome = search.first_feasible(guess)
    return search.bisect(outcome, guess) if outcome[1].status == "converged" else outcome


class _Search:
    """The state of the search for the shortest end time.

    Attributes:
        max_end: the longest end time allowed.
        violations: the least violation found for each end time that was proved infeasible.
    """

    def __init__(self, problem: Problem, max_end: float, solve: Solve, listener: Listener) -> None:
        self.problem, self.max_end, self.solve, self.listener = problem, max_end, solve, listener
        self.violations: dict[float, float] = {}
        self._last: Outcome | None = None

    def _solve_for(self, end: float, bracket: str = "") -> Outcome:
        """Solve for one end time, and record the violation if the problem is infeasible.

        If a signal arrives before that solve has an iterate, the last outcome is returned as interrupted.
        """
        self.listener.trying(f"trying the end {self.problem.units.text(end, TIME, 5)}{bracket}")
        try:
            run, solution = self._last = self.solve(with_time(self.problem, end=end), self._last and self._last[0])
        except Interrupted as error:
            if self._last is None:
                raise
            self._last[0].note_interruption()
            return self._last[0], with_termination(self._last[1], Termination(error.cause, str(error)))
        if solution.status == "infeasible":
            proof, excess = run.verdict().proof, solution.state_violation
            self.violations[end] = proof.violation(run.discrete) * run.discrete.scaling.state if proof else excess
        return run, solution

    def _by_secant(self, low: float, high: float) -> float | None:
        """Return an end in the bracket near which the two last violations below it would vanish, or None."""
        ends = sorted(end for end in self.violations if end <= low)[-2:]
        if len(ends) < 2 or not (fall := self.violations[ends[0]] - self.violations[ends[1]]) > 0:
            return None
        zero, offset = low + self.violations[low] * (low - ends[0]) / fall, SECANT_OFFSET * END_TIME_TOL
        return min(max(zero * (1 + offset), low * (1 + 2 * offset)), high * (1 - 2 * offset)) if zero < high else None

    def first_feasible(self, guess: float | None) -> Outcome:
        """Return the first feasible outcome. Failing that, return one without a verdict, or the least infeasible.

        An interruption, an internal error or a `Model.conflict` ends the search at once, with that outcome.
        """
        least_infeasible, least_violation, undecided = None, float("inf"), None
        for end in self._candidates(guess):
            run, solution = outcome = self._solve_for(end)
            is_final = run.interrupted or run.model.conflict or solution.cause == Cause.INTERNAL_ERROR
            if solution.status == "converged" or is_final:
                return outcome
            if solution.status != "infeasible":
                undecided = undecided or outcome
            elif least_infeasible is None or self.violations[end] * WORSENING_FACTOR < least_violation:
                least_infeasible, least_violation = outcome, self.violations[end]
        if undecided is not None:
            return undecided
        ends, (run, solution) = sorted(self.violations), cast(Outcome, least_infeasible)
        tried = f"{len(ends)} that were tried from {ends[0]:.3g} to {self.problem.units.text(ends[-1], TIME, 5)}"
        text = (
            f"that is for the end {self.problem.units.text(solution.end or 0.0, TIME, 5)}, "
            f"which comes closest of the {tried}"
        )
        termination = solution.internal.termination
        return run, with_termination(solution, replace(termination, remarks=(*termination.remarks, text)))

    def _candidates(self, guess: float | None) -> Iterator[float]:
        """Yield the end times to try while none is feasible.

        The longest may be infeasible where a shorter one is feasible: its control intervals are longer, so the effort's
        integral over time may exceed its bound, `Problem.energy`.
        """
        yield from (
            ()
            if guess is None
            else (end for end in (guess * GUESS_FACTOR, guess * WIDE_GUESS_FACTOR) if end < self.max_end)
        )
        end, worsenings, previous_violation = self.max_end, 0, float("inf")
        while end > MIN_END_FRACTION * self.max_end and worsenings < MAX_WORSENINGS:
            yield end
            violation = self.violations.get(end)  # an end without a verdict counts as worse
            worsenings = worsenings + 1 if violation is None or violation > WORSENING_FACTOR * previous_violation else 0
            end, previous_violation = end / 2, previous_violation if violation is None else violation
        for round_number in range(1, LOCAL_SEARCH_ROUNDS + 1) if self.violations else ():
            best = min(self.violations, key=self.violations.__getitem__)
            yield from (
                end for end in (best * 2 ** (0.5**round_number), best / 2 ** (0.5**round_number)) if end < self.max_end
            )

    def bisect(self, best: Outcome, guess: float | None) -> Outcome:
        """Narrow the bracket below the feasible outcome `best`, and return the outcome for the shortest end time.

        That ends early after a signal, or if no split gets a verdict. An internal error's outcome is passed on.
        """
        high, undecided_count, step_count = best[1].end or self.max_end, 0, 0
        low = max((end for end in self.violations if end < high), default=0.0)
        first_tries = [] if guess is None or not low < guess / GUESS_FACTOR < high else [guess / GUESS_FACTOR]
        while (
            high - low > END_TIME_TOL * high
            and high > MIN_END_FRACTION * self.max_end
            and undecided_count < len(SPLIT_FRACTIONS)
        ):
            # Violations that fall slowly make secants creep, so every third step is a split.
            step_count += 1
            secant = self._by_secant(low, high) if step_count % 3 and not undecided_count else None
            end = first_tries.pop() if first_tries else secant or low + SPLIT_FRACTIONS[undecided_count] * (high - low)
            run, solution = outcome = self._solve_for(end, f", between {low:.5g} and {high:.5g}")
            if solution.status == "converged":
                best, high, undecided_count = outcome, end, 0
            elif run.interrupted:
                best[0].note_interruption()
                reason = (
                    f"interrupted by {signals.received(run.comm)}; {_describe_bracket(low, high, self.problem.units)}"
                )
                return best[0], with_termination(
                    best[1], Termination(Cause.INTERRUPTED, reason, advice=ADVICE[Cause.INTERRUPTED])
                )
            elif solution.cause == Cause.INTERNAL_ERROR:
                return outcome
            elif solution.status == "infeasible":
                low, undecided_count = end, 0
            else:
                undecided_count += 1
        termination = best[1].internal.termination
        return best[0], with_termination(
            best[1],
            replace(termination, remarks=(_describe_bracket(low, high, self.problem.units), *termination.remarks)),
        )


def _describe_bracket(low: float, high: float, units: Units) -> str:
    """Describe the bracket: the end time `high` is feasible, and `low` is infeasible unless it is 0."""
    proved = f", and cannot be by {units.text(low, TIME, 5)}" if low else ", and no earlier end was ruled out"
    return f"the limits can be kept by the end {units.text(high, TIME, 5)}{proved}"
