"""Builds the convex terms that a goal or a limit adds to the discrete problem."""

from typing import cast

import numpy as np

from alfire.core.bands import Bands
from alfire.core.norm_terms import Ball, Deviation
from alfire.core.rows import Rows
from alfire.core.scaling import Scaling
from alfire.core.terms import DENSE_WEIGHT, FAR, Interval, Linear, Peak, Squares, Term
from alfire.discretisation.controls import Controls
from alfire.discretisation.model_quantity import ModelQuantity
from alfire.discretisation.rows import rows_of
from alfire.statement.quantities import Goal
from alfire.support.parallel import Array, largest, total

# The minimum weight of a row, relative to the mean. Even the corners of a uniform mesh are heavier, so only graded
# meshes are affected.
LEAST_WEIGHT = 1 / 32


def terms_of(quantity: ModelQuantity, controls: Controls, scaling: Scaling, y: Array) -> list[Term]:
    """Return the terms of a goal or a limit in the solver's scaling, linearised at the state `y`."""
    stated, unit = quantity.stated, quantity.gain * scaling.state
    if isinstance(stated, Goal):
        return [
            _goal(quantity, rows_of(quantity, controls, scaling, y), unit, quantity.weight * unit / scaling.objective)
        ]
    # A limit on a mean of norms applies to each stage separately.
    parts = quantity.by_stage() if stated.is_mean_modulus else [quantity]
    return [_limit(part, rows_of(part, controls, scaling, y), unit) for part in parts]


def _limit(quantity: ModelQuantity, rows: Rows, unit: float) -> Term:
    """Return a limit's term. A row value of 1 corresponds to `unit` in the user's units."""
    stated, mass, width = quantity.stated, _multiplier_weights(quantity, rows), quantity.width
    lower, upper = (bound / unit for bound in quantity.kept_bounds)
    if stated.take == "spread":
        by_stage = np.split(upper, np.cumsum(quantity.counts)[:-1])
        widths = np.array([-largest(quantity.comm, -bounds, -FAR) for bounds in by_stage])
        return Bands(rows, mass, _stage_of_each_row(quantity), widths, epigraph_cost=0.0)
    if stated.is_mean_modulus:
        bound_on_mean = -largest(quantity.comm, -upper, -np.inf)
        return Deviation(rows, mass, np.zeros(rows.size), quantity.mean_weights, bound_on_mean, width=width)
    if width > 1:
        return Ball(rows, mass, np.zeros(rows.size), np.minimum(upper, FAR), width=width)
    return Interval(rows, mass, -upper if stated.is_length else lower, upper)


def _goal(quantity: ModelQuantity, rows: Rows, unit: float, weight: float) -> Term:
    """Return a goal's term. A row value of 1 corresponds to `unit` in the user's units, and costs `weight`."""
    goal, mass, width = cast(Goal, quantity.stated), _multiplier_weights(quantity, rows), quantity.width
    target, is_distance = quantity.target / unit, goal.target is not None or goal.is_length
    is_scalar, in_one_stage = quantity.first.functional.is_dense, len(quantity.numbers) == 1
    if goal.is_spread:
        return Bands(rows, mass, _stage_of_each_row(quantity), np.zeros(len(quantity.numbers)), epigraph_cost=weight)
    if goal.is_squares:
        return Squares(rows, mass, weight * unit * np.tile(quantity.square_weights, width), target)
    if goal.is_mean_modulus or (is_scalar and is_distance and goal.is_integrated and not in_one_stage):
        return Deviation(rows, mass, target, quantity.mean_weights, 0.0, epigraph_cost=weight, width=width)
    if is_scalar and not is_distance and (goal.is_integrated or in_one_stage):
        return Linear(rows, mass, quantity.mean_weights * (-weight if goal.maximise else weight))
    if width > 1:
        return Ball(rows, mass, target, np.zeros(rows.size // width), epigraph_cost=weight, width=width)
    if is_distance:
        return Peak(rows, mass, target, target, epigraph_cost=weight)
    zero, infinite = np.zeros(rows.size), np.full(rows.size, np.inf)
    lower, upper = (zero, infinite) if goal.maximise else (-infinite, zero)
    return Peak(rows, mass, lower, upper, epigraph_cost=weight)


def _stage_of_each_row(quantity: ModelQuantity) -> Array:
    return np.repeat(np.arange(len(quantity.numbers)), quantity.counts)


def _multiplier_weights(quantity: ModelQuantity, rows: Rows) -> Array:
    """Return the weight of each row's multiplier in the solver's inner product."""
    if rows.is_dense:
        return np.full(rows.size, DENSE_WEIGHT / max(rows.size, 1))
    comm, sizes = quantity.comm, quantity.sizes
    sizes = np.maximum(sizes, LEAST_WEIGHT * total(comm, sizes) / total(comm, len(sizes)))
    return np.tile(sizes / total(comm, sizes), quantity.width)
