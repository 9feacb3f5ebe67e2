"""Evaluates goals, limits and probes in one stage, in the user's units.

A *place* is where a quantity has a value: see `discretisation/quantities/places.py`. A limit's *price* is the decrease
of the objective for a unit relaxation of its bound, and its *margin* is its distance from that bound, negative if the
limit is violated.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from alfire.discretisation.quantities.peaks import greatest_value, with_peaks
from alfire.discretisation.quantities.stage_quantity import StageQuantity
from alfire.discretisation.space import Space
from alfire.mesh import tags
from alfire.mesh.integrals import integrate
from alfire.result.reports import Reading, SolvedLimit
from alfire.support.aliases import Region
from alfire.support.parallel import Array, ends, gathered, largest, peak_point, total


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
    if quantity.stated.take == "mean":
        return (quantity.mean(fields),) * 3
    pointwise = with_peaks(quantity.pointwise, fields)
    low, high = map(float, ends(quantity.comm, pointwise.by_place(pointwise.values(fields))))
    if quantity.stated.take == "spread":
        return (high - low,) * 3
    return low, (pointwise if quantity.is_mean else quantity).mean(fields), high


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
    quantity = with_peaks(quantity, fields)
    values = quantity.values(fields)
    beyond = quantity.signed_violations(values)
    margins = [0.0 - quantity.violation(*beyond)]
    prices = gathered(quantity.comm, local_prices) if point_names(quantity) else [total(quantity.comm, local_prices)]
    margins = gathered(quantity.comm, 0.0 - np.maximum(*beyond)) if point_names(quantity) else margins
    places: list[Any] = [None]
    if point_names(quantity):
        places = quantity.stated.points(quantity.data.mesh).tolist()
    elif quantity.stated.take == "each" and not quantity.functional.is_dense:
        places = [list(map(float, peak_point(quantity.comm, np.maximum(*beyond), quantity.places.points)))]
    rows = list(readings(quantity, fields))
    for reading, margin, price, place, tightest in zip(
        rows, margins, prices, places, _tightest(quantity, values, rows)
    ):
        value, lower, upper = (float(number) if np.isfinite(number) else None for number in tightest)
        row = SolvedLimit(reading.name, reading.min, reading.max, float(margin), float(price), at=place)
        yield replace(row, value=value, lower=lower, upper=upper)


def _tightest(quantity: StageQuantity, values: Array, rows: list[Reading]) -> Array:
    """Return the value and the two bounds of each of a limit's result `rows`, where its margin is least. Collective."""
    comm, (lower, upper) = quantity.comm, quantity.bounds
    if quantity.stated.take != "each" or quantity.functional.is_dense:
        return np.array([[rows[0].max, largest(comm, lower, -np.inf), quantity.least_upper_bound]])
    table = np.column_stack([quantity.by_place(values), lower, upper])
    if point_names(quantity):
        return gathered(comm, table)
    violations = np.maximum(*quantity.signed_violations(values))
    local = [(violations.max(), *table[violations.argmax()])] if len(table) else []
    return np.array([max(sum(comm.allgather(local), []), default=(np.nan,) * 4)[1:]])


def state_range(space: Space, states: Array, region: Region = None) -> tuple[float, float]:
    """Return the minimum and the maximum over a region of some states, which has one in each row. Collective."""
    at_nodes = np.array([states.min(axis=0), states.max(axis=0)])[:, space.nodes_in(region)]
    low, high = ends(space.comm, at_nodes.ravel())
    for state in states if space.degree > 1 else ():
        low, high = -greatest_value(space, region, -state, -low), greatest_value(space, region, state, high)
    return float(low), float(high)


def region_readings(space: Space, states: Array, weights: Array) -> list[Reading]:
    """Return the state's minimum, mean and maximum in each named region that has cells.

    `states` has one state in each row, and the rows' means are averaged with `weights`.
    """
    regions = []
    for name, tag in tags.names_of(space.mesh, "cell").items():
        if tag in tags.tags_of(space.mesh, "cell"):
            integrals = integrate(tags.indicator(space.mesh, tag) * space.test * space.dx)
            low, high = state_range(space, states, tag)
            mean = total(space.comm, weights @ states @ integrals) / total(space.comm, integrals)
            regions.append(Reading(name, low, mean, high))
    return regions
