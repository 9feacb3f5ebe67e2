"""Checks a converged Solution against the problem as stated, independently of the solver's constraint rows."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from alfire.result.amendments import with_termination
from alfire.result.reports import SolvedLimit
from alfire.result.solution import Solution
from alfire.statement.units import Units
from alfire.studies.estimates import WARNING
from alfire.studies.reporting.goals import control_cost, goal_value
from alfire.studies.reporting.readings import point_count
from alfire.studies.reporting.reports import TOLERANCE_FACTOR
from alfire.studies.run import Run
from alfire.support.causes import OWN_FAULT, Cause, Termination
from alfire.support.parallel import largest
from alfire.support.wording import with_unit

# The objectives may also differ by this fraction of the summed moduli of the objective's terms, which may cancel.
CANCELLATION_TOL = 1e-10


def cross_checked(run: Run, solution: Solution) -> Solution:
    """Evaluate the limits and the objective of a converged Solution again, and return the Solution.

    A violated limit or a different objective turns "converged" into an internal error. A simulation may violate its
    limits, and gets a warning for each one. A Solution with another status is returned unchanged.
    """
    if solution.status != "converged":
        return solution
    broken, faults = list(_broken_limits(run, solution)), []
    if run.model.problem.is_simulation:
        solution = replace(solution, warnings=[f"{WARNING}this design breaks {text}" for text in broken])
    else:
        faults = [f"it breaks {text}" for text in broken]
    fields, quantities = run.fields(), run.model.quantities
    implied_goals = [goal for goal in run.model.problem.all_goals if goal.key in ("target", "sensors")]
    terms = [goal.value for goal in solution.goals] + [
        goal_value(quantities[goal.key], fields) for goal in implied_goals
    ]
    terms.append(control_cost(run.model, fields))
    allowed = TOLERANCE_FACTOR * run.verdict().checks["gap"].allowed + CANCELLATION_TOL * sum(map(abs, terms))
    if not abs(sum(terms) - solution.objective) <= allowed:
        faults.append(f"its objective is {sum(terms):.9g}, not {solution.objective:.9g}")
    if not faults:
        return solution if broken else _with_limits_kept(solution)
    text = f"internal error: the solver took this design for the optimum, but as the problem is stated, {faults[0]}"
    return with_termination(
        solution, Termination(Cause.INTERNAL_ERROR, text, advice=OWN_FAULT), lower_bound=None, gap=None
    )


def _with_limits_kept(solution: Solution) -> Solution:
    """Mark all limits as kept. The verdict's tolerance, which they meet, can exceed the one that the rows assume."""
    limits = [replace(row, holds=True) for row in solution.limits]
    return replace(
        solution, limits=limits, state_limit=solution.state_limit and replace(solution.state_limit, holds=True)
    )


def _broken_limits(run: Run, solution: Solution) -> Iterator[str]:
    """Yield a description of each limit that is violated by more than the tolerance plus any undershoot allowance."""
    model, rows = run.model, iter(solution.limits)
    for limit in model.problem.all_limits:
        quantity = model.quantities[limit.key]
        limit_rows = (
            [solution.state_limit] if limit.key == "state_bounds" else islice(rows, point_count(quantity.first))
        )
        allowed = TOLERANCE_FACTOR * run.verdict().checks["bound"].allowed * quantity.gain
        allowed += max(largest(run.comm, -margin) for margin in quantity.margins)  # by which an equality is shifted
        if model.undershoots is not None:
            allowed += model.undershoots.largest_allowance(quantity)
        if broken := [row for row in limit_rows if row is not None and not row.margin >= -allowed]:
            yield _describe_violation(min(broken, key=lambda row: row.margin), len(broken) - 1, model.problem.units)


def _describe_violation(row: SolvedLimit, other_count: int, units: Units) -> str:
    """Describe a limit's worst violation, and say at how many other points the limit is violated."""
    case = "" if row.case is None else f" in the case {row.case!r}"
    time = "" if row.time is None else f" at {units.moment(row.time)}"
    others = f", and at {other_count} more of its points" if other_count else ""
    return f"{row.name!r} by {with_unit(-row.margin, row.margin_unit, 4)}{case}{time}{others}"
