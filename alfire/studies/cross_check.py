"""Holds a converged Solution to the problem as it was stated, by a route that shares no rows with the solver's."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from alfire.result.amendments import ended
from alfire.result.reports import SolvedLimit
from alfire.result.solution import Solution
from alfire.studies.estimates import WARNING
from alfire.studies.reporting.goals import control_cost, goal_value
from alfire.studies.reporting.readings import point_count
from alfire.studies.run import Run
from alfire.support.causes import OWN_FAULT, Cause, Termination

# The two routes round differently, so they may differ by so many times what the verdict allows.
ALLOWANCE = 10.0
ROUNDING = 1e-10  # and by this share of the objective's parts, which may cancel


def cross_checked(run: Run, solution: Solution) -> Solution:
    """Return a run's Solution, which is no longer "converged" if it breaks a limit or has another objective.

    A simulation may break its limits, and gets a WARNING for each that it does.
    """
    if solution.status != "converged":
        return solution
    broken, faults = list(_broken_limits(run, solution)), []
    if run.model.problem.is_simulation:
        solution = replace(solution, warnings=[f"{WARNING}this design breaks {text}" for text in broken])
    else:
        faults = [f"it breaks {text}" for text in broken]
    fields, quantities = run.fields(), run.model.quantities
    implied = [goal for goal in run.model.problem.all_goals if goal.key in ("target", "sensors")]
    parts = [goal.value for goal in solution.goals] + [goal_value(quantities[goal.key], fields) for goal in implied]
    parts.append(control_cost(run.model, fields))
    allowed = ALLOWANCE * run.verdict().checks["gap"].allowed + ROUNDING * sum(map(abs, parts))
    if not abs(sum(parts) - solution.objective) <= allowed:
        faults.append(f"its objective is {sum(parts):.9g}, not {solution.objective:.9g}")
    if not faults:
        return solution
    text = f"internal error: the solver took this design for the optimum, but as the problem is stated, {faults[0]}"
    return ended(solution, Termination(Cause.INTERNAL_ERROR, text, advice=OWN_FAULT), lower_bound=None, gap=None)


def _broken_limits(run: Run, solution: Solution) -> Iterator[str]:
    """Yield, in words, each limit that is broken by more than the tolerance and the undershoot of a fast flow."""
    model, rows = run.model, iter(solution.limits)
    for limit in model.problem.all_limits:
        quantity = model.quantities[limit.key]
        own = [solution.state_limit] if limit.key == "state_bounds" else islice(rows, point_count(quantity.first))
        allowed = ALLOWANCE * run.verdict().checks["bound"].allowed * quantity.gain
        if model.undershoots is not None:
            allowed += model.undershoots.greatest_for(quantity)
        if broken := [row for row in own if row is not None and not row.margin >= -allowed]:
            yield _in_words(min(broken, key=lambda row: row.margin), len(broken) - 1)


def _in_words(row: SolvedLimit, others: int) -> str:
    case, time = (
        f" in the case {row.case!r}" * (row.case is not None),
        "" if row.time is None else f" at t = {row.time:.6g}",
    )
    return f"{row.name!r} by {-row.margin:.4g}{case}{time}" + f", and at {others} more of its points" * bool(others)
