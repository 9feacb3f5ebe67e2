"""Evaluates goals, limits and probes in one stage, in the user's units.

A *place* is where a quantity has a value: see `discretisation/quantities/places.py`. A limit's *price* is the decrease
of the objective for a unit relaxation of its bound, and its *margin* is its distance from that bound, negative if the
limit is violated.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from alfire.discretisation.nodal_data import NodalData
from alfire.discretisation.quantities.stage_quantity import StageQuantity
from alfire.mesh import tags
from alfire.result.reports import Reading, SolvedLimit
from alfire.statement.quantities import Probe
from alfire.support.parallel import Array, gathered, largest, peak_point, total


def point_names(quantity: StageQuantity) -> list[str]:
    """Return the row names of a quantity that is reported point by point, and an empty list for any other."""
    stated = quantity.stated
    if stated.at is None or stated.take != "each":
        return []
    count = len(stated.points(quantity.data.mesh))
    if not isinstance(stated.name, str):
        return list(stated.name or ())
    return [f"{stated.name} {number}" for number in range(1, count + 1)] if count > 1 else [stated.name]


def point_count(quantity: StageQuantity) -> int:
    """Return the number of rows that a quantity has in a result."""
    return len(point_names(quantity)) or 1


def range_of(quantity: StageQuantity, fields: dict[str, Array]) -> tuple[float, float, float]:
    """Return a quantity's minimum, mean and maximum. For a mean or a spread, all three are that value. Collective."""
    comm, stated = quantity.comm, quantity.stated
    functional = (
        quantity.functional_on(quantity.data.forms, mean=False)
        if quantity.is_mean and stated.take == "each"
        else quantity.functional
    )
    quantity.data.forms.state.dat.data_wo[:] = fields["state"]
    values = quantity.values(fields, functional)
    values = (
        values
        if functional.is_dense
        else np.linalg.norm(values.reshape(functional.width, -1), axis=0)
        if stated.is_length
        else values
    )
    low, high = -largest(comm, -values, -np.inf), largest(comm, values, -np.inf)
    if stated.take == "spread":
        return (high - low,) * 3
    mean = (
        high
        if functional.is_dense
        else total(comm, quantity.places.sizes @ values) / total(comm, quantity.places.sizes)
    )
    return (mean,) * 3 if stated.take == "mean" else (low, mean, high)


def readings(quantity: StageQuantity, fields: dict[str, Array]) -> Iterator[Reading]:
    """Yield one reading for each point of a quantity that is reported point by point, and otherwise a single one."""
    if not (names := point_names(quantity)):
        yield Reading(quantity.stated.label, *range_of(quantity, fields))
    for name, value in zip(
        names, gathered(quantity.comm, quantity.by_place(quantity.values(fields))).tolist() if names else ()
    ):
        yield Reading(name, value, value, value)


def row_prices(quantity: StageQuantity, duals: Array) -> Array:
    """Return the price at each local place of a limit, from the dual variables of its rows."""
    lower, upper = quantity.side_prices(duals)
    return upper if quantity.stated.take == "spread" else lower + upper


def vertex_prices(
    quantity: StageQuantity, duals: Array, limited: dict[str, Any], tightest: tuple[Array, Array]
) -> Array:
    """Return the price at each local vertex of a limit on the state's values.

    All such limits share one multiplier. At each vertex it is credited to the first limit whose bound is the tightest.

    Args:
        quantity: the limit.
        duals: the multiplier times its quadrature weight at each local vertex, negative at a lower bound.
        limited: the entries of `NodalData.limited` for the limits that apply in this stage.
        tightest: the tightest lower and upper bounds of all these limits.
    """
    for key, (_, *bounds) in limited.items():
        is_tightest = np.where(duals < 0, *(bound == tightest_bound for bound, tightest_bound in zip(bounds, tightest)))
        if key == quantity.key:
            break
        duals = duals * ~is_tightest
    return np.abs(duals * is_tightest)[quantity.places.chosen]


def limit_rows(quantity: StageQuantity, fields: dict[str, Array], local_prices: Array) -> Iterator[SolvedLimit]:
    """Yield a limit's result rows in one stage. `local_prices` has the price at each of this rank's places."""
    beyond = quantity.signed_violations(quantity.values(fields))
    margins = [0.0 - quantity.violation(*beyond)]
    prices = gathered(quantity.comm, local_prices) if point_names(quantity) else [total(quantity.comm, local_prices)]
    margins = gathered(quantity.comm, 0.0 - np.maximum(*beyond)) if point_names(quantity) else margins
    places: list[Any] = [None]
    if point_names(quantity):
        places = quantity.stated.points(quantity.data.mesh).tolist()
    elif quantity.stated.take == "each" and not quantity.functional.is_dense:
        places = [list(map(float, peak_point(quantity.comm, np.maximum(*beyond), quantity.places.points)))]
    for reading, margin, price, place in zip(list(readings(quantity, fields)), margins, prices, places):
        yield SolvedLimit(reading.name, reading.min, reading.max, float(margin), float(price), at=place)


def region_readings(data: NodalData, states: Array, weights: Array) -> list[Reading]:
    """Return the state's minimum, mean and maximum in each named region that has cells.

    `states` has one state in each row, and the rows' means are averaged with `weights`.
    """
    comm, regions = data.comm, []
    for name, tag in tags.names_of(data.mesh, "cell").items():
        if tag in tags.tags_of(data.mesh, "cell"):
            sizes = data.sizes(Probe(region=tag))
            extremes = np.array([states.min(axis=0), states.max(axis=0)])[:, sizes > 0]
            mean = total(comm, weights @ states @ sizes) / total(comm, sizes)
            regions.append(Reading(name, -largest(comm, -extremes, -np.inf), mean, largest(comm, extremes, -np.inf)))
    return regions
