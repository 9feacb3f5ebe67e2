"""States in words what a problem asks, and what a design achieves."""

from typing import Any

import numpy as np

from alfire.discretisation.model import Model
from alfire.result.reports import Wording
from alfire.statement.dimensions import ENERGY, STRENGTH, TIME, of_effort
from alfire.statement.problem import YIELD, Problem
from alfire.statement.quantities import Goal
from alfire.support.wording import listed

STATISTICS = {"mean": "mean", "max": "greatest value", "min": "least value", "spread": "spread"}


def wording(model: Model, results: dict[str, Any]) -> Wording:
    """Return the words and the units of a design. `results` holds its "goals", "effort" and "total_yield"."""
    problem, units = model.problem, model.problem.units
    return Wording(
        _question(problem),
        _outcome(model, results),
        units.symbol(problem.objective_dimension),
        units.symbol(problem.control_dimension),
        control_is_state=problem.control_dimension.is_reading,
        any_sets_state=problem.any_sets_state,
    )


def _question(problem: Problem) -> str:
    """Return the problem as a request, such as "Minimise the spread of 'face', and keep 'set point'"."""
    limits = [repr(limit.label) for limit in problem.keyed("limit")]
    limits[:0] = [f"the bounds on the {problem.units.words.state}"] * (problem.state_bounds != (None, None))
    if problem.is_simulation:
        text = "simulate the given design" + f", and check {listed(limits)}" * bool(limits)
    else:
        aims = [_aim(problem, goal) for goal in problem.all_goals] or [f"use the least {_cost_name(problem)}"]
        aims = ["find the shortest time"] if problem.time and problem.time.shortest else aims
        text = listed(aims) + f", and keep {listed(limits)}" * bool(limits)
    working = sum(case.failure_of is None for case in problem.cases)
    has_failures = working < len(problem.cases)
    text += f", in {working} cases" * (working > has_failures) + ", even if any one device fails" * has_failures
    text += f", with at most {problem.count} of the devices" * bool(problem.count)
    return f"{text[0].upper()}{text[1:]}."


def _aim(problem: Problem, goal: Goal) -> str:
    if goal.key == YIELD:
        return "find the greatest yield"
    if goal.is_squares:
        return "fit the sensors" if goal.key == "sensors" else f"bring {_subject(problem, goal)} near its target"
    return f"{'maximise' if goal.maximise else 'minimise'} {_statistic(problem, goal)}"


def _subject(problem: Problem, goal: Goal) -> str:
    """Return a goal's name, or else that of its quantity."""
    is_named = goal.key not in ("target", "sensors") and goal.label != goal.key.replace("[", " ").removesuffix("]")
    return repr(goal.label) if is_named else f"the {problem.units.words.state if goal.is_state else goal.of}"


def _statistic(problem: Problem, goal: Goal) -> str:
    """Return what a goal minimises or maximises, such as "the spread of 'face'"."""
    name, subject = "spread" if goal.is_spread else goal.minimise or goal.maximise or "", _subject(problem, goal)
    if goal.target is not None:
        return f"the {'mean' if name == 'mean' else 'greatest'} distance of {subject} from its target"
    return subject if goal.observable.is_total and name == "mean" else f"the {STATISTICS[name]} of {subject}"


def _cost_name(problem: Problem) -> str:
    """Return what a problem without goals minimises."""
    dimension, is_heat = problem.objective_dimension, problem.units.is_heat
    if dimension == STRENGTH:
        return problem.units.words.strength if problem.units else "effort"
    return ("energy" if is_heat else "effort over time") if dimension == ENERGY else "cost"


def _outcome(model: Model, results: dict[str, Any]) -> str:
    """Return a design's chief result as a clause, such as "the spread of 'face' is 3.225 K". It may be ""."""
    problem, units = model.problem, model.problem.units
    if model.failure:
        return ""
    if problem.time and problem.time.shortest:
        return f"ready in {units.text(model.grid.duration, TIME, 3)}"
    if not problem.all_goals and problem.any_sets_state:
        return "the limits are kept"
    if not problem.all_goals:
        amount = units.text(results["effort"], of_effort(in_time=bool(problem.time)))
        return f"the limits are kept by {amount} in all" + ", in the mean of the cases" * problem.per_case
    goal = problem.all_goals[0]
    if goal.key == YIELD:
        return f"the yield is {units.text(results['total_yield'], problem.objective_dimension, 5)}"
    if goal.is_squares:
        subject = _subject(problem, goal)
        return "the sensors are fitted" if goal.key == "sensors" else f"{subject} comes nearest to its target"
    if not (weight := float(np.max(goal.weight))):
        return ""
    value = results["goals"][0].value / weight * (-1 if goal.maximise else 1)
    return f"{_statistic(problem, goal)} is {units.text(value, goal.statistic_dimension)}"
