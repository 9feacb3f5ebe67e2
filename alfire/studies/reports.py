"""Each limit, goal, probe and region of a result, in the user's units."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from alfire.discretisation.aims import Aim
from alfire.discretisation.discretisation import Discretisation
from alfire.discretisation.quantities.kinds import measure_of
from alfire.model import tags
from alfire.model.quantities import Probe, Quantity
from alfire.result.reports import Reading, SolvedGoal, SolvedLimit
from alfire.support.parallel import Array, gathered, largest, total


def reports(assembled: Discretisation, fields: dict[str, Array]) -> dict[str, Any]:
    """By their names in a Solution."""
    problem, aims = assembled.problem, assembled.aims
    goals, limits, probes = ([aims[own._key] for own in problem.keyed(kind)] for kind in ("goal", "limit", "probe"))
    regions = [
        _region(assembled, name, tag, fields["state"]) for name, tag in tags.names_of(problem.mesh, "cell").items()
    ]
    return {
        "limits": [row for aim in limits for row in _limits(assembled, aim, fields)],
        "goals": [SolvedGoal(label(aim.stated), _value(assembled, aim, fields), *_range(aim, fields)) for aim in goals],
        "probes": [row for aim in probes for row in _readings(aim, fields)],
        "regions": [region for region in regions if region is not None],
    }


def label(stated: Quantity) -> str:
    """One name for an entry, even if its points have their own."""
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


def _range(aim: Aim, fields: dict[str, Array]) -> tuple[float, float, float]:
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


def _readings(aim: Aim, fields: dict[str, Array]) -> Iterator[Reading]:
    if not (names := point_names(aim)):
        yield Reading(label(aim.stated), *_range(aim, fields))
    for name, value in zip(names, gathered(aim.comm, aim.sizes_of(aim.values(fields))).tolist() if names else ()):
        yield Reading(name, value, value, value)


def _value(assembled: Discretisation, aim: Aim, fields: dict[str, Array]) -> float:
    if (tracking := assembled.data.trackings.get(aim.key)) is not None:
        return max(tracking.cost(aim.comm, fields["state"]), 0.0)
    return assembled.cost_of(aim, aim.values(fields))


def prices_of(assembled: Discretisation, aim: Aim, fields: dict[str, Array]) -> Array:
    """Of a limit, at each of its own places. Where two on the state are equally tight, the first one pays."""
    if not aim.stated.is_at_vertices:
        lower, upper = aim.pressures(aim.masses(fields, len(aim.values(fields))))
        return upper if aim.stated.take == "spread" else lower + upper
    data, masses = assembled.data, assembled.data.mass * fields["multiplier"]
    for key, (_, *bounds) in data.limited.items():
        holding = np.where(masses < 0, *(own == whole for own, whole in zip(bounds, data.state_bounds)))
        if key == aim.key:
            break
        masses = masses * ~holding
    return np.abs(masses * holding)[aim.places.chosen]


def _limits(assembled: Discretisation, aim: Aim, fields: dict[str, Array]) -> Iterator[SolvedLimit]:
    beyond, prices = aim.beyond(aim.values(fields)), prices_of(assembled, aim, fields)
    margins, prices = (
        [0.0 - aim.excess(*beyond)],
        gathered(aim.comm, prices) if point_names(aim) else [total(aim.comm, prices)],
    )
    margins = gathered(aim.comm, 0.0 - np.maximum(*beyond)) if point_names(aim) else margins
    for reading, margin, price in zip(list(_readings(aim, fields)), margins, prices):
        yield SolvedLimit(reading.name, reading.min, reading.max, float(margin), float(price))


def _region(assembled: Discretisation, name: str, tag: int, state: Array) -> Reading | None:
    """None for a name that no cell has."""
    comm = assembled.comm
    if tag not in tags.tags_of(assembled.problem.mesh, "cell"):
        return None
    sizes = assembled.data.sizes(Probe(region=tag))
    own = state[sizes > 0]
    mean = total(comm, sizes @ state) / total(comm, sizes)
    return Reading(name, -largest(comm, -own, -np.inf), mean, largest(comm, own, -np.inf))
