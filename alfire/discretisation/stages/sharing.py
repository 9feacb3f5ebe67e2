"""Lets a case share what it has in common with another, so that many cases are quick, and fit into memory."""

from typing import Any

import numpy as np

from alfire.discretisation.quantities.stage_quantity import StageQuantity
from alfire.statement.problem import Problem
from alfire.statement.quantities import PLACES, Limit, Quantity


def has_same_devices(case: Problem, other: Problem) -> bool:
    """Return whether two cases have the very same devices, and so the same loads."""
    return all(device is its for device, its in zip(case.devices, other.devices))


def same_quantity(stated: Quantity, other: Any) -> StageQuantity | None:
    """Return the `other` stage's quantity, if that evaluates the state at the same places. `other` may be None."""
    if other is None or not stated.is_state:
        return None
    quantity: StageQuantity = other.quantities[stated.key]
    names = (*PLACES, "lower", "upper")
    return quantity if all(getattr(stated, n, None) is getattr(quantity.stated, n, None) for n in names) else None


def share_equal_arrays(stage: Any, other: Any) -> None:
    """Replace each array of a stage's data, equation and places by the other stage's, if the two are equal.

    So nothing may change such an array in place afterwards. Each rank compares its own part, so whether two arrays
    are the same object must not decide a collective call.
    """
    holders = [(stage.data, other.data), (stage.data.loads, other.data.loads), (stage.equation, other.equation)]
    holders += [(stage.data.all_tracking, other.data.all_tracking)]
    holders += [(stage.data.trackings[key], tracking) for key, tracking in other.data.trackings.items()]
    for key, quantity in stage.quantities.items():
        if isinstance(quantity.stated, Limit) and quantity.stated.is_at_nodes:
            _ = quantity.bounds, other.quantities[key].bounds  # they are cached at their first use
        if "places" in vars(quantity):
            holders += [(quantity, other.quantities[key]), (quantity.places, other.quantities[key].places)]
    for holder, model in holders:
        vars(holder).update(_shared(vars(holder), vars(model)))


def _shared(value: Any, other: Any) -> Any:
    """Return a value, with the arrays in it replaced by those at the same place in `other` that are equal."""
    if type(value) is not type(other):
        return value
    if isinstance(value, np.ndarray):
        return other if value.dtype == other.dtype and np.array_equal(value, other) else value
    if type(value) is dict:
        value.update({key: _shared(item, other[key]) for key, item in value.items() if key in other})
    if type(value) is tuple and len(value) == len(other):
        return tuple(map(_shared, value, other))
    return value
