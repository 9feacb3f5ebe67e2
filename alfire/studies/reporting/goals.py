"""A design's objective, evaluated from the goals and the costs as they are stated.

Nothing here uses the solver's rows, terms or units, so it is a second route to the objective that the solver reports.
"""

from typing import cast

import numpy as np

from alfire.discretisation.aims import Aim
from alfire.discretisation.discretisation import Discretisation
from alfire.discretisation.stages.aims import StagedAim
from alfire.discretisation.stages.plan import Plan
from alfire.discretisation.stages.staged import Staged
from alfire.statement.quantities import Goal
from alfire.support.parallel import Array, ends, total


def goal_value(aim: Aim, fields: dict[str, Array]) -> float:
    """Return a goal's part of the objective, over all its cases and times."""
    if not isinstance(aim, StagedAim):
        return _in_one_stage(aim, fields)
    goal = cast(Goal, aim.stated)
    values = [_in_one_stage(part, aim.fields_at(fields, stage)) for stage, part in zip(aim.stages, aim.aims)]
    if not goal.is_integrated:
        return max(values)
    return float(aim.weights @ values / (1.0 if goal.is_squares else aim.weights.sum()))


def _in_one_stage(aim: Aim, fields: dict[str, Array]) -> float:
    goal, comm = cast(Goal, aim.stated), aim.comm
    if (tracking := aim.data.trackings.get(aim.key)) is not None:
        return max(tracking.cost(comm, fields["state"]), 0.0)
    values = aim.values(fields)
    if goal.target is not None or goal.is_length:
        values = np.abs(aim.sizes_of(values - aim.target))
    if goal.is_squares:
        return aim.weight * total(comm, aim.squared @ values**2) / 2
    if goal.is_mean_modulus:
        return aim.weight * total(comm, aim.shares @ values)
    least, greatest = ends(comm, values)  # of a mean or a total, both are that one number
    if "spread" in (goal.take, goal.minimise):
        return aim.weight * float(greatest - least)
    return aim.weight * float(-least if goal.maximise else greatest)


def control_cost(assembled: Discretisation, fields: dict[str, Array], beta: float) -> float:
    """Return what the control costs: its effort at the price `beta`, its squares, its sizing and its fixed costs."""
    problem, plan = assembled.problem, Plan(assembled.problem)
    if problem.devices:
        strengths = np.abs(fields["strengths"]).reshape(plan.slots, -1)
        prices, fixed_costs = np.transpose([(beta * device.cost, device.fixed_cost) for device in problem.devices])
        running = plan.slot_weight @ (strengths @ prices + problem.alpha / 2 * (strengths**2).sum(axis=1))
        return float(running + problem.sizing * strengths.max(axis=0).sum() + fixed_costs @ strengths.any(axis=0))
    data = assembled.data
    controls, sizes = [fields["control"]], data.coupling
    if isinstance(assembled, Staged):
        controls, sizes = assembled.data.by_stage(fields["control"]), assembled.data.first.coupling  # type: ignore[assignment]
    price = beta + problem.sizing / plan.duration  # a field with a price on sizing has only one slot
    costs = [sizes @ (price * np.abs(controls[s]) + problem.alpha / 2 * controls[s] ** 2) for s in plan.leads]
    return total(assembled.comm, plan.slot_weight @ costs)
