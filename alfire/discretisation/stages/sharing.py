"""Lets a case share the arrays that it has in common with another, so that many cases fit into memory."""

from typing import Any

import numpy as np


def share_equal_arrays(stage: Any, other: Any) -> None:
    """Replace each array of a stage's data, equation and places by the other stage's, if the two are equal."""
    holders = [(stage.data, other.data), (stage.data.loads, other.data.loads), (stage.equation, other.equation)]
    holders += [(stage.data.all_tracking, other.data.all_tracking)]
    holders += [(stage.data.trackings[key], tracking) for key, tracking in other.data.trackings.items()]
    for key, quantity in stage.quantities.items():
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
