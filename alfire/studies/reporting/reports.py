"""Each limit, goal, probe and region of a result, in the user's units."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from alfire.discretisation.aims import Aim
from alfire.discretisation.discretisation import Discretisation
from alfire.discretisation.quantities.kinds import measure_of
from alfire.discretisation.vertices import VertexData
from alfire.mesh import tags
from alfire.result.reports import Reading, SolvedGoal, SolvedLimit
from alfire.statement.problem import Problem
from alfire.statement.quantities import Probe, Quantity
from alfire.studies.reporting.goals import goal_value
from alfire.support.parallel import Array, gathered, largest, peak_point, total


def reports(assembled: Discretisation, fields: dict[str, Array]) -> dict[str, Any]:
    """By their names in a Solution."""
    problem, aims = assembled.problem, assembled.aims
    goals, limits, probes = ([aims[own._key] for own in problem.keyed(kind)] for kind in ("goal", "limit", "probe"))

    def rows(aim: Aim) -> Iterator[SolvedLimit]:
        return limit_rows(aim, fields, prices_of(assembled, aim, fields))

    return {
        "limits": [row for aim in limits for row in rows(aim)],
        "state_limit": None if problem.state_bounds == (None, None) else next(rows(aims["state_bounds"])),
        "goals": [SolvedGoal(label(aim.stated), goal_value(aim, fields), *range_of(aim, fields)) for aim in goals],
        "probes": [row for aim in probes for row in readings(aim, fields)],
        "regions": region_readings(assembled.data, fields["state"][None], np.ones(1)),
    }


def device_names(problem: Problem) -> list[str]:
    return [device.name or f"device {number}" for number, device in enumerate(problem.devices, 1)]


def label(stated: Quantity) -> str:
    """One name for an entry, even if its points have their own."""
    if stated._key == "state_bounds":
        return "state"
    return stated.name if isinstance(stated.name, str) else stated._key.replace("[", " ").removesuffix("]")


def point_names(aim: Aim) -> list[str]:
    """For an entry that is reported point by point. Else it is empty."""
    stated = aim.stated
    if stated.at is None or stated.take != "each":
        return []
    count = len(stated.points(aim.data.mesh))
    if not isinstance(stated.name, str):
        return list(stated.name or ())
    return [f"{stated.name} {number}" for number in range(1, count + 1)] if count > 1 else [stated.name]


def point_count(aim: Aim) -> int:
    """Return the number of an entry's rows in a result."""
    return len(point_names(aim)) or 1


def range_of(aim: Aim, fields: dict[str, Array]) -> tuple[float, float, float]:
    """The least value, the mean and the greatest."""
    comm, stated = aim.comm, aim.stated
    each = measure_of(aim.data.forms, aim.places, stated) if aim.is_mean and stated.take == "each" else aim.measure
    aim.data.forms.state.dat.data_wo[:] = fields["state"]
    values = aim.values(fields, each)
    values = (
        values if each.wide else np.linalg.norm(values.reshape(each.width, -1), axis=0) if stated.is_length else values
    )
    low, high = -largest(comm, -values, -np.inf), largest(comm, values, -np.inf)
    if stated.take == "spread":
        return (high - low,) * 3
    mean = high if each.wide else total(comm, aim.places.sizes @ values) / total(comm, aim.places.sizes)
    return (mean,) * 3 if stated.take == "mean" else (low, mean, high)


def readings(aim: Aim, fields: dict[str, Array]) -> Iterator[Reading]:
    if not (names := point_names(aim)):
        yield Reading(label(aim.stated), *range_of(aim, fields))
    for name, value in zip(names, gathered(aim.comm, aim.sizes_of(aim.values(fields))).tolist() if names else ()):
        yield Reading(name, value, value, value)


def prices_of(assembled: Discretisation, aim: Aim, fields: dict[str, Array]) -> Array:
    """Of a limit, at each of its own places. Where two on the state are equally tight, the first one pays."""
    if not aim.stated.is_at_vertices:
        return row_prices(aim, aim.masses(fields, len(aim.values(fields))))
    data = assembled.data
    return vertex_prices(aim, data.mass * fields["multiplier"], data.limited, data.state_bounds)


def row_prices(aim: Aim, masses: Array) -> Array:
    lower, upper = aim.pressures(masses)
    return upper if aim.stated.take == "spread" else lower + upper


def vertex_prices(aim: Aim, masses: Array, limited: dict[str, Any], tightest: tuple[Array, Array]) -> Array:
    for key, (_, *bounds) in limited.items():
        holding = np.where(masses < 0, *(own == whole for own, whole in zip(bounds, tightest)))
        if key == aim.key:
            break
        masses = masses * ~holding
    return np.abs(masses * holding)[aim.places.chosen]


def limit_rows(aim: Aim, fields: dict[str, Array], own_prices: Array) -> Iterator[SolvedLimit]:
    beyond = aim.beyond(aim.values(fields))
    margins = [0.0 - aim.excess(*beyond)]
    prices = gathered(aim.comm, own_prices) if point_names(aim) else [total(aim.comm, own_prices)]
    margins = gathered(aim.comm, 0.0 - np.maximum(*beyond)) if point_names(aim) else margins
    places: list[Any] = [None]
    if point_names(aim):
        places = aim.stated.points(aim.data.mesh).tolist()
    elif aim.stated.take == "each" and not aim.measure.wide:
        places = [list(map(float, peak_point(aim.comm, np.maximum(*beyond), aim.places.points)))]
    for reading, margin, price, place in zip(list(readings(aim, fields)), margins, prices, places):
        yield SolvedLimit(reading.name, reading.min, reading.max, float(margin), float(price), at=place)


def region_readings(data: VertexData, states: Array, shares: Array) -> list[Reading]:
    """Over several `states`, whose means count by their `shares`. A name that no cell has is left out."""
    comm, found = data.comm, []
    for name, tag in tags.names_of(data.mesh, "cell").items():
        if tag in tags.tags_of(data.mesh, "cell"):
            sizes = data.sizes(Probe(region=tag))
            own = np.array([states.min(axis=0), states.max(axis=0)])[:, sizes > 0]
            mean = total(comm, shares @ states @ sizes) / total(comm, sizes)
            found.append(Reading(name, -largest(comm, -own, -np.inf), mean, largest(comm, own, -np.inf)))
    return found
