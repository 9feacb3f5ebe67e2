"""Checks a converged Solution against the problem as stated, independently of the solver's constraint rows."""

from dataclasses import replace
from itertools import islice

from alfire.result.amendments import with_termination
from alfire.result.reports import SolvedLimit
from alfire.result.solution import Solution
from alfire.statement.problem import YIELD
from alfire.statement.units import Units
from alfire.studies.reporting.goals import control_cost, goal_value
from alfire.studies.reporting.readings import point_count
from alfire.studies.reporting.reports import TOLERANCE_FACTOR, tolerated_violation
from alfire.studies.run import Run
from alfire.support.causes import OWN_FAULT, Cause, Termination
from alfire.support.wording import WARNING, with_unit

# The objectives may also differ by this fraction of the summed moduli of the objective's terms, which may cancel.
CANCELLATION_TOL = 1e-10


def cross_checked(run: Run, solution: Solution) -> Solution:
    """Evaluate the limits and the objective of a converged Solution again, and return the Solution.

    A violated limit or a different objective turns "converged" into an internal error. A simulation may violate its
    limits, and gets a warning for each one. A Solution with another status is returned unchanged.
    """
    if solution.status != "converged":
        return solution
    (solution, broken), faults = _with_verdicts(run, solution), []
    if run.model.problem.is_simulation:
        solution = replace(solution, warnings=[f"{WARNING}this design breaks {text}" for text in broken])
    else:
        faults = [f"it breaks {text}" for text in broken]
    fields, quantities = run.fields(), run.model.quantities
    implied_goals = [goal for goal in run.model.problem.all_goals if goal.key in ("target", "sensors", YIELD)]
    terms = [goal.value for goal in solution.goals] + [
        goal_value(quantities[goal.key], fields) for goal in implied_goals
    ]
    terms.append(control_cost(run.model, fields))
    allowed = TOLERANCE_FACTOR * run.verdict().checks["gap"].allowed + CANCELLATION_TOL * sum(map(abs, terms))
    if not abs(sum(terms) - solution.objective) <= allowed:
        faults.append(f"its objective is {sum(terms):.9g}, not {solution.objective:.9g}")
    if not faults:
        return solution
    text = f"internal error: the solver took this design for the optimum, but as the problem is stated, {faults[0]}"
    return with_termination(
        solution, Termination(Cause.INTERNAL_ERROR, text, advice=OWN_FAULT), lower_bound=None, gap=None
    )


def _with_verdicts(run: Run, solution: Solution) -> tuple[Solution, list[str]]:
    """Set whether each row of each limit `holds`, by the verdict's tolerance, and describe each limit that does not."""
    model, rows, state_tolerance = run.model, iter(solution.limits), run.verdict().checks["bound"].allowed
    state_limit, limits, broken = solution.state_limit, [], []
    for limit in model.problem.all_limits:
        quantity, is_state_limit = model.quantities[limit.key], limit.key == "state_bounds"
        allowed = tolerated_violation(model, quantity, state_tolerance)
        judged = [
            replace(row, holds=bool(row.margin >= -allowed))
            for row in ([state_limit] if is_state_limit else islice(rows, point_count(quantity.first)))
            if row is not None
        ]
        if is_state_limit:
            state_limit = next(iter(judged), None)
        else:
            limits += judged
        if failed := [row for row in judged if not row.holds]:
            worst = min(failed, key=lambda row: row.margin)
            broken.append(_describe_violation(worst, len(failed) - 1, model.problem.units))
    return replace(solution, state_limit=state_limit, limits=limits), broken


def _describe_violation(row: SolvedLimit, other_count: int, units: Units) -> str:
    """Describe a limit's worst violation, and say at how many other points the limit is violated."""
    case = "" if row.case is None else f" in the case {row.case!r}"
    time = "" if row.time is None else f" at {units.moment(row.time)}"
    others = f", and at {other_count} more of its points" if other_count else ""
    return f"{row.name!r} by {with_unit(-row.margin, row.margin_unit, 4)}{case}{time}{others}"
