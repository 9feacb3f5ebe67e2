"""Evaluates a design's objective from the goals and the costs as the user stated them.

Nothing here uses the solver's rows, terms or scaling, so the result is an independent check of the solver's objective.
"""

from typing import cast

import numpy as np

from alfire.discretisation.model import Model
from alfire.discretisation.model_quantity import ModelQuantity
from alfire.discretisation.quantities.peaks import with_peaks
from alfire.discretisation.quantities.stage_quantity import StageQuantity
from alfire.statement.quantities import Goal
from alfire.support.parallel import Array, ends, total


def goal_value(quantity: ModelQuantity, fields: dict[str, Array]) -> float:
    """Return a goal's contribution to the objective, over all its cases and times."""
    goal = cast(Goal, quantity.stated)
    values = [_stage_value(part, stage_fields) for part, stage_fields in quantity.in_stages(fields)]
    if not goal.is_integrated:
        return max(values)
    return float(quantity.weights @ values / (1.0 if goal.is_squares else quantity.weights.sum()))


def _stage_value(quantity: StageQuantity, fields: dict[str, Array]) -> float:
    """Return a goal's weighted value in one stage."""
    goal, comm = cast(Goal, quantity.stated), quantity.comm
    if (tracking := quantity.data.trackings.get(quantity.key)) is not None:
        return max(tracking.cost(comm, fields["state"]), 0.0)
    quantity = with_peaks(quantity, fields)
    values = quantity.values(fields)
    if goal.target is not None or goal.is_length:
        values = np.abs(quantity.by_place(values - quantity.target))
    if goal.is_squares:
        return quantity.weight * total(comm, quantity.square_weights @ values**2) / 2
    if goal.is_mean_modulus:
        return quantity.weight * total(comm, quantity.mean_weights @ values)
    least, greatest = ends(comm, values)  # equal for a mean or a total
    if goal.is_spread:
        return quantity.weight * float(greatest - least)
    return quantity.weight * float(-least if goal.maximise else greatest)


def control_cost(model: Model, fields: dict[str, Array]) -> float:
    """Return the control's total cost: the L1 and L2 terms, the sizing cost and the devices' fixed costs."""
    problem, grid, beta = model.problem, model.grid, model.beta
    if problem.devices:
        strengths = np.abs(fields["strengths"]).reshape(grid.interval_count, -1)
        prices, fixed_costs = np.transpose([(beta * device.cost, device.fixed_cost) for device in problem.devices])
        running = grid.interval_weight @ (strengths @ prices + problem.alpha / 2 * (strengths**2).sum(axis=1))
        return float(running + problem.sizing * strengths.max(axis=0).sum() + fixed_costs @ strengths.any(axis=0))
    controls, sizes = model.stages.split(fields["control"]), model.first.data.coupling
    price = beta + problem.sizing / grid.duration  # a field with a sizing cost has only one control interval
    costs = [sizes @ (price * np.abs(controls[s]) + problem.alpha / 2 * controls[s] ** 2) for s in grid.first_stages]
    return total(model.comm, grid.interval_weight @ costs)


def effort_of(model: Model, fields: dict[str, Array]) -> float:
    """Return the L1 norm of the control, integrated over time and averaged over the cases."""
    grid = model.grid
    if model.problem.devices:
        return float(grid.interval_weight @ np.abs(fields["strengths"]).reshape(grid.interval_count, -1).sum(axis=1))
    controls, sizes = model.stages.split(fields["control"]), model.first.data.coupling
    return total(model.comm, grid.interval_weight @ [sizes @ np.abs(controls[stage]) for stage in grid.first_stages])
