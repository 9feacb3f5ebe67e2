"""What a goal, a limit or a probe reads in one stage, in the user's units."""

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
    """For an entry that is reported point by point. Else it is empty."""
    stated = quantity.stated
    if stated.at is None or stated.take != "each":
        return []
    count = len(stated.points(quantity.data.mesh))
    if not isinstance(stated.name, str):
        return list(stated.name or ())
    return [f"{stated.name} {number}" for number in range(1, count + 1)] if count > 1 else [stated.name]


def point_count(quantity: StageQuantity) -> int:
    """Return the number of an entry's rows in a result."""
    return len(point_names(quantity)) or 1


def range_of(quantity: StageQuantity, fields: dict[str, Array]) -> tuple[float, float, float]:
    """The least value, the mean and the greatest."""
    comm, stated = quantity.comm, quantity.stated
    each = (
        quantity.functional_on(quantity.data.forms, mean=False)
        if quantity.is_mean and stated.take == "each"
        else quantity.functional
    )
    quantity.data.forms.state.dat.data_wo[:] = fields["state"]
    values = quantity.values(fields, each)
    values = (
        values
        if each.is_dense
        else np.linalg.norm(values.reshape(each.width, -1), axis=0)
        if stated.is_length
        else values
    )
    low, high = -largest(comm, -values, -np.inf), largest(comm, values, -np.inf)
    if stated.take == "spread":
        return (high - low,) * 3
    mean = high if each.is_dense else total(comm, quantity.places.sizes @ values) / total(comm, quantity.places.sizes)
    return (mean,) * 3 if stated.take == "mean" else (low, mean, high)


def readings(quantity: StageQuantity, fields: dict[str, Array]) -> Iterator[Reading]:
    if not (names := point_names(quantity)):
        yield Reading(quantity.stated.label, *range_of(quantity, fields))
    for name, value in zip(
        names, gathered(quantity.comm, quantity.by_place(quantity.values(fields))).tolist() if names else ()
    ):
        yield Reading(name, value, value, value)


def row_prices(quantity: StageQuantity, duals: Array) -> Array:
    lower, upper = quantity.side_prices(duals)
    return upper if quantity.stated.take == "spread" else lower + upper


def vertex_prices(
    quantity: StageQuantity, duals: Array, limited: dict[str, Any], tightest: tuple[Array, Array]
) -> Array:
    for key, (_, *bounds) in limited.items():
        holding = np.where(duals < 0, *(own == whole for own, whole in zip(bounds, tightest)))
        if key == quantity.key:
            break
        duals = duals * ~holding
    return np.abs(duals * holding)[quantity.places.chosen]


def limit_rows(quantity: StageQuantity, fields: dict[str, Array], own_prices: Array) -> Iterator[SolvedLimit]:
    beyond = quantity.beyond(quantity.values(fields))
    margins = [0.0 - quantity.violation(*beyond)]
    prices = gathered(quantity.comm, own_prices) if point_names(quantity) else [total(quantity.comm, own_prices)]
    margins = gathered(quantity.comm, 0.0 - np.maximum(*beyond)) if point_names(quantity) else margins
    places: list[Any] = [None]
    if point_names(quantity):
        places = quantity.stated.points(quantity.data.mesh).tolist()
    elif quantity.stated.take == "each" and not quantity.functional.is_dense:
        places = [list(map(float, peak_point(quantity.comm, np.maximum(*beyond), quantity.places.points)))]
    for reading, margin, price, place in zip(list(readings(quantity, fields)), margins, prices, places):
        yield SolvedLimit(reading.name, reading.min, reading.max, float(margin), float(price), at=place)


def region_readings(data: NodalData, states: Array, shares: Array) -> list[Reading]:
    """Over several `states`, whose means count by their `shares`. A name that no cell has is left out."""
    comm, found = data.comm, []
    for name, tag in tags.names_of(data.mesh, "cell").items():
        if tag in tags.tags_of(data.mesh, "cell"):
            sizes = data.sizes(Probe(region=tag))
            own = np.array([states.min(axis=0), states.max(axis=0)])[:, sizes > 0]
            mean = total(comm, shares @ states @ sizes) / total(comm, sizes)
            found.append(Reading(name, -largest(comm, -own, -np.inf), mean, largest(comm, own, -np.inf)))
    return found
